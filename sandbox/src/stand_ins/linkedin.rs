//! LinkedIn's Conversions API. Every rule is for that API but 404. One bad row has the whole request refused.

use std::time::Duration;

use serde_json::{Value, json};

use super::{StandIn, VendorState};
use crate::call::{Answer, Call, is_sha256, list};

pub(super) const EVENTS: StandIn = StandIn {
    api: "LINKEDIN",
    serves: |call| call.path == "/rest/conversionEvents" || call.path.starts_with("/rest/conversions/"),
    limit: Some((600, Duration::from_secs(60))),
    throttled: || error(429, "Resource level throttle limit for calls to this resource is reached."),
    unauthorized: || {
        Answer::json(
            401,
            json!({"status": 401, "serviceErrorCode": 65600, "code": "INVALID_ACCESS_TOKEN", "message": "Invalid access token"}),
        )
    },
    answer,
    ..StandIn::BASE
};

fn error(status: u16, message: &str) -> Answer {
    Answer::json(status, json!({"status": status, "message": message}))
}

fn answer(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    if !vendor.tokens.admits(call, "") {
        return (EVENTS.unauthorized)();
    }
    if call.header("linkedin-version").is_none_or(|version| version.len() != 6 || version < "202601") {
        return error(426, "Requested version is not active");
    }
    if let ["conversions", id] = call.parts(1)[..] {
        let method = if id == "404" { "INSIGHT_TAG" } else { "CONVERSIONS_API" };
        return Answer::ok(json!({"id": id, "account": call.param("account"), "conversionMethod": method}));
    }
    let body = call.json();
    let rows = list(&body["elements"]);
    let is_batch = call.header("x-restli-method") == Some("BATCH_CREATE");
    if !is_batch || call.header("x-restli-protocol-version") != Some("2.0.0") || !(1..=5000).contains(&rows.len()) {
        return error(400, "The request is not a batch of 1 to 5000 events.");
    }
    let said = |(at, row)| Some(format!("Index: {at}, ERROR :: {} :: the value is not valid", problem(row, vendor)?));
    let problems: Vec<_> = rows.iter().enumerate().filter_map(said).collect();
    if !problems.is_empty() {
        return error(422, &problems.join("\n"));
    }
    let wrong_rules: Vec<_> =
        (0..rows.len()).filter(|at| rows[*at]["conversion"] == "urn:lla:llaPartnerConversion:404").collect();
    if !wrong_rules.is_empty() {
        return error(
            400,
            &format!("Conversion's method should be CONVERSIONS_API, indices {wrong_rules:?} (0-indexed)"),
        );
    }
    // Nothing says that two sends of one event count once.
    Answer::ok(json!({"elements": vec![json!({"status": 201}); rows.len()]})).storing(rows.to_vec())
}

/// The path of the first value that is wrong.
fn problem(event: &Value, vendor: &VendorState<'_>) -> Option<&'static str> {
    let oldest = jiff::Timestamp::now().as_millisecond() - 90 * 86_400_000;
    let is_rule =
        |urn: &str| urn.strip_prefix("urn:lla:llaPartnerConversion:").is_some_and(|id| id.parse::<u64>().is_ok());
    let is_id = |id: &Value| id["idValue"].is_string() && (id["idType"] != "SHA256_EMAIL" || is_sha256(&id["idValue"]));
    let has_texts = |value: &Value, keys: [&str; 2]| value.is_null() || keys.iter().all(|key| value[key].is_string());
    let user = &event["user"];
    let checks = [
        (event["conversion"].as_str().is_some_and(is_rule), "/conversion"),
        (event["conversionHappenedAt"].as_i64().is_some_and(|millis| millis >= oldest), "/conversionHappenedAt"),
        (has_texts(&event["conversionValue"], ["amount", "currencyCode"]), "/conversionValue"),
        (
            user["userIds"].as_array().is_some_and(|ids| ids.iter().all(is_id)) && !vendor.refuses(event),
            "/user/userIds",
        ),
        (has_texts(&user["userInfo"], ["firstName", "lastName"]), "/user/userInfo"),
        (list(&user["externalIds"]).len() <= 1, "/user/externalIds"),
    ];
    checks.into_iter().find(|(holds, _)| !holds).map(|(_, path)| path)
}
