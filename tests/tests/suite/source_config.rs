//! `check` and `pull` judge a source's config alike, and refuse one that would lose rows at its destination.

use cuttle_tests::Site;
use cuttle_tests::samples::{example, with};
use serde_json::{Value, json};

use crate::alerts::events;
use crate::sources::{configure, orders, rest};

#[tokio::test]
async fn a_tenant_that_check_refuses_fails_its_pull_with_that_reason_and_stops_no_other() {
    for (own, fault) in [
        (json!({"staleAfterHours": -1}), "staleAfterHours must be a number"),
        (json!({"timeZone": "Mars/Olympus"}), "timeZone must be"),
        (json!({"to": "HTTP.b"}), "to names no entry"),
        (json!({"endpoint": "nonsense"}), "endpoint must be"),
    ] {
        let site = orders(json!({"tenants": {"a": {}, "b": own}})).await.without_delay();
        let fault = format!("sources.orders.tenants.b.{fault}");
        site.cuttle(&["check"]).await.exits(2).says(&fault);
        site.cuttle(&["pull", "orders"]).await.exits(1).says(&format!("error: orders.b: {fault}"));
        assert_eq!(site.records("HTTP").len(), 25);
    }
}

#[tokio::test]
async fn stale_after_hours_may_be_a_reference() {
    let mut site = orders(json!({"tenants": {"a": {"staleAfterHours": "${env:H}"}}})).await;
    site.set_env("H", "24");
    site.cuttle(&["pull", "orders"]).await.exits(0);
    let _run = site.start(&["run"]);
    site.until_received("ALERTS", 1).await;
    assert_eq!(events(&site), ["stale"]);
}

#[tokio::test]
async fn a_key_that_check_says_is_ignored_is_ignored() {
    let site = orders(json!({"keep": "x", "maxInstances": 1000, "drop": "${env:UNSET}"})).await;
    site.cuttle(&["check"]).await.exits(0).says("sources.orders.keep is not a known key, and is ignored");
    site.cuttle(&["pull", "orders"]).await.exits(0);
}

/// Checks a config in which each source goes to the one entry.
async fn check(site: &Site, api: &str, entry: &Value, sources: &[&Value]) -> cuttle_tests::Outcome {
    let to = json!({"to": format!("{api}.a")});
    let sources =
        ["one", "two"].into_iter().zip(sources).map(|(name, source)| (name, with((*source).clone(), to.clone())));
    configure(site, sources.collect(), json!({api: {"a": example(api, entry.clone())}}));
    site.cuttle(&["check"]).await
}

#[tokio::test]
async fn a_destination_that_each_file_replaces_takes_one_whole_source_only() {
    let site = Site::new().await;
    let watermarked = rest(&site, json!({}));
    let whole = rest(&site, json!({"watermark": null}));
    let tenants = with(whole.clone(), json!({"tenants": {"a": {}, "b": {}}}));
    let sftp = json!({"host": "127.0.0.1"});
    for (api, replaced, one_for_each) in [
        ("BQ", json!({"mode": "truncate"}), json!({"table": "t_${tenant}"})),
        ("GS", json!({}), json!({"sheetName": "${tenant}"})),
        ("SFTP", json!({"sftp": sftp, "fileName": "feed.csv"}), json!({"fileName": "${tenant}.csv"})),
        ("FILE", json!({"fileName": "feed.csv"}), json!({"folder": "review/${tenant}"})),
    ] {
        check(&site, api, &replaced, &[&watermarked]).await.exits(2).says("only what is new");
        site.cuttle(&["pull", "one"]).await.exits(2).says("only what is new");
        check(&site, api, &replaced, &[&tenants]).await.exits(2).says("one.b goes there too");
        check(&site, api, &replaced, &[&whole, &whole]).await.exits(2).says("two goes there too");
        check(&site, api, &replaced, &[&whole]).await.exits(0);
        check(&site, api, &with(replaced, one_for_each), &[&tenants]).await.exits(0);
    }
    for (api, added_to) in [
        ("BQ", json!({})),
        ("SFTP", json!({"sftp": sftp})),
        ("SFTP", json!({"sftp": sftp, "fileName": "in/"})),
        ("FILE", json!({})),
    ] {
        check(&site, api, &added_to, &[&watermarked, &tenants]).await.exits(0);
    }
    assert_eq!(site.uploads("REST").len(), 0);
}

#[tokio::test]
async fn a_merge_needs_every_key_that_tells_two_rows_apart() {
    let site = Site::new().await;
    let ads = json!({"kind": "meta_insights", "endpoint": site.sandbox.url(), "accountId": "1", "accessToken": "t", "breakdowns": ["age"]});
    let merge = |keys: &[&str]| json!({"mode": "merge", "keys": keys, "schema": null});
    check(&site, "BQ", &merge(&["ad_id", "date_start"]), &[&ads]).await.exits(2).says("add age to its `keys`");
    check(&site, "BQ", &merge(&["ad_id", "age"]), &[&ads]).await.exits(2).says("add date_start to its `keys`");
    check(&site, "BQ", &merge(&["ad_id", "date_start", "Age"]), &[&ads]).await.exits(0);
    let renamed = json!({
        "schema": [{"name": "ad_id", "type": "STRING"}, {"name": "day", "type": "DATE", "source": "date_start"}, {"name": "band", "type": "STRING"}],
        "mapping": {"band": {"column": "age"}},
    });
    check(&site, "BQ", &with(merge(&["ad_id", "day", "band"]), renamed), &[&ads]).await.exits(0);

    let truncate = json!({"mode": "truncate"});
    check(&site, "BQ", &truncate, &[&ads]).await.exits(0);
    check(&site, "BQ", &truncate, &[&with(ads, json!({"start": "2026-01-01"}))])
        .await
        .exits(2)
        .says("only what is new");

    let shops = rest(&site, json!({"tenants": {"a": {}, "b": {}}}));
    check(&site, "BQ", &merge(&["id"]), &[&shops]).await.exits(0).says("add tenant to its `keys`");
}
