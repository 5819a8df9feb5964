//! Mapping steps, routes and the `FILE` target.

use cuttle_tests::Site;
use serde_json::{Value, json};

use crate::{assert_has, coded, counts};

async fn site(entry: Value) -> Site {
    Site::with_config(json!({"FILE": {"a": cuttle_tests::samples::with(json!({"folder": "out"}), entry)}})).await
}

#[tokio::test]
async fn rows_are_kept_dropped_and_computed() {
    let mapping = json!({"source": {"constant": "crm"}, "spend": {"column": "Cents", "scale": 0.01, "negate": true}, "rate": {"ratio": ["Clicks", "Views"]}});
    let site = site(json!({"format": "jsonl", "mapping": mapping, "keep": [{"column": "Cents", "below": 0}], "drop": {"column": "Kind", "in": ["transfer"]}})).await;
    let file = "Kind,Cents,Clicks,Views\nad,-1999,1,8\nTransfer,-5,1,1\nad,5,1,1\nad,-7,3,0\nad,many,1,1\n";
    let status = site.send("FILE.a", file).await.exits(1).json();
    assert_eq!((counts(&status).1, &status["numberOfDropped"]), ([3, 2, 1, 0], &json!(2)));
    assert_eq!(site.failed_lines(&status).await, coded(&[(6, "VALUE_INVALID")]));
    assert_eq!(
        site.folder_text("out"),
        "{\"Kind\":\"ad\",\"source\":\"crm\",\"spend\":19.99,\"rate\":0.125}\n{\"Kind\":\"ad\",\"source\":\"crm\",\"spend\":0.07}\n"
    );
}

#[tokio::test]
async fn a_look_up_takes_the_usual_label_then_the_neighbours_vote_then_the_default() {
    let lookup = json!({"file": "labels.csv", "key": "payee", "label": "category"});
    let site = site(json!({"mapping": {"category": {"column": "payee", "lookup": lookup, "default": "none"}}})).await;
    let file = "payee\nCorner Shop\nFUEL STATION 9\nSomething else\n";
    assert_has(&site.send("FILE.a", file).await.exits(3).json()["held"]["reason"], "labels.csv");
    let labels = "payee,category\nCorner Shop,gifts\nCorner Shop,food\nCorner Shop,food\nFuel Station 1,snacks\nFuel Station 2,car\nFuel Station 3,car\n";
    site.write(".cuttle/bucket/labels.csv", labels);
    site.send("FILE.a", file).await.exits(0);
    assert_eq!(site.folder_text("out"), "category\nfood\ncar\nnone\n");
}

#[tokio::test]
async fn a_written_csv_runs_no_formula_and_never_lands_in_the_watched_folder() {
    let site = site(json!({})).await;
    site.send("FILE.a", r#"{"a": "=1+1", "b": -5, "c": "x,\"y\""}"#).await.exits(0);
    assert_eq!(site.folder_text("out"), "a,b,c\n'=1+1,-5,\"x,\"\"y\"\"\"\n");
    for folder in ["outbound", "/outbound/sub", "../up", "out/../outbound", "processed"] {
        site.configure(json!({"FILE": {"a": {"folder": folder}}}));
        site.cuttle(&["check"]).await.exits(2).says("FILE.a.folder must");
    }
}

#[tokio::test]
async fn the_first_route_that_matches_takes_a_file_without_tags() {
    let routes = json!([{"pattern": "^Bank.*\\.csv$", "to": "FILE.bank"}, {"pattern": "\\.csv$", "to": "FILE.rest"}]);
    let site =
        Site::with_config(json!({"routes": routes, "FILE": {"bank": {"folder": "a"}, "rest": {"folder": "b"}}})).await;
    for (name, config) in [
        ("Bank 1.csv", json!("bank")),
        ("My Bank.csv", json!("rest")),
        ("Bank API{FILE} config{rest}.csv", json!("rest")),
        ("Bank.txt", Value::Null),
    ] {
        site.write(name, "a,b\n1,2\n");
        assert_eq!(site.cuttle(&["send", name, "--json"]).await.json()["config"], config, "{name}");
    }
    site.configure(json!({"routes": [{"pattern": "(", "to": "FILE.a"}, {"pattern": "x", "to": "FILE.b"}], "FILE": {"a": {"folder": "a"}}}));
    site.cuttle(&["check"]).await.exits(2).says("routes[0].pattern is not").says("routes[1].to names no entry");
}

#[tokio::test]
async fn a_running_process_heeds_a_changed_reference_in_every_entry() {
    let entry = |max_distance: u32| {
        let lookup = json!({"file": "labels.csv", "key": "payee", "label": "category", "maxDistance": max_distance});
        let mapping = json!({"category": {"column": "payee", "lookup": lookup, "default": "none"}});
        json!({"folder": format!("within{max_distance}"), "fileName": "labelled.csv", "mapping": mapping})
    };
    let site = Site::with_config(json!({"FILE": {"exact": entry(0), "near": entry(1)}})).await;
    let _running = site.serve(&["run"]).await;
    for (round, label) in [(1, "food"), (2, "fuel")] {
        site.write(".cuttle/bucket/labels.csv", format!("payee,category\nshop,{label}\n"));
        for config in ["exact", "near"] {
            site.drop_file(&format!("API{{FILE}}_config{{{config}}}_{round}.csv"), "payee\nshop\nshops\n");
        }
        site.finished(2 * round).await;
        assert_eq!(site.folder_text("within0"), format!("category\n{label}\nnone\n"));
        assert_eq!(site.folder_text("within1"), format!("category\n{label}\n{label}\n"));
    }
}

async fn mapped(mapping: Value, file: &str, exit: i32) -> (Site, Value) {
    let site = Site::for_target("CM", json!({"mapping": mapping, "input": {"timeZone": "Asia/Tokyo"}})).await;
    let status = site.send("CM.a", file).await.exits(exit).json();
    (site, status)
}

#[tokio::test]
async fn first_takes_the_first_column_with_a_value_and_reads_it_by_its_own_header() {
    let mapping = json!({"timestampMicros": {"first": ["Paid (UTC)", "Made"]}, "value": {"first": ["Net", "Gross"], "scale": 0.01}});
    let table = "gclid,Paid (UTC),Made,Net,Gross\n\
        a,2026-12-14 10:00:00,2026-12-01 10:00:00,0,900\n\
        b, ,2026-12-14 19:00:00,N/A,500\n";
    let lines = r#"{"gclid":"a","Paid (UTC)":"2026-12-14 10:00:00","Net":0,"Gross":900}
        {"gclid":"b","Paid (UTC)":null,"Made":"2026-12-14 19:00:00","Gross":500}"#;
    for file in [table, lines] {
        let (site, _) = mapped(mapping.clone(), file, 0).await;
        let sent: Vec<_> = site.records("CM").iter().map(|row| json!([row["timestampMicros"], row["value"]])).collect();
        assert_eq!(json!(sent), json!([["1797242400000000", 0], ["1797242400000000", 5]]), "{file}");
    }
}

#[tokio::test]
async fn the_first_case_that_a_row_meets_gives_its_value() {
    let cases = json!([
        {"when": [{"column": "Kind", "equals": "gift"}], "constant": 0},
        {"when": [{"column": "Kind", "equals": "sale"}, {"column": "Paid", "above": 100}], "column": "Capped"},
    ]);
    let mapping = json!({"value": {"cases": cases, "column": "Paid", "scale": 2}});
    let (site, _) =
        mapped(mapping, "gclid,Kind,Paid,Capped\na,Gift,500,100\nb,sale,500,100\nc,sale,7,100\nd,,500,100\n", 0).await;
    assert_eq!(site.records("CM").iter().map(|row| row["value"].clone()).collect::<Value>(), json!([0, 200, 14, 1000]));
    site.cuttle(&["check", "data", "--to", "CM.a"]).await.exits(0).says("(a condition)");
}

#[tokio::test]
async fn a_file_stops_without_a_column_that_a_choice_depends_on_unless_the_rule_is_optional() {
    let case = json!([{"when": {"column": "Kind", "equals": "gift"}, "constant": 0}]);
    for rule in [json!({"cases": case, "column": "Paid"}), json!({"first": ["Kind", "Paid"]})] {
        let (site, status) = mapped(json!({"value": rule}), "gclid,Paid\na,5\n", 1).await;
        crate::assert_has(&status["error"], r#"no column "Kind""#);
        assert!(site.records("CM").is_empty());
        let optional = cuttle_tests::samples::with(rule, json!({"optional": true}));
        let (site, _) = mapped(json!({"value": optional}), "gclid,Paid\na,5\n", 0).await;
        assert_eq!(site.records("CM")[0]["value"], 5);
    }
    let (_site, status) =
        mapped(json!({"value": {"cases": case, "column": "Paid"}}), r#"{"gclid":"a","Paid":5}"#, 1).await;
    crate::assert_has(&status["error"], r#"no column "Kind""#);
}
