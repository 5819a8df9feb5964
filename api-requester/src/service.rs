//! The service: it takes the task that a hint names, gives it a turn, and passes the lane on.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use cuttle_api_client::client::{CallError, CallSpec, ResolvedEntry};
use cuttle_api_client::config::redact::Redactor;
use cuttle_api_client::connector::Connector;
use cuttle_api_client::net::transport::Transport;
use cuttle_api_client::pacer::LaneMemory;
use cuttle_sdk::target::Refusal;
use cuttle_shared::model::{ApiConfig, File, Hold, Lane, Task, Unsettled};
use cuttle_shared::ports::Topic;
use cuttle_shared::{Chain, Error, Handler, Hint, LaneId, QueueId, Result, TaskId, control, failures};
use futures::FutureExt;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::ending::FILE_HOLD;
use crate::lease::checkpoint::Checkpoint;
use crate::lease::claim::{self, ClaimedTask};
use crate::lease::writer;
use crate::{alerts, turn};

/// Handles the topic of data to send.
pub struct ApiRequester {
    connector: Connector,
    lanes: Mutex<BTreeMap<LaneId, Arc<LaneMemory>>>,
}

impl ApiRequester {
    /// `project` is where Secret Manager secrets with short names are.
    pub fn new(chain: Chain, project: Option<String>) -> Self {
        Self { connector: Connector::new(chain, project), lanes: Mutex::default() }
    }

    /// Puts something else in place of the network.
    pub fn with_transport(self, transport: Arc<dyn Transport>) -> Self {
        Self { connector: self.connector.with_transport(transport), ..self }
    }

    /// Gives it a budget of its own, as if it were alone in a process with these limits.
    pub fn with_limits(self, open_files: u64, memory_bytes: u64) -> Self {
        Self { connector: self.connector.with_limits(open_files, memory_bytes), ..self }
    }

    /// `Connector::resolve`, with this service's tokens and connections.
    pub async fn line(
        &self,
        spec: &'static CallSpec,
        path: &str,
        raw: &serde_json::Value,
        folder: Option<&str>,
        values: BTreeMap<String, String>,
    ) -> Result<ResolvedEntry<'_>, CallError> {
        self.connector.resolve(spec, path, raw, folder, values).await
    }

    fn chain(&self) -> &Chain {
        &self.connector.chain
    }

    fn lane_memory(&self, lane: &LaneId) -> Arc<LaneMemory> {
        self.lanes.lock().unwrap_or_else(PoisonError::into_inner).entry(lane.clone()).or_default().clone()
    }

    async fn send(&self, id: &TaskId, stop: &CancellationToken) -> Result<()> {
        let Some(claim) = claim::claim(self.chain(), id).await? else { return Ok(()) };
        let span = tracing::info_span!("task", fileId = %claim.task.file_id, taskId = %id);
        let stored = self.take_turn(&claim, stop).instrument(span).await;
        match &stored {
            Ok((Some(task), _)) if task.turn.is_some() => self.chain().stack(std::slice::from_ref(task)).await,
            _ => self.chain().nudge(&claim.task.lane).await,
        }
        match stored? {
            (Some(task), Some(Refusal { code, message })) => {
                control::abandon(self.chain(), &task, &code, &message).await
            }
            (Some(task), _)
                if !task.is_finished() && self.chain().store.require::<File>(&task.file_id).await?.canceled =>
            {
                control::cancel_task(self.chain(), &task).await
            }
            _ => Ok(()),
        }
    }

    /// Returns the task as it was left, unless someone else has taken it over; and why the rest of it fails, if it does.
    async fn take_turn(
        &self,
        claim: &ClaimedTask,
        stop: &CancellationToken,
    ) -> Result<(Option<Task>, Option<Refusal>)> {
        let task = &claim.task;
        let store = &self.chain().store;
        let entry = QueueId::new(&task.api, &task.config).unwrap_or_default();
        let (file, config) = futures::try_join!(store.require::<File>(&task.file_id), store.get::<ApiConfig>(&entry))?;
        let Unsettled { runs: open, receipts } = match failures::load_progress(&*self.chain().bucket, &task.progress)
            .await
        {
            Ok(unsettled) => unsettled,
            Err(error @ Error::Unavailable(_)) => return Err(error),
            Err(error) => {
                let reason = format!(
                    "the list of this file's unsent records is lost: {error}. Put it back as it was, or cancel the file"
                );
                return Ok((self.set_aside(claim, reason).await?, None));
            }
        };
        let state = Checkpoint {
            open,
            receipts,
            counts: task.counts.clone(),
            flaky: task.flaky,
            step: task.step.clone(),
            may_have_delivered: task.may_have_delivered,
            ..Checkpoint::default()
        };
        let (lease, writer) = writer::hold(
            self.chain(),
            claim,
            self.lane_memory(&task.lane),
            config.clone().filter(|_| !file.attributes.dry_run),
        );
        let redactor = Redactor::default();
        let turn = turn::Turn {
            connector: &self.connector,
            lane_memory: self.lane_memory(&task.lane),
            claim,
            file: &file,
            config: config.as_ref(),
            stop,
            state,
            pace: claim.pace,
            redactor,
            own_config: false,
            never_resends: false,
            is_vouched_for: false,
        };
        let (stored, refusal) = futures::join!(writer.run(stop), AssertUnwindSafe(turn.run(lease)).catch_unwind());
        let Ok(refusal) = refusal else {
            // A bug costs its task what a crash would. Left alone, the task would break again at each lease.
            let reason =
                "Cuttle broke while sending this file, which is a bug: its log says where. The records are kept";
            return Ok((self.set_aside(claim, reason.to_owned()).await?, None));
        };
        if let Ok(Some(task)) = &stored {
            let counts = &task.counts;
            tracing::info!("{} of {} lines accepted, {} failed", counts.accepted, task.number_of_lines, counts.failed);
        }
        Ok((stored?, refusal))
    }

    /// Holds a task that no writer can put down, and frees its slot.
    async fn set_aside(&self, claim: &ClaimedTask, reason: String) -> Result<Option<Task>> {
        let task = &claim.task;
        let now = self.chain().now();
        let hold = Hold { reason, since: now, until: now + FILE_HOLD, needs_person: true };
        let revoke = |lane: &mut Lane| lane.revoke(&task.id, task.epoch, now, self.chain().settings.clock_id);
        self.chain().store.update(&task.lane, revoke).await?;
        let park = |current: &mut Task| (current.epoch == task.epoch).then(|| current.park(hold.clone())).is_some();
        control::change_task(self.chain(), &task.id, park).await
    }
}

#[async_trait]
impl Handler for ApiRequester {
    fn topic(&self) -> Topic {
        Topic::Push
    }

    /// The lanes limit it long before this does.
    fn concurrency(&self) -> usize {
        256
    }

    async fn handle(&self, hint: Hint, stop: &CancellationToken) -> Result<()> {
        match hint {
            Hint::Slice { task, .. } => self.send(&task, stop).await,
            Hint::Alerts => alerts::send_alerts(&self.connector, stop).await,
            _ => Err(Error::Invalid("the message is not for the api-requester".into())),
        }
    }
}
