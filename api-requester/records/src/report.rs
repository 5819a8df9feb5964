//! Saying how a file's columns are used.

use cuttle_shared::text::fold;
use serde_json::{Value, json};

use crate::cells::Cells;
use crate::columns::{Binding, Column, Usage};
use crate::json_keys::{has_other_keys, is_vendors_key};
use crate::source::Source;
use crate::vocabulary::header::guess;
use crate::vocabulary::meaning::{Class, Meaning};

const MOST_COLUMN_WARNINGS: usize = 20;

/// What becomes of one column of a table, or of one key of the first JSON record.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ColumnUse {
    pub header: String,
    /// What the header means, in words, whether or not the target has a use for that.
    pub meaning: Option<&'static str>,
    /// The fields that it feeds.
    pub fields: Vec<String>,
    pub role: Role,
    /// For a column that is left over: a member for `mapping` that may be what is meant.
    pub suggestion: Option<(String, Value)>,
}

/// What a column does besides feeding fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It feeds fields, and no more.
    Feeds,
    /// `keep`, `drop` or a case of `mapping` tests it.
    Tested,
    /// A consent that has no field of its own.
    Consent,
    /// A currency that has no field, and that must be the same in every row.
    Currency,
    /// It is personal, and is sent only with `input.identifiers`.
    Withheld,
    /// `input.ignore` or `input.onlyMapped` leaves it out.
    Ignored,
    Unused,
}

/// Empty for JSON to a target that takes any keys.
pub(crate) fn uses(source: &Source) -> Vec<ColumnUse> {
    let describe =
        |binding: &Binding| binding.columns.iter().enumerate().map(|(at, _)| use_of(source, binding, at)).collect();
    match source.objects().next() {
        _ if source.is_table() => describe(&source.table),
        Some(Cells::Json(first)) if source.input.fields.has_meanings() => {
            source.shapes.row(&first, &source.input).map(|(binding, _)| describe(&binding)).unwrap_or_default()
        }
        _ => Vec::new(),
    }
}

fn use_of(source: &Source, binding: &Binding, at: usize) -> ColumnUse {
    let input = &source.input;
    let column = &binding.columns[at];
    let is_this = |name: &str| match source.named[name] {
        Some(place) => place == at,
        None => !source.is_table() && fold(name) == fold(&column.header),
    };
    let rules: Vec<_> = input.rules.iter().filter(|rule| rule.columns().any(is_this)).collect();
    let recipient = column.meaning().and_then(|meaning| input.fields.recipient(meaning));
    let is_passed_on =
        input.fields.other_keys.are_sent && !binding.is_export && column.said.is_none() && rules.is_empty();
    let mut fields = match &column.usage {
        Usage::Own(field) => vec![field.path()],
        Usage::Shared => recipient.iter().map(|meant| meant.field.path()).collect(),
        Usage::Unused if !source.is_table() && (is_passed_on || is_vendors_key(&column.header, &input.fields)) => {
            vec![column.header.clone()]
        }
        _ => Vec::new(),
    };
    fields.extend(rules.iter().map(|rule| rule.field.path()));
    let role = match column.usage {
        _ if input.keep.iter().chain(&input.drop).any(|condition| is_this(&condition.column)) => Role::Tested,
        _ if !fields.is_empty() => Role::Feeds,
        _ if input.rules.iter().any(|rule| rule.tested_columns().any(is_this)) => Role::Tested,
        Usage::Observed if column.meaning() == Some(Meaning::Currency) => Role::Currency,
        Usage::Observed => Role::Consent,
        Usage::Withheld => Role::Withheld,
        Usage::Ignored => Role::Ignored,
        _ if input.only_mapped => Role::Ignored,
        _ => Role::Unused,
    };
    let meaning = rules.iter().find_map(|rule| rule.field.meaning).or(column.meaning()).map(Meaning::name);
    let suggestion = if role == Role::Unused { suggest(source, binding, column) } else { None };
    ColumnUse { header: column.header.clone(), meaning, fields, role, suggestion }
}

/// Only fields that nothing feeds are suggested, and only those that matter.
fn suggest(source: &Source, binding: &Binding, column: &Column) -> Option<(String, Value)> {
    let input = &source.input;
    let is_fed = |meaning: Meaning| {
        binding.columns.iter().any(|other| other.meaning() == Some(meaning))
            || input.rules.iter().any(|rule| rule.field.meaning == Some(meaning))
    };
    let is_wanted =
        |meaning: &Meaning| meaning.class() != Class::Detail && !meaning.is_part_of_an_address() && !is_fed(*meaning);
    let wanted: Vec<_> = input.fields.meant.iter().map(|meant| meant.meaning).filter(is_wanted).collect();
    let meant = input.fields.recipient(guess(&column.header, &wanted).filter(|_| column.said.is_none())?)?;
    let rule = match meant.places {
        0 => json!(column.header),
        places => json!({"column": column.header, "scale": 10u64.pow(places.into())}),
    };
    Some((meant.field.path(), rule))
}

pub(crate) fn withholds_any(source: &Source) -> bool {
    uses(source).iter().any(|column| column.role == Role::Withheld)
}

pub(crate) fn missing_columns(source: &Source) -> Vec<&str> {
    let is_optional =
        |name: &str| {
            source.input.rules.iter().any(|rule| {
                rule.is_optional && rule.columns().chain(rule.tested_columns()).any(|column| column == name)
            })
        };
    source.named.keys().map(String::as_str).filter(|name| !is_optional(name) && source.lacks(name)).collect()
}

/// Codes for the columns that nothing uses, for those that are held back, and for those that the config names in vain.
pub(crate) fn warnings(source: &Source) -> Vec<String> {
    let code = |code: &str, column: &str| format!("{code}:{}", column.chars().take(60).collect::<String>());
    let mut codes: Vec<_> = missing_columns(source).into_iter().map(|name| code("MISSING_COLUMN", name)).collect();
    let uses = if is_in_the_vendors_shape(source) { Vec::new() } else { uses(source) };
    for (role, name) in [(Role::Withheld, "IDENTIFIER_NOT_SENT"), (Role::Unused, "UNUSED_COLUMN")] {
        let columns = uses.iter().filter(|column| column.role == role && !column.header.is_empty());
        codes.extend(columns.map(|column| code(name, &column.header)));
    }
    codes.extend(idle_aliases(source).iter().map(|key| code("UNUSED_COLUMN", key)));
    codes.truncate(MOST_COLUMN_WARNINGS);
    codes
}

/// Such JSON may have keys of its own for other ends, as Tentacles allows.
fn is_in_the_vendors_shape(source: &Source) -> bool {
    let Some(Cells::Json(first)) = source.objects().next() else { return false };
    let is_export = |binding: &Binding| binding.is_export || binding.withholds_any();
    !has_other_keys(&first, &source.input.fields)
        || !source.shapes.row(&first, &source.input).is_ok_and(|(binding, _)| is_export(&binding))
}

/// Keys of the first JSON record that would feed a field if they were a table's headers.
fn idle_aliases(source: &Source) -> Vec<String> {
    let Some(Cells::Json(first)) = source.objects().next() else { return Vec::new() };
    let fields = &source.input.fields;
    let is_idle = |key: &&str| {
        let lacks_field = fields.by_alias(key).is_some_and(|field| first.at(&field.path()).is_none());
        lacks_field && !fields.is_declared(key) && !source.named.contains_key(*key) && !source.input.only_mapped
    };
    first.0.iter().map(|(key, _)| &**key).filter(is_idle).map(str::to_owned).collect()
}
