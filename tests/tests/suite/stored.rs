//! What an earlier release stored must open whole. Each file in `tests/stored/` is a home as that format version left
//! it: a file with a failure, a CSV file that is cut but not sent, and a source with a watermark. Never edit one.

use cuttle_shared::embedded::SqliteLedger;
use cuttle_shared::ports::{Ledger, Write};
use cuttle_tests::samples::{http, numbers};
use cuttle_tests::{Site, repository};
use serde_json::{Value, json};

use crate::{coded, counts};

#[tokio::test]
async fn a_home_of_each_format_version_opens_and_its_work_goes_on() {
    for version in 1..=cuttle_shared::FORMAT_VERSION {
        let home: Value = std::fs::read_to_string(repository().join(format!("tests/stored/v{version}.json")))
            .unwrap()
            .parse()
            .unwrap();
        let mut site = Site::new().await;
        site.set_env("CUTTLE_RETENTION_DAYS", "0");
        for (name, bytes) in home["bucket"].as_object().unwrap() {
            site.write(
                &format!(".cuttle/bucket/{name}"),
                bytes.as_str().unwrap().chars().map(|byte| byte as u8).collect::<Vec<_>>(),
            );
        }
        let write = |document: &Value| {
            let (collection, body) = (document[0].as_str().unwrap().to_owned().leak(), &document[1]);
            Write { collection, id: body["id"].as_str().unwrap().to_owned(), expected: None, body: Some(body.clone()) }
        };
        let ledger = SqliteLedger::open(&site.path(".cuttle/ledger.sqlite")).unwrap();
        assert!(ledger.commit(home["ledger"].as_array().unwrap().iter().map(write).collect()).await.unwrap());

        let [waiting, failed, pulled] = &site.statuses().await[..] else { panic!("not three files") };
        assert_eq!(
            [waiting, failed, pulled].map(|status| counts(status).1),
            [[2, 0, 0, 2], [2, 1, 1, 0], [25, 25, 0, 0]]
        );
        assert_eq!(site.failed_lines(failed).await, coded(&[(2, "HTTP_422")]));
        let watermark = json!({"field": "updated", "param": "since"});
        let source = json!({"kind": "rest", "url": site.sandbox.url() + "/rest/orders", "records": "data", "watermark": watermark, "to": "HTTP.a"});
        site.configure(json!({"HTTP": {"a": http(json!({"mapping": {"n": {"column": "n", "type": "integer"}}}))}, "sources": {"orders": source}}));
        site.cuttle(&["resume", "HTTP.a"]).await.exits(0);
        site.cuttle(&["pull", "orders"]).await.exits(0).says("nothing new");
        site.on("replay", failed, &[]).await.exits(0);
        let _run = site.start(&["run"]);
        site.finished(3).await;
        assert_eq!(numbers(&site.records("HTTP")), [2, 3, 4]);
    }
}
