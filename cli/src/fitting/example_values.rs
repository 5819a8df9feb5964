//! What an example entry says about its sample file's rows. Of any other file, that would be a guess.

use cuttle_api_requester::{ColumnUse, TargetInfo};
use serde_json::Value;

const CURRENCY: &str = "currency";

/// The keys of such defaults, with their meanings.
const DEFAULTS: &[(&str, &str)] = &[
    ("currency", CURRENCY),
    ("currencyCode", CURRENCY),
    ("ConversionCurrencyCode", CURRENCY),
    ("ConversionName", "event or conversion name"),
    ("name", "event or conversion name"),
    ("event", "event or conversion name"),
    ("event_name", "event or conversion name"),
    ("adjustmentType", "adjustment type"),
];

/// A default that an example has.
pub(super) struct ExampleValue {
    /// A JSON pointer to the object that has it.
    section: String,
    key: &'static str,
    meaning: &'static str,
    example: Value,
}

impl ExampleValue {
    pub(super) fn all_in(entry: &Value, target: &TargetInfo) -> Vec<Self> {
        let mut found = Vec::new();
        collect(entry, "", &mut found);
        found.retain(|value| target.fields.iter().any(|field| field.meaning == Some(value.meaning)));
        found
    }

    pub(super) fn is_currency(&self) -> bool {
        self.meaning == CURRENCY
    }

    pub(super) fn remove_from(&self, entry: &mut Value) {
        if let Some(section) = entry.pointer_mut(&self.section).and_then(Value::as_object_mut) {
            section.shift_remove(self.key);
        }
    }

    /// `None` if the file has a column for it.
    pub(super) fn question(&self, uses: &[ColumnUse]) -> Option<String> {
        let Self { section, key, meaning, example } = self;
        if uses.iter().any(|column| column.meaning == Some(meaning) && !column.fields.is_empty()) {
            return None;
        }
        let section = section.trim_start_matches('/').replace('/', ".");
        Some(format!("For rows that state no {meaning}, add yours to {section}, as in:\n  \"{key}\": {example}"))
    }
}

fn collect(value: &Value, section: &str, found: &mut Vec<ExampleValue>) {
    for (at, item) in value.as_array().into_iter().flatten().enumerate() {
        collect(item, &format!("{section}/{at}"), found);
    }
    for (name, member) in value.as_object().into_iter().flatten() {
        match DEFAULTS.iter().find(|(key, _)| key == name && member.is_string()) {
            Some((key, meaning)) => {
                found.push(ExampleValue { section: section.to_owned(), key, meaning, example: member.clone() });
            }
            None => collect(member, &format!("{section}/{name}"), found),
        }
    }
}
