//! Sources whose records are nested, or that sign in with a request of their own.

use cuttle_tests::samples::numbers;
use serde_json::{Value, json};

use crate::sources::orders;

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
