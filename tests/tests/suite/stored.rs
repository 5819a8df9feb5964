//! What an earlier release stored must open whole. Each file in `tests/stored/` is a home as that format version left
//! it: a file with a failure, a CSV file that is cut but not sent, and a source with a watermark. Never edit one.
//! `v1-mid-file.json` is a home whose process was killed while sending, with the records that had arrived by then.

use cuttle_shared::cloud::Firestore;
use cuttle_shared::embedded::SqliteLedger;
use cuttle_shared::ports::{Ledger, Write};
use cuttle_tests::emulators::Cloud;
use cuttle_tests::samples::{http, numbers};
use cuttle_tests::{Site, repository};
use serde_json::{Value, json};

use crate::{coded, counts};

fn stored(name: &str) -> Value {
    std::fs::read_to_string(repository().join("tests/stored").join(name)).unwrap().parse().unwrap()
}

fn objects(home: &Value) -> impl Iterator<Item = (&String, Vec<u8>)> {
    let bytes = |text: &Value| text.as_str().unwrap().chars().map(|byte| byte as u8).collect();
    home["bucket"].as_object().unwrap().iter().map(move |(name, text)| (name, bytes(text)))
}

async fn restore_ledger(ledger: &dyn Ledger, home: &Value) {
    let write = |document: &Value| {
        let collection = document[0].as_str().unwrap().to_owned().leak();
        let body = &document[1];
        Write { collection, id: body["id"].as_str().unwrap().to_owned(), expected: None, body: Some(body.clone()) }
    };
    assert!(ledger.commit(home["ledger"].as_array().unwrap().iter().map(write).collect()).await.unwrap());
}

async fn restore_home(site: &Site, home: &Value) {
    for (name, bytes) in objects(home) {
        site.write(&format!(".cuttle/bucket/{name}"), bytes);
    }
    restore_ledger(&SqliteLedger::open(&site.path(".cuttle/ledger.sqlite")).unwrap(), home).await;
}

#[tokio::test]
async fn a_home_of_each_format_version_opens_and_its_work_goes_on() {
    for version in 1..=cuttle_shared::FORMAT_VERSION {
        let home = stored(&format!("v{version}.json"));
        let mut site = Site::new().await;
        site.set_env("CUTTLE_RETENTION_DAYS", "0");
        restore_home(&site, &home).await;

        let [waiting, failed, pulled] = &site.statuses().await[..] else { panic!("not three files") };
        assert_eq!(
            [waiting, failed, pulled].map(|status| counts(status).1),
            [[2, 0, 0, 2], [2, 1, 1, 0], [25, 25, 0, 0]]
        );
        assert_eq!(site.failed_lines(failed).await, coded(&[(2, "HTTP_422")]));
        let watermark = json!({"field": "updated", "param": "since"});
        let source = json!({"kind": "rest", "url": site.sandbox.url() + "/rest/orders", "records": "data", "watermark": watermark, "to": "HTTP.a"});
        site.configure(json!({"HTTP": {"a": http(json!({"mapping": {"n": {"column": "n", "type": "integer"}}}))}, "sources": {"orders": source}}));
        site.cuttle(&["resume", "HTTP.a"]).await.exits(0);
        site.cuttle(&["pull", "orders"]).await.exits(0).says("nothing new");
        site.on("replay", failed, &[]).await.exits(0);
        let _run = site.start(&["run"]);
        site.finished(3).await;
        assert_eq!(numbers(&site.records("HTTP")), [2, 3, 4]);
    }
}

async fn site_for_files_left_half_sent() -> Site {
    let in_threes = http(json!({"recordsPerRequest": 3, "mapping": {"n": {"column": "n", "type": "integer"}}}));
    let file = json!({"folder": "review", "fileName": "out.jsonl"});
    let mut site =
        Site::with_config(json!({"HTTP": {"a": http(json!({})), "b": in_threes}, "FILE": {"a": file}})).await;
    site.set_env("CUTTLE_RETENTION_DAYS", "0");
    site.set_env("CUTTLE_LEASE", "3");
    site
}

/// Each record arrives, but for the one that had failed, and each second copy is counted.
async fn half_sent_files_finish(site: &Site, home: &Value) {
    site.cuttle(&["config", "push"]).await.exits(0);
    site.cuttle(&["resume", "FILE.a"]).await.exits(0);
    let _run = site.start(&["run"]);
    let statuses = site.finished(3).await;
    let totals: Vec<_> = statuses.iter().map(counts).collect();
    assert_eq!(totals, [("done", [2, 2, 0, 0]), ("done", [40, 40, 0, 0]), ("done", [40, 39, 1, 0])]);
    assert_eq!(site.failed_lines(&statuses[2]).await, coded(&[(3, "HTTP_422")]));

    let mut arrived = numbers(&site.records("HTTP"));
    arrived.extend(home["received"].as_array().unwrap().iter().map(|n| n.as_u64().unwrap()));
    arrived.sort_unstable();
    let copies = arrived.len();
    arrived.dedup();
    assert_eq!(arrived, (1..=40).chain(101..=140).filter(|n| *n != 3).collect::<Vec<_>>());
    let resent: u64 = statuses.iter().map(|status| status["numberOfResent"].as_u64().unwrap()).sum();
    assert_eq!((copies - arrived.len(), resent), (6, 11));
}

#[tokio::test]
async fn a_home_that_version_1_left_in_mid_file_finishes() {
    let home = stored("v1-mid-file.json");
    let site = site_for_files_left_half_sent().await;
    restore_home(&site, &home).await;
    half_sent_files_finish(&site, &home).await;
}

#[tokio::test]
async fn a_firestore_ledger_that_version_1_left_in_mid_file_finishes() {
    let home = stored("v1-mid-file.json");
    let mut site = site_for_files_left_half_sent().await;
    let cloud = Cloud::for_site(&mut site).await;
    for (name, bytes) in objects(&home) {
        cloud.upload(name, bytes).await;
    }
    restore_ledger(&Firestore::open(&cloud.location, None).await.unwrap(), &home).await;
    half_sent_files_finish(&site, &home).await;
}
