//! Records as a request holds them.

use cuttle_api_client::outcome::Refusal;
use cuttle_records::json::Object;

use crate::audience::Audience;

/// Records to rows.
pub trait Encode: Send + Sync {
    /// What one request can hold, besides its number of records.
    fn capacity(&self) -> Capacity {
        Capacity::default()
    }

    /// Encodes one record, or refuses it without asking the API. Its declared fields have their types by now.
    fn prepare<'a>(&'a self, record: Object<'a>, place: Place) -> Result<Row, Refusal>;

    /// For a target whose entry adds its rows to a list of people. It can then have `mirror`.
    fn audience(&self) -> Option<&dyn Audience> {
        None
    }
}

/// Where a record stands, for the ids and times that it lacks.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The record's number in its file: its line, where each has its own.
    pub serial: u64,
    /// For checks of age only: nothing in a request may come from it.
    pub now: cuttle_shared::Time,
    /// Whether the file has other conversion names than this record's, where names choose actions.
    pub names_vary: bool,
}

impl Place {
    /// Fails a record from before the vendor's window. `micros` is its time.
    pub fn refuse_if_older(self, micros: i64, days: i64) -> Result<(), Refusal> {
        if self.now.micros().saturating_sub(micros) <= days * 86_400_000_000 {
            return Ok(());
        }
        Err(Refusal::new("EVENT_TOO_OLD", format!("the conversion is older than the {days} days that the API allows")))
    }
}

/// The vendor's limits on one request. The engine starts another before one is passed.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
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

/// A fact about a record that changes what a refusal of its row means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hint {
    /// The conversion is so recent that the vendor may not know its click yet: "not found" is worth a later try.
    RecentClick,
    /// The record named its conversion action, so a wrong one is the record's fault and not the config's.
    OwnConversionAction,
}

/// One record, encoded for a request.
#[derive(Clone, Debug, Default)]
pub struct Row {
    /// Made once, so that a resend is the same request.
    pub bytes: Vec<u8>,
    /// Rows share a request only if this many bytes at their start are the same. Those count once.
    pub shared: usize,
    /// Its events or identifiers, where the vendor limits those.
    pub weight: usize,
    /// What `prepare` saw in the record that `judge` needs to know.
    pub hint: Option<Hint>,
    /// Set by the engine.
    pub serial: u64,
    /// Counted under the file's `warnings` if the record is accepted.
    pub warnings: Vec<&'static str>,
}

impl Row {
    /// A row that can share a request with any other.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// The row with these warnings, each once.
    pub fn warned(mut self, mut warnings: Vec<&'static str>) -> Self {
        warnings.sort_unstable();
        warnings.dedup();
        self.warnings = warnings;
        self
    }

    /// A row that shares a request only with those of the same `kind`, which is not sent.
    pub fn of_kind(kind: &str, bytes: &[u8]) -> Self {
        Self { shared: kind.len(), ..Self::new([kind.as_bytes(), bytes].concat()) }
    }

    /// The row read back, for a target whose rows are JSON objects.
    pub fn object(&self) -> Object<'_> {
        let text = std::str::from_utf8(&self.bytes[self.shared..]).ok();
        text.and_then(|text| Object::parse(text).ok()).unwrap_or_default()
    }

    /// A JSON body: the members of `envelope`, and the rows as a list under `key`.
    pub fn in_envelope(envelope: &serde_json::Value, key: &str, rows: &[Self]) -> Vec<u8> {
        let members = envelope.to_string();
        let members = members
            .strip_suffix('}')
            .filter(|members| members.len() > 1)
            .map_or("{".into(), |members| format!("{members},"));
        Self::join(format!("{members}{}:[", serde_json::Value::from(key)).as_bytes(), rows, b',', b"]}")
    }

    /// `before`, the rows without their shared start and with `separator` between them, and `after`.
    pub fn join(before: &[u8], rows: &[Self], separator: u8, after: &[u8]) -> Vec<u8> {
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
