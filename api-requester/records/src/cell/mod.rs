//! Reading one value.

mod clean;
pub(crate) mod consent;
pub(crate) mod context;
pub(crate) mod convert;
mod country;
pub(crate) mod currency;
mod dial_plan;
pub(crate) mod identifier;
pub(crate) mod locale;
mod marks;
pub(crate) mod nothing;
pub(crate) mod number;
mod phone;
mod plain;
mod postal_code;
pub(crate) mod spellings;
#[cfg(test)]
mod tests;
mod time;
