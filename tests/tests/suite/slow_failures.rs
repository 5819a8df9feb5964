//! Targets that take their time to fail, rows that break them, and a process that runs short. Trouble must end in a
//! verdict or a hold after a few requests, and keep no good record waiting.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use cuttle_sandbox::TOKEN;
use cuttle_tests::samples::{cm, cm_line, ga4, ga4_line, http, http_line, lines, numbers, with};
use cuttle_tests::{Outcome, Process, Site, binary, until};
use serde_json::{Value, json};

use crate::{coded, counts};

/// How often a record may be sent before its queue is held.
const MOST_COPIES: usize = 12;

async fn http_site(more: Value) -> Site {
    Site::with_config(json!({"HTTP": {"a": http(more)}})).await
}

/// Sends a file, and gives up at a hold that is longer than `wait` seconds or needs a person.
async fn send_waiting(site: &Site, to: &str, content: String, wait: &str) -> Outcome {
    site.write("data", content);
    site.cuttle(&["send", "data", "--to", to, "--json", "--wait", wait]).await
}

/// Longer than any hold, so that only one that needs a person ends the command.
const A_DAY: &str = "86400";

#[track_caller]
fn assert_held(status: &Value) {
    assert!(status["held"]["reason"].as_str().is_some_and(|reason| !reason.is_empty()), "{status}");
}

/// How many requests carried this text.
fn copies(site: &Site, api: &str, text: &str) -> usize {
    site.uploads(api).iter().filter(|seen| String::from_utf8_lossy(&seen.body).contains(text)).count()
}

/// Serves on loopback until the test ends, and returns `host:port`.
async fn serve(router: axum::Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, router).into_future());
    address
}

#[tokio::test]
async fn a_slow_401_holds_the_queue_after_two_uploads() {
    let site = Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10}))}})).await;
    site.misbehave(json!({"unauthorized": true, "delayMs": 500}));
    let status = send_waiting(&site, "CM.a", lines(1000, cm_line), A_DAY).await.exits(3).json();
    assert_held(&status);
    assert_eq!(counts(&status).1, [1000, 0, 0, 1000]);
    let uploads = site.uploads("CM").len();
    assert!((1..=2).contains(&uploads), "{uploads} uploads");
}

#[tokio::test]
async fn one_row_that_gets_slow_500s_backs_off_and_is_held() {
    let site = Site::with_config(json!({"MP_GA4": {"a": ga4(json!({}))}})).await;
    site.misbehave(json!({"status": 500, "delayMs": 50}));
    let status = send_waiting(&site, "MP_GA4.a", lines(1, ga4_line), "0").await.exits(3).json();
    assert_held(&status);
    assert_eq!(counts(&status).1, [1, 0, 0, 1]);
    let uploads = site.uploads("MP_GA4");
    assert!((2..=MOST_COPIES).contains(&uploads.len()), "{} copies", uploads.len());
    let span = uploads[uploads.len() - 1].at - uploads[0].at;
    assert!(span >= Duration::from_secs(1), "{} copies in {span:?} is no back-off", uploads.len());
}

#[tokio::test]
async fn a_row_that_causes_a_slow_500_is_found_by_halving_and_fails_alone() {
    let site = Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10}))}})).await;
    // The reply comes after the next permit is due.
    site.misbehave(json!({"contains": "click-437-", "status": 500, "delayMs": 200}));
    let status = site.send("CM.a", lines(1000, cm_line)).await.exits(1).json();
    assert_eq!(counts(&status), ("done", [1000, 999, 1, 0]));
    assert_eq!(site.failed_lines(&status).await, coded(&[(437, "RETRIES_EXHAUSTED")]));
    assert_eq!(site.records("CM").len(), 999);
}

#[tokio::test]
async fn the_retry_after_of_a_slow_429_is_obeyed() {
    let site = http_site(json!({})).await;
    site.misbehave(json!({"status": 429, "retryAfter": 2, "delayMs": 200, "times": 2}));
    let status = site.send("HTTP.a", lines(1, http_line)).await.exits(0).json();
    assert_eq!(status["numberOfResent"], 0);
    let arrivals = site.arrivals("HTTP");
    assert_eq!(arrivals.len(), 3);
    assert!(arrivals.windows(2).all(|pair| pair[1] - pair[0] >= Duration::from_secs(2)), "{arrivals:?}");
}

#[tokio::test]
async fn a_row_that_always_gets_403_fails_and_those_behind_it_pass() {
    let site = http_site(json!({})).await;
    site.misbehave(json!({"contains": "row-101-", "status": 403, "body": "<html>Blocked by the firewall</html>"}));
    let status = site.send("HTTP.a", lines(1000, http_line)).await.exits(1).json();
    assert_eq!(counts(&status), ("done", [1000, 999, 1, 0]));
    assert_eq!(site.failures(&status).await[0]["line"], 101);
    assert_eq!(numbers(&site.records("HTTP")), (1..=1000).filter(|n| *n != 101).collect::<Vec<_>>());
}

/// Nothing passes after the last rows of a file, so only another file can show that the target is up.
async fn last_rows_are_held_and_fail_once_others_pass(fault: Value) {
    let site = http_site(json!({"qps": 50})).await;
    site.misbehave(with(json!({"contains": "poison"}), fault));
    let line = |n| if n > 18 { http_line(n).replace("row", "poison") } else { http_line(n) };
    let most_copies = || copies(&site, "HTTP", "poison-19-").max(copies(&site, "HTTP", "poison-20-"));
    site.drop_file("API{HTTP}_config{a}_first", lines(20, line));
    let _run = site.serve(&["run"]).await;

    let mut first = Value::Null;
    until("a hold", async || {
        first = site.statuses().await.pop().unwrap_or_default();
        assert!(most_copies() <= MOST_COPIES, "{} copies: {first}", most_copies());
        assert!(first["finishedTime"].is_null(), "the rows failed though nothing passed after them: {first}");
        !first["held"].is_null() && first["numberOfAccepted"] == 18
    })
    .await;
    assert_eq!(counts(&first).1, [20, 18, 0, 2]);

    site.drop_file("API{HTTP}_config{a}_second", lines(50, |n| http_line(100 + n)));
    let finished = site.finished(2).await;
    assert_eq!(counts(&finished[0]), ("done", [50, 50, 0, 0]));
    assert_eq!(counts(&finished[1]), ("done", [20, 18, 2, 0]));
    assert_eq!(site.failed_lines(&first).await, coded(&[(19, "RETRIES_EXHAUSTED"), (20, "RETRIES_EXHAUSTED")]));
    assert!(most_copies() <= 2 * MOST_COPIES, "{} copies", most_copies());
}

#[tokio::test]
async fn last_rows_that_always_get_500_are_held_and_fail_once_others_pass() {
    last_rows_are_held_and_fail_once_others_pass(json!({"status": 500})).await;
}

#[tokio::test]
async fn last_rows_that_always_get_504_are_held_and_fail_once_others_pass() {
    last_rows_are_held_and_fail_once_others_pass(json!({"status": 504})).await;
}

#[tokio::test]
async fn last_rows_that_always_break_the_connection_are_held_and_fail_once_others_pass() {
    last_rows_are_held_and_fail_once_others_pass(json!({"drop": true})).await;
}

#[tokio::test]
async fn a_400_for_every_request_ends_the_halving_and_needs_a_person() {
    let site = http_site(json!({"qps": 200, "recordsPerRequest": 500})).await;
    site.misbehave(json!({"status": 400, "body": r#"{"message": "The account is not set up for uploads."}"#}));
    let sent = send_waiting(&site, "HTTP.a", lines(2000, http_line), A_DAY).await;
    let uploads = site.uploads("HTTP").len();
    assert!(uploads <= 60, "{uploads} requests");
    let status = sent.exits(3).json();
    assert_held(&status);
    assert_eq!(counts(&status).1, [2000, 0, 0, 2000]);
}

#[tokio::test]
async fn too_few_file_descriptors_only_slow_the_sending() {
    let entry = http(json!({"qps": 50}));
    let site = Site::with_config(json!({"HTTP": {"a": entry, "b": entry, "c": entry}})).await;
    // At the full rate, 450 connections would be open at once. The files have several slices, so that the bucket must
    // be read meanwhile.
    site.misbehave(json!({"delayMs": 3000}));
    let names = ["a", "b", "c"].map(|config| format!("API{{HTTP}}_config{{{config}}}_size{{0.001}}"));
    for (name, before) in names.iter().zip([0, 150, 300]) {
        site.write(name, lines(150, |n| http_line(before + n)));
    }
    let mut shell = site.command("/bin/sh");
    shell.args(["-c", r#"ulimit -n 256 && exec "$0" send --json "$@""#]).arg(binary("cuttle")).args(&names);
    let sent = Process::start(&mut shell).wait().await.exits(0);
    assert!(!sent.stderr.contains("Too many open files"), "{}", sent.stderr);
    assert_eq!(sent.lines().len(), 3);
    for status in sent.lines() {
        assert_eq!(counts(&status), ("done", [150, 150, 0, 0]));
        assert_eq!(status["numberOfResent"], 0, "{status}");
    }
    assert_eq!(numbers(&site.records("HTTP")), (1..=450).collect::<Vec<_>>());
}

/// The most memory that a process has had, in MB. `None` once it has ended.
fn peak_memory(process: u32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() / 1024)
}

#[tokio::test]
async fn endless_replies_take_a_bounded_amount_of_memory() {
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    let endless = async move || {
        counter.fetch_add(1, Ordering::Relaxed);
        // Many requests are in flight by the time that the first reply begins.
        tokio::time::sleep(Duration::from_millis(500)).await;
        let chunk = Bytes::from(vec![b' '; 256 * 1024]);
        axum::body::Body::from_stream(futures::stream::repeat(Ok::<_, std::convert::Infallible>(chunk)))
    };
    let address = serve(axum::Router::new().fallback(endless)).await;
    let site = http_site(json!({"endpoint": format!("http://{address}")})).await;
    site.write("data", lines(100, http_line));
    let mut sending = site.start(&["send", "data", "--to", "HTTP.a", "--json", "--wait", "0"]);
    let id = sending.id();
    let mut peak = 0;
    until("the end of the sending", async || {
        peak = peak_memory(id).unwrap_or(peak);
        assert!(peak < 400, "{peak} MB after {requests:?} requests");
        sending.has_ended()
    })
    .await;
    let sent = sending.wait().await;
    assert!(matches!(sent.code, Some(0 | 3)), "{sent:?}");
    assert_eq!(sent.json()["numberOfFailed"], 0);
    assert!(peak > 0 && requests.load(Ordering::Relaxed) > 0);
}

#[tokio::test]
async fn a_small_file_does_not_overtake_a_large_one_to_the_same_name() {
    let site = Site::with_config(json!({"FILE": {"a": {"folder": "out", "fileName": "feed.csv"}}})).await;
    let _run = site.serve(&["run"]).await;
    let rows = lines(200_000, |n| format!("{n},older"));
    let large = site.drop_file("API{FILE}_config{a}_large.csv", format!("id,age\n{rows}"));
    until("the large file to be taken", async || !large.exists()).await;
    site.drop_file("API{FILE}_config{a}_small.csv", "id,age\n1,newer\n");
    assert_eq!(counts(&site.finished(2).await[0]), ("done", [1, 1, 0, 0]));
    let remaining = site.folder_text("out");
    assert!(remaining == "id,age\n1,newer\n", "{} lines remain", remaining.lines().count());
}

/// Deletes what a paused file has under `work/`, lets it go on, and cancels it.
async fn is_held_without_its_work_and_can_be_canceled(site: &Site, to: &str, content: String) {
    let paused = site.statuses().await.remove(0);
    let [lines, accepted, _, pending] = counts(&paused).1;
    std::fs::remove_dir_all(site.path(".cuttle/bucket/work").join(paused["fileId"].as_str().unwrap())).unwrap();
    site.cuttle(&["resume", to]).await.exits(0);

    let status = send_waiting(site, to, content, "0").await.exits(3).json();
    crate::assert_has(&status["held"]["reason"], "work/");
    assert_eq!(counts(&status).1, [lines, accepted, 0, pending]);
    site.on("cancel", &status, &[]).await.exits(0);
    let canceled = site.statuses().await.remove(0);
    assert_eq!(counts(&canceled), ("canceled", [lines, accepted, pending, 0]));
    assert!(!canceled["finishedTime"].is_null(), "{canceled}");
}

#[tokio::test]
async fn a_file_whose_slice_was_deleted_is_held_with_a_reason_and_can_be_canceled() {
    let site = http_site(json!({})).await;
    let content = "n,tag\n1,a\n2,b\n";
    site.cuttle(&["pause", "HTTP.a"]).await.exits(0);
    site.send("HTTP.a", content).await.exits(3);
    is_held_without_its_work_and_can_be_canceled(&site, "HTTP.a", content.into()).await;
}

#[tokio::test]
async fn a_file_whose_progress_was_deleted_is_held_with_a_reason_and_can_be_canceled() {
    let site = Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10}))}})).await;
    // The list of every second row is too long for the ledger, so the replay keeps it in the bucket.
    let content = lines(1000, |n| if n % 2 == 0 { cm_line(n).replace("click", "unknown") } else { cm_line(n) });
    let status = site.send("CM.a", &content).await.exits(1).json();
    site.cuttle(&["pause", "CM.a"]).await.exits(0);
    site.on("replay", &status, &[]).await.exits(3);
    is_held_without_its_work_and_can_be_canceled(&site, "CM.a", content).await;
}

/// A server that answers its first request with 503, and all others with `reply`.
struct Hiccup {
    address: String,
    requests: Arc<AtomicUsize>,
}

impl Hiccup {
    async fn before(reply: Value) -> Self {
        let requests = Arc::new(AtomicUsize::new(0));
        let counter = requests.clone();
        let answer = async move || match counter.fetch_add(1, Ordering::Relaxed) {
            0 => StatusCode::SERVICE_UNAVAILABLE.into_response(),
            _ => axum::Json(reply.clone()).into_response(),
        };
        Self { address: serve(axum::Router::new().fallback(answer)).await, requests }
    }

    async fn before_a_token() -> Self {
        Self::before(json!({"access_token": TOKEN, "token_type": "Bearer", "expires_in": 3599})).await
    }

    async fn is_retried_by(&self, site: &Site) {
        let status = site.send("CM.a", cm_line(1)).await.exits(0).json();
        assert_eq!(counts(&status), ("done", [1, 1, 0, 0]));
        assert_eq!(site.records("CM").len(), 1);
        assert!(self.requests.load(Ordering::Relaxed) >= 2);
    }
}

async fn cm_site(auth: Value) -> Site {
    Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10, "auth": auth}))}})).await
}

#[tokio::test]
async fn one_503_from_the_token_endpoint_is_retried() {
    let server = Hiccup::before_a_token().await;
    let site = cm_site(json!({"accessToken": null, "keyFile": "key.json"})).await;
    let token_uri = format!("http://{}/token", server.address);
    let key = json!({"client_id": "id", "client_secret": "s", "refresh_token": "r", "token_uri": token_uri});
    site.write("key.json", key.to_string());
    server.is_retried_by(&site).await;
}

#[tokio::test]
async fn one_503_from_the_metadata_server_is_retried() {
    let server = Hiccup::before_a_token().await;
    let mut site = cm_site(Value::Null).await;
    site.set_env("GCE_METADATA_HOST", &server.address);
    server.is_retried_by(&site).await;
}

#[tokio::test]
async fn one_503_from_secret_manager_is_retried() {
    let server = Hiccup::before(json!({"payload": {"data": BASE64_STANDARD.encode(TOKEN)}})).await;
    let mut site = cm_site(json!({"accessToken": "${secret:projects/p/secrets/token}"})).await;
    site.set_env("SECRET_MANAGER_EMULATOR_HOST", &server.address);
    server.is_retried_by(&site).await;
}

/// The files under a folder that hold this text.
fn files_with(folder: &Path, text: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files_with(&path, text));
        } else if String::from_utf8_lossy(&std::fs::read(&path).unwrap()).contains(text) {
            found.push(path.display().to_string());
        }
    }
    found
}

#[tokio::test]
async fn an_echoed_secret_with_two_spaces_in_it_is_kept_nowhere() {
    const SECRET: &str = "quartz7  walrus9";
    let echo = json!({"message": format!("The key {SECRET} may not do that.")}).to_string();
    // The first ends in a failure file, and the second in a hold.
    let refusal = json!({"contains": "row-2-", "status": 422, "body": echo});
    let bad_key = json!({"status": 401, "body": echo});
    for (fault, exit) in [(refusal, 1), (bad_key, 3)] {
        let mut site = http_site(json!({"numberOfThreads": 1, "headers": {"X-Api-Key": "${env:KEY}"}})).await;
        site.set_env("KEY", SECRET);
        site.misbehave(fault);
        let sent = site.send("HTTP.a", lines(3, http_line)).await.exits(exit);
        let failures = site.on("failures", &sent.json(), &[]).await.exits(0);
        let shown = [sent.stdout, sent.stderr, failures.stdout].concat();
        assert!(shown.contains("may not do that"), "the reply is not quoted at all: {shown}");
        for half in SECRET.split_whitespace() {
            assert_eq!(files_with(&site.path(".cuttle"), half), [""; 0]);
            assert!(!shown.contains(half), "{shown}");
        }
    }
}
