//! Taking work back from holders that have gone silent.
//!
//! The wall clock can step, so it only says where to look. A lease ends once this process has itself watched it go
//! unrenewed, on the monotonic clock, for as long as a holder may send without renewing.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

use crate::model::{File, Lane, Task, TaskStatus};
use crate::ports::{Index, Query, Topic};
use crate::{Chain, Result, Time};

const PAGE: u32 = 1000;
const FORGET_AFTER: Duration = Duration::from_secs(3600);

/// The leases that this process is watching.
#[derive(Default)]
pub struct Silence(Mutex<Watched>);

#[derive(Default)]
struct Watched {
    /// By holder: the end that its lease had when last seen, and since when.
    leases: BTreeMap<String, (Time, Instant)>,
    look_again_at: Option<Instant>,
}

impl Silence {
    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// When a lease that looks abandoned will have been watched for long enough, if there is one.
    pub fn take_next_look(&self) -> Option<Instant> {
        self.lock().look_again_at.take()
    }

    /// Whether the holder of a lease that lasts `length` and `ends` then has surely stopped.
    fn has_stopped(&self, chain: &Chain, holder: String, ends: Time, length: Duration) -> bool {
        let now = chain.now();
        let mut watched = self.lock();
        let seen = watched.leases.entry(holder).or_insert((ends, Instant::now()));
        if seen.0 != ends {
            *seen = (ends, Instant::now());
        }
        let enough_at = seen.1 + if ends < now { chain.settings.sending_time() } else { length };
        let has_stopped = Instant::now() >= enough_at;
        let clock_went_back = ends.since(now) > length + chain.settings.skew();
        if !has_stopped && (ends < now || clock_went_back) {
            watched.look_again_at = watched.look_again_at.max(Some(enough_at));
        }
        has_stopped
    }

    /// Takes back every task whose holder has stopped.
    pub async fn take_back_tasks(&self, chain: &Chain) -> Result<()> {
        self.lock().leases.retain(|_, (_, since)| since.elapsed() < FORGET_AFTER);
        for task in chain.store.list::<Task>(Query::by(Index::Leased, PAGE)).await? {
            self.take_back_if_silent(chain, &task).await?;
        }
        Ok(())
    }

    pub async fn take_back_if_silent(&self, chain: &Chain, task: &Task) -> Result<()> {
        let Some(ends) = task.due_at else { return Ok(()) };
        let length = task.leased_at.map_or(chain.settings.lease, |from| ends.since(from)).max(chain.settings.lease);
        // One that nobody has started cannot be started once it is taken back, so the wall clock will do.
        let never_started = task.status == TaskStatus::Transported && ends < chain.now();
        if never_started || self.has_stopped(chain, format!("task {} {}", task.id, task.epoch), ends, length) {
            take_back(chain, task).await?;
        }
        Ok(())
    }

    /// Frees the slots whose holders have stopped, whatever became of their tasks. Returns the lane if it has changed.
    pub async fn free_slots(&self, chain: &Chain, lane: &Lane) -> Result<Option<Lane>> {
        let length = chain.settings.lease.max(chain.settings.pickup);
        let mut changed = None;
        for lease in lane.slots.iter().filter_map(|slot| slot.lease.as_ref()) {
            if self.has_stopped(chain, format!("slot {} {}", lease.task_id, lease.epoch), lease.expires_at, length) {
                let revoke = |lane: &mut Lane| {
                    let unchanged = lane.slots.iter().any(|slot| slot.lease.as_ref() == Some(lease));
                    unchanged && lane.revoke(&lease.task_id, lease.epoch, chain.now(), chain.settings.clock_id)
                };
                changed = chain.store.update(&lane.id, revoke).await?.or(changed);
            }
        }
        Ok(changed)
    }
}

/// Frees the task and its slot together, unless its holder has been heard from since it was `seen`.
async fn take_back(chain: &Chain, seen: &Task) -> Result<()> {
    let mut tx = chain.store.begin();
    let task = loop {
        let is_unchanged =
            |task: &Task| (task.epoch, task.status, task.due_at) == (seen.epoch, seen.status, seen.due_at);
        let Some(mut task) = tx.get::<Task>(&seen.id).await?.filter(is_unchanged) else { return Ok(()) };
        let now = chain.now();
        if let Some(mut lane) = tx.get::<Lane>(&task.lane).await?
            && lane.revoke(&task.id, task.epoch, now, chain.settings.clock_id)
        {
            tx.put(&lane)?;
        }
        task.take_back(now);
        let mut file: File = tx.require(&task.file_id).await?;
        file.absorb(&mut task, now);
        tx.put(&task)?;
        tx.put(&file)?;
        if tx.commit().await? {
            break task;
        }
    };
    tracing::info!(fileId = %task.file_id, taskId = %task.id, "took a slice back from a silent holder");
    if task.turn.is_some() {
        chain.hint(Topic::Stack(task.queue.clone()), [task.hint()]).await;
    }
    Ok(())
}
