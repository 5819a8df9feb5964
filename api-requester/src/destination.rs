//! What a file does to the rows that are at its destination already, for whoever decides what is sent there.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::config::{Entry, Values};
use crate::{ConfigFile, targets};

#[derive(Debug)]
pub struct Destination {
    /// Equal for two entries that write to one table, sheet or file.
    pub place: String,
    pub effect: Effect,
}

#[derive(Debug)]
pub enum Effect {
    /// Each file takes the place of all that was there. `remedy` says how the entry would keep it.
    Replaces { remedy: &'static str },
    /// A row takes the place of the one with the same keys.
    Merges(MergeKeys),
}

/// Each name by which a record's field can reach a key column.
#[derive(Debug)]
pub struct MergeKeys(Vec<String>);

impl MergeKeys {
    fn of(entry: &Value) -> Self {
        let mut names: Vec<_> = items(&entry["keys"]).iter().filter_map(Value::as_str).map(fold).collect();
        let is_among = |names: &[String], name: &str| names.contains(&fold(name));
        let columns = items(&entry["schema"])
            .iter()
            .filter(|column| is_among(&names, column["name"].as_str().unwrap_or_default()));
        let sources: Vec<_> = columns.filter_map(|column| column["source"].as_str()).map(fold).collect();
        names.extend(sources);
        let rules = entry["mapping"].as_object().into_iter().flatten().filter(|(name, _)| is_among(&names, name));
        let mapped: Vec<_> = rules.filter_map(|(_, rule)| rule["column"].as_str()).map(fold).collect();
        names.extend(mapped);
        Self(names)
    }

    pub fn include(&self, field: &str) -> bool {
        self.0.contains(&fold(field))
    }
}

fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// Fields find their columns whatever their case and punctuation.
fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Destination {
    /// Where the entry `to` puts a file with these `appended` values. `None` if files only add to what is there, or
    /// the entry is unusable.
    pub fn of(config: &ConfigFile, to: &str, appended: BTreeMap<String, String>) -> Option<Self> {
        let stored = config.entries.iter().find(|entry| *entry.id == *to && entry.error.is_none())?;
        let api = stored.id.api();
        let raw = stored.entry.parse().ok()?;
        let values = Values { appended: Some(appended), ..Values::default() };
        let entry = Entry::read(&stored.id, targets::find(api)?, &raw, &values, None).value;
        let has_fixed_name =
            entry["fileName"].as_str().is_some_and(|name| !name.contains("TIMESTAMP") && !name.ends_with('/'));
        let replaces = |remedy| Effect::Replaces { remedy };
        let table = ["/project", "/dataset", "/table"];
        let (effect, place): (_, &[&str]) = match api {
            "BQ" if entry["mode"] == "truncate" => (replaces("set its `mode` to merge or append"), &table),
            "BQ" if entry["mode"] == "merge" => (Effect::Merges(MergeKeys::of(&entry)), &table),
            "GS" => (replaces("send to a table instead"), &["/spreadsheetId", "/spreadsheetUrl", "/sheetName"]),
            "SFTP" if has_fixed_name => (
                replaces("put TIMESTAMP in its `fileName`"),
                &["/sftp/host", "/sftp/port", "/sftp/username", "/fileName"],
            ),
            "FILE" if has_fixed_name => (replaces("put TIMESTAMP in its `fileName`"), &["/folder", "/fileName"]),
            _ => return None,
        };
        let place: Vec<_> = place.iter().map(|pointer| entry.pointer(pointer)).collect();
        Some(Self { place: json!([api, place]).to_string(), effect })
    }
}
