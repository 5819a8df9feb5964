//! Following files until they are finished or held, with progress on standard error.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use cuttle_shared::embedded::SqliteBus;
use cuttle_shared::file_name::base_name;
use cuttle_shared::model::{ApiConfig, File, FileStatus, Group};
use cuttle_shared::ports::Topic;
use cuttle_shared::status::{self, Status};
use cuttle_shared::{Chain, Error, Hint, LaneId, QueueId, Time, control, was_ctrl_c};
use indicatif::{ProgressBar, ProgressStyle};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use crate::Exit;
use crate::args::{Follow, Global};
use crate::late_verdicts::LateVerdicts;
use crate::output::{self, count, note};
use crate::services::Services;

/// What a command follows its files for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// A verdict for each record of files that a person has named. Ctrl-C holds them: they may be the wrong ones.
    Verdicts,
    /// The same for files that a source has made.
    PulledVerdicts,
    /// The verdicts that come later too.
    LastVerdicts,
}

impl Goal {
    fn is_reached(self, status: &Status) -> bool {
        status.is_finished() && (self != Self::LastVerdicts || status.number_of_unconfirmed == 0)
    }
}

/// In the cloud, Ctrl-C ends only the following.
pub(crate) async fn hold_if_ctrl_c(chain: &Chain, global: &Global, files: &[File]) -> Result<(), Error> {
    if was_ctrl_c() && !global.is_cloud() {
        for file in files {
            control::interrupt(chain, &file.id).await?;
        }
    }
    Ok(())
}

/// Opens a bus that only this process hears, so that following some files does not take over another's messages.
pub(crate) fn own_bus(mut chain: Chain, global: &Global) -> Result<Chain> {
    if !global.is_cloud() {
        chain.bus = Arc::new(SqliteBus::private()?);
    }
    Ok(chain)
}

/// Follows the files, reports each, and returns the exit code.
pub(crate) async fn and_report(
    chain: Chain,
    global: &Global,
    files: &[File],
    options: Follow,
    goal: Goal,
    stop: &CancellationToken,
) -> Result<Exit> {
    let (statuses, trouble) = follow(chain.clone(), global, files, options.wait, goal, stop).await?;
    // A source's files may have turned out to be the parts of one export.
    let mut reported = BTreeSet::new();
    for status in statuses.iter().filter(|status| reported.insert(&status.file_id)) {
        crate::file_report::report(&chain, status, options.json).await;
    }
    if options.json {
        for status in &statuses {
            if let Some(error) = &status.error {
                note(format!("{}: {error}", status.name));
            }
        }
    }
    match trouble {
        Some(error) => note(format!("error: {error}")),
        None => crate::services::report(&chain, global, stop).await,
    }
    let exit = exit_code(&statuses, goal, stop.is_cancelled());
    if matches!(exit, Exit::Held | Exit::Interrupted) {
        let has_no_next_try = |status: &Status| status.held.as_ref().is_some_and(|held| held.until.is_none());
        if global.is_cloud() {
            note("The records are kept, and the services go on with them.");
        } else if statuses.iter().all(has_no_next_try) {
            note("The records are kept, and wait.");
        } else {
            note("The records are kept. To go on, run the same command again, or `cuttle run`.");
        }
    }
    Ok(exit)
}

fn exit_code(statuses: &[Status], goal: Goal, interrupted: bool) -> Exit {
    let unusable = |status: &Status| status.status == FileStatus::Error && status.number_of_tasks == 0;
    if !statuses.iter().all(|status| goal.is_reached(status)) {
        if interrupted { Exit::Interrupted } else { Exit::Held }
    } else if !statuses.is_empty() && statuses.iter().all(unusable) {
        Exit::Usage
    } else if statuses.iter().any(|status| status.has_error) {
        Exit::Failures
    } else {
        Exit::Accepted
    }
}

/// Embedded, this runs the chain, for the lanes of these files only. The error is why storage stopped it, if it did.
pub(crate) async fn follow(
    mut chain: Chain,
    global: &Global,
    files: &[File],
    wait: Duration,
    goal: Goal,
    stop: &CancellationToken,
) -> Result<(Vec<Status>, Option<Error>)> {
    let awaits_late_verdicts = |file: &File| goal == Goal::LastVerdicts && file.counts.unconfirmed > 0;
    let unfinished: Vec<&File> =
        files.iter().filter(|file| !file.is_finished() || awaits_late_verdicts(file)).collect();
    let only_dry_runs = !files.is_empty() && files.iter().all(|file| file.attributes.dry_run);
    let late =
        if global.is_cloud() || only_dry_runs { LateVerdicts::default() } else { LateVerdicts::due(&chain).await? };
    let mut lanes: BTreeSet<LaneId> = late.lanes().collect();
    for file in &unfinished {
        // Only to look at a file is no decision that it should go on.
        if !(goal == Goal::LastVerdicts && file.interrupted) {
            control::try_now(&chain, file).await?;
        }
        lanes.extend(lanes_of(&chain, file).await?);
    }
    let has_work = !unfinished.is_empty() || !lanes.is_empty();
    if !global.is_cloud() {
        name_other_files(&chain, files, &lanes).await?;
    }
    chain.settings.lanes = Some(lanes);
    chain.settings.retention = None;
    let uncut = unfinished.iter().filter(|file| file.due_at.is_some()).map(|file| Hint::File(file.id.clone()));
    chain.hint(Topic::Files, uncut.collect::<Vec<_>>()).await;
    chain
        .hint(Topic::Trigger, chain.settings.lanes.iter().flatten().cloned().map(Hint::Nudge).collect::<Vec<_>>())
        .await;
    let services = (!global.is_cloud() && has_work).then(|| Services::start(&chain, global));
    let mut statuses = Vec::new();
    for file in files {
        statuses.push(Status::of(&chain, file.clone()).await?);
    }
    let pace = Duration::from_millis(if global.is_cloud() { 1000 } else { 100 });
    let watching = async {
        watch(&chain, &mut statuses, goal, wait, pace).await?;
        late.asked(&chain).await
    };
    let watched = stop.run_until_cancelled(watching).await;
    if goal == Goal::Verdicts {
        hold_if_ctrl_c(&chain, global, files).await?;
    }
    if let Some(services) = services {
        if watched.is_none() {
            note("Stopping once the requests in flight are answered…");
        }
        services.stop().await;
    }
    let told = late.tell(&chain, files).await;
    let refreshed = refresh(&chain, &mut statuses).await.and(told);
    Ok((statuses, watched.and_then(Result::err).or(refreshed.err())))
}

/// Unfinished files of the same lanes are sent too, and whoever runs the command should know.
async fn name_other_files(chain: &Chain, own: &[File], lanes: &BTreeSet<LaneId>) -> Result<()> {
    const MOST_LOOKED_AT: usize = 500;
    const MOST_NAMED: usize = 10;
    if lanes.is_empty() {
        return Ok(());
    }
    let own: BTreeSet<_> = own.iter().map(|file| &file.id).collect();
    let mut others = Vec::new();
    for file in status::newest(chain, Some(Group::Open), None, own.len() + MOST_LOOKED_AT).await?.files {
        let would_go = !own.contains(&file.id) && !file.interrupted && !file.canceled;
        if would_go && lanes_of(chain, &file).await?.iter().any(|lane| lanes.contains(lane)) {
            others.push(file);
        }
    }
    for file in others.iter().take(MOST_NAMED) {
        note(format!("Also going on with the unfinished file {} (id {}).", base_name(&file.name), file.id));
    }
    if others.len() > MOST_NAMED {
        note("And with more: `cuttle status` lists them.");
    }
    Ok(())
}

async fn lanes_of(chain: &Chain, file: &File) -> Result<Vec<LaneId>> {
    if file.attributes.dry_run {
        return Ok(vec![(&QueueId::dry_run()).into()]);
    }
    let mut routed = file.clone();
    cuttle_initiator::route(chain, &mut routed).await?;
    let config: Option<ApiConfig> = match routed.attributes.entry() {
        Some(entry) => chain.store.get(&entry).await?,
        None => None,
    };
    let configured = config.and_then(|config| config.profile).map(|profile| profile.lane);
    Ok(configured.into_iter().chain(file.plan.as_ref().map(|plan| plan.lane.clone())).collect())
}

async fn refresh(chain: &Chain, statuses: &mut [Status]) -> Result<(), Error> {
    for status in statuses.iter_mut().filter(|status| !Goal::LastVerdicts.is_reached(status)) {
        *status = Status::read(chain, &status.file_id).await?;
    }
    Ok(())
}

/// Whether waiting for the file is no longer this command's job.
fn is_over(status: &Status, goal: Goal, wait: Duration, now: Time) -> bool {
    let stuck = status.held.as_ref().is_some_and(|held| match &held.hold {
        Some(hold) => hold.is_on(now) && (hold.needs_person || hold.until > now + wait || now > hold.since + wait),
        None => true,
    });
    goal.is_reached(status) || (stuck && !status.cutting)
}

async fn watch(
    chain: &Chain,
    statuses: &mut [Status],
    goal: Goal,
    wait: Duration,
    pace: Duration,
) -> Result<(), Error> {
    const STALLED: Duration = Duration::from_secs(8);
    /// One look may take a minute on a busy machine, and the files be done just after it.
    const LONGEST_PAUSE: Duration = Duration::from_secs(2);
    let mut progress = Progress::new(statuses);
    let began = Instant::now();
    let mut moved = (0, began);
    loop {
        let started = Instant::now();
        refresh(chain, statuses).await?;
        if statuses.iter().all(|status| is_over(status, goal, wait, chain.now())) {
            return Ok(());
        }
        if statuses.iter().all(Status::is_finished) {
            progress.await_late_verdicts(statuses);
            sleep(pace.max(Duration::from_millis(500))).await;
            continue;
        }
        let settled = progress.show(statuses);
        if settled != moved.0 {
            moved = (settled, started);
        } else if moved.1.elapsed() > STALLED {
            probe_storage(chain).await?;
            moved.1 = started;
        }
        // Quick at first, for small files; and never so often that looking slows the sending.
        let after_a_slow_look = (started.elapsed() * 5).min(LONGEST_PAUSE);
        sleep((began.elapsed() / 10).clamp(pace / 10, pace).max(after_a_slow_look)).await;
    }
}

/// Tells a full disk from a slow target.
async fn probe_storage(chain: &Chain) -> Result<(), Error> {
    let name = format!("work/probe-{}", std::process::id());
    chain.bucket.put(&name, vec![0; 256 * 1024].into()).await?;
    chain.bucket.delete(&name).await
}

/// A bar on a terminal; a line now and then elsewhere.
struct Progress {
    bar: ProgressBar,
    /// Records settled, and when, at the first sign of movement.
    start: (u64, Option<Instant>),
    last_line: Instant,
    told: BTreeSet<String>,
}

fn settled(statuses: &[Status]) -> u64 {
    statuses.iter().map(|status| status.number_of_accepted + status.number_of_failed).sum()
}

impl Progress {
    fn new(statuses: &[Status]) -> Self {
        let style = ProgressStyle::with_template("{bar:28.cyan/dim} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(0).with_style(style.progress_chars("━╸━"));
        Self { bar, start: (settled(statuses), None), last_line: Instant::now(), told: BTreeSet::new() }
    }

    /// Says so once, as it may take hours.
    fn await_late_verdicts(&mut self, statuses: &[Status]) {
        self.bar.finish_and_clear();
        let records = output::counted(statuses.iter().map(|status| status.number_of_unconfirmed).sum(), "record");
        let text = format!("Waiting for the API's verdicts on {records}. That can take up to a day.");
        if self.told.insert(text.clone()) {
            note(text);
        }
    }

    fn show(&mut self, statuses: &[Status]) -> u64 {
        let settled = settled(statuses);
        let lines = statuses.iter().map(|status| status.number_of_lines).sum::<u64>();
        if self.start.1.is_none() && settled > self.start.0 {
            self.start = (settled, Some(Instant::now()));
        }
        let failed: u64 = statuses.iter().map(|status| status.number_of_failed).sum();
        let mut text = format!("{} of {} records, {} failed", count(settled), count(lines), count(failed));
        if let Some(since) = self.start.1.filter(|_| settled > self.start.0) {
            let rate = (settled - self.start.0) as f64 / since.elapsed().as_secs_f64().max(0.001);
            let left = Duration::from_secs_f64((lines.saturating_sub(settled) as f64 / rate).min(1e9));
            text += &format!(", {} a second, {} left", count(rate.ceil() as u64), output::duration(left));
        }
        for held in statuses.iter().filter_map(|status| status.held.as_ref()) {
            if let Some(until) = held.until.filter(|_| statuses.len() == 1) {
                text = format!("{} of {} records; held until {}", count(settled), count(lines), until.brief());
            }
            if self.told.insert(held.reason.clone()) {
                self.bar.suspend(|| note(format!("held: {}", held.reason)));
            }
        }
        if self.bar.is_hidden() && self.last_line.elapsed() >= Duration::from_secs(5) {
            self.last_line = Instant::now();
            note(&text);
        }
        self.bar.set_length(lines.max(1));
        self.bar.set_position(settled);
        self.bar.set_message(text);
        settled
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
