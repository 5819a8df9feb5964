//! `deployment`, and what `config push` says of a config for Cloud Run.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use cuttle_api_requester::ConfigFile;
use cuttle_shared::model::ApiConfig;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Exit;
use crate::args::Global;
use crate::args::deployment::Deployment;
use crate::deployment::dry_run::{self, Fault};
use crate::deployment::needs::{Needs, Secret};
use crate::deployment::plan::Plan;
use crate::deployment::state::State;
use crate::install::report_config;
use crate::output::{note, say};

pub(super) async fn run(global: &Global, command: Deployment) -> Result<Exit> {
    match command {
        Deployment::Test { wait } => return test(global, wait).await,
        Deployment::Secrets { extractor } => print_secrets(global, extractor)?,
        Deployment::Settings { state } => print_settings(&read_json(&state)?),
        Deployment::Review { plan } => review(&read_json(&plan)?)?,
    }
    Ok(Exit::Accepted)
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let content = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    serde_json::from_slice(&content).with_context(|| format!("{} is not what Terraform writes", path.display()))
}

fn project(global: &Global) -> Result<&str> {
    global.options.project.as_deref().context("name the deployment's project with --project")
}

async fn test(global: &Global, wait: Duration) -> Result<Exit> {
    let project = project(global)?;
    let chain = global.open_existing().await?;
    let entries: Vec<ApiConfig> = chain.store.all("").await?;
    let secrets: Vec<_> = Needs::of_entries(&entries, project).secrets.iter().map(Secret::full_name).collect();
    let Err(fault) = dry_run::send(&chain, &secrets, wait).await? else {
        say("A dry-run file went from the bucket through all three services. The entries' secrets can be read.");
        return Ok(Exit::Accepted);
    };
    note(format!("error: {fault}"));
    Ok(if matches!(fault, Fault::NotTaken | Fault::NoVerdict) { Exit::Held } else { Exit::Failures })
}

fn print_secrets(global: &Global, has_extractor: bool) -> Result<()> {
    let config = global.read_config()?;
    report_config(&config);
    let needs = Needs::of(&config, project(global)?, has_extractor);
    refuse_local_needs(&needs)?;
    ensure!(config.errors.is_empty(), "the config has errors");
    if !has_extractor && config.settings.iter().any(|setting| setting.id == "sources") {
        note("warning: only `cuttle pull` will run the config's sources. To have them pulled, set `extractor = true`");
    }
    for secret in &needs.secrets {
        let Secret { service, project, name, version, is_renewed } = secret;
        ensure!(secret.has_valid_name(), "{name:?} cannot be a secret's name, which has only letters, digits, _ and -");
        let renewed = if *is_renewed { " renewed" } else { "" };
        say(format!("{service} {project} {name} {version}{renewed}"));
    }
    Ok(())
}

fn refuse_local_needs(needs: &Needs) -> Result<()> {
    for need in &needs.local {
        note(format!("config error: {need}"));
    }
    ensure!(needs.local.is_empty(), "the services in Cloud Run could not use this config");
    Ok(())
}

/// As a variable `TF_VAR_NAME` takes them: text as it is, and the rest as an expression.
fn print_settings(state: &State) {
    for (name, value) in state.settings() {
        match value {
            Value::String(text) => say(format!("{name} {text}")),
            other => say(format!("{name} {other}")),
        }
    }
}

fn review(plan: &Plan) -> Result<()> {
    let losses: Vec<_> = plan.losses().iter().map(ToString::to_string).collect();
    if !losses.is_empty() {
        bail!("the plan is refused:\n- {}", losses.join("\n- "));
    }
    Ok(())
}

/// Without a description of a deployment, the services may be a `cuttle run` that has the variables and files.
pub(super) async fn check_before_push(global: &Global, config: &ConfigFile) -> Result<()> {
    let project = project(global)?;
    let description = match global.read_description().await {
        Err(cuttle_shared::Error::Unavailable(_)) => None,
        read => read?,
    };
    let Some(description) = description else {
        for need in Needs::of(config, project, true).local {
            note(format!(
                "config warning: {}. Wherever `cuttle run` runs must have it. Cloud Run cannot: use a secret there",
                need.summary()
            ));
        }
        return Ok(());
    };
    let needs = Needs::of(config, project, description.extractor);
    refuse_local_needs(&needs)?;
    for Secret { service, name, .. } in needs.secrets.iter().filter(|secret| secret.project == project) {
        if !description.grants(*service, name) {
            note(format!("config warning: the {service} has not been granted the secret {name}: run deploy/deploy.sh"));
        }
    }
    Ok(())
}
