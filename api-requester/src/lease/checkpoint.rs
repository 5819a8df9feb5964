//! What a turn stores.

use cuttle_api_client::gate::VendorWait;
use cuttle_shared::failures::Failure;
use cuttle_shared::model::{Counts, Lessons, Receipt, Run, Stall};
use cuttle_shared::{Time, left_out};

/// A task's state, whole. Storing it twice is the same as storing it once.
#[derive(Clone, Debug, Default)]
pub(crate) struct Checkpoint {
    pub open: Vec<Run>,
    pub receipts: Vec<Receipt>,
    pub counts: Counts,
    /// Failures since the last checkpoint.
    pub failures: Vec<Failure>,
    /// Likewise, the records that were dropped, suppressed or skipped.
    pub left_out: left_out::List,
    /// Likewise, what the target keeps of its replies.
    pub output: Option<Output>,
    pub flaky: bool,
    pub step: Option<String>,
    pub may_have_delivered: bool,
    /// What has been learned of the target since the last checkpoint.
    pub lessons: Lessons,
}

#[derive(Clone, Debug)]
pub(crate) struct Output {
    pub bucket: Option<String>,
    pub name: String,
    pub content: bytes::Bytes,
}

impl Checkpoint {
    /// The state to store, without what has now been handed over once.
    pub(crate) fn hand_over(&mut self) -> Self {
        let failures = std::mem::take(&mut self.failures);
        let left_out = std::mem::take(&mut self.left_out);
        let output = self.output.take();
        let lessons = std::mem::take(&mut self.lessons);
        Self { failures, left_out, output, lessons, ..self.clone() }
    }

    /// The target has taken a call that stands for the whole task.
    pub(crate) fn note_pass(&mut self) {
        self.lessons.passed = true;
    }

    /// Whether records have failed, and nothing has passed behind them yet.
    pub(crate) fn has_suspects(&self) -> bool {
        self.open.iter().any(|run| run.attempts.failures > 0 && !run.attempts.singled_out)
    }
}

/// How a turn ends.
#[derive(Clone, Debug)]
pub(crate) enum Ending {
    Finished,
    HandBack,
    /// The slot is freed, and the task kept, to fail what is left of it.
    Abandon,
    /// The task waits, alone.
    Park {
        reason: String,
        until: Time,
        needs_person: bool,
    },
    HoldQueue(Stall),
    /// The task's last record has its verdict, and the queue's next must wait.
    FinishAndHoldQueue(Stall),
    HoldLane(VendorWait),
}

#[cfg(test)]
mod tests {
    use cuttle_shared::model::Attempts;

    use super::*;

    #[test]
    fn news_is_handed_over_once_and_the_state_every_time() {
        let output = Output { bucket: None, name: "replies".into(), content: "{}".into() };
        let mut state = Checkpoint {
            open: vec![Run::fresh(0, 3)],
            output: Some(output),
            step: Some("upload".into()),
            ..Checkpoint::default()
        };
        state.note_pass();
        let first = state.hand_over();
        assert!(first.output.is_some() && first.lessons.passed);
        let second = state.hand_over();
        assert!(second.output.is_none() && !second.lessons.passed);
        assert_eq!(second.open, [Run::fresh(0, 3)]);
        assert_eq!(second.step.as_deref(), Some("upload"));
    }

    #[test]
    fn a_record_that_failed_is_a_suspect_until_others_pass() {
        for (failures, singled_out, is_suspect) in [(0, false, false), (1, false, true), (1, true, false)] {
            let attempts = Attempts { failures, singled_out, ..Attempts::default() };
            let state = Checkpoint { open: vec![Run { from: 0, to: 1, attempts }], ..Checkpoint::default() };
            assert_eq!(state.has_suspects(), is_suspect);
        }
    }
}
