//! The value that a pull asks its API for.

use jiff::Timestamp;
use serde_json::Value;

use super::mark::{Mark, parse_rfc2822};

/// More than a century, and too little to overflow.
const MOST_OVERLAP_SECONDS: i64 = 1 << 32;

#[derive(Debug, thiserror::Error)]
#[error("watermark.format must be a pattern such as %Y-%m-%d")]
pub(crate) struct FormatError(#[source] jiff::Error);

/// `stored` less the overlap, or else the `start`. It is in the API's own spelling unless the config gives a `format`.
pub(crate) fn since(settings: &Value, stored: Option<&str>) -> Result<Option<String>, FormatError> {
    let Some(text) = stored.or(settings["start"].as_str()) else { return Ok(None) };
    let overlap = match stored {
        Some(_) => settings["overlapSeconds"].as_i64().unwrap_or(0).min(MOST_OVERLAP_SECONDS),
        None => 0,
    };
    let mark = Mark::of(text).back(overlap);
    if let Some(format) = settings["format"].as_str()
        && let Some(time) = mark.time()
    {
        return format_time(format, time.timestamp()).map(Some);
    }
    let asked = match mark {
        Mark::Time(time) if overlap > 0 => format_time(format_of(text), time)?,
        Mark::Number(millionths) if overlap > 0 => (millionths / 1_000_000).to_string(),
        _ => text.to_owned(),
    };
    Ok(Some(asked))
}

/// A time in the config's `format`, or else as the API has written `sample`.
pub(super) fn spelt_like(settings: &Value, sample: Option<&str>, time: Timestamp) -> Result<String, FormatError> {
    if let Some(format) = settings["format"].as_str() {
        return format_time(format, time);
    }
    match sample.map(|sample| (sample, Mark::of(sample))) {
        Some((_, Mark::Number(number))) => {
            Ok((i128::from(time.as_second()) * Mark::per_second(number).unwrap_or(1)).to_string())
        }
        Some((sample, Mark::Time(_))) => format_time(format_of(sample), time),
        _ => Ok(time.to_string()),
    }
}

fn format_time(format: &str, time: Timestamp) -> Result<String, FormatError> {
    jiff::fmt::strtime::format(format, time).map_err(FormatError)
}

/// The pattern that writes another time as this one is written.
fn format_of(time: &str) -> &'static str {
    if parse_rfc2822(time).is_some() {
        "%a, %d %b %Y %T GMT"
    } else if time.len() == "2026-01-31".len() {
        "%F"
    } else if time.parse::<Timestamp>().is_ok() {
        "%FT%T%.fZ"
    } else if time.contains('T') {
        "%FT%T%.f"
    } else {
        "%F %T%.f"
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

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
