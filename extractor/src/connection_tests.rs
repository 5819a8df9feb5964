//! The connection tests of a config's sources and `after` calls. They read no feed, so no watermark moves.

use std::collections::BTreeMap;

use cuttle_api_client::client::CallError;
use cuttle_api_client::config::file::{ConfigFile, Targets};
use cuttle_api_client::connection_test::{ConnectionTest, Proof};
use serde::de::DeserializeOwned;

use crate::after::{AFTER, AfterDefinition};
use crate::definition::{Definition, Tenant};
use crate::error::PullError;
use crate::extractor::Extractor;
use crate::kinds;
use crate::state::Feed;

impl Extractor {
    /// One test for each tenant of the config's usable sources, and for each of its `after` calls.
    pub fn connection_tests(&self, config: &ConfigFile<impl Targets>) -> Vec<ConnectionTest> {
        let folder = config.folder().map(str::to_owned);
        let mut tests = Vec::new();
        for definition in usable::<Definition>(config, "sources") {
            for tenant in definition.tenants() {
                let name = definition.path(&tenant.id);
                let extractor = self.clone();
                let mut definition = definition.clone();
                definition.folder.clone_from(&folder);
                let run = async move {
                    let tested = extractor.test_tenant(&definition, &tenant).await;
                    tested.map_err(|error| error.to_string().into())
                };
                tests.push(ConnectionTest::new(name, run));
            }
        }
        for call in usable::<AfterDefinition>(config, "after").into_iter().filter(AfterDefinition::has_call) {
            let name = format!("after.{}", call.name);
            tests.push(ConnectionTest::new(name.clone(), self.clone().test_after(name, call, folder.clone())));
        }
        tests
    }

    async fn test_tenant(&self, definition: &Definition, tenant: &Tenant) -> Result<Proof, PullError> {
        if let Some(refusal) = definition.refusals.get(&tenant.id) {
            return Err(PullError::RefusedByCheck(refusal.clone()));
        }
        let kind = kinds::find(&definition.kind).ok_or_else(|| PullError::UnknownKind(definition.kind.clone()))?;
        let path = format!("sources.{}", Feed::id_of(&definition.name, &tenant.id));
        let folder = definition.folder.as_deref();
        let mut line =
            self.connector.resolve(kind.call_spec, &path, &tenant.entry, folder, tenant.placeholders()).await?;
        let mut client = line.client_for_test().await?;
        (kind.check)(client.entry())?;
        let proof = (kind.test_connection)(&mut client).await?;
        Ok(client.complete_proof(proof))
    }

    async fn test_after(self, path: String, call: AfterDefinition, folder: Option<String>) -> Result<Proof, CallError> {
        let mut line = self.connector.resolve(AFTER, &path, &call.entry, folder.as_deref(), BTreeMap::new()).await?;
        let client = line.client_for_test().await?;
        let proved = client.reach(client.entry()["url"].as_str().unwrap_or_default()).await?;
        let not_proved = "the path and the credentials. The call may start a job, so it was not made";
        Ok(client.complete_proof(Proof::unconfirmed(proved, not_proved)))
    }
}

/// What the config's check has kept of a section.
fn usable<T: DeserializeOwned>(config: &ConfigFile<impl Targets>, section: &str) -> Vec<T> {
    let setting = config.settings.iter().find(|setting| setting.id == section);
    setting.and_then(|setting| serde_json::from_str(&setting.json).ok()).unwrap_or_default()
}
