use std::sync::Arc;

use cuttle_tests::Site;
use cuttle_tests::samples::{http, http_line, lines, numbers};
use serde_json::json;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;

use crate::{assert_has, coded, counts};

#[tokio::test]
async fn records_go_as_objects_or_as_arrays_with_the_headers() {
    let one = http(json!({"headers": {"X-Api-Key": "${env:KEY}"}}));
    let mut site =
        Site::with_config(json!({"HTTP": {"one": one, "many": http(json!({"recordsPerRequest": 2}))}})).await;
    site.set_env("KEY", "k-123456");
    site.send("HTTP.one", r#"{"n": 1, "x": [1.10, null]}"#).await.exits(0);
    site.send("HTTP.many", lines(3, |n| format!(r#"{{"n":{n}}}"#))).await.exits(0);
    let uploads = site.uploads("HTTP");
    let mut bodies: Vec<_> = uploads.iter().map(|seen| seen.body.clone()).collect();
    bodies[1..].sort();
    assert_eq!(bodies, [r#"{"n":1,"x":[1.10, null]}"#, r#"[{"n":1},{"n":2}]"#, r#"[{"n":3}]"#]);
    assert_eq!(uploads[0].headers["x-api-key"], "k-123456");
    assert!(!uploads[0].headers.contains_key("authorization"), "Google's credentials go to Google only");
}

#[tokio::test]
async fn an_empty_cell_leaves_no_hole_in_a_list_whatever_its_name() {
    let site = Site::with_config(json!({"HTTP": {"a": http(json!({}))}})).await;
    site.send("HTTP.a", "id,events.0,events.1,items.0,items.1\nx,,a,,b\n").await.exits(0);
    assert_eq!(site.records("HTTP"), [json!({"id": "x", "events": ["a"], "items": ["b"]})]);
}

#[tokio::test]
async fn a_batch_that_is_refused_whole_is_halved_until_the_bad_rows_stand_alone() {
    let site = Site::with_config(json!({"HTTP": {"a": http(json!({"recordsPerRequest": 64}))}})).await;
    site.misbehave(json!({"refuseRows": "row-9-"}));
    site.misbehave(json!({"refuseRows": "row-100-"}));
    let status = site.send("HTTP.a", lines(100, http_line)).await.exits(1).json();
    assert_eq!(site.failed_lines(&status).await, coded(&[(9, "HTTP_422"), (100, "HTTP_422")]));
    assert_eq!(numbers(&site.records("HTTP")), (1..100).filter(|n| *n != 9).collect::<Vec<_>>());
}

#[tokio::test]
async fn name_tags_set_the_batch_and_the_slices_but_never_above_the_config() {
    let site =
        Site::with_config(json!({"HTTP": {"free": http(json!({})), "set": http(json!({"recordsPerRequest": 4}))}}))
            .await;
    for (name, requests, tasks) in [
        ("api[HTTP]_config[free]_batch[10].jsonl", 2, 1),
        ("API{HTTP}_config{set}_batch{10}.jsonl", 5, 1),
        ("API{HTTP}_config{set}_size{0.0001}.jsonl", 5, 5),
    ] {
        let before = site.uploads("HTTP").len();
        site.write(name, lines(20, http_line));
        let status = site.cuttle(&["send", name, "--json"]).await.exits(0).json();
        assert_eq!(
            (site.uploads("HTTP").len() - before, &status["numberOfTasks"]),
            (requests, &json!(tasks)),
            "{name}"
        );
    }
}

#[tokio::test]
async fn https_works_with_a_trusted_certificate_and_holds_without_one() {
    let mut site = Site::new().await;
    let [ours, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap());
    let key = PrivateKeyDer::try_from(ours.signing_key.serialize_der()).unwrap();
    let config = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let acceptor =
        tokio_rustls::TlsAcceptor::from(Arc::new(config.with_single_cert(vec![ours.cert.der().clone()], key).unwrap()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (endpoint, sandbox) =
        (format!("https://localhost:{}", listener.local_addr().unwrap().port()), site.sandbox.url());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (accept, sandbox) = (acceptor.accept(stream), sandbox.replace("http://", ""));
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut accept.await?, &mut tokio::net::TcpStream::connect(sandbox).await?)
                    .await
            });
        }
    });
    site.configure(json!({"HTTP": {"a": http(json!({"endpoint": endpoint}))}}));
    site.set_env("SSL_CERT_FILE", "roots.pem");

    site.write("roots.pem", other.cert.pem());
    assert_has(&site.send("HTTP.a", lines(5, http_line)).await.exits(3).json()["held"]["reason"], "certificate");
    site.write("roots.pem", ours.cert.pem());
    assert_eq!(counts(&site.send("HTTP.a", lines(5, http_line)).await.exits(0).json()), ("done", [5, 5, 0, 0]));
    assert_eq!(site.records("HTTP").len(), 5);
}
