//! Records in nested lists, as at `data.*.items`, and the fields that they take from their parents.
//!
//! The items of the outermost list are a page's *rows*. Paging counts and compares those, not the records in them.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;
use serde_json::value::RawValue;

use crate::error::{EntryError, PullError};
use crate::json_path::value_at;
use crate::seen::digest;

#[derive(Debug, thiserror::Error)]
enum NestingError {
    #[error("a parent has neither a list nor an object at {0:?}: check `records`")]
    NoList(String),
    #[error("a record has a field {0:?} of its own: give the one in `parentFields` another name")]
    NameTaken(String),
}

impl From<NestingError> for PullError {
    fn from(error: NestingError) -> Self {
        Self::Reply(Box::new(error))
    }
}

/// One of `parentFields`.
struct ParentField {
    name: String,
    /// 0 is the reply, 1 a row, and so on inwards.
    level: usize,
    path: String,
    /// Whether any parent has had it.
    is_proven: bool,
}

/// An entry's `records` and `parentFields`, and what the replies have shown of them.
pub(super) struct Nesting {
    rows_path: String,
    /// What follows each `*`.
    inner_paths: Vec<String>,
    fields: Vec<ParentField>,
    has_seen_a_row: bool,
    has_seen_innermost_list: bool,
    has_seen_a_record: bool,
}

pub(super) struct NestedRecord {
    pub json: String,
    /// Tells it from an equal record of another parent, or of the same one. The reply's own fields have no part in it.
    pub identity: String,
}

/// By `ParentField`: its value in the parents of the moment.
pub(super) type Carried<'a> = Vec<Option<&'a RawValue>>;

impl Nesting {
    pub(super) fn of(entry: &Value) -> Result<Self, EntryError> {
        let steps: Vec<_> = entry["records"].as_str().unwrap_or_default().split('.').collect();
        let mut paths = steps.split(|step| *step == "*").map(|steps| steps.join("."));
        let rows_path = paths.next().unwrap_or_default();
        let inner_paths: Vec<_> = paths.collect();
        let mut fields = Vec::new();
        for (name, written) in entry["parentFields"].as_object().into_iter().flatten() {
            let written = written.as_str().unwrap_or_default();
            let path = written.trim_start_matches("../");
            let steps_up = (written.len() - path.len()) / "../".len();
            let level = inner_paths.len().checked_sub(steps_up).filter(|_| !path.is_empty());
            let level = level.ok_or_else(|| EntryError::NoSuchParent(name.clone()))?;
            fields.push(ParentField { name: name.clone(), level, path: path.to_owned(), is_proven: false });
        }
        Ok(Self {
            rows_path,
            inner_paths,
            fields,
            has_seen_a_row: false,
            has_seen_innermost_list: false,
            has_seen_a_record: false,
        })
    }

    pub(super) fn rows_path(&self) -> &str {
        &self.rows_path
    }

    /// The fields that come from the reply itself, to be read once for all its rows.
    pub(super) fn carried_from<'a>(&mut self, reply: &'a RawValue) -> Carried<'a> {
        let mut carried = vec![None; self.fields.len()];
        self.carry(reply, 0, &mut carried);
        carried
    }

    pub(super) fn records_in<'a>(
        &mut self,
        row: &'a RawValue,
        from_reply: &Carried<'a>,
    ) -> Result<Vec<NestedRecord>, PullError> {
        self.has_seen_a_row = true;
        let mut records = Vec::new();
        self.descend(row, 1, "", &mut from_reply.clone(), &mut records)?;
        Ok(records)
    }

    /// A misspelt path looks like a member that the API leaves out where it is empty.
    pub(super) fn doubt(&self) -> Option<String> {
        if let Some(path) = self.inner_paths.last().filter(|_| self.has_seen_a_row && !self.has_seen_innermost_list) {
            return Some(format!("no parent has anything at {path:?}. If there should be records, correct `records`"));
        }
        let field = self.fields.iter().find(|field| self.has_seen_a_record && !field.is_proven)?;
        Some(format!("no parent has {:?}, so `parentFields.{}` is null in every record", field.path, field.name))
    }

    fn carry<'a>(&mut self, parent: &'a RawValue, level: usize, carried: &mut Carried<'a>) {
        for (field, value) in self.fields.iter_mut().zip(carried).filter(|(field, _)| field.level == level) {
            *value = value_at(parent, &field.path);
            field.is_proven |= value.is_some();
        }
    }

    fn descend<'a>(
        &mut self,
        item: &'a RawValue,
        level: usize,
        place: &str,
        carried: &mut Carried<'a>,
        records: &mut Vec<NestedRecord>,
    ) -> Result<(), PullError> {
        let Some(path) = self.inner_paths.get(level - 1).cloned() else {
            self.has_seen_a_record = true;
            let identity = format!("{place}{}", item.get());
            records.push(NestedRecord { json: self.with_carried(item.get(), carried)?, identity });
            return Ok(());
        };
        let Some(list) = value_at(item, &path) else { return Ok(()) };
        self.has_seen_innermost_list |= level == self.inner_paths.len();
        self.carry(item, level, carried);
        let parents = format!("{place}{:x}", digest_without(item, &path));
        let mut equals = HashMap::<&str, u64>::new();
        for child in items_of(list).ok_or(NestingError::NoList(path))? {
            let count = equals.entry(child.get()).or_default();
            *count += 1;
            self.descend(child, level + 1, &format!("{parents}#{count}/"), carried, records)?;
        }
        Ok(())
    }

    /// The record's own text stays as it is, so that its numbers keep every digit.
    fn with_carried(&self, record: &str, carried: &Carried<'_>) -> Result<String, PullError> {
        if self.fields.is_empty() {
            return Ok(record.to_owned());
        }
        let own: BTreeMap<String, &RawValue> = serde_json::from_str(record).map_err(|_| PullError::RecordNotObject)?;
        let mut members = Vec::new();
        for (field, value) in self.fields.iter().zip(carried) {
            if own.contains_key(&field.name) {
                return Err(NestingError::NameTaken(field.name.clone()).into());
            }
            members.push(format!("{}:{}", Value::from(field.name.as_str()), value.map_or("null", RawValue::get)));
        }
        let separator = if own.is_empty() { "" } else { "," };
        Ok(format!("{{{}{separator}{}", members.join(","), &record[1..]))
    }
}

/// Some APIs write a list of one as its item, and an empty one as null or `{}`.
fn items_of(list: &RawValue) -> Option<Vec<&RawValue>> {
    if let Some(inside) = list.get().strip_prefix('{') {
        return Some(if inside.trim() == "}" { Vec::new() } else { vec![list] });
    }
    serde_json::from_str::<Option<Vec<_>>>(list.get()).ok().map(Option::unwrap_or_default)
}

/// Of a parent's members but the one that holds its records, so that a new record does not make its siblings new.
fn digest_without(parent: &RawValue, path: &str) -> u64 {
    let mut members: BTreeMap<String, &RawValue> = serde_json::from_str(parent.get()).unwrap_or_default();
    let of_inner = match (members.remove(path), path.split_once('.')) {
        (None, Some((first, rest))) => members.remove(first).map(|inner| digest_without(inner, rest)),
        _ => None,
    };
    digest(&serde_json::to_string(&(members, of_inner)).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The records, and the doubt.
    fn read(entry: Value, reply: &str) -> Result<(Vec<String>, Option<String>), PullError> {
        let mut nesting = Nesting::of(&entry)?;
        let reply: &RawValue = serde_json::from_str(reply).unwrap();
        let carried = nesting.carried_from(reply);
        let mut records = Vec::new();
        for row in items_of(value_at(reply, nesting.rows_path()).unwrap()).unwrap() {
            records.extend(nesting.records_in(row, &carried)?.into_iter().map(|record| record.json));
        }
        Ok((records, nesting.doubt()))
    }

    #[test]
    fn every_group_gives_its_records_with_the_fields_of_each_level() {
        let entry =
            json!({"records": "d.*.beds.*.plants", "parentFields": {"bed": "n", "farm": "../id", "day": "../../at"}});
        let reply = r#"{"at":"x","d":[{"id":12345678901234567890123,"beds":[{"n":1,"plants":[{"p":1.10},{}]},{"plants":{"p":3}}]},
            {"id":2},{"id":3,"beds":[{"n":4,"plants":null},{"n":5,"plants":{ }}]}]}"#;
        let expected = [
            r#"{"bed":1,"farm":12345678901234567890123,"day":"x","p":1.10}"#,
            r#"{"bed":1,"farm":12345678901234567890123,"day":"x"}"#,
            r#"{"bed":null,"farm":12345678901234567890123,"day":"x","p":3}"#,
        ];
        assert_eq!(read(entry, reply).unwrap(), (expected.map(String::from).to_vec(), None));
    }

    #[test]
    fn a_path_that_no_parent_has_is_doubted() {
        let reply = r#"[{"name":"a","plants":[{"p":1}]}]"#;
        assert!(read(json!({"records": "*.plant"}), reply).unwrap().1.unwrap().contains("correct `records`"));
        let misspelt = json!({"records": "*.plants", "parentFields": {"group": "nam"}});
        assert!(read(misspelt, reply).unwrap().1.unwrap().contains("`parentFields.group`"));
    }

    #[test]
    fn a_taken_name_a_value_that_is_no_list_and_a_parent_above_the_reply_are_errors() {
        let reply = r#"[{"id":1,"plants":[{"id":2}]}]"#;
        for (entry, words) in [
            (json!({"records": "*.plants", "parentFields": {"id": "id"}}), "another name"),
            (json!({"records": "*.id"}), "neither a list"),
            (json!({"records": "*.plants", "parentFields": {"a": "../../id"}}), "parentFields.a"),
        ] {
            assert!(read(entry, reply).unwrap_err().to_string().contains(words), "{words}");
        }
    }
}
