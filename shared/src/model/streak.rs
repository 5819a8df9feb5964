//! What has been learned of a queue's target. It is stored with the queue, so that it outlives a turn and a process.

use serde::{Deserialize, Serialize};

/// How a request failed, where the reply blames no record by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Cause {
    /// The request never left, so no record can be the reason.
    Unreached,
    /// A server error, a time-out or a broken connection.
    Broke,
    /// A token that had just been renewed was turned away.
    Unauthorized,
    /// No permission, or no such address. A firewall says the same of one record's text.
    Denied,
    /// The request is invalid. That may be one record's fault, or the config's.
    Refused,
}

/// The failures since a request of the queue last passed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Streak {
    /// Every request that failed.
    pub requests: u32,
    /// Those of them that were not put down to their records.
    pub unexplained: u32,
    /// The cause of the latest unexplained failure.
    pub cause: Option<Cause>,
    /// Single records that were sent to see whether the target takes any.
    pub probes: u32,
    /// Records that were refused on their own, with no sign that the target takes others.
    pub refused_rows: u32,
    /// A digest of the latest refusal, without the parts that vary.
    pub refusal: Option<String>,
    /// Throttles in a row. Requests that were in flight together count once.
    pub throttles: u32,
    /// Whether a token has been turned away, so that the next must be a new one.
    pub token_refused: bool,
}

impl Streak {
    /// Adds failures that came later.
    pub(super) fn extend(&mut self, later: &Self) {
        self.requests = self.requests.saturating_add(later.requests);
        self.unexplained = self.unexplained.saturating_add(later.unexplained);
        self.probes = self.probes.saturating_add(later.probes);
        self.refused_rows = self.refused_rows.saturating_add(later.refused_rows);
        self.throttles = self.throttles.saturating_add(later.throttles);
        self.cause = later.cause.or(self.cause);
        self.refusal = later.refusal.clone().or(self.refusal.take());
        self.token_refused |= later.token_refused;
    }
}

/// What one turn has learned since its last checkpoint. Turns overlap, so each adds to what the queue knows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lessons {
    /// The target has taken a request.
    pub passed: bool,
    /// It has taken one that never failed, which tells against the records that keep failing.
    pub witnessed: bool,
    /// Whether `streak` is a new one, or more of the stored one.
    pub streak_is_new: bool,
    pub streak: Streak,
    /// The queue's new `flakiness`, if the turn has anything to say of it.
    pub flakiness: Option<u32>,
}
