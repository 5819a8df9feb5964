//! The writer does all of a turn's writing to the ledger, beside the sending: it renews the lease, stores checkpoints,
//! and tells the sender when it must stop.

mod transaction;

use std::sync::Arc;
use std::time::Duration;

use cuttle_api_client::gate::VendorWait;
use cuttle_api_client::meter::Meter;
use cuttle_api_client::pacer::LaneMemory;
use cuttle_api_client::retry;
use cuttle_shared::model::{ApiConfig, Lane, Lessons, Pace, Progress, Streak, Task, Wait};
use cuttle_shared::{Chain, Error, Result, Time, turns};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::lease::checkpoint::{Checkpoint, Ending};
use crate::lease::claim::{ClaimedTask, send_until};
use crate::lease::held::{Halt, Lease, LeaseCommand, LeaseState, Standing};
use crate::lease::line_watch::{LineWatch, News};

pub(crate) struct LeaseWriter<'a> {
    chain: &'a Chain,
    /// As last stored.
    task: Task,
    slots: usize,
    commands: mpsc::UnboundedReceiver<LeaseCommand>,
    lease_state: watch::Sender<LeaseState>,
    /// Or is in line for it.
    has_slot: bool,
    line: LineWatch<'a>,
    began_in_line: bool,
    renewed: Instant,
    /// When to look next whether another queue is waiting.
    look_around_at: Instant,
    writes: u64,
    meter: Arc<Meter>,
    /// How many requests the lane has been told of, and when.
    reported: RequestCount,
    lane_memory: Arc<LaneMemory>,
    /// The entry when the turn began, unless this is a dry run; and when to see next whether it has changed.
    config: Option<ApiConfig>,
    check_config_at: Instant,
    /// Whether the sender knows that requests are failing. `None` until the first write.
    knows_of_failures: Option<bool>,
}

/// How many requests the turn had started at some time.
#[derive(Clone, Copy)]
struct RequestCount {
    requests: u64,
    at: Time,
}

/// What a command asks to have written. With none of it, a write only renews the lease.
#[derive(Clone, Copy, Default)]
struct Changes<'a> {
    checkpoint: Option<&'a Checkpoint>,
    ending: Option<&'a Ending>,
    /// Set if the slot is to be freed.
    pace: Option<Pace>,
    vendor_wait: Option<&'a VendorWait>,
}

impl<'a> Changes<'a> {
    fn of(command: Option<&'a LeaseCommand>) -> Self {
        let none = Self::default();
        match command {
            None | Some(LeaseCommand::EndsIn(_)) => none,
            Some(LeaseCommand::Save(checkpoint)) => Self { checkpoint: Some(checkpoint), ..none },
            Some(LeaseCommand::Release(pace)) => Self { pace: Some(*pace), ..none },
            Some(LeaseCommand::Wait(wait)) => Self { vendor_wait: Some(wait), ..none },
            Some(LeaseCommand::End(checkpoint, ending, pace)) => {
                let vendor_wait = if let Ending::HoldLane(wait) = ending { Some(wait) } else { None };
                Self { checkpoint: Some(checkpoint), ending: Some(ending), pace: Some(*pace), vendor_wait }
            }
        }
    }

    /// Whether the next slice may take the slot as it was prepared, without having read what this turn has learned.
    fn are_uneventful(&self) -> bool {
        let holds =
            matches!(self.ending, Some(Ending::HoldQueue(_) | Ending::FinishAndHoldQueue(_) | Ending::HoldLane(_)));
        !holds && self.checkpoint.is_none_or(|checkpoint| checkpoint.lessons.streak == Streak::default())
    }
}

/// Both sides of the lease on a claimed task.
pub(crate) fn hold<'a>(
    chain: &'a Chain,
    claim: &ClaimedTask,
    lane_memory: Arc<LaneMemory>,
    config: Option<ApiConfig>,
) -> (Lease, LeaseWriter<'a>) {
    let (command_sender, commands) = mpsc::unbounded_channel();
    let standing = if claim.is_in_line { Standing::Behind } else { Standing::Holder };
    let (lease_state, watcher) =
        watch::channel(LeaseState { saved: 0, send_until: send_until(chain, claim.at), halt: None, standing });
    let meter = Arc::new(Meter::new(&claim.task.queue));
    let writer = LeaseWriter {
        chain,
        task: claim.task.clone(),
        slots: claim.slot.of,
        commands,
        lease_state,
        has_slot: true,
        line: LineWatch::new(chain, &claim.task, claim.is_in_line),
        began_in_line: claim.is_in_line,
        renewed: claim.at,
        look_around_at: Instant::now() + chain.settings.turn,
        writes: 0,
        meter: meter.clone(),
        reported: RequestCount { requests: 0, at: chain.now() },
        lane_memory,
        config,
        knows_of_failures: None,
        check_config_at: Instant::now() + chain.settings.lease / 5,
    };
    writer.obey(claim.wait);
    (Lease::new(command_sender, watcher, claim.task.counts.accepted, meter), writer)
}

/// The turn has ended without a last checkpoint.
struct SenderGone;

/// How long verdicts are kept in memory while the ledger or the bucket cannot be written.
const KEEP_TRYING: Duration = Duration::from_secs(120);

impl LeaseWriter<'_> {
    /// Runs until the turn has ended. Returns the task as stored, unless it was lost.
    pub(crate) async fn run(mut self, stop: &CancellationToken) -> Result<Option<Task>> {
        let kept = self.keep(stop).await;
        self.halt(Halt::Lost);
        Ok(kept?.then_some(self.task))
    }

    fn halt(&self, halt: Halt) {
        self.lease_state.send_modify(|lease_state| lease_state.halt = lease_state.halt.max(Some(halt)));
    }

    /// Passes a wait that is stored with the lane on to this process's pacers.
    fn obey(&self, wait: Option<Wait>) {
        if let Some(left) = wait.and_then(|wait| wait.left(self.chain.now(), &self.chain.settings)) {
            self.lane_memory.pause_until(Instant::now() + left);
        }
    }

    /// Writes each command, and renews the lease when none comes. Returns whether the turn's ending was stored.
    async fn keep(&mut self, stop: &CancellationToken) -> Result<bool> {
        loop {
            let Ok(mut command) = self.next_command().await else { return Ok(false) };
            if self.does_without_a_write(command.as_ref()).await {
                continue;
            }
            // The change may be the very correction that the hold would ask for.
            if let Some(LeaseCommand::End(_, ending @ Ending::HoldQueue(_), _)) = &mut command
                && self.has_config_changed().await
            {
                *ending = Ending::HandBack;
            }
            let progress = self.task.progress.clone();
            if !self.write_with_tries(Changes::of(command.as_ref()), stop).await? {
                return Ok(false);
            }
            match command {
                Some(LeaseCommand::Save(_)) => self.lease_state.send_modify(|lease_state| lease_state.saved += 1),
                Some(LeaseCommand::Release(_)) => self.chain.nudge(&self.task.lane).await,
                _ => {}
            }
            self.delete_if_replaced(&progress).await;
            if matches!(command, Some(LeaseCommand::End(..))) {
                return Ok(true);
            }
            self.yield_to_new_config().await;
            self.look_around().await;
        }
    }

    /// Follows the line meanwhile. `None` when it is time to write even so.
    async fn next_command(&mut self) -> Result<Option<LeaseCommand>, SenderGone> {
        let settings = &self.chain.settings;
        // Only a write shows that the file is canceled, and a turn in line may begin to send at any time.
        let write_at = Instant::now() + if self.line.is_waiting() { settings.window } else { settings.lease / 4 };
        loop {
            tokio::select! {
                biased;
                command = self.commands.recv() => return command.map(Some).ok_or(SenderGone),
                () = sleep_until(write_at) => return Ok(None),
                news = self.line.next_news() => self.pass_on(news),
            }
        }
    }

    /// A slot that is handed on can be revoked only after it has been watched, which cannot begin before the claim.
    /// So the time to send that the claim gave holds for it too.
    fn pass_on(&mut self, news: News) {
        let (standing, wait) = match news {
            News::Dismissed => return self.halt(Halt::Stop),
            News::Stands(standing, wait) => (standing, wait),
            News::GotTheSlot(standing, wait, pace) => {
                let now = self.chain.now();
                self.lane_memory.take_over(0, pace, now, &self.chain.settings);
                self.reported.at = now;
                (standing, wait)
            }
        };
        self.obey(wait);
        self.lease_state.send_if_modified(|state| std::mem::replace(&mut state.standing, standing) != standing);
    }

    /// Does a command that concerns the lane alone. Returns whether that was all.
    async fn does_without_a_write(&mut self, command: Option<&LeaseCommand>) -> bool {
        let limit = self.chain.settings.window;
        match command {
            Some(LeaseCommand::EndsIn(time)) => {
                let _ = timeout(limit, self.line.call_successor(*time)).await;
                true
            }
            Some(LeaseCommand::Release(pace)) => {
                self.line.stop_watching();
                let requests = self.meter.started() - self.reported.requests;
                let note_usage = |lane: &mut Lane| lane.usage.add(self.reported.at, self.chain.now(), requests);
                let is_done = timeout(limit, self.line.hand_on_at_once(*pace, note_usage)).await.unwrap_or(false);
                if is_done {
                    self.has_slot = false;
                    self.chain.nudge(&self.task.lane).await;
                }
                is_done
            }
            _ => false,
        }
    }

    /// Outlasts a short outage of the ledger or the bucket, as the verdicts in hand are nowhere else.
    async fn write_with_tries(&mut self, changes: Changes<'_>, stop: &CancellationToken) -> Result<bool> {
        let started = Instant::now();
        let mut tries = 0;
        loop {
            let error = match timeout(self.chain.settings.lease, self.write(changes)).await {
                Ok(Err(error @ Error::Unavailable(_))) => error,
                Ok(written) => return written,
                Err(_) => Error::Unavailable("the ledger does not answer".into()),
            };
            tries += 1;
            if started.elapsed() > KEEP_TRYING || (stop.is_cancelled() && tries > 3) {
                return Err(error);
            }
            if tries == 2 {
                tracing::warn!("sending waits, because progress cannot be stored: {error}");
            }
            sleep(Duration::from_millis(50 << tries.min(4))).await;
        }
    }

    /// Deletes the object of an earlier checkpoint, once the stored task no longer refers to it.
    async fn delete_if_replaced(&self, progress: &Progress) {
        if let Progress::Object(old) = progress
            && *progress != self.task.progress
        {
            // If this fails, retention removes it.
            let _ = timeout(self.chain.settings.lease / 4, self.chain.bucket.delete(old)).await;
        }
    }

    /// A changed entry counts from the next turn, so this one ends.
    async fn yield_to_new_config(&mut self) {
        if self.has_slot && Instant::now() >= self.check_config_at {
            self.check_config_at = Instant::now() + self.chain.settings.lease / 5;
            if self.has_config_changed().await {
                self.halt(Halt::Yield);
            }
        }
    }

    /// The slice before this one may fail after this turn has begun at full speed. The next turn will know of it.
    fn yield_to_news(&mut self, streak: &Streak, own: Option<&Lessons>) {
        let is_failing = retry::calls_for_caution(streak);
        let mut knows = self.knows_of_failures.unwrap_or(is_failing);
        if let Some(own) = own {
            knows = (knows && !own.passed) || own.streak != Streak::default();
        }
        if is_failing && !knows {
            self.halt(Halt::Yield);
        }
        self.knows_of_failures = Some(knows);
    }

    async fn has_config_changed(&self) -> bool {
        let Some(config) = &self.config else { return false };
        self.chain.store.get::<ApiConfig>(&config.id).await.is_ok_and(|current| current.as_ref() != Some(config))
    }

    async fn look_around(&mut self) {
        if self.has_slot && Instant::now() >= self.look_around_at {
            self.look_around_at = Instant::now() + self.chain.settings.turn / 5;
            let next = turns::next(self.chain, &self.task.lane, Some(&self.task.queue)).await;
            if next.is_ok_and(|next| next.is_some_and(|next| next.queue != self.task.queue)) {
                self.halt(Halt::Yield);
            }
        }
    }
}
