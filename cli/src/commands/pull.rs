//! `pull`.

use std::time::Duration;

use anyhow::{Result, ensure};
use cuttle_extractor::{BackFill, Extractor, Pulled};
use cuttle_shared::{Chain, on_signal};
use tokio_util::sync::CancellationToken;

use crate::args::{Global, Pull};
use crate::install::find_file;
use crate::output::note;
use crate::{Exit, follow, services};

const ALERTS_EVERY: Duration = Duration::from_secs(5);

pub(super) async fn pull(global: &Global, args: Pull) -> Result<Exit> {
    let chain = follow::own_bus(global.open_with_config().await?, global)?;
    let stop = on_signal();
    let extractor = Extractor::new(chain.clone(), global.options.project.clone());
    ensure!(args.stored.is_none() || args.sources.len() == 1, "--stored goes with one source");
    for name in &args.sources {
        match back_fill(&args, name) {
            Some(asked) => extractor.check_back_fill(&asked).await?,
            None => extractor.require(name).await?,
        }
    }
    let mut files = Vec::new();
    let mut errors = Vec::new();
    for name in &args.sources {
        if let Some(id) = &args.stored {
            let id = if extractor.has_replies(id).await? { id.clone() } else { find_file(&chain, id).await?.id };
            files.extend(extractor.files_from_stored(name, &id).await?);
            continue;
        }
        let Some(pulled) = stop
            .run_until_cancelled(with_alerts(&chain, global, pull_one(&extractor, &args, name)))
            .await
            .transpose()?
        else {
            return Ok(Exit::Interrupted);
        };
        if pulled.files.is_empty() && pulled.errors.is_empty() {
            note(format!("{name} has nothing {}.", if args.from.is_some() { "in that range" } else { "new" }));
        }
        for warning in &pulled.warnings {
            note(format!("warning: {warning}"));
        }
        files.extend(pulled.files);
        errors.extend(pulled.errors);
    }
    let exit =
        follow::and_report(chain.clone(), global, &files, args.follow, follow::Goal::PulledVerdicts, &stop).await?;
    for (name, error) in stop.run_until_cancelled(extractor.call_after()).await.transpose()?.unwrap_or_default() {
        match error {
            Some(error) => errors.push(format!("after.{name}: {error}")),
            None => note(format!("Made the call after.{name}.")),
        }
    }
    for error in &errors {
        note(format!("error: {error}"));
    }
    services::report(&chain, global, &stop).await;
    Ok(if exit == Exit::Accepted && !errors.is_empty() { Exit::Failures } else { exit })
}

fn back_fill(args: &Pull, source: &str) -> Option<BackFill> {
    let from = args.from.clone()?;
    let until = args.until.clone()?;
    Some(BackFill { source: source.to_owned(), from, until, tenants: args.tenant.clone() })
}

async fn pull_one(extractor: &Extractor, args: &Pull, source: &str) -> cuttle_shared::Result<Pulled> {
    match back_fill(args, source) {
        Some(asked) => extractor.back_fill(&asked, args.follow.wait).await,
        None => extractor.pull(source, args.rested, args.follow.wait).await,
    }
}

/// This process may be the only one, and the alert about a slow pull is of no use after its end.
async fn with_alerts<T>(chain: &Chain, global: &Global, pull: impl Future<Output = T>) -> T {
    let ended = CancellationToken::new();
    let pulling = async {
        let _on_end = ended.drop_guard_ref();
        pull.await
    };
    let alerting = async {
        while ended.run_until_cancelled(tokio::time::sleep(ALERTS_EVERY)).await.is_some() {
            services::report(chain, global, &ended).await;
        }
    };
    tokio::join!(pulling, alerting).0
}
