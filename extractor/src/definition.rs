//! A source as it is stored with the config, and its tenants.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_shared::model::Setting;
use cuttle_shared::{Chain, Error, Result, Time, nearest};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::schedule;

const DEFAULT_CONCURRENCY: usize = 4;
/// A folder is polled even without a `schedule`.
const DRIVE_SCHEDULE: &str = "*/5 * * * *";

/// What holds for a source as a whole, and its entry as written.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Definition {
    pub name: String,
    pub kind: String,
    schedule: Option<String>,
    concurrency: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slow_after_minutes: Option<f64>,
    pub entry: Value,
    /// By tenant: why the config's check has refused it. Its pulls fail with the same words.
    #[serde(rename = "faults", skip_serializing_if = "BTreeMap::is_empty")]
    pub refusals: BTreeMap<String, String>,
    /// The tenants that have a destination which each file replaces. An earlier release stored none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replacing: Option<BTreeSet<String>>,
    /// Where the config's relative paths begin.
    #[serde(skip)]
    pub folder: Option<String>,
}

/// One account of a source. A source without `tenants` has one, whose id is empty.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Tenant {
    pub id: String,
    /// The source's entry with the tenant's own values over it, as written.
    pub entry: Value,
}

impl Definition {
    /// Enough to find the kind and the tenants, which the check needs.
    pub(crate) fn unchecked(name: String, entry: Value) -> Self {
        let kind = entry["kind"].as_str().unwrap_or_default().to_lowercase();
        Self { name, kind, entry, ..Self::default() }
    }

    /// Takes the keys that all tenants share from one tenant's `checked` entry, where they have their proper types.
    pub(crate) fn with_checked(self, checked: Value, refusals: BTreeMap<String, String>) -> Option<Self> {
        let shared = serde_json::from_value(checked).ok()?;
        Some(Self { name: self.name, entry: self.entry, refusals, ..shared })
    }

    /// The usable sources of the stored config.
    pub(crate) async fn load_all(chain: &Chain) -> Result<Vec<Self>> {
        let Some(Setting { json, folder, .. }) = chain.store.get("sources").await? else { return Ok(Vec::new()) };
        let definitions: Vec<Self> = serde_json::from_str(&json).unwrap_or_default();
        Ok(definitions.into_iter().map(|definition| Self { folder: folder.clone(), ..definition }).collect())
    }

    /// The name comes from a person, so the error offers the nearest one.
    pub(crate) async fn load(chain: &Chain, name: &str) -> Result<Self> {
        let all = Self::load_all(chain).await?;
        let names = all.iter().map(|known| known.name.as_str());
        let hint = nearest(name, names).map(|near| format!(": did you mean {near}?")).unwrap_or_default();
        all.into_iter()
            .find(|known| known.name == name)
            .ok_or_else(|| Error::Invalid(format!("the config has no usable source {name}{hint}")))
    }

    /// In the config's order.
    pub(crate) fn tenants(&self) -> Vec<Tenant> {
        let mut base = self.entry.clone();
        let tenants = base.as_object_mut().and_then(|base| base.shift_remove("tenants"));
        let Some(Value::Object(tenants)) = tenants else {
            return vec![Tenant { id: String::new(), entry: base }];
        };
        tenants.into_iter().map(|(id, own)| Tenant { id, entry: merge(&base, own) }).collect()
    }

    /// Fails if a file with only some of the tenant's rows would take the place of all.
    pub(crate) fn refuse_replacing(&self, tenant: &str) -> Result<()> {
        let why = match &self.replacing {
            Some(replacing) if !replacing.contains(tenant) => return Ok(()),
            Some(_) => "each file replaces what is at its `to`. Give the range a source and a destination of its own",
            None => "its config was stored by an earlier release. Run `cuttle config push`",
        };
        Err(Error::Invalid(format!("{} cannot be back-filled: {why}", self.path(tenant))))
    }

    /// A tenant's place in the config.
    pub(crate) fn path(&self, tenant: &str) -> String {
        if tenant.is_empty() {
            format!("sources.{}", self.name)
        } else {
            format!("sources.{}.tenants.{tenant}", self.name)
        }
    }

    /// How many tenants are pulled at once.
    pub(crate) fn concurrency(&self) -> usize {
        self.concurrency.filter(|count| *count > 0).unwrap_or(DEFAULT_CONCURRENCY)
    }

    /// The schedule and its zone, to tell when either has changed.
    pub(crate) fn timing(&self) -> String {
        format!("{} {}", self.schedule().unwrap_or_default(), self.entry["timeZone"])
    }

    fn schedule(&self) -> Option<&str> {
        match &self.schedule {
            Some(schedule) => Some(schedule),
            None if self.kind == "drive" => Some(DRIVE_SCHEDULE),
            None => None,
        }
    }

    /// `None` for a source that is only pulled by command.
    pub(crate) fn next_after(&self, time: Time) -> Option<Time> {
        schedule::next_after(self.schedule()?, &schedule::zone_of(&self.entry), time)
    }
}

impl Tenant {
    /// Tells when the entry has changed, which ends a rest and makes stored replies useless.
    pub(crate) fn entry_digest(&self) -> String {
        cuttle_shared::digest(&[&self.entry.to_string()])
    }

    /// What `${tenant}` stands for.
    pub(crate) fn placeholders(&self) -> BTreeMap<String, String> {
        if self.id.is_empty() {
            return BTreeMap::new();
        }
        BTreeMap::from([("tenant".to_owned(), self.id.clone())])
    }
}

/// Objects are merged at every depth, so that a tenant can change one header. Any other value replaces.
fn merge(base: &Value, own: Value) -> Value {
    let Some(base) = base.as_object() else { return own };
    let Value::Object(members) = own else { return own };
    let mut merged = base.clone();
    for (key, value) in members {
        let value = merge(base.get(&key).unwrap_or(&Value::Null), value);
        merged.insert(key, value);
    }
    merged.into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_schedule_keeps_its_wall_clock_time_across_a_change_of_the_clocks() {
        let definition = Definition {
            schedule: Some("15 6 * * *".into()),
            entry: json!({"timeZone": "Europe/Berlin"}),
            ..Definition::default()
        };
        let next = |time: &str| definition.next_after(time.parse::<jiff::Timestamp>().unwrap().into()).unwrap().brief();
        assert_eq!(
            [next("2026-03-27T05:15:00.5Z"), next("2026-03-28T05:15:00Z")],
            ["2026-03-28 05:15:00 UTC", "2026-03-29 04:15:00 UTC"]
        );
        let often = Definition { schedule: Some("*/30 * * * *".into()), ..definition.clone() };
        let in_the_second_two_o_clock = "2026-10-25T01:10:00Z".parse::<jiff::Timestamp>().unwrap().into();
        assert_eq!(often.next_after(in_the_second_two_o_clock).unwrap().brief(), "2026-10-25 02:00:00 UTC");
    }

    #[test]
    fn only_drive_is_pulled_without_a_schedule() {
        let next = |kind: &str| Definition::unchecked("shop".into(), json!({"kind": kind})).next_after(Time::default());
        assert_eq!(next("drive"), Some(Time::from_micros(300_000_000)));
        assert_eq!(next("rest"), None);
    }

    #[test]
    fn a_tenants_objects_are_merged_with_the_sources_and_its_lists_replace() {
        let entry = json!({
            "headers": {"accept": "json", "key": "shared"},
            "fields": ["a", "b"],
            "tenants": {"fr": {"headers": {"key": "own"}, "fields": ["c"]}, "de": {}},
        });
        let french = json!({"headers": {"accept": "json", "key": "own"}, "fields": ["c"]});
        let german = json!({"headers": {"accept": "json", "key": "shared"}, "fields": ["a", "b"]});
        assert_eq!(
            Definition::unchecked("shop".into(), entry).tenants(),
            [Tenant { id: "fr".into(), entry: french }, Tenant { id: "de".into(), entry: german }]
        );
    }

    #[test]
    fn a_source_without_tenants_has_one_that_fills_no_placeholder() {
        let tenants = Definition::unchecked("shop".into(), json!({"kind": "rest"})).tenants();
        assert_eq!(tenants, [Tenant { id: String::new(), entry: json!({"kind": "rest"}) }]);
        assert!(tenants[0].placeholders().is_empty());
    }

    #[test]
    fn refusals_are_stored_as_faults() {
        let definition: Definition = serde_json::from_value(json!({"faults": {"de": "why"}})).unwrap();
        assert_eq!(definition.refusals["de"], "why");
    }
}
