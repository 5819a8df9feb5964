//! Looking up `${env:…}`, `${file:…}` and `${secret:…}`, at sending.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::Value;

use super::entry::locate;
use super::template::{Part, parts};
use crate::auth::Keyring;
use crate::target::Trouble;

/// The values that were found, and the trouble with each that was not.
pub(crate) async fn references(
    raw: &Value,
    folder: Option<&str>,
    keyring: &Keyring,
) -> (BTreeMap<String, String>, Vec<Trouble>) {
    let (mut names, mut found, mut faults) = (BTreeSet::new(), BTreeMap::new(), Vec::new());
    collect(raw, &mut names);
    for name in names {
        let value = match name.split_once(':') {
            Some(("env", variable)) => {
                std::env::var(variable).map_err(|_| Trouble::Setup("the variable is not set".into()))
            }
            Some(("file", path)) => tokio::fs::read_to_string(locate(path, folder.map(Path::new)))
                .await
                .map(|text| text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
                .map_err(|error| Trouble::Setup(error.to_string())),
            _ if keyring.is_offline() => continue,
            other => keyring.secret(other.map_or(name, |(_, secret)| secret)).await,
        };
        match value {
            Ok(value) if value.is_empty() => faults.push(Trouble::Setup(format!("${{{name}}} is empty"))),
            Ok(value) => drop(found.insert(name.to_owned(), value)),
            Err(trouble) => faults.push(trouble.within(&format!("${{{name}}} cannot be resolved: "))),
        }
    }
    (found, faults)
}

fn collect<'a>(value: &'a Value, names: &mut BTreeSet<&'a str>) {
    match value {
        Value::String(text) => {
            names.extend(
                parts(text)
                    .into_iter()
                    .filter_map(|part| if let Part::Reference(name) = part { Some(name) } else { None }),
            );
        }
        Value::Array(items) => items.iter().for_each(|item| collect(item, names)),
        Value::Object(members) => members.values().for_each(|member| collect(member, names)),
        _ => {}
    }
}
