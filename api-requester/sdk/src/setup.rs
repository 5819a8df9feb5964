//! What a target is built from.

use cuttle_api_client::config::entry::Entry;
use cuttle_api_client::http::Route;
use cuttle_records::json::{Json, Object};
use cuttle_records::{Field, Fields};
use cuttle_shared::Time;
use cuttle_shared::model::{File, Intake, Profile};

use crate::row::Place;

/// What a target is built from, once for each slice.
pub struct Setup<'a> {
    /// The config entry, checked against the spec's keys, with its secrets.
    pub entry: &'a Entry,
    /// An empty one while the config is only being checked.
    pub file: &'a File,
    /// The most records in one request.
    pub batch: usize,
    /// The same by the entry alone, whatever this file's name says.
    pub entry_batch: usize,
    /// Warnings about the config.
    pub notes: Vec<String>,
    /// The spec's fields, for a `build` that several targets share.
    pub declared: &'static [Field],
    /// The spec's, for a target to adjust to its config.
    pub fields: Fields,
    /// The spec's, for a target whose config decides how it takes a file.
    pub intake: Intake,
    /// Whom an ID token is for, if the target takes one in place of an access token.
    pub audience: Option<String>,
    /// Whether calls go to an emulator, which wants no credentials.
    pub anonymous: bool,
    /// What is done with the records, for the file's status, where the target's code leaves that open.
    pub operation: Option<&'static str>,
    /// Whether these records are members that a mirror takes off its list, whatever the entry's own operation is.
    pub removes: bool,
}

impl<'a> Setup<'a> {
    /// `profile` has the entry's limits.
    pub(crate) fn new(entry: &'a Entry, file: &'a File, profile: &Profile, fields: &'static [Field]) -> Self {
        Self {
            entry,
            file,
            batch: profile.batch(file.attributes.batch),
            entry_batch: profile.batch(None),
            notes: Vec::new(),
            declared: fields,
            fields: Fields::new(fields),
            intake: profile.intake,
            audience: None,
            anonymous: false,
            operation: None,
            removes: false,
        }
    }

    /// A JSON POST to `url`, or to the entry's `endpoint` in place of its host.
    pub fn route(&self, url: &str) -> Result<Route, String> {
        Route::new(url, self.entry.common.endpoint.as_deref()).map_err(|why| format!("{} gives {why}", self.entry.id))
    }

    /// Values that the config at `key` gives every record, with their fields' types. Each of `required` that it
    /// does not give must come from a column.
    pub fn defaults(
        &mut self,
        values: &serde_json::Value,
        key: &str,
        required: &[&str],
    ) -> Result<Object<'static>, String> {
        for name in required {
            if values[*name].is_null() {
                self.fields.require(&[name]);
            }
        }
        self.fields.note_defaults(&values.into());
        // Before there is a file, a placeholder stands where a value will.
        if values.to_string().contains("${") {
            return Ok(values.into());
        }
        cuttle_records::typed(values, &self.fields)
            .map_err(|error| format!("{}.{key}.{} is not of its field's type", self.entry.id, error.path()))
    }

    /// What `TIMESTAMP` in a file name stands for: when the file arrived.
    pub fn timestamp(&self) -> String {
        self.file.start_queuing_time.timestamp().strftime("%Y-%m-%dT%H.%M.%S%.3fZ").to_string()
    }

    /// A source of ids that are the same at every sending of this file, and differ between files.
    pub fn stamps(&self) -> Stamps {
        let seed = self.file.id.get(..15).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
        Stamps { seed, micros: self.file.start_queuing_time.micros(), from_orders: self.file.has_ids_from_orders() }
    }
}

/// Ids and times for records that have none. They come from the file and the line, never from the clock.
#[derive(Clone, Copy)]
pub struct Stamps {
    seed: u64,
    micros: i64,
    from_orders: bool,
}

impl Stamps {
    /// Fits a signed 64-bit integer.
    pub fn id(self, serial: u64) -> u64 {
        self.seed + serial
    }

    /// An id from what tells a conversion apart, such as its order and its name, so that the vendor knows it again in
    /// another file. `None` for a file that arrived before ids were made so, which keeps those that it had.
    pub fn id_of(self, parts: &[&str]) -> Option<String> {
        self.from_orders.then(|| cuttle_shared::digest(parts))
    }

    /// Gives an event that has no `event_id` one from its order and its name. Call it before `complete_event`.
    pub fn identify_event(self, event: &mut Object<'_>, order: Option<Json<'_>>, name: &str) {
        if event.get("event_id").is_none()
            && let Some(id) = order.and_then(|order| self.id_of(&[&order.display(), name]))
        {
            event.set("event_id", id.into());
        }
    }

    /// Gives an event of Meta's or TikTok's the id and the time that it lacks. Returns its age in seconds.
    pub fn complete_event(self, event: &mut Object<'_>, place: Place) -> i64 {
        event.drop_nulls();
        if event.get("event_id").is_none() {
            event.set("event_id", self.id(place.serial).to_string().into());
        }
        let seconds =
            event.text("event_time").and_then(|seconds| seconds.parse().ok()).unwrap_or(self.micros / 1_000_000);
        event.set("event_time", Json::raw(seconds.to_string()));
        place.now.micros() / 1_000_000 - seconds
    }

    /// As `micros`, in RFC 3339.
    pub fn time(self, serial: u64) -> String {
        Time::from_micros(self.micros(serial)).timestamp().to_string()
    }

    /// The time of the file's arrival. A microsecond a line keeps two records of one user apart.
    pub fn micros(self, serial: u64) -> i64 {
        self.micros + serial as i64
    }
}
