//! What a target is. The engine owns batching, pacing, retries, auth and checkpoints; a target owns the vendor's shapes.

use std::borrow::Cow;
use std::time::Duration;

use async_trait::async_trait;
use cuttle_shared::model::File;

use crate::api::Api;
use crate::config::Entry;
use crate::config::schema::Key;
use crate::http::{Reply, Request, Route};
use crate::job::Steps;
use crate::json::Object;

/// What one quota covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Quota {
    PerApi,
    PerConfig,
}

/// A target's entry in the registry.
pub(crate) struct Spec {
    pub code: &'static str,
    pub title: &'static str,
    pub keys: &'static [Key],
    /// Requests a second: the default, and the vendor's hard limit.
    pub qps: (f64, Option<f64>),
    /// Records a request: the default, and the vendor's hard limit.
    pub rows: (f64, Option<f64>),
    pub quota: Quota,
    pub whole_file: bool,
    /// The Google OAuth scope that its calls need.
    pub scope: Option<&'static str>,
    /// Whether `debug` turns on a validation mode.
    pub validates: bool,
    pub timeout: Duration,
    /// A config entry and a sample file, for `init`.
    pub example: (&'static str, &'static str),
    /// `Err` says what is wrong with the config.
    pub build: fn(&mut Setup<'_>) -> Result<Sender, String>,
}

impl Spec {
    /// What most targets have in common.
    pub(crate) const BASE: Self = Self {
        code: "",
        title: "",
        keys: &[],
        qps: (1.0, None),
        rows: (1.0, None),
        quota: Quota::PerConfig,
        whole_file: false,
        scope: None,
        validates: false,
        timeout: Duration::from_secs(30),
        example: ("{}", ""),
        build: |_| Err("the target has no builder".into()),
    };
}

/// What a target is built from, once for each slice.
pub(crate) struct Setup<'a> {
    pub entry: &'a Entry,
    pub file: &'a File,
    /// The most records in one request.
    pub batch: usize,
    /// Warnings about the config.
    pub notes: Vec<String>,
}

impl<'a> Setup<'a> {
    pub(crate) fn new(entry: &'a Entry, file: &'a File) -> Self {
        Self { entry, file, batch: entry.profile().batch(file.attributes.batch), notes: Vec::new() }
    }

    /// A JSON POST to `url`, or to the entry's `endpoint` in place of its host.
    pub(crate) fn route(&self, url: &str) -> Result<Route, String> {
        Route::new(url, self.entry.common.endpoint.as_deref()).map_err(|why| format!("{} gives {why}", self.entry.id))
    }

    /// A source of ids that are the same at every sending of this file, and differ between files.
    pub(crate) fn stamps(&self) -> Stamps {
        let seed = self.file.id.get(..15).and_then(|hex| u64::from_str_radix(hex, 16).ok()).unwrap_or(0);
        Stamps { seed, micros: self.file.start_queuing_time.micros() }
    }
}

/// Ids and times for records that have none. They come from the file and the line, never from the clock.
#[derive(Clone, Copy)]
pub(crate) struct Stamps {
    seed: u64,
    micros: i64,
}

impl Stamps {
    /// Fits a signed 64-bit integer.
    pub(crate) fn id(self, line: u64) -> u64 {
        self.seed + line
    }

    /// The time of the file's arrival. A microsecond a line keeps two records of one user apart.
    pub(crate) fn micros(self, line: u64) -> i64 {
        self.micros + line as i64
    }
}

pub(crate) enum Sender {
    Records(Box<dyn Target>),
    Whole(Box<dyn Job>),
}

impl Sender {
    pub(crate) fn records(target: impl Target + 'static) -> Result<Self, String> {
        Ok(Self::Records(Box::new(target)))
    }
}

/// A target that takes records in requests.
#[async_trait]
pub(crate) trait Target: Send + Sync {
    /// Look-ups that must come before the first request. Not called in a dry run.
    async fn open(&mut self, _api: &mut Api<'_>) -> Result<(), Trouble> {
        Ok(())
    }

    /// What one request can hold, besides its number of records.
    fn capacity(&self) -> Capacity {
        Capacity::default()
    }

    /// Encodes one record, or refuses it without asking the API.
    fn prepare<'a>(&'a self, record: Object<'a>, place: Place) -> Result<Row, Refusal>;

    fn request(&self, rows: &[Row]) -> Request;

    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome;
}

/// A target that takes a whole file, in steps whose progress can be saved.
#[async_trait]
pub(crate) trait Job: Send + Sync {
    /// What it would do, for `check`.
    fn describe(&self) -> String;

    /// It may be dropped at any `await`, and run again from what it last saved.
    async fn run(&self, steps: &mut Steps<'_, '_>) -> Result<Result<(), Refusal>, Trouble>;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub line: u64,
    /// For checks of age only: nothing in a request may come from it.
    pub now: cuttle_shared::Time,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    /// Of all rows together, with one byte between each two.
    pub bytes: usize,
    /// The sum of the rows' weights.
    pub weight: usize,
}

impl Default for Capacity {
    fn default() -> Self {
        Self { bytes: 5_000_000, weight: usize::MAX }
    }
}

/// One record, encoded for a request.
#[derive(Clone, Debug, Default)]
pub(crate) struct Row {
    pub bytes: Vec<u8>,
    /// Rows share a request only if this many bytes at their start are the same. Those count once.
    pub shared: usize,
    /// Its events or identifiers, where the vendor limits those.
    pub weight: usize,
    /// Whether the target may not know yet of what the record refers to.
    pub recent: bool,
    /// Counted under the file's `warnings` if the record is accepted.
    pub warnings: Vec<&'static str>,
}

impl Row {
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    pub(crate) fn warned(mut self, mut warnings: Vec<&'static str>) -> Self {
        warnings.sort_unstable();
        warnings.dedup();
        self.warnings = warnings;
        self
    }

    /// `before`, the rows without their shared start and with `separator` between them, and `after`.
    pub(crate) fn join(before: &[u8], rows: &[Self], separator: u8, after: &[u8]) -> Vec<u8> {
        let size = before.len() + after.len() + rows.iter().map(|row| row.bytes.len() + 1).sum::<usize>();
        let mut body = Vec::with_capacity(size);
        body.extend_from_slice(before);
        for (at, row) in rows.iter().enumerate() {
            if at > 0 {
                body.push(separator);
            }
            body.extend_from_slice(&row.bytes[row.shared..]);
        }
        body.extend_from_slice(after);
        body
    }
}

/// Why a record failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Refusal {
    pub code: Cow<'static, str>,
    pub message: String,
}

impl Refusal {
    pub(crate) fn new(code: impl Into<Cow<'static, str>>, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into() }
    }

    pub(crate) fn missing(field: &str) -> Self {
        Self::new("MISSING_FIELD", format!("the record has no {field}"))
    }
}

/// What a reply says of a request.
#[derive(Debug)]
pub(crate) enum Outcome {
    Accepted,
    /// One verdict for each row, in order.
    Rows(Vec<Verdict>),
    /// Refused whole, without naming the row. The engine halves the batch until it has found it.
    Refused(Refusal),
    Trouble(Trouble),
}

#[derive(Clone, Debug)]
pub(crate) enum Verdict {
    Accepted,
    Failed(Refusal),
    /// Not stored; worth another try soon.
    Retry(Refusal),
    /// Too early for this record: try again after so long.
    Later(Duration, Refusal),
}

/// What went wrong that is not plainly a record's fault.
#[derive(Clone, Debug)]
pub(crate) enum Trouble {
    /// Refresh the token once; then it is `Setup`.
    Unauthorized(String),
    /// Slow down; and wait, if the target says how long.
    Throttled(String, Option<Duration>),
    /// The target did not take the request.
    Down(String),
    /// The target may have taken the request.
    Unknown(String),
    /// The target broke on this request, and may have taken it. A record can be the cause.
    Crashed(String),
    /// A person must correct something. The text names the setting.
    Setup(String),
    /// This file cannot go on until a person has seen to it.
    File(String),
    /// The slice must be put down: stopped, paused, canceled or taken over.
    Halted,
}

impl From<Trouble> for Outcome {
    fn from(trouble: Trouble) -> Self {
        Self::Trouble(trouble)
    }
}

impl From<cuttle_shared::Error> for Trouble {
    fn from(error: cuttle_shared::Error) -> Self {
        match error {
            cuttle_shared::Error::Unavailable(why) => Self::Down(why),
            gone => Self::File(format!("{gone}. Put it back as it was, or cancel the file")),
        }
    }
}

impl Trouble {
    pub(crate) fn reason(&self) -> &str {
        match self {
            Self::Unauthorized(reason)
            | Self::Throttled(reason, _)
            | Self::Down(reason)
            | Self::Unknown(reason)
            | Self::Crashed(reason)
            | Self::Setup(reason)
            | Self::File(reason) => reason,
            Self::Halted => "the slice was put down",
        }
    }
}
