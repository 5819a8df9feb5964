//! What is known around one value.

use std::cell::Cell;

use cuttle_shared::text::evidence::Evidence;

use super::currency::Marks;
use super::locale::Locale;
use crate::vocabulary::meaning::Meaning;

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub locale: &'a Locale,
    /// A table's cell is text that a person wrote. JSON has types, and one way to write a number.
    pub in_table: bool,
    /// That of the value's field.
    pub meaning: Option<Meaning>,
    /// What the other values of the column show. It is asked only when this one leaves a doubt.
    pub evidence: &'a dyn Fn() -> Evidence,
    /// The text that the same record, or else the config, has for a meaning. It reads the record anew, so ask seldom.
    pub stated: &'a dyn Fn(Meaning) -> Option<String>,
    /// Where an amount leaves the currency that stood beside its digits.
    pub mark: &'a Cell<Marks>,
}

impl<'a> Context<'a> {
    /// For a value that stands in no file.
    pub(crate) fn alone(locale: &'a Locale, mark: &'a Cell<Marks>) -> Self {
        Self { locale, in_table: false, meaning: None, evidence: &Evidence::default, stated: &|_| None, mark }
    }
}
