//! The registry. A target is one file here and one line in `ALL`.

// What the first release's targets took from `cuttle_shared`, the SDK has at the same paths.
#[allow(unused_extern_crates, reason = "the built-in targets name the SDK itself")]
extern crate cuttle_sdk as cuttle_shared;

mod bigquery;
mod campaign_manager;
mod cloud_function;
mod data_import;
mod data_manager;
mod example;
mod file;
mod ga4;
mod generic_http;
mod google_ads;
mod linkedin;
#[cfg(test)]
mod manual_samples;
mod measurement_protocol;
mod meta;
mod microsoft_ads;
mod output_folder;
mod pinterest;
mod pubsub;
#[cfg(test)]
mod released_job;
mod search_ads;
#[cfg(feature = "sftp")]
mod sftp;
mod sheets;
#[cfg(test)]
mod stated_values;
mod tiktok;
mod violation;

use cuttle_sdk::target::Spec;
// A target may name the SDK's modules as `crate::http` and so on, as those written for the first release do.
#[allow(unused_imports, reason = "the built-in targets name the SDK itself")]
use cuttle_sdk::{api, config, http, input, job, json, target, template};

/// Every target, in the order in which `cuttle apis` lists them.
pub const ALL: &[&Spec] = &[
    &ga4::SPEC,
    &measurement_protocol::SPEC,
    &data_import::SPEC,
    &campaign_manager::SPEC,
    &search_ads::SPEC,
    &data_manager::EVENTS,
    &data_manager::AUDIENCE,
    &google_ads::CLICKS,
    &google_ads::CALLS,
    &google_ads::ADJUSTMENTS,
    &google_ads::CUSTOMER_MATCH,
    &google_ads::OFFLINE_JOB,
    &meta::SPEC,
    &meta::AUDIENCE,
    &tiktok::SPEC,
    &microsoft_ads::SPEC,
    &pinterest::SPEC,
    &linkedin::SPEC,
    &sheets::SPEC,
    &bigquery::SPEC,
    &pubsub::SPEC,
    &cloud_function::SPEC,
    #[cfg(feature = "sftp")]
    &sftp::SPEC,
    &file::SPEC,
    &generic_http::SPEC,
];

/// The guide's target. It is in no registry but that of the test which sends its sample through the chain.
pub const EXAMPLE: &Spec = &example::SPEC;
