//! Comparing the values of a watermark's field, finding how far a pull may move it, and going back by the overlap.

use std::time::Duration;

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
        // Warehouses mark "no end" with a day that is past the library's last instant.
        let no_end = || text.starts_with("9999-12-3").then_some(Timestamp::MAX);
        number()
            .map(Self::Number)
            .or_else(|| text.parse().ok().or_else(civil).or_else(no_end).or_else(|| in_mail_form(text)).map(Self::Time))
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

/// A value, and its text as the API wrote it.
pub(crate) type Spelt = (Mark, String);

pub(crate) fn spelt(text: &str) -> Spelt {
    (Mark::of(text), text.to_owned())
}

/// How far an API's clock may be behind this one.
const SLOW_CLOCK: Duration = Duration::from_secs(300);
/// How far a time without a zone may be behind UTC.
const WESTMOST_ZONE: Duration = Duration::from_secs(12 * 3600);
const DAY: Duration = Duration::from_secs(86_400);

/// What became of the list while a pull read its pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Movement {
    None,
    /// Rows moved between pages, and were followed. Two moves that cancel out would not have shown.
    Followed,
    /// Rows may have been skipped.
    Lost,
}

/// How far a pull may move the watermark.
///
/// A row that changes after its page was read is not seen, while a later change on a later page is. So the watermark
/// moves only to a value that is known to be from before the pull began.
pub(crate) struct Advance {
    started: Time,
    newest_of_earlier_pulls: Option<Mark>,
    pub newest: Option<Spelt>,
    before_start: Option<Spelt>,
    /// The newest value up to which an earlier pull has read too.
    read_twice: Option<Spelt>,
    pub movement: Movement,
}

impl Advance {
    pub(crate) fn new(started: Time, newest_of_earlier_pulls: Option<&str>) -> Self {
        let newest_of_earlier_pulls = newest_of_earlier_pulls.map(Mark::of);
        Self {
            started,
            newest_of_earlier_pulls,
            newest: None,
            before_start: None,
            read_twice: None,
            movement: Movement::None,
        }
    }

    /// `as_at_start` says that the value is from the list as it was at the pull's first reply.
    pub(crate) fn note(&mut self, text: &str, as_at_start: bool) {
        let mark = Mark::of(text);
        let time = mark.time();
        let raise = |highest: &mut Option<Spelt>| {
            if highest.as_ref().is_none_or(|(highest, _)| *highest < mark) {
                *highest = Some((mark.clone(), text.to_owned()));
            }
        };
        // One record dated years ahead says nothing of how fresh the source is.
        if time <= Some(self.started + DAY) {
            raise(&mut self.newest);
        }
        // Many APIs stamp whole seconds, so a later change may have the same value.
        if time > Some(self.started - Duration::from_secs(1)) {
            return;
        }
        let is_read_twice = self.newest_of_earlier_pulls.as_ref().is_some_and(|earlier| mark <= *earlier);
        if is_read_twice {
            raise(&mut self.read_twice);
        }
        let is_old = |time: Time| {
            let age = self.started.since(time);
            age > SLOW_CLOCK + WESTMOST_ZONE || (age > SLOW_CLOCK && has_zone(text))
        };
        if as_at_start || is_read_twice || time.is_some_and(is_old) {
            raise(&mut self.before_start);
        }
    }

    /// `None` leaves the watermark where it is.
    pub(crate) fn reached(&self) -> Option<Spelt> {
        match self.movement {
            Movement::None => self.before_start.clone(),
            Movement::Followed => self.read_twice.clone(),
            Movement::Lost => None,
        }
    }
}

/// Of a value that is a time.
fn has_zone(text: &str) -> bool {
    text.parse::<Timestamp>().is_ok() || text.parse::<DateTime>().is_err()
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
    fn the_watermark_moves_only_to_a_value_from_before_the_pull() {
        let started = "2026-03-01T12:00:00Z".parse::<Timestamp>().unwrap().into();
        for (text, as_at_start, earlier, moves) in [
            ("2026-03-01T11:50:00Z", false, None, true),
            ("2026-03-01T11:58:00Z", false, None, false),
            ("2026-03-01T11:58:00Z", true, None, true),
            ("2026-03-01T12:00:00Z", true, None, false),
            ("2026-03-01 04:00:00", false, None, false),
            ("2026-03-01 04:00:00", false, Some("2026-03-01 04:00:00"), true),
            ("2026-02-28 23:00:00", false, None, true),
            ("9999-12-31T23:59:59.999999Z", true, None, false),
            ("7", false, Some("6"), false),
            ("7", false, Some("7"), true),
        ] {
            let mut advance = Advance::new(started, earlier);
            advance.note(text, as_at_start);
            assert_eq!(advance.reached().is_some(), moves, "{text} {as_at_start} {earlier:?}");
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
