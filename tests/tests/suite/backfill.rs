//! `pull --from --until`, and the same by a call to the extractor.

use cuttle_tests::Site;
use cuttle_tests::bigquery::Warehouse;
use cuttle_tests::emulators::{Cloud, Deployment, http};
use cuttle_tests::samples::numbers;
use serde_json::{Value, json};

use crate::sources::{configure, meta_insights, orders, query_source, rest, serve, sources};

const THREE_DAYS: [&str; 6] = ["pull", "orders", "--from", "2026-03-03", "--until", "2026-03-05"];

#[tokio::test]
async fn it_sends_the_range_with_both_ends_and_leaves_what_a_pull_remembers_alone() {
    let site = orders(json!({"watermark": {"start": "2026-03-10T00:00:00Z", "untilParam": "before"}})).await;
    site.cuttle(&["pull", "orders"]).await.exits(0);
    let before = sources(&site).await;
    let status = site.cuttle(&[&THREE_DAYS[..], &["--json"]].concat()).await.exits(0).json();
    assert_eq!(numbers(&site.records("HTTP")), (5..=10).chain(19..=25).collect::<Vec<_>>());
    assert!(site.uploads("REST").last().unwrap().uri.contains("before=2026-03-06T23%3A59%3A59Z"));
    assert_eq!(sources(&site).await, before);

    serve(&site, "orders", 26);
    assert_eq!(site.cuttle(&["pull", "orders", "--json"]).await.exits(0).json()["numberOfLines"], 1);
    let again = ["pull", "orders", "--json", "--stored", status["fileId"].as_str().unwrap()];
    assert_eq!(site.cuttle(&again).await.exits(0).json()["numberOfLines"], 6);
    site.cuttle(&["pull", "orders", "--from", "2025-01-01", "--until", "2025-01-02"]).await.exits(0).says("nothing in");
}

#[tokio::test]
async fn a_tenant_that_fails_stops_no_other_and_can_be_asked_for_alone() {
    let site = Site::new().await;
    let url = site.sandbox.url() + "/rest/${tenant}";
    configure(&site, json!({"orders": rest(&site, json!({"url": url, "tenants": {"de": {}, "fr": {}}}))}), json!({}));
    serve(&site, "de", 25);
    serve(&site, "fr", 6);
    site.misbehave(json!({"contains": "/rest/de", "after": 1, "status": 200, "body": "<html>"}));
    site.cuttle(&THREE_DAYS).await.exits(1).says("orders.de: the reply is not JSON").says("/replies/");
    assert_eq!(numbers(&site.records("HTTP")), [5, 6]);
    site.behave();
    site.cuttle(&[&THREE_DAYS[..], &["--tenant", "de"]].concat()).await.exits(0);
    assert_eq!(numbers(&site.records("HTTP")), [5, 5, 6, 6, 7, 8, 9, 10]);
}

#[tokio::test]
async fn what_cannot_be_back_filled_is_refused_before_any_request() {
    let site = Site::new().await;
    let all = json!({
        "orders": rest(&site, json!({})),
        "whole": rest(&site, json!({"watermark": null})),
        "ads": {"kind": "meta_insights", "accountId": "1", "accessToken": "token", "endpoint": site.sandbox.url(), "to": "FILE.latest"},
        "inbox": {"kind": "drive", "folderId": "f", "auth": {"accessToken": "token"}, "endpoint": site.sandbox.url()},
    });
    configure(&site, all, json!({"FILE": {"latest": {"folder": "out", "fileName": "latest.csv"}}}));
    for (arguments, words) in [
        ("orders --from 2026-03-02 --until 2026-03-01", "later than"),
        ("orders --from March --until April", "dates or times"),
        ("orders --from 2026-03-01", "--until"),
        ("orders --from 2026-03-01 --until 2026-03-02 --tenant de", "no tenant"),
        ("orders whole --from 2026-03-01 --until 2026-03-02", "no `watermark`"),
        ("ads --from 2026-03-01 --until 2026-03-02", "each file replaces"),
        ("inbox --from 2026-03-01 --until 2026-03-02", "whole files"),
    ] {
        site.cuttle(&["pull"].into_iter().chain(arguments.split(' ')).collect::<Vec<_>>()).await.exits(2).says(words);
    }
    assert!(["REST", "META_INSIGHTS", "DRIVE"].iter().all(|api| site.sandbox.world().requests(api).is_empty()));
}

#[tokio::test]
async fn meta_and_a_query_give_the_days_that_are_asked_for() {
    let site = meta_insights().await;
    site.cuttle(&["pull", "s", "--from", "2026-03-30", "--until", "2026-03-31"]).await.exits(0);
    let mut days: Vec<_> = site.records("HTTP").iter().map(|row| row["date_start"].to_string()).collect();
    days.sort();
    days.dedup();
    assert_eq!(days, [r#""2026-03-30""#, r#""2026-03-31""#]);
    assert_eq!(sources(&site).await[0]["watermark"], Value::Null);

    let site = Site::new().await;
    let warehouse = Warehouse::start().await;
    configure(&site, json!({"q": query_source(&warehouse, "HTTP.a")}), json!({}));
    warehouse.query("CREATE TABLE @.origin (n INT64, loaded TIMESTAMP)").await;
    let rows = "(1, TIMESTAMP '2025-05-31 23:59:59'), (2, TIMESTAMP '2025-06-01 00:00:00'), (3, TIMESTAMP '2025-06-02 00:00:00')";
    warehouse.query(&format!("INSERT INTO @.origin VALUES {rows}")).await;
    site.cuttle(&["pull", "q", "--from", "2025-06-01", "--until", "2025-06-01"]).await.exits(0);
    assert_eq!(numbers(&site.records("HTTP")), [2]);
}

#[tokio::test]
async fn the_extractor_takes_it_as_a_call_only_where_that_is_switched_on() {
    let mut site = orders(json!({})).await;
    let _cloud = Cloud::for_site(&mut site).await;
    site.cuttle(&["config", "push"]).await.exits(0);
    let deployment = Deployment::start(&site, 1).await;
    let asked = json!({"source": "orders", "from": "2026-03-03", "until": "2026-03-05"});
    let call = async |url: &str, body: &Value| http().post(format!("{url}/backfill")).json(body).send().await.unwrap();
    let (_open_to_anyone, url) = deployment.start_extractor(&site).await;
    assert_eq!(call(&url, &asked).await.status(), 404);

    site.set_env("CUTTLE_BACKFILL_ROUTE", "true");
    let (_extractor, url) = deployment.start_extractor(&site).await;
    assert_eq!(call(&url, &json!({"source": "orders"})).await.status(), 400);
    let reply: Value = call(&url, &asked).await.error_for_status().unwrap().json().await.unwrap();
    site.cuttle(&["wait", reply["fileIds"][0].as_str().unwrap()]).await.exits(0);
    assert_eq!(numbers(&site.records("HTTP")), (5..=10).collect::<Vec<_>>());
}
