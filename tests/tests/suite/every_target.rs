//! What must hold for every target in the registry. Each is run on what `cuttle init` writes for it, and on one row of
//! that, against a sandbox that takes its usual time to answer.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use cuttle_sandbox::Seen;
use cuttle_tests::sshd::Sshd;
use cuttle_tests::{Site, contracts, repository};
use futures::{FutureExt, StreamExt};
use serde_json::{Value, json};

use crate::counts;

/// The most requests with records, and the most copies of one record, before a lasting fault is a hold.
const MOST_UPLOADS: usize = 16;
const MOST_COPIES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Size {
    /// The sample's last row. Its only request is also its last, so the reply comes when nothing else is going on.
    OneRow,
    /// Two rows.
    Sample,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    api: &'static str,
    size: Size,
}

struct Trial {
    site: Site,
    case: Case,
    file: String,
}

impl Trial {
    async fn new(case: Case, fault: Value) -> Self {
        let api = case.api;
        let site = Site::new().await;
        site.cuttle(&["init", api, &format!("--sandbox={}", site.sandbox.url())]).await.exits(0);
        let mut config: Value = std::fs::read_to_string(site.path("config_api.json")).unwrap().parse().unwrap();
        // The next permit is then due before any reply comes, except where the vendor allows no such rate.
        let target = cuttle_api_requester::target_info().into_iter().find(|target| target.code == api).unwrap();
        config[api]["example"]["qps"] = json!(target.max_qps.map_or(25.0, |most| most.min(25.0)));
        // These tests are of resending, which Pinterest's example turns off.
        config[api]["example"].as_object_mut().unwrap().remove("onUnknown");
        if fault["delayMs"].is_number() {
            config[api]["example"]["timeoutSeconds"] = json!(3);
        }
        site.sandbox.world().limit(api, 0.0);
        site.configure(config);
        site.misbehave(fault);
        let names =
            std::fs::read_dir(site.path("")).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let file = names.into_iter().find(|name| name.starts_with("API")).unwrap();
        if case.size == Size::OneRow {
            let mut lines: Vec<_> = target.example_file.split_inclusive('\n').collect();
            lines.remove(lines.len() - 2);
            site.write(&file, lines.concat());
        }
        Self { site, case, file }
    }

    async fn send(&self, options: &[&str], exit: i32) -> Value {
        let sent = self.site.cuttle(&[&["send", &self.file, "--json"], options].concat()).await;
        assert_eq!(sent.code, Some(exit), "{:?}: {sent:?}", self.case);
        contracts::check_all(&self.site.sandbox.world());
        sent.json()
    }

    fn records(&self) -> Vec<Value> {
        self.site.records(self.case.api)
    }

    fn uploads(&self) -> Vec<Seen> {
        self.site.uploads(self.case.api)
    }

    /// The later uploads that are the same as the first.
    fn resends(&self) -> Vec<Seen> {
        let mut uploads = self.uploads();
        let first = uploads.remove(0);
        uploads.retain(|seen| seen.uri == first.uri && seen.body == first.body);
        uploads
    }

    /// How often the record that was sent most often was sent.
    fn most_copies(&self) -> usize {
        let uploads = self.uploads();
        if self.case.size == Size::OneRow {
            return uploads.len();
        }
        let mut by_request = BTreeMap::new();
        for seen in uploads {
            *by_request.entry((seen.body.len(), seen.uri, seen.body)).or_insert(0) += 1;
        }
        match by_request.into_values().collect::<Vec<usize>>()[..] {
            // A batch was halved. It is the longest of the three.
            [half, other_half, whole] => whole + half.max(other_half),
            ref copies => copies.iter().copied().max().unwrap(),
        }
    }

    /// Every line has arrived, and any that came twice is counted and the same as its first copy. Returns the status.
    async fn delivers_all(&self) -> Value {
        let status = self.send(&[], 0).await;
        let lines = counts(&status).1[0];
        let records = self.records();
        let distinct: BTreeSet<_> = records.iter().map(Value::to_string).collect();
        assert_eq!(distinct.len() as u64, lines, "{:?}: {records:?}", self.case);
        assert!(records.len() as u64 - lines <= resent(&status), "{:?}: {status}", self.case);
        status
    }

    /// A fault that lasts is a hold after a few requests, and costs no record. Returns the hold's reason.
    async fn is_held(&self, options: &[&str]) -> String {
        let status = self.send(options, 3).await;
        let [lines, _, _, pending] = counts(&status).1;
        assert_eq!(pending, lines, "{status}");
        let uploads = self.uploads().len();
        assert!((1..=MOST_UPLOADS).contains(&uploads), "{:?}: {uploads} uploads", self.case);
        assert!(self.most_copies() <= MOST_COPIES, "{:?}: {} copies", self.case, self.most_copies());
        status["held"]["reason"].as_str().unwrap().to_owned()
    }
}

fn resent(status: &Value) -> u64 {
    status["numberOfResent"].as_u64().unwrap()
}

/// SFTP's faults are those of `sftp.rs`, on a real server, and FILE has no other side.
async fn for_each_case(test: impl AsyncFn(Case)) {
    let (served, others): (Vec<_>, Vec<_>) =
        cuttle_api_requester::target_info().into_iter().partition(|target| target.sandbox);
    assert_eq!(others.iter().map(|target| target.code).collect::<Vec<_>>(), ["SFTP", "FILE"]);
    let cases =
        served.iter().flat_map(|target| [Size::OneRow, Size::Sample].map(|size| Case { api: target.code, size }));
    let run = async |case| AssertUnwindSafe(test(case)).catch_unwind().await.err().map(|_| case);
    let outcomes: Vec<_> = futures::stream::iter(cases).map(run).buffer_unordered(6).collect().await;
    let failed: Vec<_> = outcomes.into_iter().flatten().map(|case| format!("{} {:?}", case.api, case.size)).collect();
    assert!(failed.is_empty(), "{} cases failed: {}", failed.len(), failed.join(", "));
}

#[tokio::test]
async fn throttling_is_waited_out() {
    for_each_case(async |case| {
        let trial = Trial::new(case, json!({"throttle": true, "times": 2})).await;
        assert_eq!(resent(&trial.delivers_all().await), 0, "{case:?}");
        assert!(trial.uploads().len() >= 3, "{case:?}");
    })
    .await;
}

#[tokio::test]
async fn the_retry_after_of_a_429_is_obeyed() {
    for_each_case(async |case| {
        let trial = Trial::new(case, json!({"status": 429, "retryAfter": 2, "times": 1})).await;
        assert_eq!(resent(&trial.delivers_all().await), 0, "{case:?}");
        let uploads = trial.uploads();
        let again = uploads[1..].iter().find(|seen| seen.body == uploads[0].body).unwrap();
        let wait = again.at - uploads[0].at;
        assert!(wait >= Duration::from_secs(2), "{case:?}: sent again after {wait:?}");
    })
    .await;
}

#[tokio::test]
async fn bad_credentials_hold_the_queue_after_a_few_requests_and_fail_no_record() {
    for_each_case(async |case| {
        // In the vendor's own way, which is not always a 401, and as a gateway in front of it would.
        for fault in [json!({"unauthorized": true}), json!({"status": 401})] {
            let trial = Trial::new(case, fault).await;
            let reason = trial.is_held(&[]).await;
            assert!(reason.contains('`'), "{case:?} names no setting: {reason}");
            trial.site.behave();
            assert_eq!(resent(&trial.delivers_all().await), 0, "{case:?}");
        }
    })
    .await;
}

#[tokio::test]
async fn a_lasting_500_holds_the_queue_after_a_few_requests_and_fails_no_record() {
    for_each_case(async |case| {
        let trial = Trial::new(case, json!({"status": 500})).await;
        let reason = trial.is_held(&["--wait", "0"]).await;
        assert!(reason.contains("500"), "{case:?}: {reason}");
        // A job in doubt may leave its next try to the end of the hold.
        let is_job = matches!(case.api, "GA" | "BQ" | "AOUD");
        assert!(is_job || trial.uploads().len() >= 2, "{case:?} was held with no second try");
        trial.site.behave();
        trial.delivers_all().await;
    })
    .await;
}

/// The first request is stored, and its reply is lost.
async fn a_lost_reply_is_made_good(case: Case, fault: Value) {
    let trial = Trial::new(case, fault).await;
    let status = trial.delivers_all().await;
    if case.api == "BQ" {
        // A load is looked up by its job's id, and is not sent again.
        assert_eq!(trial.uploads().len(), 1, "{case:?}");
    } else {
        assert_eq!(trial.resends().len(), 1, "{case:?}");
    }
    // A sheet's cells are overwritten in place, which is no repeat.
    assert_eq!(resent(&status) > 0, !matches!(case.api, "BQ" | "GS"), "{status}");
}

#[tokio::test]
async fn after_a_time_out_the_resend_is_the_same_request() {
    for_each_case(async |case| a_lost_reply_is_made_good(case, json!({"delayMs": 60_000, "times": 1})).await).await;
}

#[tokio::test]
async fn after_a_broken_connection_the_resend_is_the_same_request() {
    for_each_case(async |case| a_lost_reply_is_made_good(case, json!({"drop": true, "times": 1})).await).await;
}

#[tokio::test]
async fn a_page_in_place_of_the_reply_is_not_taken_for_success() {
    for_each_case(async |case| {
        let page = json!({"status": 200, "body": "<!DOCTYPE html><title>Sign in</title>", "times": 1});
        let trial = Trial::new(case, page).await;
        // The user's own services may answer with anything, so there the status is all that counts.
        if matches!(case.api, "HTTP" | "CF") {
            trial.send(&[], 0).await;
            assert!(trial.resends().is_empty(), "{case:?}");
        } else {
            trial.delivers_all().await;
            // A load that BigQuery does not know of is begun anew, at another address.
            let uploads = trial.uploads();
            assert_eq!(uploads.iter().filter(|seen| seen.body == uploads[0].body).count(), 2, "{case:?}");
        }
    })
    .await;
}

fn texts(record: &Value) -> BTreeSet<String> {
    match record {
        Value::Array(items) => items.iter().flat_map(texts).collect(),
        Value::Object(members) => members.values().flat_map(texts).collect(),
        other => other.as_str().map(|text| json!(text).to_string()).into_iter().collect(),
    }
}

/// A text that only the sample's last record has, and not one that Cuttle made up for that file.
async fn marker_of_last_row(api: &'static str) -> String {
    let delivered = async |size| {
        let trial = Trial::new(Case { api, size }, json!({})).await;
        trial.delivers_all().await;
        trial.records()
    };
    let alone = delivered(Size::OneRow).await;
    let last_row = texts(alone.last().unwrap());
    let sample: Vec<_> = delivered(Size::Sample).await.iter().map(texts).collect();
    let is_in_one_record = |text: &String| sample.iter().filter(|record| record.contains(text)).count() == 1;
    last_row.into_iter().find(is_in_one_record).unwrap()
}

#[tokio::test]
async fn a_refused_row_is_listed_with_a_reason_and_a_replay_delivers_it() {
    for_each_case(async |case| {
        let api = case.api;
        let trial = Trial::new(case, json!({"refuseRows": marker_of_last_row(api).await})).await;
        let status = trial.send(&[], 1).await;
        let [lines, accepted, failed, _] = counts(&status).1;
        assert_eq!(trial.records().len() as u64, accepted, "{status}");
        assert_eq!(failed, if matches!(api, "GA" | "GS" | "BQ") { lines } else { 1 }, "{status}");
        // These two refuse a batch without naming the row.
        if matches!(api, "MP" | "META") && case.size == Size::Sample {
            let sizes: Vec<_> = trial.uploads().iter().map(|seen| seen.body.len()).collect();
            assert!(matches!(sizes[..], [whole, half, other] if half.max(other) < whole), "{case:?}: {sizes:?}");
        }
        let failures = trial.site.failures(&status).await;
        assert!(!failures.is_empty(), "{case:?}");
        assert!(failures.iter().all(|failure| failure["code"] != "" && failure["message"] != ""), "{failures:?}");
        trial.site.behave();
        trial.site.on("replay", &status, &[]).await.exits(0);
        assert_eq!(trial.records().len() as u64, lines, "{case:?}");
    })
    .await;
}

#[tokio::test]
async fn one_tentacles_config_with_all_its_codes_is_delivered_unchanged() {
    let (mut site, sshd, folder) = (Site::new().await, Sshd::start().await, repository().join("examples/tentacles"));
    let mut config: Value = std::fs::read_to_string(folder.join("config_api.json")).unwrap().parse().unwrap();
    config["SFTP"]["feed"] = sshd.entry(json!({}));
    let codes: Vec<_> = config.as_object().unwrap().keys().cloned().collect();
    assert_eq!(
        codes,
        ["MP_GA4", "MP", "CM", "SFTP", "GA", "GS", "SA", "ACLC", "CALL", "ACA", "ACM", "AOUD", "PB", "CF"]
    );
    site.configure(config);
    site.write("token.json", json!({"client_id": "id", "client_secret": "s", "token": {"refresh_token": "r"}, "token_uri": site.sandbox.url() + "/token"}).to_string());
    site.set_env("OAUTH2_TOKEN_JSON", "token.json");
    site.set_env("GOOGLE_CLOUD_PROJECT", "my-project");
    let files: Vec<_> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path().display().to_string())
        .filter(|path| path.contains("API["))
        .collect();
    let statuses = site
        .cuttle(&[vec!["send", "--json"], files.iter().map(String::as_str).collect()].concat())
        .await
        .exits(0)
        .lines();
    assert_eq!(statuses.len(), codes.len());
    for status in statuses {
        let api = status["api"].as_str().unwrap();
        let arrived = if api == "SFTP" {
            sshd.files()[0].1.split_inclusive(|byte| *byte == b'\n').count()
        } else {
            site.records(api).len()
        };
        assert_eq!(status["numberOfAccepted"], arrived - usize::from(api == "GS"), "{status}");
    }
    assert!(contracts::check_all(&site.sandbox.world()) > 20);
    let click = &site.records("ACLC")[0];
    assert_eq!(
        click["customVariables"],
        json!([{"conversionCustomVariable": "customers/1234567890/conversionCustomVariables/5", "value": "north"}])
    );
    assert_eq!(
        (&click["conversionValue"], &click["userIdentifiers"][1]["userIdentifierSource"]),
        (&json!(49.9), &json!("FIRST_PARTY"))
    );
}

#[test]
fn the_contract_check_finds_unknown_fields_wrong_types_and_wrong_enums() {
    let faults = |api: &str, uri: &str, body: Value| contracts::faults(api, "POST", uri, body.to_string().as_bytes());
    let row = json!({"gclid": 1, "glid": "x", "consent": {"adUserData": "CONSENT_GRANTED"}, "cartData": {"items": [{"quantity": 1}]}});
    assert_eq!(
        faults("ACLC", "/v26/customers/1:uploadClickConversions", json!({"conversions": [row]})),
        [
            ".conversions.gclid cannot be 1",
            ".conversions.glid is unknown",
            r#".conversions.consent.adUserData cannot be "CONSENT_GRANTED""#
        ]
    );
    assert_eq!(
        faults("DM_EVENTS", "/v1/events:ingest", json!({"events": [{"eventSource": "web"}]})),
        [r#".events.eventSource cannot be "web""#]
    );
    assert_eq!(faults("DM_EVENTS", "/v1/events:upload", json!({})), ["there is no such method"]);
}
