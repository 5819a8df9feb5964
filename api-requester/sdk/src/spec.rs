//! What a target declares.

use std::time::Duration;

use cuttle_api_client::config::schema::Key;
use cuttle_records::Field;
use cuttle_shared::model::Intake;

use crate::sender::Sender;
use crate::setup::Setup;

/// What one quota covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quota {
    /// All entries of the target share one lane.
    PerApi,
    /// Each entry has a lane of its own.
    PerConfig,
}

/// A target's entry in the registry.
pub struct Spec {
    /// As in a file's name and the config: capitals, digits and `_`.
    pub code: &'static str,
    /// The vendor's name for the API.
    pub title: &'static str,
    /// The entry's own keys, from `config!`. Validation, the JSON Schema and `cuttle apis` follow from them.
    pub keys: &'static [Key],
    /// Requests a second: the default, and the vendor's hard limit.
    pub qps: (f64, Option<f64>),
    /// Records a request: the default, and the vendor's hard limit.
    pub rows: (f64, Option<f64>),
    /// Whether the entries share the rate.
    pub quota: Quota,
    /// How a file is cut for it: into slices of records, or not at all.
    pub intake: Intake,
    /// What a record can hold. Columns, conversions and the reference follow from this.
    pub fields: &'static [Field],
    /// Whether keys may be written in snake_case too.
    pub snake_case: bool,
    /// Whether it is reached over HTTP, and so has a stand-in.
    pub http: bool,
    /// The Google OAuth scope that its calls need.
    pub scope: Option<&'static str>,
    /// What an entry's `auth.oauth` has unless it says otherwise, such as the vendor's `tokenUrl`.
    pub oauth: &'static [(&'static str, &'static str)],
    /// Whether `debug` turns on a validation mode.
    pub validates: bool,
    /// How long a reply may take, unless the entry says.
    pub timeout: Duration,
    /// A config entry and a sample file, for `init`.
    pub example: (&'static str, &'static str),
    /// Called for each slice, and once when the config is checked. `Err` is the sentence for whoever wrote the config,
    /// and is only ever shown.
    pub build: fn(&mut Setup<'_>) -> Result<Sender, String>,
}

impl Spec {
    /// What most targets have in common.
    pub const BASE: Self = Self {
        code: "",
        title: "",
        keys: &[],
        qps: (1.0, None),
        rows: (1.0, None),
        quota: Quota::PerConfig,
        intake: Intake::Records,
        fields: &[],
        snake_case: false,
        http: true,
        scope: None,
        oauth: &[],
        validates: false,
        timeout: Duration::from_secs(30),
        example: ("{}", ""),
        build: |_| Err("the target has no builder".into()),
    };
}
