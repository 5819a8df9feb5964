//! One tenant's turn in a run: it is pulled by its source's kind, and how that went is stored in its feed.

use cuttle_api_client::client::ResolvedEntry;
use cuttle_shared::metrics::METRICS;
use cuttle_shared::{Result, Time};

use crate::error::PullError;
use crate::extractor::Extractor;
use crate::feed::FeedWriter;
use crate::kinds::{self, Reader, SourceKind};
use crate::pull::pull_records;
use crate::state::FailureStreak;
use crate::{draft, feed_alerts, loose_replies, trials};

/// What a run learns from one tenant's turn.
pub(crate) struct TenantOutcome {
    pub error: Option<String>,
    pub warning: Option<String>,
    /// Where the replies of its failed pull are.
    pub kept_replies: Option<String>,
    /// When its Drive channel needs the next run.
    pub renew_at: Option<Time>,
}

pub(crate) struct TenantTurn<'a> {
    extractor: &'a Extractor,
    writer: FeedWriter<'a>,
    /// Known once the entry's references have been resolved.
    stale_after_hours: Option<f64>,
}

impl<'a> TenantTurn<'a> {
    pub(crate) fn new(extractor: &'a Extractor, writer: FeedWriter<'a>) -> Self {
        Self { extractor, writer, stale_after_hours: None }
    }

    /// `Err` is a failure of the ledger, which ends the run. The tenant's own is in the outcome.
    pub(crate) async fn take(mut self, rested_too: bool) -> Result<TenantOutcome> {
        self.writer.reload().await?;
        let now = self.writer.chain.now();
        let FeedWriter { feed, tenant, lease, .. } = &self.writer;
        let rested_until = if rested_too { None } else { feed.rested_until(&tenant.id, &tenant.entry_digest(), now) };
        // A resumed run does not pull a tenant twice.
        let has_had_turn = feed.round == lease.round;
        if !has_had_turn && rested_until.is_none() {
            let pulled = self.pull().await;
            self.store_result(pulled, now).await?;
        }
        Ok(self.outcome(rested_until))
    }

    /// Returns how many rows, or files, were new.
    async fn pull(&mut self) -> Result<u64, PullError> {
        let (kind, mut line) = resolve_entry(self.extractor, &self.writer).await?;
        let mut client = line.client().await?;
        // The config's check has not seen what the references stand for.
        (kind.check)(client.entry())?;
        if self.writer.feed.draft.is_none() {
            trials::rewind_if_over(&mut self.writer).await?;
        }
        self.stale_after_hours = client.entry()["staleAfterHours"].as_f64();
        match kind.reader {
            Reader::Records(read) => pull_records(&mut self.writer, client, read).await,
            Reader::Files(pull_files) => pull_files(&mut self.writer, &mut client).await,
        }
    }

    /// Ends the turn. Alerts come before the commit, so that a crash between the two cannot lose one.
    async fn store_result(&mut self, pulled: Result<u64, PullError>, began: Time) -> Result<()> {
        let writer = &mut self.writer;
        let outcome = if pulled.is_ok() { "done" } else { "failed" };
        METRICS.pulls.of(&[("source", &writer.definition.name), ("outcome", outcome)]).inc();

        // A commit that reported a failure may yet have been stored.
        writer.reload().await?;
        let now = writer.chain.now();
        let earlier = writer.feed.failure_streak.take();
        match pulled {
            Ok(rows) => {
                writer.feed.pulled_at = Some(now);
                writer.feed.rows = rows;
            }
            Err(error) => {
                let replies = match writer.feed.draft.take() {
                    Some(draft) => loose_replies::keep_failed(writer.chain, &draft).await?,
                    None => None,
                };
                writer.feed.failure_streak = Some(FailureStreak {
                    reason: error.to_string(),
                    since: earlier.as_ref().map_or(began, |streak| streak.since),
                    last: now,
                    failures: earlier.as_ref().map_or(0, |streak| streak.failures) + 1,
                    entry: writer.tenant.entry_digest(),
                    not_before: error.wait().map(|wait| now + wait),
                    replies,
                });
            }
        }
        draft::discard(writer).await?;
        writer.feed.round = writer.lease.round;
        feed_alerts::raise_after_pull(writer, self.stale_after_hours).await?;
        writer.commit().await
    }

    /// From the feed alone, so that a tenant that was skipped is reported as well.
    fn outcome(&self, rested_until: Option<Time>) -> TenantOutcome {
        let feed = &self.writer.feed;
        let rested = match rested_until {
            Some(until) => format!(" is rested until {} after failing", until.brief()),
            None => String::new(),
        };
        TenantOutcome {
            error: feed.failure_streak.as_ref().map(|streak| format!("{}{rested}: {}", feed.id, streak.reason)),
            warning: feed.warning.as_ref().map(|warning| format!("{}: {warning}", feed.id)),
            kept_replies: feed
                .failure_streak
                .as_ref()
                .and_then(|streak| streak.replies.as_ref())
                .map(|id| loose_replies::describe(&feed.id, id)),
            renew_at: feed.channel.as_ref().map(|channel| channel.renew_at).filter(|at| *at > self.writer.chain.now()),
        }
    }
}

/// The tenant's kind, and its entry with the references resolved. Secrets are read anew for each pull.
pub(crate) async fn resolve_entry<'a>(
    extractor: &'a Extractor,
    writer: &FeedWriter<'_>,
) -> Result<(&'static SourceKind, ResolvedEntry<'a>), PullError> {
    let FeedWriter { definition, tenant, feed, .. } = writer;
    if let Some(refusal) = definition.refusals.get(&tenant.id) {
        return Err(PullError::RefusedByCheck(refusal.clone()));
    }
    let kind = kinds::find(&definition.kind).ok_or_else(|| PullError::UnknownKind(definition.kind.clone()))?;
    let path = format!("sources.{}", feed.id);
    let folder = definition.folder.as_deref();
    let line = extractor.connector.resolve(kind.call_spec, &path, &tenant.entry, folder, tenant.placeholders()).await?;
    Ok((kind, line))
}
