//! Finds the sources whose rows would overwrite each other at their destination.

use cuttle_api_client::config::destination::{Destination, Effect, MergeKeys};
use cuttle_shared::QueueId;
use serde_json::Value;

use crate::state::Feed;

/// One place that a tenant's files go to, or those of a source that has no tenants.
pub(crate) struct Delivery {
    pub source: String,
    pub tenant: String,
    /// Its place in the config.
    pub path: String,
    /// As checked.
    pub entry: Value,
    /// One of the entries that its `to` names.
    pub to: QueueId,
    pub destination: Destination,
}

impl Delivery {
    fn is_meta(&self) -> bool {
        self.entry["kind"] == "meta_insights"
    }

    pub(crate) fn replaces(&self) -> bool {
        matches!(self.destination.effect, Effect::Replaces { .. })
    }

    /// Without a `start`, each pull from Meta has the whole of its look-back.
    fn is_incremental(&self) -> bool {
        self.entry["watermark"].is_object() || (self.is_meta() && self.entry["start"].is_string())
    }

    /// The others that write to the same table, sheet or file.
    fn neighbours<'a>(&'a self, all: &'a [Self]) -> impl Iterator<Item = &'a Self> {
        let is_another = |other: &&Self| other.path != self.path || other.to != self.to;
        all.iter().filter(is_another).filter(|other| other.destination.place == self.destination.place)
    }

    /// Why rows would surely be lost.
    pub(crate) fn sure_loss(&self, all: &[Self]) -> Option<String> {
        let path = &self.path;
        let to = &self.to;
        match &self.destination.effect {
            Effect::Replaces { remedy } if self.is_incremental() => Some(format!(
                "{path}.to would lose rows: each file replaces what is at {to}, and a pull has only what is new. Pull everything each time, or for {to}, {remedy}"
            )),
            Effect::Replaces { remedy } => {
                let other = self.neighbours(all).next()?;
                if other.path == self.path {
                    return Some(format!(
                        "{path}.to would lose rows: {to} and {} replace the same destination. Keep one of them",
                        other.to
                    ));
                }
                let other = Feed::id_of(&other.source, &other.tenant);
                Some(format!(
                    "{path}.to would lose rows: each file replaces what is at {to}, and {other} goes there too. Give each its own, as with ${{tenant}} in the name, or for {to}, {remedy}"
                ))
            }
            Effect::Merges(keys) => {
                let lacking = self.lacking_keys(keys).join(", ");
                if lacking.is_empty() {
                    return None;
                }
                Some(format!(
                    "{path}.to would lose rows: {to} merges rows that differ in {lacking}, so add {lacking} to its `keys`"
                ))
            }
        }
    }

    /// Meta gives a row for each ad, day and value of each breakdown.
    fn lacking_keys(&self, keys: &MergeKeys) -> Vec<&str> {
        if !self.is_meta() {
            return Vec::new();
        }
        let breakdowns = self.entry["breakdowns"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let is_known_now = |field: &&str| !field.contains("${");
        let is_key = |field: &str| keys.include(field) || (field == "date_start" && keys.include("date_stop"));
        ["ad_id", "date_start"]
            .into_iter()
            .chain(breakdowns)
            .filter(is_known_now)
            .filter(|field| !is_key(field))
            .collect()
    }

    /// Why rows may be lost. Whether two tenants' ids can be equal is not for Cuttle to know; Meta's and Klaviyo's cannot.
    pub(crate) fn possible_loss(&self, all: &[Self]) -> Option<String> {
        let Effect::Merges(keys) = &self.destination.effect else { return None };
        let field = self.entry["tenantField"].as_str().unwrap_or("tenant");
        let has_own_ids = matches!(self.entry["kind"].as_str(), Some("rest" | "bigquery"));
        let is_shared = self.neighbours(all).any(|other| other.source == self.source && other.tenant != self.tenant);
        if !has_own_ids || !is_shared || keys.include(field) {
            return None;
        }
        Some(format!(
            "sources.{} merges its tenants' rows in {}: unless their ids never repeat, add {field} to its `keys`",
            self.source, self.to
        ))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Of the source `shop`, to a `place` that each file replaces.
    fn replacing(tenant: &str, place: &str, entry: Value) -> Delivery {
        Delivery {
            source: "shop".into(),
            tenant: tenant.into(),
            path: format!("sources.shop.tenants.{tenant}"),
            entry,
            to: QueueId::default(),
            destination: Destination { place: place.into(), effect: Effect::Replaces { remedy: "merge" } },
        }
    }

    #[test]
    fn only_a_pull_of_everything_may_replace_its_destination() {
        for (entry, loses_rows) in [
            (json!({"kind": "rest"}), false),
            (json!({"kind": "rest", "watermark": {"field": "updated"}}), true),
            (json!({"kind": "meta_insights"}), false),
            (json!({"kind": "meta_insights", "start": "2026-01-01"}), true),
        ] {
            let all = [replacing("de", "orders", entry)];
            assert_eq!(all[0].sure_loss(&all).is_some(), loses_rows, "{}", all[0].entry);
        }
    }

    #[test]
    fn tenants_that_replace_one_place_are_told_of_each_other() {
        let all = [("de", "orders"), ("fr", "orders"), ("it", "orders_it")]
            .map(|(tenant, place)| replacing(tenant, place, json!({"kind": "rest"})));
        assert!(all[0].sure_loss(&all).unwrap().contains("shop.fr goes there too"));
        assert!(all[1].sure_loss(&all).unwrap().contains("shop.de goes there too"));
        assert_eq!(all[2].sure_loss(&all), None);
    }
}
