//! The config's own top-level keys, and its JSON Schema.

use cuttle_shared::QueueId;
use cuttle_shared::model::Setting;
use serde_json::{Value, json};

use super::schema::{self, COMMON, Key, Kind, required};
use super::{ConfigFile, Values, walk};
use crate::targets;

const ROUTE: &[Key] = &[required("pattern", Kind::Any), required("to", Kind::Fixed)];

impl ConfigFile {
    pub(super) fn add_settings(&mut self, root: &Value, folder: Option<&str>) {
        let routes = self.list(root, "routes", ROUTE, |config, route| {
            regex::Regex::new(route["pattern"].as_str().unwrap_or("("))
                .map_err(|_| "pattern is not a regular expression")?;
            config.has_entry(&route["to"])
        });
        for (id, usable) in [("routes", routes)] {
            self.settings.extend(usable.map(|usable| Setting {
                id: id.into(),
                json: usable.to_string(),
                folder: folder.map(str::to_owned),
            }));
        }
    }

    fn has_entry(&self, to: &Value) -> Result<(), String> {
        let id = to.as_str().and_then(QueueId::parse).unwrap_or_default();
        match cuttle_shared::nearest(&id, self.entries.iter().map(|entry| &*entry.id)) {
            _ if self.entries.iter().any(|entry| entry.id == id) => Ok(()),
            Some(near) => Err(format!("to names no entry of the config: did you mean {near}?")),
            None => Err("to names no entry of the config: write it as API.config".into()),
        }
    }

    /// The usable items of a list, as they were written.
    fn list(&mut self, root: &Value, name: &str, keys: &[Key], check: Check) -> Option<Value> {
        let Some(items) = root.get(name)?.as_array() else {
            self.errors.push(format!("{name} must be a list"));
            return None;
        };
        Some(
            items
                .iter()
                .enumerate()
                .filter(|(at, item)| self.is_usable(item, &format!("{name}[{at}]"), keys, check))
                .map(|(_, item)| item.clone())
                .collect(),
        )
    }

    fn is_usable(&mut self, item: &Value, path: &str, keys: &[Key], check: Check) -> bool {
        let (value, mut findings) = walk(item, keys, path, &Values::default());
        if findings.errors.is_empty() {
            findings.errors.extend(check(self, &value).err().map(|fault| format!("{path}.{fault}")));
        }
        self.warnings.extend(findings.warnings);
        self.plain_secrets.extend(findings.plain_secrets);
        self.errors.extend_from_slice(&findings.errors);
        findings.errors.is_empty()
    }
}

/// `Err` begins with the key that is at fault.
type Check = fn(&ConfigFile, &Value) -> Result<(), String>;

/// For editors. It knows each key and its type; `cuttle check` knows more.
pub fn json_schema() -> Value {
    let mut properties =
        json!({"$schema": {"type": "string"}, "routes": schema::json_schema(Kind::List(&Kind::Object(ROUTE)))});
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
