//! Checking the config's `sources` and `after`.

use std::collections::BTreeMap;

use cuttle_api_client::client::{Key, Kind};
use cuttle_api_client::config::destination::entries_of;
use cuttle_api_client::config::file::{ConfigFile, Targets};
use cuttle_shared::file_name::is_name;
use serde_json::{Value, json};

use crate::after::AFTER;
use crate::definition::{Definition, Tenant};
use crate::error::EntryError;
use crate::kinds::{self, SourceKind};
use crate::overwrite::Delivery;
use crate::schedule;

const NAME_RULE: &str = "a name must be up to 90 letters, digits, _ and -, and begin with a letter or a digit";
/// They are about a run, which all tenants share.
const SHARED_KEYS: [&str; 4] = ["kind", "schedule", "concurrency", "slowAfterMinutes"];

/// The errors that a tenant's check has added to the config.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("; "))]
struct TenantErrors(Vec<String>);

/// Checks `sources` and `after`, and has what is usable of them stored with the config.
pub fn check(config: &mut ConfigFile<impl Targets>) {
    let mut sources = Vec::new();
    let mut deliveries = Vec::new();
    for (name, entry) in named_entries(config, "sources") {
        if let Some(source) = check_source(config, Definition::unchecked(name, entry), &mut deliveries) {
            sources.push(source);
        }
    }
    refuse_overwriting(config, &mut sources, &deliveries);
    for source in &mut sources {
        let replacing = deliveries.iter().filter(|delivery| delivery.source == source.name && delivery.replaces());
        source.replacing = Some(replacing.map(|delivery| delivery.tenant.clone()).collect());
    }
    sources.retain(|source| source.refusals.len() < source.tenants().len());

    let mut calls = Vec::new();
    for (name, entry) in named_entries(config, "after") {
        if let Some(call) = check_after(config, &name, &entry, &sources) {
            calls.push(call);
        }
    }
    config.keep_setting("sources", json!(sources));
    config.keep_setting("after", calls.into());
}

/// For the JSON Schema: a source may have the keys of any kind, and may leave any of them to its tenants.
pub fn sections() -> Vec<(&'static str, Vec<Key>)> {
    let keys = kinds::ALL.iter().flat_map(|kind| kind.call_spec.keys()).map(|key| Key {
        required: key.name == "kind",
        kind: if key.name == "watermark" { Kind::Map(&Kind::Any) } else { key.kind },
        ..key
    });
    vec![("sources", keys.collect()), ("after", AFTER.keys())]
}

/// The OAuth scope of each kind of source that is Google's, by the kind's name.
pub fn google_scopes() -> Vec<(&'static str, &'static str)> {
    kinds::ALL.iter().filter_map(|kind| Some((kind.name, kind.call_spec.scope()?))).collect()
}

/// A section's entries, without those whose names could not be part of a file's name or a document's id.
fn named_entries(config: &mut ConfigFile<impl Targets>, section: &str) -> Vec<(String, Value)> {
    let entries = match config.section(section) {
        Value::Object(entries) => entries,
        Value::Null => return Vec::new(),
        _ => {
            config.errors.push(format!("{section} must be an object of named entries"));
            return Vec::new();
        }
    };
    let mut usable = Vec::new();
    for (name, entry) in entries {
        if is_id(&name) {
            usable.push((name, entry));
        } else {
            config.errors.push(format!("{section}.{name}: {NAME_RULE}"));
        }
    }
    usable
}

fn is_id(name: &str) -> bool {
    is_name(name) && !name.starts_with(['_', '-'])
}

/// A source with one unusable tenant is kept: that tenant then fails at each pull, where it is seen.
fn check_source(
    config: &mut ConfigFile<impl Targets>,
    written: Definition,
    deliveries: &mut Vec<Delivery>,
) -> Option<Definition> {
    let kind = check_shared_keys(config, &written)?;
    let mut first_usable = None;
    let mut refusals = BTreeMap::new();
    for tenant in written.tenants() {
        let path = written.path(&tenant.id);
        let entry = match check_tenant(config, kind, &path, &tenant) {
            Ok(entry) => entry,
            Err(errors) => {
                refusals.insert(tenant.id, errors.to_string());
                continue;
            }
        };
        if first_usable.is_none() {
            first_usable = Some(entry.clone());
        }
        for to in entries_of(&entry["to"]) {
            let Some(destination) = config.destination_of(&to, tenant.placeholders()) else { continue };
            deliveries.push(Delivery {
                source: written.name.clone(),
                tenant: tenant.id.clone(),
                path: path.clone(),
                entry: entry.clone(),
                to,
                destination,
            });
        }
    }
    written.with_checked(first_usable?, refusals)
}

/// The source's kind, unless something is wrong that leaves no tenant usable.
fn check_shared_keys(config: &mut ConfigFile<impl Targets>, written: &Definition) -> Option<&'static SourceKind> {
    let path = format!("sources.{}", written.name);
    let Some(kind) = kinds::find(&written.kind) else {
        config.errors.push(format!("{path}.kind must be one of {}", kinds::ALL.map(|kind| kind.name).join(", ")));
        return None;
    };

    let tenants = written.tenants();
    let has_tenants = !written.entry["tenants"].is_null();
    let is_malformed = |tenant: &Tenant| !is_id(&tenant.id) || !tenant.entry.is_object();
    if has_tenants && (tenants.is_empty() || tenants.iter().any(is_malformed)) {
        config.errors.push(format!("{path}.tenants must be an object with an object for each tenant; {NAME_RULE}"));
        return None;
    }

    if let Some(own_values) = written.entry["tenants"].as_object() {
        for key in SHARED_KEYS {
            if own_values.values().any(|own| !own[key].is_null()) {
                config.errors.push(format!("{path}.{key} is the same for all tenants: take it out of theirs"));
                return None;
            }
        }
    }
    for key in ["concurrency", "slowAfterMinutes"] {
        if written.entry[key].as_str().is_some_and(|text| text.contains("${")) {
            config.warnings.push(format!("{path}.{key} cannot be a reference, and is ignored"));
        }
    }
    Some(kind)
}

/// The tenant's entry with its values typed.
fn check_tenant(
    config: &mut ConfigFile<impl Targets>,
    kind: &SourceKind,
    path: &str,
    tenant: &Tenant,
) -> Result<Value, TenantErrors> {
    let earlier_errors = config.errors.len();
    let checked = config.check(&tenant.entry, path, &kind.call_spec.keys(), Some(tenant.placeholders()), check_entry);
    if checked.is_some()
        && let Some(error) = kind.call_spec.fault(path, &tenant.entry, tenant.placeholders())
    {
        config.errors.push(error);
    }
    let errors = &config.errors[earlier_errors..];
    match checked {
        Some(entry) if errors.is_empty() => Ok(entry),
        _ => Err(TenantErrors(errors.to_vec())),
    }
}

/// The callback of `ConfigFile::check`, which takes its errors as words.
fn check_entry(config: &ConfigFile<impl Targets>, entry: &Value) -> Result<(), String> {
    // A file from Drive can name its target itself.
    if entry["kind"] != "drive" || !entry["to"].is_null() {
        config.has_entries("to", &entry["to"])?;
    }
    check_values(entry).map_err(|error| error.to_string())
}

/// The rules that the types of the keys cannot state: those of every source, then the kind's own.
fn check_values(entry: &Value) -> Result<(), EntryError> {
    if let Some(schedule) = entry["schedule"].as_str() {
        schedule.parse::<croner::Cron>().map_err(EntryError::Schedule)?;
    }
    let knows_age = entry["watermark"].is_object() || matches!(entry["kind"].as_str(), Some("drive" | "meta_insights"));
    if entry["staleAfterHours"].is_number() && !knows_age {
        return Err(EntryError::StaleWithoutWatermark);
    }
    if let Some(name) = entry["timeZone"].as_str() {
        schedule::zone_named(name).map_err(EntryError::TimeZone)?;
    }
    match entry["kind"].as_str().and_then(kinds::find) {
        Some(kind) => (kind.check)(entry),
        None => Ok(()),
    }
}

/// It comes after each source's own check, because two sources may share a destination.
fn refuse_overwriting(config: &mut ConfigFile<impl Targets>, sources: &mut [Definition], deliveries: &[Delivery]) {
    for delivery in deliveries {
        if let Some(error) = delivery.sure_loss(deliveries)
            && let Some(source) = sources.iter_mut().find(|source| source.name == delivery.source)
        {
            config.errors.push(error.clone());
            source.refusals.insert(delivery.tenant.clone(), error);
        }
        if let Some(warning) = delivery.possible_loss(deliveries)
            && !config.warnings.contains(&warning)
        {
            config.warnings.push(warning);
        }
    }
}

/// The call as it is stored. One that waits for an unusable source would never be made, so it is refused.
fn check_after(
    config: &mut ConfigFile<impl Targets>,
    name: &str,
    entry: &Value,
    sources: &[Definition],
) -> Option<Value> {
    let checked = config.check(entry, &format!("after.{name}"), &AFTER.keys(), None, |_, _| Ok(()))?;
    let awaited: Vec<&Value> = checked["sources"].as_array().into_iter().flatten().collect();
    let is_usable = |name: &Value| sources.iter().any(|source| *name == source.name);
    if awaited.is_empty() || !awaited.iter().copied().all(is_usable) {
        config.errors.push(format!("after.{name}.sources must name usable sources of the config"));
        return None;
    }
    let alert = checked["alert"] == true;
    if checked["url"].is_null() && !(alert && entry["url"].is_null()) {
        config.errors.push(format!("after.{name}.url is missing"));
        return None;
    }
    Some(json!({"name": name, "sources": awaited, "entry": entry, "alert": alert}))
}
