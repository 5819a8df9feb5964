//! Meta's figures for each ad and day. They change for 28 days, so every pull looks back.

use std::time::Duration;

use cuttle_api_client::client::{Call, CallSpec, Client, Kind, Meaning, Reply, optional, required, url_encode};
use cuttle_api_client::connection_test::Proof;
use jiff::ToSpan;
use jiff::civil::Date;
use serde_json::{Value, json};

use super::json::{items, parse_object, text};
use super::paging::{Pager, PagingError, with_param};
use super::source_kind::{Reader, SourceKind, source_keys};
use crate::error::{EntryError, PullError};
use crate::pull::Pull;
use crate::schedule;
use crate::stored_replies::Page;

const API_VERSION: &str = "v26.0";
const USAGE_HEADERS: [&str; 3] = ["x-fb-ads-insights-throttle", "x-ad-account-usage", "x-business-use-case-usage"];
const FIELDS: &str = "account_id,campaign_id,campaign_name,adset_id,adset_name,ad_id,ad_name,impressions,clicks,spend,account_currency,actions,action_values";

/// Unless a filter names them, archived and deleted ads are left out, and what was spent on them too.
const AD_STATUSES: [&str; 12] = [
    "ACTIVE",
    "ADSET_PAUSED",
    "ARCHIVED",
    "CAMPAIGN_PAUSED",
    "DELETED",
    "DISAPPROVED",
    "IN_PROCESS",
    "PAUSED",
    "PENDING_BILLING_INFO",
    "PENDING_REVIEW",
    "PREAPPROVED",
    "WITH_ISSUES",
];

pub(super) const KIND: SourceKind = SourceKind {
    name: "meta_insights",
    call_spec: &CallSpec::new(
        source_keys![
            required("accountId", Kind::Text),
            required("accessToken", Kind::Secret),
            optional("apiVersion", Kind::Fixed),
            optional("fields", Kind::List(&Kind::Text)),
            optional("breakdowns", Kind::List(&Kind::Text)),
            optional("lookBackDays", Kind::Count),
            optional("start", Kind::Text),
        ],
        2.0,
        None,
        120,
    ),
    check,
    reader: Reader::Records(|pull| Box::pin(read(pull))),
    test_connection: |client| Box::pin(test_connection(client)),
};

#[derive(Debug, thiserror::Error)]
#[error("Meta finds the one day {0} too much data: ask for fewer `fields` or `breakdowns`")]
struct DayTooLarge(Date);

impl From<DayTooLarge> for PullError {
    fn from(error: DayTooLarge) -> Self {
        Self::Reply(Box::new(error))
    }
}

#[derive(PartialEq, Eq)]
enum RangeOutcome {
    Complete,
    TooMuchData,
}

fn check(entry: &Value) -> Result<(), EntryError> {
    if let Some(start) = entry["start"].as_str() {
        start.parse::<Date>().map_err(EntryError::StartDate)?;
    }
    Ok(())
}

/// Asks for all days at once, and halves any range that Meta finds too much, the earlier half first.
async fn read(pull: &mut Pull<'_>) -> Result<(), PullError> {
    let entry = pull.entry();
    let today = pull.today();
    let (first, last) = match &pull.draft.range {
        Some(range) => range.days()?,
        None => (first_day(entry, pull.draft.watermark.as_deref(), today), today),
    };
    if first > today {
        return Ok(());
    }
    let url = insights_url(entry)?;
    let mut ranges = vec![(first, last.min(today))];
    while let Some((since, until)) = ranges.pop() {
        let call = call_for_days(entry, &url, since, until)?;
        if read_range(pull, call).await? == RangeOutcome::Complete {
            continue;
        }
        if since == until {
            return Err(DayTooLarge(since).into());
        }
        let middle = since.saturating_add(((until - since).get_days() / 2).days());
        ranges.push((middle.saturating_add(1.days()), until));
        ranges.push((since, middle));
    }
    Ok(())
}

/// The pull's own request, for one row of one day.
async fn test_connection(client: &mut Client<'_>) -> Result<Proof, PullError> {
    let entry = client.entry();
    let today = jiff::Timestamp::now().to_zoned(schedule::zone_of(entry)).date();
    let call = call_for_days(entry, &with_param(&insights_url(entry)?, "limit", "1")?, today, today)?;
    let page = Page::from(&client.call(&call, meaning).await?);
    if page.refused {
        return Err(DayTooLarge(today).into());
    }
    Pager::new(call, &Value::Null)?.records(&page, "data", &*client)?;
    let proved = "the token may read the account's insights, with these fields and breakdowns";
    Ok(Proof::confirmed(proved, "that the rows fit their destination"))
}

fn call_for_days(entry: &Value, url: &str, since: Date, until: Date) -> Result<Call, PagingError> {
    let time_range = json!({"since": since, "until": until}).to_string();
    let call = Call::get(with_param(url, "time_range", &time_range)?);
    Ok(call.header("authorization", format!("Bearer {}", text(&entry["accessToken"]))))
}

/// The look-back counts from the watermark, so that a long pause leaves no gap.
fn first_day(entry: &Value, watermark: Option<&str>, today: Date) -> Date {
    let look_back = entry["lookBackDays"].as_i64().unwrap_or(28).min(1200).days();
    let start = text(&entry["start"]).parse::<Date>().ok();
    let first = match watermark.and_then(|day| day.parse::<Date>().ok()) {
        Some(day) => day.min(today).saturating_sub(look_back).max(start.unwrap_or(Date::MIN)),
        None => start.unwrap_or(today.saturating_sub(look_back)),
    };
    first.min(today)
}

/// All of the request but its days.
fn insights_url(entry: &Value) -> Result<String, PagingError> {
    let version = url_encode(entry["apiVersion"].as_str().unwrap_or(API_VERSION));
    let account = url_encode(text(&entry["accountId"]).trim_start_matches("act_"));
    let mut url = format!(
        "https://graph.facebook.com/{version}/act_{account}/insights?level=ad&time_increment=1&limit=500&fields={FIELDS}"
    );
    for key in ["fields", "breakdowns"] {
        if let Some(names) = entry[key].as_array() {
            let names: Vec<_> = names.iter().map(text).collect();
            url = with_param(&url, key, &names.join(","))?;
        }
    }
    let every_ad = json!([{"field": "ad.effective_status", "operator": "IN", "value": AD_STATUSES}]);
    with_param(&url, "filtering", &every_ad.to_string())
}

/// The cursor is followed, not the link, which may have the token in it.
async fn read_range(pull: &mut Pull<'_>, call: Call) -> Result<RangeOutcome, PullError> {
    let paging = json!({"cursor": "paging.cursors.after", "param": "after"});
    let mut pager = Pager::new(call, &paging)?;
    while let Some(call) = pager.call.clone() {
        let page = pull.fetch_paced(&call, meaning, pause).await?;
        if page.refused {
            // The halves have the rows of this range's earlier pages again.
            pull.seen.expect_copies();
            return Ok(RangeOutcome::TooMuchData);
        }
        let body = parse_object(&page.body)?;
        let rows = pager.records(&page, "data", &pull.client)?;
        for (row, parsed) in rows.iter().zip(items(&body["data"])) {
            pull.add(row.get(), parsed["date_start"].as_str())?;
        }
        // The cursor is there on the last page too.
        if body["paging"]["next"].is_null() {
            break;
        }
        pager.turn(&page, &rows, &pull.client)?;
    }
    Ok(RangeOutcome::Complete)
}

/// Nothing below three quarters of the allowance; a minute at all of it.
fn pause(reply: &Reply) -> Duration {
    let percent = highest_usage(reply, |name| {
        name.ends_with("util_pct") || matches!(name, "call_count" | "total_cputime" | "total_time")
    });
    Duration::from_secs_f64((percent.clamp(75.0, 100.0) - 75.0) * 2.4)
}

/// Meta answers most errors with a 400, and tells them apart by code.
fn meaning(reply: &Reply) -> Meaning {
    let error = reply.json::<Value>().unwrap_or_default()["error"].clone();
    match (error["code"].as_i64(), error["error_subcode"].as_i64()) {
        (Some(4 | 17 | 32 | 613 | 80_000..=80_014), _) => {
            let minutes = highest_usage(reply, |name| name == "estimated_time_to_regain_access").min(1440.0);
            Meaning::Throttled(Duration::from_secs_f64(minutes * 60.0).max(pause(reply)).max(Duration::from_secs(3)))
        }
        // Too much data, or too slow: the caller asks for fewer days.
        (_, Some(1_487_534 | 1_504_018 | 1_504_038)) => Meaning::Answer,
        // This code is for any unknown error, so only the words tell.
        (Some(1), _) if text(&error["message"]).contains("reduce the amount of data") => Meaning::Answer,
        (_, Some(1_504_043 | 2_490_547)) => Meaning::TryAgain,
        _ if error["is_transient"] == true => Meaning::TryAgain,
        _ => Meaning::ByStatus,
    }
}

/// The highest number with a wanted name in the usage headers. Each is JSON of another shape.
fn highest_usage(reply: &Reply, is_wanted: fn(&str) -> bool) -> f64 {
    let parse = |name: &str| serde_json::from_slice::<Value>(reply.headers.get(name)?.as_bytes()).ok();
    let headers: Value = USAGE_HEADERS.into_iter().filter_map(parse).collect();
    highest_at_any_depth(&headers, is_wanted)
}

fn highest_at_any_depth(value: &Value, is_wanted: fn(&str) -> bool) -> f64 {
    let mut highest: f64 = 0.0;
    for (name, member) in value.as_object().into_iter().flatten() {
        let number = match member.as_f64() {
            Some(number) if is_wanted(name) => number,
            _ => highest_at_any_depth(member, is_wanted),
        };
        highest = highest.max(number);
    }
    for item in items(value) {
        highest = highest.max(highest_at_any_depth(item, is_wanted));
    }
    highest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usage_headers_set_the_pause_and_the_wait_after_throttling() {
        let usage = json!({"123": [{"call_count": 100, "estimated_time_to_regain_access": 7}]}).to_string();
        let mut reply = Reply {
            status: 400,
            headers: Default::default(),
            body: r#"{"error": {"code": 80004}}"#.into(),
            at: Default::default(),
        };
        reply.headers.insert("x-fb-ads-insights-throttle", r#"{"app_id_util_pct": 60}"#.parse().unwrap());
        assert_eq!(pause(&reply), Duration::ZERO);
        reply.headers.insert("x-business-use-case-usage", usage.parse().unwrap());
        assert!(
            pause(&reply).as_secs() == 60
                && matches!(meaning(&reply), Meaning::Throttled(wait) if wait.as_secs() == 420)
        );
    }
}
