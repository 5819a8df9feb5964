//! LinkedIn's Conversions API.

mod conversions;
mod errors;

pub(crate) use conversions::SPEC;
