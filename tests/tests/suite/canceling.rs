//! A canceled file's records are `CANCELED` only if they have surely not arrived.

use std::time::Duration;

use cuttle_shared::control;
use cuttle_tests::Site;
use cuttle_tests::samples::lines;
use cuttle_tests::simulation::{Simulation, simulate};
use serde_json::{Value, json};
use tokio::time::sleep;

/// The failure code of a file that is canceled while the fault holds it.
async fn code_after_cancel(api: &str, entry: Value, fault: Value) -> String {
    let site = Site::for_target(api, entry).await;
    site.misbehave(fault);
    site.write("data", format!("Email\n{}", lines(6, |number| format!("u{number}@example.com"))));
    let held =
        site.cuttle(&["send", "data", "--to", &format!("{api}.a"), "--wait", "0", "--json"]).await.exits(3).json();
    site.on("cancel", &held, &[]).await.exits(0);
    let mut codes: Vec<String> = site.failed_lines(&held).await.into_iter().map(|(_, code)| code).collect();
    codes.dedup();
    codes.join(", ")
}

#[tokio::test]
async fn a_whole_file_is_in_doubt_once_the_call_that_delivers_it_has_gone_unanswered() {
    let through_a_draft = json!({"requestLength": 25});
    let cases = [
        ("GS", json!({}), "pasteData", true),
        ("GS", through_a_draft.clone(), "pasteData", false),
        ("GS", through_a_draft, "copyPaste", true),
        ("AOUD", json!({}), ":run", true),
    ];
    let try_one = async |(api, entry, call, delivers): (&str, Value, &str, bool)| {
        let unanswered = json!({"contains": call, "lookUps": true, "status": 504});
        let expected = if delivers { "OUTCOME_UNKNOWN" } else { "CANCELED" };
        assert_eq!(code_after_cancel(api, entry.clone(), unanswered).await, expected, "{api} {call}");
        let forbidden = json!({"contains": call, "lookUps": true, "status": 403});
        assert_eq!(code_after_cancel(api, entry, forbidden).await, "CANCELED", "{api} {call}");
    };
    futures::future::join_all(cases.map(try_one)).await;
}

#[tokio::test]
async fn a_sheet_that_is_half_filled_is_in_doubt() {
    let in_place = json!({"requestLength": 25, "temporarySheet": false});
    let fault = json!({"contains": "u6@example.com", "status": 403});
    assert_eq!(code_after_cancel("GS", in_place, fault).await, "OUTCOME_UNKNOWN");
}

#[test]
fn a_file_that_was_written_just_before_a_crash_is_in_doubt() {
    let crash_and_cancel = async || {
        let mut world = Simulation::embedded();
        world.configure(&[("FILE.a", json!({}))]).await;
        let file = world.drop_file("FILE.a", "", "f", &["good"]).await;
        while world.chain.bucket.list("feeds/").await.unwrap().is_empty() {
            sleep(Duration::from_millis(1)).await;
        }
        world.restart(2, false);
        control::cancel(&world.chain, &file).await.unwrap();
        world.finished(&file).await;
        world.failures(&file).await
    };
    let failures = (0..10).flat_map(|seed| simulate(seed, crash_and_cancel()));
    let mut codes: Vec<_> = failures.map(|failure| failure.code).collect();
    codes.dedup();
    assert_eq!(codes, ["OUTCOME_UNKNOWN"]);
}
