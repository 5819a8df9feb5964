//! Microsoft Advertising's offline conversions, and their adjustments.

mod conversions;
mod errors;

pub(crate) use conversions::SPEC;
