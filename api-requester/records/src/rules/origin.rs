//! Where a rule of `mapping` takes its value from. With `first` or `cases`, that differs from row to row.

use cuttle_api_client::config::schema::{Key, Kind, optional, required};
use cuttle_api_client::outcome::Refusal;
use serde_json::Value;

use super::condition::{CONDITIONS, Condition};
use crate::cell::nothing::is_word_for_nothing;
use crate::error::Fault;
use crate::json::Json;
use crate::vocabulary::unit::Unit;

pub(super) const CASE: &[Key] = &[
    required("when", CONDITIONS).about("Conditions as in `keep`, which a row must all meet."),
    optional("column", Kind::Text).about("The column that gives such a row's value."),
    optional("constant", Kind::Any).about("The value for such a row, in place of a column."),
];

pub(crate) enum Origin {
    /// The value is absent.
    Nothing,
    Constant(Json<'static>),
    /// With what its header states.
    Column(String, Option<Unit>),
    Ratio([String; 2]),
}

impl Origin {
    fn column(name: &str, states_zone: bool) -> Self {
        Self::Column(name.to_owned(), Unit::of(name).filter(|unit| !states_zone || matches!(unit, Unit::Currency(_))))
    }

    pub(crate) fn columns(&self) -> &[String] {
        match self {
            Self::Nothing | Self::Constant(_) => &[],
            Self::Column(name, _) => std::slice::from_ref(name),
            Self::Ratio(names) => names,
        }
    }

    pub(crate) fn unit(&self) -> Option<&Unit> {
        if let Self::Column(_, unit) = self { unit.as_ref() } else { None }
    }
}

struct Case {
    when: Vec<Condition>,
    origin: Origin,
}

/// All of one rule.
pub(crate) struct Origins {
    cases: Vec<Case>,
    /// For a row that meets no case: the first of these that has a value. There are several only with `first`.
    otherwise: Vec<Origin>,
}

impl Origins {
    pub(super) fn new(rule: &Value) -> Result<Self, Fault> {
        let states_zone = !rule["timeZone"].is_null();
        let mut cases = Vec::new();
        for case in rule["cases"].as_array().into_iter().flatten() {
            let when = case["when"].as_array().into_iter().flatten().map(Condition::new);
            let when = when.collect::<Result<Vec<_>, _>>().map_err(|fault| Fault::InCase(Box::new(fault)))?;
            let origin = match (case["column"].as_str(), case.get("constant")) {
                (Some(column), None) if !when.is_empty() => Origin::column(column, states_zone),
                (None, Some(constant)) if !when.is_empty() => Origin::Constant(constant.into()),
                _ => return Err(Fault::Case),
            };
            cases.push(Case { when, origin });
        }
        let given: Vec<_> =
            ["column", "constant", "ratio", "first"].into_iter().filter(|key| rule.get(key).is_some()).collect();
        let names = |key: &str| rule[key].as_array().into_iter().flatten().filter_map(Value::as_str);
        let otherwise = match given[..] {
            [] if !cases.is_empty() => vec![Origin::Nothing],
            ["column"] => Vec::from_iter(rule["column"].as_str().map(|name| Origin::column(name, states_zone))),
            ["constant"] => vec![Origin::Constant((&rule["constant"]).into())],
            ["ratio"] => {
                Vec::from_iter(Vec::from_iter(names("ratio").map(str::to_owned)).try_into().map(Origin::Ratio))
            }
            ["first"] => names("first").map(|name| Origin::column(name, states_zone)).collect(),
            _ => Vec::new(),
        };
        if otherwise.is_empty() {
            return Err(Fault::NoSource);
        }
        Ok(Self { cases, otherwise })
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Origin> {
        self.otherwise.iter().chain(self.cases.iter().map(|case| &case.origin))
    }

    pub(crate) fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.cases.iter().flat_map(|case| &case.when)
    }

    /// Whether rows may differ in their origin.
    pub(crate) fn are_several(&self) -> bool {
        self.all().nth(1).is_some()
    }

    /// A word such as N/A gives way to a later column's value, unless such words `may_be_meant`.
    pub(crate) fn choose<'a>(
        &self,
        meets: impl Fn(&Condition) -> Result<bool, Refusal>,
        cell: impl Fn(&str) -> Result<Json<'a>, Refusal>,
        may_be_meant: bool,
    ) -> Result<&Origin, Refusal> {
        'cases: for case in &self.cases {
            for condition in &case.when {
                if !meets(condition)? {
                    continue 'cases;
                }
            }
            return Ok(&case.origin);
        }
        if let [only] = &self.otherwise[..] {
            return Ok(only);
        }
        let mut with_a_word = None;
        for origin in &self.otherwise {
            let Origin::Column(name, _) = origin else { continue };
            let value = cell(name)?;
            let text = value.text();
            match text.as_deref().map(str::trim) {
                Some("") => {}
                Some(text) if !may_be_meant && is_word_for_nothing(text) => with_a_word = with_a_word.or(Some(origin)),
                None if matches!(&*value.display(), "null" | "[]" | "{}") || value.is_null() => {}
                _ => return Ok(origin),
            }
        }
        Ok(with_a_word.unwrap_or(&Origin::Nothing))
    }
}
