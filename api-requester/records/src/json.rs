//! JSON that is taken apart only as far as it is looked at. Numbers are never converted, so they keep every digit.

use std::borrow::Cow;
use std::collections::HashSet;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// A value. It stays the file's own text until something looks inside it.
#[derive(Clone, Debug, PartialEq)]
pub enum Json<'a> {
    /// Valid JSON text.
    Raw(Cow<'a, str>),
    /// A string, not yet quoted.
    Text(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    Object(Object<'a>),
}

/// A record, or an object in one. Its members keep their order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object<'a>(pub Vec<(Cow<'a, str>, Json<'a>)>);

#[derive(Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Members;
        impl<'de> Visitor<'de> for Members {
            type Value = Object<'de>;
            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a JSON object")
            }
            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let mut members = Vec::with_capacity(8);
                while let Some((Borrowed(key), value)) = map.next_entry::<_, &RawValue>()? {
                    members.push((key, Json::raw(value.get())));
                }
                Ok(Object(members).last_of_each_key())
            }
        }
        deserializer.deserialize_map(Members)
    }
}

impl<'a> Object<'a> {
    /// Takes one level apart; the members stay text.
    pub fn parse(text: &'a str) -> serde_json::Result<Self> {
        serde_json::from_str(text)
    }

    /// Of a repeated key the last value counts, as in JavaScript.
    fn last_of_each_key(mut self) -> Self {
        let members = &self.0;
        if members.len() > 24 || (1..members.len()).any(|at| members[..at].iter().any(|(key, _)| *key == members[at].0))
        {
            let mut seen = HashSet::new();
            self.0.reverse();
            self.0.retain(|(key, _)| seen.insert(key.clone()));
            self.0.reverse();
        }
        self
    }

    /// A null counts as absent, here and in `take`.
    pub fn get(&self, key: &str) -> Option<&Json<'a>> {
        self.0.iter().find(|(name, _)| name == key).map(|(_, value)| value).filter(|value| !value.is_null())
    }

    /// As `get`, to change the value.
    pub fn get_mut(&mut self, key: &str) -> Option<&mut Json<'a>> {
        self.0.iter_mut().find(|(name, _)| name == key).map(|(_, value)| value).filter(|value| !value.is_null())
    }

    /// Removes a member, and gives its value.
    pub fn take(&mut self, key: &str) -> Option<Json<'a>> {
        let at = self.0.iter().position(|(name, _)| name == key)?;
        Some(self.0.remove(at).1).filter(|value| !value.is_null())
    }

    /// A string, number or boolean as text, unless it is empty.
    pub fn text(&self, key: &str) -> Option<Cow<'_, str>> {
        self.get(key)?.text().filter(|text| !text.is_empty())
    }

    /// Replaces a member in its place, or adds it at the end.
    pub fn set(&mut self, key: impl Into<Cow<'a, str>>, value: Json<'a>) {
        let key = key.into();
        match self.0.iter_mut().find(|(name, _)| *name == key) {
            Some((_, place)) => *place = value,
            None => self.0.push((key, value)),
        }
    }

    /// As `set`, for building an object.
    pub fn with(mut self, key: impl Into<Cow<'a, str>>, value: impl Into<Json<'a>>) -> Self {
        self.set(key, value.into());
        self
    }

    /// Gives every key at every depth as lowerCamelCase, as Google's JSON has them.
    pub fn camel_keys(&mut self) {
        for (key, value) in &mut self.0 {
            if key.contains('_') {
                *key = camel_case(key).into();
            }
            value.camel_keys();
        }
    }

    /// A copy of the value under `name`, or at the end of the dotted path that it spells.
    pub fn at(&self, name: &str) -> Option<Json<'a>> {
        if let Some(value) = self.get(name) {
            return Some(value.clone());
        }
        let mut steps = name.split('.');
        let first = self.get(steps.next()?)?.clone();
        let step = |mut value: Json<'a>, step: &str| match (step.parse::<usize>(), value.array()) {
            (Ok(index), Some(items)) => (index < items.len()).then(|| items.swap_remove(index)),
            _ => value.object()?.take(step),
        };
        steps.try_fold(first, step).filter(|value| !value.is_null())
    }

    /// Moves each of `names` that `from` has into this object.
    pub fn take_from(&mut self, from: &mut Self, names: &[&'a str]) {
        for name in names {
            if let Some(value) = from.take(name).filter(|value| !value.is_empty()) {
                self.set(*name, value);
            }
        }
    }

    /// The object under `key`, which is made if need be.
    pub fn child(&mut self, key: &'a str) -> Option<&mut Self> {
        if self.get(key).is_none() {
            self.set(key, Self::default().into());
        }
        self.get_mut(key)?.object()
    }

    /// Sets a list, unless it is empty.
    pub fn set_list(&mut self, key: &'a str, items: Vec<Json<'a>>) {
        if !items.is_empty() {
            self.set(key, items.into());
        }
    }

    /// As `take`, for a member that may be a list or a single value.
    pub fn take_list(&mut self, key: &str) -> Vec<Json<'a>> {
        self.take(key).map(Json::into_list).unwrap_or_default()
    }

    /// Leaves one value where a file has given several, for a vendor that takes one. Returns whether it had to choose.
    pub fn keep_first(&mut self, key: &'a str) -> bool {
        let mut values = self.take_list(key).into_iter();
        if let Some(first) = values.next() {
            self.set(key, first);
        }
        values.next().is_some()
    }

    /// Most vendors refuse a null where they would take an absent member.
    pub fn drop_nulls(&mut self) {
        self.0.retain(|(_, value)| !value.is_null());
    }

    /// Fills in what this object lacks from `base`, at the top level only.
    pub fn over(&mut self, base: &'a Object<'_>) {
        for (key, value) in &base.0 {
            if self.get(key).is_none() {
                self.set(key.as_ref(), value.borrowed());
            }
        }
    }

    /// Fills in what this object lacks from `base`, at every depth. Arrays merge by index.
    pub fn deep_over(&mut self, base: &'a Object<'_>) {
        for (key, under) in &base.0 {
            match self.get_mut(key) {
                Some(value) => value.deep_over(under),
                None => self.set(key.as_ref(), under.borrowed()),
            }
        }
    }

    /// Appends it as JSON.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.push(b'{');
        for (at, (key, value)) in self.0.iter().enumerate() {
            if at > 0 {
                out.push(b',');
            }
            write_text(key, out);
            out.push(b':');
            value.write(out);
        }
        out.push(b'}');
    }

    /// It as JSON, for a row.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256);
        self.write(&mut out);
        out
    }

    pub(crate) fn into_owned(self) -> Object<'static> {
        Object(self.0.into_iter().map(|(key, value)| (key.into_owned().into(), value.into_owned())).collect())
    }
}

/// `order_id` as `orderId`.
pub fn camel_case(key: &str) -> String {
    let mut words = key.split('_');
    let first = words.next().unwrap_or_default().to_owned();
    words.fold(first, |key, word| {
        key + &word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect::<String>()
    })
}

fn write_text(text: &str, out: &mut Vec<u8>) {
    // Most keys and values have nothing to escape, and a test without branches shows that quickly.
    if text.bytes().fold(true, |is_plain, byte| is_plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\')) {
        out.push(b'"');
        out.extend_from_slice(text.as_bytes());
        return out.push(b'"');
    }
    // Writing a string to a vector cannot fail.
    let _ = serde_json::to_writer(out, text);
}

pub(crate) fn parse_array(text: &str) -> Option<Vec<Json<'_>>> {
    let items: Vec<&RawValue> = serde_json::from_str(text).ok()?;
    Some(items.into_iter().map(|item| Json::raw(item.get())).collect())
}

impl<'a> Json<'a> {
    /// `text` must be valid JSON.
    pub fn raw(text: impl Into<Cow<'a, str>>) -> Self {
        Self::Raw(text.into())
    }

    /// A null is an absent value.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Raw(raw) if raw == "null")
    }

    /// Whether it is null or the empty string.
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Raw(raw) if raw == "null" || raw == "\"\"")
            || matches!(self, Self::Text(text) if text.is_empty())
    }

    /// A string's content, or the text of a number or boolean.
    pub fn text(&self) -> Option<Cow<'_, str>> {
        match self {
            Self::Text(text) => Some(text.as_ref().into()),
            Self::Raw(raw) => match raw.as_bytes().first()? {
                b'"' if !raw.contains('\\') => Some(raw[1..raw.len() - 1].into()),
                b'"' => serde_json::from_str::<String>(raw).ok().map(Cow::Owned),
                b'{' | b'[' | b'n' => None,
                _ => Some(raw.as_ref().into()),
            },
            _ => None,
        }
    }

    /// Turns a number into a string of the same digits, as ids and Google's 64-bit integers are sent.
    pub fn quote(&mut self) {
        if let Self::Raw(raw) = self
            && raw.starts_with(|c: char| c.is_ascii_digit() || c == '-')
        {
            *self = Self::Text(std::mem::take(raw));
        }
    }

    /// Takes raw text apart by one level.
    fn open(&mut self) {
        let Self::Raw(raw) = self else { return };
        let opened = match (raw.as_bytes().first(), &*raw) {
            (Some(b'{'), Cow::Borrowed(text)) => Object::parse(text).ok().map(Self::Object),
            (Some(b'['), Cow::Borrowed(text)) => parse_array(text).map(Self::Array),
            (Some(b'{'), Cow::Owned(text)) => Object::parse(text).ok().map(|object| Json::Object(object.into_owned())),
            (Some(b'['), Cow::Owned(text)) => parse_array(text).map(|items| Json::Array(items).into_owned()),
            _ => None,
        };
        if let Some(opened) = opened {
            *self = opened;
        }
    }

    /// Its members, if it is an object.
    pub fn object(&mut self) -> Option<&mut Object<'a>> {
        self.open();
        if let Self::Object(object) = self { Some(object) } else { None }
    }

    /// Its items, if it is a list.
    pub fn array(&mut self) -> Option<&mut Vec<Json<'a>>> {
        self.open();
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    /// The items of an array, or the one value that stands in its place. Nulls and empty strings are left out.
    pub fn into_list(mut self) -> Vec<Json<'a>> {
        let mut items = self.array().map(std::mem::take).unwrap_or_else(|| vec![self]);
        items.retain(|item| !item.is_empty());
        items
    }

    fn deep_over(&mut self, base: &'a Json<'_>) {
        match base {
            _ if self.is_null() => *self = base.borrowed(),
            Json::Object(base) => {
                if let Some(object) = self.object() {
                    object.deep_over(base);
                }
            }
            Json::Array(base) => {
                let Some(items) = self.array() else { return };
                for (at, under) in base.iter().enumerate() {
                    match items.get_mut(at) {
                        Some(item) => item.deep_over(under),
                        None => items.push(under.borrowed()),
                    }
                }
            }
            _ => {}
        }
    }

    /// Gives the keys of every object in it as lowerCamelCase. The record's depth has been checked.
    pub fn camel_keys(&mut self) {
        self.open();
        match self {
            Self::Array(items) => items.iter_mut().for_each(Self::camel_keys),
            Self::Object(object) => object.camel_keys(),
            _ => {}
        }
    }

    /// A string's content, or anything else as JSON.
    pub fn display(&self) -> Cow<'_, str> {
        self.text().unwrap_or_else(|| {
            let mut json = Vec::new();
            self.write(&mut json);
            String::from_utf8_lossy(&json).into_owned().into()
        })
    }

    /// Whether it is sent in quotes.
    pub fn is_string(&self) -> bool {
        matches!(self, Self::Text(_)) || matches!(self, Self::Raw(raw) if raw.starts_with('"'))
    }

    /// A copy that shares its text with this.
    pub fn borrowed(&self) -> Json<'_> {
        match self {
            Self::Raw(raw) => Json::raw(raw.as_ref()),
            Self::Text(text) => Json::Text(text.as_ref().into()),
            Self::Array(items) => Json::Array(items.iter().map(Json::borrowed).collect()),
            Self::Object(object) => Json::Object(Object(
                object.0.iter().map(|(key, value)| (key.as_ref().into(), value.borrowed())).collect(),
            )),
        }
    }

    /// A copy that outlives the slice.
    pub fn into_owned(self) -> Json<'static> {
        match self {
            Self::Raw(raw) => Json::raw(raw.into_owned()),
            Self::Text(text) => Json::Text(text.into_owned().into()),
            Self::Array(items) => Json::Array(items.into_iter().map(Json::into_owned).collect()),
            Self::Object(object) => Json::Object(object.into_owned()),
        }
    }

    /// Appends it as JSON.
    pub fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Raw(raw) => out.extend_from_slice(raw.as_bytes()),
            Self::Text(text) => write_text(text, out),
            Self::Object(object) => object.write(out),
            Self::Array(items) => {
                out.push(b'[');
                for (at, item) in items.iter().enumerate() {
                    if at > 0 {
                        out.push(b',');
                    }
                    item.write(out);
                }
                out.push(b']');
            }
        }
    }
}

impl<'a> From<&'a str> for Json<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Json<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl<'a> From<Object<'a>> for Json<'a> {
    fn from(object: Object<'a>) -> Self {
        Self::Object(object)
    }
}

impl<'a> From<Vec<Json<'a>>> for Json<'a> {
    fn from(items: Vec<Json<'a>>) -> Self {
        Self::Array(items)
    }
}

impl From<&serde_json::Value> for Json<'static> {
    fn from(value: &serde_json::Value) -> Self {
        match value {
            serde_json::Value::Object(_) => Self::Object(value.into()),
            serde_json::Value::Array(items) => Self::Array(items.iter().map(Self::from).collect()),
            scalar => Self::raw(scalar.to_string()),
        }
    }
}

/// Anything but an object gives an empty one.
impl From<&serde_json::Value> for Object<'static> {
    fn from(value: &serde_json::Value) -> Self {
        Self(value.as_object().into_iter().flatten().map(|(key, value)| (key.clone().into(), value.into())).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(record: &str, base: &serde_json::Value) -> String {
        let base = Object::from(base);
        let mut record = Object::parse(record).unwrap();
        record.deep_over(&base);
        String::from_utf8(record.to_vec()).unwrap()
    }

    #[test]
    fn arrays_merge_by_index_and_numbers_keep_their_digits() {
        let base = serde_json::json!({"events": [{"name": "buy", "params": {"c": "EUR", "n": 1}}, {"name": "b"}]});
        assert_eq!(
            merged(r#"{"events":[{"params":{"n":123456789012345678901234567890,"v":1.50}}]}"#, &base),
            r#"{"events":[{"params":{"n":123456789012345678901234567890,"v":1.50,"c":"EUR"},"name":"buy"},{"name":"b"}]}"#
        );
    }

    #[test]
    fn a_null_leaves_the_configured_value_and_the_last_of_a_repeated_key_counts() {
        assert_eq!(merged(r#"{"a":null,"b":1,"b":2}"#, &serde_json::json!({"a": "x"})), r#"{"a":"x","b":2}"#);
    }
}
