//! What a job works with: its bytes or its rows, its saved step, and the lease.

use std::ops::Range;
use std::time::Duration;

use cuttle_shared::Error;
use cuttle_shared::model::{Attempts, File, Run, Task};
use cuttle_shared::ports::Reader;
use cuttle_shared::slice::{Digester, Slice};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use crate::api::Api;
use crate::http::{Reply, Request};
use crate::lease::Checkpoint;
use crate::rows::{Gathered, Rows};
use crate::target::{Encode, Outcome, Refusal, Trouble};

/// How long to wait before asking again about work that the target is doing.
pub(crate) fn poll_wait(polls: u32) -> Duration {
    Duration::from_millis(200 << polls.min(6))
}

pub(crate) struct Steps<'a, 'b> {
    pub api: &'a mut Api<'b>,
    pub task: &'a Task,
    /// The slice's number from 1, if the file was split.
    pub part: Option<u64>,
    pub state: &'a mut Checkpoint,
    pub rows: Rows<'a>,
    /// Whether the queue was held until this turn, and no rows have been sent since.
    pub follows_a_hold: bool,
}

impl Steps<'_, '_> {
    /// What the job last saved, in this turn or an earlier one.
    pub(crate) fn step<T: DeserializeOwned + Default>(&self) -> T {
        self.state.step.as_deref().and_then(|step| serde_json::from_str(step).ok()).unwrap_or_default()
    }

    pub(crate) async fn save(&mut self, step: &impl Serialize) -> Result<(), Trouble> {
        self.state.step = serde_json::to_string(step).ok();
        self.api.holder.save(self.state.hand_over()).await
    }

    /// As `save`, without waiting for it.
    pub(crate) fn note(&mut self, step: &impl Serialize) {
        self.state.step = serde_json::to_string(step).ok();
        self.api.holder.submit(self.state.hand_over());
    }

    fn in_doubt(&self) -> bool {
        self.state.open.iter().any(|run| run.attempts.doubts > 0)
    }

    /// Call before a step that may deliver the file without saying so, and `save` before taking it.
    pub(crate) fn doubt(&mut self) {
        self.state.open.iter_mut().for_each(|run| run.attempts.doubts += 1);
    }

    /// As `doubt`, for some of the records.
    pub(crate) fn doubt_records(&mut self, records: Range<u32>) {
        let open = &self.state.open;
        let doubted = |run: Run| Run { attempts: Attempts { doubts: run.attempts.doubts + 1, ..run.attempts }, ..run };
        let parts =
            Run::within(open, 0, records.start).chain(Run::within(open, records.start, records.end).map(doubted));
        self.state.open = Run::tidy(parts.chain(Run::within(open, records.end, u32::MAX)).collect());
    }

    /// The outcome of the step in doubt is now known.
    pub(crate) fn undoubt(&mut self) {
        self.state.open.iter_mut().for_each(|run| run.attempts.doubts = run.attempts.doubts.saturating_sub(1));
    }

    /// Fails if the target may have the file already, and `onUnknown` forbids sending it again.
    pub(crate) fn check_doubt(&self) -> Result<(), Trouble> {
        match self.in_doubt() && self.api.entry.common.never_resend() {
            true => Err(Trouble::Unusable(
                cuttle_shared::failures::OUTCOME_UNKNOWN,
                crate::engine::unknown("the upload was interrupted").message,
            )),
            false => Ok(()),
        }
    }

    /// Differs at each replay, for the ids of what a job makes at the target.
    pub(crate) fn round(&self) -> u64 {
        self.task.first_part
    }

    /// The next batch of up to `most` rows from record `from` on. It may be empty.
    pub(crate) async fn gather(
        &mut self,
        encoder: &dyn Encode,
        from: u32,
        most: usize,
    ) -> Result<Option<Gathered>, Trouble> {
        self.rows.next(encoder, from, most, self.state, &self.api.redactor).await
    }

    /// Fails records of the last batch, given in ascending order.
    pub(crate) fn fail(&mut self, failed: Vec<(u32, Refusal)>) {
        self.rows.settle(
            failed.into_iter().map(|(index, refusal)| (index, Some(refusal))).collect(),
            self.state,
            &self.api.redactor,
        );
    }

    /// The job's ids make it sure that nothing went twice.
    pub(crate) fn undoubt_all(&mut self) {
        self.state.open.iter_mut().for_each(|run| run.attempts.doubts = 0);
    }

    /// A call that delivers the whole file and is not safe to repeat.
    pub(crate) async fn call_in_doubt(
        &mut self,
        step: &(impl Serialize + Sync),
        request: impl Fn() -> Request + Send,
        judge: impl Fn(&Reply) -> Outcome + Send,
    ) -> Result<Reply, Trouble> {
        self.call_for(step, 0..u32::MAX, request, judge).await
    }

    /// A call that delivers these records and is not safe to repeat. They are in doubt until it is answered.
    pub(crate) async fn call_for(
        &mut self,
        step: &(impl Serialize + Sync),
        records: Range<u32>,
        request: impl Fn() -> Request + Send,
        judge: impl Fn(&Reply) -> Outcome + Send,
    ) -> Result<Reply, Trouble> {
        self.check_doubt()?;
        let before = self.state.open.clone();
        self.doubt_records(records);
        self.save(step).await?;
        let reply = self.api.call_with(false, request, judge).await;
        if !matches!(reply, Err(Trouble::Unknown(_) | Trouble::Crashed(_))) {
            self.state.open = before;
        }
        reply
    }

    /// Whether any record is still to be delivered.
    pub(crate) fn has_rows(&self) -> bool {
        self.state.open.iter().any(|run| run.count() > 0)
    }

    /// Whether the file has no rows, or only such as the config drops. Ask once they have all been gathered.
    pub(crate) fn file_is_empty(&self) -> bool {
        !self.has_rows() && self.state.counts.accepted + self.state.counts.failed == 0
    }

    /// The file as the ledger has it now, and its tasks in order.
    pub(crate) async fn file_and_tasks(&self) -> Result<(File, Vec<Task>), Trouble> {
        let store = &self.api.chain.store;
        let file: File = store.require(&self.task.file_id).await?;
        let tasks = store.all(&format!("{}-", file.id)).await?;
        Ok((file, tasks))
    }

    pub(crate) async fn content(&self) -> Result<Content, Trouble> {
        self.content_of(&self.task.slice).await
    }

    pub(crate) async fn content_of(&self, slice: &Slice) -> Result<Content, Trouble> {
        let reader = self.api.chain.bucket.read(&slice.object, slice.range()).await?;
        Ok(Content { reader, digester: Digester::default(), slice: slice.clone() })
    }
}

/// The slice's bytes, piece by piece.
pub(crate) struct Content {
    reader: Reader,
    digester: Digester,
    slice: Slice,
}

impl Content {
    /// Up to `size` bytes; fewer only at the end. `None` comes only if all that was read is what was cut.
    pub(crate) async fn next(&mut self, size: usize) -> Result<Option<Vec<u8>>, Trouble> {
        let mut piece = Vec::with_capacity(size.min(self.slice.length as usize));
        let read = (&mut self.reader).take(size as u64).read_to_end(&mut piece).await;
        read.map_err(|error| Error::io(format!("read {}", self.slice.object), &error))?;
        self.digester.update(&piece);
        match piece.is_empty() {
            true if self.digester.finish() != self.slice.digest => Err(self.slice.changed().into()),
            true => Ok(None),
            false => Ok(Some(piece)),
        }
    }
}
