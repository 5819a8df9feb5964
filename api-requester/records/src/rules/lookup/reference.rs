//! A look-up's reference file in memory: its keys and labels in a few large blocks, and 20 bytes more for each key.

use std::cmp::Reverse;

use cuttle_shared::text::{csv, fold};

/// In characters. The rest of a longer key is not compared.
pub(super) const LONGEST_KEY: usize = 200;
/// How many rows a header is looked for in.
const HEADER_ROWS: usize = 30;
/// It ends the key of an entry. A normal key has none.
const SEPARATOR: char = '\t';

/// A key as it is compared: in lower case, and with single spaces.
pub(super) fn normal(key: &str) -> String {
    let mut normal = String::with_capacity(key.len());
    for word in key.to_lowercase().split_whitespace() {
        if !normal.is_empty() {
            normal.push(' ');
        }
        normal.push_str(word);
    }
    if normal.len() > LONGEST_KEY {
        normal = normal.chars().take(LONGEST_KEY).collect();
    }
    normal
}

/// A bit for each pair of neighbouring characters. One edit takes away at most two pairs.
pub(super) type Signature = u128;

pub(super) fn signature(key: &str) -> Signature {
    let mut signature = 0;
    let mut characters = key.chars().map(u32::from);
    let mut previous = characters.next().unwrap_or_default();
    for character in characters {
        signature |= 1 << (previous.wrapping_mul(31).wrapping_add(character).wrapping_mul(0x9E37_79B1) >> 25);
        previous = character;
    }
    signature
}

/// A key and its label, as one text. Among keys of one length, entries sort as their keys do.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry<'a>(&'a str);

impl<'a> Entry<'a> {
    pub(super) fn key(self) -> &'a str {
        self.0.split_once(SEPARATOR).unwrap_or_default().0
    }

    pub(super) fn label(self) -> &'a str {
        self.0.split_once(SEPARATOR).unwrap_or_default().1
    }

    /// Quicker than `key`, for whoever may need only the first few.
    pub(super) fn key_characters(self) -> impl Iterator<Item = char> {
        self.0.chars().take_while(|character| *character != SEPARATOR)
    }
}

/// Entries end to end. The limit on a reference file keeps them far below 4 GB.
#[derive(Default)]
struct Entries {
    text: String,
    ends: Vec<u32>,
}

impl Entries {
    fn push(&mut self, key: &str, label: &str) {
        self.text.push_str(key);
        self.text.push(SEPARATOR);
        self.text.push_str(label);
        self.ends.push(self.text.len() as u32);
    }

    fn get(&self, at: usize) -> Entry<'_> {
        let start = if at == 0 { 0 } else { self.ends[at - 1] };
        Entry(&self.text[start as usize..self.ends[at] as usize])
    }

    /// Each key once, in order, with its most frequent label. A tie goes to the label that came first.
    fn into_distinct(self) -> Self {
        let entry = |at: &u32| self.get(*at as usize);
        let mut order: Vec<u32> = (0..self.ends.len() as u32).collect();
        order.sort_by_key(entry);
        let mut distinct = Self { text: String::with_capacity(self.text.len()), ends: Vec::with_capacity(order.len()) };
        for of_one_key in order.chunk_by(|a, b| entry(a).key() == entry(b).key()) {
            let by_label = of_one_key.chunk_by(|a, b| entry(a) == entry(b));
            if let Some(rows) = by_label.max_by_key(|rows| (rows.len(), Reverse(rows[0]))) {
                let winner = entry(&rows[0]);
                distinct.push(winner.key(), winner.label());
            }
        }
        distinct.text.shrink_to_fit();
        distinct.ends.shrink_to_fit();
        distinct
    }
}

/// The distinct keys of one length, in order.
pub(super) struct Keys {
    entries: Entries,
    /// One for each entry. They are apart so that scanning them is quick.
    pub signatures: Vec<Signature>,
}

impl Keys {
    fn new(rows: Entries) -> Self {
        let entries = rows.into_distinct();
        let signatures = (0..entries.ends.len()).map(|at| signature(entries.get(at).key())).collect();
        Self { entries, signatures }
    }

    pub(super) fn entry(&self, at: usize) -> Entry<'_> {
        self.entries.get(at)
    }

    /// Where a key of this length is.
    fn find(&self, key: &str) -> Option<usize> {
        let mut range = 0..self.signatures.len();
        while !range.is_empty() {
            let middle = range.start.midpoint(range.end);
            if self.entry(middle) < Entry(key) {
                range.start = middle + 1;
            } else {
                range.end = middle;
            }
        }
        Some(range.start).filter(|at| *at < self.signatures.len() && self.entry(*at).key() == key)
    }
}

/// Where an entry is in its reference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub key_length: usize,
    pub at: usize,
}

/// The headers of the two columns that are read.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Columns {
    pub key: String,
    pub label: String,
}

/// Each reads on from the reference file's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReferenceError {
    #[error("has no columns {key:?} and {label:?}")]
    NoColumns { key: String, label: String },
    #[error("has a quote that is not closed, on line {line}")]
    OpenQuote { line: u64 },
    #[error("holds {name}, which {source}")]
    InFile { name: String, source: Box<Self> },
}

/// One file of a reference, as UTF-8.
pub(super) struct ReferenceText {
    pub name_in_folder: Option<String>,
    pub text: Vec<u8>,
}

pub(crate) struct Reference {
    by_length: Vec<Keys>,
}

impl Reference {
    /// It takes the files, so that they are gone before the keys are sorted. Each has a header of its own.
    pub(super) fn parse(files: Vec<ReferenceText>, columns: &Columns) -> Result<Self, ReferenceError> {
        let mut by_length: Vec<_> = (0..=LONGEST_KEY).map(|_| Entries::default()).collect();
        for ReferenceText { name_in_folder, text } in files {
            add_rows(&text, columns, &mut by_length).map_err(|error| match name_in_folder {
                Some(name) => ReferenceError::InFile { name, source: Box::new(error) },
                None => error,
            })?;
        }
        Ok(Self { by_length: by_length.into_iter().map(Keys::new).collect() })
    }

    /// `length` is at most `LONGEST_KEY`.
    pub(super) fn keys_of_length(&self, length: usize) -> &Keys {
        &self.by_length[length]
    }

    /// `key` is normal.
    pub(super) fn find(&self, key: &str) -> Option<Place> {
        let key_length = key.chars().count();
        Some(Place { key_length, at: self.by_length[key_length].find(key)? })
    }

    pub(super) fn entry(&self, place: Place) -> Entry<'_> {
        self.by_length[place.key_length].entry(place.at)
    }
}

fn add_rows(text: &[u8], columns: &Columns, by_length: &mut [Entries]) -> Result<(), ReferenceError> {
    let header = |delimiter: u8| {
        csv::rows(text, delimiter).take(HEADER_ROWS).find_map(|(line, cells)| {
            let cells = cells?;
            let find = |name: &str| cells.iter().position(|cell| fold(cell) == fold(name));
            Some((delimiter, line, find(&columns.key)?, find(&columns.label)?))
        })
    };
    let no_columns = || ReferenceError::NoColumns { key: columns.key.clone(), label: columns.label.clone() };
    let (delimiter, header_line, key_at, label_at) =
        b",;\t|".iter().copied().find_map(header).ok_or_else(no_columns)?;
    for (line, cells) in csv::rows(text, delimiter).filter(|(line, _)| *line > header_line) {
        let cells = cells.ok_or(ReferenceError::OpenQuote { line })?;
        let Some((key, label)) = cells.get(key_at).zip(cells.get(label_at)) else { continue };
        let key = normal(key);
        let label = label.trim();
        if !key.is_empty() && !label.is_empty() {
            by_length[key.chars().count()].push(&key, label);
        }
    }
    Ok(())
}
