//! What must hold for every target in the registry. Each is run on what `cuttle init` writes for it.

use std::collections::BTreeSet;

use cuttle_tests::sshd::Sshd;
use cuttle_tests::{Site, contracts, repository};
use futures::StreamExt;
use serde_json::{Value, json};

use crate::counts;

struct Trial {
    site: Site,
    api: &'static str,
    file: String,
}

impl Trial {
    async fn new(api: &'static str, fault: Value) -> Self {
        let site = Site::new().await;
        site.cuttle(&["init", api, &format!("--sandbox={}", site.sandbox.url())]).await.exits(0);
        let mut config: Value = std::fs::read_to_string(site.path("config_api.json")).unwrap().parse().unwrap();
        (config[api]["example"]["qps"], config[api]["example"]["timeoutSeconds"]) = (json!(5), json!(3));
        site.configure(config);
        site.misbehave(fault);
        let names =
            std::fs::read_dir(site.path("")).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let file = names.into_iter().find(|name| name.starts_with("API")).unwrap();
        Self { site, api, file }
    }

    async fn send(&self, exit: i32) -> Value {
        let sent = self.site.cuttle(&["send", &self.file, "--json"]).await;
        assert_eq!(sent.code, Some(exit), "{}: {sent:?}", self.api);
        contracts::check_all(&self.site.sandbox.world());
        sent.json()
    }

    /// Every line has arrived, and any that came twice is counted and the same as its first copy.
    async fn delivers_all(&self) -> Vec<Value> {
        let (status, mut records) = (self.send(0).await, self.site.records(self.api));
        let (lines, arrived, mut distinct) = (counts(&status).1[0], records.len() as u64, BTreeSet::new());
        records.retain(|record| distinct.insert(record.to_string()));
        assert_eq!(records.len() as u64, lines, "{}: {records:?}", self.api);
        assert!(arrived - lines <= status["numberOfResent"].as_u64().unwrap(), "{}: {status}", self.api);
        records
    }
}

/// SFTP's faults are those of `sftp.rs`, on a real server, and FILE has no other side.
async fn for_each_target(test: impl AsyncFn(&'static str)) {
    let (served, others): (Vec<_>, Vec<_>) =
        cuttle_api_requester::target_info().into_iter().partition(|target| target.sandbox);
    assert_eq!(others.iter().map(|target| target.code).collect::<Vec<_>>(), ["SFTP", "FILE"]);
    futures::stream::iter(served).for_each_concurrent(5, |target| test(target.code)).await;
}

#[tokio::test]
async fn throttling_is_waited_out() {
    for_each_target(async |api| {
        let trial = Trial::new(api, json!({"throttle": true, "times": 2})).await;
        assert_eq!(trial.delivers_all().await.len(), trial.site.records(api).len(), "{api}");
        assert!(trial.site.uploads(api).len() >= 3, "{api}");
    })
    .await;
}

#[tokio::test]
async fn bad_credentials_hold_the_queue_and_fail_no_record() {
    for_each_target(async |api| {
        let trial = Trial::new(api, json!({"unauthorized": true})).await;
        let status = trial.send(3).await;
        assert!(status["numberOfFailed"] == 0 && status["held"]["reason"].as_str().unwrap().contains('`'), "{status}");
        trial.site.behave();
        trial.delivers_all().await;
    })
    .await;
}

#[tokio::test]
async fn after_a_time_out_the_resend_is_the_same_request() {
    for_each_target(async |api| {
        drop(Trial::new(api, json!({"delayMs": 60_000, "times": 1})).await.delivers_all().await)
    })
    .await;
}

#[tokio::test]
async fn after_a_broken_connection_the_resend_is_the_same_request() {
    for_each_target(async |api| drop(Trial::new(api, json!({"drop": true, "times": 1})).await.delivers_all().await))
        .await;
}

#[tokio::test]
async fn a_page_in_place_of_the_reply_is_not_taken_for_success() {
    for_each_target(async |api| {
        let trial =
            Trial::new(api, json!({"status": 200, "body": "<!DOCTYPE html><title>Sign in</title>", "times": 1})).await;
        // The user's own services may answer with anything, so there the status is all that counts.
        if matches!(api, "HTTP" | "CF") { drop(trial.send(0).await) } else { drop(trial.delivers_all().await) }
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

#[tokio::test]
async fn a_refused_row_is_listed_with_a_reason_and_a_replay_delivers_it() {
    for_each_target(async |api| {
        let one = Trial::new(api, json!({})).await.delivers_all().await;
        let two = Trial::new(api, json!({})).await.delivers_all().await;
        // A text that only the last record has, and not one that Cuttle made up for that file.
        let (others, again) = (texts(&one[..one.len() - 1].into()), texts(&two.into()));
        let marker =
            texts(&one[one.len() - 1]).into_iter().find(|text| !others.contains(text) && again.contains(text)).unwrap();
        let trial = Trial::new(api, json!({"refuseRows": marker})).await;
        let status = trial.send(1).await;
        let ([lines, accepted, failed, _], failures) = (counts(&status).1, trial.site.failures(&status).await);
        assert_eq!(trial.site.records(api).len() as u64, accepted, "{status}");
        assert_eq!(failed, if matches!(api, "GA" | "GS" | "BQ") { lines } else { 1 }, "{status}");
        assert!(failures.iter().all(|failure| failure["code"] != "" && failure["message"] != ""), "{failures:?}");
        trial.site.behave();
        trial.site.on("replay", &status, &[]).await.exits(0);
        assert_eq!(trial.site.records(api).len() as u64, lines, "{api}");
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
