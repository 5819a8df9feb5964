//! Some APIs take records at once, and say hours later which of them they refuse. Where nothing runs all the time,
//! whichever command sends next must ask.

use std::collections::BTreeSet;
use std::time::Duration;

use cuttle_shared::model::{File, Lane, Queue, Task};
use cuttle_shared::ports::{Index, Query};
use cuttle_shared::{Chain, LaneId, Result};
use tokio::time::{Instant, sleep};

use crate::output::{counted, note};

const MOST_TASKS: u32 = 1000;
/// A command that has other work does not stay longer than this for them.
const LONGEST_STAY: Duration = Duration::from_secs(60);

/// Finished tasks whose target should be asked by now.
#[derive(Default)]
pub(crate) struct LateVerdicts {
    tasks: Vec<Task>,
    /// As they were before the asking.
    files: Vec<File>,
}

impl LateVerdicts {
    pub(crate) async fn due(chain: &Chain) -> Result<Self> {
        let mut tasks: Vec<Task> = chain.store.list(Query::by(Index::Due, MOST_TASKS).to(chain.now())).await?;
        tasks.extend(chain.store.list(Query::by(Index::Turn, MOST_TASKS)).await?);
        tasks.retain(|task| task.is_finished() && task.confirm_at.is_some());
        let mut files = Vec::new();
        for id in tasks.iter().map(|task| &task.file_id).collect::<BTreeSet<_>>() {
            files.extend(chain.store.get::<File>(id).await?);
        }
        Ok(Self { tasks, files })
    }

    pub(crate) fn lanes(&self) -> impl Iterator<Item = LaneId> {
        self.tasks.iter().map(|task| task.lane.clone())
    }

    /// Returns once the services have asked about each task, or cannot.
    pub(crate) async fn asked(&self, chain: &Chain) -> Result<()> {
        let deadline = Instant::now() + LONGEST_STAY;
        for task in &self.tasks {
            while Instant::now() < deadline && is_still_to_be_asked(chain, task).await? {
                sleep(Duration::from_millis(100)).await;
            }
        }
        Ok(())
    }

    /// Tells of the records that have been refused since, but for those of files that are `reported` anyway.
    pub(crate) async fn tell(&self, chain: &Chain, reported: &[File]) -> Result<()> {
        for before in self.files.iter().filter(|file| !reported.iter().any(|other| other.id == file.id)) {
            let Some(file) = chain.store.get::<File>(&before.id).await? else { continue };
            let refused = file.counts.failed.saturating_sub(before.counts.failed);
            if refused > 0 {
                let name = cuttle_shared::file_name::base_name(&file.name);
                note(format!(
                    "The API has since refused {} of {name}: see `cuttle failures {}`.",
                    counted(refused, "record"),
                    file.id
                ));
            }
        }
        Ok(())
    }
}

async fn is_still_to_be_asked(chain: &Chain, before: &Task) -> Result<bool> {
    let Some(task) = chain.store.get::<Task>(&before.id).await? else { return Ok(false) };
    let queue: Queue = chain.store.get(&task.queue).await?.unwrap_or_default();
    let lane: Lane = chain.store.get(&task.lane).await?.unwrap_or_default();
    let now = chain.now();
    let is_held = !queue.is_open(now) || lane.is_held(now) || task.hold.as_ref().is_some_and(|hold| hold.is_on(now));
    Ok(task.confirm_at == before.confirm_at && !is_held)
}
