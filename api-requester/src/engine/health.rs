//! Telling a target that is down from a record that the target cannot take. No I/O.
//!
//! A failure counts against a record only when the evidence points at it: a request started after its first failure
//! has passed, and nothing new is failing. Other failures make a streak, and a long streak holds the queue.

use std::time::Duration;

use cuttle_shared::model::Attempts;
use tokio::time::Instant;

use super::book::Batch;
use crate::api::backoff;

/// A record fails after eight tries. While the target fails at random, a try counts a quarter.
const TRY: u32 = 4;
const MOST_STRIKES: u32 = 8 * TRY;

/// What one failure adds to the streak.
const MISS: u32 = 8;

/// What else is known of a failed request.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    /// Its records are about all that is left of many that passed.
    pub suspect: bool,
    /// It holds no record that may be innocent.
    pub identified: bool,
    pub crashed: bool,
}

pub(super) fn tries(attempts: Attempts) -> u32 {
    attempts.strikes.div_ceil(TRY)
}

pub(super) fn is_out(attempts: Attempts) -> bool {
    attempts.strikes >= MOST_STRIKES
}

pub(super) struct Health {
    /// The number of the latest request that passed.
    last_passed: u64,
    passed: u32,
    /// Requests that passed after having failed: only a flaky target does that.
    recovered: u32,
    was_flaky: bool,
    /// The queue was held before this turn, so little is risked until something passes.
    on_probation: bool,
    streak: u32,
    throttles: u32,
    /// The first failure or throttle since something passed.
    since: Option<Instant>,
}

impl Health {
    pub(super) fn new(was_flaky: bool, on_probation: bool) -> Self {
        Self { last_passed: 0, passed: 0, recovered: 0, was_flaky, on_probation, streak: 0, throttles: 0, since: None }
    }

    /// The target dealt with request `number`, whatever it made of the records.
    pub(super) fn pass(&mut self, number: u64, batch: &Batch) {
        self.last_passed = self.last_passed.max(number);
        self.passed += 1;
        self.recovered += u32::from(batch.failed_itself);
        (self.streak, self.throttles, self.since, self.on_probation) = (0, 0, None, false);
    }

    pub(super) fn has_passed(&self) -> bool {
        self.passed > 0
    }

    pub(super) fn is_flaky(&self) -> bool {
        self.was_flaky || (self.recovered >= 2 && self.recovered * 10 > self.passed)
    }

    pub(super) fn singles_out(&self, batch: &Batch) -> bool {
        batch.failed_after.is_some_and(|started| self.last_passed > started)
            || batch.items.iter().all(|item| item.attempts.singled_out)
    }

    /// Notes a failed request. Returns whether its records are to blame.
    pub(super) fn fail(&mut self, batch: &mut Batch, started: u64, evidence: Evidence, now: Instant) -> bool {
        let Evidence { suspect, identified, .. } = evidence;
        let singled_out = self.singles_out(batch);
        let blamed = suspect || (singled_out && self.streak == 0);
        if !singled_out && !suspect {
            // A batch that breaks the target may hold one bad record, and halving needs some requests to show it.
            self.streak += if evidence.crashed && !evidence.identified { 1 } else { MISS };
            self.since.get_or_insert(now);
        }
        (batch.failures, batch.failed_itself) = (batch.failures + 1, true);
        batch.failed_after.get_or_insert(started);
        let weight = if self.is_flaky() { 1 } else { TRY };
        for item in &mut batch.items {
            if item.attempts.strikes == 0 || (blamed && identified) {
                item.attempts.strikes += weight;
            }
        }
        blamed
    }

    /// A failure that no record can have caused.
    pub(super) fn miss(&mut self, now: Instant) {
        self.streak += MISS;
        self.since.get_or_insert(now);
    }

    /// Returns how long to pause, if throttles come one after the other.
    pub(super) fn throttle(&mut self, now: Instant) -> Option<Duration> {
        self.throttles += 1;
        let since = now - *self.since.get_or_insert(now);
        (self.throttles >= 5).then(|| since.clamp(backoff(1), backoff(6)))
    }

    /// After a failure, a fresh record says more about the target than the same one again.
    pub(super) fn prefers_fresh(&self) -> bool {
        self.streak > 0
    }

    /// While the target seems to be down, one request goes at a time, with this pause after a failure.
    pub(super) fn probing(&self) -> Option<Duration> {
        let limit = if self.is_flaky() { 24 } else { 10 };
        (self.on_probation || self.streak >= limit * MISS).then(|| backoff(2))
    }

    pub(super) fn is_down(&self, now: Instant) -> bool {
        let lasted = |seconds| self.since.is_some_and(|since| now - since >= Duration::from_secs(seconds));
        (self.streak >= 5 * MISS && lasted(2))
            || (self.streak >= MISS && self.on_probation)
            || (self.throttles >= 5 && lasted(30))
    }
}
