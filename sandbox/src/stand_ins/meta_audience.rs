//! Meta's Custom Audiences. Every audience exists but 404. Bad rows are counted and not named, and removing one of a
//! person's identifiers removes the person.

use axum::http::Method;
use serde_json::{Value, json};

use super::meta::{BASE, error};
use super::{StandIn, VendorState};
use crate::call::{Answer, Call, is_sha256, list};

pub(super) const USERS: StandIn = StandIn { api: "META_AUDIENCE", serves, answer, ..BASE };

const HASHED: [&str; 13] =
    ["EMAIL", "PHONE", "FN", "LN", "FI", "GEN", "DOBY", "DOBM", "DOBD", "CT", "ST", "ZIP", "COUNTRY"];
const PLAIN: [&str; 4] = ["MADID", "EXTERN_ID", "LOOKALIKE_VALUE", "DATA_PROCESSING_OPTIONS"];

fn serves(call: &Call) -> bool {
    let is_graph = |version: &str| version.starts_with('v') && version.contains('.');
    matches!(call.parts(0)[..], [version, _] | [version, _, "users"] if is_graph(version))
}

fn answer(call: &Call, vendor: &mut VendorState<'_>) -> Answer {
    let id = call.parts(1)[0];
    if call.bearer() != crate::TOKEN {
        return (BASE.unauthorized)();
    }
    if id == "404" {
        return error(100, 33, "Unsupported request. Object with ID '404' does not exist");
    }
    let key = format!("audience/META_AUDIENCE/{id}");
    if call.method == Method::GET {
        // Meta never tells how small a small audience is.
        let size = vendor.slot(&key).as_object().map_or(0, |members| members.len()).max(1000);
        return Answer::ok(json!({"id": id, "subtype": "CUSTOM", "approximate_count_lower_bound": size}));
    }
    let payload = &call.json()["payload"];
    let schema: Vec<_> = list(&payload["schema"]).iter().filter_map(Value::as_str).collect();
    let rows = list(&payload["data"]);
    let is_known = |key: &&str| HASHED.contains(key) || PLAIN.contains(key);
    if schema.is_empty() || !schema.iter().all(is_known) || !(1..=10_000).contains(&rows.len()) {
        return error(100, 0, "Invalid parameter");
    }
    let people = rows.iter().filter_map(|row| person(&schema, list(row)));
    let valid: Vec<_> = people.filter(|person| !vendor.refuses(person)).collect();
    for person in &valid {
        change(vendor.slot(&key), person, call.method == Method::POST);
    }
    let reply = json!({"audience_id": id, "session_id": "1", "num_received": rows.len(),
        "num_invalid_entries": rows.len() - valid.len(), "invalid_entry_samples": {}});
    let new = valid.into_iter().filter(|person| vendor.is_new(&format!("{key} {} {person}", call.method)));
    Answer::ok(reply).storing(new.collect())
}

/// The row's cells that are not blank, by key. `None` if it is invalid.
fn person(schema: &[&str], row: &[Value]) -> Option<Value> {
    let cells: Vec<_> = schema.iter().zip(row).filter(|(_, cell)| **cell != "").collect();
    let is_valid = cells.iter().all(|(key, cell)| !HASHED.contains(key) || is_sha256(cell));
    (row.len() == schema.len() && !cells.is_empty() && is_valid)
        .then(|| cells.into_iter().map(|(key, cell)| (*key, cell.clone())).collect())
}

/// The list has each identifier, with the first one that its person was known by.
fn change(members: &mut Value, person: &Value, adds: bool) {
    let mut identifiers: Vec<_> =
        ["EMAIL", "PHONE", "MADID", "EXTERN_ID"].iter().filter_map(|key| person[key].as_str()).collect();
    let by_name = json!([person["FN"], person["LN"], person["ZIP"]]).to_string();
    if identifiers.is_empty() {
        identifiers.push(&by_name);
    }
    let known_as = identifiers.iter().find_map(|identifier| members.get(identifier).cloned());
    if adds {
        let known_as = known_as.unwrap_or_else(|| identifiers[0].into());
        for identifier in identifiers {
            members[identifier] = known_as.clone();
        }
    } else if let Some(members) = members.as_object_mut() {
        members.retain(|_, person| Some(&*person) != known_as.as_ref());
    }
}
