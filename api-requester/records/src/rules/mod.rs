//! What an entry's `mapping`, `keep` and `drop` say.

pub(crate) mod condition;
mod lookup;
pub(crate) mod mapping;
pub(crate) mod origin;
