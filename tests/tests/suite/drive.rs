//! Google Drive as a source.

use cuttle_tests::bigquery::Warehouse;
use cuttle_tests::emulators::http;
use cuttle_tests::samples::{self, with};
use cuttle_tests::{Site, contracts, until};
use serde_json::{Value, json};

fn source(site: &Site, more: Value) -> Value {
    with(
        json!({"kind": "drive", "folderId": "F1", "endpoint": site.sandbox.url(), "qps": 100, "auth": {"accessToken": cuttle_sandbox::TOKEN}}),
        more,
    )
}

fn file(id: &str, name: &str, kind: &str, day: u8, content: &str) -> Value {
    json!({"id": id, "name": name, "mimeType": kind, "modifiedTime": format!("2026-03-0{day}T00:00:00.000Z"), "content": content})
}

#[tokio::test]
async fn each_version_of_a_file_or_a_sheet_reaches_the_table_once() {
    let (site, warehouse) = (Site::new().await, Warehouse::start().await);
    site.configure(json!({"sources": {"inbox": source(&site, json!({"to": "BQ.a"}))}, "BQ": {"a": warehouse.entry("t", json!({"schema": [{"name": "n", "type": "INTEGER"}]}))}}));
    let sheet = |day, content| file("s", "Plan", "application/vnd.google-apps.spreadsheet", day, content);
    let notes = file("d", "Notes", "application/vnd.google-apps.document", 1, "");
    for (files, new) in [
        (json!([notes, file("c", "../up/a.csv", "text/csv", 1, "n\n1\n"), sheet(2, "n\r\n2\r\n")]), 2),
        (json!([notes, file("c", "renamed.csv", "text/csv", 3, "n\n1\n"), sheet(2, "n\r\n2\r\n")]), 0),
        (json!([notes, file("c", "renamed.csv", "text/csv", 3, "n\n1\n"), sheet(3, "n\r\n2\r\n")]), 0),
        (json!([notes, file("c", "renamed.csv", "text/csv", 4, "n\n3\n"), sheet(5, "n\r\n4\r\n")]), 2),
        (json!([file("c", "renamed.csv", "text/csv", 6, "n\n1\n")]), 1),
    ] {
        site.sandbox.world().set_state("drive/files", files);
        assert_eq!(site.cuttle(&["pull", "inbox", "--json"]).await.exits(0).lines().len(), new);
    }
    assert_eq!(warehouse.query("SELECT n FROM @.t ORDER BY n").await, ["1", "1", "2", "3", "4"]);
    assert_eq!(site.statuses().await[4]["name"], "_up_a.csv");
    assert!(contracts::check_all(&site.sandbox.world()) > 10);
}

#[tokio::test]
async fn a_notification_with_the_channels_token_pulls_at_once_and_the_channel_is_renewed() {
    let site = Site::new().await;
    let inbox = source(&site, json!({"pushUrl": "https://cuttle.invalid/", "schedule": "0 0 1 1 *"}));
    site.configure(json!({"sources": {"inbox": inbox}, "HTTP": {"a": samples::http(json!({}))}}));
    site.sandbox.world().set_state("drive/files", json!([]));
    site.sandbox.world().set_state("drive/lifetimeMs", json!(6000));
    site.cuttle(&["pull", "inbox"]).await.exits(0);
    site.sandbox.world().set_state("drive/lifetimeMs", Value::Null);
    let channels =
        || site.sandbox.world().state("drive/channels").as_object().unwrap().values().cloned().collect::<Vec<_>>();
    let (first, (_run, url)) = (channels()[0].clone(), site.serve(&["run", "--token", "0123456789abcdef"]).await);
    until("the renewal", async || channels().len() == 1 && channels()[0]["id"] != first["id"]).await;
    until("the end of that pull", async || {
        site.cuttle(&["status", "--sources", "--json"]).await.json()["state"] == "ok"
    })
    .await;
    let channel = channels()[0].clone();
    assert_eq!(channel["address"], "https://cuttle.invalid/drive/inbox");

    site.sandbox
        .world()
        .set_state("drive/files", json!([file("j", "API{HTTP}_config{a}.jsonl", "application/json", 1, "{\"n\": 1}")]));
    let notify = async |token: &Value| {
        let headers = [
            ("channel-id", channel["id"].as_str().unwrap()),
            ("channel-token", token.as_str().unwrap()),
            ("resource-state", "change"),
        ];
        let request = headers.into_iter().fold(http().post(format!("{url}/drive/inbox")), |request, (name, value)| {
            request.header(format!("x-goog-{name}"), value)
        });
        request.send().await.unwrap().status().as_u16()
    };
    assert_eq!((notify(&first["token"]).await, notify(&json!("")).await, site.statuses().await.len()), (403, 403, 0));
    assert_eq!((notify(&channel["token"]).await, notify(&channel["token"]).await), (204, 204));
    site.finished(1).await;
    assert_eq!((site.records("HTTP"), site.statuses().await.len()), (vec![json!({"n": 1})], 1));
    assert!(contracts::check_all(&site.sandbox.world()) > 5);
}

async fn inbox(more: Value) -> Site {
    let site = Site::new().await;
    let inbox = source(&site, with(json!({"to": "HTTP.a"}), more));
    site.configure(json!({"sources": {"inbox": inbox}, "HTTP": {"a": samples::http(json!({}))}}));
    site
}

#[tokio::test]
async fn a_folder_that_cannot_be_seen_or_listed_is_an_error_and_an_empty_one_is_not() {
    inbox(json!({"folderId": "unshared"})).await.cuttle(&["pull", "inbox"]).await.exits(1).says("shared with");
    let site = inbox(json!({})).await;
    site.sandbox.world().set_state("drive/files", json!([]));
    site.cuttle(&["pull", "inbox"]).await.exits(0).says("nothing new");
    assert_eq!(contracts::check_all(&site.sandbox.world()), 2);
    for (address, body, cause) in [
        ("files?", json!({"error": {"code": 500}}), "no list of files"),
        ("files?", json!({"files": [], "incompleteSearch": true}), "incomplete"),
        ("files/F1", json!({"mimeType": "text/csv"}), "not a folder"),
        ("files/F1", json!({"mimeType": "application/vnd.google-apps.folder", "trashed": true}), "in the trash"),
    ] {
        site.misbehave(json!({"contains": address, "lookUps": true, "status": 200, "body": body.to_string()}));
        site.cuttle(&["pull", "inbox"]).await.exits(1).says(cause);
        site.behave();
    }
}

#[tokio::test]
async fn a_sheet_that_is_touched_and_not_changed_is_exported_once_more_and_not_sent() {
    let site = inbox(json!({})).await;
    for (day, content) in
        [(1, "n\r\n1\r\n"), (2, "n\r\n1\r\n"), (2, "n\r\n1\r\n"), (3, "n\r\n2\r\n"), (4, "n\r\n1\r\n")]
    {
        let sheet = file("s", "Plan", "application/vnd.google-apps.spreadsheet", day, content);
        site.sandbox.world().set_state("drive/files", json!([sheet]));
        site.cuttle(&["pull", "inbox"]).await.exits(0);
    }
    assert_eq!(site.records("HTTP"), ["1", "2", "1"].map(|n| json!({"n": n})));
    assert_eq!(site.uploads("DRIVE").len(), 4);
}

#[tokio::test]
async fn a_long_wait_asked_for_at_a_download_stops_the_other_downloads() {
    let site = inbox(json!({})).await;
    let files = ["a", "b"].map(|id| file(id, "n.csv", "text/csv", 1, "n\n1\n"));
    site.sandbox.world().set_state("drive/files", json!(files));
    site.misbehave(json!({"api": "DRIVE", "throttle": true, "retryAfter": 3600}));
    site.cuttle(&["pull", "inbox"]).await.exits(1);
    site.cuttle(&["pull", "inbox"]).await.exits(1).says("rested until");
    assert_eq!(site.uploads("DRIVE").len(), 1);
}

/// A workbook as exported in that year, whose second tab has this number.
fn workbook(year: u16, number: u32) -> Vec<u8> {
    let mut workbook = rust_xlsxwriter::Workbook::new();
    let exported = rust_xlsxwriter::ExcelDateTime::from_ymd(year, 1, 1).unwrap();
    workbook.set_properties(&rust_xlsxwriter::DocProperties::new().set_creation_datetime(&exported));
    workbook.add_worksheet().set_name("Notes").unwrap().write(0, 0, "Not this tab").unwrap();
    workbook.add_worksheet().set_name("Leads").unwrap().write(0, 0, "n").unwrap().write(1, 0, number).unwrap();
    workbook.save_to_buffer().unwrap()
}

#[tokio::test]
async fn a_sheet_as_xlsx_gives_any_tab_and_goes_again_only_when_a_cell_has_changed() {
    let current = std::sync::Arc::new(std::sync::Mutex::new((Value::Null, Vec::new())));
    let served = current.clone();
    let answer = async move |uri: axum::http::Uri| {
        let (sheet, export) = served.lock().unwrap().clone();
        match uri.path() {
            "/drive/v3/files" => json!({"files": [sheet]}).to_string().into_bytes(),
            "/drive/v3/files/s" => sheet.to_string().into_bytes(),
            _ if uri.query().unwrap().ends_with("officedocument.spreadsheetml.sheet") => export,
            _ => b"note,n\nNot this tab,0\n".to_vec(),
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());

    let site = Site::new().await;
    let configure = |sheets_as: &str, to: &str| {
        let inbox = source(&site, json!({"endpoint": endpoint, "sheetsAs": sheets_as, "to": to}));
        let leads = samples::http(json!({"input": {"sheet": "Leads"}}));
        site.configure(json!({"sources": {"inbox": inbox}, "HTTP": {"a": leads}, "FILE": {"a": {"folder": "out"}}}));
    };
    configure("csv", "FILE.a");
    current.lock().unwrap().0 = file("s", "Plan", "application/vnd.google-apps.spreadsheet", 1, "");
    site.cuttle(&["pull", "inbox"]).await.exits(0);
    configure("xlsx", "HTTP.a");
    for (day, export, exit) in
        [(1, workbook(2024, 1), 0), (2, workbook(2025, 1), 0), (3, b"<html>".to_vec(), 1), (3, workbook(2026, 2), 0)]
    {
        *current.lock().unwrap() = (file("s", "Plan", "application/vnd.google-apps.spreadsheet", day, ""), export);
        site.cuttle(&["pull", "inbox"]).await.exits(exit);
    }
    assert_eq!(
        site.records("HTTP").iter().map(|row| row["n"].to_string().replace('"', "")).collect::<Vec<_>>(),
        ["1", "2"]
    );
    assert_eq!(site.statuses().await[0]["name"], "Plan.xlsx");
}
