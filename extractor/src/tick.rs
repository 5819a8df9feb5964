//! Doing what is due, on the scheduler's tick or on a timer of this process.

use std::time::Duration;

use async_trait::async_trait;
use cuttle_shared::ports::Topic;
use cuttle_shared::{Error, Handler, Hint, Result};
use futures::future::join_all;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::definition::Definition;
use crate::extractor::Extractor;
use crate::loose_replies;

impl Extractor {
    /// Pulls the sources that are due, and makes the `after` calls that are. A failed pull stops neither.
    async fn tick(&self) -> Result<()> {
        let definitions = Definition::load_all(&self.chain).await?;
        let pulls: Vec<_> = definitions.iter().map(|definition| self.pull_if_due(definition)).collect();
        let outcomes = join_all(pulls).await;
        self.call_after().await?;
        loose_replies::expire(&self.chain).await?;
        outcomes.into_iter().collect()
    }

    /// Ticks for ever. A long pull holds up no other.
    pub async fn keep_schedules(self, every: Duration) {
        let mut ticks = JoinSet::new();
        let mut last_warning = None;
        loop {
            let extractor = self.clone();
            ticks.spawn(async move { extractor.tick().await });
            tokio::time::sleep(every).await;
            while let Some(ended) = ticks.try_join_next() {
                let warning = ended.ok().and_then(Result::err).map(|error| error.to_string());
                // An outage would otherwise log the same line at every tick.
                if warning != last_warning
                    && let Some(warning) = &warning
                {
                    tracing::warn!("{warning}");
                }
                last_warning = warning;
            }
        }
    }
}

#[async_trait]
impl Handler for Extractor {
    /// It has no subscription: the scheduler calls it.
    fn topic(&self) -> Topic {
        Topic::Trigger
    }

    fn concurrency(&self) -> usize {
        1
    }

    async fn handle(&self, hint: Hint, stop: &CancellationToken) -> Result<()> {
        match hint {
            Hint::Tick => stop.run_until_cancelled(self.tick()).await.unwrap_or(Ok(())),
            _ => Err(Error::Invalid("the message is not for the extractor".into())),
        }
    }
}
