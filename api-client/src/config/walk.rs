//! Checks an entry against its keys, fills in its `${…}`, and gives each value its declared type.
//! No message here quotes a value: it may be a secret.

use std::collections::BTreeMap;

use cuttle_shared::nearest;
use serde_json::{Map, Value};

use super::redact::{Redactor, is_sensitive};
use super::schema::{Key, Kind, paths};
use super::template::{FIELD, Part, escape, is_in_host, parts};

/// What is known of the values that `${…}` stands for.
#[derive(Default)]
pub struct Values {
    /// Resolved references. One that is not here gets a stand-in, so that the rest can still be checked.
    pub references: BTreeMap<String, String>,
    /// The file's `appended` values; `None` while there is no file.
    pub appended: Option<BTreeMap<String, String>>,
}

#[derive(Debug, Default)]
pub struct Findings {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    /// Paths of secrets that are written out in the entry.
    pub plain_secrets: Vec<String>,
    /// By path: the reference, such as `file:token`, of each secret that is nothing but one.
    pub secret_references: BTreeMap<String, String>,
    /// Whether a file's name has a say in the entry.
    pub has_placeholders: bool,
    /// The values of the file's name that have gone into the entry, secrets aside.
    pub appended: BTreeMap<String, String>,
    pub unfilled: bool,
    pub redactor: Redactor,
}

pub(crate) fn walk(entry: &Value, keys: &[Key], root: &str, values: &Values) -> (Value, Findings) {
    let mut walk = Walk { values, everywhere: paths(keys, root), findings: Findings::default() };
    let value = walk.object(entry, keys, false, root).unwrap_or_default();
    (value, walk.findings)
}

/// Keys that people put inside a vendor's section by mistake, and that no vendor has.
const RATE_KEYS: [&str; 4] = ["qps", "recordsPerRequest", "numberOfThreads", "maxInstances"];

/// Whether a key that belongs at `place` is out of place under `path`, rather than the user's own word. What goes to
/// the API as it is may well have a `format` or a `scope`.
fn may_stray(place: &str, path: &str, open: bool) -> bool {
    let section = |path: &str| path.split(['.', '[']).nth(2).map(str::to_owned);
    let in_section = place.split('.').count() > 3;
    !open
        || (in_section && section(place) == section(path))
        || (!in_section && RATE_KEYS.iter().any(|key| place.ends_with(key)))
}

struct Walk<'a> {
    values: &'a Values,
    everywhere: Vec<(&'static str, String)>,
    findings: Findings,
}

impl Walk<'_> {
    fn wrong<T>(&mut self, path: &str, expected: &str) -> Option<T> {
        self.findings.errors.push(format!("{path} must be {expected}"));
        None
    }

    fn object(&mut self, value: &Value, keys: &[Key], open: bool, path: &str) -> Option<Value> {
        let Some(members) = value.as_object() else { return self.wrong(path, "an object") };
        let mut out = Map::new();
        let mut meant = Vec::new();
        for (name, value) in members.iter().filter(|(_, value)| !value.is_null()) {
            let here = format!("{path}.{name}");
            let near = nearest(name, keys.iter().map(|key| key.name));
            if let Some(key) = keys.iter().find(|key| key.name == name) {
                if let Some(value) = self.value(value, key.kind, &here) {
                    out.insert(name.clone(), value);
                }
            } else if let Some((_, place)) = self
                .everywhere
                .iter()
                .find(|(key, place)| key == name && near.is_none() && may_stray(place, path, open))
            {
                self.findings.errors.push(format!("{here} is misplaced: it belongs at {place}"));
            } else if let Some(near) = near {
                meant.push(near);
                self.findings.errors.push(format!("{here} is not a known key: did you mean {near}?"));
            } else if open {
                if let Some(value) = self.value(value, Kind::Any, &here) {
                    out.insert(name.clone(), value);
                }
            } else {
                self.findings.warnings.push(format!("{here} is not a known key, and is ignored"));
            }
        }
        for key in keys.iter().filter(|key| key.required && !meant.contains(&key.name)) {
            if members.get(key.name).is_none_or(|value| value.is_null() || value == "") {
                self.findings.errors.push(format!("{path}.{} is missing", key.name));
            }
        }
        Some(out.into())
    }

    fn value(&mut self, value: &Value, kind: Kind, path: &str) -> Option<Value> {
        match (kind, value) {
            (Kind::Object(keys), _) => self.object(value, keys, false, path),
            (Kind::Open(keys), _) => self.object(value, keys, true, path),
            (Kind::Short(keys), Value::Object(_)) => self.object(value, keys, false, path),
            (Kind::Short(keys), _) => Some(serde_json::json!({keys[0].name: self.value(value, keys[0].kind, path)?})),
            (Kind::Switch(keys), Value::Object(_)) => self.switch(value, keys, path),
            (Kind::Switch(_), _) => (self.value(value, Kind::Flag, path)? == true).then(|| Map::new().into()),
            (Kind::List(inner @ Kind::Object(_)), Value::Object(_)) => {
                self.list(std::slice::from_ref(value), *inner, path)
            }
            (Kind::List(inner) | Kind::OneOrMore(inner), Value::Array(items)) => self.list(items, *inner, path),
            (Kind::OneOrMore(inner), _) => self.value(value, *inner, path),
            (Kind::Any | Kind::Template, Value::Array(items)) => self.list(items, kind, path),
            (Kind::Map(inner), Value::Object(members)) => self.map(members, *inner, path),
            (Kind::Any | Kind::Template, Value::Object(members)) => self.map(members, kind, path),
            (Kind::Headers, Value::Object(members)) => self.headers(members, path),
            (Kind::List(_), _) => self.wrong(path, "a list"),
            (Kind::Map(_) | Kind::Headers, _) => self.wrong(path, "an object"),
            (_, Value::Array(_) | Value::Object(_)) => self.wrong(path, "a single value, not a list or an object"),
            (_, Value::String(text)) => match self.fill(text, kind, path)? {
                Filled::Text(filled) => self.scalar(filled, kind, path),
                Filled::Unknown(text) => stand_in(kind, text),
            },
            (Kind::Any | Kind::Template, _) => Some(value.clone()),
            (_, Value::Null) => None,
            _ => {
                if matches!(kind, Kind::Secret) {
                    self.findings.plain_secrets.push(path.to_owned());
                }
                self.scalar(value.to_string(), kind, path)
            }
        }
    }

    /// What such a key switches on guards against harm, so a key in it that would be ignored is an error.
    fn switch(&mut self, value: &Value, keys: &[Key], path: &str) -> Option<Value> {
        let earlier = self.findings.warnings.len();
        let checked = self.object(value, keys, false, path);
        if self.findings.warnings.len() > earlier {
            let known: Vec<_> = keys.iter().map(|key| key.name).collect();
            self.findings.warnings.truncate(earlier);
            return self.wrong(path, &format!("true, or an object with no other keys than {}", known.join(", ")));
        }
        checked
    }

    fn list(&mut self, items: &[Value], kind: Kind, path: &str) -> Option<Value> {
        Some(
            items
                .iter()
                .enumerate()
                .filter_map(|(at, item)| self.value(item, kind, &format!("{path}[{at}]")))
                .collect(),
        )
    }

    fn map(&mut self, members: &Map<String, Value>, kind: Kind, path: &str) -> Option<Value> {
        let mut out = Map::new();
        for (name, value) in members {
            if let Some(value) = self.value(value, kind, &format!("{path}.{name}")) {
                out.insert(name.clone(), value);
            }
        }
        Some(out.into())
    }

    fn headers(&mut self, members: &Map<String, Value>, path: &str) -> Option<Value> {
        let mut out = Map::new();
        for (name, value) in members {
            let here = format!("{path}.{name}");
            let written = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            let Some(Filled::Text(text) | Filled::Unknown(text)) = self.fill(&written, Kind::Headers, &here) else {
                continue;
            };
            if http::HeaderName::try_from(name).is_err() || http::HeaderValue::try_from(&text).is_err() {
                self.wrong::<()>(&here, "a valid header, with no line break");
            }
            if is_sensitive(name) {
                self.findings.redactor.add_header(&text);
                if text == written && !text.contains("${") {
                    self.findings.plain_secrets.push(here);
                }
            }
            out.insert(name.clone(), text.into());
        }
        Some(out.into())
    }

    fn fill(&mut self, text: &str, kind: Kind, path: &str) -> Option<Filled> {
        let mut out = String::new();
        let mut known = true;
        let parts = parts(text);
        let is_url = matches!(kind, Kind::Url | Kind::UrlTemplate);
        if matches!(kind, Kind::Secret) && parts.len() == 1 && !text.is_empty() {
            self.findings.plain_secrets.push(path.to_owned());
        }
        let mut said = parts.iter().filter(|part| !matches!(part, Part::Literal("")));
        if let (Kind::Secret, Some(Part::Reference(name)), None) = (kind, said.next(), said.next()) {
            self.findings.secret_references.insert(path.to_owned(), (*name).to_owned());
        }
        for part in parts {
            match part {
                Part::Literal(literal) => out += literal,
                Part::Reference(name) => match self.values.references.get(name) {
                    Some(value) => {
                        // Whatever is kept out of the config is treated as secret, but for ports and switches.
                        if !matches!(kind, Kind::Number | Kind::Count | Kind::Port | Kind::Flag | Kind::OneOf(_)) {
                            self.findings.redactor.add(value);
                        }
                        out += value;
                    }
                    None => {
                        known = false;
                        out += &if is_url && out.is_empty() { STAND_IN_URL.into() } else { format!("${{{name}}}") };
                    }
                },
                // A password may hold anything, and no warning may quote it.
                Part::Placeholder(name) if matches!(kind, Kind::Secret) => {
                    out += &self.appended(name).map_or_else(|| format!("${{{name}}}"), str::to_owned);
                }
                Part::Placeholder(name) => {
                    if matches!(kind, Kind::Fixed | Kind::Port) || (is_url && is_in_host(&out) && known) {
                        return self.wrong(
                            path,
                            "the same for every file: a ${placeholder} cannot choose a host or credentials",
                        );
                    }
                    if matches!(kind, Kind::Template | Kind::UrlTemplate) && self.appended(name).is_none() {
                        out.extend([FIELD, name, FIELD]);
                        continue;
                    }
                    known &= self.values.appended.is_some();
                    out += &self.placeholder(name, kind, path)?;
                }
            }
        }
        Some(if known { Filled::Text(out) } else { Filled::Unknown(out) })
    }

    fn appended(&self, name: &str) -> Option<&str> {
        self.values.appended.as_ref()?.get(name).map(String::as_str)
    }

    fn placeholder(&mut self, name: &str, kind: Kind, path: &str) -> Option<String> {
        self.findings.has_placeholders = true;
        match self.appended(name).map(|value| escape(value, kind)) {
            Some(Ok(value)) => {
                self.findings.appended.insert(name.to_owned(), value.clone());
                Some(value)
            }
            Some(Err(why)) => {
                self.findings.errors.push(format!("the appended value {name:?} cannot go into {path}: {why}"));
                None
            }
            None => {
                self.findings.unfilled = true;
                let warning = format!("{path} has ${{{name}}}, which stays unless a file's appended{{…}} tag fills it");
                self.findings.warnings.push(warning);
                Some(format!("${{{name}}}"))
            }
        }
    }

    fn scalar(&mut self, text: String, kind: Kind, path: &str) -> Option<Value> {
        let number = || text.trim().parse::<f64>().ok().filter(|number| number.is_finite() && *number >= 0.0);
        match kind {
            Kind::Any | Kind::Template => Some(text.into()),
            _ if text.is_empty() => None,
            Kind::Number => number().map(Value::from).or_else(|| self.wrong(path, "a number, zero or more")),
            Kind::Count => match number().filter(|number| number.fract() == 0.0) {
                Some(count) => Some((count as u64).into()),
                None => self.wrong(path, "a whole number, zero or more"),
            },
            Kind::Port => {
                text.trim().parse::<u16>().ok().map(Value::from).or_else(|| self.wrong(path, "a port, up to 65535"))
            }
            Kind::Flag => {
                text.to_lowercase().parse::<bool>().ok().map(Value::from).or_else(|| self.wrong(path, "true or false"))
            }
            Kind::OneOf(choices) => match choices.iter().find(|choice| choice.eq_ignore_ascii_case(&text)) {
                Some(choice) => Some((*choice).into()),
                None => self.wrong(path, &format!("one of {}", choices.join(", "))),
            },
            Kind::Url | Kind::UrlTemplate
                if !url::Url::parse(&text).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) =>
            {
                self.wrong(path, "a URL that begins with https:// or http://")
            }
            Kind::Url | Kind::UrlTemplate => {
                self.findings.redactor.add_url(&text.split(FIELD).step_by(2).collect::<String>());
                Some(text.into())
            }
            Kind::Secret => {
                self.findings.redactor.add(&text);
                Some(text.into())
            }
            _ => Some(text.into()),
        }
    }
}

enum Filled {
    Text(String),
    /// Something in it is known only at sending.
    Unknown(String),
}

/// `.invalid` never resolves.
pub(super) const STAND_IN_URL: &str = "https://unresolved.invalid";

fn stand_in(kind: Kind, text: String) -> Option<Value> {
    match kind {
        Kind::Number | Kind::Count | Kind::Port | Kind::Flag => None,
        Kind::OneOf(choices) => choices.first().map(|choice| (*choice).into()),
        Kind::Url | Kind::UrlTemplate => {
            Some(if url::Url::parse(&text).is_ok() { text } else { STAND_IN_URL.into() }.into())
        }
        _ => Some(text.into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::config::schema::{optional, required};

    const KEYS: &[Key] = &[
        required("url", Kind::Url),
        optional("count", Kind::Count),
        optional("mode", Kind::OneOf(&["append", "merge"])),
        optional("account", Kind::Fixed),
        optional("login", Kind::Object(&[optional("password", Kind::Secret)])),
    ];

    /// Walks an entry that has a `url` unless `entry` replaces it, for a file that appends `part`.
    fn walked(mut entry: Value) -> (Value, Findings) {
        entry.as_object_mut().unwrap().entry("url").or_insert("https://api.invalid/".into());
        let values = Values {
            references: [("env:KEY".into(), "hunter2-${part}".into())].into(),
            appended: Some([("part".into(), "a/b".into())].into()),
        };
        walk(&entry, KEYS, "API.a", &values)
    }

    #[test]
    fn values_get_their_declared_types() {
        let (value, findings) = walked(json!({"url": "https://api.invalid/${part}", "count": "7", "mode": "MERGE"}));
        assert_eq!(value, json!({"url": "https://api.invalid/a%2Fb", "count": 7, "mode": "merge"}));
        assert!(findings.errors.is_empty() && findings.has_placeholders);
    }

    #[test]
    fn each_fault_is_one_error_that_names_its_key() {
        let fixed = "must be the same for every file: a ${placeholder} cannot choose a host or credentials";
        let cases = [
            (json!({"url": null}), "url is missing"),
            (json!({"count": 1.5}), "count must be a whole number, zero or more"),
            (json!({"mode": "other"}), "mode must be one of append, merge"),
            (json!({"accont": "1"}), "accont is not a known key: did you mean account?"),
            (json!({"password": "x"}), "password is misplaced: it belongs at API.a.login.password"),
            (json!({"account": "${part}"}), &format!("account {fixed}")),
            (json!({"url": "https://${part}/"}), &format!("url {fixed}")),
        ];
        for (entry, error) in cases {
            assert_eq!(walked(entry).1.errors, [format!("API.a.{error}")]);
        }
    }

    #[test]
    fn an_unknown_key_is_dropped_with_a_warning() {
        let (value, findings) = walked(json!({"remark": 1}));
        assert!(value.get("remark").is_none());
        assert_eq!(findings.warnings, ["API.a.remark is not a known key, and is ignored"]);
    }

    #[test]
    fn a_reference_is_filled_once_and_kept_secret() {
        let (value, findings) = walked(json!({"login": {"password": "${env:KEY}"}}));
        assert_eq!(value["login"]["password"], "hunter2-${part}");
        assert!(!findings.redactor.clean("it is hunter2-${part}").contains("hunter2"));
        assert!(findings.plain_secrets.is_empty());
    }

    #[test]
    fn a_secret_that_is_written_out_is_noted() {
        for password in [json!("hunter2"), json!(1234)] {
            assert_eq!(walked(json!({"login": {"password": password}})).1.plain_secrets, ["API.a.login.password"]);
        }
    }
}
