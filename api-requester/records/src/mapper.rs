//! The records of one slice, bound to an entry's input.

use std::sync::{Arc, OnceLock};

use cuttle_api_client::outcome::{Refusal, Trouble};
use cuttle_shared::left_out::Reason;
use cuttle_shared::model::Counts;
use cuttle_shared::ports::Bucket;
use cuttle_shared::slice::{Record, Records, Slice};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::cell::consent::{DENIED, StatedConsent};
use crate::cells::{Cells, cells, refuse_uncalculated};
use crate::columns::{Binding, Usage};
use crate::draft::Draft;
use crate::error::FieldError;
use crate::fields::Step;
use crate::fields::Suppression;
use crate::input::Input;
use crate::json::{Json, Object};
use crate::json_keys::has_other_keys;
use crate::key::KeyMaker;
use crate::non_finite::refuse_infinite_members;
use crate::orders::FirstOfOrders;
use crate::report::{self, ColumnUse};
use crate::source::Source;
use crate::stops;
use crate::suppression::row::{contact_digests, is_listed};
use crate::tree::close_holes;
use crate::vocabulary::meaning::Meaning;

/// Makes the target's records of one slice's.
pub struct RecordMapper {
    source: Source,
    /// Whether a list may be left with holes, by an empty cell between full ones.
    sparse: bool,
    /// Whether the slice's own warnings, which are those of its first JSON record, tell of a held-back identifier.
    first_withholds: OnceLock<bool>,
    orders: FirstOfOrders,
}

/// Why a row is no line of its file, though nothing is wrong with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeftOut {
    /// By `keep` or `drop`.
    Dropped,
    /// It is of someone in the list of `suppress`, or denies a consent that the target could not be told of.
    Suppressed,
}

impl From<LeftOut> for Reason {
    fn from(left_out: LeftOut) -> Self {
        match left_out {
            LeftOut::Dropped => Self::Dropped,
            LeftOut::Suppressed => Self::Suppressed,
        }
    }
}

impl LeftOut {
    /// Adds the row to its count.
    pub fn count(self, counts: &mut Counts) {
        match self {
            Self::Dropped => counts.dropped += 1,
            Self::Suppressed => counts.suppressed += 1,
        }
    }
}

/// A record in the target's fields and types.
pub struct Mapped<'a> {
    pub record: Object<'a>,
    /// Whether it has a conversion name, and its file has others too.
    pub names_vary: bool,
    /// For its row.
    pub warnings: Vec<&'static str>,
}

impl RecordMapper {
    /// For the records of a slice in the bucket.
    pub async fn load(input: Arc<Input>, bucket: &dyn Bucket, slice: &Slice) -> Result<Self, Trouble> {
        Self::new(input, slice.load(bucket).await?.ok_or_else(|| slice.changed())?)
    }

    /// `Err` if the columns do not fit the entry, so that no record can be sent.
    pub fn new(input: Arc<Input>, records: Records) -> Result<Self, Trouble> {
        let orders = FirstOfOrders::new(records.count());
        let source = Source::new(input, records)?;
        stops::check(&source)?;
        let own = source.table.columns.iter().filter_map(|column| match &column.usage {
            Usage::Own(field) => Some(field),
            _ => None,
        });
        let fields = own.chain(source.input.rules.iter().map(|rule| &rule.field));
        let sparse = fields.flat_map(|field| &field.steps).any(|step| matches!(step, Step::Index(1..)));
        Ok(Self { source, sparse, first_withholds: OnceLock::new(), orders })
    }

    /// The record's e-mail addresses and phone numbers that can be read, used or not, as an audience would get
    /// them. The record need not pass `map`, but one that cannot be taken apart into cells has none.
    pub fn contact_digests(&self, index: u32) -> Vec<String> {
        contact_digests(&self.source, index)
    }

    /// What becomes of each column.
    pub fn uses(&self) -> Vec<ColumnUse> {
        report::uses(&self.source)
    }

    /// Codes for the columns that are unused, held back or missing.
    pub fn warnings(&self) -> Vec<String> {
        report::warnings(&self.source)
    }

    /// The columns that the config names, and the file lacks.
    pub fn missing_columns(&self) -> Vec<&str> {
        report::missing_columns(&self.source)
    }

    /// `columns` are those of `once.key`.
    pub fn key_maker<'a>(&'a self, columns: &'a [String]) -> KeyMaker<'a> {
        KeyMaker::new(&self.source, columns)
    }

    /// As the file has it, for a failure.
    pub fn record(&self, index: u32) -> Record<'_> {
        self.source.records.get(index).unwrap_or_default()
    }

    /// The slice's conversion names and what it gives as actions, for a target that must look them up.
    pub fn names(&self) -> Names {
        let of_conversions = Vec::from_iter(self.source.distinct(Meaning::EventName));
        Names {
            vary: !of_conversions.is_empty() && self.source.varies(Meaning::EventName),
            of_conversions,
            of_actions: Vec::from_iter(self.source.distinct(Meaning::Action)),
        }
    }

    /// The record as the target wants it, or why it is left out. `Err` fails it.
    pub fn map(&self, index: u32) -> Result<Result<Mapped<'_>, LeftOut>, Refusal> {
        let source = &self.source;
        let fields = &source.input.fields;
        let as_given = self.record(index);
        let cells = cells(as_given)?;
        let mut draft = Draft::new(source, index);
        let is_kept = draft.is_kept(&cells);
        if !matches!(is_kept, Ok(false)) && is_listed(source, index, &cells) {
            return Ok(Err(LeftOut::Suppressed));
        }
        if !is_kept? {
            return Ok(Err(LeftOut::Dropped));
        }
        let keyed = match &cells {
            Cells::Json(object) if fields.has_meanings() && has_other_keys(object, fields) => {
                Some(source.shapes.row(object, &source.input)?)
            }
            _ => None,
        };
        let (keys, mut values) = keyed.map_or((None, Vec::new()), |(keys, values)| (Some(keys), values));
        let binding = keys.as_deref().unwrap_or(&source.table);
        let consent = observed_consent(binding, if let Cells::Table(cells) = &cells { cells } else { &values })?;
        // Whoever denies a consent is just who must be taken off a list.
        let removes = fields.suppression == Suppression::Never;
        if !removes && consent.iter().any(|(kind, word)| word == DENIED && fields.recipient(kind).is_none()) {
            return Ok(Err(LeftOut::Suppressed));
        }
        let mapped = draft.mapped_values(&cells)?;
        match cells {
            Cells::Table(cells) => {
                values = cells;
                draft.take_own_cells(&mut values)?;
            }
            Cells::Json(object) => draft.take_own_keys(object, keys.as_deref())?,
        }
        draft.put_mapped(mapped);
        draft.take_shared(binding, &mut values)?;
        refuse_infinite_members(as_given.bytes, &draft.record)?;
        draft.put_consent(&consent);
        if fields.ignores_denials && draft.denies_consent() {
            return Ok(Err(LeftOut::Suppressed));
        }
        draft.settle_currency(
            observed(binding, &values).find(|(meaning, ..)| *meaning == Meaning::Currency).map(|(.., value)| value),
        )?;
        let mut mapped = self.finish(draft, index);
        if keys.is_some_and(|keys| keys.withholds_any())
            && !*self.first_withholds.get_or_init(|| report::withholds_any(source))
        {
            mapped.warnings.push("IDENTIFIER_NOT_SENT");
        }
        Ok(Ok(mapped))
    }

    fn finish<'a>(&self, mut draft: Draft<'a>, index: u32) -> Mapped<'a> {
        let fields = &self.source.input.fields;
        let mut warnings = Vec::new();
        if fields.supplies_time
            && draft.value(Meaning::EventTime).is_none()
            && fields.default_of(Meaning::EventTime).is_none()
        {
            warnings.push("TIME_OF_ARRIVAL");
        }
        if self.repeats_an_order(&draft, index) {
            warnings.push("REPEATED_ORDER");
        }
        let has_name = fields.names_choose_actions && draft.value(Meaning::EventName).is_some();
        let names_vary = has_name && self.source.varies(Meaning::EventName);
        let mut record = draft.record.object().map(std::mem::take).unwrap_or_default();
        if self.sparse {
            for (key, value) in &mut record.0 {
                close_holes(value, fields.positional_list == Some(key));
            }
        }
        Mapped { record, names_vary, warnings }
    }

    /// The vendor counts the rows of one order and name once, as it would an export's line items.
    fn repeats_an_order(&self, draft: &Draft<'_>, index: u32) -> bool {
        let Some(order) = draft.value(Meaning::OrderId) else { return false };
        let mut hash = xxh3_64(order.display().as_bytes());
        if let Some(name) = draft.value(Meaning::EventName) {
            hash = xxh3_64_with_seed(name.display().as_bytes(), hash);
        }
        self.orders.is_repeat(hash, index)
    }
}

/// The names in one slice by which actions may be chosen.
#[derive(Debug, Default)]
pub struct Names {
    /// The different conversion names.
    pub of_conversions: Vec<String>,
    /// Whether the whole file has more than one of those.
    pub vary: bool,
    /// The different texts in the target's own field for the action: ids, resource names, or names too.
    pub of_actions: Vec<String>,
}

/// The columns that have no field, each with its meaning, its header and its value.
fn observed<'r, 'a>(
    binding: &'r Binding,
    values: &'r [Json<'a>],
) -> impl Iterator<Item = (Meaning, &'r str, &'r Json<'a>)> {
    let columns = binding.columns.iter().zip(values).filter(|(column, _)| matches!(column.usage, Usage::Observed));
    columns.filter_map(|(column, value)| Some((column.meaning()?, column.header.as_str(), value)))
}

fn observed_consent(binding: &Binding, values: &[Json<'_>]) -> Result<StatedConsent, Refusal> {
    let mut consent = StatedConsent::default();
    for (meaning, header, value) in observed(binding, values).filter(|(meaning, ..)| meaning.is_consent()) {
        refuse_uncalculated(header, value)?;
        consent.add(meaning, value).map_err(|refusal| FieldError::from(refusal).under(header))?;
    }
    Ok(consent)
}
