//! What the ledger keeps of sources.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_shared::{FileId, Time, document};
use serde::{Deserialize, Serialize};

use crate::watermark::Range;

/// A run, or a pull, that was interrupted longer ago than this is begun anew.
pub(crate) const RESUME_WITHIN: Duration = Duration::from_secs(3600);

/// A source's runs. A run pulls each tenant once.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Source {
    pub id: String,
    /// The number of the latest run.
    pub round: u64,
    /// When that run began, until it has ended.
    pub running_since: Option<Time>,
    /// When work on it began. A run that is begun anew, with no long pause before it, leaves this as it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unfinished_since: Option<Time>,
    /// Who has the lease, and until when.
    pub holder: Option<(String, Time)>,
    /// How long its holder takes the lease for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease_length: Option<Duration>,
    /// Whether a tenant failed or was rested in the last run that ended.
    pub failed: bool,
    /// The schedule and zone that `next_at` was worked out from.
    pub timing: String,
    pub next_at: Option<Time>,
    /// The latest files of each tenant, and earlier ones that may be unfinished.
    pub files: Vec<PulledFile>,
}
document!(Source, "Source");

impl Source {
    /// Whether anyone has a lease that has not run out.
    pub(crate) fn is_taken(&self, now: Time) -> bool {
        self.holder.as_ref().is_some_and(|(_, until)| *until > now)
    }

    /// A lease that has run out still counts, until someone else takes it.
    pub(crate) fn is_held_by(&self, holder: &str) -> bool {
        self.holder.as_ref().is_some_and(|(theirs, _)| theirs == holder)
    }

    /// Whether no later run has made a file for the same tenant.
    pub(crate) fn is_latest(&self, file: &PulledFile) -> bool {
        !self.files.iter().any(|other| other.tenant == file.tenant && other.round > file.round)
    }
}

/// A file that a run has made, and that an `after` call may wait for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PulledFile {
    pub id: FileId,
    pub tenant: String,
    pub round: u64,
}

/// One tenant of a source, or the whole of a source that has none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Feed {
    pub id: String,
    pub watermark: Option<String>,
    /// The newest value of the watermark's field that a pull has seen. The watermark itself may be behind it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub newest_mark: Option<String>,
    /// The paging's path, once a reply has had it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub proven_path: Option<String>,
    /// What was doubtful about the last pull that succeeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// The object with the digests of what has been delivered and may come again.
    pub seen: Option<String>,
    /// The time of the newest record.
    pub newest: Option<Time>,
    pub draft: Option<Draft>,
    pub last_file: Option<FileId>,
    /// Its siblings, where `to` is a list.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub last_siblings: Vec<FileId>,
    /// Where the feed stood after its last file that was no trial.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub before_trials: Option<Position>,
    /// The last run that it had its turn in.
    pub round: u64,
    pub pulled_at: Option<Time>,
    pub rows: u64,
    #[serde(rename = "trouble")]
    pub failure_streak: Option<FailureStreak>,
    pub channel: Option<Channel>,
}
document!(Feed, "Feed");

/// How far a feed has got: the fields of `Feed` that say what is new.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Position {
    watermark: Option<String>,
    newest_mark: Option<String>,
    pub seen: Option<String>,
}

impl Feed {
    pub(crate) fn position(&self) -> Position {
        Position { watermark: self.watermark.clone(), newest_mark: self.newest_mark.clone(), seen: self.seen.clone() }
    }

    /// All that was pulled since then is new again.
    pub(crate) fn go_back_to(&mut self, position: Position) {
        self.watermark = position.watermark;
        self.newest_mark = position.newest_mark;
        self.seen = position.seen;
        self.last_file = None;
        self.last_siblings.clear();
    }

    pub(crate) fn id_of(source: &str, tenant: &str) -> String {
        if tenant.is_empty() { source.to_owned() } else { format!("{source}.{tenant}") }
    }

    /// Until when it is left alone: for as long as the API has asked, or for a tenant whose `entry` keeps failing.
    pub(crate) fn rested_until(&self, tenant: &str, entry: &str, now: Time) -> Option<Time> {
        let streak = self.failure_streak.as_ref()?;
        let after_failures = streak.rests_until().filter(|_| !tenant.is_empty() && streak.entry == entry);
        after_failures.max(streak.not_before).filter(|until| *until > now)
    }
}

/// A pull whose file has not been stored yet. All that its requests depend on is here, so they can be made again.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Draft {
    pub file: FileId,
    pub name: String,
    pub generation: String,
    pub started: Time,
    pub watermark: Option<String>,
    pub tenant: String,
    pub source: String,
    /// The digest of the entry.
    pub entry: String,
    /// Whether a page that goes by position is read again after the next. Stored replies play back only as they came.
    #[serde(default)]
    pub rereads_pages: bool,
    /// What a back-fill reads, in place of all that is new.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub range: Option<Range>,
}

/// The pulls of a feed that have failed since the last one that did not.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FailureStreak {
    /// Of the latest.
    pub reason: String,
    pub since: Time,
    pub last: Time,
    pub failures: u32,
    /// The digest of the entry that failed. Changing the entry ends the rest.
    pub entry: String,
    /// The end of a wait that the API has asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_before: Option<Time>,
    /// What the latest one's replies are kept under, if it had any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replies: Option<FileId>,
}

impl FailureStreak {
    /// From the third failure in a row: a quarter of an hour, doubling up to a day.
    fn rests_until(&self) -> Option<Time> {
        let doublings = self.failures.checked_sub(3)?.min(7);
        let seconds = (900 << doublings).min(86_400);
        Some(self.last + Duration::from_secs(seconds))
    }
}

/// A subscription to Drive's push notifications.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Channel {
    pub id: String,
    pub address: String,
    pub token_digest: String,
    pub resource_id: String,
    pub renew_at: Time,
}

/// Where one entry of `after` stands.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct AfterState {
    pub id: String,
    /// The run of each source that the last call was for.
    pub rounds: BTreeMap<String, u64>,
    pub retry_at: Option<Time>,
    /// Renewed while the call is being file. Once it has passed, the caller has stopped without an answer.
    pub calling_until: Option<Time>,
    /// How long its holder takes the lease for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease_length: Option<Duration>,
}
document!(AfterState, "After");

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// As stored, with its last failure at the epoch.
    fn feed_after(failures: u32) -> Feed {
        let at = Time::default();
        let streak = json!({"reason": "down", "since": at, "last": at, "failures": failures, "entry": "digest"});
        serde_json::from_value(json!({"trouble": streak})).unwrap()
    }

    #[test]
    fn a_tenant_rests_from_its_third_failure_for_up_to_a_day() {
        let now = Time::default();
        for (failures, minutes) in [(2, None), (3, Some(15)), (4, Some(30)), (100, Some(1440))] {
            let until = feed_after(failures).rested_until("de", "digest", now);
            assert_eq!(until.map(|until| until.since(now).as_secs() / 60), minutes, "{failures}");
        }
    }

    #[test]
    fn neither_a_changed_entry_nor_a_source_without_tenants_rests() {
        assert_eq!(feed_after(3).rested_until("de", "another digest", Time::default()), None);
        assert_eq!(feed_after(3).rested_until("", "digest", Time::default()), None);
    }
}
