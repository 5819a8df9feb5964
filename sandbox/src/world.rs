//! What the sandbox knows: the requests it has seen, the records it has kept, its limits and its faults.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use axum::http::HeaderMap;
use bytes::Bytes;
use serde_json::Value;

use crate::call::{Answer, Call};
use crate::delay::Delays;
use crate::fault::{Armed, Fault};
use crate::oauth::Tokens;
use crate::stand_ins::{self, StandIn, VendorState};

/// One request, as it arrived.
#[derive(Clone, Debug)]
pub struct Seen {
    pub api: &'static str,
    pub at: Instant,
    pub method: String,
    pub uri: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// False for a look-up.
    pub carries_records: bool,
    pub status: u16,
    pub stored: usize,
}

type Listener = Box<dyn Fn(&Seen) + Send>;

#[derive(Default)]
pub struct World {
    seen: VecDeque<Seen>,
    records: BTreeMap<&'static str, VecDeque<Value>>,
    /// Requests allowed in a window of time, where that differs from the vendor's default.
    limits: BTreeMap<String, Option<(usize, Duration)>>,
    admitted: BTreeMap<&'static str, VecDeque<Instant>>,
    faults: Vec<Armed>,
    delays: Delays,
    tokens: Tokens,
    /// What stand-ins with several steps remember between them.
    state: BTreeMap<String, Value>,
    keep: Option<usize>,
    listener: Option<Listener>,
    /// Whether replies name the sandbox, so that Cuttle calls the file a trial. For tests it plays the vendor.
    pub says_who_it_is: bool,
}

impl World {
    /// The records that an API has accepted, repeats included.
    pub fn records(&self, api: &str) -> Vec<Value> {
        self.records.get(api).into_iter().flatten().cloned().collect()
    }

    /// The identifiers that are on the lists of an audience target after all additions and removals: each
    /// as its text, and an address as its JSON. An offline job counts once it is run.
    pub fn audience(&self, api: &str) -> BTreeSet<String> {
        stand_ins::audience::members(&self.state, api)
    }

    pub fn count(&self, api: &str) -> usize {
        self.records.get(api).map_or(0, VecDeque::len)
    }

    pub fn requests(&self, api: &str) -> Vec<Seen> {
        self.seen.iter().filter(|seen| seen.api == api).cloned().collect()
    }

    pub fn state(&self, key: &str) -> Value {
        self.state.get(key).cloned().unwrap_or_default()
    }

    /// Sets what a stand-in for a source serves, or what one for a target starts from.
    pub fn set_state(&mut self, key: &str, value: Value) {
        self.state.insert(key.to_owned(), value);
    }

    pub fn misbehave(&mut self, fault: Fault) {
        self.faults.push(Armed::new(fault));
    }

    pub fn behave(&mut self) {
        self.faults.clear();
    }

    /// Throttles an API above so many requests a second, plus 2% for the network; zero lifts its limit.
    pub fn limit(&mut self, api: &str, per_second: f64) {
        let limit = ((per_second * 1.02).ceil() as usize, Duration::from_secs(1));
        self.limits.insert(api.to_owned(), (per_second > 0.0).then_some(limit));
    }

    /// Answers after about this long, give or take half; zero answers at once. A fault's own delay replaces it.
    pub fn set_delay(&mut self, average: Duration) {
        self.delays = Delays::around(average);
    }

    pub fn expire_tokens(&mut self) {
        self.tokens.expire();
    }

    pub fn tokens_issued(&self) -> u64 {
        self.tokens.issued
    }

    /// Keeps only the latest requests, and the latest records of each API.
    pub fn keep_only(&mut self, latest: usize) {
        self.keep = Some(latest);
    }

    pub fn on_request(&mut self, listener: impl Fn(&Seen) + Send + 'static) {
        self.listener = Some(Box::new(listener));
    }

    pub(crate) fn answer(&mut self, call: &Call) -> Answer {
        let mut answer = self.route(call);
        if answer.delay.is_zero() {
            answer.delay = self.delays.draw();
        }
        answer
    }

    fn route(&mut self, call: &Call) -> Answer {
        if call.path == "/token" {
            return self.tokens.grant(call);
        }
        if call.path == "/o/oauth2/auth" {
            return self.tokens.codes.authorize(call);
        }
        if call.path.starts_with("/v1/projects/-/serviceAccounts/") {
            return self.tokens.impersonate(call);
        }
        let Some(stand_in) = stand_ins::ALL.iter().find(|stand_in| (stand_in.serves)(call)) else {
            return Answer::not_found();
        };
        let api = stand_in.api;
        let at = Instant::now();
        let carries_records = (stand_in.carries_records)(call);
        let fired = self
            .faults
            .iter_mut()
            .filter_map(|armed| armed.fires(api, call, carries_records).then(|| armed.fault.clone()));
        let faults: Vec<Fault> = fired.collect();
        let mut answer = self.misanswer(stand_in, call, &faults, at);
        answer.delay = Duration::from_millis(faults.iter().map(|fault| fault.delay_ms).sum());
        answer.broken = faults.iter().any(|fault| fault.drop);
        let method = call.method.to_string();
        let uri = call.uri.clone();
        let headers = call.headers.clone();
        let body = call.body.clone();
        let seen = Seen {
            api,
            at,
            method,
            uri,
            headers,
            body,
            carries_records,
            status: answer.status,
            stored: answer.stored.len(),
        };
        if let Some(listener) = &self.listener {
            listener(&seen);
        }
        self.seen.push_back(seen);
        let records = self.records.entry(api).or_default();
        records.extend(std::mem::take(&mut answer.stored));
        if let Some(keep) = self.keep {
            records.drain(..records.len().saturating_sub(keep));
            self.seen.drain(..self.seen.len().saturating_sub(keep / 100));
        }
        answer
    }

    fn misanswer(&mut self, stand_in: &StandIn, call: &Call, faults: &[Fault], at: Instant) -> Answer {
        let refused: Vec<&str> = faults.iter().filter_map(|fault| fault.refuse_rows.as_deref()).collect();
        let Some(fault) = faults.iter().find(|fault| fault.status.is_some() || fault.throttle || fault.unauthorized)
        else {
            return self.behaving(stand_in, call, &refused, at);
        };
        let stored = if fault.store { self.behaving(stand_in, call, &refused, at).stored } else { Vec::new() };
        let answer = match fault.status {
            Some(status) => Answer { body: fault.body.clone().unwrap_or_default(), ..Answer::empty(status) },
            None if fault.throttle => (stand_in.throttled)(),
            None => (stand_in.unauthorized)(),
        };
        Answer { retry_after: fault.retry_after, ..answer }.storing(stored)
    }

    fn behaving(&mut self, stand_in: &StandIn, call: &Call, refused: &[&str], at: Instant) -> Answer {
        if let Some(refusal) = stand_in.scope.and_then(|scope| self.tokens.check(call, scope)) {
            return refusal;
        }
        if let Some((most, window)) = self.limits.get(stand_in.api).copied().unwrap_or(stand_in.limit) {
            let admitted = self.admitted.entry(stand_in.api).or_default();
            while admitted.front().is_some_and(|first| at - *first >= window) {
                admitted.pop_front();
            }
            if admitted.len() >= most {
                return (stand_in.throttled)();
            }
            admitted.push_back(at);
        }
        (stand_in.answer)(call, &mut VendorState { refused, state: &mut self.state, tokens: &mut self.tokens })
    }
}

#[cfg(test)]
mod tests {
    use axum::http::Method;

    use super::*;

    fn delays(world: &mut World, path: &str) -> Vec<Duration> {
        let call = Call::new(Method::POST, &path.parse().unwrap(), HeaderMap::new(), Bytes::new());
        (0..100).map(|_| world.answer(&call).delay).collect()
    }

    #[test]
    fn every_answer_takes_50_to_150_ms_and_alike_on_every_run() {
        let usual = delays(&mut World::default(), "/http");
        assert!((50..60).contains(&usual.iter().min().unwrap().as_millis()));
        assert!((140..150).contains(&usual.iter().max().unwrap().as_millis()));
        for path in ["/http", "/token", "/nowhere"] {
            let mut failing = World::default();
            failing.misbehave(Fault { status: Some(500), ..Fault::default() });
            assert_eq!(delays(&mut failing, path), usual, "{path}");
        }
    }

    #[test]
    fn the_delay_can_be_switched_off_and_that_of_a_fault_replaces_it() {
        let mut quick = World::default();
        quick.set_delay(Duration::ZERO);
        assert_eq!(delays(&mut quick, "/http"), [Duration::ZERO; 100]);
        let mut late = World::default();
        late.misbehave(Fault { delay_ms: 7, ..Fault::default() });
        assert_eq!(delays(&mut late, "/http"), [Duration::from_millis(7); 100]);
    }
}
