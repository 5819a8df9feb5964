//! Paths such as `links.next` or `data.0.id`. Values keep their text as the API wrote it, so no number loses a digit.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// The empty path is the value itself.
pub(crate) fn value_at<'a>(json: &'a RawValue, path: &str) -> Option<&'a RawValue> {
    if path.is_empty() {
        return Some(json);
    }
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    if let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json.get()) {
        // A name may have dots of its own, as `@odata.nextLink` has.
        return members.get(path).copied().or_else(|| value_at(members.get(first)?, rest));
    }
    let items: Vec<&RawValue> = serde_json::from_str(json.get()).ok()?;
    let index: usize = first.parse().ok()?;
    value_at(items.get(index)?, rest)
}

/// The value without its quotes. APIs write "none" both as null and as empty text.
pub(crate) fn text_at(json: &RawValue, path: &str) -> Option<String> {
    let raw = value_at(json, path)?.get();
    let text: String = serde_json::from_str(raw).unwrap_or_else(|_| raw.to_owned());
    if text.is_empty() || raw == "null" { None } else { Some(text) }
}
