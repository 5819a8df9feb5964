//! "Done" is true: a trial, a provisional answer and a delivery are different things.

use cuttle_tests::Site;
use cuttle_tests::samples::{cm, cm_line, example, ga4, ga4_line, http, http_line, lines, numbers};
use serde_json::{Value, json};

fn says(status: &Value) -> (Value, Value, Value) {
    (status["trial"].clone(), status["numberOfAccepted"].clone(), status["numberOfDelivered"].clone())
}

#[tokio::test]
async fn a_validation_run_is_no_delivery_and_the_same_file_then_goes_for_real_once() {
    let site = Site::new().await;
    let configure = |debug: bool| {
        let alerts = json!([{"kind": "webhook", "url": site.sandbox.url() + "/alerts/a", "success": true}]);
        site.configure(json!({"MP_GA4": {"a": ga4(json!({"debug": debug}))}, "alerts": alerts}));
    };
    configure(true);
    let trial = site.send("MP_GA4.a", lines(3, ga4_line)).await.exits(0).json();
    assert_eq!(says(&trial), (json!("validation"), json!(3), json!(0)));
    site.on("status", &trial, &[]).await.says("nothing was delivered");
    site.cuttle(&["status"]).await.says("done (validation only)");
    assert_eq!(crate::alerts::events(&site), [""; 0]);

    configure(false);
    let real = site.send("MP_GA4.a", lines(3, ga4_line)).await.exits(0).says("sent anew").json();
    assert_eq!(says(&real), (Value::Null, json!(3), json!(3)));
    assert_eq!(crate::alerts::events(&site), ["success"]);
    for debug in [true, false] {
        configure(debug);
        site.send("MP_GA4.a", lines(3, ga4_line)).await.exits(0).says("nothing is sent");
    }
    assert_eq!(site.records("MP_GA4").len(), 3);
}

#[tokio::test]
async fn another_endpoint_or_account_is_another_destination_and_a_new_rate_is_not() {
    let trial_site = Site::new().await;
    trial_site.sandbox.world().says_who_it_is = true;
    let mut site = Site::with_config(json!({"CM": {"a": cm(json!({"qps": 10, "endpoint": "${env:API}"}))}})).await;
    site.set_env("API", &trial_site.sandbox.url());
    assert_eq!(says(&site.send("CM.a", cm_line(1)).await.exits(0).json()), (json!("sandbox"), json!(1), json!(0)));
    site.set_env("API", &site.sandbox.url());
    assert_eq!(says(&site.send("CM.a", cm_line(1)).await.exits(0).json()), (Value::Null, json!(1), json!(1)));

    site.configure(json!({"CM": {"a": cm(json!({"qps": 9, "mapping": {"value": "value"}}))}}));
    site.send("CM.a", cm_line(1)).await.exits(0).says("nothing is sent");
    site.configure(
        json!({"CM": {"a": cm(json!({"qps": 10, "cmConfig": {"conversion": {"floodlightActivityId": 23}}}))}}),
    );
    site.send("CM.a", cm_line(1)).await.exits(0);
    assert_eq!((trial_site.records("CM").len(), site.records("CM").len()), (1, 2));
}

#[tokio::test]
async fn the_failures_of_a_validation_run_are_not_replayed_into_a_delivery() {
    let site = Site::with_config(json!({"MP_GA4": {"a": ga4(json!({"debug": true}))}})).await;
    site.misbehave(json!({"refuseRows": "T2"}));
    let trial = site.send("MP_GA4.a", lines(3, ga4_line)).await.exits(1).json();
    site.behave();
    site.configure(json!({"MP_GA4": {"a": ga4(json!({}))}}));
    site.on("replay", &trial, &[]).await.exits(3).says("have only been validated");
    site.send("MP_GA4.a", lines(3, ga4_line)).await.exits(0);
    assert_eq!(site.records("MP_GA4").len(), 3);
}

#[tokio::test]
async fn debug_is_refused_where_it_would_send_for_real_but_for_tentacles_codes() {
    let site = Site::with_config(
        json!({"HTTP": {"a": http(json!({"debug": true}))}, "CM": {"a": cm(json!({"qps": 10, "debug": true}))}}),
    )
    .await;
    site.send("HTTP.a", http_line(1)).await.exits(2).says("HTTP.a.debug cannot be used");
    assert!(site.uploads("HTTP").is_empty());
    site.send("CM.a", cm_line(1)).await.exits(0).says("CM.a.debug does nothing");
}

async fn stopped_with(site: &Site, signal: &str) -> Value {
    site.write("wrong", lines(400, |n| http_line(1000 + n)));
    let sending = site.start(&["send", "wrong", "--to", "HTTP.a", "--json"]);
    site.until_received("HTTP", 1).await;
    sending.signal(signal).await.exits(130).json()
}

#[tokio::test]
async fn a_file_stopped_with_ctrl_c_waits_for_a_person_whatever_else_is_sent() {
    let site = crate::commands::http_site(json!({"qps": 20})).await;
    let wrong = stopped_with(&site, "INT").await;
    crate::assert_has(&wrong["held"]["reason"], "Ctrl-C");
    let arrived = site.records("HTTP").len();
    site.configure(json!({"HTTP": {"a": http(json!({}))}}));
    site.send("HTTP.a", http_line(1)).await.exits(0);
    let _run = site.start(&["run"]);
    site.drop_file("API{HTTP}_config{a}", http_line(2));
    site.finished(2).await;
    assert_eq!(site.records("HTTP").len(), arrived + 2);

    site.cuttle(&["resume", "HTTP.a"]).await.exits(0);
    site.finished(3).await;
    assert_eq!(site.records("HTTP").len(), 402);
}

#[tokio::test]
async fn send_names_an_unfinished_file_that_it_goes_on_with() {
    let site = crate::commands::http_site(json!({"qps": 20})).await;
    stopped_with(&site, "TERM").await;
    site.configure(json!({"HTTP": {"a": http(json!({}))}}));
    site.send("HTTP.a", http_line(1)).await.exits(0).says("Also going on with the unfinished file wrong");
}

fn event(gclid: &str) -> String {
    json!({"gclid": gclid, "eventTimestamp": "2026-03-01T09:15:00Z"}).to_string() + "\n"
}

async fn provisionally_accepted(site: &Site) -> Value {
    let status = site.send("DM_EVENTS.a", event("click-1") + &event("unknown-2")).await.exits(0).json();
    assert_eq!(says(&status), (Value::Null, json!(2), json!(0)));
    status
}

#[tokio::test]
async fn wait_follows_a_file_to_its_late_verdicts() {
    let site = Site::for_target("DM_EVENTS", json!({})).await;
    let status = provisionally_accepted(&site).await;
    site.on("status", &status, &[]).await.says("data: unconfirmed").says("cuttle wait");
    // The verdicts are asked for whatever has become of the entry since.
    site.configure(json!({"DM_EVENTS": {"a": example("DM_EVENTS", json!({"debug": true}))}}));
    let last = site.cuttle(&["wait", "data", "--json"]).await.exits(1).json();
    assert_eq!(says(&last), (Value::Null, json!(1), json!(1)));
}

#[tokio::test]
async fn any_later_send_asks_for_late_verdicts_and_tells_of_refusals() {
    let site =
        Site::with_config(json!({"DM_EVENTS": {"a": example("DM_EVENTS", json!({}))}, "HTTP": {"a": http(json!({}))}}))
            .await;
    let status = provisionally_accepted(&site).await;
    tokio::time::sleep(std::time::Duration::from_secs(10)).await;
    site.send("HTTP.a", http_line(1)).await.exits(0).says("has since refused 1 record of data");
    assert_eq!(site.failed_lines(&status).await, crate::coded(&[(2, "CLICK_NOT_FOUND")]));
}

#[tokio::test]
async fn wait_says_why_it_cannot_ask() {
    let site = Site::for_target("DM_EVENTS", json!({})).await;
    let status = provisionally_accepted(&site).await;
    site.misbehave(json!({"unauthorized": true, "lookUps": true}));
    site.on("wait", &status, &[]).await.exits(3).says("401");
}

#[tokio::test]
async fn rows_that_a_source_sent_to_the_sandbox_are_pulled_again_for_the_real_destination() {
    let trial_site = Site::new().await;
    trial_site.sandbox.world().says_who_it_is = true;
    let site = Site::new().await;
    let watermark = json!({"field": "updated", "param": "since"});
    let source = json!({"kind": "rest", "url": site.sandbox.url() + "/rest/orders", "records": "data", "watermark": watermark, "to": "HTTP.a"});
    for (orders, destination) in [(2, &trial_site), (4, &site), (6, &trial_site), (7, &trial_site), (8, &site)] {
        crate::sources::serve(&site, "orders", orders);
        site.configure(
            json!({"HTTP": {"a": http(json!({"endpoint": destination.sandbox.url()}))}, "sources": {"orders": source}}),
        );
        site.cuttle(&["pull", "orders"]).await.exits(0);
    }
    assert_eq!(numbers(&trial_site.records("HTTP")), [1, 2, 5, 6, 7]);
    assert_eq!(numbers(&site.records("HTTP")), [1, 2, 3, 4, 5, 6, 7, 8]);
}

#[tokio::test]
async fn a_copy_made_for_a_mistyped_address_does_not_go_to_the_right_one() {
    for sends_again in [true, false] {
        let site = crate::commands::http_site(json!({})).await;
        site.send("HTTP.a", http_line(1)).await.exits(0);
        site.configure(json!({"HTTP": {"a": http(json!({"url": "https://api.invalid/typo"}))}}));
        site.send("HTTP.a", http_line(1)).await.exits(3);
        site.configure(json!({"HTTP": {"a": http(json!({}))}}));
        if sends_again {
            site.send("HTTP.a", http_line(1)).await.exits(0).says("nothing is sent");
        }
        let _run = site.start(&["run"]);
        let copy = site.finished(2).await.remove(0);
        assert_eq!(site.failed_lines(&copy).await[0].1, if sends_again { "CANCELED" } else { "SENT_BEFORE" });
        assert_eq!(site.records("HTTP").len(), 1);
    }
}

#[tokio::test]
async fn a_route_and_to_name_the_same_sending() {
    let site =
        Site::with_config(json!({"HTTP": {"a": http(json!({}))}, "routes": [{"pattern": "^data$", "to": "HTTP.a"}]}))
            .await;
    site.send("HTTP.a", http_line(1)).await.exits(0);
    site.cuttle(&["send", "data"]).await.exits(0).says("nothing is sent");
    assert_eq!(site.records("HTTP").len(), 1);
}

#[tokio::test]
async fn an_offline_job_begun_for_one_list_does_not_stand_for_another() {
    let entry = |list: &str| json!({"AOUD": {"a": example("AOUD", json!({"offlineUserDataJobConfig": {"listName": null, "listId": list}}))}});
    let site = Site::with_config(entry("333")).await;
    site.misbehave(json!({"contains": ":addOperations", "status": 403}));
    let begun = site.send("AOUD.a", "hashedEmail\nada@example.com\n").await.exits(3).json();
    site.behave();
    site.configure(entry("444"));
    site.on("wait", &begun, &[]).await.exits(3).says("begun at another destination");

    site.send("AOUD.a", "hashedEmail\nada@example.com\n").await.exits(0);
    let requests = site.sandbox.world().requests("AOUD");
    let created = requests.iter().rfind(|seen| seen.uri.ends_with("offlineUserDataJobs:create")).unwrap();
    assert!(String::from_utf8_lossy(&created.body).contains("userLists/444"));
}
