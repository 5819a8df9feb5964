//! What a job works with: its bytes or its rows, its saved step, and which records are in doubt.

use std::ops::Range;
use std::time::Duration;

use async_trait::async_trait;
use cuttle_api_client::config::redact::Redactor;
use cuttle_api_client::http::{Reply, Request};
use cuttle_api_client::outcome::{Outcome, Refusal, Trouble};
use cuttle_records::Input;
use cuttle_shared::Error;
use cuttle_shared::model::{Attempts, Counts, File, Run, Task};
use cuttle_shared::ports::Reader;
use cuttle_shared::slice::{Digester, Kind, Slice};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use crate::api::Api;
use crate::row::{Encode, Row};

/// How long to wait before asking again about work that the target is doing.
pub fn poll_wait(polls: u32) -> Duration {
    Duration::from_millis(200 << polls.min(6))
}

/// A batch of a job's rows.
pub struct Gathered {
    /// Each row's record, counted from the start of the task.
    pub indices: Vec<u32>,
    /// As the job's encoder has made them.
    pub rows: Vec<Row>,
    /// Where the next batch starts.
    pub next: u32,
}

/// A task's records and stored state. Whoever runs a job provides it, and the job reaches it only through `Steps`.
#[async_trait]
pub trait JobState: Send + Sync {
    /// The JSON of the job's last step.
    fn step(&self) -> Option<&str>;

    /// Stores the step together with the verdicts and doubts so far, and waits until that is done.
    async fn save(&mut self, step: Option<String>) -> Result<(), Trouble>;

    /// As `save`, without waiting.
    fn save_later(&mut self, step: Option<String>);

    /// Whether a step that delivers the open records has begun. The next `save` stores it.
    fn may_have_delivered(&mut self) -> &mut bool;

    /// The records that have no verdict.
    fn open_records(&self) -> &[Run];

    /// The same, to count doubts against them.
    fn open_records_mut(&mut self) -> &mut Vec<Run>;

    /// The verdicts so far.
    fn counts(&self) -> &Counts;

    /// `None` once a batch has been gathered.
    fn input(&mut self) -> Option<&mut Input>;

    /// Encodes the next open records. Those that cannot be encoded fail on the way.
    async fn gather(
        &mut self,
        encoder: &dyn Encode,
        from: u32,
        most: usize,
        redactor: &Redactor,
    ) -> Result<Option<Gathered>, Trouble>;

    /// Fails records of the last batch, given in ascending order.
    fn fail(&mut self, failed: Vec<(u32, Refusal)>, redactor: &Redactor);
}

/// All that a job has while it runs.
pub struct Steps<'a, 'b> {
    /// For its calls.
    pub api: &'a mut Api<'b>,
    /// As it was when this turn began.
    pub task: &'a Task,
    /// The slice's number from 1, if the file was split.
    pub part: Option<u64>,
    /// Whether the queue was held until this turn, and no rows have been sent since.
    pub follows_a_hold: bool,
    state: &'a mut dyn JobState,
    /// Whether the latest `before_delivery` was the task's first.
    is_first_delivery: bool,
}

impl<'a, 'b> Steps<'a, 'b> {
    /// For whoever runs a job.
    pub fn new(api: &'a mut Api<'b>, file: &File, task: &'a Task, state: &'a mut dyn JobState) -> Self {
        let is_split = task.slice.kind == Kind::Whole && task.slice.length < file.size;
        let part = is_split.then(|| task.id.number() + 1);
        Self { api, task, part, follows_a_hold: false, state, is_first_delivery: false }
    }

    /// What the job last saved, in this turn or an earlier one.
    pub fn step<T: DeserializeOwned + Default>(&self) -> T {
        self.state.step().and_then(|step| serde_json::from_str(step).ok()).unwrap_or_default()
    }

    /// Stores the job's place, so that another turn can go on from there after a crash.
    pub async fn save(&mut self, step: &impl Serialize) -> Result<(), Trouble> {
        let step = serde_json::to_string(step).ok();
        self.state.save(step).await
    }

    /// As `save`, without waiting for it.
    pub fn note(&mut self, step: &impl Serialize) {
        self.state.save_later(serde_json::to_string(step).ok());
    }

    /// For a job whose fields depend on the destination. The input is there only before the first batch.
    pub fn api_and_input(&mut self) -> (&mut Api<'b>, Option<&mut Input>) {
        (self.api, self.state.input())
    }

    /// Whether the task has anything without a verdict, be it only an empty file.
    pub fn has_open_records(&self) -> bool {
        !self.state.open_records().is_empty()
    }

    fn in_doubt(&self) -> bool {
        self.state.open_records().iter().any(|run| run.attempts.doubts > 0)
    }

    /// Call before a step that changes the destination and is safe to repeat. If the file is canceled from here on,
    /// its records may have arrived.
    pub async fn before_delivery(&mut self) -> Result<(), Trouble> {
        self.is_first_delivery = !std::mem::replace(self.state.may_have_delivered(), true);
        if !self.is_first_delivery {
            return Ok(());
        }
        let step = self.state.step().map(str::to_owned);
        self.state.save(step).await
    }

    /// Passes on the outcome of that step. If it was the first and was turned away, nothing has arrived after all.
    pub fn after_delivery<T>(&mut self, outcome: Result<T, Trouble>) -> Result<T, Trouble> {
        if self.is_first_delivery && matches!(outcome, Err(Trouble::Setup(_) | Trouble::Unauthorized(_))) {
            *self.state.may_have_delivered() = false;
        }
        outcome
    }

    /// Call before a step that is not safe to repeat and may deliver the file without saying so, and `save` before taking it.
    pub fn doubt(&mut self) {
        for run in self.state.open_records_mut() {
            run.attempts.doubts += 1;
        }
    }

    /// As `doubt`, for some of the records.
    pub fn doubt_records(&mut self, records: Range<u32>) {
        let open = self.state.open_records();
        let doubted = |run: Run| Run { attempts: Attempts { doubts: run.attempts.doubts + 1, ..run.attempts }, ..run };
        let parts =
            Run::within(open, 0, records.start).chain(Run::within(open, records.start, records.end).map(doubted));
        let open = Run::tidy(parts.chain(Run::within(open, records.end, u32::MAX)).collect());
        *self.state.open_records_mut() = open;
    }

    /// The outcome of the step in doubt is now known.
    pub fn undoubt(&mut self) {
        for run in self.state.open_records_mut() {
            run.attempts.doubts = run.attempts.doubts.saturating_sub(1);
        }
    }

    /// Fails if the target may have the file already, and `onUnknown` forbids sending it again.
    pub fn check_doubt(&self) -> Result<(), Trouble> {
        if self.in_doubt() && self.api.entry.common.never_resend() {
            let refusal = Refusal::unknown("the upload was interrupted");
            return Err(Trouble::Unusable(cuttle_shared::failures::OUTCOME_UNKNOWN, refusal.message));
        }
        Ok(())
    }

    /// Differs at each replay, for the ids of what a job makes at the target.
    pub fn round(&self) -> u64 {
        self.task.first_part
    }

    /// The next batch of up to `most` rows from record `from` on. It may be empty.
    pub async fn gather(&mut self, encoder: &dyn Encode, from: u32, most: usize) -> Result<Option<Gathered>, Trouble> {
        self.state.gather(encoder, from, most, self.api.redactor()).await
    }

    /// Fails records of the last batch, given in ascending order.
    pub fn fail(&mut self, failed: Vec<(u32, Refusal)>) {
        self.state.fail(failed, self.api.redactor());
    }

    /// The job's ids make it sure that nothing went twice.
    pub fn undoubt_all(&mut self) {
        for run in self.state.open_records_mut() {
            run.attempts.doubts = 0;
        }
    }

    /// A call that delivers the whole file and is not safe to repeat.
    pub async fn call_in_doubt(
        &mut self,
        step: &(impl Serialize + Sync),
        request: impl Fn() -> Request + Send,
        judge: impl Fn(&Reply) -> Outcome + Send,
    ) -> Result<Reply, Trouble> {
        self.call_for(step, 0..u32::MAX, request, judge).await
    }

    /// A call that delivers these records and is not safe to repeat. They are in doubt until it is answered.
    pub async fn call_for(
        &mut self,
        step: &(impl Serialize + Sync),
        records: Range<u32>,
        request: impl Fn() -> Request + Send,
        judge: impl Fn(&Reply) -> Outcome + Send,
    ) -> Result<Reply, Trouble> {
        self.check_doubt()?;
        let before = self.state.open_records().to_vec();
        self.doubt_records(records);
        self.save(step).await?;
        let reply = self.api.call_with(false, request, judge).await;
        if !reply.as_ref().is_err_and(Trouble::may_have_arrived) {
            *self.state.open_records_mut() = before;
        }
        reply
    }

    /// Whether any record is still to be delivered.
    pub fn has_rows(&self) -> bool {
        self.state.open_records().iter().any(|run| run.count() > 0)
    }

    /// Whether the file has no rows, or only such as the config drops. Ask once they have all been gathered.
    pub fn file_is_empty(&self) -> bool {
        !self.has_rows() && self.state.counts().accepted + self.state.counts().failed == 0
    }

    /// The file as the ledger has it now, and its tasks in order.
    pub async fn file_and_tasks(&self) -> Result<(File, Vec<Task>), Trouble> {
        let store = self.api.ledger();
        let file: File = store.require(&self.task.file_id).await?;
        let tasks = store.all(&format!("{}-", file.id)).await?;
        Ok((file, tasks))
    }

    /// The task's bytes, for a target that takes a file as it is.
    pub async fn content(&self) -> Result<Content, Trouble> {
        self.content_of(&self.task.slice).await
    }

    /// The bytes of another of the file's slices.
    pub async fn content_of(&self, slice: &Slice) -> Result<Content, Trouble> {
        let reader = self.api.bucket().read(&slice.object, slice.range()).await?;
        Ok(Content { reader, digester: Digester::default(), slice: slice.clone() })
    }
}

/// The slice's bytes, piece by piece.
pub struct Content {
    reader: Reader,
    digester: Digester,
    slice: Slice,
}

impl Content {
    /// Up to `size` bytes; fewer only at the end. `None` comes only if all that was read is what was cut.
    pub async fn next(&mut self, size: usize) -> Result<Option<Vec<u8>>, Trouble> {
        let mut piece = Vec::with_capacity(size.min(self.slice.length as usize));
        let read = (&mut self.reader).take(size as u64).read_to_end(&mut piece).await;
        read.map_err(|error| Error::io(format!("read {}", self.slice.object), &error))?;
        self.digester.update(&piece);
        if !piece.is_empty() {
            return Ok(Some(piece));
        }
        if self.digester.finish() != self.slice.digest {
            return Err(self.slice.changed().into());
        }
        Ok(None)
    }
}
