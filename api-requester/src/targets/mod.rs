//! The registry. A target is one file here and one line in `ALL`.

mod campaign_manager;
mod ga4;
mod generic_http;
mod measurement_protocol;
mod sftp;

use serde::Serialize;

use crate::target::{Quota, Spec};

pub(crate) const ALL: &[&Spec] =
    &[&ga4::SPEC, &measurement_protocol::SPEC, &campaign_manager::SPEC, &sftp::SPEC, &generic_http::SPEC];

pub(crate) fn find(code: &str) -> Option<&'static Spec> {
    ALL.iter().copied().find(|spec| spec.code == code)
}

pub(crate) fn unknown(code: &str) -> String {
    let codes = || ALL.iter().map(|spec| spec.code);
    match cuttle_shared::nearest(code, codes()) {
        Some(near) => format!("Cuttle has no API {code}: did you mean {near}?"),
        None => format!("Cuttle has no API {code}: it has {}", codes().collect::<Vec<_>>().join(", ")),
    }
}

/// A target, as `cuttle apis` and `cuttle init` need it.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TargetInfo {
    pub code: &'static str,
    pub name: &'static str,
    /// `records` or `file`.
    pub input: &'static str,
    /// What one quota covers: `api` or `config`.
    pub quota: &'static str,
    pub qps: f64,
    pub max_qps: Option<f64>,
    pub records_per_request: Option<u64>,
    pub max_records_per_request: Option<u64>,
    pub scope: Option<&'static str>,
    #[serde(skip)]
    pub example_entry: &'static str,
    #[serde(skip)]
    pub example_file: &'static str,
}

pub fn target_info() -> Vec<TargetInfo> {
    let describe = |spec: &&Spec| TargetInfo {
        code: spec.code,
        name: spec.title,
        input: if spec.whole_file { "file" } else { "records" },
        quota: if spec.quota == Quota::PerApi { "api" } else { "config" },
        qps: spec.qps.0,
        max_qps: spec.qps.1,
        records_per_request: (!spec.whole_file).then_some(spec.rows.0 as u64),
        max_records_per_request: spec.rows.1.map(|most| most as u64),
        scope: spec.scope,
        example_entry: spec.example.0,
        example_file: spec.example.1,
    };
    ALL.iter().map(describe).collect()
}
