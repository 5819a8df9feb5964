use cuttle_api_requester::ConfigFile;
use cuttle_tests::Site;
use cuttle_tests::samples::{API_SECRET, cm, ga4, ga4_line, http, http_line};
use serde_json::{Value, json};

use crate::assert_has;

pub(crate) fn parse(config: &Value) -> ConfigFile {
    ConfigFile::parse(config.to_string().as_bytes(), None).unwrap()
}

#[test]
fn a_fault_in_an_entry_is_named_with_its_path_and_spares_the_others() {
    for (api, entry, expected) in [
        ("CM", cm(json!({"qsp": 1})), "CM.x.qsp is not a known key: did you mean qps?"),
        (
            "CM",
            cm(json!({"cmConfig": {"idtype": "gclid", "idType": null}})),
            "CM.x.cmConfig.idtype is not a known key: did you mean idType?",
        ),
        ("CM", cm(json!({"cmConfig": {"qps": 5}})), "CM.x.cmConfig.qps is misplaced: it belongs at CM.x.qps"),
        (
            "CM",
            cm(json!({"customVariables": []})),
            "CM.x.customVariables is misplaced: it belongs at CM.x.cmConfig.customVariables",
        ),
        ("CM", cm(json!({"cmAccountId": null})), "CM.x.cmAccountId is missing"),
        ("CM", cm(json!({"qps": "fast"})), "CM.x.qps must be a number, zero or more"),
        ("CM", cm(json!({"onUnknown": "retry"})), "CM.x.onUnknown must be one of resend, fail"),
        ("CM", cm(json!({"cmConfig": {"idType": "encryptedUserId"}})), "CM.x.cmConfig.encryptionInfo is missing"),
        ("CM", cm(json!({"endpoint": "https://a.invalid/path"})), "CM.x.endpoint must be a scheme, host and port only"),
        ("HTTP", http(json!({"url": "https://${tenant}.invalid/"})), "HTTP.x.url must be the same for every file"),
        ("HTTP", http(json!({"url": "https://a.invalid${path}"})), "HTTP.x.url must be the same for every file"),
        ("HTTP", http(json!({"headers": {"A": "b\r\nC: d"}})), "HTTP.x.headers.A must be a valid header"),
        (
            "SFTP",
            json!({"sftp": {"host": "${h}", "username": "u", "password": "p"}}),
            "SFTP.x.sftp.host must be the same",
        ),
        ("SFTP", json!({"sftp": {"host": "h", "username": "u"}}), "SFTP.x.sftp needs password or privateKey"),
        ("MP_GA5", json!({}), "MP_GA5.x: Cuttle has no API MP_GA5: did you mean MP_GA4?"),
    ] {
        let config = parse(&json!({api: {"x": entry}, "MP_GA4": {"good": ga4(json!({}))}}));
        assert!(config.errors.len() == 1 && config.errors[0].starts_with(expected), "{expected}: {:?}", config.errors);
        assert_eq!(config.entries.iter().map(|entry| entry.profile.is_some()).collect::<Vec<_>>(), [false, true]);
    }
}

#[test]
fn numbers_may_be_strings_zero_is_the_default_and_other_keys_only_warn() {
    let config = parse(
        &json!({"CM": {"x": cm(json!({"qps": "2.5", "recordsPerRequest": 0, "numberOfThreads": "10", "owner": "me"}))}}),
    );
    assert_eq!(
        (config.errors, config.warnings),
        (vec![], vec!["CM.x.owner is not a known key, and is ignored".to_owned()])
    );
    let profile = config.entries[0].profile.clone().unwrap();
    assert_eq!((profile.rate(None), profile.batch(None), profile.rate(Some(9.0))), (2.5, 1000, 2.5));
}

#[test]
fn lanes_are_per_api_or_per_config_unless_a_group_says_otherwise() {
    let grouped = |qps: u32| http(json!({"quotaGroup": "crm", "qps": qps}));
    let config = parse(
        &json!({"CM": {"a": cm(json!({})), "b": cm(json!({}))}, "HTTP": {"a": http(json!({})), "b": grouped(9), "c": grouped(4)}}),
    );
    let lanes: Vec<_> = config
        .entries
        .iter()
        .flat_map(|entry| &entry.profile)
        .map(|profile| (&*profile.lane, profile.rate(None)))
        .collect();
    assert_eq!(lanes, [("CM", 1.0), ("CM", 1.0), ("HTTP.a", 500.0), ("group.crm", 4.0), ("group.crm", 4.0)]);
}

#[tokio::test]
async fn appended_values_are_data_and_are_escaped_for_where_they_land() {
    let entry = http(json!({"url": "https://api.invalid/http/${dir}?q=${q}", "headers": {"X-Note": "${q} ${other}"}}));
    let mut site = Site::with_config(json!({"HTTP": {"a": entry}})).await;
    site.set_env("PRIVATE", "never-to-be-sent");
    let name = r#"API{HTTP}_config{a}_appended{"dir":"a?b#c","q":"${env:PRIVATE}&x=1"}.jsonl"#;
    site.write(name, http_line(1));
    let status = site.cuttle(&["send", name, "--json"]).await.exits(0).json();
    let upload = &site.uploads("HTTP")[0];
    assert_eq!(upload.uri, "/http/a%3Fb%23c?q=%24%7Benv%3APRIVATE%7D%26x%3D1");
    assert_eq!(upload.headers["x-note"], "${env:PRIVATE}&x=1 ${other}");
    assert_eq!(status["warnings"], json!({"UNFILLED_PLACEHOLDER": 1}));

    let name = r#"API{HTTP}_config{a}_appended{"dir":"..","q":""}.jsonl"#;
    site.write(name, http_line(2));
    assert_has(&site.cuttle(&["send", name, "--json"]).await.exits(3).json()["held"]["reason"], "another folder");
    site.send("HTTP.a", r#"{"dir": "d", "q": "from the record"}"#).await.exits(0);
    assert_eq!(site.uploads("HTTP").len(), 2, "that file waits alone");
}

#[tokio::test]
async fn an_unset_reference_holds_the_queue_until_it_is_set() {
    let mut site =
        Site::with_config(json!({"HTTP": {"a": http(json!({"headers": {"A": "${env:LATE}", "B": "${file:b.txt}"}}))}}))
            .await;
    site.write("b.txt", "from-file\r\n");
    site.cuttle(&["check"]).await.exits(0).says("${env:LATE} cannot be resolved");
    assert_has(&site.send("HTTP.a", http_line(1)).await.exits(3).json()["held"]["reason"], "${env:LATE}");
    site.set_env("LATE", "from-env");
    site.send("HTTP.a", http_line(1)).await.exits(0);
    assert_eq!(site.uploads("HTTP")[0].headers["b"], "from-file");
}

#[tokio::test]
async fn secrets_stay_out_of_all_output_even_when_the_target_echoes_them() {
    let entry = http(
        json!({"url": "https://api.invalid/http/T0123456789abcdefgh?key=query-secret", "headers": {"Authorization": "Bearer ${env:T}"}}),
    );
    let mut site = Site::with_config(json!({"MP_GA4": {"a": ga4(json!({}))}, "HTTP": {"a": entry}})).await;
    site.set_env("T", "header-secret");
    site.set_env("CUTTLE_LOG", "cuttle=trace");
    let mut seen = String::new();
    let echoes = [
        ("MP_GA4.a", format!("{API_SECRET} ga4+s3cret%2F%2Bvalue")),
        ("HTTP.a", "header-secret query-secret T0123456789abcdefgh".into()),
    ];
    for (to, echo) in echoes {
        for (status, code) in [(400, 1), (403, 3)] {
            site.behave();
            site.misbehave(json!({"status": status, "body": format!("bad key {echo} in record-content")}));
            let sent = site.send(to, ga4_line(status)).await.exits(code);
            assert!(!sent.stderr.lines().any(|line| line.contains("WARN") && line.contains("record-content")));
            seen += &format!("{sent:?} {:?}", site.failures(&sent.json()).await);
        }
        seen += &site.cuttle(&["check", "data", "--to", to]).await.exits(0).stdout;
    }
    assert!(seen.contains("bad key [hidden]"));
    for secret in ["s3cret", "header-secret", "query-secret", "T0123456789abcdefgh"] {
        assert!(!seen.contains(secret), "{secret} in {seen}");
    }
    let ledger = ["ledger.sqlite", "ledger.sqlite-wal"]
        .map(|name| std::fs::read(site.path(".cuttle").join(name)).unwrap_or_default());
    assert!(!String::from_utf8_lossy(&ledger.concat()).contains("header-secret"));
}
