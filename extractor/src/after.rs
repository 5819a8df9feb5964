//! `after`: one call when every source that it names has been pulled and its files delivered.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use cuttle_api_client::client::{Call, CallError, CallSpec, Kind, Meaning, Reply, optional, required};
use cuttle_shared::Result;
use cuttle_shared::alerts::{self, without_quotes};
use cuttle_shared::model::{Event, Incident, Setting, Trial};
use cuttle_shared::parts::file_or_export;
use serde::Deserialize;
use serde_json::Value;

use crate::extractor::Extractor;
use crate::lease;
use crate::state::{AfterState, PulledFile, Source};

pub(crate) const AFTER: &CallSpec = &CallSpec::new(
    &[
        required("sources", Kind::List(&Kind::Fixed)),
        optional("url", Kind::Url),
        optional("alert", Kind::Flag),
        optional("method", Kind::OneOf(&["POST", "PUT", "GET"])),
        optional("headers", Kind::Headers),
        optional("body", Kind::Any),
    ],
    1.0,
    None,
    30,
);

const RETRY: Duration = Duration::from_secs(300);
const INTERRUPTED: &str = "Cuttle was stopped during the last call, which may not have arrived";

/// A call as it is stored with the config.
#[derive(Deserialize)]
pub(crate) struct AfterDefinition {
    pub name: String,
    sources: Vec<String>,
    pub entry: Value,
    /// Whether the group's success is an alert.
    #[serde(default)]
    alert: bool,
}

impl AfterDefinition {
    /// A group may be there for its alert alone.
    pub(crate) fn has_call(&self) -> bool {
        !self.entry["url"].is_null()
    }
}

impl Extractor {
    /// Makes the calls that are due. Returns the name of each, and why it failed if it did.
    pub async fn call_after(&self) -> Result<Vec<(String, Option<String>)>> {
        let Some(Setting { json, folder, .. }) = self.chain.store.get("after").await? else { return Ok(Vec::new()) };
        let definitions: Vec<AfterDefinition> = serde_json::from_str(&json).unwrap_or_default();
        let mut made = Vec::new();
        for definition in definitions {
            let name = &definition.name;
            let mut tx = self.chain.store.begin();
            let mut before = AfterState { id: name.clone(), ..tx.get(name).await?.unwrap_or_default() };

            let was_interrupted = before.calling_until.is_some_and(|until| until < self.chain.now());
            if was_interrupted {
                let error = CallError { reason: INTERRUPTED.into(), may_have_arrived: true, wait: None };
                self.alert_failed_call(&before, &error).await?;
                tx.put(&AfterState { calling_until: None, ..before })?;
                if tx.commit().await? {
                    made.push((name.clone(), Some(error.reason)));
                }
                before = tx.require(name).await?;
            }

            // Another process is making the call.
            if let Some(ends) = &mut before.calling_until {
                if lease::cut_if_overlong(&self.chain, ends, before.lease_length) {
                    tx.put(&before)?;
                    // If the caller has written meanwhile, it is alive.
                    tx.commit().await?;
                }
                continue;
            }

            let Some(rounds) = self.rounds_to_call_for(&definition, &before).await? else { continue };
            if !definition.has_call() {
                self.alert_success(&definition, &rounds).await?;
                tx.put(&AfterState { rounds, retry_at: None, ..before })?;
                tx.commit().await?;
                continue;
            }
            // Noted before it is made: a crash may cost the call, but never doubles it.
            let calling = AfterState {
                id: before.id.clone(),
                rounds,
                retry_at: None,
                calling_until: Some(self.chain.now() + self.chain.settings.lease),
                lease_length: Some(self.chain.settings.lease),
            };
            tx.put(&calling)?;
            if !tx.commit().await? {
                continue;
            }
            let error = tokio::select! {
                result = self.make_call(&definition, folder.as_deref()) => result.err(),
                never = self.keep_call_lease(&calling) => match never {},
            };
            if error.is_none() {
                self.alert_success(&definition, &calling.rounds).await?;
            }
            self.end_call(before, &calling, error.as_ref()).await?;
            made.push((definition.name, error.map(|error| error.reason)));
        }
        Ok(made)
    }

    /// The runs to make the call for, once each source has had a clean one since the last call, and there is a new file.
    async fn rounds_to_call_for(
        &self,
        definition: &AfterDefinition,
        after: &AfterState,
    ) -> Result<Option<BTreeMap<String, u64>>> {
        let called_for = |source: &Source| after.rounds.get(&source.id).copied().unwrap_or(0);
        let mut ready = Vec::new();
        for name in &definition.sources {
            if let Some(source) = self.chain.store.get::<Source>(name).await?
                && source.round > called_for(&source)
                && source.running_since.is_none()
                && !source.failed
            {
                ready.push(source);
            }
        }
        let waits_for_retry = after.retry_at.is_some_and(|at| at > self.chain.now());
        if ready.len() < definition.sources.len() || waits_for_retry {
            return Ok(None);
        }

        let mut has_new_file = false;
        for source in &ready {
            for listed in &source.files {
                if listed.round <= called_for(source) {
                    continue;
                }
                if self.holds_up_call(source, listed).await? {
                    return Ok(None);
                }
                has_new_file = true;
            }
        }
        if !has_new_file {
            return Ok(None);
        }
        Ok(Some(ready.into_iter().map(|source| (source.id, source.round)).collect()))
    }

    /// A file that was not delivered holds the call up only until a later run has made another for its tenant.
    async fn holds_up_call(&self, source: &Source, listed: &PulledFile) -> Result<bool> {
        let Some(file) = file_or_export(&self.chain, &listed.id).await? else {
            // Of a file that has expired, nobody knows any more whether it was delivered.
            return Ok(source.is_latest(listed));
        };
        let is_undelivered = file.has_error || file.trial() == Some(Trial::Validation);
        Ok(!file.is_finished() || file.counts.unconfirmed > 0 || (is_undelivered && source.is_latest(listed)))
    }

    /// It is never repeated once it may have arrived, since it may start a job.
    async fn make_call(&self, definition: &AfterDefinition, folder: Option<&str>) -> Result<(), CallError> {
        let path = format!("after.{}", definition.name);
        let mut line = self.connector.resolve(AFTER, &path, &definition.entry, folder, BTreeMap::new()).await?;
        let mut client = line.client().await?;
        let method = client.entry()["method"].as_str().unwrap_or("POST").parse().unwrap_or_default();
        let call = Call { method, once: true, ..Call::of_entry(client.entry()) };
        // No wait is sat out here: the call counts as made meanwhile, and the process may be stopped.
        let meaning =
            |reply: &Reply| if matches!(reply.status, 429 | 503) { Meaning::Answer } else { Meaning::ByStatus };
        let reply = client.call(&call, meaning).await?;
        if !reply.is_success() {
            let reason = format!("the server is busy (HTTP {})", reply.status);
            return Err(CallError { reason, may_have_arrived: false, wait: reply.retry_after() });
        }
        tracing::info!("made the call {path}");
        Ok(())
    }

    /// Shows other processes that a slow call has not been interrupted.
    async fn keep_call_lease(&self, calling: &AfterState) -> Infallible {
        let length = self.chain.settings.lease;
        let renew = |after: &mut AfterState| {
            if after.calling_until.is_none() || after.rounds != calling.rounds {
                return false;
            }
            after.calling_until = Some(self.chain.now() + length);
            true
        };
        loop {
            tokio::time::sleep(length / 3).await;
            // If this fails, the worst is an alert about a call that did arrive.
            let _ = self.chain.store.update(&calling.id, renew).await;
        }
    }

    /// A call that surely did not arrive is taken back, to be tried again.
    async fn end_call(&self, before: AfterState, calling: &AfterState, error: Option<&CallError>) -> Result<()> {
        let ended = match error {
            Some(error) if !error.may_have_arrived => {
                let wait = RETRY.max(error.wait.unwrap_or_default());
                AfterState { retry_at: Some(self.chain.now() + wait), ..before }
            }
            _ => AfterState { calling_until: None, ..calling.clone() },
        };
        if let Some(error) = error {
            self.alert_failed_call(&ended, error).await?;
        }
        let end = |after: &mut AfterState| {
            // A call for later runs may have begun meanwhile.
            if after.rounds != calling.rounds {
                return false;
            }
            *after = ended.clone();
            true
        };
        self.chain.store.update(&calling.id, end).await?;
        Ok(())
    }

    async fn alert_success(&self, definition: &AfterDefinition, rounds: &BTreeMap<String, u64>) -> Result<()> {
        if !definition.alert {
            return Ok(());
        }
        let AfterDefinition { name, sources, .. } = definition;
        let incident = Incident {
            event: Event::AfterDone,
            subject: Some(name.clone()),
            file_id: None,
            what: format!("Every source of after.{name} is pulled and delivered: {}.", sources.join(", ")),
            remedy: if definition.has_call() { "Its call has been made." } else { "Nothing needs doing." }.into(),
        };
        let webhooks = alerts::webhooks(&self.chain).await?;
        alerts::raise(&self.chain, &webhooks, &format!("after {name} {rounds:?}"), &incident).await
    }

    /// The key has the runs in it, so that a call that keeps failing makes one alert.
    async fn alert_failed_call(&self, after: &AfterState, error: &CallError) -> Result<()> {
        let what = format!("The call after.{} failed: {}", after.id, without_quotes(&error.reason));
        tracing::warn!("{what}");
        let remedy = if error.may_have_arrived {
            "It may have arrived, so it is not made again. See whether its job ran."
        } else {
            "It is tried again every five minutes. Correct what the reason names."
        };
        let incident = Incident {
            event: Event::PullFailed,
            subject: Some(after.id.clone()),
            file_id: None,
            what,
            remedy: remedy.into(),
        };
        let key = format!("after {} {:?} {}", after.id, after.rounds, error.may_have_arrived);
        let webhooks = alerts::webhooks(&self.chain).await?;
        alerts::raise(&self.chain, &webhooks, &key, &incident).await
    }
}
