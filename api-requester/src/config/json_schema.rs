//! The config's JSON Schema.

use cuttle_api_client::config::schema::{self, Key, Kind};
use cuttle_records::SUPPRESS_KEYS;
use cuttle_sdk::host::COMMON;
use serde_json::{Value, json};

use super::registry;
use super::settings::ROUTE;
use crate::alerts::WEBHOOK;

/// For editors. It knows each key and its type; `cuttle check` knows more. `sections` are further top-level
/// objects of named entries, each with the keys that its entries may have.
pub fn json_schema(sections: &[(&str, Vec<Key>)]) -> Value {
    let mut properties =
        json!({"$schema": {"type": "string"}, "routes": schema::json_schema(Kind::List(&Kind::Object(ROUTE)))});
    properties["alerts"] = json!({"type": "array", "items": schema::object_schema(&WEBHOOK.keys())});
    properties["suppress"] = schema::object_schema(SUPPRESS_KEYS);
    for (name, keys) in sections {
        properties[name] = json!({"type": "object", "additionalProperties": schema::object_schema(keys)});
    }
    for spec in registry::all() {
        let entry = json!({"allOf": [schema::json_schema(Kind::Object(spec.keys)), {"$ref": "#/definitions/common"}]});
        properties[spec.code] = json!({"description": spec.title, "type": "object", "additionalProperties": entry});
    }
    let mut common = schema::json_schema(Kind::Object(COMMON));
    // Some targets know their vendor's `tokenUrl`.
    common["properties"]["auth"]["properties"]["oauth"]["required"] = json!(["clientId"]);
    json!({
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Cuttle's config_api.json",
        "type": "object",
        "properties": properties,
        "definitions": {"common": common},
    })
}
