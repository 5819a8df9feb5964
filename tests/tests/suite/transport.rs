//! What every request has, and how every reply is read.

use std::io::Write;

use cuttle_tests::Site;
use cuttle_tests::samples::http;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;

use crate::assert_has;

fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(content).unwrap();
    encoder.finish().unwrap()
}

/// A function whose reply is this, said to be gzip. What Cuttle reads of it lands in the folder `scores`.
async fn function_answering(packed: Vec<u8>) -> Site {
    let answer = async move || ([("content-encoding", "gzip")], packed);
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    Site::for_target("CF", json!({"endpoint": endpoint, "onUnknown": "fail"})).await
}

#[tokio::test]
async fn an_empty_put_has_a_length_and_every_request_says_what_it_accepts() {
    let empty = http(json!({"method": "PUT", "body": "", "headers": {"Accept": "text/csv"}}));
    let site = Site::with_config(json!({"HTTP": {"empty": empty, "get": http(json!({"method": "GET"}))}})).await;
    site.send("HTTP.empty", r#"{"n":1}"#).await.exits(0);
    site.send("HTTP.get", r#"{"n":1}"#).await.exits(0);
    let [put, get] = &site.uploads("HTTP")[..] else { panic!("not two requests") };
    assert_eq!([&put.headers["content-length"], &put.headers["accept"]], ["0", "text/csv"]);
    assert_eq!([&get.headers["accept"], &get.headers["accept-encoding"]], ["*/*", "gzip"]);
    assert!(!get.headers.contains_key("content-length"));
}

#[tokio::test]
async fn a_part_of_a_file_is_asked_for_unpacked() {
    let site = Site::with_config(json!({"HTTP": {"a": http(json!({"headers": {"Range": "bytes=0-9"}}))}})).await;
    site.send("HTTP.a", r#"{"n":1}"#).await.exits(0);
    assert_eq!(site.uploads("HTTP")[0].headers["accept-encoding"], "identity");
}

#[tokio::test]
async fn a_gzip_reply_is_unpacked_with_all_its_members() {
    let long = "x".repeat(100_000);
    let members = [gzip(format!(r#"{{"result":"{long}"#).as_bytes()), gzip(br#""}"#)].concat();
    for (packed, result) in [(gzip(br#"{"result":"short"}"#), "short"), (members, &long)] {
        let site = function_answering(packed).await;
        site.send("CF.a", r#"{"id":1}"#).await.exits(0);
        assert!(site.folder_text("scores") == format!("{}\n", json!({"id": 1, "result": result})));
    }
}

#[tokio::test]
async fn a_gzip_reply_is_not_unpacked_past_the_limit_of_any_reply() {
    let site = function_answering(gzip(&[b' '; 1 << 20]).repeat(65)).await;
    let status = site.send("CF.a", r#"{"id":1}"#).await.exits(1).json();
    assert_has(&site.failures(&status).await[0]["message"], "longer than 64 MB");
}

#[tokio::test]
async fn a_reply_that_is_wrongly_called_gzip_is_read_as_it_is() {
    let site = function_answering(br#"{"result":7}"#.to_vec()).await;
    site.send("CF.a", r#"{"id":1}"#).await.exits(0);
    assert_eq!(site.folder_text("scores"), "{\"id\":1,\"result\":7}\n");
}
