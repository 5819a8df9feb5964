//! `check --connect`.

use std::time::{Duration, Instant};

use cuttle_sandbox::TOKEN;
use cuttle_tests::emulators::Cloud;
use cuttle_tests::samples::{cm, example, with};
use cuttle_tests::sshd::{PASSWORD, Sshd};
use cuttle_tests::{Outcome, Site, contracts, free_port};
use serde_json::{Value, json};

use crate::credentials::user_key;

/// The targets whose vendors have no harmless call that tells a good secret from a bad one.
const UNCONFIRMED: [&str; 6] = ["MP_GA4", "MP", "TIKTOK", "PB", "CF", "HTTP"];
/// Those to which no request is sent at all.
const UNCALLED: [&str; 3] = ["MP", "CF", "HTTP"];
const WRONG: &str = "wrong-s3cret";

fn with_stand_in() -> Vec<&'static str> {
    cuttle_api_requester::target_info().iter().filter(|target| target.sandbox).map(|target| target.code).collect()
}

/// Each target's example as `API.a`.
fn examples(change: impl Fn(Value) -> Value) -> Value {
    with_stand_in().into_iter().map(|api| (api, json!({"a": change(example(api, json!({})))}))).collect()
}

fn sources(site: &Site, token: &str) -> Value {
    let auth = json!({"accessToken": token});
    let mut sources = json!({
        "rest": {"kind": "rest", "url": "https://api.invalid/rest/private", "auth": auth, "records": "data",
                 "watermark": {"field": "updated", "param": "since"}},
        "query": {"kind": "bigquery", "project": "p", "auth": auth, "query": "SELECT * FROM t WHERE at >= @watermark",
                  "watermark": {"field": "at", "start": "2026-01-01"}},
        "ads": {"kind": "meta_insights", "accountId": "1", "accessToken": token},
        "mail": {"kind": "klaviyo", "apiKey": token, "conversionMetricId": "m", "qps": 20},
        "folder": {"kind": "drive", "folderId": "f", "auth": auth, "pushUrl": "https://push.invalid/"},
    });
    for source in sources.as_object_mut().unwrap().values_mut() {
        source["endpoint"] = site.sandbox.url().into();
        source["to"] = "FILE.a".into();
    }
    json!({"sources": sources, "FILE": {"a": {"folder": "review"}}})
}

async fn connect(site: &Site, more: &[&str]) -> Outcome {
    let outcome = site.cuttle(&[&["check", "--connect"], more].concat()).await;
    for secret in [TOKEN, WRONG, PASSWORD] {
        assert!(!format!("{outcome:?}").contains(secret), "{outcome:?}");
    }
    outcome
}

/// Everything that the sandbox has been asked, by any API.
async fn requests(site: &Site) -> Vec<cuttle_sandbox::Seen> {
    let summary = cuttle_tests::emulators::http().get(site.sandbox.url() + "/_sandbox").send().await.unwrap();
    let summary: Value = summary.json().await.unwrap();
    summary.as_object().unwrap().keys().flat_map(|api| site.sandbox.world().requests(api)).collect()
}

/// Each request is a read, or says in itself that nothing is to come of it.
async fn assert_harmless(site: &Site) {
    for seen in requests(site).await {
        let body: Value = serde_json::from_slice(&seen.body).unwrap_or_default();
        let is_read = seen.method == "GET"
            || [":search", ":testIamPermissions", "/QueryByIds"].iter().any(|end| seen.uri.ends_with(end));
        let is_trial = body["validateOnly"] == true || body["dryRun"] == true || seen.uri.ends_with("?test=true");
        let is_empty = ["data", "events", "conversion"].iter().any(|list| body[list] == json!([]));
        assert!(seen.stored == 0 && (is_read || is_trial || is_empty), "{seen:?}");
    }
    contracts::check_all(&site.sandbox.world());
}

#[tokio::test]
async fn every_target_passes_with_good_credentials_and_stores_nothing() {
    let site = Site::with_config(with(examples(|entry| entry), json!({"FILE": {"a": {"folder": "review"}}}))).await;
    let mut outcome = connect(&site, &[]).await.exits(0).says("FILE.a: ok").says("0 failed");
    for api in with_stand_in() {
        outcome = outcome.says(&format!("{api}.a: {}", if UNCONFIRMED.contains(&api) { "unconfirmed" } else { "ok" }));
        assert!(!UNCALLED.contains(&api) || site.sandbox.world().requests(api).is_empty(), "{api}");
    }
    assert!(!outcome.stdout.contains("has no connection test"), "{outcome:?}");
    assert_eq!(outcome.stdout.matches("\n  not proved: ").count(), with_stand_in().len() + 1);
    assert_harmless(&site).await;
    assert!(!site.path(".cuttle").exists());
}

#[tokio::test]
async fn a_wrong_token_fails_every_target_that_can_tell_and_confirms_none() {
    let site = Site::with_config(examples(|entry| entry.to_string().replace(TOKEN, WRONG).parse().unwrap())).await;
    let mut outcome = connect(&site, &[]).await.exits(2).says("\n0 ok");
    for api in with_stand_in().into_iter().filter(|api| !UNCALLED.contains(api) && *api != "MP_GA4") {
        outcome = outcome.says(&format!("{api}.a: FAILED"));
    }
}

#[tokio::test]
async fn a_revoked_grant_or_a_closed_port_fails_every_target() {
    let revoked = json!({"auth": {"accessToken": null, "keyFile": "key.json"}});
    let closed = json!({"endpoint": format!("http://127.0.0.1:{}", free_port())});
    for (more, words) in [(revoked, "(invalid_grant)"), (closed, "cannot connect to")] {
        let site = Site::with_config(examples(|entry| with(entry, more.clone()))).await;
        site.write("key.json", user_key(&site, "revoked").to_string());
        let outcome = connect(&site, &[]).await.exits(2).says("\n0 ok, 0 unconfirmed");
        assert_eq!(outcome.stdout.matches(words).count(), with_stand_in().len(), "{outcome:?}");
    }
}

#[tokio::test]
async fn a_200_that_is_not_the_apis_success_fails() {
    let fails_with = async |body: &str| {
        let site = Site::new().await;
        site.configure(with(examples(|entry| entry), sources(&site, TOKEN)));
        site.misbehave(json!({"status": 200, "body": body, "lookUps": true}));
        let outcome = connect(&site, &[]).await.exits(2);
        let passed = outcome.stdout.lines().filter(|line| line.ends_with(": ok") || line.ends_with(": unconfirmed"));
        let mut passed: Vec<_> = passed.map(|line| line.split('.').next().unwrap()).collect();
        passed.sort_unstable();
        assert_eq!(passed, ["CF", "FILE", "HTTP", "MP"], "{body}: {outcome:?}");
    };
    let bodies = ["<html>Sign in</html>", r#"{"error": {"code": 403, "message": "no"}}"#, "{}", ""];
    futures::future::join_all(bodies.map(fails_with)).await;
}

#[tokio::test]
async fn a_wrong_account_or_a_missing_right_fails_with_what_to_do() {
    let list = |more: Value| json!({"customerMatchConfig": more});
    let destination =
        json!({"operatingAccount": {"accountType": "GOOGLE_ADS", "accountId": "x"}, "productDestinationId": "1"});
    let cases = [
        ("CM", json!({"cmAccountId": "5"}), "check `cmAccountId`"),
        ("ACLC", json!({"customerId": "9999999999"}), "closed this upload to new callers"),
        ("ACLC", json!({"adsConfig": {"conversionActions": {"Lead": 404}}}), "no conversion action 404"),
        ("CALL", json!({"adsConfig": {"customVariableTags": ["unknown"]}}), "no custom variable"),
        ("ACA", json!({"customerId": "12"}), "INVALID_CUSTOMER_ID"),
        ("ACM", list(json!({"listId": "404"})), "check `listId`"),
        ("ACM", list(json!({"operation": "remove"})), "check `listName`"),
        ("AOUD", json!({"offlineUserDataJobConfig": {"customerId": "9999999999", "listId": "7"}}), "new callers"),
        ("DM_EVENTS", json!({"dmConfig": {"destinations": [destination]}}), "operating_account"),
        ("DM_AUDIENCE", json!({"dmConfig": {"acceptCustomerMatchTerms": false}}), "acceptCustomerMatchTerms"),
        ("META", json!({"metaConfig": {"pixelId": "404"}}), "`metaConfig.pixelId`"),
        ("TIKTOK", json!({"tiktokConfig": {"eventSourceId": "404"}}), "No permission"),
        ("META_AUDIENCE", json!({"metaAudienceConfig": {"audienceId": "404"}}), "`metaAudienceConfig.audienceId`"),
        ("MSADS", json!({"msadsConfig": {"accountId": "404"}}), "`accountId`"),
        ("MSADS", json!({"msadsConfig": {"conversion": {"ConversionName": "Typo"}}}), "no offline goal"),
        ("MSADS", json!({"msadsConfig": {"conversionGoals": {"Signup": "Typo"}}}), "no offline goal"),
        ("PINTEREST", json!({"pinterestConfig": {"adAccountId": "404"}}), "`pinterestConfig.adAccountId`"),
        ("PINTEREST", json!({"pinterestConfig": {"event": {"action_source": "physical_store"}}}), "must be offline"),
        ("LINKEDIN", json!({"linkedinConfig": {"conversionRuleId": "404"}}), "not for the Conversions API"),
        ("GS", json!({"spreadsheetId": "unshared"}), "is shared with that account"),
        ("GS", json!({"sheetName": "products"}), "correct `sheetName`"),
        ("BQ", json!({"dataset": "unknown"}), "the dataset does not exist"),
        ("BQ", json!({"project": "read-only"}), "roles/bigquery.jobUser"),
        ("BQ", json!({"schema": null}), "give a `schema`"),
        ("PB", json!({"topic": "projects/read-only/topics/t"}), "roles/pubsub.publisher"),
        ("CM", json!({"auth": {"accessToken": "${env:NEVER_SET}"}}), "NEVER_SET} cannot be resolved"),
        ("CM", json!({"cmAccountId": null}), "cmAccountId is missing"),
    ];
    let site = Site::new().await.without_delay();
    for (api, more, words) in cases {
        site.configure(json!({api: {"a": example(api, more)}}));
        connect(&site, &[]).await.exits(2).says(&format!("{api}.a: FAILED")).says(words).says("1 failed.");
    }
    assert_harmless(&site).await;
}

#[tokio::test]
async fn a_refusal_passes_only_if_it_is_of_the_empty_request() {
    let of_front_end = json!({"code": 400, "details": [{"reason": "USER_PROJECT_DENIED", "domain": "googleapis.com"}]});
    for (api, body) in [
        ("SA", json!({"error": of_front_end})),
        ("META", json!({"error": {"code": 100, "message": "(#100) Missing Permission"}})),
        ("TIKTOK", json!({"code": 40_002, "message": "No permission to operate pixel code: 1"})),
    ] {
        let site = Site::for_target(api, json!({})).await;
        site.misbehave(json!({"status": 400, "body": body.to_string()}));
        connect(&site, &[]).await.exits(2).says("1 failed");
    }
    let site = Site::for_target("SA", json!({})).await;
    site.misbehave(json!({"status": 400, "body": r#"{"error": {"code": 400, "message": "API key not valid"}}"#}));
    connect(&site, &[]).await.says("0 ok, 1 unconfirmed");
}

#[tokio::test]
async fn what_exists_is_looked_at_and_the_home_stays_as_it_was() {
    let apis = ["BQ", "PB", "AOUD", "ACM"];
    let config: Value = apis.into_iter().map(|api| (api, json!({"a": example(api, json!({}))}))).collect();
    let site = Site::with_config(config.clone()).await.without_delay();
    for target in cuttle_api_requester::target_info().iter().filter(|target| apis.contains(&target.code)) {
        site.send(&format!("{}.a", target.code), target.example_file).await.exits(0);
    }
    let ledger = || {
        let wal = std::fs::read(site.path(".cuttle/ledger.sqlite-wal")).unwrap_or_default();
        (std::fs::read(site.path(".cuttle/ledger.sqlite")).unwrap(), wal)
    };
    // Closing the ledger once more moves all that is in its log into it.
    site.statuses().await;
    let before = ledger();
    let stored = async || requests(&site).await.iter().map(|seen| seen.stored).sum::<usize>();
    let stored_before = stored().await;

    site.configure(with(config, json!({"BQ": {"b": example("BQ", json!({"project": "read-only"}))}})));
    let outcome = connect(&site, &[]).await.exits(2).says("4 ok").says("roles/bigquery.dataEditor");
    outcome.says("the table exists").says("may publish").says("has the list").says("without creating it");
    assert!(ledger() == before);
    assert_eq!(stored().await, stored_before);
    contracts::check_all(&site.sandbox.world());
}

#[tokio::test]
async fn every_source_is_tried_and_the_next_pull_still_gets_everything() {
    let site = Site::new().await;
    site.configure(sources(&site, WRONG));
    connect(&site, &[]).await.exits(2).says("1 ok, 0 unconfirmed, 5 failed");

    site.configure(sources(&site, TOKEN));
    connect(&site, &[]).await.exits(0).says("6 ok").says("Records on it: 10");
    assert_harmless(&site).await;
    assert!(!site.path(".cuttle").exists());
    assert_eq!(site.cuttle(&["pull", "rest", "--json"]).await.exits(0).json()["numberOfAccepted"], 10);
}

#[tokio::test]
async fn tenants_are_tried_alone_and_a_call_that_may_start_something_is_not_made() {
    let site = Site::new().await;
    let tenants = json!({"de": {}, "fr": {"records": "rows"}, "post": {"method": "POST"}});
    let after = json!({"model": {"sources": ["rest"], "url": site.sandbox.url() + "/hook"}});
    site.configure(with(sources(&site, TOKEN), json!({"sources": {"rest": {"tenants": tenants}}, "after": after})));
    let outcome = connect(&site, &["--to", "sources.rest", "--to", "after.model"]).await.exits(2);
    let outcome = outcome.says("sources.rest.tenants.de: ok").says("tenants.fr: FAILED").says("check `records`");
    outcome.says("tenants.post: unconfirmed").says("after.model: unconfirmed");
    assert_eq!(requests(&site).await.len(), 2);
}

#[tokio::test]
async fn an_alert_is_posted_only_when_asked() {
    let site = Site::new().await;
    let alert = |kind: &str| json!({"kind": kind, "url": format!("{}/alerts/{kind}", site.sandbox.url())});
    site.configure(json!({"alerts": [alert("slack"), alert("teams"), alert("webhook")]}));
    connect(&site, &[]).await.exits(0).says("3 unconfirmed").says("--post-alerts");
    assert!(requests(&site).await.is_empty());

    connect(&site, &["--post-alerts", "--to", "alerts.2"]).await.exits(0).says("alerts.2: ok");
    assert_eq!(site.records("ALERTS").iter().map(|alert| &alert["event"]).collect::<Vec<_>>(), ["test"]);
    connect(&site, &["--post-alerts"]).await.exits(0).says("3 ok");
    for body in ["<html>Slack</html>", r#"{"ok": false}"#, "Webhook message delivery failed with error: 403"] {
        site.behave();
        site.misbehave(json!({"status": 200, "body": body}));
        connect(&site, &["--post-alerts"]).await.exits(2).says("3 failed");
    }
}

#[tokio::test]
async fn hanging_hosts_are_waited_for_together_and_not_for_long() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = silent.local_addr().unwrap();
    let hanging = example("META", json!({"endpoint": format!("http://{address}")}));
    let entries: Value = (0..20).map(|number| (format!("e{number}"), hanging.clone())).collect();
    let no_handshake = json!({"url": "https://api.invalid/", "endpoint": format!("https://{address}")});
    let sftp = json!({"sftp": {"host": "127.0.0.1", "port": address.port(), "username": "u", "password": PASSWORD}});
    let config = json!({"META": entries, "HTTP": {"a": no_handshake}, "SFTP": {"a": sftp}, "CM": {"a": cm(json!({}))}});
    let site = Site::with_config(config).await;
    let started = Instant::now();
    connect(&site, &["--timeout", "4"])
        .await
        .exits(2)
        .says("no result within 4s")
        .says("1 ok, 0 unconfirmed, 22 failed");
    assert!(started.elapsed() < Duration::from_secs(40));
}

#[tokio::test]
async fn a_secret_that_the_vendor_echoes_is_hidden() {
    let site =
        Site::with_config(json!({"CM": {"a": cm(json!({"auth": {"accessToken": null, "keyFile": "key.json"}}))}}))
            .await;
    site.write("key.json", user_key(&site, "good").to_string());
    connect(&site, &[]).await.exits(0).says("credentials: CM.a.auth.keyFile, which got a token");
    site.misbehave(json!({"status": 403, "body": format!("{TOKEN}-2 may not"), "lookUps": true}));
    connect(&site, &[]).await.exits(2).says("[hidden] may not");
}

#[tokio::test]
async fn to_chooses_entries_and_their_errors() {
    let placeholder = cm(json!({"cmAccountId": "${account}"}));
    let config = json!({"CM": {"sales": cm(json!({})), "any": placeholder}, "alerts": [{"kind": "slack"}]});
    let site = Site::with_config(config).await;
    site.sandbox.world().says_who_it_is = true;
    connect(&site, &["--to", "cm.sales"]).await.exits(0).says("CM.sales: ok (the sandbox answered").says("1 ok, 0 un");
    connect(&site, &["--to", "CM.sale"]).await.exits(2).says("did you mean CM.sales?");
    connect(&site, &["--to", "alerts.0"]).await.exits(2).says("alerts[0].url is missing");
    connect(&site, &["--to", "CM.any"]).await.exits(2).says("--appended KEY=VALUE");
    connect(&site, &["--to", "CM.any", "--appended", "account=1234567"]).await.exits(0);
    connect(&site, &["--appended", "account=1234567"]).await.exits(2).says("0 failed, and the config has errors");
    for wrong in [&["--to", "CM.sales"][..], &["--post-alerts"], &["f.csv", "--connect"], &["f.csv", "--post-alerts"]] {
        site.cuttle(&[&["check"], wrong].concat()).await.exits(2).says("Usage:");
    }
}

#[tokio::test]
async fn sftp_logs_in_by_the_usual_rule_for_host_keys_and_stores_none() {
    let mut sshd = Sshd::start().await;
    let site = Site::new().await;
    let configure = |sshd: &Sshd, more: Value| {
        site.configure(json!({"SFTP": {"a": sshd.entry(more)}, "FILE": {"a": {"folder": "f"}}}))
    };
    configure(&sshd, json!({"sftp": {"password": WRONG}}));
    connect(&site, &[]).await.exits(2).says("refused the login");
    configure(&sshd, json!({"fileName": "absent/"}));
    connect(&site, &[]).await.exits(2).says("no folder absent");

    configure(&sshd, json!({}));
    site.send("FILE.a", "id\n1\n").await.exits(0);
    connect(&site, &[]).await.exits(0).says(&sshd.fingerprint("host").await).says("was not stored");
    assert!(sshd.files().is_empty());
    sshd.restart_with_new_keys().await;
    site.send("SFTP.a", "id\n2\n").await.exits(0);
    connect(&site, &[]).await.exits(0).says("The host key is the known one");
    sshd.restart_with_new_keys().await;
    connect(&site, &[]).await.exits(2).says("has changed");
}

#[tokio::test]
async fn in_the_cloud_secrets_come_from_the_projects_secret_manager_and_nothing_is_written() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let entry = |secret: &str| cm(json!({"auth": null, "secretName": secret}));
    let config = json!({"CM": {"a": entry("key"), "b": entry("absent")}, "FILE": {"a": {"folder": "review"}}});
    let mut site = Site::with_config(config).await;
    let cloud = Cloud::for_site(&mut site).await;
    let secret = json!({"payload": {"data": BASE64_STANDARD.encode(user_key(&site, "good").to_string())}});
    let path = format!("/v1/projects/{}/secrets/key/versions/latest:access", cloud.location.project);
    let router = axum::Router::new().route(&path, axum::routing::get(async move || axum::Json(secret)));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    site.set_env("SECRET_MANAGER_EMULATOR_HOST", &listener.local_addr().unwrap().to_string());
    tokio::spawn(axum::serve(listener, router).into_future());

    let outcome = connect(&site, &[]).await.exits(2).says("CM.a: ok").says("FILE.a: ok").says("their own account");
    outcome.says("CM.b.secretName names cannot be read");
    for collection in ["Installation", "ApiConfig"] {
        assert!(cloud.documents(collection).await.is_empty());
    }
    assert!(cloud.chain().await.bucket.list("").await.unwrap().is_empty());
}
