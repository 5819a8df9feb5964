//! The tick: finds in the ledger whatever a lost message or a vanished process has left undone.
//! With nothing to do, it costs three empty queries.

use cuttle_shared::model::{File, Task};
use cuttle_shared::ports::{Index, Query, Topic};
use cuttle_shared::{Chain, Hint, Result, control};

use crate::forward::Forwarder;

const PAGE: u32 = 200;

/// A step that fails does not keep the others from running.
pub(crate) async fn sweep(chain: &Chain, forwarder: &Forwarder) -> Result<()> {
    if chain.settings.scan {
        chain.hint(Topic::Files, [Hint::Scan]).await;
    }
    let steps = [wake_tasks(chain).await, fill_lanes(chain, forwarder).await, wake_files(chain).await];
    steps.into_iter().collect()
}

/// Takes tasks back from holders that have gone silent, and ends the waits that are over.
async fn wake_tasks(chain: &Chain) -> Result<()> {
    let now = chain.now();
    let is_due = |task: &Task| task.due_at.is_some_and(|due| due < now);
    loop {
        let tasks: Vec<Task> = chain.store.list(Query::by(Index::Due, PAGE).to(now)).await?;
        for task in &tasks {
            let wake = |task: &mut Task| is_due(task).then(|| task.make_ready()).is_some();
            if let Some(woken) = control::change_task(chain, &task.id, wake).await? {
                if task.hold.is_none() && !task.is_finished() {
                    tracing::info!(fileId = %task.file_id, taskId = %task.id, "took a slice back from a silent holder");
                }
                chain.hint(Topic::Stack(woken.queue.clone()), [woken.hint()]).await;
            }
        }
        if tasks.len() < PAGE as usize {
            return Ok(());
        }
    }
}

/// One query for each lane that has ready tasks, however many it has.
async fn fill_lanes(chain: &Chain, forwarder: &Forwarder) -> Result<()> {
    let (mut from, mut outcome) = (String::new(), Ok(()));
    while let Some(task) = chain.store.list::<Task>(Query::by(Index::Turn, 1).from(&from)).await?.pop() {
        outcome = outcome.and(forwarder.fill(chain, &task.lane).await);
        from = format!("{}~", Task::turns_of_lane(&task.lane));
    }
    outcome
}

/// Has the initiator go on with files that it left unfinished.
async fn wake_files(chain: &Chain) -> Result<()> {
    let now = chain.now();
    for file in chain.store.list::<File>(Query::by(Index::Due, PAGE).to(now)).await? {
        let ours =
            chain.settings.lanes.is_none() || file.plan.as_ref().is_none_or(|plan| chain.settings.serves(&plan.lane));
        let postpone = |file: &mut File| file.due_at.replace(now + chain.settings.pickup).is_some_and(|due| due < now);
        if ours && chain.store.update(&file.id, postpone).await?.is_some() {
            chain.hint(Topic::Files, [Hint::File(file.id)]).await;
        }
    }
    Ok(())
}
