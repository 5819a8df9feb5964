use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{FileId, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Event {
    Unusable,
    Failing,
    Held,
    Empty,
    Low,
    Silent,
    Success,
    PullFailed,
    Stale,
    Slow,
    AfterDone,
}

/// Something that a person should hear of. It holds no record's contents.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Incident {
    pub event: Event,
    /// `API.config`, a lane or a source, where there is one.
    pub subject: Option<String>,
    pub file_id: Option<FileId>,
    pub what: String,
    pub remedy: String,
}

/// One incident, for one webhook. Its id comes from both, so it is made once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Alert {
    pub id: String,
    pub webhook: String,
    #[serde(flatten)]
    pub incident: Incident,
    pub created_at: Time,
    /// When it is to be sent, until it has been.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub due_at: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub finished_time: Option<Time>,
}
crate::document!(Alert, "Alert");

/// One item of the config's `alerts`, as stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Webhook {
    pub id: String,
    /// As written, with its references unresolved.
    pub entry: serde_json::Value,
    pub on: Option<Vec<Event>>,
    pub success: bool,
    pub only: Vec<String>,
    pub failed_share: f64,
    pub low_share: f64,
    pub held_minutes: f64,
    /// The most hours between two files, by config.
    pub expect: BTreeMap<String, f64>,
}

impl Default for Webhook {
    fn default() -> Self {
        let (id, entry, only, expect) = Default::default();
        Self {
            id,
            entry,
            on: None,
            success: false,
            only,
            failed_share: 0.01,
            low_share: 0.25,
            held_minutes: 5.0,
            expect,
        }
    }
}

impl Webhook {
    pub fn wants(&self, incident: &Incident) -> bool {
        let is_success = incident.event == Event::Success;
        let listed = self.on.as_ref().map_or(!is_success, |events| events.contains(&incident.event));
        // A lane may be a whole API, and so may an item of `only`.
        let covers = |outer: &str, inner: &str| {
            inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        let concerns = |name: &String| {
            incident.subject.as_ref().is_some_and(|subject| covers(name, subject) || covers(subject, name))
        };
        (listed || (is_success && self.success)) && (self.only.is_empty() || self.only.iter().any(concerns))
    }
}
