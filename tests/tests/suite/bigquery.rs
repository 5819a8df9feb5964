//! BigQuery as a target, on its emulator.

use std::sync::Arc;

use cuttle_shared::Store;
use cuttle_shared::embedded::SqliteLedger;
use cuttle_shared::model::Task;
use cuttle_tests::bigquery::Warehouse;
use cuttle_tests::samples::{lines, with};
use cuttle_tests::{Process, Site, repository, until};
use futures::StreamExt;
use serde_json::{Value, json};

use crate::{assert_has, coded, counts};

fn schema() -> Value {
    json!([{"name": "id", "type": "STRING", "mode": "REQUIRED", "source": "Order"}, {"name": "day", "type": "DATE"}, {"name": "n", "type": "INTEGER"}])
}

async fn site(more: Value) -> (Site, Warehouse) {
    let warehouse = Warehouse::start().await;
    (
        Site::with_config(json!({"BQ": {"a": warehouse.entry("t", with(json!({"schema": schema()}), more))}})).await,
        warehouse,
    )
}

const FIRST: &str = "Order,Day,N\na,2026-03-01,1\nb,2026-03-05,2\n";
const SECOND: &str = "Order,Day,N\na,2026-03-03,30\na,2026-03-02,20\nb,2026-03-04,40\nit's `c`,2026-03-01,50\n";
const ALL: &str = "SELECT id, n FROM @.t ORDER BY n";

/// Each mode, with the table after `FIRST` and `SECOND`.
fn modes() -> [(Value, &'static [&'static str]); 3] {
    [
        (json!({"mode": "append"}), &["a|1", "b|2", "a|20", "a|30", "b|40", "it's `c`|50"]),
        (json!({"mode": "truncate"}), &["a|20", "a|30", "b|40", "it's `c`|50"]),
        (json!({"mode": "merge", "keys": ["id"], "newestBy": "day"}), &["b|2", "a|30", "it's `c`|50"]),
    ]
}

/// The second file has a slice for each row, and its sender is killed before and after each call in turn.
#[tokio::test]
async fn each_mode_gives_the_right_table_with_a_kill_at_every_step() {
    let with_kill = async |mode: &Value, table: &[&str], step: usize| {
        let (site, warehouse) = site(mode.clone()).await;
        site.send("BQ.a", FIRST).await.exits(0);
        site.write("size{0.00001}", SECOND);
        warehouse.stall_at(step);
        let command = ["--lease", "2", "send", "size{0.00001}", "--to", "BQ.a", "--json"];
        let mut sending = site.start(&command);
        until("the step", async || warehouse.has_stalled() || sending.has_ended()).await;
        let killed = warehouse.has_stalled();
        sending.signal("KILL").await;
        let status = site.cuttle(&command).await.exits(0).json();
        assert_eq!(
            (counts(&status), &status["numberOfResent"]),
            (("done", [4, 4, 0, 0]), &json!(0)),
            "{mode} at {step}"
        );
        assert_eq!(warehouse.query(ALL).await, table, "{mode} at {step}");
        killed
    };
    for (mode, table) in modes() {
        let steps = futures::stream::iter(1..).map(|step| with_kill(&mode, table, step)).buffered(3);
        assert!(steps.take_while(|killed| std::future::ready(*killed)).count().await >= 10);
    }
}

#[tokio::test]
async fn a_row_that_does_not_fit_fails_alone_with_its_column_in_every_mode() {
    for mode in modes().map(|(mode, _)| mode).into_iter().chain([json!({"mode": "stream"})]) {
        let (site, warehouse) = site(mode).await;
        let status = site
            .send("BQ.a", "Order,Day,N\na,1 March 2026,\"1,000,000\"\nb,2026-02-30,1\nc,,1.5\n,,2\n007,,\n")
            .await
            .exits(1)
            .json();
        assert_eq!(
            site.failed_lines(&status).await,
            coded(&[(3, "VALUE_INVALID"), (4, "VALUE_INVALID"), (5, "MISSING_FIELD")])
        );
        site.failures(&status)
            .await
            .iter()
            .zip(["Day", "N", "id"])
            .for_each(|(failure, column)| assert_has(&failure["message"], column));
        assert_eq!(warehouse.query("SELECT * FROM @.t ORDER BY id").await, ["007|NULL|NULL", "a|2026-03-01|1000000"]);
    }
}

#[tokio::test]
async fn a_large_file_is_one_job_in_several_pieces_and_a_damaged_one_replaces_nothing() {
    let (site, warehouse) = site(json!({"mode": "truncate"})).await;
    let csv = "Order,N\n".to_owned() + &lines(30_000, |n| format!("{n:0300},{n}"));
    site.send("BQ.a", &csv).await.exits(0);
    assert_eq!((warehouse.requests("POST /upload").len(), warehouse.requests("PUT /upload").len() > 1), (1, true));
    let packed = cuttle_tests::forms::gzip(csv.as_bytes());
    site.send("BQ.a", &packed[..packed.len() - 500]).await.exits(2);
    assert_eq!(warehouse.query("SELECT COUNT(*), SUM(n) FROM @.t").await, ["30000|450015000"]);
}

#[tokio::test]
async fn a_new_table_gets_its_partitions_its_load_time_and_its_view() {
    let (site, warehouse) = site(json!({"partition": "day", "loadTimeColumn": "loaded", "latestView": "latest", "keys": ["id"], "newestBy": "day"})).await;
    site.send("BQ.a", FIRST).await.exits(0);
    site.send("BQ.a", SECOND).await.exits(0);
    assert_eq!(warehouse.requests("/tables")[1]["timePartitioning"], json!({"type": "DAY", "field": "day"}));
    assert_eq!(warehouse.query("SELECT COUNT(DISTINCT loaded) FROM @.t").await, ["2"]);
    assert_eq!(warehouse.query("SELECT id, n FROM @.latest ORDER BY n").await, modes()[2].1);
}

#[tokio::test]
async fn drift_is_added_ignored_or_stops_that_file_alone() {
    let (site, warehouse) = site(json!({})).await;
    let entry = |more: Value| warehouse.entry("t", more);
    let retyped = json!({"schema": [{"name": "id", "type": "STRING"}, {"name": "n", "type": "DATE"}]});
    site.send("BQ.a", FIRST).await.exits(0);
    site.configure(json!({"BQ": {"ignore": entry(json!({})), "add": entry(json!({"drift": "add"})), "stop": entry(json!({"drift": "stop"})), "retyped": entry(retyped)}}));
    let drifted = |n: u64| format!("id,n,Sales Rep`; --\nx,{n},Ada\n");
    assert_has(&site.send("BQ.stop", drifted(3)).await.exits(1).json()["error"], "new columns");
    assert_has(&site.send("BQ.stop", "n\n4\n").await.exits(1).json()["error"], "no column for id");
    assert_has(&site.send("BQ.retyped", "id,n\nx,2026-03-01\n").await.exits(1).json()["error"], "DATE in `schema`");
    site.send("BQ.stop", "id,n\ny,5\n").await.exits(0);
    assert_eq!(
        site.send("BQ.ignore", drifted(6)).await.exits(0).json()["warnings"],
        json!({"UNUSED_COLUMN:Sales Rep`; --": 1})
    );
    site.send("BQ.add", drifted(7)).await.exits(0);
    assert_eq!(
        warehouse.query("SELECT n, Sales_Rep_____ FROM @.t WHERE n > 2 ORDER BY n").await,
        ["5|NULL", "6|NULL", "7|Ada"]
    );
}

/// A site with the example's config, aimed at the emulator.
async fn example(name: &str) -> (Site, Warehouse, impl Fn(&str) -> String) {
    let (warehouse, folder) = (Warehouse::start().await, repository().join("examples").join(name));
    let mut config: Value = std::fs::read_to_string(folder.join("config_api.json")).unwrap().parse().unwrap();
    for entry in config["BQ"].as_object_mut().unwrap().values_mut() {
        entry["auth"].take();
        *entry = with(entry.clone(), warehouse.entry(entry["table"].as_str().unwrap(), json!({})));
    }
    (Site::with_config(config).await, warehouse, move |file: &str| folder.join(file).display().to_string())
}

#[tokio::test]
async fn the_budget_example_is_routed_by_name_and_replaces_its_table() {
    let (site, warehouse, path) = example("budget").await;
    let _run = site.start(&["run"]);
    for count in 1..=2 {
        site.drop_file(
            &format!("exports/Budget export {count}.csv"),
            std::fs::read(path("Budget export.csv")).unwrap(),
        );
        assert_eq!(counts(&site.finished(count).await[0]), ("done", [4, 4, 0, 0]));
    }
    let table = warehouse.query("SELECT day, category, CAST(amount AS FLOAT64) FROM @.spending ORDER BY day").await;
    assert_eq!(
        table,
        [
            "2026-03-01|Rent|-1250.0",
            "2026-03-02|Groceries|-84.15",
            "2026-03-05|Salary|3400.0",
            "2026-04-03|Travel|-1020.5"
        ]
    );
}

#[tokio::test]
async fn the_bank_example_reviews_each_row_once_and_learns_from_the_review() {
    let (site, warehouse, path) = example("bank").await;
    site.write(".cuttle/bucket/reference/labels/labelled.csv", std::fs::read(path("labelled.csv")).unwrap());
    let review = async |correct: fn(&str) -> String| {
        for file in std::fs::read_dir(site.path(".cuttle/bucket/review")).unwrap().map(|file| file.unwrap().path()) {
            let corrected: String =
                std::fs::read_to_string(&file).unwrap().lines().map(|row| correct(row) + "\n").collect();
            std::fs::write(&file, corrected).unwrap();
            site.cuttle(&["send", file.to_str().unwrap()]).await.exits(0);
            std::fs::remove_file(file).unwrap();
        }
    };
    let statuses =
        site.cuttle(&["send", &path("Bank March.csv"), &path("Bank April.csv"), "--json"]).await.exits(0).lines();
    assert_eq!((counts(&statuses[0]).1, &statuses[0]["numberOfDropped"]), ([3, 3, 0, 0], &json!(2)));
    assert_eq!((counts(&statuses[1]).1, &statuses[1]["numberOfSkipped"]), ([2, 2, 0, 0], &json!(1)));
    review(|row| if row.contains("GYM") { row.replace("Unknown", "Sport") } else { row.to_owned() }).await;
    let may = site.cuttle(&["send", &path("Bank May.csv"), "--json"]).await.exits(0).json();
    assert_eq!((counts(&may).1, &may["numberOfSkipped"]), ([2, 2, 0, 0], &json!(1)));
    review(str::to_owned).await;
    let table =
        warehouse.query("SELECT day, payee, category, CAST(spent AS FLOAT64) FROM @.transactions ORDER BY day").await;
    assert_eq!(
        table,
        [
            "2026-03-02|CORNER MARKET 0412|Groceries|54.2",
            "2026-03-09|CITY TRANSIT|Transport|2.8",
            "2026-03-30|RIVERSIDE LETTINGS|Rent|1250.0",
            "2026-04-02|NEW BOOKSHOP|Unknown|19.99",
            "2026-04-03|GYM CLUB 2026-04|Sport|29.0",
            "2026-05-04|GYM CLUB 2026-05|Sport|29.0",
            "2026-05-11|NEW BOOKSHOP|Unknown|8.5",
        ]
    );
}

#[tokio::test]
async fn a_merge_leaves_columns_that_the_file_lacks_and_refills_a_staging_table_that_expired() {
    let (site, warehouse) = site(json!({"mode": "merge", "keys": ["id"]})).await;
    site.send("BQ.a", FIRST).await.exits(0);
    site.write("data", "Order,N\na,9\n");
    warehouse.stall_before("\"query\"");
    let command = ["--lease", "2", "send", "data", "--to", "BQ.a"];
    let sending = site.start(&command);
    until("the merge", async || warehouse.has_stalled()).await;
    sending.signal("KILL").await;
    warehouse.query(&format!("DROP TABLE @._cuttle_{}_0", site.statuses().await[0]["fileId"].as_str().unwrap())).await;
    site.cuttle(&command).await.exits(0);
    assert_eq!(warehouse.query("SELECT * FROM @.t ORDER BY id").await, ["a|2026-03-01|9", "b|2026-03-05|2"]);
}

#[tokio::test]
async fn the_replay_of_an_older_file_leaves_a_newer_snapshot_alone() {
    let (site, warehouse) = site(json!({"mode": "truncate"})).await;
    let older = site.send("BQ.a", "Order,Day\nold,01/02/2026\n").await.exits(1).json();
    site.send("BQ.a", FIRST).await.exits(0);
    site.configure(json!({"BQ": {"a": warehouse.entry("t", json!({"mode": "truncate", "schema": schema(), "input": {"dateFormat": "DMY"}}))}}));
    site.on("replay", &older, &[]).await.exits(1).says("a newer file");
    assert_eq!(warehouse.query(ALL).await, ["a|1", "b|2"]);
}

#[tokio::test]
async fn a_file_in_which_no_column_feeds_a_field_replaces_nothing() {
    let loose = json!([{"name": "id", "type": "STRING"}, {"name": "n", "type": "INTEGER"}]);
    let mapping = json!({"id": {"constant": "x"}, "n": {"column": "Count"}});
    let (site, warehouse) = site(json!({"mode": "truncate", "schema": loose})).await;
    site.send("BQ.a", "id,n\na,1\n").await.exits(0);
    let settings = [json!({}), json!({"drift": "add"}), json!({"mapping": mapping}), json!({"allowEmpty": true})];
    for (number, more) in settings.into_iter().enumerate() {
        site.configure(json!({"BQ": {"a": warehouse.entry("t", with(json!({"mode": "truncate"}), more))}}));
        site.send("BQ.a", format!("A,1\nB,{number}\n")).await.exits(1).says("no column feeds a field");
    }
    site.send("BQ.a", "{}\n").await.exits(1);
    assert_eq!(warehouse.query("SELECT * FROM @.t").await, ["a|1"]);
}

#[tokio::test]
async fn a_file_without_rows_empties_a_table_only_with_allow_empty() {
    let settings = json!({"mode": "truncate", "schema": schema(), "drop": {"column": "N", "in": ["0"]}});
    let (site, warehouse) = site(settings.clone()).await;
    let lenient = warehouse.entry("t", with(settings.clone(), json!({"allowEmpty": true})));
    site.configure(json!({"BQ": {"a": warehouse.entry("t", settings), "lenient": lenient}}));
    for (number, empty) in ["", "Order,N\n", "Order,N\ndropped,0\n"].into_iter().enumerate() {
        site.send("BQ.a", format!("Order,N\nkept{number},1\n")).await.exits(0);
        site.send("BQ.a", empty).await.exits(0);
        site.send("BQ.lenient", format!("Order,N\nfails{number},many\n")).await.exits(1);
        assert_eq!(warehouse.query(ALL).await, [format!("kept{number}|1")]);
        site.send("BQ.lenient", empty).await.exits(0);
        assert_eq!(warehouse.query(ALL).await, [""; 0]);
    }
}

#[tokio::test]
async fn truncating_keeps_the_constraints_of_the_table() {
    let site = Site::for_target("BQ", json!({"mode": "truncate", "schema": null})).await;
    let table = json!({"schema": {"fields": [{"name": "id", "type": "STRING"}]}, "tableConstraints": {"primaryKey": {"columns": ["id"]}}});
    site.sandbox.world().set_state("BQ/table/orders", table.clone());
    site.send("BQ.a", "id,note\na,b\n").await.exits(0);
    assert_eq!(site.sandbox.world().state("BQ/table/orders"), table);
}

#[tokio::test]
async fn an_older_file_does_not_merge_over_newer_rows() {
    let settings = json!({"mode": "merge", "keys": ["id"], "schema": schema()});
    let (site, warehouse) = site(settings.clone()).await;
    let older = crate::replacing::canceled(&site, "BQ.a", "Order,Day,N\na,2026-03-01,7\nc,2026-03-01,8\n").await;
    site.send("BQ.a", FIRST).await.exits(0);
    site.on("replay", &older, &[]).await.exits(1).says("a newer file").says("newestBy");
    site.configure(json!({"BQ": {"a": warehouse.entry("t", with(settings, json!({"newestBy": "day"})))}}));
    site.on("replay", &older, &[]).await.exits(0);
    assert_eq!(warehouse.query(ALL).await, ["a|1", "b|2", "c|8"]);
}

#[tokio::test]
async fn a_merge_keeps_a_mapped_column_that_the_file_lacks() {
    let (site, warehouse) = site(json!({"mode": "merge", "keys": ["id"], "mapping": {"n": {"column": "Count"}}})).await;
    site.send("BQ.a", "Order,Count\na,1\n").await.exits(0);
    site.send("BQ.a", "Order,Day\na,2026-03-01\n").await.exits(0);
    assert_eq!(warehouse.query("SELECT * FROM @.t").await, ["a|2026-03-01|1"]);
}

#[tokio::test]
async fn drift_gives_each_header_one_column_for_good() {
    let (site, warehouse) = site(json!({"schema": null, "drift": "add", "mode": "merge", "keys": ["id"]})).await;
    site.send("BQ.a", "id,Amount (EUR),名前,住所,Rate (%),Rate\na,1,2,3,4,5\nb,1,2,3,4,5\n").await.exits(0);
    site.send("BQ.a", "Rate,住所,Rate (%),名前,Amount (EUR),id\n50,30,40,20,10,b\n").await.exits(0);
    site.send("BQ.a", "id,住所\nc,300\n").await.exits(0);
    assert_eq!(
        warehouse.query("SELECT * FROM @.t ORDER BY id").await,
        ["a|1|2|3|4|5", "b|10|20|30|40|50", "c|NULL|NULL|300|NULL|NULL"]
    );
}

#[tokio::test]
async fn a_load_into_one_table_is_not_taken_for_the_load_into_another() {
    let (site, warehouse) = site(json!({})).await;
    site.cuttle(&["pause", "BQ.a"]).await.exits(0);
    site.send("BQ.a", FIRST).await.exits(3);
    // Two homes that know the file by the same id, as they do a source's.
    Process::start(site.command("/bin/cp").args(["-a", ".cuttle", "second"])).wait().await.exits(0);
    for table in ["trial", "t"] {
        site.configure(json!({"BQ": {"a": warehouse.entry(table, json!({"schema": schema()}))}}));
        site.cuttle(&["resume", "BQ.a"]).await.exits(0);
        site.send("BQ.a", FIRST).await.exits(0);
        std::fs::rename(site.path(".cuttle"), site.path(table)).unwrap();
        Process::start(site.command("/bin/cp").args(["-a", "second", ".cuttle"])).wait().await.exits(0);
    }
    assert_eq!(warehouse.query(ALL).await, ["a|1", "b|2"]);
}

#[tokio::test]
async fn a_load_that_was_begun_under_an_id_without_its_table_is_found_if_it_is_for_that_table() {
    for (table, uploads) in [("orders", 0), ("trial", 1)] {
        let site = Site::for_target("BQ", json!({})).await;
        site.cuttle(&["pause", "BQ.a"]).await.exits(0);
        let file = site.send("BQ.a", FIRST).await.exits(3).json()["fileId"].as_str().unwrap().to_owned();
        let ledger = SqliteLedger::open(&site.path(".cuttle/ledger.sqlite")).unwrap();
        let begin = |task: &mut Task| {
            task.step = Some(r#"{"failed_loads":0,"failed_merges":0,"upload":null}"#.into());
            true
        };
        Store::new(Arc::new(ledger)).update(&format!("{file}-00000000"), begin).await.unwrap().unwrap();
        let destination = json!({"projectId": "my-project", "datasetId": "marketing", "tableId": table});
        let job = json!({"configuration": {"load": {"destinationTable": destination}}, "status": {"state": "DONE"}});
        site.sandbox.world().set_state(&format!("BQ/job/cuttle_{file}_0_load0"), job);
        site.cuttle(&["resume", "BQ.a"]).await.exits(0);
        site.send("BQ.a", FIRST).await.exits(0);
        assert_eq!(site.uploads("BQ").len(), uploads, "{table}");
    }
}
