//! The `cuttle` command.

mod args;
mod audience;
mod column_report;
mod commands;
mod config_text;
mod deployment;
mod file_report;
mod fitting;
mod follow;
mod home;
mod inspection;
mod inspector;
mod install;
mod late_verdicts;
mod leftovers;
mod lost_ledger;
mod output;
mod overview;
mod remedies;
mod services;
mod sign_in;
mod suppression;
mod terminal;
mod warnings;
mod watch;

use std::process::ExitCode;

use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches};

use crate::args::{Args, Command};

/// The exit codes of the contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    Accepted = 0,
    Failures = 1,
    /// Wrong usage or config: nothing was sent.
    Usage = 2,
    /// The records are kept.
    Held = 3,
    Interrupted = 130,
}

fn main() -> ExitCode {
    let matches = Args::command().get_matches();
    let mut args = Args::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if matches.value_source("home") == Some(ValueSource::DefaultValue) {
        args.global.prefer_home_beside_config();
    }
    args.global.finds_database = matches.value_source("database") == Some(ValueSource::DefaultValue);
    cuttle_shared::install_tls();
    output::start_logs(matches!(args.command, Command::Run(_)));
    // One thread sends: handing each reply to another costs more than it gains. Disk work has threads of its own.
    let outcome =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Into::into).and_then(|runtime| {
            let outcome = runtime.block_on(commands::run(args));
            runtime.shutdown_timeout(std::time::Duration::from_secs(1));
            outcome
        });
    ExitCode::from(outcome.unwrap_or_else(|error| {
        output::note(format!("error: {error:#}"));
        match error.downcast_ref() {
            Some(cuttle_shared::Error::Unavailable(_)) => Exit::Held,
            _ => Exit::Usage,
        }
    }) as u8)
}
