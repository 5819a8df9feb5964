//! Pinterest's Conversions API. The token may use every ad account but 404. An offline event that comes twice counts twice.

use std::time::Duration;

use serde_json::{Value, json};

use super::{StandIn, VendorState};
use crate::call::{Answer, Call, is_sha256, list};

pub(super) const EVENTS: StandIn = StandIn {
    api: "PINTEREST",
    serves: |call| matches!(call.parts(0)[..], ["v5", "ad_accounts", _, "events"]),
    limit: Some((5000, Duration::from_secs(60))),
    throttled: || error(429, 8, "This request exceeded a rate limit."),
    unauthorized: || error(401, 2, "Authentication failed."),
    answer,
    ..StandIn::BASE
};

const NAMES: [&str; 9] =
    ["add_to_cart", "checkout", "custom", "lead", "page_visit", "search", "signup", "view_category", "watch_video"];
const SOURCES: [&str; 4] = ["app_android", "app_ios", "web", "offline"];
const PLAIN: [&str; 4] = ["client_ip_address", "client_user_agent", "click_id", "partner_id"];

fn error(status: u16, code: u32, message: &str) -> Answer {
    Answer::json(status, json!({"code": code, "message": message}))
}

fn answer(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    if !vendor.tokens.admits(call, "") {
        return (EVENTS.unauthorized)();
    }
    if call.parts(2)[0] == "404" {
        return error(403, 29, "You are not permitted to access that resource.");
    }
    let body = call.json();
    let rows = list(&body["data"]);
    if !(1..=1000).contains(&rows.len()) || !rows.iter().all(fits_the_schema) {
        return error(400, 4196, "The request was invalid.");
    }
    let is_valid = |row: &Value| NAMES.iter().any(|name| row["event_name"] == *name) && !vendor.refuses(row);
    let status = |row: &Value| match is_valid(row) {
        true => json!({"status": "processed", "error_message": null, "warning_message": null}),
        false => json!({"status": "failed", "error_message": "Invalid event_name.", "warning_message": null}),
    };
    let mut processed: Vec<_> = rows.iter().filter(|row| is_valid(row)).cloned().collect();
    let verdicts = json!({"num_events_received": rows.len(), "num_events_processed": processed.len(),
        "events": rows.iter().map(status).collect::<Value>()});
    let answer = match processed.len() == rows.len() {
        true => Answer::ok(verdicts),
        false => {
            Answer::json(422, json!({"code": 953, "message": "Not all events were processed.", "details": verdicts}))
        }
    };
    if call.param("test") == "true" {
        return answer;
    }
    processed.retain(|row| {
        row["action_source"] == "offline"
            || vendor.is_new(&format!("PINTEREST {} {}", row["event_name"], row["event_id"]))
    });
    answer.storing(processed)
}

fn fits_the_schema(event: &Value) -> bool {
    let user = &event["user_data"];
    let is_hashed = |(key, value): (&String, &Value)| {
        PLAIN.contains(&key.as_str()) || value.as_array().is_some_and(|hashes| hashes.iter().all(is_sha256))
    };
    let has_browser = user["client_ip_address"].is_string() && user["client_user_agent"].is_string();
    event["event_time"].is_u64()
        && event["event_id"].is_string()
        && SOURCES.iter().any(|source| event["action_source"] == *source)
        && user.as_object().is_some_and(|members| members.iter().all(is_hashed))
        && (user["em"].is_array() || user["hashed_maids"].is_array() || has_browser)
        && !event["custom_data"]["value"].is_number()
}
