//! One stand-in for each API.

mod analytics;
mod campaign_manager;
mod generic_http;

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::Method;
use serde_json::Value;

use crate::call::{Answer, Call};

pub(crate) const ALL: &[StandIn] = &[analytics::GA4, analytics::UNIVERSAL, campaign_manager::CM, generic_http::HTTP];

pub(crate) struct StandIn {
    pub api: &'static str,
    pub serves: fn(&Call) -> bool,
    pub carries_records: fn(&Call) -> bool,
    /// The OAuth scope that a Google API wants.
    pub scope: Option<&'static str>,
    /// The vendor's default quota: requests in a window of time.
    pub limit: Option<(usize, Duration)>,
    pub throttled: fn() -> Answer,
    pub unauthorized: fn() -> Answer,
    pub answer: fn(&Call, &mut Desk<'_>) -> Answer,
}

impl StandIn {
    const BASE: Self = Self {
        api: "",
        serves: |_| false,
        carries_records: |call| call.method != Method::GET,
        scope: None,
        limit: None,
        throttled: || Answer::google_error(429, "rateLimitExceeded", "Too many requests."),
        unauthorized: crate::oauth::unauthorized,
        answer: |_, _| Answer::not_found(),
    };
}

/// What a stand-in has at hand besides the call.
pub(crate) struct Desk<'a> {
    pub refused: &'a [&'a str],
    pub state: &'a mut BTreeMap<String, Value>,
}

impl Desk<'_> {
    /// Whether the sandbox has been told to refuse this row.
    fn refuses(&self, row: &Value) -> bool {
        !self.refused.is_empty() && self.refused.iter().any(|text| row.to_string().contains(text))
    }
}
