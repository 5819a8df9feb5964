//! How long an answer takes. No real API answers at once, least of all when it fails.

use std::time::Duration;

/// The average delay of a new sandbox.
pub const USUAL_DELAY_MS: u64 = 100;

pub(crate) struct Delays {
    average: Duration,
    random: fastrand::Rng,
}

impl Delays {
    pub(crate) fn around(average: Duration) -> Self {
        Self { average, random: fastrand::Rng::with_seed(11) }
    }

    /// From half of the average to one and a half times it, in the same order on every run.
    pub(crate) fn draw(&mut self) -> Duration {
        let seconds = self.average.as_secs_f64() * (0.5 + self.random.f64());
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }
}

impl Default for Delays {
    fn default() -> Self {
        Self::around(Duration::from_millis(USUAL_DELAY_MS))
    }
}
