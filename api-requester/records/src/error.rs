//! What can be wrong with an entry's `input`, `mapping`, `keep` and `drop`, or with one value.

use cuttle_api_client::outcome::Refusal;

/// A fault in the config, with its place there.
#[derive(Debug, thiserror::Error)]
#[error("{path}{fault}")]
pub struct InputError {
    path: String,
    #[source]
    fault: Fault,
}

/// Each reads on from the path of the section, rule or condition that it is in.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    /// serde's message would quote the value.
    #[error(" is not valid")]
    Invalid,
    #[error(".delimiter must be {0}")]
    Delimiter(&'static str),
    #[error(".encoding must be a name such as utf-8 or windows-1252")]
    Encoding,
    #[error(".dateFormat must be DMY, MDY, YMD or a pattern such as %d.%m.%Y")]
    DateFormat,
    #[error(".timeZone must be a name such as Europe/Berlin, or an offset such as +01:00")]
    TimeZone,
    #[error(".phoneRegion must be a two-letter country code, such as US")]
    PhoneRegion,
    #[error(".currency must be a code such as EUR")]
    Currency,
    #[error(" needs one of column, constant, or ratio with two columns; or first with a list of columns, or cases")]
    NoSource,
    #[error(".cases: each needs a `when`, and one of column and constant")]
    Case,
    #[error(".cases: a `when`{0}")]
    InCase(Box<Fault>),
    #[error(" is not a field of the target: `cuttle apis CODE` lists them")]
    UnknownField,
    #[error(" is not a field of the target: did you mean {0}?")]
    MisspeltField(String),
    #[error(".scale must be a number")]
    Scale,
    #[error(" needs a test: equals, in, contains, matches, above, below or empty")]
    NoTest,
    #[error(" needs numbers for above and below")]
    Bound,
    #[error(".matches is not a regular expression")]
    Pattern(#[source] regex::Error),
}

impl Fault {
    pub(crate) fn at(self, path: String) -> InputError {
        InputError { path, fault: self }
    }
}

/// A value that does not fit its field, with the way to it from the record.
#[derive(Debug)]
pub struct FieldError {
    path: String,
    refusal: Refusal,
}

impl FieldError {
    /// The field's name, with dots between its parts.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The same error, seen from the object that has it under `name`.
    pub(crate) fn under(mut self, name: &str) -> Self {
        self.path = if self.path.is_empty() { name.to_owned() } else { format!("{name}.{}", self.path) };
        self
    }
}

impl From<Refusal> for FieldError {
    fn from(refusal: Refusal) -> Self {
        Self { path: String::new(), refusal }
    }
}

impl From<FieldError> for Refusal {
    fn from(FieldError { path, refusal }: FieldError) -> Self {
        if path.is_empty() { refusal } else { Self::new(refusal.code, format!("{path}: {}", refusal.message)) }
    }
}
