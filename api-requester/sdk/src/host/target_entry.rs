//! A target's entry: its own keys together with those that every target has.

use cuttle_api_client::auth::unkept_refresh_token;
use cuttle_api_client::config::entry::Entry;
use cuttle_api_client::config::schema::{AUTH_KEY, ENDPOINT, Key, Kind, QPS, SECRET_NAME, TIMEOUT_SECONDS, optional};
use cuttle_api_client::config::walk::Values;
use cuttle_records::json::camel_case;
use cuttle_records::{CONDITIONS, INPUT, Input, MAPPING};
use cuttle_shared::model::{File, Limit, Profile};
use cuttle_shared::{LaneId, QueueId, file_name};
use serde_json::Value;

use crate::sender::Sender;
use crate::setup::Setup;
use crate::spec::{Quota, Spec};

const PARTS: &[Key] = &[
    optional("quietSeconds", Kind::Number).about("How long to wait for another part or `_SUCCESS`. By default 120."),
    optional("allowGaps", Kind::Flag).about("Takes an export whose numbers have gaps, as for empty partitions."),
    optional("join", Kind::Flag).about("Set it to false if whole files are only named like parts."),
];

/// The keys of every target's entry.
pub const COMMON: &[Key] = &[
    QPS.about("The lane's total requests a second, over all processes. By default the target's."),
    optional("recordsPerRequest", Kind::Count).about("The batch size, up to the vendor's limit."),
    optional("numberOfThreads", Kind::Count)
        .about("The most requests in flight for one slice. By default as many as the rate needs."),
    optional("maxInstances", Kind::Count).about("How many slices are sent at once. They divide the rate."),
    optional("quotaGroup", Kind::Fixed).about("Entries with the same name here share one quota."),
    ENDPOINT,
    AUTH_KEY,
    SECRET_NAME,
    optional("onUnknown", Kind::OneOf(&["resend", "fail"]))
        .about("What becomes of a record that may or may not have arrived. By default it is sent again."),
    TIMEOUT_SECONDS,
    optional("debug", Kind::Flag).about("Uses the API's validation mode, which stores no record."),
    optional("parts", Kind::Object(PARTS)).about("How an export in parts becomes one file, where each file replaces."),
    optional("input", INPUT).about("How files are read."),
    optional("mapping", MAPPING).about("Gives a field its value: a column's name, or a rule."),
    optional("keep", CONDITIONS).about("Only rows that meet all of these conditions are sent."),
    optional("drop", CONDITIONS).about("Rows that meet any of these conditions are left out."),
    optional("once", Kind::Switch(ONCE)).about("Skips a record that this entry has delivered before, in any file."),
    optional("mirror", Kind::Switch(MIRROR))
        .about("For an audience: each file is the whole list, and members that it lacks are removed."),
    optional("guard", Kind::Switch(GUARD)).about("Holds a file that is out of bounds until `cuttle approve`."),
];

const ONCE: &[Key] = &[
    optional("key", Kind::List(&Kind::Text))
        .about("The columns that tell a record. By default the order id and the event name, or else the whole record."),
    optional("days", Kind::Number).about("How long a key is remembered. The default is 90."),
    optional("changed", Kind::OneOf(&["skip", "send"]))
        .about("What becomes of a known key with other content. By default it is skipped, with a warning."),
];

const MIRROR: &[Key] = &[optional("refreshDays", Kind::Number)
    .about("After so many days a member is sent again, so that it does not expire. The default is 30.")];

const GUARD: &[Key] = &[
    optional("maxFailedShare", Kind::Number).about("The share of the rows that may fail before sending, from 0 to 1."),
    optional("minRows", Kind::Count).about("The fewest rows that a file may have."),
    optional("maxRows", Kind::Count).about("The most rows that a file may have."),
    optional("maxRemovedShare", Kind::Number)
        .about("The share of a mirror's members that one file may remove. The default is 0.25."),
    optional("approve", Kind::Flag).about("Holds every file."),
];

const MOST_INSTANCES: u64 = 100;
/// Tentacles' targets without a validation mode. It ignores `debug` there, and its configs must work unchanged.
const TENTACLES_CODES: &[&str] = &["CM", "SFTP", "GA", "GS", "SA", "ACM", "PB", "CF"];

/// An entry, and the target that it is for.
pub struct TargetEntry {
    /// The target's declaration.
    pub spec: &'static Spec,
    /// What the target is built from.
    pub entry: Entry,
}

/// A target that is ready for one file.
pub struct Built<'a> {
    /// What encodes and sends the records.
    pub sender: Sender,
    /// What the target has said of itself while it was built.
    pub setup: Setup<'a>,
    /// What makes the target's records of the file's.
    pub input: Input,
}

impl TargetEntry {
    /// What is wrong with it is in the entry's `findings`.
    pub fn read(id: &QueueId, spec: &'static Spec, raw: &Value, values: &Values, folder: Option<&str>) -> Self {
        let mut raw = raw.clone();
        if spec.snake_case {
            accept_snake_case(&mut raw);
        }
        if let Some(oauth) = raw.pointer_mut("/auth/oauth").and_then(Value::as_object_mut) {
            for (key, default) in spec.oauth {
                oauth.entry(*key).or_insert_with(|| (*default).into());
            }
        }
        let mut entry = Entry::read(id, &[spec.keys, COMMON].concat(), &raw, values, folder);
        entry.findings.warnings.extend(unkept_refresh_token(&entry));
        let mut read = Self { spec, entry };
        read.check_lane();
        read.check_debug();
        read.check_vendor_limits();
        read
    }

    fn check_lane(&mut self) {
        let Entry { id, common, findings, .. } = &mut self.entry;
        if common.quota_group.as_deref().is_some_and(|group| !file_name::is_name(group)) {
            findings.errors.push(format!("{id}.quotaGroup must be letters, digits, _ and - only"));
        }
        if common.max_instances > MOST_INSTANCES {
            findings.errors.push(format!("{id}.maxInstances must be at most {MOST_INSTANCES}"));
        }
    }

    /// Whoever sets `debug` expects that nothing is really sent.
    fn check_debug(&mut self) {
        let Entry { id, common, findings, .. } = &mut self.entry;
        if !common.debug || self.spec.validates {
            return;
        }
        let fact = format!("{} has no validation mode, so the records", self.spec.code);
        if TENTACLES_CODES.contains(&self.spec.code) {
            findings.warnings.push(format!("{id}.debug does nothing: {fact} are really sent. Use a dry run"));
        } else {
            findings.errors.push(format!(
                "{id}.debug cannot be used: {fact} would really be sent. Take it out, and use a dry run"
            ));
        }
    }

    fn check_vendor_limits(&mut self) {
        let Entry { id, common, findings, .. } = &mut self.entry;
        let code = self.spec.code;
        if let Some(most) = self.spec.qps.1.filter(|most| common.qps > *most) {
            findings.warnings.push(format!("{id}.qps is above {code}'s limit of {most}: expect to be throttled"));
        }
        if let Some(most) = self.spec.rows.1.filter(|most| common.records_per_request > *most) {
            findings
                .warnings
                .push(format!("{id}.recordsPerRequest is above {code}'s limit of {most}: that is used instead"));
        }
    }

    /// Builds the target for a file. `Err` is the sentence for whoever wrote the config.
    pub fn build<'a>(&'a self, file: &'a File) -> Result<Built<'a>, String> {
        self.build_for(file, false)
    }

    /// As `build`, for the members that a mirror removes.
    pub fn build_for_removals<'a>(&'a self, file: &'a File) -> Result<Built<'a>, String> {
        let built = self.build_for(file, true)?;
        Ok(Built { input: built.input.without_rules(), ..built })
    }

    fn build_for<'a>(&'a self, file: &'a File, removes: bool) -> Result<Built<'a>, String> {
        if !self.entry.findings.errors.is_empty() {
            return Err(self.entry.findings.errors.join("; "));
        }
        let mut setup = Setup::new(&self.entry, file, &self.profile(), self.spec.fields);
        setup.removes = removes;
        let sender = (self.spec.build)(&mut setup)?;
        let input = Input::new(&self.entry, setup.fields.clone()).map_err(|error| error.to_string())?;
        Ok(Built { sender, setup, input })
    }

    /// Whether the vendor only checks the records, and keeps none.
    pub fn only_validates(&self) -> bool {
        // Unlike Meta, TikTok keeps test events out of its data.
        let has_test_code = !self.entry.value["tiktokConfig"]["testEventCode"].is_null();
        (self.entry.common.debug && self.spec.validates) || has_test_code
    }

    /// The lane is this entry's alone here; the config file reconciles entries that share one.
    pub fn profile(&self) -> Profile {
        let common = &self.entry.common;
        let limit =
            |(default, most), stated: f64| Limit { default, most, stated: Some(stated).filter(|stated| *stated > 0.0) };
        let lane = match (&common.quota_group, self.spec.quota) {
            (Some(group), _) => LaneId::parse(&format!("group.{group}")),
            (None, Quota::PerApi) => LaneId::parse(self.spec.code),
            (None, Quota::PerConfig) => None,
        };
        Profile {
            lane: lane.unwrap_or_else(|| (&self.entry.id).into()),
            max_instances: common.max_instances.max(1) as u32,
            intake: self.spec.intake,
            reading: Default::default(),
            parts: None,
            qps: limit(self.spec.qps, common.qps),
            records_per_request: limit(self.spec.rows, common.records_per_request),
            lane_qps: None,
            destination: None,
            screen: None,
        }
    }
}

/// The keys of `mapping`, `keep` and `drop` are the user's own names, and stay as they are.
fn accept_snake_case(raw: &mut Value) {
    for (key, value) in raw.as_object_mut().into_iter().flatten() {
        if !matches!(key.as_str(), "mapping" | "keep" | "drop") {
            camel_keys(value, true);
        }
    }
    camel_keys(raw, false);
}

fn camel_keys(value: &mut Value, deep: bool) {
    if let Value::Object(members) = value {
        *members = std::mem::take(members).into_iter().map(|(key, value)| (camel_case(&key), value)).collect();
    }
    match value {
        Value::Object(members) if deep => {
            // That map's keys are the user's conversion names.
            for (_, member) in members.iter_mut().filter(|(key, _)| *key != "conversionActions") {
                camel_keys(member, true);
            }
        }
        Value::Array(items) if deep => {
            for item in items {
                camel_keys(item, true);
            }
        }
        _ => {}
    }
}
