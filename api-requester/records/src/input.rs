//! All that an entry says about its records.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};

use cuttle_api_client::config::entry::Entry;
use cuttle_api_client::config::schema::{Kind, optional};
use cuttle_api_client::outcome::Trouble;
use cuttle_shared::layout::{Reading, Requirement};
use cuttle_shared::model::File;
use cuttle_shared::ports::Bucket;
use cuttle_shared::slice::Slice;
use cuttle_shared::text::evidence::Evidence;
use cuttle_shared::text::{Decoder, fold, letters};
use serde::Deserialize;

use crate::cell::context::Context;
use crate::cell::locale::{DATE_FORMAT, DECIMAL, Locale, PHONE_REGION, TIME_ZONE, stated_zone};
use crate::cell::{convert, currency};
use crate::error::{Fault, FieldError, InputError};
use crate::fields::{Fields, shared_headers};
use crate::json::{Json, Object};
use crate::rules::condition::Condition;
use crate::rules::mapping::Rule;
use crate::suppression::heeded::HeededList;
use crate::vocabulary::header::meaning_of;
use crate::vocabulary::meaning::Meaning;
use crate::vocabulary::version_1;

/// An entry's `input`.
pub const INPUT: Kind = Kind::Object(&[
    optional("format", Kind::OneOf(&["jsonl", "json", "csv", "tsv", "xlsx", "xls", "xlsb", "ods", "parquet", "avro"]))
        .about("The file's format. By default it is found from the content."),
    optional("encoding", Kind::Text).about("The text's encoding, as in windows-1252. By default it is guessed."),
    optional("delimiter", Kind::Text).about("What stands between cells: one character, or tab."),
    optional("sheet", Kind::Text).about("The name of a workbook's sheet. By default the first that is shown."),
    optional("headerLine", Kind::Count).about("The number of the line that has the columns' names."),
    optional("records", Kind::Text)
        .about("The key of the list that a JSON file has its records in, as in result.rows."),
    DECIMAL,
    DATE_FORMAT,
    TIME_ZONE,
    PHONE_REGION,
    optional("ignore", Kind::List(&Kind::Text)).about("Columns that are left out on purpose."),
    optional("identifiers", Kind::Flag)
        .about("Sends e-mail addresses, phone numbers, names and addresses under any header that is known for them."),
    optional("currency", Kind::Text)
        .about("The currency that a target with no field for one counts in. A row in another currency fails."),
    optional("onlyMapped", Kind::Flag).about("Uses no column but those that `mapping` names."),
]);

/// The config's own values for a target's fields, with the fields' types.
pub fn typed(values: &serde_json::Value, fields: &Fields) -> Result<Object<'static>, FieldError> {
    let mut values = Json::from(Object::from(values));
    convert::walk(&mut values, &fields.root, Context::alone(&Locale::default(), &Cell::default()))?;
    Ok(values.object().map(std::mem::take).unwrap_or_default())
}

/// All that an entry says about its records.
pub struct Input {
    pub(crate) fields: Fields,
    stated: Reading,
    pub(crate) locale: Locale,
    pub(crate) rules: Vec<Rule>,
    pub(crate) keep: Vec<Condition>,
    pub(crate) drop: Vec<Condition>,
    pub(crate) only_mapped: bool,
    /// For each column, from the file's first rows.
    pub(crate) evidence: Vec<Evidence>,
    /// The target's code.
    pub(crate) api: String,
    /// Folded.
    ignored: Vec<String>,
    pub(crate) sends_identifiers: bool,
    /// What a target without a field for the currency counts in.
    pub(crate) currency: Option<String>,
    /// Whether the file arrived before ids came from orders. Its resends must be the requests that they were.
    pub(crate) keeps_earlier_ids: bool,
    /// Of JSON: the known keys of the file's first records, folded.
    pub(crate) known_keys: Vec<String>,
    /// What the initiator has found of the compared columns.
    pub(crate) varies: BTreeMap<String, bool>,
    pub(crate) suppression: Option<HeededList>,
    slice: Option<Slice>,
}

impl Input {
    /// `fields` are the target's, as it has adjusted them to this entry.
    pub fn new(entry: &Entry, fields: Fields) -> Result<Self, InputError> {
        let id = &entry.id;
        let input = &entry.value["input"];
        let in_input = |fault: Fault| fault.at(format!("{id}.input"));
        let stated = stated_reading(input).map_err(in_input)?;
        let locale = Locale::default().with(input).map_err(in_input)?;
        let currency = input["currency"].as_str().filter(|code| !code.contains("${")).map(currency::code);
        let currency = currency.transpose().map_err(|_| in_input(Fault::Currency))?;
        let mut rules = Vec::new();
        for (path, rule) in entry.value["mapping"].as_object().into_iter().flatten() {
            let rule = Rule::new(path, rule, &fields, &locale);
            rules.push(rule.map_err(|fault| fault.at(format!("{id}.mapping.{path}")))?);
        }
        Ok(Self {
            fields,
            stated,
            locale,
            rules,
            keep: Condition::all(&entry.value["keep"], &format!("{id}.keep"))?,
            drop: Condition::all(&entry.value["drop"], &format!("{id}.drop"))?,
            only_mapped: input["onlyMapped"] == true,
            evidence: Vec::new(),
            api: id.api().to_owned(),
            ignored: input["ignore"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|name| name.as_str())
                .map(fold)
                .collect(),
            sends_identifiers: input["identifiers"] == true,
            currency,
            keeps_earlier_ids: false,
            known_keys: Vec::new(),
            varies: BTreeMap::new(),
            suppression: None,
            slice: None,
        })
    }

    /// For records that Cuttle has written itself, in the target's own shape. They reach the target as they are.
    pub fn without_rules(self) -> Self {
        Self {
            fields: Fields::default(),
            rules: Vec::new(),
            keep: Vec::new(),
            drop: Vec::new(),
            only_mapped: false,
            ignored: Vec::new(),
            ..self
        }
    }

    /// Every column that the config names.
    pub(crate) fn named_columns(&self) -> impl Iterator<Item = &str> {
        let conditions = self.keep.iter().chain(&self.drop).map(|condition| condition.column.as_str());
        self.rules.iter().flat_map(|rule| rule.columns().chain(rule.tested_columns())).chain(conditions)
    }

    /// Whether `input.ignore` names this column, or the object that it is in.
    pub(crate) fn ignores(&self, header: &str) -> bool {
        let is_named = |name: &String| {
            fold(header).strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        self.ignored.iter().any(is_named)
    }

    pub(crate) fn ignores_any(&self) -> bool {
        !self.ignored.is_empty()
    }

    /// Whether `mapping`, or the first records of a JSON file, give an identifier that needs no `input.identifiers`.
    pub(crate) fn has_other_identifier(&self) -> bool {
        let identifies = |key: &String| match (self.fields.declared(key), meaning_of(key)) {
            (Some(field), _) => field.identifies(),
            (None, Some(meaning)) if meaning.is_identifier() => {
                self.fields.recipient(meaning).is_some()
                    && (!meaning.is_personal() || version_1::knew(&self.api, key, false))
            }
            _ => false,
        };
        self.rules.iter().any(|rule| rule.field.identifies() && rule.columns().next().is_some())
            || self.known_keys.iter().filter(|key| !self.ignores(key)).any(identifies)
    }

    /// The headers of the meanings for which it matters whether the whole file has one value.
    fn compared_headers(&self) -> Vec<String> {
        let fields = &self.fields;
        let mut meanings = Vec::new();
        if fields.names_choose_actions {
            meanings.push(Meaning::EventName);
        }
        if fields.recipient(Meaning::Value).is_some()
            && fields.recipient(Meaning::Currency).is_none()
            && self.currency.is_none()
        {
            meanings.push(Meaning::Currency);
        }
        let rules =
            self.rules.iter().filter(|rule| rule.field.meaning.is_some_and(|meaning| meanings.contains(&meaning)));
        let mapped = rules.flat_map(Rule::columns).map(letters);
        meanings.iter().copied().flat_map(shared_headers).filter(|header| !self.ignores(header)).chain(mapped).collect()
    }

    /// What the initiator needs, to find a table's header and to stop a file that lacks a column.
    pub fn reading(&self) -> Reading {
        let known: BTreeSet<_> = self.fields.headers().chain(self.named_columns().map(fold)).collect();
        let requirement = |group: &Vec<String>| {
            let mut headers = Vec::new();
            for path in group {
                for rule in self.rules.iter().filter(|rule| rule.feeds(path)) {
                    if rule.needs_no_column() {
                        return None;
                    }
                    headers.extend(
                        rule.origins.all().filter_map(|origin| origin.columns().first()).map(|name| fold(name)),
                    );
                }
                if !self.rules.iter().any(|rule| rule.covers(path)) {
                    headers.extend(self.fields.headers_of(path));
                }
            }
            let fault = format!(
                r#"no column supplies the required field {}: name a column so, or give it in `mapping`, as in "mapping": {{"{}": "Your column"}}"#,
                group.join(" or "),
                self.fields.first_field_in(group.first()?)
            );
            Some(Requirement { fault, headers })
        };
        // Without its column, a condition would silently keep or drop every row.
        let of_condition = |condition: &Condition| Requirement {
            fault: format!("the file has no column {:?}, which `keep` or `drop` tests", condition.column),
            headers: vec![fold(&condition.column)],
        };
        let required = self
            .fields
            .required
            .iter()
            .filter_map(requirement)
            .chain(self.keep.iter().chain(&self.drop).map(of_condition));
        Reading {
            known: known.into_iter().collect(),
            required: required.collect(),
            compared: self.compared_headers(),
            ..self.stated.clone()
        }
    }

    /// Reads the reference files of look-ups.
    pub async fn open_for(&mut self, bucket: Option<&dyn Bucket>, file: &File) -> Result<(), Trouble> {
        self.keeps_earlier_ids = !file.has_ids_from_orders();
        if let Some(plan) = &file.plan {
            self.evidence.clone_from(&plan.layout.evidence);
            self.known_keys.clone_from(&plan.layout.known_keys);
            self.varies.clone_from(&plan.layout.varies);
        }
        let unknown =
            || Trouble::Unusable("AMBIGUOUS_TIME", "the time zone above the file's header is not a known one".into());
        let zone = match file.plan.as_ref().and_then(|plan| plan.layout.time_zone.as_ref()) {
            Some(name) => Some(stated_zone(name).ok_or_else(unknown)?),
            None => None,
        };
        self.locale.zone = zone.clone().or(self.locale.zone.take());
        for rule in &mut self.rules {
            rule.locale.zone = zone.clone().or(rule.locale.zone.take());
            rule.open(bucket).await?;
        }
        Ok(())
    }

    /// As `open_for`, for one slice of the file.
    pub async fn open(&mut self, bucket: Option<&dyn Bucket>, file: &File, slice: &Slice) -> Result<(), Trouble> {
        self.slice = Some(slice.clone());
        self.open_for(bucket, file).await
    }

    /// The task's columns, or every key of its JSON; and whether they are a table's.
    async fn headers(&self, bucket: &dyn Bucket) -> Result<(Vec<String>, bool), Trouble> {
        let Some(slice) = &self.slice else { return Ok((Vec::new(), false)) };
        let mut names = Vec::new();
        let mut seen = BTreeSet::new();
        let mut add = |name: &str| {
            if !name.is_empty() && seen.len() <= 10_000 && seen.insert(name.to_owned()) {
                names.push(name.to_owned());
            }
        };
        let mut is_table = false;
        for (_, piece) in slice.pieces(bucket).await? {
            let Some(records) = piece.load(bucket).await? else { continue };
            if let Some(columns) = records.columns() {
                for column in columns {
                    add(column);
                }
                is_table = true;
                break;
            }
            let objects =
                records.iter().filter_map(|record| Object::parse(std::str::from_utf8(record.bytes).ok()?).ok());
            for (key, _) in objects.flat_map(|object| object.0) {
                add(&key);
            }
        }
        Ok((names, is_table))
    }

    /// The rules of `mapping` that read no column of the task, each with whether it gives a value even so.
    pub async fn unfed_rules(&self, bucket: &dyn Bucket) -> Result<Vec<(String, bool)>, Trouble> {
        let headers = if self.rules.is_empty() { Vec::new() } else { self.headers(bucket).await?.0 };
        let is_there =
            |column: &str| headers.iter().any(|header| (fold(column) + ".").starts_with(&(fold(header) + ".")));
        let unfed = self.rules.iter().filter(|rule| !rule.columns().any(is_there));
        Ok(unfed.map(|rule| (rule.name.clone(), rule.needs_no_column())).collect())
    }

    /// The names that the task's records give to the target: those of a table's columns, or every key of its JSON.
    /// Returns too whether they are a table's.
    pub async fn names(&self, bucket: &dyn Bucket) -> Result<(Vec<String>, bool), Trouble> {
        let (mut names, is_table) = self.headers(bucket).await?;
        names.retain(|name| {
            self.fields.is_declared(name)
                || (!self.only_mapped && !self.named_columns().any(|column| fold(column) == fold(name)))
        });
        names.retain(|name| !self.ignores(name) && !self.rules.iter().any(|rule| rule.name == *name));
        names.extend(self.rules.iter().map(|rule| rule.name.clone()));
        Ok((names, is_table))
    }

    /// Gives the mapping's fields the types that `fields` now has.
    pub fn set_fields(&mut self, fields: Fields) {
        for rule in &mut self.rules {
            rule.retype(&fields);
        }
        self.fields = fields;
    }
}

/// What the entry says about the file's format.
fn stated_reading(input: &serde_json::Value) -> Result<Reading, Fault> {
    if input.is_null() {
        return Ok(Reading::default());
    }
    let stated = Reading::deserialize(input).map_err(|_| Fault::Invalid)?;
    stated.delimiter().map_err(Fault::Delimiter)?;
    Decoder::new(stated.encoding.as_deref()).ok_or(Fault::Encoding)?;
    Ok(stated)
}
