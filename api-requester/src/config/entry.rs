//! One config entry, ready for use.

use std::path::{Path, PathBuf};
use std::time::Duration;

use cuttle_shared::model::{Limit, Profile};
use cuttle_shared::{LaneId, QueueId, file_name};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::schema::COMMON;
use super::walk::{Findings, STAND_IN_URL, Values, walk};
use crate::json::camel_case;
use crate::target::{Quota, Sender, Setup, Spec};

/// The keys that every target has. Zero means the default, as in Tentacles.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Common {
    qps: f64,
    records_per_request: f64,
    number_of_threads: usize,
    max_instances: u64,
    pub quota_group: Option<String>,
    pub endpoint: Option<String>,
    pub secret_name: Option<String>,
    on_unknown: String,
    timeout_seconds: f64,
    pub debug: bool,
}

impl Common {
    pub(crate) fn most_in_flight(&self) -> Option<usize> {
        Some(self.number_of_threads).filter(|threads| *threads > 0)
    }

    pub(crate) fn never_resend(&self) -> bool {
        self.on_unknown == "fail"
    }

    pub(crate) fn timeout(&self, default: Duration) -> Duration {
        if self.timeout_seconds > 0.0 { Duration::from_secs_f64(self.timeout_seconds.min(3600.0)) } else { default }
    }
}

pub(crate) struct Entry {
    pub id: QueueId,
    pub spec: &'static Spec,
    pub common: Common,
    /// The entry with its references resolved: it holds secrets.
    pub value: Value,
    pub findings: Findings,
    pub folder: Option<PathBuf>,
}

const MOST_INSTANCES: u64 = 100;
/// Tentacles' targets without a validation mode. It ignores `debug` there, and its configs must work unchanged.
const TENTACLES_CODES: &[&str] = &["CM", "SFTP", "GA", "GS", "SA", "ACM", "PB", "CF"];

impl Entry {
    /// What is wrong with it is in `findings`.
    pub(crate) fn read(id: &QueueId, spec: &'static Spec, raw: &Value, values: &Values, folder: Option<&str>) -> Self {
        let mut raw = raw.clone();
        if spec.snake_case {
            let own = raw
                .as_object_mut()
                .into_iter()
                .flatten()
                .filter(|(key, _)| !matches!(key.as_str(), "mapping" | "keep" | "drop"));
            own.for_each(|(_, value)| camel_keys(value, true));
            camel_keys(&mut raw, false);
        }
        let (value, mut findings) = walk(&raw, &[spec.keys, COMMON].concat(), id, values);
        let mut common = Common::deserialize(&value).unwrap_or_else(|_| {
            findings.errors.push(format!("{id} has a number that is too large"));
            Common::default()
        });
        if let Some(endpoint) = &mut common.endpoint {
            match origin(if endpoint.contains("${") { STAND_IN_URL } else { endpoint }) {
                Some(origin) => *endpoint = origin,
                None => findings
                    .errors
                    .push(format!("{id}.endpoint must be a scheme, host and port only, as in https://host:8443")),
            }
        }
        if common.quota_group.as_deref().is_some_and(|group| !file_name::is_name(group)) {
            findings.errors.push(format!("{id}.quotaGroup must be letters, digits, _ and - only"));
        }
        if common.max_instances > MOST_INSTANCES {
            findings.errors.push(format!("{id}.maxInstances must be at most {MOST_INSTANCES}"));
        }
        if common.debug && !spec.validates {
            let fact = format!("{} has no validation mode, so the records", spec.code);
            match TENTACLES_CODES.contains(&spec.code) {
                true => {
                    findings.warnings.push(format!("{id}.debug does nothing: {fact} are really sent. Use a dry run"))
                }
                false => findings.errors.push(format!(
                    "{id}.debug cannot be used: {fact} would really be sent. Take it out, and use a dry run"
                )),
            }
        }
        for (key, stated, most) in
            [("qps", common.qps, spec.qps.1), ("recordsPerRequest", common.records_per_request, spec.rows.1)]
        {
            if let Some(most) = most.filter(|most| stated > *most) {
                let outcome = if key == "qps" { "expect to be throttled" } else { "that is used instead" };
                findings.warnings.push(format!("{id}.{key} is above {}'s limit of {most}: {outcome}", spec.code));
            }
        }
        Self { id: id.clone(), spec, common, value, findings, folder: folder.map(PathBuf::from) }
    }

    pub(crate) fn build(&self, setup: &mut Setup<'_>) -> Result<Sender, String> {
        if self.findings.errors.is_empty() { (self.spec.build)(setup) } else { Err(self.findings.errors.join("; ")) }
    }

    /// The target's own keys, as its config type.
    pub(crate) fn typed<T: DeserializeOwned>(&self) -> Result<T, String> {
        // serde's message would quote the value.
        T::deserialize(&self.value).map_err(|_| format!("{} has a value that is missing or out of range", self.id))
    }

    /// The lane is this entry's alone here; `ConfigFile` reconciles entries that share one.
    pub(crate) fn profile(&self) -> Profile {
        let limit =
            |(default, most), stated: f64| Limit { default, most, stated: Some(stated).filter(|stated| *stated > 0.0) };
        let lane = match (&self.common.quota_group, self.spec.quota) {
            (Some(group), _) => LaneId::parse(&format!("group.{group}")),
            (None, Quota::PerApi) => LaneId::parse(self.spec.code),
            (None, Quota::PerConfig) => None,
        };
        Profile {
            lane: lane.unwrap_or_else(|| (&self.id).into()),
            max_instances: self.common.max_instances.max(1) as u32,
            intake: self.spec.intake,
            reading: Default::default(),
            qps: limit(self.spec.qps, self.common.qps),
            records_per_request: limit(self.spec.rows, self.common.records_per_request),
            lane_qps: None,
            destination: None,
        }
    }
}

fn camel_keys(value: &mut Value, deep: bool) {
    if let Value::Object(members) = value {
        *members = std::mem::take(members).into_iter().map(|(key, value)| (camel_case(&key), value)).collect();
    }
    match value {
        Value::Object(members) if deep => members.values_mut().for_each(|member| camel_keys(member, true)),
        Value::Array(items) if deep => items.iter_mut().for_each(|item| camel_keys(item, true)),
        _ => {}
    }
}

fn origin(endpoint: &str) -> Option<String> {
    let url = url::Url::parse(endpoint).ok()?;
    let bare = url.path() == "/" && url.query().is_none() && url.username().is_empty();
    (bare && matches!(url.scheme(), "http" | "https")).then(|| url.origin().ascii_serialization())
}

/// A relative path starts from the config file's folder, or failing that from the working directory.
pub(crate) fn locate(path: &str, folder: Option<&Path>) -> PathBuf {
    folder.map(|folder| folder.join(path)).filter(|path| path.exists()).unwrap_or_else(|| path.into())
}
