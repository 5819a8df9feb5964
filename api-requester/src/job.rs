//! What a whole-file target works with: its bytes, its saved step, and the lease.

use cuttle_shared::Error;
use cuttle_shared::model::Task;
use cuttle_shared::ports::Reader;
use cuttle_shared::slice::Digester;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;

use crate::api::Api;
use crate::lease::Checkpoint;
use crate::target::Trouble;

pub(crate) struct Steps<'a, 'b> {
    pub api: &'a mut Api<'b>,
    pub task: &'a Task,
    /// The slice's number from 1, if the file was split.
    pub part: Option<u64>,
    pub state: &'a mut Checkpoint,
}

impl Steps<'_, '_> {
    /// What the job last saved, in this turn or an earlier one.
    pub(crate) fn step<T: DeserializeOwned + Default>(&self) -> T {
        self.state.step.as_deref().and_then(|step| serde_json::from_str(step).ok()).unwrap_or_default()
    }

    pub(crate) async fn save(&mut self, step: &impl Serialize) -> Result<(), Trouble> {
        self.state.step = serde_json::to_string(step).ok();
        self.api.holder.save(self.state.clone()).await
    }

    /// As `save`, without waiting for it.
    pub(crate) fn note(&mut self, step: &impl Serialize) {
        self.state.step = serde_json::to_string(step).ok();
        self.api.holder.submit(self.state.clone());
    }

    /// Whether the target may already have the file. `onUnknown: "fail"` then forbids another send.
    pub(crate) fn in_doubt(&self) -> bool {
        self.state.open.iter().any(|run| run.attempts.doubts > 0)
    }

    /// Call before a step that may deliver the file without saying so, and `save` before taking it.
    pub(crate) fn doubt(&mut self) {
        self.state.open.iter_mut().for_each(|run| run.attempts.doubts += 1);
    }

    /// The outcome of the step in doubt is now known.
    pub(crate) fn undoubt(&mut self) {
        self.state.open.iter_mut().for_each(|run| run.attempts.doubts = run.attempts.doubts.saturating_sub(1));
    }

    pub(crate) async fn content(&self) -> Result<Content, Trouble> {
        let slice = &self.task.slice;
        let reader = self.api.chain.bucket.read(&slice.object, slice.range()).await?;
        Ok(Content { reader, digester: Digester::default(), slice: slice.clone() })
    }
}

/// The slice's bytes, piece by piece.
pub(crate) struct Content {
    reader: Reader,
    digester: Digester,
    slice: cuttle_shared::slice::Slice,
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
