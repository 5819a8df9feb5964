//! A REST API to pull from: `/rest/NAME` serves, under `data`, the records whose `updated` is at or after `since`.
//! It pages in every usual way at once, `limit` (10) at a time. A path with `/private` wants a token, which
//! `/rest/login` gives as `session.token` for any `password` but `wrong`.

use serde_json::{Value, json};

use super::{StandIn, VendorState};
use crate::call::{Answer, Call, list};

pub(super) const REST: StandIn = StandIn {
    api: "REST",
    serves: |call| call.path.starts_with("/rest/"),
    carries_records: |_| true,
    answer,
    ..StandIn::BASE
};

fn samples() -> Value {
    (1..=25).map(|n| json!({"id": format!("A-{}", 1000 + n), "amount": n * 10, "updated": format!("2026-03-{n:02}T12:00:00Z")})).collect()
}

fn log_in(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    let in_form = || form_urlencoded::parse(&call.body).find(|(name, _)| name == "password").map(|pair| pair.1.into());
    let password: Option<String> = match call.header("content-type") {
        Some("application/x-www-form-urlencoded") => in_form(),
        _ => call.json()["password"].as_str().map(str::to_owned),
    };
    match password.as_deref() {
        None | Some("wrong") => Answer::json(401, json!({"message": format!("{password:?} is not the password.")})),
        Some(_) => Answer::ok(json!({"session": {"token": vendor.tokens.issue(None)}})),
    }
}

fn answer(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    if call.path == "/rest/login" {
        return log_in(call, vendor);
    }
    if call.path.contains("/private") && !vendor.tokens.admits(call, "") {
        return Answer::json(401, json!({"message": "The token is not valid."}));
    }
    let time = |text: &str| text.parse::<jiff::Timestamp>().ok();
    let all = vendor.state.get(&call.path[1..]).cloned().unwrap_or_else(samples);
    let rows: Vec<_> =
        list(&all).iter().filter(|row| row["updated"].as_str().and_then(time) >= time(call.param("since"))).collect();
    let number = |name: &str| call.param(name).parse::<usize>().ok();
    let size = number("limit").unwrap_or(10).max(1);
    let from = number("cursor")
        .or(number("offset"))
        .or(number("page").map(|page| page.saturating_sub(1).saturating_mul(size)))
        .unwrap_or(0)
        .min(rows.len());
    let to = rows.len().min(from.saturating_add(size));
    let mut query = call.query.clone();
    query.insert("cursor".into(), to.to_string());
    let next = format!(
        "{}{}?{}",
        call.origin(),
        call.path,
        form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish()
    );
    let more = (to < rows.len()).then_some(next);
    let answer = Answer::ok(
        json!({"data": rows[from..to], "links": {"next": more}, "cursor": more.as_ref().map(|_| to.to_string())}),
    );
    more.into_iter().fold(answer, |answer, next| {
        answer.header("link", format!(r#"<{}>; rel="first", <{next}>; rel="next""#, call.origin()))
    })
}
