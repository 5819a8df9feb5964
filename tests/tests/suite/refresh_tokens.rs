//! A refresh token that changes at each use, as Microsoft's does.

use std::sync::{Arc, Mutex};

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Form, Json, Router};
use base64::prelude::{BASE64_STANDARD, Engine};
use cuttle_tests::Site;
use cuttle_tests::samples::example;
use serde_json::{Value, json};

use crate::assert_has;

/// A token service that takes only the newest refresh token, and a Secret Manager with one secret.
#[derive(Default)]
struct Vendors {
    renewals: u32,
    /// `None` once it is destroyed.
    versions: Vec<Option<String>>,
    is_read_only: bool,
}

type Shared = Arc<Mutex<Vendors>>;

fn refresh_token(number: u32) -> String {
    format!("refresh-s3cret-{number}")
}

async fn grant(State(vendors): State<Shared>, Form(form): Form<Value>) -> (StatusCode, Json<Value>) {
    let mut vendors = vendors.lock().unwrap();
    let is_public_client = form["client_secret"].is_null();
    let has_scope = form["scope"] == "https://ads.microsoft.com/msads.manage offline_access";
    if form["refresh_token"] != refresh_token(vendors.renewals) || !is_public_client || !has_scope {
        return (StatusCode::BAD_REQUEST, Json(json!({"error": "invalid_grant"})));
    }
    vendors.renewals += 1;
    let next = refresh_token(vendors.renewals);
    (StatusCode::OK, Json(json!({"access_token": cuttle_sandbox::TOKEN, "expires_in": 3600, "refresh_token": next})))
}

async fn secrets(State(vendors): State<Shared>, Path(path): Path<String>, body: String) -> (StatusCode, Json<Value>) {
    let mut vendors = vendors.lock().unwrap();
    match path.split_once(':').unwrap() {
        ("ms/versions/latest", "access") => {}
        _ if vendors.is_read_only => return (StatusCode::FORBIDDEN, Json(json!({}))),
        ("ms", "addVersion") => {
            let data = BASE64_STANDARD.decode(body.parse::<Value>().unwrap()["payload"]["data"].as_str().unwrap());
            vendors.versions.push(Some(String::from_utf8(data.unwrap()).unwrap()));
        }
        (version, "destroy") => {
            vendors.versions[version.rsplit('/').next().unwrap().parse::<usize>().unwrap() - 1] = None;
        }
        _ => return (StatusCode::NOT_FOUND, Json(json!({}))),
    }
    let name = format!("projects/1/secrets/ms/versions/{}", vendors.versions.len());
    let data = BASE64_STANDARD.encode(vendors.versions.last().unwrap().as_ref().unwrap());
    (StatusCode::OK, Json(json!({"name": name, "payload": {"data": data}})))
}

async fn site_with(written: &str) -> (Site, Shared) {
    let vendors = Arc::new(Mutex::new(Vendors { versions: vec![Some(refresh_token(0))], ..Vendors::default() }));
    let router = Router::new()
        .route("/token", axum::routing::post(grant))
        .route("/v1/projects/p/secrets/{*path}", axum::routing::any(secrets))
        .with_state(vendors.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let host = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, router).into_future());

    let oauth = json!({"tokenUrl": format!("http://{host}/token"), "clientId": "id", "refreshToken": written});
    let entry = example("MSADS", json!({"auth": {"accessToken": null, "oauth": oauth}}));
    let mut site = Site::with_config(json!({"MSADS": {"a": entry, "b": entry}})).await;
    site.set_env("SECRET_MANAGER_EMULATOR_HOST", &host);
    site.write("token", refresh_token(0) + "\n");
    (site, vendors)
}

fn sale(click: u32) -> String {
    format!("msclkid\nclick{click}\n")
}

#[tokio::test]
async fn the_newest_is_kept_in_its_file_and_never_in_the_ledger() {
    let (site, vendors) = site_with("${file:token}").await;
    site.cuttle(&["check", "--connect"]).await.exits(0);
    site.send("MSADS.a", sale(1)).await.exits(0);
    site.send("MSADS.b", sale(2)).await.exits(0);
    let renewals = vendors.lock().unwrap().renewals;
    assert!(renewals >= 3, "{renewals}");
    assert_eq!(std::fs::read_to_string(site.path("token")).unwrap().trim(), refresh_token(renewals));
    for stored in std::fs::read_dir(site.path(".cuttle")).unwrap() {
        let content = std::fs::read(stored.unwrap().path()).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&content).contains("refresh-s3cret"));
    }
}

#[tokio::test]
async fn the_newest_becomes_the_secrets_only_version() {
    let (site, vendors) = site_with("${secret:projects/p/secrets/ms}").await;
    site.send("MSADS.a", sale(1)).await.exits(0);
    site.send("MSADS.a", sale(2)).await.exits(0);
    assert_eq!(vendors.lock().unwrap().versions, [None, None, Some(refresh_token(2))]);
}

#[tokio::test]
async fn one_that_cannot_be_kept_holds_the_queue_and_names_the_role() {
    let (site, vendors) = site_with("${secret:projects/p/secrets/ms}").await;
    vendors.lock().unwrap().is_read_only = true;
    let status = site.send("MSADS.a", sale(1)).await.exits(3).json();
    assert_has(&status["held"]["reason"], "roles/secretmanager.secretVersionManager");
    assert!(site.records("MSADS").is_empty());
}

#[tokio::test]
async fn one_in_a_variable_works_with_a_warning() {
    let (mut site, _) = site_with("${env:MS_TOKEN}").await;
    site.set_env("MS_TOKEN", &refresh_token(0));
    site.send("MSADS.a", sale(1)).await.exits(0).says("the newest cannot be kept");
}
