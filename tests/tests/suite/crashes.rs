//! Real `kill -9`, and a real full disk.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cuttle_tests::emulators::{Cloud, Deployment};
use cuttle_tests::samples::{cm, cm_line, http_line, lines, numbers};
use cuttle_tests::{Process, Site, binary, until};
use serde_json::{Value, json};

use crate::commands::http_site;
use crate::{assert_has, counts};

const RATE: u64 = 40;
const BATCH: u64 = 5;
const THREADS: u64 = 4;

/// `KILLS=100` makes it a soak run.
fn kills() -> u64 {
    std::env::var("KILLS").map_or(4, |kills| kills.parse().unwrap())
}

fn records() -> u64 {
    kills() * RATE * BATCH * 3 / 4 + 300
}

const POLICIES: [&str; 2] = ["resend", "fail"];

async fn soak_site() -> Site {
    let entry = |policy| {
        cm(
            json!({"qps": RATE, "recordsPerRequest": BATCH, "numberOfThreads": THREADS, "onUnknown": policy, "quotaGroup": policy}),
        )
    };
    let mut site = Site::with_config(json!({"CM": {"resend": entry("resend"), "fail": entry("fail")}})).await;
    site.sandbox.world().limit("CM", 0.0);
    site.misbehave(json!({"delayMs": 30}));
    site.set_env("CUTTLE_LEASE", "3");
    site
}

fn soak_file(policy: &str) -> (String, String) {
    (format!("API{{CM}}_config{{{policy}}}_size{{0.01}}"), lines(records(), |n| cm_line(n).replace("click", policy)))
}

/// Mostly while records are flowing; sometimes at once, in whatever step follows a start.
async fn a_random_moment(site: &Site, random: &mut fastrand::Rng) {
    let (received, started) = (site.sandbox.world().count("CM"), Instant::now());
    if random.u8(0..4) > 0 {
        until("sending", async || {
            site.sandbox.world().count("CM") > received || started.elapsed() > Duration::from_secs(8)
        })
        .await;
    }
    tokio::time::sleep(Duration::from_millis(random.u64(0..900))).await;
}

async fn check_soak(site: &Site, mode: &str) {
    for status in site.finished(2).await {
        let policy = status["config"].as_str().unwrap();
        let mut copies: BTreeMap<String, Vec<Value>> = BTreeMap::new();
        for row in site.records("CM").into_iter().filter(|row| row["gclid"].as_str().unwrap().starts_with(policy)) {
            copies.entry(row["gclid"].as_str().unwrap().to_owned()).or_default().push(row);
        }
        let failed: BTreeMap<_, _> = site.failed_lines(&status).await.into_iter().collect();
        assert!(
            (1..=records()).all(|line| copies.contains_key(&format!("{policy}-{line}-")) || failed.contains_key(&line))
        );
        assert!(copies.values().all(|copies| copies.iter().all(|copy| *copy == copies[0])));
        let (repeats, resent) = (
            copies.values().map(|copies| copies.len() as u64 - 1).sum::<u64>(),
            status["numberOfResent"].as_u64().unwrap(),
        );
        let allowed = kills() * (THREADS + RATE) * BATCH;
        println!(
            "{mode}, {policy}: {} kills, {} records, {repeats} repeats, {resent} counted, {} unknown",
            kills(),
            records(),
            failed.len()
        );
        assert_eq!(counts(&status).1, [records(), records() - failed.len() as u64, failed.len() as u64, 0]);
        match policy {
            "resend" => assert!(failed.is_empty() && repeats <= resent && resent <= allowed),
            _ => assert!(
                repeats == 0
                    && resent == 0
                    && failed.len() as u64 <= allowed
                    && failed.values().all(|code| code == "OUTCOME_UNKNOWN")
            ),
        }
    }
}

#[tokio::test]
async fn kill_9_embedded_loses_nothing_and_counts_every_repeat() {
    let (site, mut random) = (soak_site().await, fastrand::Rng::with_seed(1));
    for (name, content) in POLICIES.map(soak_file) {
        site.drop_file(&name, content);
    }
    for _ in 0..kills() {
        let running = site.start(&["run"]);
        a_random_moment(&site, &mut random).await;
        running.signal("KILL").await;
    }
    let _running = site.start(&["run"]);
    check_soak(&site, "embedded").await;
}

#[tokio::test]
async fn kill_9_on_the_emulators_loses_nothing_and_counts_every_repeat() {
    let (mut site, mut random) = (soak_site().await, fastrand::Rng::with_seed(2));
    let cloud = Cloud::for_site(&mut site).await;
    site.cuttle(&["config", "push"]).await.exits(0);
    let mut deployment = Deployment::start(&site, 1).await;
    deployment.tick_every(Duration::from_millis(500));
    for (name, content) in POLICIES.map(soak_file) {
        cloud.upload(&format!("outbound/{name}"), content).await;
    }
    for _ in 0..kills() {
        a_random_moment(&site, &mut random).await;
        // The api-requester each time, and often another service with it.
        for service in [2, random.usize(0..3)].into_iter().collect::<std::collections::BTreeSet<_>>() {
            deployment.restart(&site, service, 0).await;
        }
    }
    check_soak(&site, "emulators").await;
}

#[tokio::test]
async fn every_row_refused_is_an_error_with_reasons_and_a_later_replay_sends_them() {
    let site = http_site(json!({})).await;
    site.misbehave(json!({"refuseRows": "row"}));
    let status = site.send("HTTP.a", lines(30, http_line)).await.exits(1).json();
    assert_eq!(counts(&status), ("error", [30, 0, 30, 0]));
    site.failures(&status).await.iter().for_each(|failure| assert_has(&failure["message"], "A record is not valid."));
    site.behave();
    let replayed = site.on("replay", &status, &["--json"]).await.exits(0).json();
    assert_eq!((counts(&replayed), &replayed["error"]), (("done", [30, 30, 0, 0]), &Value::Null));
}

#[tokio::test]
async fn a_retired_api_version_holds_the_queue_until_the_config_names_a_live_one() {
    let site = Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10, "apiVersion": "v4"}))}})).await;
    let reason = &site.send("CM.a", cm_line(1)).await.exits(3).json()["held"]["reason"];
    assert_has(reason, "404");
    assert_has(reason, "`apiVersion`");
    site.configure(json!({"CM": {"a": cm(json!({"qps": 10}))}}));
    site.send("CM.a", cm_line(1)).await.exits(0);
}

#[tokio::test]
async fn a_long_retry_after_outlives_the_process_until_a_person_forces_it() {
    let site = http_site(json!({})).await;
    site.misbehave(json!({"status": 429, "retryAfter": 39_600, "times": 1}));
    let first = site.send("HTTP.a", http_line(1)).await.exits(3).json();
    site.cuttle(&["resume", "HTTP.a"]).await.exits(0).says("only --force ends");
    assert_eq!(site.send("HTTP.a", http_line(1)).await.exits(3).json()["held"], first["held"]);
    assert_eq!(site.uploads("HTTP").len(), 1);
    site.cuttle(&["resume", "HTTP.a", "--force"]).await.exits(0);
    site.send("HTTP.a", http_line(1)).await.exits(0);
}

/// The home is a small file system of its own, in a mount namespace that needs no privileges.
#[tokio::test]
async fn a_full_disk_loses_nothing_and_says_so() {
    let site = http_site(json!({"qps": 50})).await;
    site.write("data", lines(300, http_line));
    let script = r#"
        mkdir .cuttle && mount -t tmpfs -o size=4m none .cuttle || exit 9
        "$0" send data --to HTTP.a >/dev/null &
        until [ -e fill ]; do sleep 0.05; done
        cat /dev/zero >.cuttle/filler 2>/dev/null
        wait $!; echo "exit $?" >&2
        rm .cuttle/filler
        "$0" send data --to HTTP.a --json"#;
    let running = Process::start(
        site.command("/usr/bin/unshare")
            .args(["-rm", "/bin/sh", "-c", script])
            .arg(binary("cuttle"))
            .env("PATH", "/usr/bin:/bin"),
    );
    site.until_received("HTTP", 30).await;
    site.write("fill", "");
    let status = running.wait().await.exits(0).says("the disk is full").says("exit 3").json();
    assert_eq!(counts(&status), ("done", [300, 300, 0, 0]));
    let mut received = numbers(&site.records("HTTP"));
    assert!(received.len() as u64 - 300 <= status["numberOfResent"].as_u64().unwrap());
    received.dedup();
    assert_eq!(received.len(), 300);
}
