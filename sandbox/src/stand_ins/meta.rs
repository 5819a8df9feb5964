//! Meta's Conversions API and its insights. Errors come as HTTP 400 with a code, and name no row.
//! Every pixel exists but 404.

use serde_json::{Value, json};

use super::{StandIn, VendorState};
use crate::call::{Answer, Call, list, unhashed};

pub(super) const BASE: StandIn =
    StandIn { throttled: || error(4, 1_504_022, "Application request limit reached"), unauthorized, ..StandIn::BASE };

pub(super) const EVENTS: StandIn = StandIn {
    api: "META",
    serves: |call| matches!(call.parts(0)[..], [version, _, "events"] if version.starts_with('v')),
    answer: events,
    ..BASE
};

/// Each account has three ads, of which one is archived and one deleted. More than 20 days are too much for one query.
pub(super) const INSIGHTS: StandIn = StandIn {
    api: "META_INSIGHTS",
    serves: |call| call.path.ends_with("/insights"),
    carries_records: |_| true,
    answer: insights,
    ..BASE
};

const ACTION_SOURCES: [&str; 9] = [
    "website",
    "app",
    "email",
    "phone_call",
    "chat",
    "physical_store",
    "system_generated",
    "business_messaging",
    "other",
];
const ADS: [(i32, &str); 3] = [(1, "ACTIVE"), (2, "ARCHIVED"), (3, "DELETED")];

pub(super) fn error(code: u32, subcode: u32, message: &str) -> Answer {
    Answer::json(
        400,
        json!({"error": {"message": message, "code": code, "error_subcode": subcode, "is_transient": false}}),
    )
}

fn unauthorized() -> Answer {
    error(190, 463, "Error validating access token")
}

/// The valid events of a refused request are stored, unless one is too old. The first copy of an event is kept.
fn events(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    let body = call.json();
    let rows = list(&body["data"]);
    let now = jiff::Timestamp::now().as_second();
    let too_old = |row: &Value| {
        row["event_time"]
            .as_i64()
            .is_none_or(|time| now - time > 86_400 * if row["action_source"] == "physical_store" { 62 } else { 7 })
    };
    if body["access_token"] != crate::TOKEN {
        return unauthorized();
    }
    if call.parts(1)[0] == "404" {
        return error(100, 33, "Unsupported post request. Object with ID '404' does not exist");
    }
    if rows.is_empty() {
        let message = "(#100) param data must be non-empty.";
        return Answer::json(400, json!({"error": {"message": message, "type": "OAuthException", "code": 100}}));
    }
    if rows.len() > 1000 || rows.iter().any(too_old) {
        return error(100, 2_804_003, "Invalid parameter");
    }
    let hashed = ["em", "ph", "fn", "ln", "ct", "st", "zp", "country", "db", "ge"];
    let mut valid: Vec<_> = rows
        .iter()
        .filter(|row| {
            row["event_name"].is_string()
                && ACTION_SOURCES.iter().any(|source| row["action_source"] == *source)
                && (row["action_source"] != "website" || row["user_data"]["client_user_agent"].is_string())
                && row["user_data"].is_object()
                && unhashed(&row["user_data"], &hashed).is_none()
                && !vendor.refuses(row)
        })
        .cloned()
        .collect();
    let answer = if valid.len() == rows.len() {
        Answer::ok(json!({"events_received": rows.len(), "messages": [], "fbtrace_id": "sandbox"}))
    } else {
        error(100, 2_804_050, "Invalid parameter")
    };
    valid.retain(|row| vendor.is_new(&identity(row)));
    answer.storing(valid)
}

/// What makes two events one. A store's go by their order, or failing that their customer, and not by `event_id`.
fn identity(event: &Value) -> String {
    if event["action_source"] != "physical_store" {
        return format!("META {} {}", event["event_name"], event["event_id"]);
    }
    let order = event["custom_data"].get("order_id").unwrap_or(&event["user_data"]);
    format!("META {} {} {order}", event["event_name"], event["event_time"])
}

/// Archived and deleted ads count only where `filtering` names their status.
fn is_reported(status: &str, call: &Call) -> bool {
    let filters: Value = call.param("filtering").parse().unwrap_or_default();
    match list(&filters).iter().find(|filter| filter["field"] == "ad.effective_status" && filter["operator"] == "IN") {
        Some(filter) => list(&filter["value"]).iter().any(|named| named == status),
        None => !matches!(status, "ARCHIVED" | "DELETED"),
    }
}

fn insights(call: &Call, _: &mut VendorState<'_>) -> Answer {
    if call.bearer() != crate::TOKEN {
        return unauthorized();
    }
    let range: Value = call.param("time_range").parse().unwrap_or_default();
    let day = |key: &str| range[key].as_str()?.parse::<jiff::civil::Date>().ok();
    let (Some(since), Some(until), Some(account)) = (day("since"), day("until"), call.parts(1)[0].strip_prefix("act_"))
    else {
        return error(100, 33, "Unsupported get request");
    };
    if (until - since).get_days() >= 20 {
        return error(100, 1_487_534, "Please reduce the amount of data you're asking for");
    }
    let days = since.series(jiff::Span::new().days(1)).take_while(|day| *day <= until);
    let row = |day: jiff::civil::Date, ad: i32| json!({"account_id": account, "ad_id": format!("{account}{ad}"), "date_start": day, "date_stop": day, "impressions": (ad * 1000 + i32::from(day.day())).to_string(), "spend": format!("{ad}.50")});
    let ads: Vec<_> = ADS.iter().filter(|(_, status)| is_reported(status, call)).map(|(ad, _)| *ad).collect();
    let rows: Vec<_> = days.flat_map(|day| ads.iter().map(move |ad| row(day, *ad))).collect();
    let from = call.param("after").parse().unwrap_or(0).min(rows.len());
    let to = rows.len().min(from + 25);
    let mut paging = json!({"cursors": {"after": to.to_string()}});
    if to < rows.len() {
        paging["next"] = format!("{}{}&after={to}", call.origin(), call.uri).into();
    }
    Answer::ok(json!({"data": rows[from..to], "paging": paging}))
        .header("x-fb-ads-insights-throttle", json!({"app_id_util_pct": 1, "acc_id_util_pct": 2}).to_string())
}
