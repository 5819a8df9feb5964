//! The kinds of source. A kind is one module here, one item of `ALL`, and one value of `kind` in `source_keys!`.

mod bigquery;
mod drive;
mod json;
mod klaviyo;
mod meta_insights;
mod paging;
mod registry;
mod reported_error;
mod rest;
mod source_kind;

pub(crate) use registry::{ALL, find};
pub(crate) use source_kind::{Reader, SourceKind};
