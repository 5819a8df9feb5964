//! Microsoft Advertising's offline conversions. Every account but 404 has the goals `Store sale`, `Lead` and `Purchase`.

use serde_json::{Value, json};

use super::{StandIn, VendorState};
use crate::call::{Answer, Call, list, unhashed};

pub(super) const CONVERSIONS: StandIn = StandIn {
    api: "MSADS",
    serves: |call| call.path.starts_with("/CampaignManagement/v13/"),
    carries_records: |call| call.path.ends_with("/Apply"),
    // Microsoft's own wait is a minute.
    throttled: || Answer { retry_after: Some(1), ..fault(429, 117, "CallRateExceeded") },
    unauthorized: || fault(401, 109, "AuthenticationTokenExpired"),
    answer,
    ..StandIn::BASE
};

const GOALS: [&str; 3] = ["Store sale", "Lead", "Purchase"];

fn fault(status: u16, code: u32, name: &str) -> Answer {
    let errors = json!([{"Code": code, "ErrorCode": name, "Message": name}]);
    let (kind, key) = if code < 200 { ("AdApiFaultDetail", "Errors") } else { ("ApiFaultDetail", "OperationErrors") };
    Answer::json(status, json!({"Type": kind, "TrackingId": "sandbox", key: errors}))
}

fn answer(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    if !vendor.tokens.admits(call, "") || call.header("developertoken") != Some(crate::TOKEN) {
        return fault(401, 105, "InvalidCredentials");
    }
    if call.header("customerid").is_none() || call.header("customeraccountid").is_none_or(|account| account == "404") {
        return fault(403, 106, "UserIsNotAuthorized");
    }
    let body = call.json();
    let rows = match call.parts(2)[..] {
        ["ConversionGoals", "QueryByIds"] => {
            let goals = GOALS.map(|name| json!({"Name": name, "Type": "OfflineConversion"}));
            return Answer::ok(json!({"ConversionGoals": goals, "PartialErrors": []}));
        }
        [name @ ("OfflineConversions" | "OfflineConversionAdjustments"), "Apply"] => list(&body[name]),
        _ => return Answer::not_found(),
    };
    match rows.len() {
        0 => return fault(400, 5600, "OfflineConversionsNullOrEmpty"),
        1001.. => return fault(400, 5601, "OfflineConversionBatchSizeExceedsLimit"),
        _ => {}
    }
    let is_adjustment = call.path.contains("Adjustments");
    let mut errors = Vec::new();
    let mut stored = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        match problem(row, is_adjustment, vendor) {
            Some((code, name)) => {
                errors.push(json!({"Index": index, "Code": code, "ErrorCode": name, "Message": name}))
            }
            None if vendor.is_new(&identity(row)) => stored.push(row.clone()),
            None => {}
        }
    }
    Answer::ok(json!({"PartialErrors": errors})).storing(stored)
}

fn problem(row: &Value, is_adjustment: bool, vendor: &VendorState<'_>) -> Option<(u32, &'static str)> {
    let time = |key: &str| row[key].as_str().filter(|time| time.ends_with('Z'))?.parse::<jiff::Timestamp>().ok();
    let is_recent = |time: jiff::Timestamp| jiff::Timestamp::now().as_second() - time.as_second() <= 90 * 86_400;
    let hashed = ["HashedEmailAddress", "HashedPhoneNumber"];
    let has_identifier = row["MicrosoftClickId"].is_string() || hashed.iter().any(|key| row[key].is_string());
    let fits_its_type = match row["AdjustmentType"].as_str() {
        Some("Restate") => row["AdjustmentValue"].is_number(),
        Some("Retract") => row["AdjustmentValue"].is_null(),
        _ => !is_adjustment && row["ConversionValue"].as_f64().is_none_or(|value| value >= 0.0),
    };
    if !has_identifier || unhashed(row, &hashed).is_some() || vendor.refuses(row) {
        Some((5604, "OfflineConversionMicrosoftClickIdInvalid"))
    } else if !GOALS.iter().any(|goal| row["ConversionName"] == *goal) {
        Some((5606, "OfflineConversionNameInvalid"))
    } else if !time("ConversionTime").is_some_and(is_recent)
        || (is_adjustment && time("AdjustmentTime") < time("ConversionTime"))
    {
        Some((5607, "OfflineConversionTimeInvalid"))
    } else if !fits_its_type {
        Some((5610, "OfflineConversionValueInvalid"))
    } else {
        None
    }
}

/// The first copy wins.
fn identity(row: &Value) -> String {
    let keys = [
        "MicrosoftClickId",
        "HashedEmailAddress",
        "HashedPhoneNumber",
        "ConversionName",
        "ConversionTime",
        "AdjustmentTime",
    ];
    format!("MSADS {}", json!(keys.map(|key| &row[key])))
}
