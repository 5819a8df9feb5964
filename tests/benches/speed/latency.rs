//! How long things take to start, and what a file costs.

use std::time::{Duration, Instant};

use cuttle_tests::samples::{ga4, ga4_line, http, http_line, lines};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};

use crate::{row, write_lines};

pub(crate) async fn first_request() {
    let site = Site::with_config(json!({"MP_GA4": {"a": ga4(json!({"qps": 50})), "b": ga4(json!({"qps": 50}))}}))
        .await
        .without_delay();
    write_lines(&site.path("small"), "", 1, ga4_line);
    write_lines(&site.path("large"), "", 11_000_000, ga4_line);
    assert!(site.path("large").metadata().unwrap().len() > 1_000_000_000);
    let running = site.start(&["run"]);
    until("the start", async || running.output().contains("watching")).await;
    let mut waits = Vec::new();
    for (before, (file, config)) in [("small", "a"), ("large", "b")].into_iter().enumerate() {
        let dropped = Instant::now();
        std::fs::rename(
            site.path(file),
            site.path(format!(".cuttle/bucket/outbound/API{{MP_GA4}}_config{{{config}}}")),
        )
        .unwrap();
        site.until_received("MP_GA4", before + 1).await;
        waits.push((site.uploads("MP_GA4")[before].at - dropped).as_secs_f64());
    }
    row(
        "From moving in a 1 GB file to its first request",
        format!("{:.2} s", waits[1]),
        format!("a one-line file: {:.2} s", waits[0]),
    );
}

pub(crate) async fn restart() {
    let site = Site::with_config(json!({"HTTP": {"a": http(json!({"qps": 50}))}})).await.without_delay();
    site.drop_file("API{HTTP}_config{a}", lines(2000, http_line));
    let running = site.start(&["run"]);
    site.until_received("HTTP", 50).await;
    running.signal("KILL").await;
    tokio::time::sleep(Duration::from_millis(50)).await;
    let (received, restarted, _running) = (site.records("HTTP").len(), Instant::now(), site.start(&["run"]));
    site.until_received("HTTP", received + 1).await;
    let wait = site.uploads("HTTP")[received].at - restarted;
    row(
        "From a restart after `kill -9` to the next request",
        format!("{:.1} s", wait.as_secs_f64()),
        "the lease: 6 s".into(),
    );
}

pub(crate) async fn small_files() {
    let configs: Value = (0..50).map(|config| (format!("c{config}"), http(json!({})))).collect();
    let site = Site::with_config(json!({"HTTP": configs})).await.without_delay();
    let (_running, mut done) = (site.start(&["run"]), 0);
    let mut millis_a_file = async |files: usize| {
        for file in 0..files {
            site.write(&format!("batch{done}/API{{HTTP}}_config{{c{}}}_{file}", file % 50), lines(2, http_line));
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
        let started = Instant::now();
        std::fs::rename(site.path(format!("batch{done}")), site.path(format!(".cuttle/bucket/outbound/batch{done}")))
            .unwrap();
        done += files;
        site.until_received("HTTP", done * 2).await;
        (site.uploads("HTTP")[done * 2 - 1].at - started).as_secs_f64() * 1000.0 / files as f64
    };
    let baseline = format!("200 files, no history: {:.1} ms", millis_a_file(200).await);
    row(
        "1,000 small files at once over 50 configs",
        format!("{:.1} ms a file", millis_a_file(1000).await),
        baseline.clone(),
    );
    row("4,000 at once", format!("{:.1} ms a file", millis_a_file(4000).await), baseline.clone());
    row("1,000, with 5,200 in the history", format!("{:.1} ms a file", millis_a_file(1000).await), baseline);
}
