//! `cuttle run`.

use std::io::Write;
use std::time::Duration;

use cuttle_tests::samples::{http, http_line, lines, numbers};
use cuttle_tests::until;
use serde_json::json;

use crate::commands::http_site;
use crate::{assert_has, counts};

const NAME: &str = "API{HTTP}_config{a}.jsonl";

#[tokio::test]
async fn files_dropped_before_and_after_the_start_are_delivered_and_temporary_ones_left() {
    let site = http_site(json!({})).await;
    let early = site.drop_file("API[HTTP]/config[a]/early.jsonl", http_line(1));
    let ignored = [
        format!(".{NAME}"),
        format!("{NAME}.tmp"),
        format!("{NAME}.part"),
        format!("~${NAME}"),
        format!(".sync/{NAME}"),
    ];
    let ignored = ignored.map(|name| site.drop_file(&name, http_line(99)));
    let running = site.start(&["run"]);
    site.finished(1).await;
    site.drop_file("untagged.jsonl", http_line(99));
    assert_has(&site.finished(2).await[0]["error"], "no API{…}");

    // New content under an old name is a new file, and both are kept.
    for (files, number) in [(3, 2), (4, 3)] {
        site.drop_file(NAME, http_line(number));
        site.finished(files).await;
    }
    let last = site.statuses().await[0]["fileId"].as_str().unwrap().to_owned();
    running.signal("TERM").await.exits(0);
    assert_eq!(numbers(&site.records("HTTP")), [1, 2, 3]);
    assert!(!early.exists() && ignored.iter().all(|path| path.exists()));
    let kept = |folder: &str| {
        std::fs::read_to_string(site.path(format!(".cuttle/bucket/processed/{folder}outbound/{NAME}"))).unwrap()
    };
    assert_eq!([kept(""), kept(&format!("{last}/"))], [http_line(2), http_line(3)]);
}

#[tokio::test]
async fn a_file_is_not_taken_while_its_writer_has_it_open() {
    let site = http_site(json!({})).await;
    let mut writer = std::fs::File::options().append(true).open(site.drop_file(NAME, "{\"n\":1}\n{\"n\"")).unwrap();
    let _running = site.start(&["run", "--settle", "0.2"]);
    site.drop_file(&format!("other_{NAME}"), http_line(3));
    site.finished(1).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(numbers(&site.records("HTTP")), [3]);
    writer.write_all(b":2}\n").unwrap();
    drop(writer);
    assert_eq!(counts(&site.finished(2).await[0]), ("done", [2, 2, 0, 0]));
}

#[tokio::test]
async fn a_corrected_config_is_picked_up_and_a_broken_one_is_not() {
    let site = http_site(json!({"url": "https://api.invalid/retired"})).await;
    let running = site.start(&["run"]);
    site.drop_file(NAME, lines(3, http_line));
    until("the hold", async || site.statuses().await.iter().any(|status| !status["held"].is_null())).await;
    site.write("config_api.json", "{ half");
    until("the complaint", async || running.output().contains("the config stays as it was")).await;
    site.configure(json!({"HTTP": {"a": http(json!({}))}}));
    let status = &site.finished(1).await[0];
    assert_eq!((counts(status), &status["held"]), (("done", [3, 3, 0, 0]), &json!(null)));
}

#[tokio::test]
async fn two_processes_on_one_home_deliver_each_record_once() {
    let site = http_site(json!({})).await;
    let _running = [site.start(&["run"]), site.start(&["run"])];
    for file in 0..10 {
        site.drop_file(&format!("{file}_size{{0.0003}}_{NAME}"), lines(30, |n| http_line(file * 30 + n)));
    }
    assert!(site.finished(10).await.iter().all(|status| counts(status) == ("done", [30, 30, 0, 0])));
    assert_eq!(numbers(&site.records("HTTP")), (1..=300).collect::<Vec<_>>());
}

#[tokio::test]
async fn retention_deletes_all_of_a_finished_file_and_nothing_of_an_unfinished_one() {
    let site = cuttle_tests::Site::with_config(json!({"HTTP": {"a": http(json!({})), "b": http(json!({}))}})).await;
    site.cuttle(&["pause", "HTTP.b"]).await.exits(0);
    let waiting = site.send("HTTP.b", http_line(1)).await.exits(3).json();
    site.write("old", "{}\nbroken");
    site.cuttle(&["send", "old", "--to", "HTTP.a"]).await.exits(1);
    let _running = site.start(&["run", "--retention-days", "0.000001"]);
    until("the deletion", async || site.statuses().await.len() == 1).await;
    assert_eq!(site.statuses().await, [waiting]);
    let left = |folder: &str| std::fs::read_dir(site.path(".cuttle/bucket").join(folder)).unwrap().count();
    assert_eq!((left("processed/outbound"), left("failed")), (1, 0));
}

const MARKERS: [&str; 6] = [
    "_SUCCESS",
    "_committed_4711",
    "part-0.json.crc",
    "part-1.json._COPYING_",
    "export.lock",
    "_temporary/0/part-2.json",
];

#[tokio::test]
async fn the_markers_of_spark_and_hadoop_are_left_in_a_folder() {
    let site = http_site(json!({})).await;
    let markers = MARKERS.map(|name| site.drop_file(&format!("API{{HTTP}}_config{{a}}/{name}"), http_line(99)));
    site.drop_file("API{HTTP}_config{a}/part-0.json", http_line(1));
    let _running = site.start(&["run"]);
    site.until_received("HTTP", 1).await;
    assert_eq!(site.statuses().await.len(), 1);
    assert!(markers.iter().all(|path| path.exists()));
}

/// In the cloud no watcher stands between a bucket's event and the initiator.
#[tokio::test]
async fn the_event_of_a_marker_makes_no_file() {
    let home = tempfile::TempDir::new().unwrap();
    let chain = cuttle_shared::embedded::open(home.path(), cuttle_shared::Settings::embedded()).unwrap();
    let initiator = cuttle_initiator::Initiator::new(chain.clone());
    for name in MARKERS.into_iter().chain(["part-0.json"]) {
        let name = format!("outbound/{name}");
        chain.bucket.put(&name, "{}".into()).await.unwrap();
        let generation = chain.bucket.head(&name, None).await.unwrap().unwrap().generation;
        let event = cuttle_shared::Hint::Object { bucket: chain.bucket.name().into(), name, generation };
        cuttle_shared::Handler::handle(&initiator, event, &Default::default()).await.unwrap();
    }
    assert_eq!(chain.store.all::<cuttle_shared::model::File>("").await.unwrap().len(), 1);
    assert_eq!(chain.bucket.list("outbound/").await.unwrap().len(), MARKERS.len());
}
