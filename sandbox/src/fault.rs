//! Ways to misbehave.

use serde::Deserialize;

/// Which requests go wrong, and how. With no choosing field, every request that carries records does.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Fault {
    /// Only this API's requests.
    pub api: Option<String>,
    /// Only requests whose address or body holds this text.
    pub contains: Option<String>,
    /// Look-ups too, not only requests that carry records.
    pub look_ups: bool,
    /// Let so many pass first.
    pub after: u64,
    /// Only every so many.
    pub every: Option<u64>,
    /// Only this share, from 0 to 1, chosen at random.
    pub share: Option<f64>,
    /// Stop after so many.
    pub times: Option<u64>,

    /// Answer with this status, `body` and `Retry-After`, and store nothing.
    pub status: Option<u16>,
    pub body: Option<String>,
    pub retry_after: Option<u64>,
    /// Answer as the vendor does when it throttles.
    pub throttle: bool,
    /// Answer as the vendor does to a bad token.
    pub unauthorized: bool,
    /// Store the records even so.
    pub store: bool,
    /// Store the records, and answer this late.
    pub delay_ms: u64,
    /// Store the records, and break the connection.
    pub drop: bool,
    /// Refuse, in the vendor's way, each row that holds this text.
    pub refuse_rows: Option<String>,
}

pub(crate) struct Armed {
    pub fault: Fault,
    matched: u64,
    fired: u64,
    random: fastrand::Rng,
}

impl Armed {
    pub(crate) fn new(fault: Fault) -> Self {
        Self { fault, matched: 0, fired: 0, random: fastrand::Rng::with_seed(7) }
    }

    pub(crate) fn fires(&mut self, api: &str, call: &crate::call::Call, carries_records: bool) -> bool {
        let fault = &self.fault;
        let chosen = fault.api.as_ref().is_none_or(|only| only == api)
            && (carries_records || fault.look_ups)
            && fault.contains.as_ref().is_none_or(|text| call.uri.contains(text) || call.text().contains(text));
        self.matched += u64::from(chosen);
        let fires = chosen
            && self.matched > fault.after
            && fault.every.is_none_or(|every| (self.matched - fault.after).is_multiple_of(every))
            && fault.share.is_none_or(|share| self.random.f64() < share)
            && fault.times.is_none_or(|times| self.fired < times);
        self.fired += u64::from(fires);
        fires
    }
}
