//! Sources of records, their tenants, schedules and `after`.

use std::time::Duration;

use cuttle_shared::Time;
use cuttle_shared::embedded::SqliteLedger;
use cuttle_shared::ports::{Ledger, Write};
use cuttle_tests::bigquery::Warehouse;
use cuttle_tests::emulators::http;
use cuttle_tests::samples::{self, cm, numbers, with};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};

use crate::alerts::events;
use crate::{assert_has, counts};

pub(crate) fn order(n: u64, day: u64) -> Value {
    json!({"n": n, "updated": format!("2026-03-{day:02}T12:00:00Z")})
}

/// Orders 1 to `count`, two a day.
pub(crate) fn serve(site: &Site, name: &str, count: u64) {
    site.sandbox.world().set_state(&format!("rest/{name}"), (1..=count).map(|n| order(n, n.div_ceil(2))).collect());
}

pub(crate) fn rest(site: &Site, more: Value) -> Value {
    let watermark = json!({"field": "updated", "param": "since", "start": "2026-01-01T00:00:00Z"});
    with(
        json!({"kind": "rest", "url": site.sandbox.url() + "/rest/orders", "qps": 100, "records": "data", "paging": {"nextUrl": "links.next"}, "watermark": watermark, "to": "HTTP.a"}),
        more,
    )
}

pub(crate) fn configure(site: &Site, sources: Value, more: Value) {
    let alerts = json!([{"kind": "webhook", "url": site.sandbox.url() + "/alerts/a"}]);
    site.configure(with(json!({"HTTP": {"a": samples::http(json!({}))}, "sources": sources, "alerts": alerts}), more));
}

pub(crate) async fn orders(more: Value) -> Site {
    let site = Site::new().await;
    serve(&site, "orders", 25);
    configure(&site, json!({"orders": rest(&site, more)}), json!({}));
    site
}

pub(crate) async fn sources(site: &Site) -> Vec<Value> {
    site.cuttle(&["status", "--sources", "--json"]).await.exits(0).lines()
}

#[tokio::test]
async fn each_way_of_paging_gets_every_record_once_and_then_only_what_is_new() {
    let pull = async |way: Value| {
        let site = orders(json!({"paging": way, "watermark": {"overlapSeconds": 86_400}})).await;
        assert_eq!(
            counts(&site.cuttle(&["pull", "orders", "--json"]).await.exits(0).json()),
            ("done", [25, 25, 0, 0]),
            "{way}"
        );
        site.cuttle(&["pull", "orders"]).await.exits(0).says("nothing new");
        serve(&site, "orders", 28);
        site.cuttle(&["pull", "orders"]).await.exits(0);
        assert_eq!(numbers(&site.records("HTTP")), (1..=28).collect::<Vec<_>>(), "{way}");
        assert!(site.uploads("REST").last().unwrap().uri.contains("since=2026-03-12T12%3A00%3A00Z"));
        assert_eq!(
            (&sources(&site).await[0]["watermark"], events(&site)),
            (&json!("2026-03-14T12:00:00Z"), vec!["empty".to_owned()])
        );
    };
    let ways = [
        json!({"linkHeader": true}),
        json!({"cursor": "cursor"}),
        json!({"page": "page"}),
        json!({"offset": "offset"}),
    ];
    let ways = ways.map(|way| with(json!({"nextUrl": null}), way)).into_iter().chain([json!({})]);
    futures::future::join_all(ways.map(pull)).await;
}

#[tokio::test]
async fn a_loop_a_foreign_link_and_a_cut_reply_fail_the_pull_and_move_no_watermark() {
    let (site, elsewhere) = (
        orders(json!({"auth": {"accessToken": cuttle_sandbox::TOKEN}, "staleAfterHours": 24})).await,
        Site::new().await,
    );
    let page = |next: String| json!({"data": [order(99, 28)], "links": {"next": next}}).to_string();
    for (body, cause) in [
        (page("?cursor=10".into()), "loop"),
        (page(elsewhere.sandbox.url() + "/rest/orders"), "credentials"),
        (String::new(), "cut short"),
        (r#"{"data": [{"n""#.into(), "cut short"),
    ] {
        site.misbehave(json!({"api": "REST", "after": 1, "status": 200, "body": body}));
        site.cuttle(&["pull", "orders"]).await.exits(1).says(cause);
        site.behave();
    }
    assert_eq!(
        (elsewhere.uploads("REST").len(), site.statuses().await.len(), &sources(&site).await[0]["watermark"]),
        (0, 0, &Value::Null)
    );
    site.cuttle(&["status"]).await.says("failed").says("cut short");
    site.misbehave(json!({"api": "REST", "throttle": true, "retryAfter": 1, "after": 1, "times": 1}));
    site.cuttle(&["pull", "orders"]).await.exits(0);
    let times = site.arrivals("REST");
    let throttled = site.uploads("REST").iter().position(|seen| seen.status == 429).unwrap();
    assert!((times[throttled + 1] - times[throttled]).as_secs() >= 1);
    assert_eq!((site.records("HTTP").len(), events(&site)), (25, vec!["pullFailed".to_owned(), "stale".to_owned()]));
}

#[tokio::test]
async fn replies_are_kept_as_received_and_can_be_read_again_without_the_api() {
    let site = orders(json!({})).await;
    let body = "{\"data\": [ {\"n\": 123456789012345678901234567890,\n \"updated\": \"2099-01-01T00:00:00Z\"}, {\"n\": 1, \"updated\": \"2026-03-01T00:00:00Z\"} ]}";
    site.misbehave(json!({"api": "REST", "status": 200, "body": body}));
    let id = site.cuttle(&["pull", "orders", "--json"]).await.exits(0).json()["fileId"].as_str().unwrap().to_owned();
    assert!(site.folder_text(&format!("work/{id}/replies")).starts_with(body));
    site.cuttle(&["pull", "orders", "--stored", &id]).await.exits(0);
    assert_eq!(
        site.uploads("HTTP")
            .iter()
            .filter(|seen| seen.body.starts_with(b"{\"n\":123456789012345678901234567890"))
            .count(),
        2
    );
    assert_eq!(
        (site.uploads("REST").len(), &sources(&site).await[0]["watermark"]),
        (1, &json!("2026-03-01T00:00:00Z"))
    );
}

#[tokio::test]
async fn rest_reaches_a_merged_table_without_gap_or_duplicate_after_a_kill_in_mid_page() {
    let (site, warehouse) = (Site::new().await, Warehouse::start().await);
    let table = warehouse.entry("t", json!({"mode": "merge", "keys": ["n"], "newestBy": "updated", "schema": [{"name": "n", "type": "INTEGER"}, {"name": "updated", "type": "TIMESTAMP"}]}));
    configure(
        &site,
        json!({"orders": rest(&site, json!({"to": "BQ.a", "paging": {"nextUrl": null, "cursor": "cursor"}}))}),
        json!({"BQ": {"a": table}}),
    );
    serve(&site, "orders", 25);
    site.misbehave(json!({"contains": "cursor=20", "delayMs": 60_000, "times": 1}));
    let pulling = site.start(&["--lease", "2", "pull", "orders"]);
    until("the third page", async || site.uploads("REST").iter().any(|seen| seen.uri.contains("cursor=20"))).await;
    let before_the_kill = site.uploads("REST").len();
    pulling.signal("KILL").await;
    assert_eq!((site.statuses().await.len(), &sources(&site).await[0]["watermark"]), (0, &Value::Null));
    assert_eq!(counts(&site.cuttle(&["pull", "orders", "--json"]).await.exits(0).json()).1, [25, 25, 0, 0]);
    assert!(site.uploads("REST")[before_the_kill].uri.contains("cursor=20"), "it goes on after the stored pages");
    site.sandbox.world().set_state("rest/orders", json!([order(25, 13), order(1, 20), order(26, 21)]));
    assert_eq!(counts(&site.cuttle(&["pull", "orders", "--json"]).await.exits(0).json()).1, [2, 2, 0, 0]);
    assert_eq!(
        warehouse.query("SELECT COUNT(*), SUM(n), COUNTIF(updated > '2026-03-15') FROM @.t").await,
        ["26|351|2"]
    );
}

#[tokio::test]
async fn a_query_reaches_campaign_manager_with_its_watermark_as_a_parameter() {
    let (site, warehouse) = (Site::new().await, Warehouse::start().await);
    let hour = |hours_ago: i64| {
        (jiff::Timestamp::now() - jiff::SignedDuration::from_hours(hours_ago)).round(jiff::Unit::Hour).unwrap()
    };
    let insert = async |id: u64, time| {
        warehouse
            .query(&format!(
                "INSERT INTO @.sales VALUES ('click-{id}', {id}.25, TIMESTAMP '{time}', STRUCT('a@example.com'))"
            ))
            .await
    };
    warehouse.query("CREATE TABLE @.sales (gclid STRING, value NUMERIC, timestampMicros TIMESTAMP, userIdentifiers STRUCT<hashedEmail STRING>)").await;
    let earlier = hour(9);
    for id in 1..=5 {
        insert(id, earlier).await;
    }
    let source = json!({"kind": "bigquery", "project": "local", "endpoint": warehouse.url, "auth": {"accessToken": "emulator"}, "pageSize": 2, "to": "CM.a",
        "query": warehouse.sql("SELECT * FROM @.sales WHERE timestampMicros >= @watermark ORDER BY gclid"), "watermark": {"field": "timestampMicros", "start": "2026-01-01T00:00:00Z"}});
    configure(&site, json!({"sales": source}), json!({"CM": {"a": cm(json!({"qps": 10}))}}));
    site.cuttle(&["pull", "sales"]).await.exits(0);
    insert(6, hour(3)).await;
    site.cuttle(&["pull", "sales"]).await.exits(0);
    let records = site.records("CM");
    assert_eq!(
        records.iter().map(|record| record["value"].clone()).collect::<Value>(),
        json!([1.25, 2.25, 3.25, 4.25, 5.25, 6.25])
    );
    assert_eq!(records[0]["timestampMicros"], earlier.as_microsecond().to_string());
    assert_eq!(records[0]["userIdentifiers"], json!([{"hashedEmail": samples::sha256("a@example.com")}]));
    assert_has(
        &warehouse.requests("POST")[1]["queryParameters"][0]["parameterValue"]["value"],
        &earlier.strftime("%F %T").to_string(),
    );
    assert_eq!(warehouse.query("SELECT 1").await, ["1"], "every request was valid");
}

#[tokio::test]
async fn meta_and_klaviyo_serve_three_tenants_of_which_one_fails_and_is_rested() {
    let mut site = Site::new().await;
    site.set_env("GOOD", cuttle_sandbox::TOKEN);
    let tenants = |key: &str| json!({"acme": {key: "${env:GOOD}"}, "broke": {key: "revoked-secret"}, "corp": {key: "${env:GOOD}"}});
    let common = json!({"endpoint": site.sandbox.url(), "qps": 100, "to": "HTTP.a"});
    let meta = json!({"kind": "meta_insights", "accountId": "act_${tenant}", "lookBackDays": 29, "tenants": tenants("accessToken"), "concurrency": 2});
    let klaviyo =
        json!({"kind": "klaviyo", "conversionMetricId": "M1", "tenants": tenants("apiKey"), "tenantField": "client"});
    configure(
        &site,
        json!({"ads": with(common.clone(), meta), "mail": with(common, klaviyo)}),
        json!({"HTTP": {"a": {"recordsPerRequest": 100}}}),
    );
    site.misbehave(json!({"api": "META_INSIGHTS", "contains": "act_acme", "throttle": true, "times": 1}));
    site.misbehave(json!({"api": "KLAVIYO", "contains": "flow-values", "throttle": true, "retryAfter": 1, "times": 1}));
    let pulled =
        site.cuttle(&["pull", "ads", "mail", "--json"]).await.exits(1).says("ads.broke: ").says("mail.broke: ");
    assert!(pulled.lines().len() == 4 && !pulled.stderr.contains("revoked-secret"), "{pulled:?}");
    let records = site.records("HTTP");
    for tenant in ["acme", "corp"] {
        let days: std::collections::BTreeSet<_> = records
            .iter()
            .filter(|row| row["tenant"] == tenant && row["account_id"] == tenant)
            .map(|row| format!("{}{}", row["ad_id"], row["date_start"]))
            .collect();
        assert_eq!(days.len(), 30 * 3);
        let flow = records.iter().find(|row| row["client"] == tenant && row["id"] == "flow1").unwrap();
        let figures = ["name", "delivered", "opens", "open_rate", "click_rate", "conversion_rate", "revenue"]
            .map(|key| flow[key].clone());
        assert_eq!(json!(figures), json!(["The flow 1", 600, 120, 0.2, 0.05, 0.01, 150.75]));
    }
    assert_eq!(records.len(), 2 * (90 + 5));

    let refused = || site.uploads("KLAVIYO").iter().filter(|seen| seen.status == 401).count() / 2;
    for (more, tries) in [(None, 2), (None, 3), (None, 3), (Some("--rested"), 4)] {
        site.cuttle(&[&["pull", "mail"], more.as_slice()].concat()).await.exits(1);
        assert_eq!(refused(), tries);
    }
    assert_eq!(
        sources(&site).await.iter().map(|source| source["state"].clone()).collect::<Value>(),
        json!(["ok", "failed", "ok", "ok", "rested", "ok"])
    );
    assert_eq!(events(&site).iter().filter(|event| *event == "pullFailed").count(), 2, "once for each source");
}

#[tokio::test]
async fn after_is_called_once_when_all_its_sources_are_delivered_and_not_before() {
    let site = Site::new().await;
    let after = json!({"dbt": {"sources": ["orders", "refunds"], "url": site.sandbox.url() + "/alerts/dbt", "body": {"cause": "Cuttle"}}});
    let sources = json!({"orders": rest(&site, json!({})), "refunds": rest(&site, json!({"url": site.sandbox.url() + "/rest/refunds"}))});
    configure(&site, sources, json!({"after": after, "alerts": null}));
    let pull = async |names: &[&str], count: u64, exit: i32| {
        ["orders", "refunds"].iter().for_each(|name| serve(&site, name, count));
        let pulled = site.cuttle(&[&["pull", "--json"], names].concat()).await.exits(exit);
        site.behave();
        (site.records("ALERTS").len(), pulled)
    };
    assert_eq!(pull(&["orders"], 2, 0).await.0, 0, "one source is not pulled yet");
    assert_eq!(pull(&["refunds"], 2, 0).await.0, 1);
    assert_eq!(pull(&["orders", "refunds"], 2, 0).await.0, 1, "nothing is new");
    site.misbehave(json!({"contains": "refunds", "status": 403}));
    assert_eq!(pull(&["orders", "refunds"], 4, 1).await.0, 1, "a pull has failed");
    site.misbehave(json!({"api": "HTTP", "refuseRows": "\"n\":3"}));
    let (calls, pulled) = pull(&["refunds"], 4, 1).await;
    assert_eq!(calls, 1, "a record has failed");
    site.on("replay", &pulled.json(), &[]).await.exits(0);
    let _runs = ["run", "run"].map(|command| site.start(&[command]));
    site.until_received("ALERTS", 2).await;
    assert_eq!(pull(&["orders"], 6, 0).await.0, 2);
    assert_eq!(site.records("ALERTS")[1], json!({"cause": "Cuttle"}));
}

#[tokio::test]
async fn a_kill_during_the_after_call_is_told_and_the_call_is_not_repeated() {
    let mut site = Site::new().await;
    site.set_env("CUTTLE_LEASE", "3");
    serve(&site, "orders", 2);
    let after =
        json!({"dbt": {"sources": ["orders"], "url": site.sandbox.url() + "/hook", "body": {"cause": "Cuttle"}}});
    configure(&site, json!({"orders": rest(&site, json!({}))}), json!({"after": after}));
    site.misbehave(json!({"contains": "cause", "delayMs": 25_000}));
    let pulling = site.start(&["pull", "orders"]);
    site.until_received("HTTP", 3).await;
    let _run = site.start(&["run"]);
    tokio::time::sleep(Duration::from_secs(6)).await;
    assert_eq!(events(&site), [""; 0], "a slow call is not a lost one");
    pulling.signal("KILL").await;
    site.until_received("ALERTS", 1).await;
    assert_has(&site.records("ALERTS")[0]["what"], "stopped during the last call");
    site.behave();
    site.cuttle(&["pull", "orders"]).await.exits(0);
    assert_eq!(site.records("HTTP").len(), 3);
}

#[tokio::test]
async fn a_schedule_is_kept_and_two_processes_never_pull_at_once() {
    let site = orders(json!({"schedule": "* * * * * *", "timeZone": "Europe/Berlin"})).await;
    serve(&site, "orders", 5);
    site.misbehave(json!({"api": "REST", "delayMs": 1500}));
    let _runs = ["run", "run"].map(|command| site.start(&[command]));
    until("three pulls", async || site.uploads("REST").len() >= 3).await;
    site.until_received("HTTP", 5).await;
    assert!(site.arrivals("REST").windows(2).all(|pair| (pair[1] - pair[0]).as_millis() >= 1500));
    assert_eq!((site.records("HTTP").len(), site.statuses().await.len()), (5, 1));
}

#[tokio::test]
async fn in_the_cloud_the_extractor_service_pulls_on_its_tick() {
    let (site, _cloud) = crate::cloud::cloud_site(json!({})).await;
    serve(&site, "orders", 25);
    let after = json!({"dbt": {"sources": ["orders"], "url": site.sandbox.url() + "/alerts/dbt", "body": {}}});
    configure(
        &site,
        json!({"orders": rest(&site, json!({"schedule": "* * * * * *"}))}),
        json!({"after": after, "alerts": null}),
    );
    site.cuttle(&["config", "push"]).await.exits(0);
    let deployment = cuttle_tests::emulators::Deployment::start(&site, 1).await;
    let (_extractor, url) = deployment.start_extractor(&site).await;
    let tick = async || http().post(format!("{url}/tick")).send().await.unwrap().status() == 204;
    until("the call", async || tick().await && site.records("ALERTS").len() == 1).await;
    assert_eq!((numbers(&site.records("HTTP")), &sources(&site).await[0]["state"]), ((1..=25).collect(), &json!("ok")));
}

#[tokio::test]
async fn a_fault_in_a_source_is_named_with_its_path() {
    for (more, fault) in [
        (json!({"kind": "soap"}), "sources.orders.kind must be one of"),
        (json!({"pagging": {}}), "sources.orders.pagging is not a known key: did you mean paging?"),
        (json!({"paging": {"page": "p"}}), "sources.orders.paging needs one of"),
        (json!({"to": "HTTP.b"}), "sources.orders.to names no entry"),
        (json!({"schedule": "daily"}), "sources.orders.schedule must be"),
        (json!({"tenants": {"a": {}, "b": {"url": "ftp://x"}}}), "sources.orders.tenants.b.url must be"),
    ] {
        orders(more).await.cuttle(&["check"]).await.exits(2).says(fault);
    }
    orders(json!({})).await.cuttle(&["pull", "order"]).await.exits(2).says("did you mean orders?");
}

#[tokio::test]
async fn paging_by_position_starts_again_after_a_kill_because_the_list_may_have_shifted() {
    let site = orders(json!({"paging": {"nextUrl": null, "offset": "offset"}})).await;
    site.misbehave(json!({"contains": "offset=10", "delayMs": 60_000, "times": 1}));
    let pulling = site.start(&["--lease", "2", "pull", "orders"]);
    until("the second page", async || site.uploads("REST").len() == 2).await;
    pulling.signal("KILL").await;
    site.sandbox
        .world()
        .set_state("rest/orders", (2..=25).map(|n| order(n, n.div_ceil(2))).chain([order(1, 20)]).collect());
    site.cuttle(&["pull", "orders"]).await.exits(0);
    assert_eq!(numbers(&site.records("HTTP")), (1..=25).collect::<Vec<_>>());
}

#[tokio::test]
async fn an_api_that_ignores_the_watermark_doubles_nothing_and_one_that_hides_its_cursor_fails() {
    let site = orders(json!({"watermark": {"param": "ignored"}})).await;
    for count in [25, 25, 26, 26] {
        serve(&site, "orders", count);
        site.cuttle(&["pull", "orders"]).await.exits(0);
    }
    assert_eq!(numbers(&site.records("HTTP")), (1..=26).collect::<Vec<_>>());
    let site = orders(json!({"paging": {"hasMore": "more"}})).await;
    site.misbehave(
        json!({"api": "REST", "status": 200, "body": json!({"data": [order(1, 1)], "more": true}).to_string()}),
    );
    site.cuttle(&["pull", "orders"]).await.exits(1).says("there is more");
}

async fn vendor(source: Value) -> Site {
    let site = Site::new().await.without_delay();
    let source = with(json!({"endpoint": site.sandbox.url(), "qps": 100, "to": "HTTP.a"}), source);
    configure(&site, json!({"s": source}), json!({"HTTP": {"a": {"recordsPerRequest": 100}}}));
    site
}

pub(crate) async fn klaviyo(more: Value) -> Site {
    vendor(with(json!({"kind": "klaviyo", "conversionMetricId": "M1", "apiKey": cuttle_sandbox::TOKEN}), more)).await
}

/// Sixteen days of three ads: two pages.
pub(crate) async fn meta_insights() -> Site {
    vendor(json!({"kind": "meta_insights", "accountId": "1", "accessToken": cuttle_sandbox::TOKEN, "lookBackDays": 15}))
        .await
}

#[tokio::test]
async fn klaviyo_names_its_campaigns_and_leaves_out_what_the_report_lacks() {
    let site = klaviyo(json!({})).await;
    site.cuttle(&["pull", "s"]).await.exits(0);
    assert_eq!(
        site.records("HTTP").iter().map(|row| row["name"].clone()).collect::<Value>(),
        json!(["The campaign 1", "The campaign 2", "The campaign 3", "The flow 1", "The flow 2"])
    );
}

#[tokio::test]
async fn klaviyo_gives_subjects_more_metrics_and_any_number_of_days() {
    let site = klaviyo(json!({"messageDetails": true, "days": 400, "moreMetrics": {"signup": "M2"}})).await;
    site.cuttle(&["pull", "s"]).await.exits(0);
    let rows = site.records("HTTP");
    let details = |at: usize| json!(["subject", "channel", "send_time"].map(|column| &rows[at][column]));
    assert_eq!(details(0), json!(["Subject m1", "email", "2026-03-02T09:00:00Z"]));
    assert_eq!(details(1), json!([null, "email", null]));
    assert_eq!(details(3), json!(["Subject m1 | Subject m3", "email", null]));
    let figures = ["timeframe", "delivered", "signup_conversions", "signup_revenue"].map(|column| &rows[0][column]);
    assert_eq!(json!(figures), json!(["last_400_days", 200, 6, 100.5]), "two reports are summed");
    let asks_for = |metric: &str| {
        site.uploads("KLAVIYO").iter().filter(|seen| String::from_utf8_lossy(&seen.body).contains(metric)).count()
    };
    assert_eq!([asks_for(r#""M1""#), asks_for(r#""M2""#)], [8, 8]);

    let status = site.cuttle(&["pull", "s", "--from", "2026-01-01", "--until", "2026-01-31", "--json"]).await.exits(0);
    assert_eq!(status.json()["numberOfLines"], 5);
    assert_eq!(site.records("HTTP")[5]["timeframe"], "2026-01-01/2026-01-31");
}

#[tokio::test]
async fn klaviyos_stored_reports_are_not_taken_for_those_of_another_metric_or_time() {
    let site = klaviyo(json!({"moreMetrics": {"a": "M2", "b": "M3"}})).await;
    let id = site.cuttle(&["pull", "s", "--json"]).await.exits(0).json()["fileId"].as_str().unwrap().to_owned();
    site.cuttle(&["pull", "s", "--stored", &id]).await.exits(0);
    let config: Value = std::fs::read_to_string(site.path("config_api.json")).unwrap().parse().unwrap();
    for change in [json!({"moreMetrics": {"a": null}}), json!({"days": 7}), json!({"objects": ["flows"]})] {
        site.configure(with(config.clone(), json!({"sources": {"s": change}})));
        site.cuttle(&["pull", "s", "--stored", &id]).await.exits(2).says("answer other requests");
    }
}

#[tokio::test]
async fn meta_gives_archived_and_deleted_ads_and_a_range_is_halved_at_whichever_page_is_too_much() {
    let too_much = json!({"error": {"code": 1, "message": "Please reduce the amount of data you're asking for, then retry your request"}});
    for pages_before in [0, 1] {
        let site = meta_insights().await;
        site.misbehave(json!({"api": "META_INSIGHTS", "after": pages_before, "times": 1, "status": 500, "body": too_much.to_string()}));
        site.cuttle(&["pull", "s"]).await.exits(0);
        let requests = site.uploads("META_INSIGHTS");
        assert_ne!(requests[pages_before].uri, requests[pages_before + 1].uri, "it asks for less");
        let records = site.records("HTTP");
        for ad in ["11", "12", "13"] {
            assert_eq!(records.iter().filter(|row| row["ad_id"] == ad).count(), 16, "ad {ad}");
        }
    }
}

pub(crate) fn query_source(warehouse: &Warehouse, to: &str) -> Value {
    json!({"kind": "bigquery", "project": "local", "endpoint": warehouse.url, "auth": {"accessToken": "emulator"}, "to": to,
        "query": warehouse.sql("SELECT * FROM @.origin WHERE loaded >= @watermark"), "watermark": {"field": "loaded", "start": "2026-01-01T00:00:00Z"}})
}

#[tokio::test]
async fn a_query_gives_nulls_the_last_day_of_the_calendar_and_each_of_two_equal_rows() {
    let site = Site::new().await;
    let warehouse = Warehouse::start().await;
    configure(&site, json!({"q": query_source(&warehouse, "HTTP.a")}), json!({}));
    warehouse.query("CREATE TABLE @.origin (note STRING, valid_to TIMESTAMP, loaded TIMESTAMP)").await;
    let insert =
        "INSERT INTO @.origin VALUES (NULL, TIMESTAMP '9999-12-31 23:59:59.999999', TIMESTAMP '2026-03-01 00:00:00')";
    let row = json!({"note": null, "valid_to": "9999-12-31T23:59:59.999999Z", "loaded": "2026-03-01T00:00:00.000000Z"});
    for count in [1, 2] {
        warehouse.query(insert).await;
        site.cuttle(&["pull", "q"]).await.exits(0);
        assert_eq!(site.records("HTTP"), vec![row.clone(); count]);
    }
    site.cuttle(&["pull", "q"]).await.exits(0).says("nothing new");
}

#[tokio::test]
async fn a_null_from_a_query_clears_the_merged_value() {
    let site = Site::new().await;
    let warehouse = Warehouse::start().await;
    let schema = json!([{"name": "n", "type": "INTEGER"}, {"name": "note", "type": "STRING"}, {"name": "valid_to", "type": "TIMESTAMP"}]);
    let table = warehouse.entry("t", json!({"mode": "merge", "keys": ["n"], "schema": schema}));
    configure(&site, json!({"q": query_source(&warehouse, "BQ.a")}), json!({"BQ": {"a": table}}));
    warehouse.query("CREATE TABLE @.origin (n INT64, note STRING, valid_to TIMESTAMP, loaded TIMESTAMP)").await;
    warehouse.query("INSERT INTO @.origin VALUES (1, 'old', NULL, TIMESTAMP '2026-03-01 00:00:00')").await;
    site.cuttle(&["pull", "q"]).await.exits(0);
    warehouse.query("UPDATE @.origin SET note = NULL, valid_to = TIMESTAMP '9999-12-31 23:59:59', loaded = TIMESTAMP '2026-03-02 00:00:00' WHERE TRUE").await;
    site.cuttle(&["pull", "q"]).await.exits(0);
    assert_eq!(warehouse.query("SELECT n, note, CAST(DATE(valid_to) AS STRING) FROM @.t").await, ["1|NULL|9999-12-31"]);
}

#[tokio::test]
async fn a_long_retry_after_is_obeyed_by_later_pulls_and_shown() {
    let site = orders(json!({})).await;
    site.misbehave(json!({"api": "REST", "throttle": true, "retryAfter": 3600, "times": 1}));
    let asked_at = Time::from(jiff::Timestamp::now());
    site.cuttle(&["pull", "orders"]).await.exits(1);
    site.cuttle(&["pull", "orders"]).await.exits(1).says("rested until");
    assert_eq!(site.uploads("REST").len(), 1);
    let status = sources(&site).await.remove(0);
    assert_eq!(status["state"], "rested");
    let until: Time = serde_json::from_value(status["restedUntil"].clone()).unwrap();
    assert!(until.since(asked_at) >= Duration::from_secs(3600));
    site.cuttle(&["status", "--sources"]).await.says(&format!("rested until {}", until.brief()));

    edit_ledger(&site, "Feed", "orders", |feed| feed["trouble"]["notBefore"] = json!(asked_at)).await;
    site.cuttle(&["pull", "orders"]).await.exits(0);
    assert_eq!(site.records("HTTP").len(), 25);
}

pub(crate) async fn edit_ledger(site: &Site, collection: &'static str, id: &str, edit: impl FnOnce(&mut Value)) {
    let ledger = SqliteLedger::open(&site.path(".cuttle/ledger.sqlite")).unwrap();
    let mut stored = ledger.get(collection, id).await.unwrap().unwrap();
    edit(&mut stored.body);
    let write = Write { collection, id: id.to_owned(), expected: Some(stored.version), body: Some(stored.body) };
    assert!(ledger.commit(vec![write]).await.unwrap());
}

/// What a stored time looks like once the clock has been set back an hour.
fn move_an_hour_ahead(time: &mut Value) {
    *time = json!(serde_json::from_value::<Time>(time.clone()).unwrap() + Duration::from_secs(3600));
}

#[tokio::test]
async fn a_clock_set_back_after_a_crash_stalls_neither_the_pull_nor_the_after_call() {
    let mut site = Site::new().await;
    site.set_env("CUTTLE_LEASE", "3");
    serve(&site, "orders", 2);
    let after =
        json!({"dbt": {"sources": ["orders"], "url": site.sandbox.url() + "/hook", "body": {"cause": "Cuttle"}}});
    configure(&site, json!({"orders": rest(&site, json!({}))}), json!({"after": after}));
    site.misbehave(json!({"api": "REST", "delayMs": 60_000, "times": 1}));
    site.misbehave(json!({"contains": "cause", "delayMs": 25_000, "times": 1}));
    let pulling = site.start(&["pull", "orders"]);
    until("the first page", async || site.uploads("REST").len() == 1).await;
    pulling.signal("KILL").await;
    edit_ledger(&site, "Source", "orders", |source| move_an_hour_ahead(&mut source["holder"][1])).await;

    let pulling = site.start(&["pull", "orders"]);
    site.until_received("HTTP", 3).await;
    pulling.signal("KILL").await;
    edit_ledger(&site, "After", "dbt", |after| move_an_hour_ahead(&mut after["callingUntil"])).await;
    let _run = site.start(&["run"]);
    site.until_received("ALERTS", 1).await;
    assert_has(&site.records("ALERTS")[0]["what"], "stopped during the last call");
}

#[tokio::test]
async fn the_replies_of_the_last_three_failed_pulls_are_kept_until_they_expire() {
    let site = orders(json!({"records": "misspelt"})).await;
    let body = json!({"data": [order(7, 1)]}).to_string();
    site.misbehave(json!({"api": "REST", "status": 200, "body": body}));
    let mut ids = Vec::new();
    for _ in 0..4 {
        let outcome = site.cuttle(&["pull", "orders"]).await.exits(1);
        let id = sources(&site).await[0]["failedRepliesId"].as_str().unwrap().to_owned();
        outcome.says(&format!("work/{id}/replies/"));
        ids.push(id);
    }
    let reply =
        |id: &String| std::fs::read_to_string(site.path(format!(".cuttle/bucket/work/{id}/replies/000001.json"))).ok();
    let kept = Some(body);
    assert_eq!(ids.iter().map(reply).collect::<Vec<_>>(), [None, kept.clone(), kept.clone(), kept]);

    configure(&site, json!({"orders": rest(&site, json!({}))}), json!({}));
    site.cuttle(&["pull", "orders", "--stored", &ids[3]]).await.exits(0);
    assert_eq!((numbers(&site.records("HTTP")), site.uploads("REST").len()), (vec![7], 4));
    site.cuttle(&["--retention-days", "0.000001", "pull", "orders"]).await.exits(0);
    assert!(ids.iter().all(|id| reply(id).is_none()));
}

#[tokio::test]
async fn a_pull_that_runs_too_long_is_told_of_once_while_it_runs() {
    let site = orders(json!({"slowAfterMinutes": 0.05, "timeoutSeconds": 600})).await;
    site.misbehave(json!({"api": "REST", "delayMs": 500_000, "times": 1}));
    let pulling = site.start(&["--lease", "2", "pull", "orders"]);
    until("the alert", async || events(&site) == ["slow"]).await;
    pulling.signal("KILL").await;
    site.cuttle(&["--lease", "2", "pull", "orders"]).await.exits(0);
    assert_eq!((events(&site), site.records("HTTP").len()), (vec!["slow".to_owned()], 25));
}

#[tokio::test]
async fn the_success_of_a_whole_group_is_one_alert_with_or_without_a_call() {
    let site = Site::new().await;
    serve(&site, "orders", 3);
    let url = site.sandbox.url() + "/http/dbt";
    let after = json!({
        "told": {"sources": ["a", "b"], "alert": true},
        "called": {"sources": ["a", "b"], "alert": true, "url": url},
        "quiet": {"sources": ["a", "b"], "url": url},
    });
    configure(&site, json!({"a": rest(&site, json!({})), "b": rest(&site, json!({}))}), json!({"after": after}));
    let successes = || events(&site).iter().filter(|event| *event == "afterDone").count();
    for (source, expected) in [("a", 0), ("b", 2), ("b", 2)] {
        site.cuttle(&["pull", source]).await.exits(0);
        assert_eq!(successes(), expected);
    }
    site.cuttle(&["check", "--connect"]).await.exits(0);
}
