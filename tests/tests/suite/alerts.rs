use cuttle_tests::samples::{http, http_line, lines, with};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};

use crate::{assert_has, counts};

async fn site(webhooks: &[Value]) -> Site {
    let mut site = Site::new().await;
    site.set_env("HOOKS", &(site.sandbox.url() + "/alerts"));
    let webhooks: Vec<_> =
        webhooks.iter().map(|more| with(json!({"kind": "webhook", "url": "${env:HOOKS}/a"}), more.clone())).collect();
    site.configure(json!({"HTTP": {"a": http(json!({})), "b": http(json!({}))}, "alerts": webhooks}));
    site
}

pub(crate) fn events(site: &Site) -> Vec<String> {
    site.records("ALERTS").iter().map(|alert| alert["event"].as_str().unwrap().to_owned()).collect()
}

#[tokio::test]
async fn each_trouble_with_a_file_is_told_once_with_a_remedy_and_without_its_records() {
    let site = site(&[json!({"failedShare": 0.1})]).await;
    site.misbehave(json!({"contains": "bad", "status": 400, "body": "bad-private@example.com is no lead"}));
    for (to, content, exit) in [
        ("HTTP.a", lines(40, http_line), 0),
        ("HTTP.a", lines(41, http_line), 0),
        ("HTTP.a", lines(39, http_line) + r#"{"a": "bad-private@example.com"}"#, 1),
        ("HTTP.a", lines(9, http_line), 0),
        ("HTTP.b", lines(2, http_line) + r#"{"a": "bad-private@example.com"}"#, 1),
        ("HTTP.b", String::new(), 0),
        ("HTTP.c", lines(1, http_line), 2),
    ] {
        site.send(to, &content).await.exits(exit);
        site.send(to, &content).await.exits(exit);
    }
    assert_eq!(events(&site), ["low", "failing", "empty", "unusable"]);
    let alerts = site.records("ALERTS");
    assert_eq!(
        (&alerts[0]["what"], &alerts[1]["subject"]),
        (&json!("data has 9 rows, where 40 are usual."), &json!("HTTP.b"))
    );
    assert_has(&alerts[1]["remedy"], &format!("cuttle replay {}", alerts[1]["fileId"].as_str().unwrap()));
    assert!(!json!(alerts).to_string().contains("private"));
}

#[tokio::test]
async fn slack_and_teams_get_their_own_shapes_in_which_a_name_stays_text() {
    let site = site(&["slack", "teams"].map(
        |kind| json!({"kind": kind, "url": format!("${{env:HOOKS}}/{kind}"), "success": true, "only": ["HTTP.a"]}),
    ))
    .await;
    site.write("<!channel>", http_line(1));
    for to in ["HTTP.a", "HTTP.b"] {
        site.cuttle(&["send", "<!channel>", "--to", to]).await.exits(0);
    }
    let mut alerts = site.records("ALERTS");
    alerts.sort_by_key(|alert| alert["text"].is_null());
    assert_eq!(alerts.len(), 2);
    assert_has(&alerts[0]["text"], "&lt;!channel&gt; is delivered: 1 accepted");
    assert_has(&alerts[1]["attachments"][0]["content"]["body"][0]["inlines"][0]["text"], "<!channel> is delivered");
}

#[tokio::test]
async fn a_hold_and_a_silence_are_each_told_once_across_restarts_and_processes() {
    let site = site(&[json!({"expect": {"HTTP.b": 0.0005}})]).await;
    site.misbehave(json!({"api": "HTTP", "status": 403, "body": "row-1- is private"}));
    site.drop_file("API{HTTP}_config{a}", http_line(1));
    let pair = || ["run", "run"].map(|command| site.start(&[command]));
    let first = pair();
    site.until_received("ALERTS", 2).await;
    for process in first {
        process.signal("INT").await;
    }
    let _second = pair();
    // A later incident shows that the sweeps have looked again.
    site.drop_file("no tags", "");
    site.until_received("ALERTS", 3).await;
    let mut told = events(&site);
    told.sort();
    assert_eq!(told, ["held", "silent", "unusable"]);
    assert!(!json!(site.records("ALERTS")).to_string().contains("row-1-"));
}

#[tokio::test]
async fn a_webhook_that_is_down_stops_no_delivery_and_gets_its_alert_later() {
    let site = site(&[json!({"success": true, "url": "${env:HOOKS}/T0123456789abcdefghij"})]).await;
    site.misbehave(json!({"api": "ALERTS", "status": 500, "body": "no hook T0123456789abcdefghij"}));
    let sent = site.send("HTTP.a", lines(3, http_line)).await.exits(0).says("tried again");
    assert!(counts(&sent.json()).1 == [3, 3, 0, 0] && !sent.stderr.contains("abcdefghij"));
    site.behave();
    let _run = site.start(&["run"]);
    until("the alert", async || events(&site) == ["success"]).await;
}

#[tokio::test]
async fn waits_that_follow_one_another_are_one_incident() {
    let site = site(&[json!({"heldMinutes": 0.15})]).await;
    site.misbehave(json!({"api": "HTTP", "status": 429, "retryAfter": 6, "times": 3}));
    site.drop_file("API{HTTP}_config{a}", http_line(1));
    let _run = site.start(&["run"]);
    site.finished(1).await;
    assert_eq!(events(&site), ["held"]);
}

#[tokio::test]
async fn an_alert_in_hand_at_a_stop_is_not_left_waiting() {
    let site = site(&[json!({})]).await;
    site.misbehave(json!({"api": "ALERTS", "delayMs": 2000, "status": 503, "times": 1}));
    site.drop_file("API{HTTP}_config{c}", http_line(1));
    let running = site.start(&["run"]);
    until("the first try", async || !site.uploads("ALERTS").is_empty()).await;
    running.signal("TERM").await;
    let _running = site.start(&["run"]);
    site.until_received("ALERTS", 1).await;
    assert_eq!(events(&site), ["unusable"]);
}
