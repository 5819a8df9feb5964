//! The one retry policy: what each reply does to the records of its request.

use std::time::Duration;

use cuttle_shared::model::{Receipt, Run};
use tokio::time::Instant;

use super::Engine;
use super::book::{Batch, unknown};
use super::health::{self, Evidence};
use crate::api::backoff;
use crate::http::Reply;
use crate::target::{Outcome, Refusal, Trouble, Verdict};

/// How often a record is put off as too recent before it fails.
const MOST_DEFERRALS: u32 = 4;
/// So few records left, of many that passed, are more likely broken than the target is.
const FEW: u64 = 5;

impl Engine<'_, '_> {
    pub(super) fn settle(&mut self, number: u64, reply: Result<Reply, Trouble>) {
        let Some(mut batch) = self.book.flying.remove(&number) else { return };
        let now = Instant::now();
        let judge = |reply: Reply| {
            let outcome = self.target.judge(&batch.rows, &reply);
            if matches!(outcome, Outcome::Accepted) {
                self.target.output(&batch.rows, &reply, &mut self.book.output);
            }
            outcome
        };
        match reply.map_or_else(Outcome::Trouble, judge) {
            Outcome::Trouble(trouble) => self.trouble(number, batch, trouble, now),
            Outcome::Rows(verdicts) if verdicts.len() != batch.rows.len() => {
                let reason = format!("the target answered for {} of {} records", verdicts.len(), batch.rows.len());
                self.trouble(number, batch, Trouble::Unknown(reason), now);
            }
            Outcome::Rows(verdicts) => self.verdicts(number, batch, verdicts, now),
            Outcome::Accepted => self.accept(number, &batch, now),
            Outcome::Receipt(id, warnings) => {
                for (row, code) in warnings {
                    batch
                        .rows
                        .get_mut(row)
                        .into_iter()
                        .filter(|row| !row.warnings.contains(&code))
                        .for_each(|row| row.warnings.push(code));
                }
                self.accept(number, &batch, now);
                let (mut records, sent_at) = (Vec::new(), self.api.chain.now());
                batch.items.iter().for_each(|item| Run::push(&mut records, item.index, item.attempts));
                self.book.receipts.push(Receipt {
                    id,
                    records,
                    sent_at,
                    confirm_at: sent_at + crate::confirm::FIRST_WAIT,
                });
                self.book.counts.unconfirmed += batch.items.len() as u64;
            }
            Outcome::PartlyRefused(refusal) if batch.items.len() > 1 => {
                self.pass(number, &batch, now);
                if self.doubt(&mut batch, &refusal.message) {
                    batch.halve().into_iter().for_each(|half| self.book.again(half, now));
                }
            }
            Outcome::Refused(refusal) | Outcome::PartlyRefused(refusal) => {
                self.pass(number, &batch, now);
                match batch.items[..] {
                    [item] => self.book.fail(item, &refusal, true, &self.api.redactor),
                    _ => batch.halve().into_iter().for_each(|half| self.book.again(half, now)),
                }
            }
        }
    }

    fn accept(&mut self, number: u64, batch: &Batch, now: Instant) {
        self.pass(number, batch, now);
        batch.items.iter().zip(&batch.rows).for_each(|(item, row)| self.book.accept(*item, row));
    }

    /// Notes that the batch may have been stored. Returns whether it may be sent again; if not, it has failed.
    fn doubt(&mut self, batch: &mut Batch, cause: &str) -> bool {
        batch.items.iter_mut().for_each(|item| item.attempts.doubts += 1);
        batch.announced_in = None;
        let never_resend = self.api.entry.common.never_resend();
        if never_resend {
            batch.items.iter().for_each(|item| self.book.fail(*item, &unknown(cause), false, &self.api.redactor));
        }
        !never_resend
    }

    fn pass(&mut self, number: u64, batch: &Batch, now: Instant) {
        self.health.pass(number, batch);
        self.api.pacer.observe(false, now);
        self.token_untried &= number <= self.token_since;
    }

    fn verdicts(&mut self, number: u64, mut batch: Batch, verdicts: Vec<Verdict>, now: Instant) {
        let (mut retry, mut reason) = (batch.sibling(Vec::new(), Vec::new()), None);
        if !verdicts.iter().all(|verdict| matches!(verdict, Verdict::Retry(_))) {
            self.pass(number, &batch, now);
            retry.failed_after.get_or_insert(0);
        }
        let (wall, mut again) = (self.api.chain.now(), batch.sibling(Vec::new(), Vec::new()));
        for ((item, row), verdict) in batch.items.drain(..).zip(batch.rows.drain(..)).zip(verdicts) {
            match verdict {
                Verdict::Accepted => self.book.accept(item, &row),
                Verdict::Exists(_) if item.attempts.doubts > 0 || item.attempts.sent_before => {
                    self.book.accept(item, &row)
                }
                Verdict::Again | Verdict::Hold(_) => {
                    again.items.push(item);
                    again.rows.push(row);
                    if let Verdict::Hold(reason) = verdict {
                        self.give_up(Trouble::Setup(reason));
                    }
                }
                Verdict::Later(wait, refusal) if item.attempts.deferrals < MOST_DEFERRALS => {
                    self.book.defer(item, wall + wait);
                    self.waits_for = Some(format!("some records are too recent for the target ({})", refusal.code));
                }
                Verdict::Failed(refusal) | Verdict::Exists(refusal) | Verdict::Later(_, refusal) => {
                    self.book.fail(item, &refusal, true, &self.api.redactor)
                }
                Verdict::Retry(refusal) => {
                    retry.items.push(item);
                    retry.rows.push(row);
                    reason = Some(refusal);
                }
            }
        }
        if !again.items.is_empty() {
            self.book.again(again, now);
        }
        if let Some(refusal) = reason {
            let trouble = Trouble::Down(format!(
                "the target could not store the record ({}).{}{}",
                refusal.code,
                crate::http::SAID,
                refusal.message
            ));
            self.retry(retry, trouble, Cause::Row, now);
        }
    }

    fn trouble(&mut self, number: u64, mut batch: Batch, trouble: Trouble, now: Instant) {
        match trouble {
            Trouble::Down(_) => self.retry(batch, trouble, Cause::Target, now),
            Trouble::Unknown(_) | Trouble::Crashed(_) => {
                if !self.doubt(&mut batch, trouble.reason()) {
                    return self.miss(trouble, now);
                }
                let cause = if matches!(trouble, Trouble::Crashed(_)) { Cause::Request } else { Cause::Target };
                self.retry(batch, trouble, cause, now);
            }
            Trouble::Throttled(_, wait) => {
                self.api.pacer.observe(true, now);
                let pause = wait.or(self.health.throttle(now));
                self.book.again(batch, now + if pause.is_some() { Duration::ZERO } else { backoff(2) });
                if pause > Some(self.api.chain.settings.patience) || self.health.is_down(now) {
                    self.give_up(trouble);
                }
                self.api.pacer.pause_until(now + pause.unwrap_or_default().min(self.api.chain.settings.patience));
            }
            // A request that left before the token was renewed says nothing about the new one.
            Trouble::Unauthorized(_) if number <= self.token_since || !self.token_untried => {
                if number > self.token_since {
                    (self.renew_token, self.token_untried, self.token_since) = (true, true, self.started);
                }
                self.book.again(batch, now);
            }
            _ => {
                self.book.again(batch, now);
                self.give_up(trouble);
            }
        }
    }

    /// A failure that is not a record's.
    pub(super) fn miss(&mut self, trouble: Trouble, now: Instant) {
        self.health.miss(now);
        self.review(trouble, now);
    }

    fn review(&mut self, trouble: Trouble, now: Instant) {
        if let Some(pause) = self.health.probing() {
            self.quiet_until = now + pause;
        }
        if self.health.is_down(now) {
            self.give_up(trouble);
        }
    }

    fn retry(&mut self, mut batch: Batch, trouble: Trouble, cause: Cause, now: Instant) {
        let left = || self.book.open_records() + batch.items.len() as u64;
        let suspect = cause != Cause::Target
            && self.book.fresh.is_none()
            && left() <= FEW.min(self.accepted_before + self.book.counts.accepted);
        // Where the target names the rows, there is nothing to look for by halving.
        let identified = cause == Cause::Row || batch.items.len() == 1;
        let blamed = self.health.fail(
            &mut batch,
            self.started,
            Evidence { suspect, identified, crashed: cause == Cause::Request },
            now,
        );
        let due = now + backoff(batch.failures);
        if batch.items.iter().all(|item| health::is_out(item.attempts)) {
            let refusal = Refusal::new(
                "RETRIES_EXHAUSTED",
                format!("it failed every try while others passed: {}", trouble.reason()),
            );
            let answered = matches!(trouble, Trouble::Down(_));
            batch.items.iter().for_each(|item| self.book.fail(*item, &refusal, answered, &self.api.redactor));
        } else if !identified && self.should_halve(&batch, blamed, cause) {
            batch.halve().into_iter().for_each(|half| self.book.again(half, now + backoff(1)));
        } else {
            self.book.again(batch, due);
        }
        self.waits_for = Some(format!("some records are waiting for another try: {}", trouble.reason()));
        self.review(trouble, now);
    }

    /// A resend is the same request, until it has failed too often for chance.
    fn should_halve(&self, batch: &Batch, blamed: bool, cause: Cause) -> bool {
        batch.failures >= if self.health.is_flaky() { 12 } else { 4 } && (blamed || cause == Cause::Request)
    }
}

/// What a failure points at.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    Target,
    Request,
    Row,
}
