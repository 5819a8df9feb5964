//! The config's own top-level keys, and its JSON Schema.

use std::collections::BTreeMap;

use cuttle_shared::QueueId;
use cuttle_shared::model::{Setting, Webhook};
use serde_json::{Value, json};

use super::schema::{self, COMMON, Key, Kind, required};
use super::{ConfigFile, Values, walk};
use crate::alerts::WEBHOOK;
use crate::targets;

const ROUTE: &[Key] = &[required("pattern", Kind::Any), required("to", Kind::Fixed)];

impl ConfigFile {
    pub(super) fn add_settings(&mut self, root: &Value) {
        let routes = self.list(root, "routes", ROUTE, |config, route| {
            regex::Regex::new(route["pattern"].as_str().unwrap_or("("))
                .map_err(|_| "pattern is not a regular expression")?;
            config.has_entry("to", &route["to"])
        });
        let alerts = self.list(root, "alerts", &WEBHOOK.keys(), |config, webhook| {
            let mut expected = webhook["expect"].as_object().into_iter().flatten();
            expected.try_for_each(|(entry, _)| config.has_entry(&format!("expect.{entry}"), &json!(entry)))?;
            let share = ["failedShare", "lowShare"]
                .into_iter()
                .find(|key| webhook[key].as_f64().is_some_and(|share| share > 1.0));
            share.map_or(Ok(()), |key| Err(format!("{key} must be from 0 to 1")))
        });
        // Those who raise alerts read the rules. Only the sender reads the rest, with its secrets.
        let webhook = |(entry, mut rules): (Value, Value)| {
            let id = cuttle_shared::digest(&[
                &entry["kind"].to_string(),
                &entry["url"].to_string(),
                &entry["headers"].to_string(),
            ]);
            (rules["id"], rules["entry"]) = (id.into(), entry);
            json!(serde_json::from_value::<Webhook>(rules).unwrap_or_default())
        };
        self.keep_setting("routes", routes.into_iter().map(|(route, _)| route).collect());
        self.keep_setting("alerts", alerts.into_iter().map(webhook).collect());
    }

    /// A top-level key as it was written, for whoever knows it to check.
    pub fn section(&self, name: &str) -> Value {
        self.root[name].clone()
    }

    /// Has a top-level key stored with the config, unless it is empty.
    pub fn keep_setting(&mut self, id: &str, usable: Value) {
        if usable != json!([]) && usable != json!({}) {
            self.settings.push(Setting { id: id.into(), json: usable.to_string(), folder: self.folder.clone() });
        }
    }

    /// `key` is what names the entry.
    pub fn has_entry(&self, key: &str, to: &Value) -> Result<(), String> {
        let id = to.as_str().and_then(QueueId::parse).unwrap_or_default();
        match cuttle_shared::nearest(&id, self.entries.iter().map(|entry| &*entry.id)) {
            _ if self.entries.iter().any(|entry| entry.id == id) => Ok(()),
            Some(near) => Err(format!("{key} names no entry of the config: did you mean {near}?")),
            None => Err(format!("{key} names no entry of the config: write it as API.config")),
        }
    }

    /// The usable items of a list, each as written and as checked.
    fn list(&mut self, root: &Value, name: &str, keys: &[Key], check: Check) -> Vec<(Value, Value)> {
        if !root[name].is_null() && !root[name].is_array() {
            self.errors.push(format!("{name} must be a list"));
        }
        let items = root[name].as_array().into_iter().flatten().enumerate();
        items
            .filter_map(|(at, item)| {
                Some((item.clone(), self.check(item, &format!("{name}[{at}]"), keys, None, check)?))
            })
            .collect()
    }

    /// An item with its values typed, if it is usable. What is wrong with it is noted. `values` fill its placeholders.
    pub fn check(
        &mut self,
        item: &Value,
        path: &str,
        keys: &[Key],
        values: Option<BTreeMap<String, String>>,
        check: Check,
    ) -> Option<Value> {
        let (value, mut findings) = walk(item, keys, path, &Values { appended: values, ..Values::default() });
        if findings.errors.is_empty() {
            findings.errors.extend(check(self, &value).err().map(|fault| format!("{path}.{fault}")));
        }
        self.warnings.extend(findings.warnings);
        self.plain_secrets.extend(findings.plain_secrets);
        self.errors.extend_from_slice(&findings.errors);
        findings.errors.is_empty().then_some(value)
    }
}

/// `Err` begins with the key that is at fault.
type Check = fn(&ConfigFile, &Value) -> Result<(), String>;

/// For editors. It knows each key and its type; `cuttle check` knows more. `sections` are further top-level
/// objects of named entries, each with the keys that its entries may have.
pub fn json_schema(sections: &[(&str, Vec<Key>)]) -> Value {
    let mut properties =
        json!({"$schema": {"type": "string"}, "routes": schema::json_schema(Kind::List(&Kind::Object(ROUTE)))});
    properties["alerts"] = json!({"type": "array", "items": schema::object_schema(&WEBHOOK.keys())});
    for (name, keys) in sections {
        properties[name] = json!({"type": "object", "additionalProperties": schema::object_schema(keys)});
    }
    for spec in targets::ALL {
        let entry = json!({"allOf": [schema::json_schema(Kind::Object(spec.keys)), {"$ref": "#/definitions/common"}]});
        properties[spec.code] = json!({"description": spec.title, "type": "object", "additionalProperties": entry});
    }
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Cuttle's config_api.json",
        "type": "object",
        "properties": properties,
        "definitions": {"common": schema::json_schema(Kind::Object(COMMON))},
    })
}
