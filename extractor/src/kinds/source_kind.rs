//! What a kind of source declares.

use cuttle_api_client::client::{CallSpec, Client};
use cuttle_api_client::connection_test::Proof;
use futures::future::BoxFuture;
use serde_json::Value;

use crate::error::{EntryError, PullError};
use crate::feed::FeedWriter;
use crate::pull::ReadRecords;

pub(crate) struct SourceKind {
    /// The value of `kind` in the config.
    pub name: &'static str,
    /// Its keys, default rate, Google scope and timeout.
    pub call_spec: &'static CallSpec,
    /// What its keys alone cannot say. It runs with the config's check, and again once references are resolved.
    pub check: fn(&Value) -> Result<(), EntryError>,
    pub reader: Reader,
    /// For `check --connect`: the most harmless call, which must create nothing at the vendor.
    pub test_connection: TestConnection,
}

#[derive(Clone, Copy)]
pub(crate) enum Reader {
    /// The API gives records, which a pull gathers in one file.
    Records(ReadRecords),
    /// The API gives whole files, which the kind delivers itself.
    Files(PullFiles),
}

type TestConnection = for<'a> fn(&'a mut Client<'_>) -> BoxFuture<'a, Result<Proof, PullError>>;

/// Returns how many files were new.
type PullFiles = for<'a> fn(&'a mut FeedWriter<'_>, &'a mut Client<'_>) -> BoxFuture<'a, Result<u64, PullError>>;

/// The keys of every source, and then these. It is a macro because constant slices cannot be joined.
macro_rules! source_keys {
    ($($own:expr),* $(,)?) => {
        &[
            required("kind", Kind::OneOf(&["rest", "bigquery", "meta_insights", "klaviyo", "drive"])),
            optional("to", Kind::OneOrMore(&Kind::Fixed)),
            optional("schedule", Kind::Fixed),
            optional("timeZone", Kind::Fixed),
            optional("tenants", Kind::Map(&Kind::Any)),
            optional("tenantField", Kind::Fixed),
            optional("concurrency", Kind::Count),
            optional("staleAfterHours", Kind::Number),
            optional("slowAfterMinutes", Kind::Number),
            $($own),*
        ]
    };
}
pub(super) use source_keys;
