//! How far a pull may move the watermark.

use std::time::Duration;

use cuttle_shared::Time;

use super::mark::{Mark, WrittenMark, has_zone};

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

/// What a pull has seen of the watermark's field.
///
/// A row that changes after its page was read is not seen, while a later change on a later page is. So the watermark
/// moves only to a value that is known to be from before the pull began.
pub(crate) struct Advance {
    started: Time,
    newest_of_earlier_pulls: Option<Mark>,
    pub newest: Option<WrittenMark>,
    /// The newest value that is known to be from before the pull began.
    before_start: Option<WrittenMark>,
    /// The newest value up to which an earlier pull has read too.
    read_twice: Option<WrittenMark>,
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
        let value = WrittenMark::of(text);
        let time = value.mark.time();
        // One record dated years ahead says nothing of how fresh the source is.
        if time <= Some(self.started + DAY) {
            raise(&mut self.newest, &value);
        }
        // Many APIs stamp whole seconds, so a later change may have the same value.
        if time > Some(self.started - Duration::from_secs(1)) {
            return;
        }
        let is_read_twice = self.newest_of_earlier_pulls.as_ref().is_some_and(|earlier| value.mark <= *earlier);
        if is_read_twice {
            raise(&mut self.read_twice, &value);
        }
        let is_old = |time: Time| {
            let age = self.started.since(time);
            age > SLOW_CLOCK + WESTMOST_ZONE || (age > SLOW_CLOCK && has_zone(text))
        };
        if as_at_start || is_read_twice || time.is_some_and(is_old) {
            raise(&mut self.before_start, &value);
        }
    }

    /// `None` leaves the watermark where it is.
    pub(crate) fn reached(&self) -> Option<WrittenMark> {
        match self.movement {
            Movement::None => self.before_start.clone(),
            Movement::Followed => self.read_twice.clone(),
            Movement::Lost => None,
        }
    }
}

/// Of two equal values, the first keeps its spelling.
fn raise(highest: &mut Option<WrittenMark>, value: &WrittenMark) {
    if highest.as_ref().is_none_or(|highest| highest.mark < value.mark) {
        *highest = Some(value.clone());
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;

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
}
