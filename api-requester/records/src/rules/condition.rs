//! `keep` and `drop`: tests on a row's columns.

use cuttle_api_client::config::schema::{Kind, optional, required};
use cuttle_api_client::outcome::Refusal;
use regex::Regex;
use serde_json::Value;

use crate::error::{Fault, InputError};

/// An entry's `keep` or `drop`.
pub const CONDITIONS: Kind = Kind::List(&Kind::Object(&[
    required("column", Kind::Text).about("The column that is tested."),
    optional("equals", Kind::Text).about("The cell is this text, whatever its case."),
    optional("in", Kind::List(&Kind::Text)).about("The cell is one of these texts, whatever its case."),
    optional("contains", Kind::Text).about("The cell has this text in it, whatever its case."),
    optional("matches", Kind::Text).about("The cell matches this regular expression."),
    optional("above", Kind::Any).about("The cell is a number above this one."),
    optional("below", Kind::Any).about("The cell is a number below this one."),
    optional("empty", Kind::Flag).about("Whether the cell is empty."),
    optional("not", Kind::Flag).about("Turns the condition round."),
]));

/// It holds when all of its tests do. Text is compared without regard to case.
pub(crate) struct Condition {
    pub column: String,
    any_of: Option<Vec<String>>,
    contains: Option<String>,
    matches: Option<Regex>,
    bounds: [Option<f64>; 2],
    empty: Option<bool>,
    not: bool,
}

impl Condition {
    /// `path` is the list's place in the config.
    pub(crate) fn all(list: &Value, path: &str) -> Result<Vec<Self>, InputError> {
        let read = |(at, condition)| Self::new(condition).map_err(|fault| fault.at(format!("{path}[{at}]")));
        list.as_array().into_iter().flatten().enumerate().map(read).collect()
    }

    pub(super) fn new(condition: &Value) -> Result<Self, Fault> {
        let lower = |value: &Value| value.as_str().map(|text| text.trim().to_lowercase());
        let bound = |key: &str| {
            condition
                .get(key)
                .map(|bound| bound.as_f64().or_else(|| bound.as_str()?.parse().ok()).ok_or(Fault::Bound))
                .transpose()
        };
        if condition.as_object().is_none_or(|keys| keys.keys().all(|key| matches!(key.as_str(), "column" | "not"))) {
            return Err(Fault::NoTest);
        }
        Ok(Self {
            column: condition["column"].as_str().unwrap_or_default().to_owned(),
            any_of: condition["in"]
                .as_array()
                .map(|choices| choices.iter().filter_map(lower).collect())
                .or(lower(&condition["equals"]).map(|one| vec![one])),
            contains: lower(&condition["contains"]),
            matches: condition["matches"].as_str().map(Regex::new).transpose().map_err(Fault::Pattern)?,
            bounds: [bound("above")?, bound("below")?],
            empty: condition["empty"].as_bool(),
            not: condition["not"] == true,
        })
    }

    /// Whether all rows that meet it have the same text in its column.
    pub(crate) fn leaves_one_value(&self) -> bool {
        !self.not && self.any_of.as_ref().is_some_and(|choices| choices.len() == 1)
    }

    /// An empty cell is neither above nor below anything.
    pub(crate) fn holds(
        &self,
        text: &str,
        number: impl FnOnce() -> Result<Option<f64>, Refusal>,
    ) -> Result<bool, Refusal> {
        let lower = text.to_lowercase();
        let in_bounds = match self.bounds {
            [None, None] => true,
            [above, below] => number()?.is_some_and(|number| {
                above.is_none_or(|above| number > above) && below.is_none_or(|below| number < below)
            }),
        };
        let holds = in_bounds
            && self.any_of.as_ref().is_none_or(|choices| choices.contains(&lower))
            && self.contains.as_ref().is_none_or(|part| lower.contains(part))
            && self.matches.as_ref().is_none_or(|pattern| pattern.is_match(text))
            && self.empty.is_none_or(|empty| empty == text.is_empty());
        Ok(holds != self.not)
    }
}
