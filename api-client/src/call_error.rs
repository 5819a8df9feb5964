//! How a call that carries no records fails.

use std::time::Duration;

use cuttle_shared::model::Hold;

/// Why a call failed, without secrets.
#[derive(Clone, Debug)]
pub struct CallError {
    pub reason: String,
    pub may_have_arrived: bool,
    /// How long the server has asked to be left alone.
    pub wait: Option<Duration>,
}

impl CallError {
    /// When to make the call again, after trouble that has `lasted` so long. The waits are those of a held queue.
    pub fn next_try(&self, lasted: Duration) -> Duration {
        Hold::wait_after(lasted, false).max(self.wait.unwrap_or_default())
    }
}

impl From<String> for CallError {
    fn from(reason: String) -> Self {
        Self { reason, may_have_arrived: false, wait: None }
    }
}

impl From<cuttle_shared::Error> for CallError {
    fn from(error: cuttle_shared::Error) -> Self {
        error.to_string().into()
    }
}
