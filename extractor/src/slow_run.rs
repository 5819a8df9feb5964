//! The alert about a run that lasts longer than its source's `slowAfterMinutes`.

use std::convert::Infallible;
use std::time::Duration;

use cuttle_shared::model::{Event, Incident};
use cuttle_shared::{Chain, Result, alerts};

use crate::definition::Definition;
use crate::state::Source;

/// More than a year, and few enough for a `Duration`.
const MOST_MINUTES: f64 = 1e6;

/// Runs beside the run, and never ends.
pub(crate) async fn watch(chain: &Chain, definition: &Definition) -> Infallible {
    if let Some(minutes) = definition.slow_after_minutes.filter(|minutes| *minutes > 0.0)
        && let Err(error) = raise_after(chain, &definition.name, minutes).await
    {
        tracing::warn!("whether {} is slow cannot be told: {error}", definition.name);
    }
    std::future::pending().await
}

async fn raise_after(chain: &Chain, name: &str, minutes: f64) -> Result<()> {
    let source: Source = chain.store.require(name).await?;
    let Some(since) = source.unfinished_since else { return Ok(()) };
    let due = since + Duration::from_secs_f64(minutes.min(MOST_MINUTES) * 60.0);
    tokio::time::sleep(due.since(chain.now())).await;
    let incident = Incident {
        event: Event::Slow,
        subject: Some(name.to_owned()),
        file_id: None,
        what: format!("The pull of {name} began at {}, and has run for more than {minutes} minutes.", since.brief()),
        remedy: "It goes on. `cuttle status --sources` shows which tenants are still being pulled.".into(),
    };
    alerts::raise(chain, &alerts::webhooks(chain).await?, &format!("{name} {since}"), &incident).await
}
