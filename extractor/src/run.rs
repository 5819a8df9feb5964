//! One run of a source: taking its lease, pulling its tenants a few at a time, and noting how that went.

use std::time::Duration;

use cuttle_shared::alerts::without_quotes;
use cuttle_shared::model::File;
use cuttle_shared::parts::file_or_export;
use cuttle_shared::{Error, Result};
use futures::StreamExt;

use crate::definition::Definition;
use crate::extractor::Extractor;
use crate::feed::{FeedWriter, RunLease};
use crate::random::random_id;
use crate::state::{RESUME_WITHIN, Source};
use crate::tenant::{TenantOutcome, TenantTurn};
use crate::{lease, loose_replies, slow_run};

/// How often a command looks whether another process's run has ended.
const LEASE_POLL: Duration = Duration::from_millis(500);

/// A service's deadline stops a run, and the next tick takes it up within this time.
const SHORT_PAUSE: Duration = Duration::from_secs(300);

/// What a source's lease is taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Run,
    /// It counts as no run, and takes the lease only so that the API's rate holds.
    BackFill,
}

/// What a run has brought.
#[derive(Default)]
pub struct Pulled {
    /// Those of this run, and those of earlier ones that are not finished.
    pub files: Vec<File>,
    /// One for each tenant that failed or was rested.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Extractor {
    /// Fails unless the config has a usable source of that name.
    pub async fn require(&self, name: &str) -> Result<()> {
        Definition::load(&self.chain, name).await?;
        Ok(())
    }

    /// Waits up to `wait` for a run that is going on. `rested` pulls those tenants too.
    pub async fn pull(&self, name: &str, rested: bool, wait: Duration) -> Result<Pulled> {
        let definition = Definition::load(&self.chain, name).await?;
        let (holder, round) = self.wait_for_lease(&definition, Work::Run, wait).await?;
        self.run(&definition, RunLease { holder: &holder, round }, rested).await
    }

    /// For a command, which may be all that ever runs here: so it also deletes what has expired.
    pub(crate) async fn wait_for_lease(
        &self,
        definition: &Definition,
        work: Work,
        wait: Duration,
    ) -> Result<(String, u64)> {
        loose_replies::expire(&self.chain).await?;
        let started = tokio::time::Instant::now();
        loop {
            if let Some(taken) = self.take_lease(definition, work, |_| true).await? {
                return Ok(taken);
            }
            if started.elapsed() > wait {
                return Err(Error::Unavailable(format!("{} is being pulled by another process", definition.name)));
            }
            tokio::time::sleep(LEASE_POLL).await;
        }
    }

    /// Times that were missed make one run between them.
    pub(crate) async fn pull_if_due(&self, definition: &Definition) -> Result<()> {
        let now = self.chain.now();
        let is_due = |source: &Source| source.running_since.is_some() || source.next_at.is_some_and(|next| next <= now);
        let Some((holder, round)) = self.take_lease(definition, Work::Run, is_due).await? else { return Ok(()) };
        let pulled = self.run(definition, RunLease { holder: &holder, round }, false).await?;
        for error in &pulled.errors {
            tracing::warn!("{}", without_quotes(error));
        }
        for warning in &pulled.warnings {
            tracing::warn!("{warning}");
        }
        Ok(())
    }

    /// The new holder and its run, if the lease is free and the source `is_wanted`. A changed schedule is stored in
    /// any case, since that is how a source first becomes due.
    async fn take_lease(
        &self,
        definition: &Definition,
        work: Work,
        is_wanted: impl Fn(&Source) -> bool,
    ) -> Result<Option<(String, u64)>> {
        let length = self.chain.settings.lease;
        let mut tx = self.chain.store.begin();
        loop {
            let now = self.chain.now();
            let stored = tx.get::<Source>(&definition.name).await?;
            let mut source = Source { id: definition.name.clone(), ..stored.unwrap_or_default() };

            let has_new_timing = source.timing != definition.timing();
            if has_new_timing {
                source.timing = definition.timing();
                source.next_at = definition.next_after(now);
            }
            let was_cut = match &mut source.holder {
                Some((_, ends)) => lease::cut_if_overlong(&self.chain, ends, source.lease_length),
                None => false,
            };

            let mut taken = None;
            if !source.is_taken(now) && is_wanted(&source) {
                let holder = random_id()?;
                let resumes = source.running_since.is_some_and(|since| now.since(since) <= RESUME_WITHIN);
                if work == Work::Run && !resumes {
                    source.round += 1;
                    source.running_since = Some(now);
                    source.next_at = definition.next_after(now);
                }
                let was_at_work = source.holder.as_ref().is_some_and(|(_, until)| now.since(*until) < SHORT_PAUSE);
                if work == Work::Run {
                    source.unfinished_since = source.unfinished_since.filter(|_| was_at_work).or(Some(now));
                }
                source.holder = Some((holder.clone(), now + length));
                source.lease_length = Some(length);
                taken = Some((holder, source.round));
            }

            if has_new_timing || was_cut || taken.is_some() {
                tx.put(&source)?;
            }
            if tx.commit().await? {
                return Ok(taken);
            }
        }
    }

    /// Gives each tenant its turn. They are all dropped as soon as the lease is in doubt.
    async fn run(&self, definition: &Definition, lease: RunLease<'_>, rested: bool) -> Result<Pulled> {
        let mut turns = Vec::new();
        for tenant in definition.tenants() {
            let writer = FeedWriter::new(&self.chain, definition, lease, tenant);
            turns.push(TenantTurn::new(self, writer).take(rested));
        }
        let turns = futures::stream::iter(turns).buffer_unordered(definition.concurrency());
        let outcomes: Vec<_> = tokio::select! {
            outcomes = turns.collect() => outcomes,
            lost = self.keep_lease(&definition.name, lease.holder) => return Err(lost),
            never = slow_run::watch(&self.chain, definition) => match never {},
        };
        let outcomes = outcomes.into_iter().collect::<Result<Vec<_>>>()?;
        self.end_run(definition, lease, outcomes).await
    }

    /// Frees the lease, and forgets the files that no `after` call can still wait for.
    async fn end_run(
        &self,
        definition: &Definition,
        lease: RunLease<'_>,
        outcomes: Vec<TenantOutcome>,
    ) -> Result<Pulled> {
        let renew_at = outcomes.iter().filter_map(|outcome| outcome.renew_at).min();
        let mut pulled = Pulled::default();
        for outcome in outcomes {
            if let Some(error) = outcome.error {
                pulled.errors.push(error);
            }
            pulled.warnings.extend(outcome.warning);
            pulled.warnings.extend(outcome.kept_replies);
        }

        let current: Source = self.chain.store.require(&definition.name).await?;
        let tenants: Vec<_> = definition.tenants().into_iter().map(|tenant| tenant.id).collect();
        let mut obsolete = Vec::new();
        for listed in &current.files {
            match file_or_export(&self.chain, &listed.id).await? {
                Some(file) if listed.round == lease.round || !file.is_finished() => pulled.files.push(file),
                Some(_) if current.is_latest(listed) && tenants.contains(&listed.tenant) => {}
                _ => obsolete.push(listed),
            }
        }

        let end = |source: &mut Source| {
            if !source.is_held_by(lease.holder) {
                return false;
            }
            source.files.retain(|listed| !obsolete.contains(&listed));
            source.holder = None;
            source.running_since = None;
            source.unfinished_since = None;
            source.failed = !pulled.errors.is_empty();
            source.next_at = source.next_at.into_iter().chain(renew_at).min();
            true
        };
        self.chain.store.update(&definition.name, end).await?;
        Ok(pulled)
    }

    /// Returns once the lease may be someone else's.
    pub(crate) async fn keep_lease(&self, id: &str, holder: &str) -> Error {
        let length = self.chain.settings.lease;
        let renew = |source: &mut Source| {
            if !source.is_held_by(holder) {
                return false;
            }
            source.holder = Some((holder.to_owned(), self.chain.now() + length));
            true
        };
        loop {
            tokio::time::sleep(length / 4).await;
            let renewed = tokio::time::timeout(length / 2, self.chain.store.update(id, renew)).await;
            if !matches!(renewed, Ok(Ok(Some(_)))) {
                return Error::Unavailable(format!("the pull of {id} stopped, because its lease could not be renewed"));
            }
        }
    }
}
