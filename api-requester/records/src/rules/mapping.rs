//! One rule of an entry's `mapping`: where a field's value comes from, and what is done to it.

use cuttle_api_client::config::schema::{Key, Kind, optional, required};
use cuttle_api_client::outcome::{Refusal, Trouble};
use cuttle_shared::ports::Bucket;
use cuttle_shared::text::fold;
use serde_json::Value;

use super::lookup::{Columns, LoadError, Lookup, current_reference};
use super::origin::{CASE, Origin, Origins};
use crate::cell::context::Context;
use crate::cell::convert::{convert, null};
use crate::cell::locale::{DATE_FORMAT, DECIMAL, Locale, PHONE_REGION, TIME_ZONE};
use crate::cell::number;
use crate::error::{Fault, FieldError};
use crate::fields::{ExtraColumns, Fields, Resolved};
use crate::json::Json;
use crate::kind::{EMAIL, Form, PHONE, Type};

/// An entry's `mapping`.
pub const MAPPING: Kind = Kind::Map(&Kind::Short(&[
    optional("column", Kind::Text).about("The column, or the JSON key, that gives the field its value."),
    optional("constant", Kind::Any).about("The same value for every record, in place of a column."),
    optional("ratio", Kind::List(&Kind::Text)).about("Two columns: the first is divided by the second."),
    optional("first", Kind::List(&Kind::Text)).about("Several columns: the first that has a value gives it."),
    optional("cases", Kind::List(&Kind::Object(CASE)))
        .about("The first case that a row meets gives its value. Other rows go by the rule's other keys."),
    optional("scale", Kind::Any).about("The number is multiplied by this, as by 0.01 for cents."),
    optional("negate", Kind::Flag).about("Changes the number's sign."),
    optional("lookup", Kind::Object(LOOKUP)).about("Takes the label that a reference file has for the column's value."),
    optional("default", Kind::Any).about("Stands in for an absent value."),
    optional("optional", Kind::Flag).about("Lets a file lack the column. Otherwise one that does may be stopped."),
    optional("type", Kind::OneOf(TYPES)).about("The field's type, where the target declares none."),
    DECIMAL,
    DATE_FORMAT,
    TIME_ZONE,
    PHONE_REGION,
]));

const LOOKUP: &[Key] = &[
    required("file", Kind::Path)
        .about("The reference: a CSV file in the bucket, or with a / at its end a folder of them."),
    required("key", Kind::Text).about("Its column of keys."),
    required("label", Kind::Text).about("Its column of labels."),
    optional("maxDistance", Kind::Number)
        .about("How many edits away a near key may be. Below 1, a share of the key's length. By default 0.25."),
    optional("neighbours", Kind::Count).about("How many near keys vote on the label. By default 5."),
];

const TYPES: &[&str] =
    &["text", "number", "integer", "boolean", "timestamp", "date", "json", "hashedEmail", "hashedPhone"];

pub(crate) struct Rule {
    pub name: String,
    pub field: Resolved,
    pub locale: Locale,
    stated_type: Option<Type>,
    pub origins: Origins,
    /// The constant, or what stands in for an absent value.
    default: Option<Json<'static>>,
    /// Whether a file may lack its column.
    pub is_optional: bool,
    factor: Option<f64>,
    reference: Value,
    lookup: Option<Lookup>,
}

impl Rule {
    pub(crate) fn new(name: &str, rule: &Value, fields: &Fields, locale: &Locale) -> Result<Self, Fault> {
        let origins = Origins::new(rule)?;
        let field = match fields.named(name) {
            Some(field) => field,
            None if fields.extra_columns != ExtraColumns::Unused => fields.undeclared(name),
            None => {
                return Err(fields.nearest(name).map_or(Fault::UnknownField, |near| Fault::MisspeltField(near.into())));
            }
        };
        let stated_type = rule["type"].as_str().map(|name| match name {
            "number" => Type::Number,
            "integer" => Type::Integer,
            "boolean" => Type::Flag,
            "timestamp" => Type::Time(Form::Rfc3339),
            "date" => Type::Time(Form::Date),
            "json" => Type::Json,
            "hashedEmail" => EMAIL,
            "hashedPhone" => PHONE,
            _ => Type::Text,
        });
        let scale = rule
            .get("scale")
            .map(|scale| scale.as_f64().or_else(|| scale.as_str()?.parse().ok()).ok_or(Fault::Scale))
            .transpose()?;
        let factor = if rule["negate"] == true { Some(-scale.unwrap_or(1.0)) } else { scale };
        let constant = rule.get("constant").filter(|_| !origins.are_several());
        let default = constant.or(rule.get("default")).map(Json::from);
        let locale = locale.with(rule)?;
        Ok(Self {
            name: name.to_owned(),
            field,
            locale,
            stated_type,
            origins,
            default,
            is_optional: rule["optional"] == true,
            factor,
            reference: rule["lookup"].clone(),
            lookup: None,
        })
    }

    pub(crate) fn retype(&mut self, fields: &Fields) {
        self.field = fields.declared(&self.name).unwrap_or_else(|| self.field.clone());
    }

    /// The target's own type for a field outranks the rule's, so that nothing can unhash it.
    pub(crate) fn kind(&self) -> Type {
        self.stated_type
            .filter(|_| matches!(self.field.kind, Type::Given | Type::Auto | Type::Json))
            .unwrap_or(self.field.kind)
    }

    /// Those that its value may come from.
    pub(crate) fn columns(&self) -> impl Iterator<Item = &str> {
        self.origins.all().flat_map(Origin::columns).map(String::as_str)
    }

    /// Those that its cases test.
    pub(crate) fn tested_columns(&self) -> impl Iterator<Item = &str> {
        self.origins.conditions().map(|condition| condition.column.as_str())
    }

    /// Whether a file with these columns can give it a value.
    pub(crate) fn is_fed_by(&self, has_column: impl Fn(&str) -> bool) -> bool {
        let mut origins = self.origins.all().filter(|origin| !matches!(origin, Origin::Nothing));
        origins.any(|origin| origin.columns().iter().all(|name| has_column(name)))
    }

    /// Whether it supplies this field, a part of it, or the record that it is in.
    pub(crate) fn feeds(&self, path: &str) -> bool {
        let [ours, theirs] = [&self.field.path(), path].map(|path| fold(path) + ".");
        ours.starts_with(&theirs) || theirs.starts_with(&ours)
    }

    /// Whether it supplies the whole of this field, so that no other column does.
    pub(crate) fn covers(&self, path: &str) -> bool {
        (fold(path) + ".").starts_with(&(fold(&self.field.path()) + "."))
    }

    /// The constant, or what stands in for an absent value.
    pub(crate) fn default(&self) -> Option<&Json<'static>> {
        self.default.as_ref()
    }

    /// Whether its value is another than its column's, by a look-up or by arithmetic.
    pub(crate) fn is_computed(&self) -> bool {
        let has_ratio = self.origins.all().any(|origin| matches!(origin, Origin::Ratio(_)));
        self.factor.is_some() || has_ratio || !self.reference.is_null()
    }

    /// Whether it can give a value to a row of a file that has none of its columns.
    pub(crate) fn needs_no_column(&self) -> bool {
        self.default.is_some() || self.origins.all().any(|origin| matches!(origin, Origin::Constant(_)))
    }

    pub(crate) fn always_has_a_value(&self) -> bool {
        self.default.is_some()
    }

    pub(crate) async fn open(&mut self, bucket: Option<&dyn Bucket>) -> Result<(), Trouble> {
        let text = |key: &str| self.reference[key].as_str().unwrap_or_default().to_owned();
        let file = text("file");
        if file.is_empty() {
            return Ok(());
        }
        let trouble = |error: LoadError| match error {
            LoadError::Down(why) => Trouble::Down(why),
            LoadError::BrokeOff => Trouble::Halted,
            fault => Trouble::Setup(format!("the reference {file} of `mapping.{}.lookup` {fault}", self.name)),
        };
        let bucket = bucket.ok_or_else(|| trouble(LoadError::Missing))?;
        let columns = Columns { key: text("key"), label: text("label") };
        let reference = current_reference(bucket, &file, columns).await.map_err(trouble)?;
        let max_distance = self.reference["maxDistance"].as_f64().unwrap_or(0.25);
        let neighbours = self.reference["neighbours"].as_u64().unwrap_or(5);
        self.lookup = Some(Lookup::new(reference, max_distance, neighbours as usize));
        Ok(())
    }

    /// The value before it gets the field's type, and whether it still is the cell as the file has it.
    pub(crate) fn value<'a>(
        &'a self,
        origin: &'a Origin,
        cell: impl Fn(&str) -> Result<Json<'a>, Refusal>,
        number: impl Fn(&str, Json<'a>) -> Result<Option<f64>, Refusal>,
    ) -> Result<(Json<'a>, bool), Refusal> {
        let computed = |number: Option<f64>| {
            number
                .map(|number| number * self.factor.unwrap_or(1.0))
                .filter(|number| number.is_finite())
                .map_or_else(null, |number| Json::raw(number::format_float(number)))
        };
        let number_in = |column: &str| number(column, cell(column)?);
        let (value, as_given) = match (origin, &self.lookup) {
            (Origin::Nothing, _) => (null(), false),
            (Origin::Constant(constant), _) => (constant.borrowed(), false),
            (Origin::Ratio([over, under]), _) => {
                (computed(number_in(over)?.zip(number_in(under)?).map(|(over, under)| over / under)), false)
            }
            (Origin::Column(column, _), Some(lookup)) => {
                (cell(column)?.text().and_then(|key| lookup.label(&key)).map_or_else(null, Json::from), false)
            }
            (Origin::Column(column, _), None) if self.factor.is_some() => (computed(number_in(column)?), false),
            (Origin::Column(column, _), None) => (cell(column)?, true),
        };
        let is_absent = value.is_null() || value.text().is_some_and(|text| text.trim().is_empty());
        Ok(self.default.as_ref().filter(|_| is_absent).map_or((value, as_given), |default| (default.borrowed(), false)))
    }
}

/// A cell as a number to compute with.
pub(crate) fn as_number(mut cell: Json<'_>, context: Context<'_>) -> Result<Option<f64>, FieldError> {
    convert(&mut cell, Type::Number, context)?;
    Ok(cell.text().and_then(|number| number.parse().ok()))
}
