//! One stand-in for each API.

mod analytics;
mod bigquery;
mod campaign_manager;
mod cloud;
mod data_import;
mod data_manager;
mod drive;
mod generic_http;
mod google_ads;
mod klaviyo;
mod meta;
mod rest;
mod search_ads;
mod sheets;
mod tiktok;
mod webhooks;

use std::collections::BTreeMap;
use std::time::Duration;

use axum::http::Method;
use serde_json::Value;

use crate::call::{Answer, Call};

pub(crate) const ALL: &[StandIn] = &[
    analytics::GA4,
    analytics::UNIVERSAL,
    data_import::GA,
    campaign_manager::CM,
    search_ads::SA,
    data_manager::EVENTS,
    data_manager::AUDIENCE,
    data_manager::STATUS,
    google_ads::CLICKS,
    google_ads::CALLS,
    google_ads::ADJUSTMENTS,
    google_ads::CUSTOMER_MATCH,
    google_ads::OFFLINE_JOB,
    google_ads::LOOK_UPS,
    meta::EVENTS,
    tiktok::EVENTS,
    sheets::GS,
    bigquery::BQ,
    cloud::PUBSUB,
    cloud::FUNCTION,
    generic_http::HTTP,
    webhooks::ALERTS,
    rest::REST,
    meta::INSIGHTS,
    klaviyo::KLAVIYO,
    drive::DRIVE,
];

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
    pub tokens: &'a crate::oauth::Tokens,
}

impl Desk<'_> {
    /// Null until something has been put there.
    fn slot(&mut self, key: &str) -> &mut Value {
        self.state.entry(key.to_owned()).or_default()
    }

    /// 1, 2, 3 and so on, for each name.
    fn next(&mut self, name: &str) -> u64 {
        let counter = self.slot(&format!("count/{name}"));
        *counter = (counter.as_u64().unwrap_or(0) + 1).into();
        counter.as_u64().unwrap_or(0)
    }

    /// Whether the vendor has not had this key before.
    fn is_new(&mut self, key: &str) -> bool {
        self.state.insert(format!("seen/{key}"), Value::Null).is_none()
    }

    /// Whether the sandbox has been told to refuse this row.
    fn refuses(&self, row: &Value) -> bool {
        !self.refused.is_empty() && self.refused.iter().any(|text| row.to_string().contains(text))
    }
}
