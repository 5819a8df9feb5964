//! Klaviyo's address, its headers, its paging and its limits.

use std::time::Duration;

use cuttle_api_client::client::{Call, Meaning, Reply};
use serde_json::{Value, json};

use crate::error::PullError;
use crate::kinds::json::text;
use crate::kinds::paging::Pager;
use crate::pull::Pull;

pub(super) const API: &str = "https://a.klaviyo.com/api/";
const REVISION: &str = "2026-10-15";

pub(super) fn signed(call: Call, entry: &Value) -> Call {
    call.header("authorization", format!("Klaviyo-API-Key {}", text(&entry["apiKey"])))
        .header("revision", entry["revision"].as_str().unwrap_or(REVISION))
}

/// The items at `path`. They are few enough to hold in memory.
pub(super) async fn read_all_pages(pull: &mut Pull<'_>, call: Call, path: &str) -> Result<Vec<Value>, PullError> {
    let call = signed(call, pull.entry());
    let paging = json!({"nextUrl": "links.next"});
    let mut pager = Pager::new(call, &paging)?;
    let mut found = Vec::new();
    while let Some(call) = pager.call.clone() {
        let page = pull.fetch_paced(&call, |_| Meaning::ByStatus, pause).await?;
        let rows = pager.records(&page, path, &pull.client)?;
        found.extend(rows.iter().map(|row| row.get().parse().unwrap_or_default()));
        pager.turn(&page, &rows, &pull.client)?;
    }
    Ok(found)
}

/// Waits for the next window once this one is used up.
pub(super) fn pause(reply: &Reply) -> Duration {
    let number = |name: &str| reply.headers.get(name)?.to_str().ok()?.parse::<u64>().ok();
    if number("ratelimit-remaining") != Some(0) {
        return Duration::ZERO;
    }
    Duration::from_secs(number("ratelimit-reset").unwrap_or(0))
}
