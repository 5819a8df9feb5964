//! JSON whose records are not its top-level values: an API's envelope, or a data frame.

use std::collections::BTreeMap;

use cuttle_shared::layout::{Reading, Shape};
use cuttle_shared::slice::trim;
use cuttle_shared::text::fold;
use cuttle_shared::{Error, Result};
use serde_json::value::RawValue;

use super::json_value::{Scan, emit, flatten};
use super::known::{Known, lacking};
use super::sink::Sink;
use super::table::{header, write_json};
use super::text::Text;

/// A data frame is held whole, as its first record ends only with the file.
const LARGEST_FRAME: usize = 50_000_000;
const ENVELOPE_KEYS: [&str; 6] = ["data", "records", "rows", "results", "result", "value"];

/// The first `most` members of the object that `text` starts with, as far as the text goes, and what follows them.
fn members(text: &[u8], most: usize) -> (Vec<(String, &[u8])>, &[u8]) {
    let mut members = Vec::new();
    let Some(mut rest) = text.trim_ascii_start().strip_prefix(b"{") else { return (members, text) };
    while members.len() < most {
        let mut keys = serde_json::Deserializer::from_slice(rest).into_iter::<String>();
        let Some(Ok(key)) = keys.next() else { break };
        let Some(value) = rest[keys.byte_offset()..].trim_ascii_start().strip_prefix(b":") else { break };
        let value = value.trim_ascii_start();
        let end = Scan::of_member().end(value).unwrap_or(value.len());
        members.push((key, &value[..end]));
        rest = value[end..].trim_ascii_start();
        rest = rest.strip_prefix(b",").unwrap_or(rest);
    }
    (members, rest)
}

fn keys(object: &[u8]) -> Vec<String> {
    members(object, 500).0.into_iter().map(|(key, _)| key).collect()
}

fn is_row_number(key: &str) -> bool {
    key.parse::<u64>().is_ok()
}

/// An object is a record, as ever, unless the entry's names are found only further in.
pub(super) fn find(sample: &[u8], reading: &Reading) -> Result<Option<Shape>> {
    if let Some(path) = &reading.records {
        return Ok(Some(Shape::Under(path.clone())));
    }
    if reading.known.is_empty() {
        return Ok(None);
    }
    let known = Known::new(reading);
    let has_known = |names: &[String]| names.iter().any(|name| known.has(name));
    let (top, rest) = members(trim(sample), usize::MAX);
    let names: Vec<String> = top.iter().map(|(key, _)| key.clone()).collect();
    let Some((_, first)) = top.first() else { return Ok(None) };
    let is_only_value = rest.trim_ascii_start().strip_prefix(b"}").is_none_or(|after| trim(after).is_empty());
    if is_only_value {
        let is_column = |value: &[u8]| keys(value).first().is_some_and(|key| is_row_number(key));
        // The sample may end within the last one.
        let whole = if rest.is_empty() { &top[..(top.len() - 1).max(1)] } else { &top[..] };
        if whole.iter().all(|(_, value)| is_column(value)) && (has_known(&names) || rest.is_empty()) {
            return Ok(Some(Shape::Columns));
        }
        if names.iter().all(|name| is_row_number(name)) && has_known(&keys(first)) {
            return Ok(Some(Shape::Index));
        }
        if names[0] == "columns" && has_known(&serde_json::from_slice::<Vec<String>>(first).unwrap_or_default()) {
            return Ok(Some(Shape::Split));
        }
    }
    let mut lists = Vec::new();
    let mut has_own_fields = false;
    for (key, value) in &top {
        let prefix = fold(key) + ".";
        let is_envelope_key = ENVELOPE_KEYS.contains(&key.as_str());
        let holds_records = value.strip_prefix(b"[").is_some_and(|items| {
            has_known(&keys(items)) || (is_envelope_key && items.trim_ascii_start().starts_with(b"]"))
        });
        // OData has its records under `value`, where no amount is a list.
        let is_field = (known.has(key) && !(holds_records && key == "value"))
            || reading.known.iter().any(|name| name.starts_with(&prefix));
        if is_field {
            has_own_fields = true;
        } else if holds_records && (is_envelope_key || !reading.required.is_empty()) {
            lists.push(key);
        }
    }
    match lists[..] {
        [only] if !has_own_fields => Ok(Some(Shape::Under(only.clone()))),
        [first, ..]
            if !has_own_fields || (ENVELOPE_KEYS.contains(&first.as_str()) && lacking(&names, reading).is_some()) =>
        {
            Err(Error::Invalid(format!(
                r#"the records seem to be in a list within an object. To read that list alone, add "input": {{"records": {first:?}}} to the entry"#
            )))
        }
        _ => Ok(None),
    }
}

/// Reads what pandas' `to_json` writes, as a table. A row's line is its number, from 1.
pub(super) fn read_frame(text: &mut Text, shape: &Shape, sink: &mut dyn Sink) -> Result<()> {
    while !text.at_end {
        text.fill()?;
        if text.window().len() > LARGEST_FRAME {
            return Err(Error::Invalid(
                r#"the JSON is a data frame of over 50 MB, which is the limit: write it with orient="records""#.into(),
            ));
        }
    }
    let damaged = |error: serde_json::Error| {
        let place = format!("line {}, column {}", error.line(), error.column());
        Error::Invalid(format!("the JSON is cut short, or is not the data frame that it starts as ({place})"))
    };
    let whole: &RawValue = serde_json::from_slice(text.window()).map_err(damaged)?;
    let (top, _) = members(whole.get().as_bytes(), usize::MAX);
    let mut json = Vec::new();
    match shape {
        Shape::Columns => {
            let mut rows: BTreeMap<u64, Vec<(usize, &RawValue)>> = BTreeMap::new();
            sink.header(header(top.iter().map(|(name, _)| name))?)?;
            for (at, (_, column)) in top.iter().enumerate() {
                let cells: BTreeMap<u64, &RawValue> = serde_json::from_slice(column).map_err(damaged)?;
                if cells.len() != members(column, usize::MAX).0.len() || (at > 0 && !cells.keys().eq(rows.keys())) {
                    return Err(Error::Invalid(
                        r#"the data frame's index repeats, or differs by column: write it with orient="records""#
                            .into(),
                    ));
                }
                for (row, cell) in cells {
                    rows.entry(row).or_default().push((at, cell));
                }
            }
            for (line, given) in (1..).zip(rows.into_values()) {
                let mut cells = vec![RawValue::NULL; top.len()];
                for (at, cell) in given {
                    cells[at] = cell;
                }
                json.clear();
                write_json(&cells, &mut json);
                flatten(&mut json);
                sink.record(line, &json)?;
            }
        }
        Shape::Split => {
            let part = |name: &str| top.iter().find(|(key, _)| key == name).map_or(&b""[..], |(_, value)| value);
            let columns: Vec<String> = serde_json::from_slice(part("columns")).map_err(damaged)?;
            let rows: Vec<&RawValue> = serde_json::from_slice(part("data")).map_err(damaged)?;
            sink.header(header(&columns)?)?;
            for (line, row) in (1..).zip(rows) {
                json.clear();
                json.extend_from_slice(row.get().as_bytes());
                flatten(&mut json);
                if serde_json::from_str::<Vec<&RawValue>>(row.get()).is_ok_and(|cells| cells.len() == columns.len()) {
                    sink.record(line, &json)?;
                } else {
                    sink.unreadable(line, "INVALID_ROW", "the row does not have a cell for each column", &json)?;
                }
            }
        }
        Shape::Index | Shape::Under(_) => {
            for (line, (_, record)) in (1..).zip(top) {
                json.clear();
                json.extend_from_slice(record);
                flatten(&mut json);
                emit(line, &json, sink)?;
            }
        }
    }
    Ok(())
}
