//! The values reports: the time that they cover, and their figures by campaign or flow.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_api_client::client::Call;
use jiff::ToSpan;
use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde_json::{Value, json};

use super::api::{API, read_all_pages};
use crate::error::PullError;
use crate::kinds::json::text;
use crate::pull::Pull;

/// A report covers a year at most. Longer times are read in pieces of this many days, and summed.
const MOST_DAYS_A_REPORT: i64 = 364;
/// Klaviyo is younger than this, and an account has few reports a day.
const MOST_DAYS: i64 = 20 * 365;

const STATISTICS: [&str; 7] = [
    "recipients",
    "delivered",
    "opens_unique",
    "clicks_unique",
    "conversion_uniques",
    "conversions",
    "conversion_value",
];

/// What is reported of one campaign or flow.
#[derive(Default)]
pub(super) struct Reported {
    /// In the order of `STATISTICS`.
    pub sums: [f64; STATISTICS.len()],
    pub messages: BTreeSet<String>,
    pub channels: BTreeSet<String>,
}

pub(super) struct Timeframe {
    /// For the column `timeframe`.
    pub label: String,
    /// As the reports take them.
    pieces: Vec<Value>,
}

impl Timeframe {
    pub(super) fn of(pull: &Pull<'_>) -> Result<Self, PullError> {
        let today = pull.today();
        let first_of = |days: i64| today.saturating_sub((days.clamp(1, MOST_DAYS) - 1).days());
        if let Some(range) = &pull.draft.range {
            let (first, last) = range.days()?;
            let pieces = pieces(first.max(first_of(MOST_DAYS)), last.min(today), &pull.zone);
            return Ok(Self { label: format!("{first}/{last}"), pieces });
        }
        if let Some(days) = pull.entry()["days"].as_i64() {
            return Ok(Self { label: format!("last_{days}_days"), pieces: pieces(first_of(days), today, &pull.zone) });
        }
        let key = pull.entry()["timeframe"].as_str().unwrap_or("last_30_days");
        Ok(Self { label: key.to_owned(), pieces: vec![json!({"key": key})] })
    }
}

fn pieces(first: Date, last: Date, zone: &TimeZone) -> Vec<Value> {
    let written = |day: Date, time: &str| {
        let zoned = format!("{day}T{time}").parse::<jiff::civil::DateTime>().and_then(|at| at.to_zoned(zone.clone()));
        zoned.ok().map(|zoned| zoned.strftime("%FT%T%:z").to_string())
    };
    let piece = |start: Date| {
        let end = start.saturating_add((MOST_DAYS_A_REPORT - 1).days()).min(last);
        json!({"start": written(start, "00:00:00"), "end": written(end, "23:59:59")})
    };
    first.series(MOST_DAYS_A_REPORT.days()).take_while(|start| *start <= last).map(piece).collect()
}

/// By campaign or flow. Klaviyo reports each of their messages apart.
pub(super) async fn read_report(
    pull: &mut Pull<'_>,
    object_type: &str,
    timeframe: &Timeframe,
    metric: &Value,
) -> Result<BTreeMap<String, Reported>, PullError> {
    let mut all: BTreeMap<String, Reported> = BTreeMap::new();
    for piece in &timeframe.pieces {
        let attributes = json!({"statistics": STATISTICS, "timeframe": piece, "conversion_metric_id": metric});
        let body = json!({"data": {"type": format!("{object_type}-values-report"), "attributes": attributes}});
        let call = Call::post(format!("{API}{object_type}-values-reports"), &body);
        for message in read_all_pages(pull, call, "data.attributes.results").await? {
            let groupings = &message["groupings"];
            let reported = all.entry(text(&groupings[format!("{object_type}_id")]).to_owned()).or_default();
            for (sum, name) in reported.sums.iter_mut().zip(STATISTICS) {
                *sum += message["statistics"][name].as_f64().unwrap_or(0.0);
            }
            reported.messages.extend(groupings[format!("{object_type}_message_id")].as_str().map(str::to_owned));
            reported.channels.extend(groupings["send_channel"].as_str().map(str::to_owned));
        }
    }
    Ok(all)
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn a_long_time_is_cut_into_pieces_that_meet_and_do_not_overlap() {
        let expected = [
            json!({"start": "2025-07-01T00:00:00+02:00", "end": "2026-06-29T23:59:59+02:00"}),
            json!({"start": "2026-06-30T00:00:00+02:00", "end": "2026-12-01T23:59:59+01:00"}),
        ];
        assert_eq!(pieces(date(2025, 7, 1), date(2026, 12, 1), &TimeZone::get("Europe/Berlin").unwrap()), expected);
    }
}
