//! Klaviyo. Every account has four campaigns and three flows, two to a page. The first flow has three messages. The
//! last campaign and the last flow sent nothing in the timeframe, so no report has them. The message `m2` has been deleted.

use serde_json::{Value, json};

use super::{StandIn, VendorState};
use crate::call::{Answer, Call, list};

pub(super) const KLAVIYO: StandIn = StandIn {
    api: "KLAVIYO",
    serves: |call| call.path.starts_with("/api/campaign") || call.path.starts_with("/api/flow"),
    carries_records: |_| true,
    throttled: || Answer { retry_after: Some(1), ..error(429, "Request was throttled.") },
    unauthorized: || error(401, "Incorrect authentication credentials."),
    answer,
    ..StandIn::BASE
};

fn error(status: u16, detail: &str) -> Answer {
    Answer::json(status, json!({"errors": [{"status": status, "detail": detail}]}))
}

/// A campaign has its name in its definition, and no status.
fn resource(kind: &str, number: u64, origin: &str) -> Value {
    let id = format!("{kind}{number}");
    let name = format!("The {kind} {number}");
    let attributes = match kind {
        "campaign" => {
            json!({"created_at": "2026-03-01T12:00:00+00:00", "definition": {"name": name, "archived": false}})
        }
        _ => json!({"name": name, "status": "live", "archived": false}),
    };
    json!({"type": kind, "id": id, "attributes": attributes, "links": {"self": format!("{origin}/api/{kind}s/{id}")}})
}

/// A key, or a start and an end within a year.
fn is_timeframe(timeframe: &Value) -> bool {
    let second = |key: &str| Some(timeframe[key].as_str()?.parse::<jiff::Timestamp>().ok()?.as_second());
    let length = second("end").zip(second("start")).map(|(end, start)| end - start);
    timeframe["key"].is_string() || length.is_some_and(|seconds| (0..=365 * 86_400).contains(&seconds))
}

/// A campaign's subject is in its variations, which come only when they are asked for.
fn message(call: &Call, collection: &str, id: &str) -> Answer {
    if id == "m2" {
        return error(404, "No message was found.");
    }
    let time = "2026-03-01T12:00:00+00:00";
    let resource = |kind: &str, definition: Value| {
        let attributes = json!({"created": time, "updated": time, "definition": definition});
        json!({"type": kind, "id": id, "attributes": attributes, "links": {"self": format!("{}{}", call.origin(), call.path)}})
    };
    let subject = format!("Subject {id}");
    if collection == "flow-messages" {
        return Answer::ok(json!({"data": resource("flow-message", json!({"subject_line": subject}))}));
    }
    let variation = resource("campaign-variation", json!({"details": {"channel": "email", "subject": subject}}));
    let included = (call.param("include") == "campaign-variations").then_some([variation]);
    let data = resource("campaign-message", json!({"send_options": {"send_time": "2026-03-02T09:00:00+00:00"}}));
    Answer::ok(json!({"data": data, "included": included}))
}

fn answer(call: &Call, _: &mut VendorState<'_>) -> Answer {
    if call.header("authorization") != Some(&format!("Klaviyo-API-Key {}", crate::TOKEN)) {
        return (KLAVIYO.unauthorized)();
    }
    let body = call.json();
    let name = call.parts(1)[0];
    if let [_, id] = call.parts(1)[..] {
        return message(call, name, id);
    }
    let (kind, messages) =
        if name.starts_with("flow") { ("flow", &[1, 1, 1, 2][..]) } else { ("campaign", &[1, 2, 3][..]) };
    let asked = &body["data"]["attributes"];
    let is_report = name.ends_with("-values-reports");
    let whole = body["data"]["type"] == format!("{kind}-values-report")
        && asked["conversion_metric_id"].is_string()
        && is_timeframe(&asked["timeframe"]);
    if call.header("revision").is_none() || (is_report && !whole) {
        return error(400, "The request lacks a revision, a metric or a timeframe.");
    }
    let result = |(message, id): (u64, &u64)| {
        let all = json!({"recipients": 110 * message, "delivered": 100 * message, "opens_unique": 40, "clicks_unique": 10, "conversion_uniques": 2, "conversions": 3, "conversion_value": 50.25});
        let statistics: Value = list(&asked["statistics"])
            .iter()
            .filter_map(Value::as_str)
            .map(|name| (name, all.get(name).cloned().unwrap_or(json!(0))))
            .collect();
        json!({"groupings": {format!("{kind}_id"): format!("{kind}{id}"), format!("{kind}_message_id"): format!("m{message}"), "send_channel": "email"}, "statistics": statistics})
    };
    let (rows, cursor): (Vec<_>, _) = if is_report {
        ((1..).zip(messages).map(result).collect(), "page_cursor")
    } else {
        ((1..=messages[messages.len() - 1] + 1).map(|id| resource(kind, id, &call.origin())).collect(), "page[cursor]")
    };
    let from = call.param(cursor).parse().unwrap_or(0).min(rows.len());
    let to = rows.len().min(from + 2);
    let next = (to < rows.len())
        .then(|| format!("{}{}?{}={to}", call.origin(), call.path, cursor.replace('[', "%5B").replace(']', "%5D")));
    let data = if is_report {
        json!({"type": body["data"]["type"], "attributes": {"results": rows[from..to]}})
    } else {
        json!(rows[from..to])
    };
    Answer::ok(json!({"data": data, "links": {"self": format!("{}{}", call.origin(), call.uri), "next": next}}))
}
