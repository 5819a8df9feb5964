//! The records of one slice as the file has them: finding a cell by its name or its meaning, and what a whole column shows.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use cuttle_api_client::outcome::Refusal;
use cuttle_shared::slice::Records;
use cuttle_shared::text::evidence::Evidence;
use cuttle_shared::text::{fold, letters};

use crate::cell::context::Context;
use crate::cell::convert::null;
use crate::cell::currency::Mark;
use crate::cell::nothing::is_word_for_nothing;
use crate::cells::{Cells, cells, refuse_uncalculated};
use crate::columns::{self, Binding, Misfit};
use crate::input::Input;
use crate::json::Json;
use crate::json_keys::Shapes;
use crate::rules::condition::Condition;
use crate::rules::mapping::{Rule, as_number};
use crate::rules::origin::Origin;
use crate::suppression::known_paths::KnownPaths;
use crate::vocabulary::meaning::Meaning;

/// A slice with more names than this has something else in that column.
const MOST_DISTINCT: usize = 1000;

pub(crate) struct Source {
    pub input: Arc<Input>,
    pub records: Records,
    /// Empty for JSON, whose records have `shapes` instead.
    pub table: Binding,
    pub shapes: Shapes,
    /// For a table: the place of each column that the config names, if the file has it.
    pub named: BTreeMap<String, Option<usize>>,
    pub known_paths: KnownPaths,
    evidence: Mutex<BTreeMap<String, Evidence>>,
    varies: Mutex<BTreeMap<Meaning, bool>>,
}

impl Source {
    pub(crate) fn new(input: Arc<Input>, records: Records) -> Result<Self, Misfit> {
        let columns = records.columns().unwrap_or_default();
        let named = input.named_columns().map(|name| (name.to_owned(), columns::find(columns, name))).collect();
        let table = columns::bind(&input, columns, true)?;
        Ok(Self {
            input,
            records,
            table,
            shapes: Shapes::default(),
            named,
            known_paths: KnownPaths::default(),
            evidence: Mutex::default(),
            varies: Mutex::default(),
        })
    }

    pub(crate) fn is_table(&self) -> bool {
        self.records.columns().is_some()
    }

    /// The JSON records that can be read.
    pub(crate) fn objects(&self) -> impl Iterator<Item = Cells<'_>> {
        self.records.iter().take_while(|record| record.columns.is_none()).filter_map(|record| cells(record).ok())
    }

    /// Whether no column, or no key of any record, has this name.
    pub(crate) fn lacks(&self, name: &str) -> bool {
        let has_key = |cells: Cells<'_>| {
            matches!(&cells, Cells::Json(object) if object.get(name).is_some()) || !self.cell(&cells, name).is_null()
        };
        match self.records.columns() {
            Some(_) => self.place_of(name).is_none(),
            None => !self.input.known_keys.contains(&fold(name)) && !self.objects().any(has_key),
        }
    }

    fn place_of(&self, name: &str) -> Option<usize> {
        self.named
            .get(name)
            .copied()
            .unwrap_or_else(|| self.records.columns()?.iter().position(|column| column == name))
    }

    pub(crate) fn cell<'a>(&self, cells: &Cells<'a>, name: &str) -> Json<'a> {
        let found = match cells {
            Cells::Table(cells) => self.place_of(name).and_then(|at| cells.get(at)).cloned(),
            Cells::Json(object) => object.at(name).or_else(|| {
                let folded = fold(name);
                object.0.iter().find(|(key, _)| fold(key) == folded).map(|(_, value)| value.clone())
            }),
        };
        found.unwrap_or_else(null)
    }

    /// A cell that a condition or a mapping depends on.
    pub(crate) fn used_cell<'a>(&self, cells: &Cells<'a>, name: &str) -> Result<Json<'a>, Refusal> {
        let cell = self.cell(cells, name);
        refuse_uncalculated(name, &cell)?;
        Ok(cell)
    }

    /// Where a rule takes this record's value from.
    pub(crate) fn origin_of<'r>(&self, rule: &'r Rule, cells: &Cells<'_>) -> Result<&'r Origin, Refusal> {
        let meets = |condition: &Condition| {
            let column = &condition.column;
            let cell = self.used_cell(cells, column)?;
            let number = || {
                let evidence = || self.evidence(column);
                let mark = Cell::default();
                let alone = Context::alone(&self.input.locale, &mark);
                let context = Context { in_table: self.is_table(), evidence: &evidence, ..alone };
                as_number(cell.clone(), context).map_err(|error| error.under(column).into())
            };
            condition.holds(cell.text().unwrap_or_default().trim(), number)
        };
        let words_may_be_meant = matches!(
            rule.field.meaning,
            Some(Meaning::Country | Meaning::EventName | Meaning::FirstName | Meaning::LastName)
        );
        rule.origins.choose(meets, |column| self.used_cell(cells, column), words_may_be_meant)
    }

    /// What the file's first rows and this whole slice show about a column.
    pub(crate) fn evidence(&self, name: &str) -> Evidence {
        *self.evidence.lock().unwrap_or_else(PoisonError::into_inner).entry(name.to_owned()).or_insert_with(|| {
            let at_the_start =
                self.place_of(name).and_then(|at| self.input.evidence.get(at)).copied().unwrap_or_default();
            let values = self
                .records
                .iter()
                .filter_map(|record| Some(self.cell(&cells(record).ok()?, name)).filter(Json::is_string));
            values.fold(at_the_start, |all, value| all | Evidence::of(&value.text().unwrap_or_default()))
        })
    }

    /// The column in which a record states a meaning, and its text there.
    fn statement(&self, cells: &Cells<'_>, meaning: Meaning) -> Option<(String, String)> {
        let text = |value: &Json<'_>| {
            let text = value.text()?.trim().to_owned();
            (!text.is_empty()
                && (matches!(meaning, Meaning::Country | Meaning::EventName) || !is_word_for_nothing(&text)))
            .then_some(text)
        };
        if let Some(rule) = self.input.rules.iter().find(|rule| rule.field.meaning == Some(meaning)) {
            let origin = self.origin_of(rule, cells).ok()?;
            let column = origin.columns().first().map_or("", String::as_str);
            let cell = match origin {
                Origin::Constant(constant) => constant.borrowed(),
                _ if rule.is_computed() && !meaning.is_amount() => null(),
                _ => self.cell(cells, column),
            };
            return Some((column.to_owned(), text(&cell).or_else(|| text(rule.default()?))?));
        }
        let in_row = |binding: &Binding, values: &[Json<'_>]| {
            let mut meant = binding.columns.iter().zip(values).filter(|(column, _)| column.meaning() == Some(meaning));
            meant.find_map(|(column, value)| Some((column.header.clone(), text(value)?)))
        };
        match cells {
            Cells::Table(values) => in_row(&self.table, values),
            Cells::Json(record) => {
                let mut paths = self.input.fields.with_meaning(meaning).map(|meant| meant.field.path());
                let own = paths.find_map(|path| Some((path.clone(), text(&record.at(&path)?)?)));
                own.or_else(|| {
                    self.shapes.row(record, &self.input).ok().and_then(|(binding, values)| in_row(&binding, &values))
                })
            }
        }
    }

    /// The text that a record, or else the config, has for a meaning.
    pub(crate) fn stated(&self, index: u32, meaning: Meaning) -> Option<String> {
        let in_record = self.statement(&cells(self.records.get(index)?).ok()?, meaning).map(|(_, text)| text);
        in_record.or_else(|| self.input.fields.default_of(meaning).map(str::to_owned))
    }

    fn statements(&self, meaning: Meaning) -> impl Iterator<Item = (String, String)> {
        let is_stated = !self.is_table()
            || self.table.columns.iter().any(|column| column.meaning() == Some(meaning))
            || self.input.rules.iter().any(|rule| rule.field.meaning == Some(meaning));
        let records = self.records.iter().take_while(move |_| is_stated);
        records.filter_map(move |record| self.statement(&cells(record).ok()?, meaning))
    }

    /// The different texts that the slice has for a meaning.
    pub(crate) fn distinct(&self, meaning: Meaning) -> BTreeSet<String> {
        let mut texts = BTreeSet::new();
        for (_, text) in self.statements(meaning) {
            texts.insert(text);
            if texts.len() >= MOST_DISTINCT {
                break;
            }
        }
        texts
    }

    /// Whether the file has more than one value for a meaning. The initiator has looked through all of it, unless the
    /// config named another column then. In that case this slice stands for the file.
    pub(crate) fn varies(&self, meaning: Meaning) -> bool {
        *self.varies.lock().unwrap_or_else(PoisonError::into_inner).entry(meaning).or_insert_with(|| {
            // No one column shows what the other slices have.
            if self.input.rules.iter().any(|rule| rule.field.meaning == Some(meaning) && rule.origins.are_several()) {
                return true;
            }
            let Some((column, first)) = self.statements(meaning).next() else {
                // A look-up has given the name, or the currency stands beside the amounts.
                return meaning != Meaning::Currency || self.marks_vary();
            };
            let is_settled = |keep: &Condition| keep.leaves_one_value() && fold(&keep.column) == fold(&column);
            if self.input.keep.iter().any(is_settled) {
                return false;
            }
            let first = first.to_lowercase();
            let in_slice = || self.statements(meaning).any(|(_, text)| text.to_lowercase() != first);
            self.input.varies.get(&letters(&column)).copied().unwrap_or_else(in_slice)
        })
    }

    fn marks_vary(&self) -> bool {
        let mut marks = self.statements(Meaning::Value).filter_map(|(_, text)| Mark::of(&text).ok().flatten());
        marks.next().is_some_and(|first| marks.any(|mark| mark != first))
    }
}
