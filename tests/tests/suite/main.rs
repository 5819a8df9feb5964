//! Every end-to-end test, in one binary because linking is slow.
#![allow(clippy::unwrap_used, reason = "tests and their helpers may panic")]

mod alerts;
mod analytics;
mod audience_figures;
mod backfill;
mod bigquery;
mod campaign_manager;
mod canceling;
mod cloud;
mod commands;
mod config;
mod connect;
mod crashes;
mod credentials;
mod cutting;
mod dashboard;
mod data_manager;
mod deleting;
mod deploy_script;
mod deployment;
mod destinations;
mod docs;
mod drive;
mod embedded_ports;
mod every_target;
mod finding;
mod formats;
mod generic_http;
mod google_ads;
mod guard;
mod homes;
mod init;
mod layout;
mod lining_up;
mod login;
mod lost_ledger;
mod manual;
mod mapping;
mod mending;
mod meta;
mod mirror;
mod more_vendors;
mod once;
mod other_targets;
mod overview;
mod page;
mod parts;
mod readers;
mod refresh_tokens;
mod replacing;
mod roles;
mod sftp;
mod simulated;
mod slow_failures;
mod source_config;
mod source_gaps;
mod source_shapes;
mod sources;
mod stored;
mod suppress;
mod transport;
mod true_done;
mod vendor_sdks;
mod vocabulary;
mod watching;

use serde_json::Value;

/// A file's status with its lines, accepted, failed and pending, which must add up.
#[track_caller]
fn counts(status: &Value) -> (&str, [u64; 4]) {
    let counts =
        ["Lines", "Accepted", "Failed", "Pending"].map(|name| status[format!("numberOf{name}")].as_u64().unwrap());
    assert_eq!(counts[0], counts[1..].iter().sum::<u64>(), "{status}");
    (status["status"].as_str().unwrap(), counts)
}

/// A file's accepted, failed, skipped and removed records.
#[track_caller]
fn tally(status: &Value) -> [u64; 4] {
    counts(status);
    ["Accepted", "Failed", "Skipped", "Removed"].map(|name| status[format!("numberOf{name}")].as_u64().unwrap())
}

/// The objects in which a home's entries have their memories.
fn memory_objects(site: &cuttle_tests::Site) -> Vec<std::path::PathBuf> {
    let paths = |folder: std::path::PathBuf| std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths(site.path(".cuttle/bucket/work/memory")).flat_map(paths).collect()
}

fn coded(failures: &[(u64, &str)]) -> Vec<(u64, String)> {
    failures.iter().map(|(line, code)| (*line, (*code).to_owned())).collect()
}

#[track_caller]
fn assert_has(text: &Value, part: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(part)), "no {part:?} in {text}");
}
