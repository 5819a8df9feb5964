//! Google's front end turns JSON into a message before the API sees it. A word that is not one of its enum's refuses
//! the whole request, with a `BadRequest` and none of the API's own error codes.

use serde_json::{Value, json};

use crate::call::Answer;

/// The name of a field at any depth, and the words that it takes.
pub(crate) type Enum = (&'static str, &'static [&'static str]);

pub(crate) fn refuse_unknown_words(body: &Value, enums: &[Enum]) -> Option<Answer> {
    let mut violations = Vec::new();
    find_unknown_words(body, "", enums, &mut violations);
    let message = violations.first()?["description"].clone();
    let detail = json!({"@type": "type.googleapis.com/google.rpc.BadRequest", "fieldViolations": violations});
    let error = json!({"code": 400, "message": message, "status": "INVALID_ARGUMENT", "details": [detail]});
    Some(Answer::json(400, json!({"error": error})))
}

fn find_unknown_words(value: &Value, path: &str, enums: &[Enum], violations: &mut Vec<Value>) {
    for (index, item) in value.as_array().into_iter().flatten().enumerate() {
        find_unknown_words(item, &format!("{path}[{index}]"), enums, violations);
    }
    for (key, member) in value.as_object().into_iter().flatten() {
        let words = enums.iter().find(|(name, _)| name == key).map(|(_, words)| words);
        let is_unknown = words.zip(member.as_str()).is_some_and(|(words, word)| !words.contains(&word));
        if !is_unknown && !member.is_object() && !member.is_array() {
            continue;
        }
        let field = if path.is_empty() { snake_case(key) } else { format!("{path}.{}", snake_case(key)) };
        if is_unknown {
            let description = format!("Invalid value at '{field}' (TYPE_ENUM), {member}");
            violations.push(json!({"field": field, "description": description}));
        }
        find_unknown_words(member, &field, enums, violations);
    }
}

fn snake_case(key: &str) -> String {
    let mut name = String::new();
    for letter in key.chars() {
        if letter.is_ascii_uppercase() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}
