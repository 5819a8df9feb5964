//! The stretch of a source that a back-fill reads: two dates or times, or two numbers. Both ends are in it.

use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::mark::{Mark, has_zone};
use super::since::{FormatError, spelt_like};

/// The API is asked for this much more at each end. That covers any zone, a filter by whole days, and one that leaves out
/// its bounds.
const MARGIN: SignedDuration = SignedDuration::from_hours(24);

#[derive(Debug, thiserror::Error)]
pub(crate) enum RangeError {
    #[error("from and until must both be dates or times, as in 2026-01-31, or both be numbers")]
    Unreadable,
    #[error("from is later than until")]
    Backwards,
    #[error("this source needs dates for from and until, as in 2026-01-31")]
    NotDates,
    #[error("a value of `watermark.field` cannot be compared with from and until: give them as that field has them")]
    Incomparable,
    #[error(
        "how this API writes a time is not known: set `watermark.start` to one of its values, or `watermark.format`"
    )]
    UnknownSpelling,
    #[error(transparent)]
    Format(#[from] FormatError),
}

/// As it was given. It is stored with the replies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Range {
    from: String,
    until: String,
}

#[derive(Clone, Copy)]
pub(crate) enum End {
    From,
    Until,
}

enum Bounds {
    Times(Timestamp, Timestamp),
    /// In millionths.
    Numbers(i128, i128),
}

impl Range {
    pub(crate) fn new(from: &str, until: &str, zone: &TimeZone) -> Result<Self, RangeError> {
        let range = Self { from: from.trim().to_owned(), until: until.trim().to_owned() };
        match range.bounds(zone)? {
            Bounds::Times(first, last) if first > last => Err(RangeError::Backwards),
            Bounds::Numbers(first, last) if first > last => Err(RangeError::Backwards),
            _ => Ok(range),
        }
    }

    /// A date or a time without a zone is in the source's.
    fn bounds(&self, zone: &TimeZone) -> Result<Bounds, RangeError> {
        if let Mark::Number(first) = Mark::of(&self.from) {
            let Mark::Number(last) = Mark::of(&self.until) else { return Err(RangeError::Unreadable) };
            return Ok(Bounds::Numbers(first, last));
        }
        let first = instant(&self.from, zone).ok_or(RangeError::Unreadable)?;
        let last = match as_date(&self.until) {
            Some(day) => day.to_datetime(jiff::civil::Time::MAX).to_zoned(zone.clone()).ok().map(|end| end.timestamp()),
            None => instant(&self.until, zone),
        };
        Ok(Bounds::Times(first, last.ok_or(RangeError::Unreadable)?))
    }

    /// For an API that goes by whole days.
    pub(crate) fn days(&self) -> Result<(Date, Date), RangeError> {
        as_date(&self.from).zip(as_date(&self.until)).ok_or(RangeError::NotDates)
    }

    /// Whether a record with this value for the watermark is in it.
    pub(crate) fn holds(&self, value: &str, settings: &Value, zone: &TimeZone) -> Result<bool, RangeError> {
        match (self.bounds(zone)?, Mark::of(value)) {
            (Bounds::Numbers(first, last), Mark::Number(number)) if !differ_in_unit(last, number) => {
                Ok((first..=last).contains(&number))
            }
            (Bounds::Numbers(..), _) => Err(RangeError::Incomparable),
            // For "never".
            (Bounds::Times(..), Mark::Number(0)) => Ok(false),
            (Bounds::Times(first, last), mark) => {
                let time = instant(value, zone).or_else(|| Some(mark.time()?.timestamp()));
                let time = time.or_else(|| day_in_format(value, settings["format"].as_str()?, zone));
                Ok((first..=last).contains(&time.ok_or(RangeError::Incomparable)?))
            }
        }
    }

    /// What to ask the API for, spelt like `sample`. `None` for an end that is still to come, which an API may refuse.
    pub(crate) fn parameter(
        &self,
        end: End,
        settings: &Value,
        sample: Option<&str>,
        zone: &TimeZone,
        now: Timestamp,
    ) -> Result<Option<String>, RangeError> {
        let bounds = self.bounds(zone)?;
        let has_format = settings["format"].is_string();
        match (&bounds, sample.map(Mark::of)) {
            (Bounds::Numbers(..), _) if has_format => return Err(RangeError::NotDates),
            (Bounds::Numbers(..), Some(Mark::Time(_))) => return Err(RangeError::NotDates),
            (Bounds::Numbers(_, last), Some(Mark::Number(known))) if differ_in_unit(*last, known) => {
                return Err(RangeError::Incomparable);
            }
            (Bounds::Times(..), Some(known)) if !has_format && known.time().is_none() => {
                return Err(RangeError::UnknownSpelling);
            }
            _ => {}
        }
        let time = match (bounds, end) {
            (Bounds::Numbers(first, _), End::From) => {
                let below = if first == 0 { 0 } else { first / 1_000_000 - 1 };
                return Ok(Some(below.to_string()));
            }
            (Bounds::Numbers(_, last), End::Until) => return Ok(Some((last / 1_000_000 + 1).to_string())),
            (Bounds::Times(first, _), End::From) => first.checked_sub(MARGIN).ok().or(Some(first)),
            (Bounds::Times(_, last), End::Until) => last.checked_add(MARGIN).ok().filter(|time| *time < now),
        };
        let whole_seconds = time.and_then(|time| Timestamp::from_second(time.as_second()).ok());
        Ok(whole_seconds.map(|time| spelt_like(settings, sample, time)).transpose()?)
    }
}

/// Whether both look like times, as one in seconds and one in milliseconds.
fn differ_in_unit(one: i128, other: i128) -> bool {
    Mark::per_second(one).zip(Mark::per_second(other)).is_some_and(|(one, other)| one != other)
}

/// The start of a day that is written as `20260131`, for one.
fn day_in_format(text: &str, format: &str, zone: &TimeZone) -> Option<Timestamp> {
    Some(Date::strptime(format, text).ok()?.to_zoned(zone.clone()).ok()?.timestamp())
}

fn as_date(text: &str) -> Option<Date> {
    text.parse().ok().filter(|_| text.len() == "2026-01-31".len())
}

fn instant(text: &str, zone: &TimeZone) -> Option<Timestamp> {
    let Mark::Time(time) = Mark::of(text) else { return None };
    if has_zone(text) {
        return Some(time);
    }
    Some(text.parse::<DateTime>().ok()?.to_zoned(zone.clone()).ok()?.timestamp())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn berlin() -> TimeZone {
        TimeZone::get("Europe/Berlin").unwrap()
    }

    #[test]
    fn a_range_of_days_holds_all_of_them_in_the_sources_zone_however_a_value_is_spelt() {
        let range = Range::new("2026-03-01", "2026-03-02", &berlin()).unwrap();
        for (value, holds) in [
            ("2026-02-28T22:59:59Z", false),
            ("2026-02-28T23:00:00Z", true),
            ("2026-03-02T22:59:59.999Z", true),
            ("2026-03-02T23:00:00Z", false),
            ("2026-02-28 23:30:00", false),
            ("2026-03-02 23:30:00", true),
            ("2026-03-02", true),
            ("Mon, 02 Mar 2026 10:00:00 GMT", true),
            ("1772323200000", true),
            ("1772000000", false),
            ("0", false),
            ("20260302", true),
            ("20260303", false),
        ] {
            assert_eq!(range.holds(value, &json!({"format": "%Y%m%d"}), &berlin()).unwrap(), holds, "{value}");
        }
        assert!(
            range.holds("17", &Value::Null, &berlin()).is_err()
                && range.holds("soon", &Value::Null, &berlin()).is_err()
        );
    }

    #[test]
    fn the_api_is_asked_for_more_in_its_own_spelling() {
        let range = Range::new("2026-03-01", "2026-03-02", &TimeZone::UTC).unwrap();
        let now = "2026-06-01T00:00:00Z".parse().unwrap();
        for (settings, sample, asked) in [
            (json!({}), None, ["2026-02-28T00:00:00Z", "2026-03-03T23:59:59Z"]),
            (json!({}), Some("2026-01-01"), ["2026-02-28", "2026-03-03"]),
            (json!({}), Some("1772323200000"), ["1772236800000", "1772582399000"]),
            (json!({"format": "%d.%m.%Y"}), Some("1772323200"), ["28.02.2026", "03.03.2026"]),
        ] {
            let parameter = |end| range.parameter(end, &settings, sample, &TimeZone::UTC, now).unwrap().unwrap();
            assert_eq!([End::From, End::Until].map(parameter), asked);
        }
    }

    #[test]
    fn the_api_is_not_asked_in_a_unit_that_is_guessed_or_not_its_own() {
        for (from, until, sample) in [("2026-03-01", "2026-03-02", "0"), ("1772323200", "1772409600", "1772668800000")]
        {
            let range = Range::new(from, until, &TimeZone::UTC).unwrap();
            assert!(range.parameter(End::From, &Value::Null, Some(sample), &TimeZone::UTC, Timestamp::MAX).is_err());
        }
    }

    #[test]
    fn ends_of_two_kinds_or_in_the_wrong_order_are_refused() {
        for (from, until) in
            [("2026-03-02", "2026-03-01"), ("9", "1"), ("1", "2026-03-01"), ("2026-03-01", "1"), ("a", "b")]
        {
            assert!(Range::new(from, until, &berlin()).is_err(), "{from} {until}");
        }
    }
}
