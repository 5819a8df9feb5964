//! The dashboard's page, in Chromium.

use cuttle_tests::browser::{Browser, ENTER};
use cuttle_tests::samples::{cm, cm_line, example, ga4, ga4_line, http, http_line, lines};
use cuttle_tests::{Site, until};
use serde_json::json;

#[tokio::test]
async fn a_dropped_file_is_watched_its_failure_read_and_replayed_all_by_keyboard() {
    const MARKUP: &str = "<img src=x onerror=document.title='run'>";
    let site = Site::with_config(json!({"HTTP": {"crm": http(json!({"qps": 10}))}})).await;
    site.misbehave(json!({"contains": "row-7-", "status": 422, "body": json!({"message": format!("No such lead {MARKUP}")}).to_string(), "times": 1}));
    let (_run, url) = site.serve(&["run", "--token", "0123456789abcdef"]).await;
    let browser = Browser::open(&site, &url).await;
    browser.press("#token", &format!("0123456789abcdef{ENTER}")).await;
    browser.shows("No files yet").await;
    browser.ask("/se/log", json!({"type": "browser"})).await;

    browser.press("#to", "HTTP").await;
    let path = site.write(&format!("{MARKUP}.jsonl"), lines(30, http_line));
    browser.drop_file(&path).await;
    browser.shows("29 of 30 accepted · 1 failed").await;
    browser.shows("Some failed").await;
    browser.press(".file a", ENTER).await;
    browser.shows(&format!("No such lead {MARKUP}")).await;
    browser.press("summary", ENTER).await;
    browser.shows(&format!("Line 7\n{}", http_line(7))).await;
    browser.press("[data-do=csv]", ENTER).await;
    let downloaded =
        site.path(format!("downloads/failures-{}.csv", site.statuses().await[0]["fileId"].as_str().unwrap()));
    until("the download", async || std::fs::read_to_string(&downloaded).is_ok_and(|text| text.contains("7,HTTP_422")))
        .await;
    browser.press("[data-do=replay]", ENTER).await;
    browser.shows("Delivered").await;
    assert_eq!(site.records("HTTP").len(), 30);

    browser.press("#detail a", ENTER).await;
    browser.shows("■ 30 accepted").await;
    browser.drop_file(&path).await;
    browser.shows("was sent before").await;
    browser.press("[data-do=pause]", ENTER).await;
    browser.shows("paused").await;
    browser.press("[data-do=again]", ENTER).await;
    browser.shows("30 records waiting in 1 file").await;
    browser.press(".file a", ENTER).await;
    browser.press("[data-do=cancel]", ENTER).await;
    browser.ask("/alert/accept", json!({})).await;
    browser.shows("CANCELED").await;
    assert_eq!(
        (browser.run("return document.title", json!([])).await, site.records("HTTP").len()),
        (json!("Cuttle"), 30)
    );
    assert_eq!(browser.ask("/se/log", json!({"type": "browser"})).await, json!([]));
}

#[tokio::test]
async fn each_state_explains_itself_and_fits_a_phone() {
    let site = Site::new().await;
    let mut config = json!({"CM": {"sales": cm(json!({}))}, "MP_GA4": {"web": ga4(json!({"qps": 50}))}, "META": {"stores": example("META", json!({}))}});
    site.configure(config.clone());
    let (_run, url) = site.serve(&["run"]).await;
    let browser = Browser::open(&site, &url).await;
    browser.shows("No files yet").await;
    browser.picture("empty").await;

    config["sources"] = json!({"orders": {"kind": "rest", "url": site.sandbox.url() + "/rest/orders", "records": "data", "to": "FILE.orders", "schedule": "15 6 * * *"}});
    config["FILE"] = json!({"orders": {"folder": "orders"}});
    site.configure(config);
    site.cuttle(&["pull", "orders"]).await.exits(0);
    let row = |n: u64| {
        if n.is_multiple_of(40) {
            cm_line(n).replace("click", "unknown")
        } else if n.is_multiple_of(301) {
            r#"{"value":12}"#.into()
        } else {
            cm_line(n)
        }
    };
    site.drop_file("API{CM}_config{sales}_1219.jsonl", lines(2500, row));
    site.finished(2).await;
    site.drop_file("API{MP_GA4}_config{web}_purchases.jsonl", lines(3000, ga4_line));
    browser.press("#hours", "Last h").await;
    site.until_received("MP_GA4", 400).await;
    for text in [" a second, ", " left", "% of 50 requests/s", "10 new rows", "in 1 minute"] {
        browser.shows(text).await;
    }
    browser.picture("busy").await;

    site.misbehave(json!({"api": "META", "unauthorized": true}));
    site.drop_file("API{META}_config{stores}_1220.csv", "email,value\nada@example.com,5\n");
    site.drop_file("a_very_long_name_of_an_export_that_nobody_has_given_any_tags_2026-12-20.csv", "a,b\n1,2\n");
    for text in ["META.stores is held", "metaConfig.accessToken", "Unusable"] {
        browser.shows(text).await;
    }
    browser.picture("held").await;

    browser.press("#search", "sales").await;
    until("the filter", async || !browser.text().await.contains("purchases")).await;
    browser.press(".file a", ENTER).await;
    browser.shows("62 records").await;
    browser.press("summary", ENTER).await;
    browser.picture("failed").await;
}
