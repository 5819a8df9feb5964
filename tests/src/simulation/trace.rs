//! With `TRACE=1`, a simulation prints each change to the ledger and each request, to show how a seed broke a check.

use std::fmt::Arguments;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::Value;

static IS_ON: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TRACE").is_some());

pub(super) fn event(at: Duration, process: u64, what: Arguments<'_>) {
    if *IS_ON {
        println!("{:.3} p{process} {what}", at.as_secs_f64());
    }
}

/// Prints the fields that a write changes.
pub(super) fn write(at: Duration, process: u64, document: &(&str, String), old: Option<&Value>, new: &Value) {
    if *IS_ON {
        let mut changes = Vec::new();
        collect_changes("", old.unwrap_or(&Value::Null), new, &mut changes);
        let (collection, id) = document;
        event(at, process, format_args!("{collection} {id}{}", changes.concat()));
    }
}

fn collect_changes(path: &str, old: &Value, new: &Value, changes: &mut Vec<String>) {
    let Some(fields) = new.as_object() else {
        if old != new {
            changes.push(format!(" {path}={new}"));
        }
        return;
    };
    let removed = old.as_object().into_iter().flat_map(|old| old.keys()).filter(|key| !fields.contains_key(*key));
    for key in fields.keys().chain(removed) {
        collect_changes(&format!("{path}.{key}"), &old[key], &new[key], changes);
    }
}
