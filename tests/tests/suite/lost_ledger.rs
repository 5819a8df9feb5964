//! A ledger that is gone, beside a bucket that shows that files were sent. A fresh one would send them all again.

use cuttle_tests::emulators::Cloud;
use cuttle_tests::samples::{http, http_line, lines};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};

const LEDGER: &str = ".cuttle/ledger.sqlite";
const ALARM: &str = "is missing or empty";
const ACCEPT: &str = "--accept-new-ledger";
const SEND: [&str; 4] = ["send", "data", "--to", "HTTP.a"];

async fn new_site() -> Site {
    let site = Site::new().await;
    let source = json!({"kind": "rest", "url": site.sandbox.url() + "/rest/orders", "records": "data", "to": "HTTP.a"});
    site.configure(json!({"HTTP": {"a": http(json!({}))}, "sources": {"orders": source}}));
    site.write("data", lines(2, http_line));
    site
}

async fn used_site() -> Site {
    let site = new_site().await;
    site.cuttle(&SEND).await.exits(0);
    site
}

/// Twice over, because no command may leave the ledger looking used.
async fn every_command_says_so(site: &Site) {
    let received = site.uploads("HTTP").len();
    let run = ["run", "--listen", "127.0.0.1:0"];
    let dashboard = ["dashboard", "--listen", "127.0.0.1:0"];
    let commands: [&[&str]; 6] =
        [&SEND, &run, &["pull", "orders"], &["config", "push"], &["pause", "HTTP.a"], &dashboard];
    for _ in 0..2 {
        let status = site.cuttle(&["status"]).await.exits(0).says(ALARM);
        assert!(!status.stdout.contains("No files yet"), "{status:?}");
        assert_eq!(site.cuttle(&["status", "--json"]).await.exits(0).says(ALARM).lines(), Vec::<Value>::new());
        for command in commands {
            site.cuttle(command).await.exits(2).says(ALARM).says("Restore the ledger").says(ACCEPT);
        }
    }
    assert_eq!(site.uploads("HTTP").len(), received);
    assert!(site.arrivals("REST").is_empty());
}

#[tokio::test]
async fn a_deleted_ledger_stops_all_sending_until_it_is_restored() {
    let site = used_site().await;
    std::fs::rename(site.path(LEDGER), site.path("backup")).unwrap();
    every_command_says_so(&site).await;
    assert!(!site.path(LEDGER).exists(), "a new one would be in the way of the backup");
    std::fs::rename(site.path("backup"), site.path(LEDGER)).unwrap();
    site.cuttle(&SEND).await.exits(0).says("nothing is sent");
    assert_eq!(site.records("HTTP").len(), 2);
}

#[tokio::test]
async fn a_ledger_of_no_bytes_stops_all_sending_until_a_new_one_is_accepted() {
    let site = used_site().await;
    site.write(LEDGER, "");
    every_command_says_so(&site).await;
    site.cuttle(&[&SEND[..], &[ACCEPT]].concat()).await.exits(0);
    site.cuttle(&SEND).await.exits(0).says("nothing is sent");
    assert_eq!(site.records("HTTP").len(), 4);
}

#[tokio::test]
async fn a_ledger_with_no_documents_is_noticed_by_an_object_in_any_of_the_three_folders() {
    for object in ["processed/outbound/a", "failed/0123456789abcdef0123/a", "work/0123456789abcdef0123/a"] {
        let site = new_site().await;
        site.write(&format!(".cuttle/bucket/{object}"), "x");
        cuttle_shared::embedded::SqliteLedger::open(&site.path(LEDGER)).unwrap();
        site.cuttle(&SEND).await.exits(2).says(ALARM).says(object);
        site.cuttle(&["status", ACCEPT]).await.exits(0).says("No files yet");
        site.cuttle(&SEND).await.exits(0);
    }
}

#[tokio::test]
async fn a_home_whose_files_have_all_expired_raises_no_alarm() {
    let site = used_site().await;
    let run = site.serve(&["run", "--retention-days", "0.000001"]).await.0;
    until("the file to expire", async || site.statuses().await.is_empty()).await;
    run.signal("TERM").await;
    // What a crash between a copy and its record leaves behind.
    site.write(".cuttle/bucket/processed/outbound/stray", "x");
    assert_eq!(site.cuttle(&["status"]).await.exits(0).says("No files yet").stderr, "");
    site.cuttle(&SEND).await.exits(0);
}

#[tokio::test]
async fn files_that_were_never_taken_raise_no_alarm() {
    let site = new_site().await;
    site.drop_file("API{HTTP}_config{a}", http_line(1));
    site.write(".cuttle/bucket/reference/stores.csv", "id\n1\n");
    site.write(".cuttle/bucket/processed/.DS_Store", "x");
    site.cuttle(&["status"]).await.exits(0).says("Nothing has been sent");
    site.cuttle(&SEND).await.exits(0);
}

#[tokio::test]
async fn processes_that_make_a_home_at_once_raise_no_alarm() {
    for _ in 0..3 {
        let site = new_site().await;
        let names = ["a", "b", "c", "d"];
        for name in names {
            site.write(name, http_line(1));
        }
        for sending in names.map(|name| site.start(&["send", name, "--to", "HTTP.a"])) {
            sending.wait().await.exits(0);
        }
        assert_eq!(site.records("HTTP").len(), 4);
    }
}

#[tokio::test]
async fn a_tentacles_bucket_takes_a_first_installation_and_then_an_empty_namespace_is_noticed() {
    let mut site = new_site().await;
    let cloud = Cloud::for_site(&mut site).await;
    cloud.upload("processed/outbound/API[CM]_config[sales].ndjson", "{}").await;
    cloud.upload("work/notes.txt", "not Cuttle's").await;
    assert_eq!(site.cuttle(&["status"]).await.exits(0).says("No files yet").stderr, "");
    site.cuttle(&["config", "push"]).await.exits(0);
    site.cuttle(&["config", "push"]).await.exits(0);

    site.set_env("CUTTLE_BUCKET", &cloud.location.bucket);
    site.set_env("CUTTLE_NAMESPACE", "empty");
    every_command_says_so(&site).await;
    site.cuttle(&["config", "push", ACCEPT]).await.exits(0);
    site.cuttle(&["config", "push"]).await.exits(0);
}

#[tokio::test]
async fn an_empty_namespace_is_noticed_by_the_failures_that_an_earlier_release_left() {
    let mut site = new_site().await;
    let cloud = Cloud::for_site(&mut site).await;
    cloud.upload("failed/0123456789abcdef0123/part.jsonl", "{}").await;
    site.cuttle(&["config", "push"]).await.exits(2).says(ALARM).says("--namespace");
}
