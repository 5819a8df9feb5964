use cuttle_tests::samples::{cm, cm_line, http, lines, with};
use cuttle_tests::{Process, Site};
use serde_json::{Value, json};

use crate::{assert_has, counts};

pub(crate) fn user_key(site: &Site, refresh_token: &str) -> Value {
    let token_uri = format!("{}/token", site.sandbox.url());
    json!({"type": "authorized_user", "client_id": "id", "client_secret": "s", "refresh_token": refresh_token, "token_uri": token_uri})
}

pub(crate) async fn service_account_key(site: &Site) -> Value {
    let pem =
        Process::start(tokio::process::Command::new("openssl").args(["genpkey", "-algorithm", "RSA"])).wait().await;
    let token_uri = format!("{}/token", site.sandbox.url());
    json!({"type": "service_account", "client_email": "a@b.invalid", "private_key": pem.exits(0).stdout, "token_uri": token_uri})
}

async fn site_with_key(key: impl AsyncFnOnce(&Site) -> Value) -> Site {
    let entry = cm(json!({"qps": 10, "recordsPerRequest": 1, "auth": {"accessToken": null, "keyFile": "key.json"}}));
    let site = Site::with_config(json!({"CM": {"a": entry}})).await;
    site.write("key.json", key(&site).await.to_string());
    site
}

#[tokio::test]
async fn a_service_account_gets_one_token_for_all_its_requests() {
    let site = site_with_key(service_account_key).await;
    site.write("size{0.0001}", lines(8, cm_line));
    let status = site.cuttle(&["send", "size{0.0001}", "--to", "CM.a", "--json"]).await.exits(0).json();
    assert_eq!((&status["numberOfTasks"], site.sandbox.world().tokens_issued()), (&json!(3), 1));
    assert_eq!(site.arrivals("CM").len(), 9, "the profile is looked up once");
}

#[tokio::test]
async fn a_401_in_mid_file_has_the_token_refreshed_once() {
    let site = site_with_key(async |site| user_key(site, "good")).await;
    let expire = async {
        site.until_received("CM", 3).await;
        site.sandbox.world().expire_tokens();
    };
    let (sent, ()) = tokio::join!(site.send("CM.a", lines(15, cm_line)), expire);
    assert_eq!(sent.exits(0).json()["numberOfResent"], 0);
    assert_eq!((site.records("CM").len(), site.sandbox.world().tokens_issued()), (15, 2));
}

#[tokio::test]
async fn a_revoked_token_holds_the_queue_and_names_the_setting() {
    let site = site_with_key(async |site| user_key(site, "revoked")).await;
    let status = site.send("CM.a", lines(3, cm_line)).await.exits(3).json();
    assert_has(&status["held"]["reason"], "CM.a.auth.keyFile (invalid_grant)");
    assert_eq!(counts(&status).1, [3, 0, 0, 3]);
    site.write("key.json", user_key(&site, "good").to_string());
    site.send("CM.a", lines(3, cm_line)).await.exits(0);
    assert_eq!(site.records("CM").len(), 3);
}

#[tokio::test]
async fn tentacles_variables_and_default_credentials_are_the_fallbacks() {
    for variable in ["OAUTH2_TOKEN_JSON", "API_SERVICE_ACCOUNT", "GOOGLE_APPLICATION_CREDENTIALS"] {
        let mut site = Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10, "auth": null}))}})).await;
        assert_has(&site.send("CM.a", cm_line(1)).await.exits(3).json()["held"]["reason"], "no credentials");
        let tentacles = with(user_key(&site, ""), json!({"refresh_token": null, "token": {"refresh_token": "r"}}));
        site.write("token.json", tentacles.to_string());
        site.set_env(variable, "token.json");
        site.send("CM.a", cm_line(1)).await.exits(0);
    }
}

#[tokio::test]
async fn secret_manager_serves_secret_name_and_references() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let entry = cm(
        json!({"qps": 10, "auth": null, "secretName": "key", "cmAccountId": "${secret:projects/q/secrets/account}"}),
    );
    let mut site = Site::with_config(json!({"CM": {"a": entry}})).await;
    let secret = |text: String| {
        axum::routing::get(async move || axum::Json(json!({"payload": {"data": BASE64_STANDARD.encode(&text)}})))
    };
    let router = axum::Router::new()
        .route("/v1/projects/p/secrets/key/versions/latest:access", secret(user_key(&site, "good").to_string()))
        .route("/v1/projects/q/secrets/account/versions/latest:access", secret("1234567\n".into()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    site.set_env("SECRET_MANAGER_EMULATOR_HOST", &listener.local_addr().unwrap().to_string());
    tokio::spawn(axum::serve(listener, router).into_future());

    site.set_env("GOOGLE_CLOUD_PROJECT", "elsewhere");
    assert_has(&site.send("CM.a", cm_line(1)).await.exits(3).json()["held"]["reason"], "CM.a.secretName");
    site.set_env("GOOGLE_CLOUD_PROJECT", "p");
    site.send("CM.a", cm_line(1)).await.exits(0);
}

fn impersonation(site: &Site, account: &str, source: Value) -> Value {
    let url = format!("{}/v1/projects/-/serviceAccounts/{account}@p.invalid:generateAccessToken", site.sandbox.url());
    json!({"type": "impersonated_service_account", "service_account_impersonation_url": url, "delegates": [], "source_credentials": source})
}

#[tokio::test]
async fn a_user_or_a_service_account_may_act_as_another_account() {
    let site = site_with_key(async |site| impersonation(site, "sender", user_key(site, "good"))).await;
    site.send("CM.a", lines(2, cm_line)).await.exits(0);
    assert_eq!(site.uploads("CM")[1].headers["authorization"], "Bearer sandbox-token-2");

    site.write("key.json", impersonation(&site, "forbidden", user_key(&site, "good")).to_string());
    let status = site.send("CM.a", cm_line(3)).await.exits(3).json();
    assert_has(&status["held"]["reason"], "Service Account Token Creator");

    let site = Site::for_target("CF", json!({"auth": {"accessToken": null, "keyFile": "key.json"}})).await;
    site.write("key.json", impersonation(&site, "sender", service_account_key(&site).await).to_string());
    site.send("CF.a", r#"{"args":[1]}"#).await.exits(0);
}

#[tokio::test]
async fn the_quota_project_of_a_key_file_goes_with_every_request() {
    let site = site_with_key(async |site| with(user_key(site, "good"), json!({"quota_project_id": "billing"}))).await;
    site.send("CM.a", cm_line(1)).await.exits(0);
    let requests = site.sandbox.world().requests("CM");
    let projects: Vec<_> = requests.iter().map(|seen| &seen.headers["x-goog-user-project"]).collect();
    assert_eq!(projects, ["billing"; 2]);
}

#[tokio::test]
async fn oauth_trades_a_refresh_token_if_it_has_one() {
    let site = Site::new().await;
    for (refresh_token, exit) in [("revoked", 3), ("good", 0)] {
        let oauth = json!({"tokenUrl": site.sandbox.url() + "/token", "clientId": "id", "clientSecret": "secret", "refreshToken": refresh_token});
        let entry = http(json!({"url": "https://api.invalid/http/private", "auth": {"oauth": oauth}}));
        site.configure(json!({"HTTP": {"a": entry}}));
        site.send("HTTP.a", r#"{"n":1}"#).await.exits(exit);
    }
    assert_eq!(site.records("HTTP").len(), 1);
}

#[tokio::test]
async fn check_reads_the_key_file_and_asks_for_no_token() {
    let site = site_with_key(service_account_key).await;
    site.cuttle(&["check"]).await.exits(0).says("CM.a: ok");
    for (content, fault) in [
        (json!({"installed": {"client_id": "id"}}), "CM.a.auth.keyFile is not a service-account key"),
        (json!({"client_email": "a@b.invalid", "private_key": "cut off"}), "private_key"),
        (impersonation(&site, "sender", json!({})), "source_credentials"),
    ] {
        site.write("key.json", content.to_string());
        site.cuttle(&["check"]).await.exits(2).says(fault);
    }
    std::fs::remove_file(site.path("key.json")).unwrap();
    let checked = site.cuttle(&["check"]).await.exits(2).says("the key file of CM.a.auth.keyFile cannot be read");
    assert!(!checked.stdout.contains(": ok."));
    site.write("data", cm_line(1));
    site.cuttle(&["check", "data", "--to", "CM.a"]).await.exits(0).says("warning: the key file of CM.a.auth.keyFile");
    assert_eq!(site.sandbox.world().tokens_issued(), 0);
}
