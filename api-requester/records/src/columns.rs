//! Which column feeds which field. A JSON record's keys count as the headers of a table with one row.

use std::collections::BTreeMap;

use cuttle_api_client::outcome::{Refusal, Trouble};
use cuttle_shared::text::fold;
use serde_json::json;

use crate::fields::{ExtraColumns, Fields, Resolved};
use crate::input::Input;
use crate::kind::{Type, Vendor};
use crate::vocabulary::header::{meaning_of, meanings_of};
use crate::vocabulary::meaning::{Class, Meaning};
use crate::vocabulary::unit::Unit;
use crate::vocabulary::version_1;

/// Why columns do not fit an entry. The message has the line of config that mends it.
#[derive(Clone, Debug)]
pub(crate) struct Misfit {
    pub code: &'static str,
    pub message: String,
}

impl From<Misfit> for Trouble {
    fn from(misfit: Misfit) -> Self {
        Self::Unusable(misfit.code, misfit.message)
    }
}

impl From<Misfit> for Refusal {
    fn from(misfit: Misfit) -> Self {
        Self::new(misfit.code, misfit.message)
    }
}

/// What becomes of a column, apart from what `mapping` does with it.
#[derive(Clone, Debug)]
pub(crate) enum Usage {
    Unused,
    /// `input.ignore` names it.
    Ignored,
    /// It is personal, and waits for `input.identifiers`.
    Withheld,
    /// A consent or a currency that has no field of its own. It still decides whether the row may go.
    Observed,
    /// It feeds a field by the target's own name for that.
    Own(Resolved),
    /// It feeds the recipient of its meaning.
    Shared,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub header: String,
    /// What the header means in the vocabulary.
    pub said: Option<Meaning>,
    pub unit: Option<Unit>,
    pub usage: Usage,
}

impl Column {
    /// What it holds, unless the entry says to leave it out.
    pub(crate) fn meaning(&self) -> Option<Meaning> {
        match &self.usage {
            Usage::Ignored => None,
            Usage::Own(field) => field.meaning,
            _ => self.said,
        }
    }

    fn is_shared(&self, test: impl Fn(Meaning) -> bool) -> bool {
        matches!(self.usage, Usage::Shared) && self.meaning().is_some_and(test)
    }
}

/// How the columns of a table, or the keys of some JSON records, are used.
#[derive(Debug, Default)]
pub(crate) struct Binding {
    pub columns: Vec<Column>,
    /// Whether some header is one that the target knows only from the vocabulary. A JSON record is then an export, and
    /// not in the vendor's own shape.
    pub is_export: bool,
}

impl Binding {
    pub(crate) fn withholds_any(&self) -> bool {
        self.columns.iter().any(|column| matches!(column.usage, Usage::Withheld))
    }
}

/// How a column comes to feed a field by the target's own name. Of two that could, the one that is earlier here does.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Claim {
    /// A rule of `mapping` names it.
    Mapped,
    /// The target's own config names it.
    Sourced,
    /// Its header is the field's name.
    Declared,
    Alias,
    /// It is no declared field, and the target passes such columns on.
    PassedOn,
}

/// The place of the column that the config means by `name`.
pub(crate) fn find(columns: &[String], name: &str) -> Option<usize> {
    let exactly = columns.iter().position(|column| column == name);
    exactly.or_else(|| columns.iter().position(|column| fold(column) == fold(name)))
}

/// Works out the use of each column. Two columns with an equal claim to a field that takes one value do not fit.
pub(crate) fn bind(input: &Input, headers: &[String], in_table: bool) -> Result<Binding, Misfit> {
    let meanings = meanings_for(&input.fields, headers);
    let column = |(header, said): (&String, _)| {
        let usage = if input.ignores(header) { Usage::Ignored } else { Usage::Unused };
        Column { header: header.clone(), said, unit: Unit::of(header), usage }
    };
    let mut binder = Binder { input, headers, in_table, columns: headers.iter().zip(meanings).map(column).collect() };
    if !input.only_mapped {
        binder.bind_own_names()?;
        binder.bind_shared_headers();
        binder.release_lone_parts();
        binder.withhold_new_identifiers();
        binder.refuse_rivals()?;
        binder.refuse_minor_units()?;
    }
    let is_export = binder.columns.iter().any(|column| column.is_shared(|_| true) && !binder.was_known(column));
    Ok(Binding { columns: binder.columns, is_export })
}

/// A currency that the target has a second field for is no rival of the row's.
fn meanings_for(fields: &Fields, headers: &[String]) -> Vec<Option<Meaning>> {
    if !fields.has_meanings() {
        return vec![None; headers.len()];
    }
    let is_second_currency = |header: &str| {
        meaning_of(header) == Some(Meaning::Currency)
            && fields.declared(header).is_some_and(|field| field.meaning.is_none())
    };
    let unless_second = |header: &String| if is_second_currency(header) { String::new() } else { header.clone() };
    meanings_of(&headers.iter().map(unless_second).collect::<Vec<_>>())
}

struct Binder<'a> {
    input: &'a Input,
    headers: &'a [String],
    in_table: bool,
    columns: Vec<Column>,
}

impl Binder<'_> {
    /// The fields that `mapping` gives this column to.
    fn mapped_fields(&self, at: usize) -> impl Iterator<Item = &Resolved> {
        let is_this = move |name: &str| find(self.headers, name) == Some(at);
        self.input.rules.iter().filter(move |rule| rule.columns().any(is_this)).map(|rule| &rule.field)
    }

    fn bind_own_names(&mut self) -> Result<(), Misfit> {
        let fields = &self.input.fields;
        let mut taken: BTreeMap<_, _> =
            self.input.rules.iter().map(|rule| (rule.field.path(), (Claim::Mapped, usize::MAX))).collect();
        for claim in [Claim::Sourced, Claim::Declared, Claim::Alias, Claim::PassedOn] {
            for (at, header) in self.headers.iter().enumerate() {
                let column = &self.columns[at];
                let field = match claim {
                    _ if header.is_empty() || !matches!(column.usage, Usage::Unused) => None,
                    Claim::Sourced => fields.sourced(header),
                    Claim::Declared => fields.declared(header),
                    _ if !self.in_table || self.mapped_fields(at).next().is_some() => None,
                    Claim::Alias => fields.by_alias(header),
                    _ if fields.extra_columns == ExtraColumns::Unused || fields.is_declared(header) => None,
                    _ => Some(fields.undeclared(header)),
                };
                // One word under `Consent` is for all of its parts, not in their place.
                let is_whole_consent = column.meaning() == Some(Meaning::Consent);
                let Some(field) = field.filter(|field| !(is_whole_consent && field.inside.is_some())) else { continue };
                let (first_claim, first) = *taken.entry(field.path()).or_insert((claim, at));
                let takes_several = field.meaning.is_some_and(|meaning| meaning.class() == Class::Contact);
                if first == at || (first_claim == claim && takes_several) {
                    self.columns[at].usage = Usage::Own(field);
                } else if first_claim == claim {
                    return Err(self.rivals(first, at, &field));
                }
            }
        }
        Ok(())
    }

    /// `mapping` wins over the vocabulary, unless the file lacks the rule's column. The target's own names win too, but a
    /// fact under a shared header stands in where their cell is empty, as a default otherwise would.
    fn bind_shared_headers(&mut self) {
        let fields = &self.input.fields;
        let has_column = |name: &str| find(self.headers, name).is_some() || self.input.known_keys.contains(&fold(name));
        let rules = self.input.rules.iter().filter(|rule| rule.is_fed_by(has_column));
        let mut taken: Vec<Meaning> = rules.filter_map(|rule| rule.field.meaning).collect();
        let is_own = |column: &&Column| matches!(column.usage, Usage::Own(_));
        for meaning in self.columns.iter().filter(is_own).filter_map(Column::meaning) {
            let others = self.columns.iter().filter(|column| !is_own(column) && column.meaning() == Some(meaning));
            let is_joined = fields.joins_contacts && meaning.class() == Class::Contact;
            if !is_joined && (meaning.class() != Class::Fact || others.count() > 1) {
                taken.push(meaning);
            }
        }
        for at in 0..self.columns.len() {
            let column = &self.columns[at];
            let (Usage::Unused, Some(meaning)) = (&column.usage, column.meaning()) else { continue };
            // A date or a total that is also copied to a custom variable still dates or values its row.
            let is_spent = self.mapped_fields(at).any(|field| field.meaning.is_some() || meaning.is_personal());
            let is_own_name = meaning != Meaning::Consent && fields.is_declared(&column.header);
            if taken.contains(&meaning) || is_spent || is_own_name {
                continue;
            }
            let has_amount = fields.meant.iter().any(|meant| meant.meaning.is_amount());
            if fields.recipient(meaning).is_some() {
                self.columns[at].usage = Usage::Shared;
            } else if meaning.is_consent() || (meaning == Meaning::Currency && has_amount) {
                self.columns[at].usage = Usage::Observed;
            }
        }
    }

    fn has(&self, meaning: Meaning) -> bool {
        let is_fed = |column: &Column| matches!(column.usage, Usage::Own(_) | Usage::Shared);
        self.columns.iter().any(|column| is_fed(column) && column.meaning() == Some(meaning))
            || self.input.rules.iter().any(|rule| rule.field.meaning == Some(meaning))
    }

    /// A price is no item, and for Google a country is no address. Sent alone, they would spoil their row.
    fn release_lone_parts(&mut self) {
        let name_field = self.input.fields.recipient(Meaning::LastName);
        let is_for_google = name_field.is_some_and(|name| matches!(name.field.kind, Type::Hashed(Vendor::Google, _)));
        let lacks_names = is_for_google && !self.has(Meaning::FirstName) && !self.has(Meaning::LastName);
        let has_items = self.input.fields.recipient(Meaning::ItemId).is_some();
        let lacks_item = has_items && !self.has(Meaning::ItemId) && !self.has(Meaning::ItemName);
        // A list has members of one kind.
        let is_by_contact = self.input.fields.is_audience && (self.has(Meaning::Email) || self.has(Meaning::Phone));
        let is_lone = |meaning: Meaning| match meaning {
            Meaning::MobileId => is_by_contact,
            Meaning::ItemPrice | Meaning::ItemQuantity | Meaning::Quantity => lacks_item,
            _ => lacks_names && meaning.is_part_of_an_address(),
        };
        for at in 0..self.columns.len() {
            let column = &self.columns[at];
            let was_sent = column.said == Some(Meaning::MobileId) && self.was_known(column);
            if column.is_shared(is_lone) && !was_sent {
                self.columns[at].usage = Usage::Unused;
            }
        }
    }

    fn was_known(&self, column: &Column) -> bool {
        version_1::knew(&self.input.api, &column.header, self.in_table)
    }

    /// An upgrade sends no more personal data than before, and leaves a file's ids as they were.
    fn withhold_new_identifiers(&mut self) {
        let is_new: Vec<bool> = self.columns.iter().map(|column| !self.was_known(column)).collect();
        let identifies = |(column, is_new): (&Column, &bool)| match &column.usage {
            Usage::Own(field) => field.identifies(),
            _ => column.is_shared(|meaning| meaning.is_identifier() && !(meaning.is_personal() && *is_new)),
        };
        let has_other = self.columns.iter().zip(&is_new).any(identifies) || self.input.has_other_identifier();
        let may_send = self.input.sends_identifiers || self.input.fields.is_audience || !has_other;
        for (column, _) in self.columns.iter_mut().zip(is_new).filter(|(_, is_new)| *is_new) {
            // A call is known by its caller as a conversion is by its click.
            if !may_send && column.is_shared(|meaning| meaning.is_personal() && meaning != Meaning::CallerId) {
                column.usage = Usage::Withheld;
            }
            if self.input.keeps_earlier_ids && column.is_shared(|meaning| meaning == Meaning::OrderId) {
                column.usage = Usage::Unused;
            }
        }
    }

    fn refuse_rivals(&self) -> Result<(), Misfit> {
        let mut firsts = BTreeMap::new();
        for (at, column) in self.columns.iter().enumerate() {
            let takes_one = |meaning: Meaning| meaning.class() != Class::Contact;
            let Some(meaning) = column.meaning().filter(|_| column.is_shared(takes_one)) else { continue };
            if let Some(first) = firsts.insert(meaning, at)
                && let Some(recipient) = self.input.fields.recipient(meaning)
            {
                return Err(self.rivals(first, at, &recipient.field));
            }
        }
        Ok(())
    }

    /// Stripe's API gives amounts in cents, where its dashboard's export has them in whole units.
    fn refuse_minor_units(&self) -> Result<(), Misfit> {
        let is_from_stripe = ["object", "livemode"].iter().any(|sign| self.headers.iter().any(|header| header == sign));
        let amount =
            self.columns.iter().find(|column| column.header == "amount" && column.is_shared(Meaning::is_amount));
        let Some(meant) = amount.filter(|_| is_from_stripe).and_then(|_| self.input.fields.recipient(Meaning::Value))
        else {
            return Ok(());
        };
        let message = format!(
            r#""amount" may be in cents, as Stripe's API gives it. If so, add "mapping": {{"{}": {{"column": "amount", "scale": {}}}}} to the entry"#,
            meant.field.path(),
            10f64.powi(meant.places.into()) / 100.0
        );
        Err(Misfit { code: "AMBIGUOUS_NUMBER", message })
    }

    fn rivals(&self, first: usize, second: usize, field: &Resolved) -> Misfit {
        let path = field.path();
        let mut message = format!("columns {} and {} both supply {path}: ", first + 1, second + 1);
        let [kept, other] = [first, second].map(|at| json!(self.headers[at]));
        // A file without a header has a record's values there, so only known names are quoted.
        message += &match field.meaning {
            Some(meaning) if fold(&self.headers[first]) != fold(&self.headers[second]) => {
                let is_rival =
                    |column: &&Column| column.meaning() == Some(meaning) && !matches!(column.usage, Usage::Own(_));
                let later =
                    self.columns[second + 1..].iter().filter(is_rival).map(|column| json!(column.header).to_string());
                let others = [other.to_string()].into_iter().chain(later).collect::<Vec<_>>().join(", ");
                let unless =
                    if meaning.is_time() { " If they are a day and a time of day, join them instead" } else { "" };
                format!(
                    r#"{kept} and {other} could each be the {}. To take {kept}, add "input": {{"ignore": [{others}]}} to the entry.{unless}"#,
                    meaning.name()
                )
            }
            Some(_) => {
                format!(r#"both are named {kept}. To take the first, add "mapping": {{"{path}": {kept}}} to the entry"#)
            }
            None => "rename one, or choose with `mapping`".to_owned(),
        };
        Misfit { code: "DUPLICATE_COLUMN", message }
    }
}
