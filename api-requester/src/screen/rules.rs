//! An entry's `once`, `mirror` and `guard`.

use cuttle_sdk::host::{Built, TargetEntry};
use cuttle_sdk::target::Encode;
use cuttle_shared::digest;
use cuttle_shared::model::{Memory, Screen};
use serde::Deserialize;

use super::guard::Guard;
use crate::config::destination::digest_of_places;

#[derive(Clone, Debug, Deserialize)]
#[serde(default)]
pub(crate) struct Once {
    pub key: Vec<String>,
    pub days: f64,
    changed: String,
}

impl Default for Once {
    fn default() -> Self {
        Self { key: Vec::new(), days: 90.0, changed: String::new() }
    }
}

impl Once {
    pub(crate) fn sends_changed(&self) -> bool {
        self.changed == "send"
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Mirror {
    pub refresh_days: f64,
}

impl Default for Mirror {
    fn default() -> Self {
        Self { refresh_days: 30.0 }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Rules {
    pub once: Option<Once>,
    pub mirror: Option<Mirror>,
    pub guard: Option<Guard>,
}

/// Each reads on from the entry's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RuleError {
    #[error(" has both `once` and `mirror`: keep `mirror`, which skips what it has sent too")]
    Both,
    #[error(".once is for a target that takes records, and this one takes a file as it is")]
    NoRecords,
    #[error(".once cannot be used with the mode truncate: the table would lose each row that is skipped")]
    Truncates,
    #[error(".once.days must be more than 0")]
    NoDays,
    #[error(
        ".mirror is for an entry that adds members to an audience, such as DM_AUDIENCE, ACM, AOUD or META_AUDIENCE"
    )]
    NoAudience,
    #[error(".guard.{0} must be from 0 to 1")]
    Share(&'static str),
    #[error(".guard.minRows is above maxRows")]
    NoRowsFit,
}

impl Rules {
    /// The entry's keys have been checked by now.
    pub(crate) fn of(target: &TargetEntry) -> Self {
        Self::deserialize(&target.entry.value).unwrap_or_default()
    }

    /// A file that was cut for something else gets no memory now. It may not be the whole list.
    pub(crate) fn for_file_cut_for(self, screen: Option<Screen>) -> Self {
        Self {
            once: self.once.filter(|_| screen == Some(Screen::Once)),
            mirror: self.mirror.filter(|_| screen == Some(Screen::Mirror)),
            guard: self.guard,
        }
    }

    pub(crate) fn screen(&self) -> Option<Screen> {
        match self {
            Self { mirror: Some(_), .. } => Some(Screen::Mirror),
            Self { once: Some(_), .. } => Some(Screen::Once),
            Self { guard: Some(_), .. } => Some(Screen::Guard),
            _ => None,
        }
    }

    /// Whether every row must be encoded to see if it would fail. `once` needs that only of rows that share a key.
    pub(super) fn needs_fitness(&self) -> bool {
        self.guard.is_some() || self.mirror.is_some()
    }

    /// An empty memory with the id of the one that this entry has for its destination. `None` if it needs none.
    pub(crate) fn new_memory(&self, target: &TargetEntry) -> Option<Memory> {
        let is_mirror = self.mirror.is_some();
        if !is_mirror && self.once.is_none() {
            return None;
        }
        let entry = &target.entry.id;
        // A target that takes any columns may get from the file's name what tells its records apart, such as a store.
        let from_name = if is_mirror || target.spec.fields.iter().any(|field| field.meaning.is_some()) {
            String::new()
        } else {
            serde_json::json!(target.entry.findings.appended).to_string()
        };
        let place = digest(&[if is_mirror { "mirror" } else { "once" }, &digest_of_places(target), &from_name]);
        let memory = Memory::new(&format!("{}{place}", Memory::ids_of(entry)), entry, is_mirror);
        Some(Memory { days: self.once.as_ref().map(|once| once.days), ..memory })
    }

    pub(crate) fn check(&self, built: &Built<'_>) -> Result<(), RuleError> {
        let entry = built.setup.entry;
        let encoder = built.sender.encoder();
        if let Some(once) = &self.once {
            if self.mirror.is_some() {
                return Err(RuleError::Both);
            }
            if encoder.is_none() {
                return Err(RuleError::NoRecords);
            }
            if entry.id.api() == "BQ" && entry.value["mode"] == "truncate" {
                return Err(RuleError::Truncates);
            }
            if once.days <= 0.0 {
                return Err(RuleError::NoDays);
            }
        }
        if self.mirror.is_some() && encoder.and_then(Encode::audience).is_none() {
            return Err(RuleError::NoAudience);
        }
        let guard = self.guard.unwrap_or_default();
        for (key, share) in [("maxFailedShare", guard.max_failed_share), ("maxRemovedShare", guard.max_removed_share)] {
            if share.is_some_and(|share| share > 1.0) {
                return Err(RuleError::Share(key));
            }
        }
        if guard.min_rows.zip(guard.max_rows).is_some_and(|(fewest, most)| fewest > most) {
            return Err(RuleError::NoRowsFit);
        }
        Ok(())
    }
}
