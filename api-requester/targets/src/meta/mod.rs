//! Meta's Conversions API and its Custom Audiences.

mod audience;
mod conversions;
mod graph;
mod member;

pub(crate) use audience::SPEC as AUDIENCE;
pub(crate) use conversions::SPEC;
