//! The targets, described for people.

use cuttle_sdk::config::schema::{Key, Kind};
use cuttle_sdk::input::{Field, Meaning};
use cuttle_sdk::target::{Quota, Spec};
use serde::Serialize;

use super::registry;

/// A target, as `cuttle apis` and `cuttle init` need it.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TargetInfo {
    pub code: &'static str,
    pub name: &'static str,
    /// `records` or `file`.
    pub input: &'static str,
    /// What one quota covers: `api` or `config`.
    pub quota: &'static str,
    pub qps: f64,
    pub max_qps: Option<f64>,
    pub records_per_request: Option<u64>,
    pub max_records_per_request: Option<u64>,
    pub scope: Option<&'static str>,
    /// Whether it is reached over HTTP, and so has a stand-in in the sandbox.
    pub sandbox: bool,
    /// The keys of its entries, besides those that every entry has.
    pub keys: Vec<KeyInfo>,
    pub fields: Vec<FieldInfo>,
    /// Whether `input.identifiers` has a bearing on it.
    #[serde(skip)]
    pub has_personal_fields: bool,
    /// What `auth.oauth.keepRefreshToken` is unless an entry says.
    #[serde(skip)]
    pub keeps_refresh_token: bool,
    #[serde(skip)]
    pub example_entry: &'static str,
    #[serde(skip)]
    pub example_file: &'static str,
}

#[derive(Debug, Serialize)]
pub struct FieldInfo {
    pub path: String,
    #[serde(rename = "type")]
    pub kind: &'static str,
    /// What it holds, in the shared vocabulary.
    pub meaning: Option<&'static str>,
    /// Other headers that a column or a key may have.
    pub aliases: &'static [&'static str],
}

/// One key of a config entry.
#[derive(Debug, Serialize)]
pub struct KeyInfo {
    /// With dots between a section and its keys.
    pub path: String,
    #[serde(rename = "type")]
    pub kind: &'static str,
    /// The values that it may have, if they are few.
    pub choices: &'static [&'static str],
    /// Within its section, which may itself be optional.
    pub required: bool,
    pub description: &'static str,
}

impl TargetInfo {
    /// Whether its records are conversions, which count twice if they are sent twice.
    pub fn takes_conversions(&self) -> bool {
        let signs = [Meaning::OrderId, Meaning::CallStartTime].map(|meaning| Some(meaning.name()));
        self.fields.iter().any(|field| signs.contains(&field.meaning))
    }
}

/// `keys` and the keys inside them, in the order of their declaration.
fn describe_keys(keys: &[Key], prefix: &str) -> Vec<KeyInfo> {
    let mut described = Vec::new();
    for key in keys {
        let path = format!("{prefix}{}", key.name);
        let kind = describe_kind(key.kind);
        let choices = if let Kind::OneOf(choices) = key.kind { choices } else { &[] };
        described.push(KeyInfo { path: path.clone(), kind, choices, required: key.required, description: key.help() });
        match key.kind {
            Kind::Object(inner) | Kind::Open(inner) => described.extend(describe_keys(inner, &format!("{path}."))),
            Kind::List(Kind::Object(inner) | Kind::Open(inner)) => {
                described.extend(describe_keys(inner, &format!("{path}.0.")));
            }
            _ => {}
        }
    }
    described
}

fn describe_kind(kind: Kind) -> &'static str {
    match kind {
        Kind::OneOf(_) | Kind::Text | Kind::Fixed | Kind::Path => "text",
        Kind::Secret => "secret",
        Kind::Url | Kind::UrlTemplate => "URL",
        Kind::Template => "template",
        Kind::Number => "number",
        Kind::Count | Kind::Port => "whole number",
        Kind::Flag => "true or false",
        Kind::List(_) => "list",
        Kind::Object(_) | Kind::Open(_) | Kind::Map(_) | Kind::Headers => "object",
        Kind::OneOrMore(_) => "text or list",
        Kind::Short(_) => "text or object",
        Kind::Switch(_) => "true or object",
        Kind::Any => "any",
    }
}

/// Of several fields with one meaning, the first gets its headers.
fn other_headers(spec: &Spec, field: &Field) -> &'static [&'static str] {
    let first = spec.fields.iter().find(|other| other.meaning == field.meaning);
    match field.meaning {
        Some(meaning) if first.is_some_and(|first| first.path == field.path) => meaning.headers(),
        _ => field.aliases,
    }
}

/// Every target, in the registry's order.
pub fn target_info() -> Vec<TargetInfo> {
    let describe = |spec: &Spec| TargetInfo {
        code: spec.code,
        name: spec.title,
        input: if spec.intake.is_bytes() { "file" } else { "records" },
        quota: if spec.quota == Quota::PerApi { "api" } else { "config" },
        qps: spec.qps.0,
        max_qps: spec.qps.1,
        records_per_request: (!spec.intake.is_bytes()).then_some(spec.rows.0 as u64),
        max_records_per_request: spec.rows.1.map(|most| most as u64),
        scope: spec.scope,
        sandbox: spec.http,
        keys: describe_keys(spec.keys, ""),
        fields: spec
            .fields
            .iter()
            .map(|field| FieldInfo {
                path: field.path.replace('#', "0"),
                kind: field.kind.describe(),
                meaning: field.meaning.map(Meaning::name),
                aliases: other_headers(spec, field),
            })
            .collect(),
        has_personal_fields: spec.fields.iter().any(|field| field.meaning.is_some_and(Meaning::is_personal)),
        keeps_refresh_token: spec.oauth.contains(&("keepRefreshToken", "true")),
        example_entry: spec.example.0,
        example_file: spec.example.1,
    };
    registry::all().map(describe).collect()
}
