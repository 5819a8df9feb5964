//! Sources whose records are nested, or that sign in with a request of their own.

use cuttle_tests::samples::{numbers, with};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};

use crate::sources::{configure, orders, rest, serve};

fn order_with(id: u64, day: u64, items: &[u64]) -> Value {
    let items: Vec<_> = items.iter().map(|n| json!({"n": n})).collect();
    json!({"id": id, "updated": format!("2026-03-{day:02}T12:00:00Z"), "items": items})
}

#[tokio::test]
async fn nested_records_are_paged_by_their_parents_even_past_a_page_that_has_none() {
    let paging = json!({"nextUrl": null, "offset": "offset"});
    let site = orders(json!({"records": "data.*.items", "parentFields": {"order": "id"}, "paging": paging})).await;
    let items = |id: u64| if (11..=20).contains(&id) { vec![] } else { vec![id * 10, id * 10 + 1] };
    site.sandbox.world().set_state("rest/orders", (1..=23).map(|id| order_with(id, id, &items(id))).collect());
    site.cuttle(&["check", "--connect"]).await.exits(0).says("Records on it: 20");
    site.cuttle(&["pull", "orders"]).await.exits(0);
    let records = site.records("HTTP");
    assert_eq!(numbers(&records), (1..=23).flat_map(items).collect::<Vec<_>>());
    assert!(records.iter().all(|record| record["order"] == record["n"].as_u64().unwrap() / 10));
    site.cuttle(&["pull", "orders"]).await.exits(0).says("nothing new");
}

#[tokio::test]
async fn an_equal_record_of_another_parent_is_new() {
    let site = orders(json!({"records": "data.*.items"})).await;
    let pull = async |orders: Value| {
        site.sandbox.world().set_state("rest/orders", orders);
        site.cuttle(&["pull", "orders"]).await.exits(0);
        numbers(&site.records("HTTP"))
    };
    assert_eq!(pull(json!([order_with(1, 1, &[7, 7]), order_with(2, 2, &[8])])).await, [7, 7, 8]);
    assert_eq!(pull(json!([order_with(2, 2, &[8, 9]), order_with(3, 3, &[7])])).await, [7, 7, 7, 8, 9]);
}

#[tokio::test]
async fn a_parent_is_known_through_its_wrapper_and_not_by_the_replys_own_fields() {
    let nested = json!({"records": "edges.*.node.items", "parentFields": {"exported": "../time"}});
    let site = orders(with(nested, json!({"paging": null, "watermark": {"field": "node.updated"}}))).await;
    for (time, ids, delivered) in [(1, [1].as_slice(), 1), (2, &[1], 1), (3, &[2], 2)] {
        let edges: Vec<_> = ids.iter().map(|id| json!({"node": order_with(*id, *id, &[7])})).collect();
        site.behave();
        site.misbehave(
            json!({"api": "REST", "status": 200, "body": json!({"time": time, "edges": edges}).to_string()}),
        );
        site.cuttle(&["pull", "orders"]).await.exits(0);
        assert_eq!(site.records("HTTP").len(), delivered, "pull {time}");
    }
}

async fn behind_a_login(more: Value) -> Site {
    let site = Site::new().await;
    serve(&site, "private", 25);
    let login = with(json!({"url": site.sandbox.url() + "/rest/login", "token": "session.token"}), more);
    let source = rest(&site, json!({"url": site.sandbox.url() + "/rest/private", "login": login}));
    configure(&site, json!({"orders": source}), json!({}));
    site
}

#[tokio::test]
async fn a_source_logs_in_once_and_again_when_its_token_expires_and_stores_neither() {
    for credentials in [json!({"body": {"password": "p&ss word"}}), json!({"form": {"password": "p&ss word"}})] {
        let site = behind_a_login(credentials).await;
        site.misbehave(json!({"contains": "cursor=10", "delayMs": 2000, "times": 1}));
        let expire = async {
            until("the second page", async || site.uploads("REST").len() >= 3).await;
            site.sandbox.world().expire_tokens();
        };
        let (pulled, ()) = tokio::join!(site.cuttle(&["pull", "orders", "--json"]), expire);
        let id = pulled.exits(0).json()["fileId"].as_str().unwrap().to_owned();
        assert_eq!(numbers(&site.records("HTTP")), (1..=25).collect::<Vec<_>>());
        assert_eq!(site.sandbox.world().tokens_issued(), 2);
        assert!(!site.folder_text(&format!("work/{id}/replies")).contains("sandbox-token"));
        site.cuttle(&["check", "--connect"]).await.exits(0).says("Records on it: 10");
    }
}

#[tokio::test]
async fn a_token_in_a_reply_is_not_stored_with_it() {
    let site = behind_a_login(json!({"body": {"password": "right"}})).await;
    let body = json!({"data": [order_with(1, 1, &[])], "self": "/rest/private?access_token=sandbox-token-1"});
    site.misbehave(json!({"contains": "since=", "status": 200, "body": body.to_string()}));
    let id = site.cuttle(&["pull", "orders", "--json"]).await.exits(0).json()["fileId"].as_str().unwrap().to_owned();
    assert!(site.folder_text(&format!("work/{id}/replies")).contains("access_token=hidden"));
}

#[tokio::test]
async fn a_failed_login_says_why_and_quotes_no_secret() {
    for (login, words) in [
        (json!({"body": {"password": "wrong"}}), "the login failed"),
        (json!({"body": {"password": "right"}, "token": "session"}), "check `login.token`"),
        (json!({"body": {"password": "right"}, "header": "X-Token"}), "HTTP 401"),
    ] {
        let site = behind_a_login(login).await;
        let outcome = site.cuttle(&["pull", "orders"]).await.exits(1).says(words);
        assert!(!outcome.stderr.contains("sandbox-token") && !outcome.stderr.contains(r#""wrong""#), "{outcome:?}");
        assert!(site.uploads("REST").len() <= 3, "a 401 gets one more try, and no more");
    }
}
