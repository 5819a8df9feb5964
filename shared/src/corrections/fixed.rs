//! The rows of a corrected file, by their `cuttle_line`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::value::RawValue;

use super::fault::{Fault, Faults};
use crate::failures::apostrophe;
use crate::failures::cells::{CODE, CUTTLES_COLUMNS, FILE, LINE, TEXT, text_of};
use crate::failures::row_id::RowId;
use crate::failures::tree::Node;
use crate::text::{fold, letters};
use crate::{Error, Result};

/// What a corrected file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SavedAs {
    /// Its cells have no types.
    Csv,
    /// A workbook, or another table with types.
    Workbook,
    Json,
}

pub(super) struct Row {
    /// In the corrected file.
    pub line: u64,
    /// JSON by column, or by key at the top of an object. Cuttle's own columns are not among them.
    pub values: BTreeMap<String, String>,
    /// Its `cuttle_text`.
    pub text: String,
    /// Its `cuttle_file`. A row that a person has written from nothing may have none.
    pub file: String,
    /// For JSON that may be a whole record, and is not a table's row turned into an object.
    pub object: Option<Node>,
}

/// A corrected file. Give it the header, if there is one, and then each row.
pub struct Fixed {
    pub(super) saved_as: SavedAs,
    pub(super) header: Vec<String>,
    pub(super) rows: BTreeMap<RowId, Row>,
    pub(super) faults: Faults,
}

impl Fixed {
    pub fn new(saved_as: SavedAs) -> Self {
        Self { saved_as, header: Vec::new(), rows: BTreeMap::new(), faults: Faults::default() }
    }

    /// The names by which the header is told from a title above it, as `Reading::known` has them.
    pub fn known_headers() -> Vec<String> {
        CUTTLES_COLUMNS.map(letters).into()
    }

    /// `Invalid` if no row could be matched by it.
    pub fn set_header(&mut self, columns: &[String]) -> Result<()> {
        let name = |column: &String| {
            let cuttles = CUTTLES_COLUMNS.into_iter().find(|own| column.eq_ignore_ascii_case(own));
            cuttles.unwrap_or_else(|| apostrophe::remove(column, "")).to_owned()
        };
        self.header = columns.iter().map(name).collect();
        if !self.header.iter().any(|name| name == LINE) {
            return Err(Error::Invalid(format!(
                "the corrected file has no column {LINE}: start from what `cuttle failures FILE_ID --csv` writes"
            )));
        }
        let mut seen = BTreeSet::new();
        match self.header.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            Some(name) => Err(Error::Invalid(format!("the corrected file has the column {name:?} twice: keep one"))),
            None => Ok(()),
        }
    }

    /// `json` is an object, or a row's cells as a list.
    pub fn add_row(&mut self, line: u64, json: &[u8]) {
        let json = String::from_utf8_lossy(json);
        let read = if self.header.is_empty() { object_row(line, &json) } else { self.table_row(line, &json) };
        match read {
            Ok((id, row)) => match self.rows.get(&id) {
                Some(first) => self.faults.add(line, Fault::Twice(id, first.line)),
                None => drop(self.rows.insert(id, row)),
            },
            Err(fault) => self.faults.add(line, fault),
        }
    }

    /// For a row that the reader could not take apart.
    pub fn add_unreadable(&mut self, line: u64, why: &str) {
        self.faults.add(line, Fault::Unreadable(why.to_owned()));
    }

    fn table_row(&self, line: u64, json: &str) -> Result<(RowId, Row), Fault> {
        let cells: Vec<&RawValue> = serde_json::from_str(json).map_err(|error| Fault::Unreadable(error.to_string()))?;
        let named = self.header.iter().zip(cells).filter(|(name, _)| !name.is_empty());
        row_of(line, named.map(|(name, cell)| (name.clone(), cell.get().to_owned())).collect())
    }

    pub(super) fn refuse_rows_of_other_files(&mut self, file_id: &str) {
        let faults = &mut self.faults;
        self.rows.retain(|_, row| {
            let is_own = row.file.is_empty() || row.file.eq_ignore_ascii_case(file_id);
            if !is_own {
                faults.add(row.line, Fault::OtherFile);
            }
            is_own
        });
    }

    /// Gives a column whose case or spacing has changed its own name back.
    pub(super) fn respell(&mut self, own_names: &[String]) {
        for at in 0..self.header.len() {
            let name = self.header[at].clone();
            if name.is_empty() || own_names.contains(&name) || CUTTLES_COLUMNS.contains(&name.as_str()) {
                continue;
            }
            let is_meant = |own: &&String| fold(own) == fold(&name) && !self.header.contains(own);
            let Some(own) = own_names.iter().find(is_meant) else { continue };
            for row in self.rows.values_mut() {
                if let Some(value) = row.values.remove(&name) {
                    row.values.insert(own.clone(), value);
                }
            }
            self.header[at].clone_from(own);
        }
    }
}

fn row_of(line: u64, mut values: BTreeMap<String, String>) -> Result<(RowId, Row), Fault> {
    let id = values.get(LINE).and_then(|json| RowId::parse(&text_of(json))).ok_or(Fault::NoLine)?;
    let cell = |column: &str| values.get(column).map(|json| text_of(json).into_owned()).unwrap_or_default();
    let text = cell(TEXT);
    let file = cell(FILE).trim().trim_start_matches('\'').to_owned();
    values.retain(|name, _| !CUTTLES_COLUMNS.contains(&name.as_str()));
    Ok((id, Row { line, values, text, file, object: None }))
}

fn object_row(line: u64, json: &str) -> Result<(RowId, Row), Fault> {
    let Some(Node::Object(members)) = Node::parse(json) else { return Err(Fault::NotAnObject) };
    let mut members = from_failure(members);
    let values: BTreeMap<_, _> = members.iter().map(|(key, value)| (key.clone(), value.to_json())).collect();
    // A tool that turns CSV into JSON makes text of every cell.
    let was_csv = values.contains_key(CODE) && values.values().all(|json| json.starts_with('"'));
    let (id, row) = row_of(line, values)?;
    members.retain(|(key, _)| !CUTTLES_COLUMNS.contains(&key.as_str()));
    Ok((id, Row { object: (!was_csv).then_some(Node::Object(members)), ..row }))
}

/// A line that `cuttle failures` has printed becomes its record, with a `cuttle_line`. Any other stays as it is.
fn from_failure(members: Vec<(String, Node)>) -> Vec<(String, Node)> {
    let member = |name: &str| members.iter().find(|(key, _)| key == name).map(|(_, value)| value.clone());
    if member(LINE).is_some() {
        return members;
    }
    let Some(line) = member("line") else { return members };
    let Some(record) = member("record") else { return members };
    let mut own = match record {
        Node::Object(own) => own,
        text => vec![(TEXT.to_owned(), text)],
    };
    own.push((LINE.to_owned(), line));
    own
}
