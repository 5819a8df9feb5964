//! What a job's `Steps` work on: the task's rows, its checkpoint and its lease.

use async_trait::async_trait;
use cuttle_api_client::config::redact::Redactor;
use cuttle_records::Input;
use cuttle_sdk::job::{Gathered, JobState};
use cuttle_sdk::target::{Encode, Refusal, Trouble};
use cuttle_shared::model::{Counts, Run};

use crate::lease::checkpoint::Checkpoint;
use crate::lease::held::Lease;
use crate::send::rows::Rows;

pub(crate) struct LeasedJob<'a> {
    pub rows: Rows<'a>,
    pub state: &'a mut Checkpoint,
    pub lease: &'a mut Lease,
}

#[async_trait]
impl JobState for LeasedJob<'_> {
    fn step(&self) -> Option<&str> {
        self.state.step.as_deref()
    }

    async fn save(&mut self, step: Option<String>) -> Result<(), Trouble> {
        self.state.step = step;
        self.lease.save(self.state.hand_over()).await
    }

    fn save_later(&mut self, step: Option<String>) {
        self.state.step = step;
        self.lease.submit(self.state.hand_over());
    }

    fn may_have_delivered(&mut self) -> &mut bool {
        &mut self.state.may_have_delivered
    }

    fn open_records(&self) -> &[Run] {
        &self.state.open
    }

    fn open_records_mut(&mut self) -> &mut Vec<Run> {
        &mut self.state.open
    }

    fn counts(&self) -> &Counts {
        &self.state.counts
    }

    fn input(&mut self) -> Option<&mut Input> {
        self.rows.input()
    }

    async fn gather(
        &mut self,
        encoder: &dyn Encode,
        from: u32,
        most: usize,
        redactor: &Redactor,
    ) -> Result<Option<Gathered>, Trouble> {
        self.rows.next(encoder, from, most, self.state, redactor).await
    }

    fn fail(&mut self, failed: Vec<(u32, Refusal)>, redactor: &Redactor) {
        let settled = failed.into_iter().map(|(index, refusal)| (index, Err(refusal)));
        self.rows.settle(settled.collect(), self.state, redactor);
    }
}
