//! The values of a watermark's field, ordered by what they mean and not by their text.

use cuttle_shared::Time;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Mark {
    Text(String),
    /// In millionths.
    Number(i128),
    /// One without a zone is taken as UTC, which keeps its order.
    Time(Timestamp),
}

/// Below this, a number of seconds since 1970 is more likely an id.
const EARLIEST_EPOCH: i128 = 1_000_000_000;

impl Mark {
    pub(crate) fn of(text: &str) -> Self {
        if let Some(millionths) = parse_millionths(text) {
            return Self::Number(millionths);
        }
        match parse_time(text) {
            Some(time) => Self::Time(time),
            None => Self::Text(text.to_owned()),
        }
    }

    /// How many of a number's units make a second, if it looks like a time: seconds, milliseconds or microseconds.
    pub(super) fn per_second(number: i128) -> Option<i128> {
        [1, 1000, 1_000_000]
            .into_iter()
            .find(|unit| (EARLIEST_EPOCH..4 * EARLIEST_EPOCH).contains(&(number / 1_000_000 / unit)))
    }

    /// The time that it is, or that it looks like.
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
            Self::Number(number) => {
                let units = i128::from(seconds) * Self::per_second(*number).unwrap_or(1);
                Self::Number(number.saturating_sub(units * 1_000_000))
            }
            Self::Text(_) => self.clone(),
        }
    }
}

/// A value, and its text as the API wrote it, which is how the API is sure to understand it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WrittenMark {
    pub mark: Mark,
    pub text: String,
}

impl WrittenMark {
    pub(crate) fn of(text: &str) -> Self {
        Self { mark: Mark::of(text), text: text.to_owned() }
    }
}

/// A whole number does not pass through a float, which would make large ids equal.
fn parse_millionths(text: &str) -> Option<i128> {
    if let Ok(whole) = text.parse::<i128>() {
        return Some(whole.saturating_mul(1_000_000));
    }
    let number = text.parse::<f64>().ok().filter(|number| number.is_finite())?;
    Some((number * 1e6) as i128)
}

fn parse_time(text: &str) -> Option<Timestamp> {
    if let Ok(time) = text.parse() {
        return Some(time);
    }
    if let Ok(civil) = text.trim_end_matches(" UTC").parse::<DateTime>()
        && let Ok(time) = Offset::UTC.to_timestamp(civil)
    {
        return Some(time);
    }
    // Warehouses mark "no end" with a day that is past the library's last instant.
    if text.starts_with("9999-12-3") {
        return Some(Timestamp::MAX);
    }
    parse_rfc2822(text)
}

/// Of a value that is a time.
pub(super) fn has_zone(text: &str) -> bool {
    text.parse::<Timestamp>().is_ok() || text.parse::<DateTime>().is_err()
}

/// `Sat, 19 Dec 2026 10:00:00 GMT`.
pub(super) fn parse_rfc2822(text: &str) -> Option<Timestamp> {
    jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text).ok()
}

#[cfg(test)]
mod tests {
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
}
