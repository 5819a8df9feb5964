//! One write of a turn: its checkpoint, and what follows from it for the task, the lane, the queue and the file.

use cuttle_api_client::gate::VendorWait;
use cuttle_shared::failures;
use cuttle_shared::model::{File, Hold, Lane, Queue, Task, Unsettled};
use cuttle_shared::{Document, Result, Time, Tx};
use tokio::time::Instant;

use super::{Changes, LeaseWriter, RequestCount};
use crate::lease::checkpoint::{Checkpoint, Ending, Output};
use crate::lease::claim::send_until;
use crate::lease::held::Halt;

impl LeaseWriter<'_> {
    /// One transaction, after the objects that it refers to. `false` if the task is no longer ours.
    pub(super) async fn write(&mut self, changes: Changes<'_>) -> Result<bool> {
        let chain = self.chain;
        let Changes { checkpoint, ending, pace, .. } = changes;
        let next = match checkpoint {
            Some(checkpoint) => self.store_objects(checkpoint).await?,
            None => self.task.clone(),
        };
        let mut tx = chain.store.begin();
        loop {
            let uses_lane = self.uses_lane(changes);
            let documents = [
                (Task::COLLECTION, &*next.id),
                (Queue::COLLECTION, &*next.queue),
                (File::COLLECTION, &*next.file_id),
                (Lane::COLLECTION, &*next.lane),
            ];
            tx.read_ahead(if uses_lane { &documents } else { &documents[..3] }).await?;
            let mut task: Task = tx.require(&next.id).await?;
            if task.epoch != next.epoch {
                return Ok(false);
            }
            if ending.is_some() || task.counts != next.counts {
                task.deaths = 0;
            }
            copy_progress(&next, &mut task);
            let started = Instant::now();
            let now = chain.now();
            task.renew(now, now + chain.settings.lease);
            let count = RequestCount { requests: self.meter.started(), at: now };
            let (renewed, lane_open) =
                if uses_lane { self.update_lane(&mut tx, changes, count).await? } else { (false, true) };
            let queue = self.update_queue(&mut tx, &mut task, checkpoint, ending, now).await?;
            let queue_open = queue.is_open_to(&task.id, now);
            if let Some(ending) = ending {
                end_turn(&mut task, ending, now);
            }
            let file_open = self.update_file(&mut tx, &mut task, ending.is_some(), now).await?;
            tx.put(&task)?;
            if !tx.commit().await? {
                continue;
            }
            self.writes += 1;
            self.has_slot &= pace.is_none();
            if renewed {
                self.line.forget_lane();
                self.renewed = started;
                self.reported = count;
                self.lease_state.send_modify(|lease_state| lease_state.send_until = send_until(chain, started));
            }
            if !(lane_open && queue_open && file_open) {
                self.halt(Halt::Stop);
            }
            self.yield_to_news(&queue.streak, checkpoint.map(|checkpoint| &checkpoint.lessons));
            if queue.hold.is_some() {
                // A probe may take long to fail, and should not keep the lane from a queue that is well.
                self.look_around_at = Instant::now();
            }
            self.meter.settle(&self.task.counts, &task.counts);
            self.task = task;
            return Ok(true);
        }
    }

    /// Puts what the ledger has no room for in the bucket. Returns the task as it is with this checkpoint.
    async fn store_objects(&self, checkpoint: &Checkpoint) -> Result<Task> {
        let bucket = &*self.chain.bucket;
        let mut next = self.task.clone();
        if !checkpoint.failures.is_empty() {
            failures::write_part(bucket, &next, next.next_part, &checkpoint.failures).await?;
            next.next_part += 1;
        }
        if !checkpoint.left_out.is_empty() {
            checkpoint.left_out.write(bucket, &next).await?;
            next.left_out_lists += 1;
        }
        if let Some(Output { bucket: other, name, content }) = &checkpoint.output {
            let other = other.as_ref().and_then(|other| bucket.other(other));
            other.as_deref().unwrap_or(bucket).put(name, content.clone()).await?;
        }
        let unsettled = Unsettled { runs: checkpoint.open.clone(), receipts: checkpoint.receipts.clone() };
        next.progress = failures::save_progress(bucket, &next, unsettled).await?;
        next.confirm_at = checkpoint.receipts.iter().map(|receipt| receipt.confirm_at).min();
        next.counts = checkpoint.counts.clone();
        if next.removes {
            next.counts.removed = next.counts.accepted;
        }
        next.flaky = checkpoint.flaky;
        next.step = checkpoint.step.clone();
        next.may_have_delivered = checkpoint.may_have_delivered;
        Ok(next)
    }

    fn is_due_for_renewal(&self) -> bool {
        self.has_slot && !self.line.is_waiting() && self.renewed.elapsed() >= self.chain.settings.lease / 5
    }

    fn uses_lane(&self, changes: Changes<'_>) -> bool {
        let changes_slot = self.has_slot && (changes.pace.is_some() || self.slots > 1);
        self.is_due_for_renewal() || changes.vendor_wait.is_some() || changes_slot
    }

    /// Renews or frees the slot. Returns whether it was renewed, and whether sending may go on.
    async fn update_lane(&self, tx: &mut Tx, changes: Changes<'_>, count: RequestCount) -> Result<(bool, bool)> {
        let Changes { pace: leave, vendor_wait, .. } = changes;
        let now = count.at;
        let renew = leave.is_none() && self.is_due_for_renewal();
        let mut lane: Lane = tx.require(&self.task.lane).await?;
        let before = lane.clone();
        let slot = lane.slot_of(&self.task.id, self.task.epoch);
        if slot.is_some() && (renew || leave.is_some()) {
            lane.usage.add(self.reported.at, now, count.requests - self.reported.requests);
        }
        match (slot, leave) {
            (Some(slot), Some(pace)) => {
                // Such a turn has not seen the pace that it must pass on.
                let has_only_waited = self.began_in_line && changes.ending.is_some() && count.requests == 0;
                let pace = if has_only_waited { lane.slots[slot].pace } else { pace };
                if changes.are_uneventful() {
                    lane.hand_on(slot, pace, now, &self.chain.settings);
                } else {
                    lane.release(slot, pace);
                }
            }
            (None, Some(_)) => drop(lane.line.leave(&self.task.id, self.task.epoch)),
            (Some(slot), None) if renew => lane.renew(slot, now + self.chain.settings.lease),
            _ => {}
        }
        self.obey(lane.wait);
        if let Some(VendorWait { reason, until }) = vendor_wait {
            let settings = &self.chain.settings;
            let left = until.saturating_duration_since(Instant::now());
            if left > settings.patience {
                lane.hold_until(reason, now + left + settings.skew_to_others(), now);
            } else {
                lane.wait_for(left, now, settings);
            }
        }
        if lane != before {
            tx.put(&lane)?;
        }
        Ok((renew && slot.is_some(), (slot.is_some() || leave.is_some() || !self.has_slot) && !lane.is_held(now)))
    }

    /// Adds what the turn has learned to the queue, and holds that if the turn ends so.
    async fn update_queue(
        &self,
        tx: &mut Tx,
        task: &mut Task,
        checkpoint: Option<&Checkpoint>,
        ending: Option<&Ending>,
        now: Time,
    ) -> Result<Queue> {
        let mut queue = tx.get::<Queue>(&task.queue).await?.unwrap_or_else(|| Queue::new(&task.queue));
        let before = queue.clone();
        if let Some(checkpoint) = checkpoint {
            queue.learn(&checkpoint.lessons, now);
            if checkpoint.lessons.passed {
                task.suspected_at_witness = None;
            }
        }
        if let Some((checkpoint, ending)) = checkpoint.zip(ending) {
            let stalled = matches!(ending, Ending::HoldQueue(stall) if stall.records_in_question);
            let is_suspect = stalled || checkpoint.has_suspects();
            if !is_suspect {
                // What others have shown about the target still stands, until a request of this task passes.
                task.suspected_at_witness.take_if(|then| queue.witnesses <= *then);
                queue.clear_of_suspicion(&task.id);
            } else {
                task.suspected_at_witness = Some(queue.witnesses);
                queue.suspect(&task.id);
            }
            if let Ending::HoldQueue(stall) | Ending::FinishAndHoldQueue(stall) = ending {
                queue.stall(stall, now);
            }
        }
        if queue != before {
            tx.put(&queue)?;
        }
        Ok(queue)
    }

    /// Slots take turns at the file's totals, so that it is written no more often than one task is.
    async fn update_file(&self, tx: &mut Tx, task: &mut Task, ends: bool, now: Time) -> Result<bool> {
        let mut file: File = tx.require(&task.file_id).await?;
        let before = file.clone();
        let verdicts = |task: &Task| (task.counts.accepted, task.counts.failed, task.counts.skipped);
        let has_new_verdicts = verdicts(task) != verdicts(&self.task);
        let has_new_step = task.step.is_some() && task.step != self.task.step;
        if let Some(destination) = self
            .config
            .as_ref()
            .and_then(|config| config.profile.as_ref()?.destination.as_ref())
            .filter(|_| has_new_verdicts || has_new_step)
        {
            file.note_destination(destination, self.meter.has_met_the_sandbox());
            file.upload_begun |= has_new_step;
        }
        if ends || self.writes.is_multiple_of(self.slots as u64) {
            file.absorb(task, now);
        }
        if file != before {
            tx.put(&file)?;
        }
        Ok(!(file.canceled || file.interrupted) || task.is_finished())
    }
}

/// Only the fields that a checkpoint sets: others may have changed the rest of the stored task.
fn copy_progress(from: &Task, to: &mut Task) {
    to.progress = from.progress.clone();
    to.next_part = from.next_part;
    to.left_out_lists = from.left_out_lists;
    to.counts = from.counts.clone();
    to.flaky = from.flaky;
    to.step = from.step.clone();
    to.may_have_delivered = from.may_have_delivered;
    to.confirm_at = from.confirm_at;
}

fn end_turn(task: &mut Task, ending: &Ending, now: Time) {
    match ending {
        Ending::Finished | Ending::FinishAndHoldQueue(_) => task.finish(None, now),
        Ending::Abandon => {}
        Ending::Park { reason, until, needs_person } => {
            task.park(Hold { reason: reason.clone(), since: now, until: *until, needs_person: *needs_person });
        }
        Ending::HoldQueue(_) => {
            task.stalled_at = Some(now);
            task.make_ready();
        }
        Ending::HandBack | Ending::HoldLane(_) => task.make_ready(),
    }
}
