//! Comparing the values of a watermark's field, and going back from one by the overlap.

use cuttle_shared::Time;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    Text(String),
    /// In millionths.
    Number(i128),
    /// One without a zone is taken as UTC, which keeps its order.
    Time(Timestamp),
}

/// `Sat, 19 Dec 2026 10:00:00 GMT`.
fn in_mail_form(text: &str) -> Option<Timestamp> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()
}

/// Below this, a number of seconds since 1970 is more likely an id.
const EARLIEST_EPOCH: i128 = 1_000_000_000;

impl Mark {
    pub(crate) fn of(text: &str) -> Self {
        let number = || {
            Some(
                text.parse::<i128>()
                    .ok()
                    .map_or((text.parse::<f64>().ok().filter(|number| number.is_finite())? * 1e6) as i128, |whole| {
                        whole.saturating_mul(1_000_000)
                    }),
            )
        };
        let civil = || Offset::UTC.to_timestamp(text.trim_end_matches(" UTC").parse::<DateTime>().ok()?).ok();
        number()
            .map(Self::Number)
            .or_else(|| text.parse().ok().or_else(civil).or_else(|| in_mail_form(text)).map(Self::Time))
            .unwrap_or_else(|| Self::Text(text.to_owned()))
    }

    /// How many of a number's units make a second, if it looks like a time: seconds, milliseconds or microseconds.
    fn per_second(number: i128) -> Option<i128> {
        [1, 1000, 1_000_000]
            .into_iter()
            .find(|unit| (EARLIEST_EPOCH..4 * EARLIEST_EPOCH).contains(&(number / 1_000_000 / unit)))
    }

    pub(crate) fn time(&self) -> Option<Time> {
        match self {
            Self::Time(time) => Some((*time).into()),
            Self::Number(number) => Some(Time::from_micros((number / Self::per_second(*number)?) as i64)),
            Self::Text(_) => None,
        }
    }

    /// So many seconds earlier. A number that is no time goes back by that count.
    pub(crate) fn back(&self, seconds: i64) -> Self {
        match self {
            Self::Time(time) => {
                Self::Time(time.checked_sub(SignedDuration::from_secs(seconds)).unwrap_or(Timestamp::UNIX_EPOCH))
            }
            Self::Number(number) => Self::Number(
                number.saturating_sub(i128::from(seconds) * 1_000_000 * Self::per_second(*number).unwrap_or(1)),
            ),
            Self::Text(_) => self.clone(),
        }
    }
}

pub(crate) fn overlap(settings: &Value) -> i64 {
    settings["overlapSeconds"].as_i64().unwrap_or(0).min(1 << 32)
}

/// What to ask the API for: `stored` less the overlap, in the API's own spelling unless the config gives a `format`.
pub(crate) fn since(settings: &Value, stored: Option<&str>) -> Result<Option<String>, String> {
    let Some(text) = stored.or(settings["start"].as_str()) else { return Ok(None) };
    let (overlap, format) = (if stored.is_some() { overlap(settings) } else { 0 }, settings["format"].as_str());
    let own_format = || match (text.len(), text.parse::<Timestamp>().is_ok()) {
        _ if in_mail_form(text).is_some() => "%a, %d %b %Y %T GMT",
        (10, _) => "%F",
        (_, true) => "%FT%T%.fZ",
        _ if text.contains('T') => "%FT%T%.f",
        _ => "%F %T%.f",
    };
    let mark = Mark::of(text).back(overlap);
    match mark.time().filter(|_| format.is_some()).map_or(mark, |time| Mark::Time(time.timestamp())) {
        Mark::Time(time) if overlap > 0 || format.is_some() => {
            jiff::fmt::strtime::format(format.unwrap_or_else(own_format), time)
                .map(Some)
                .map_err(|_| "watermark.format must be a pattern such as %Y-%m-%d".into())
        }
        Mark::Number(number) if overlap > 0 => Ok(Some((number / 1_000_000).to_string())),
        _ => Ok(Some(text.to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_are_ordered_by_what_they_mean() {
        for [older, newer] in [
            ["9", "10"],
            ["9007199254740992", "9007199254740993"],
            ["2026-03-01T12:00:00+02:00", "2026-03-01T11:00:00Z"],
            ["2026-03-01", "2026-03-01 00:00:01 UTC"],
            ["a", "b"],
            ["Wed, 16 Dec 2026 10:00:00 GMT", "Sat, 19 Dec 2026 10:00:00 GMT"],
        ] {
            assert!(Mark::of(older) < Mark::of(newer), "{older} {newer}");
        }
    }

    #[test]
    fn the_overlap_keeps_the_spelling_of_the_api() {
        for (stored, asked) in [
            ("2026-03-01T00:00:30+01:00", "2026-02-28T22:59:30Z"),
            ("2026-03-01 10:00:00", "2026-03-01 09:59:00"),
            ("2026-03-01", "2026-02-28"),
            ("1772323200", "1772323140"),
            ("1772323200000", "1772323140000"),
        ] {
            assert_eq!(since(&json!({"overlapSeconds": 60}), Some(stored)).unwrap().unwrap(), asked);
        }
        assert_eq!(
            since(&json!({"overlapSeconds": 60, "start": "2026-03-01T05:00:00Z", "format": "%d/%m/%Y %H"}), None)
                .unwrap()
                .unwrap(),
            "01/03/2026 05"
        );
    }
}
