//! Trying an entry's connection without sending a record, and what that shows.

use std::pin::Pin;
use std::time::Duration;

use crate::call_error::CallError;

/// The longest wait that a test sits out. A longer one is its result.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// A test makes a handful of calls, which a very low `qps` would stretch past its time limit.
pub const LOWEST_QPS: f64 = 1.0;

/// What a connection test has shown, and what it has not. Each text reads on from "proved:" or "not proved:".
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Proof {
    /// Whether the vendor itself has accepted the credentials.
    pub is_confirmed: bool,
    /// What is now known to work.
    pub proved: String,
    /// What may still fail when records are sent.
    pub not_proved: String,
    /// Where the entry's `auth` came from, if it has any.
    pub credentials: Option<String>,
    /// Whether the sandbox has answered in the vendor's place.
    pub is_of_sandbox: bool,
}

impl Proof {
    /// The vendor has accepted the credentials, in a call that it refuses to wrong ones.
    pub fn confirmed(proved: impl Into<String>, not_proved: impl Into<String>) -> Self {
        Self { is_confirmed: true, ..Self::unconfirmed(proved, not_proved) }
    }

    /// Nothing has failed, but wrong credentials or a wrong destination might have fared the same.
    pub fn unconfirmed(proved: impl Into<String>, not_proved: impl Into<String>) -> Self {
        Self {
            is_confirmed: false,
            proved: proved.into(),
            not_proved: not_proved.into(),
            credentials: None,
            is_of_sandbox: false,
        }
    }
}

/// One entry's test, which does nothing until `run` is awaited. It has no time limit of its own.
pub struct ConnectionTest {
    /// The entry's place in the config, such as `CM.sales` or `sources.orders`.
    pub name: String,
    /// Entries that share a quota do not all begin at once.
    pub starts_after: Duration,
    /// Neither the proof nor the error holds a secret.
    pub run: Pin<Box<dyn Future<Output = Result<Proof, CallError>>>>,
}

impl ConnectionTest {
    pub fn new(name: String, run: impl Future<Output = Result<Proof, CallError>> + 'static) -> Self {
        Self { name, starts_after: Duration::ZERO, run: Box::pin(run) }
    }
}
