//! Making the target's record of one of the file's: its own fields, then `mapping`, then the shared headers.

use std::cell::Cell;

use cuttle_api_client::outcome::Refusal;
use cuttle_shared::text::fold;

use crate::cell::consent::{DENIED, GRANTED, KINDS, StatedConsent};
use crate::cell::context::Context;
use crate::cell::convert::{convert, null, refuse_plain_contact, walk};
use crate::cell::currency::{Mark, Marks};
use crate::cell::locale::Locale;
use crate::cell::number;
use crate::cells::{Cells, refuse_uncalculated};
use crate::columns::{Binding, Column, Usage};
use crate::error::FieldError;
use crate::fields::{Meant, Resolved};
use crate::json::{Json, Object};
use crate::json_keys::keep_own_keys;
use crate::kind::Type;
use crate::rules::mapping::as_number;
use crate::source::Source;
use crate::tree::{add, get, put, remove};
use crate::vocabulary::meaning::{Class, Meaning};
use crate::vocabulary::unit::Unit;

/// One record on its way from the file's shape to the target's.
pub(crate) struct Draft<'a> {
    source: &'a Source,
    index: u32,
    pub record: Json<'a>,
    /// The currency that stood beside the amount, or in its header.
    mark: Cell<Marks>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(source: &'a Source, index: u32) -> Self {
        Self { source, index, record: null(), mark: Cell::default() }
    }

    /// An error gets the column's name in front.
    fn with_context<T>(
        &self,
        column: &str,
        locale: &Locale,
        in_table: bool,
        work: impl FnOnce(Context<'_>) -> Result<T, FieldError>,
    ) -> Result<T, Refusal> {
        let context = Context {
            locale,
            in_table,
            meaning: None,
            evidence: &|| self.source.evidence(column),
            stated: &|meaning| self.source.stated(self.index, meaning),
            mark: &self.mark,
        };
        work(context).map_err(|error| error.under(column).into())
    }

    /// Whether it meets every condition of `keep`, and none of `drop`.
    pub(crate) fn is_kept(&self, cells: &Cells<'_>) -> Result<bool, Refusal> {
        let input = &self.source.input;
        let in_table = matches!(cells, Cells::Table(_));
        for (condition, wanted) in
            input.keep.iter().map(|keep| (keep, true)).chain(input.drop.iter().map(|drop| (drop, false)))
        {
            let cell = self.source.used_cell(cells, &condition.column)?;
            let number = || {
                self.with_context(&condition.column, &input.locale, in_table, |context| {
                    as_number(cell.clone(), context)
                })
            };
            if condition.holds(cell.text().unwrap_or_default().trim(), number)? != wanted {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The value of each rule of `mapping`.
    pub(crate) fn mapped_values(&self, cells: &Cells<'a>) -> Result<Vec<Json<'a>>, Refusal> {
        let in_table = matches!(cells, Cells::Table(_));
        let mut values = Vec::new();
        for rule in &self.source.input.rules {
            let origin = self.source.origin_of(rule, cells)?;
            let column = origin.columns().first().unwrap_or(&rule.name);
            // A ratio of two amounts is none itself.
            let meaning = rule.field.meaning.filter(|meaning| meaning.is_amount() && origin.columns().len() == 1);
            let number = |column: &str, cell| {
                self.with_context(column, &rule.locale, in_table, |context| {
                    as_number(cell, Context { meaning, ..context })
                })
            };
            let (mut value, as_given) = rule.value(origin, |column| self.source.used_cell(cells, column), number)?;
            // What a JSON record's own field would be spared is converted when it is mapped.
            let as_cell = as_given && (in_table || matches!(rule.kind(), Type::Time(_) | Type::Json));
            let of_header = self.heed_unit(origin.unit(), &rule.field, column, &value, &rule.locale)?;
            self.with_context(column, of_header.as_ref().unwrap_or(&rule.locale), as_cell, |context| {
                give_type(&mut value, rule.kind(), &rule.field, context)
            })?;
            values.push(value);
        }
        Ok(values)
    }

    pub(crate) fn put_mapped(&mut self, values: Vec<Json<'a>>) {
        for (rule, value) in self.source.input.rules.iter().zip(values) {
            put(&mut self.record, &rule.field.steps, value, |key| key.into());
        }
    }

    /// Takes the cells whose headers are the target's own names.
    pub(crate) fn take_own_cells(&mut self, cells: &mut [Json<'a>]) -> Result<(), Refusal> {
        self.record = Json::Object(Object(Vec::with_capacity(cells.len())));
        for (cell, column) in cells.iter_mut().zip(&self.source.table.columns) {
            let Usage::Own(field) = &column.usage else { continue };
            let mut value = std::mem::replace(cell, null());
            refuse_uncalculated(&column.header, &value)?;
            self.with_context(&column.header, &self.source.input.locale, true, |context| {
                give_type(&mut value, field.kind, field, context)
            })?;
            self.set(field, value);
        }
        Ok(())
    }

    fn set(&mut self, field: &'a Resolved, value: Json<'a>) {
        if field.meaning.is_some_and(|meaning| meaning.class() == Class::Contact) {
            add(&mut self.record, &field.steps, value);
        } else {
            put(&mut self.record, &field.steps, value, |key| key.into());
        }
    }

    /// A record that is in the target's shape already passes as it is, but for the types of its declared fields.
    /// `binding` is that of a record with other keys too.
    pub(crate) fn take_own_keys(&mut self, mut object: Object<'a>, binding: Option<&Binding>) -> Result<(), Refusal> {
        let input = &self.source.input;
        let fields = &input.fields;
        if input.only_mapped {
            object.0.clear();
        }
        self.remove_spent_keys(&mut object);
        if let Some(binding) = binding {
            keep_own_keys(&mut object, binding, fields)?;
        }
        let mut moved = Vec::new();
        let has_fields = !fields.root.children.is_empty();
        for (key, value) in object.0.iter_mut().filter(|_| has_fields) {
            let sourced = fields.sourced(key);
            if let Some(node) = fields.root.exactly(key).filter(|_| sourced.is_none()) {
                self.with_context(key, &input.locale, false, |context| walk(value, node, context))?;
            } else if let Some(field) = sourced.or_else(|| fields.declared(key)) {
                let mut value = std::mem::replace(value, null());
                self.with_context(key, &input.locale, false, |context| {
                    give_type(&mut value, field.kind, &field, context)
                })?;
                moved.push((field, value));
                *key = "".into();
            }
        }
        if !moved.is_empty() {
            object.0.retain(|(key, _)| !key.is_empty());
            // A key that is spelt exactly outranks one that is only like it.
            moved.retain(|(field, _)| object.at(&field.path()).is_none());
        }
        self.record = Json::Object(object);
        for (field, value) in moved {
            put(&mut self.record, &field.steps, value, |key| key.to_owned().into());
        }
        Ok(())
    }

    /// Neither an ignored key, nor a mapped one, nor what that replaces goes on under its own name.
    fn remove_spent_keys(&self, object: &mut Object<'a>) {
        let input = &self.source.input;
        let fields = &input.fields;
        if input.ignores_any() {
            remove_ignored(object, "", &|path| input.ignores(path));
        }
        for rule in &input.rules {
            let is_source =
                |key: &str| rule.columns().any(|column| fold(column) == fold(key)) && !fields.is_declared(key);
            object.0.retain(|(key, _)| !is_source(key) && *key != rule.name);
            for column in rule.columns().filter(|column| column.contains('.') && !fields.is_declared(column)) {
                remove(object, column);
            }
        }
    }

    /// The record's value for a meaning, in any of the fields that have it.
    pub(crate) fn value(&self, meaning: Meaning) -> Option<&Json<'a>> {
        self.source.input.fields.with_meaning(meaning).find_map(|meant| get(&self.record, &meant.field.steps))
    }

    /// Takes the values that have found their fields through the vocabulary, where the record has none of its own.
    pub(crate) fn take_shared(&mut self, binding: &Binding, values: &mut [Json<'a>]) -> Result<(), Refusal> {
        let mut fed = Vec::new();
        for (column, value) in binding.columns.iter().zip(values) {
            let (Usage::Shared, Some(meaning)) = (&column.usage, column.meaning()) else { continue };
            let Some(meant) = self.source.input.fields.recipient(meaning) else { continue };
            // With a rule for this meaning, the file lacks the rule's column, and the record has only its default.
            let is_default = self.source.input.rules.iter().any(|rule| rule.field.meaning == Some(meaning));
            let is_joined = self.source.input.fields.joins_contacts && meaning.class() == Class::Contact;
            if !fed.contains(&meaning) && !is_default && !is_joined && self.value(meaning).is_some() {
                continue;
            }
            let value = self.convert_shared(column, meant, std::mem::replace(value, null()))?;
            if meaning == Meaning::Items {
                self.refuse_contacts_in(&value).map_err(|error| error.under(&column.header))?;
            }
            self.set(&meant.field, value);
            if meaning.class() == Class::Contact {
                fed.push(meaning);
            }
        }
        Ok(())
    }

    /// An item may have any key, and a shop's may have the buyer's address.
    fn refuse_contacts_in(&self, items: &Json<'_>) -> Result<(), FieldError> {
        for mut item in items.clone().into_list() {
            for (key, value) in item.object().iter().flat_map(|item| &item.0) {
                refuse_plain_contact(key, value, &self.source.input.fields.root)?;
            }
        }
        Ok(())
    }

    /// Notes the currency that an amount's header states. For a time, gives the locale if the header states a zone.
    fn heed_unit(
        &self,
        unit: Option<&Unit>,
        field: &Resolved,
        header: &str,
        value: &Json<'_>,
        locale: &Locale,
    ) -> Result<Option<Locale>, Refusal> {
        match unit.zip(field.meaning).filter(|_| !value.is_empty()) {
            Some((Unit::Currency(mark), meaning)) if meaning.is_amount() => {
                let marks = self.mark.get();
                self.mark.set(marks.with(Some(meaning), marks.of(Some(meaning)).unwrap_or(*mark)));
                Ok(None)
            }
            Some((unit, meaning)) if meaning.is_time() => {
                unit.locale(locale).map_err(|refusal| FieldError::from(refusal).under(header).into())
            }
            _ => Ok(None),
        }
    }

    fn convert_shared(&self, column: &Column, meant: &Meant, mut value: Json<'a>) -> Result<Json<'a>, Refusal> {
        refuse_uncalculated(&column.header, &value)?;
        let locale = &self.source.input.locale;
        let of_header = self.heed_unit(column.unit.as_ref(), &meant.field, &column.header, &value, locale)?;
        let locale = of_header.as_ref().unwrap_or(locale);
        let field = &meant.field;
        // An epoch number under a shared header is in any unit, and under the vendor's own name in the vendor's.
        let as_cell = self.source.is_table() || matches!(field.kind, Type::Time(_) | Type::Json);
        let kind = if meant.places > 0 { Type::Number } else { field.kind };
        self.with_context(&column.header, locale, as_cell, |context| give_type(&mut value, kind, field, context))?;
        match value.text().filter(|_| meant.places > 0).map(|number| number::shift(&number, meant.places)) {
            Some(shifted) if field.kind == Type::Int64 => Ok(shifted.into()),
            Some(shifted) => Ok(Json::raw(shifted)),
            None => Ok(value),
        }
    }

    /// A consent that is stated for several kinds at once goes to each that the record leaves open.
    pub(crate) fn put_consent(&mut self, consent: &StatedConsent) {
        for (kind, word) in consent.iter() {
            if let Some(meant) = self.source.input.fields.recipient(kind)
                && self.value(kind).is_none_or(|own| word == DENIED && own.display() != GRANTED)
            {
                self.set(&meant.field, word.into());
            }
        }
    }

    pub(crate) fn denies_consent(&self) -> bool {
        KINDS.into_iter().any(|kind| self.value(kind).is_some_and(|word| word.display() == DENIED))
    }

    /// Sees that the amount arrives in the currency that the row states, or fails. `observed` is the row's currency, if
    /// the target has no field for that.
    pub(crate) fn settle_currency(&mut self, observed: Option<&Json<'_>>) -> Result<(), Refusal> {
        let mark = self.mark.get().of_row()?;
        if mark.is_none() && observed.is_none() {
            return Ok(());
        }
        let input = &self.source.input;
        let mut observed = observed.cloned().unwrap_or_else(null);
        let as_currency = |context: Context<'_>| {
            Ok(convert(&mut observed, Type::Upper, Context { meaning: Some(Meaning::Currency), ..context })?)
        };
        self.with_context("currency", &input.locale, true, as_currency)?;
        let stated = self.value(Meaning::Currency).unwrap_or(&observed).text().map(|code| code.into_owned());
        if let Some((mark, code)) = mark.zip(stated.as_deref()).filter(|(mark, code)| !mark.allows(code)) {
            let message = format!("the amount is in {}, and the row's currency is {code}", mark.codes());
            return Err(Refusal::new("CURRENCY_MISMATCH", message));
        }
        let Some(meant) = input.fields.recipient(Meaning::Currency) else {
            return self.check_account_currency(stated.as_deref(), mark);
        };
        match mark.filter(|_| stated.is_none()) {
            Some(Mark::Certain(currency)) => self.set(&meant.field, currency.code().into()),
            Some(mark)
                if !input
                    .fields
                    .default_of(Meaning::Currency)
                    .is_some_and(|code| mark.allows(&code.to_uppercase())) =>
            {
                let first = mark.codes().split(' ').next().unwrap_or_default();
                let message = format!(
                    r#"the amount's sign may be {}. Say which, as with "mapping": {{"{}": {{"constant": "{first}"}}}}"#,
                    mark.codes().replace(' ', ", "),
                    meant.field.path()
                );
                return Err(Refusal::new("AMBIGUOUS_CURRENCY", message));
            }
            _ => {}
        }
        Ok(())
    }

    /// Such a target takes every amount to be in its account's currency. A file with one currency is taken to be in that.
    fn check_account_currency(&self, stated: Option<&str>, mark: Option<Mark>) -> Result<(), Refusal> {
        let Some(codes) = stated.or(mark.map(Mark::codes)).filter(|_| self.value(Meaning::Value).is_some()) else {
            return Ok(());
        };
        let message = match &self.source.input.currency {
            Some(account) if codes.split(' ').any(|code| code == account) => return Ok(()),
            Some(account) => format!("the amount is in {codes}, and the target would count it in {account}: convert it"),
            None if !self.source.varies(Meaning::Currency) => return Ok(()),
            None => r#"the file has several currencies, and the target counts all amounts in one. Say which, as with "input": {"currency": "EUR"}"#.to_owned(),
        };
        Err(Refusal::new("CURRENCY_MISMATCH", message))
    }
}

/// Takes out the ignored members of a record, and of the objects at its top.
fn remove_ignored(object: &mut Object<'_>, parent: &str, is_ignored: &dyn Fn(&str) -> bool) {
    object.0.retain(|(key, _)| !is_ignored(&format!("{parent}{key}")));
    for (key, value) in object.0.iter_mut().filter(|_| parent.is_empty()) {
        if let Some(members) = value.object() {
            remove_ignored(members, &format!("{key}."), is_ignored);
        }
    }
}

fn give_type(value: &mut Json<'_>, kind: Type, field: &Resolved, context: Context<'_>) -> Result<(), FieldError> {
    convert(value, kind, Context { meaning: field.meaning, ..context })?;
    match &field.inside {
        // Otherwise an e-mail address could stand where an object of hashed ones belongs.
        Some(_) if value.text().is_some() && kind == Type::Json => {
            Err(Refusal::invalid(format!("{} has several parts: name one of them", field.path())).into())
        }
        Some(node) => walk(value, node, Context { in_table: false, ..context }),
        None => Ok(()),
    }
}
