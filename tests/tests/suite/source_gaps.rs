//! Sources leave no gap, though rows change, pages shift and errors come as 200 during a pull.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use axum::extract::Query;
use cuttle_tests::Site;
use futures::StreamExt;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::sources::{configure, order, orders, sources};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Order {
    ById,
    OldestFirst,
    NewestFirst,
}

/// What the shop gives as a row's `updated`.
#[derive(Clone, Copy, Debug)]
enum Stamp {
    Time,
    /// From a clock that is two minutes slow.
    SlowTime,
    /// Eight hours behind UTC, and with no zone.
    LocalTime,
    Counter,
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Update(u64),
    Delete(u64),
}

/// A REST API whose list changes between requests.
struct Shop {
    order: Order,
    stamp: Stamp,
    /// By id: when the row last changed, in microseconds, and how many changes the shop had had by then.
    rows: BTreeMap<u64, (i64, u64)>,
    changes: u64,
    requests: u64,
    /// What happens just before the request of that number.
    script: Vec<(u64, Change)>,
    /// While it is there, changes and errors come at random.
    random: Option<fastrand::Rng>,
}

const PAGE: usize = 5;

impl Shop {
    fn new(order: Order, stamp: Stamp, rows: u64) -> Self {
        let long_ago = (Timestamp::now() - SignedDuration::from_hours(72)).as_microsecond();
        let by_id = (1..=rows).map(|id| (id, (long_ago + id as i64 * 1_000_000, id))).collect();
        Self { order, stamp, rows: by_id, changes: rows, requests: 0, script: Vec::new(), random: None }
    }

    fn apply(&mut self, change: Change) {
        self.changes += 1;
        match change {
            Change::Update(id) => self.rows.insert(id, (Timestamp::now().as_microsecond(), self.changes)),
            Change::Delete(id) => self.rows.remove(&id),
        };
    }

    fn record(&self, id: u64) -> Value {
        let (micros, version) = self.rows[&id];
        let time = Timestamp::from_microsecond(micros).unwrap();
        let updated = match self.stamp {
            Stamp::Time => format!("{time:.6}"),
            Stamp::SlowTime => format!("{:.6}", time - SignedDuration::from_mins(2)),
            Stamp::LocalTime => (time - SignedDuration::from_hours(8)).strftime("%FT%T%.6f").to_string(),
            Stamp::Counter => (100_000 + version).to_string(),
        };
        json!({"id": id, "version": version, "updated": updated})
    }

    /// Makes this request's random changes. Returns the error to answer with, if any.
    fn misbehave(&mut self) -> Option<Value> {
        let mut random = self.random.take()?;
        while random.u8(..100) < 25 {
            let id = random.u64(1..=45);
            self.apply(if random.u8(..4) == 0 { Change::Delete(id) } else { Change::Update(id) });
        }
        let errors = [
            json!({"data": null, "errors": [{"message": "timeout"}]}),
            json!({"data": [], "error": "try later"}),
            json!({"data": [], "success": false}),
        ];
        let error = errors.get(random.usize(..100)).cloned();
        self.random = Some(random);
        error
    }

    fn answer(&mut self, query: &BTreeMap<String, String>) -> Value {
        self.requests += 1;
        for (request, change) in self.script.clone() {
            if request == self.requests {
                self.apply(change);
            }
        }
        if let Some(error) = self.misbehave() {
            return error;
        }
        // Fixed-width text, so that it sorts and can be a cursor.
        let key = |id: u64| match self.order {
            Order::ById => format!("k{id:020}"),
            Order::OldestFirst => format!("k{:020}", self.rows[&id].1),
            Order::NewestFirst => format!("k{:020}", u64::MAX - self.rows[&id].1),
        };
        let since = query.get("since").map_or("", String::as_str);
        let mut ids: Vec<_> = self.rows.keys().copied().collect();
        ids.retain(|id| {
            self.record(*id)["updated"].as_str().unwrap() >= since && Some(&key(*id)) > query.get("cursor")
        });
        ids.sort_by_key(|id| key(*id));
        let number = |name: &str| query.get(name).map(|number| number.parse::<usize>().unwrap());
        let from = number("offset").or(number("page").map(|page| (page - 1) * PAGE)).unwrap_or(0);
        let data: Vec<_> = ids.iter().skip(from).take(PAGE).map(|id| self.record(*id)).collect();
        if ids.len() <= from + PAGE {
            return json!({"data": data, "next": null, "cursor": null});
        }
        json!({"data": data, "next": format!("?since={since}&offset={}", from + PAGE), "cursor": key(ids[from + PAGE - 1])})
    }
}

/// Pulls so many times while the shop misbehaves, and once more when it is quiet.
async fn assert_every_final_version_arrives(shop: Shop, paging: &Value, pulls: usize, case: &str) {
    let case = format!("{case}: {:?}, {:?}, {paging}", shop.order, shop.stamp);
    let shop = Arc::new(Mutex::new(shop));
    let served = shop.clone();
    let answer = async move |Query(query)| axum::Json(served.lock().unwrap().answer(&query));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/orders", listener.local_addr().unwrap());
    let mut server = JoinSet::new();
    server.spawn(async { axum::serve(listener, axum::Router::new().fallback(answer)).await.unwrap() });

    let site = Site::new().await.without_delay();
    let watermark = json!({"field": "updated", "param": "since"});
    let source = json!({"kind": "rest", "url": url, "qps": 1000, "records": "data", "paging": paging, "watermark": watermark, "to": "HTTP.a"});
    configure(&site, json!({"shop": source}), json!({"HTTP": {"a": {"recordsPerRequest": 1000}}, "alerts": null}));
    for _ in 0..pulls {
        let pulled = site.cuttle(&["pull", "shop"]).await;
        assert!(pulled.code == Some(0) || pulled.stderr.contains("reports an error"), "{case}: {pulled:?}");
    }
    shop.lock().unwrap().random = None;
    site.cuttle(&["pull", "shop"]).await.exits(0);

    let records = site.records("HTTP");
    let shop = shop.lock().unwrap();
    for id in shop.rows.keys() {
        assert_eq!(records.iter().rfind(|record| record["id"] == *id), Some(&shop.record(*id)), "{case}");
    }
    let versions: BTreeSet<_> = records.iter().map(Value::to_string).collect();
    assert_eq!(versions.len(), records.len(), "{case}: a version came twice");
}

const STAMPS: [Stamp; 4] = [Stamp::Time, Stamp::SlowTime, Stamp::LocalTime, Stamp::Counter];

/// `SEEDS=N` runs more of them.
#[tokio::test]
async fn every_final_version_arrives_once_whatever_happens_during_the_pulls() {
    let ways =
        [json!({"offset": "offset"}), json!({"page": "page"}), json!({"nextUrl": "next"}), json!({"cursor": "cursor"})];
    let run = async |seed: usize| {
        let order = [Order::ById, Order::OldestFirst, Order::NewestFirst][seed % 3];
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let stamp = STAMPS[random.usize(..STAMPS.len())];
        let shop = Shop { random: Some(random), ..Shop::new(order, stamp, 38) };
        assert_every_final_version_arrives(shop, &ways[seed % 4], 3, &format!("seed {seed}")).await;
    };
    let seeds = std::env::var("SEEDS").map_or(12, |seeds| seeds.parse().unwrap());
    futures::stream::iter(0..seeds).for_each_concurrent(4, run).await;
}

#[tokio::test]
async fn a_row_that_changes_after_its_page_was_read_is_not_overtaken_by_a_later_change() {
    for stamp in STAMPS {
        let script = vec![(2, Change::Update(1)), (2, Change::Update(8))];
        let shop = Shop { script, ..Shop::new(Order::ById, stamp, 8) };
        assert_every_final_version_arrives(shop, &json!({"cursor": "cursor"}), 1, "two changes").await;
    }
}

#[tokio::test]
async fn rows_that_slide_onto_a_page_that_was_read_are_not_skipped() {
    let a_page_and_more = (1..=12).map(|id| (4, Change::Delete(id))).collect();
    for script in [vec![(2, Change::Update(1))], vec![(2, Change::Delete(1))], a_page_and_more] {
        let case = format!("{script:?}");
        let shop = Shop { script, ..Shop::new(Order::OldestFirst, Stamp::Time, 30) };
        assert_every_final_version_arrives(shop, &json!({"page": "page"}), 1, &case).await;
    }
}

#[tokio::test]
async fn an_error_that_comes_as_200_fails_the_pull_and_shows_no_secret() {
    let site = orders(json!({"headers": {"x-api-key": "key-of-the-shop"}})).await.without_delay();
    for (body, cause) in [
        (json!({"data": null, "errors": [{"message": "key-of-the-shop is over its quota"}]}), "is over its quota"),
        (json!({"data": [order(11, 6)], "errors": [{"message": "one shard is down"}]}), "one shard is down"),
        (json!({"data": [], "status": "error"}), "reports an error"),
        (json!({"data": null}), "has neither records nor"),
    ] {
        site.misbehave(json!({"contains": "cursor=10", "status": 200, "body": body.to_string()}));
        let pulled = site.cuttle(&["pull", "orders"]).await.exits(1).says(cause);
        assert!(!pulled.stderr.contains("key-of-the-shop"), "{pulled:?}");
        site.behave();
    }
    site.misbehave(json!({"contains": "cursor=10", "status": 202, "body": r#"{"data": []}"#, "times": 1}));
    site.cuttle(&["pull", "orders"]).await.exits(1).says("no result yet");
    for nothing in [json!({"data": null, "errors": []}), json!({"data": [], "error": {"code": "ok"}})] {
        site.misbehave(json!({"api": "REST", "status": 200, "body": nothing.to_string(), "times": 1}));
        site.cuttle(&["pull", "orders"]).await.exits(0).says("nothing new");
    }
    site.cuttle(&["pull", "orders"]).await.exits(0);
    assert_eq!(site.records("HTTP").len(), 25);
}

#[tokio::test]
async fn a_paging_path_that_no_reply_has_ever_had_is_warned_of() {
    let warning = "no reply has had anything at \"links.nxt\"";
    let site = orders(json!({"paging": {"nextUrl": "links.nxt"}})).await;
    site.cuttle(&["pull", "orders"]).await.exits(0).says(warning);
    site.cuttle(&["status", "--sources"]).await.says(warning);

    let site = orders(json!({})).await;
    site.cuttle(&["pull", "orders"]).await.exits(0);
    site.misbehave(json!({"api": "REST", "status": 200, "body": json!({"data": [order(26, 14)]}).to_string()}));
    site.cuttle(&["pull", "orders"]).await.exits(0);
    assert_eq!(sources(&site).await[0]["warning"], Value::Null, "a last page may lack it");
}
