use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use cuttle_tests::samples::{lines, sha256};
use cuttle_tests::{Site, contracts, until};
use serde_json::{Value, json};

use crate::{assert_has, coded, counts};

fn event(number: u64) -> String {
    json!({"gclid": format!("{}-{number}-", if number == 8 { "unknown" } else { "click" }), "eventTimestamp": "2026-03-01T09:15:00Z"}).to_string()
}

#[tokio::test]
async fn named_rows_are_taken_out_and_a_row_that_fails_later_joins_the_failures() {
    let site = Site::for_target("DM_EVENTS", json!({})).await;
    [2, 3, 5].iter().for_each(|line| site.misbehave(json!({"refuseRows": format!("click-{line}-")})));
    let status = site.send("DM_EVENTS.a", lines(10, event)).await.exits(1).json();
    assert_eq!(
        (counts(&status).1, &status["numberOfUnconfirmed"], site.uploads("DM_EVENTS").len()),
        ([10, 7, 3, 0], &json!(7), 3)
    );
    site.on("status", &status, &[]).await.says("may yet be refused");
    let _run = site.start(&["run"]);
    until("the confirmation", async || site.statuses().await[0]["numberOfUnconfirmed"] == 0).await;
    assert_eq!(counts(&site.statuses().await[0]), ("done", [10, 6, 4, 0]));
    let failed = [(2, "INVALID_FORMAT"), (3, "INVALID_FORMAT"), (5, "INVALID_FORMAT"), (8, "CLICK_NOT_FOUND")];
    assert_eq!(site.failed_lines(&status).await, coded(&failed));
    assert_eq!(contracts::check_all(&site.sandbox.world()), 4);
}

#[tokio::test]
async fn records_of_aclc_and_cm_become_events() {
    let site = Site::for_target("DM_EVENTS", json!({"dmConfig": {"customVariables": ["U1"]}})).await;
    let ads = json!({"gclid": "g", "conversion_date_time": "2026-03-01 10:15:00+01:00", "conversion_value": "5", "order_id": 7, "hashed_email": ["a@example.com"],
        "consent": {"ad_user_data": "GRANTED"}, "cart_data": {"merchant_id": 1, "items": [{"product_id": "p", "quantity": 2, "unit_price": 1.5}]}});
    let cm = |id: &str| {
        json!({"dclid": id, "timestampMicros": "1772356500000000", "ordinal": "1", "value": 2, "quantity": 1, "U1": "x", "adUserDataConsent": "DENIED",
        "userIdentifiers": {"hashedPhoneNumber": "+1 (800) 555-0101", "addressInfo": {"hashedFirstName": "Ada", "hashedLastName": "King", "countryCode": "gb", "postalCode": "N1"}}})
    };
    site.send("DM_EVENTS.a", format!("{ads}\n{}\n{}", cm("d1"), cm("d2"))).await.exits(0);
    let [ads, one, two] = &site.records("DM_EVENTS")[..] else { panic!("not three events") };
    assert_eq!(
        [&ads["eventTimestamp"], &ads["transactionId"], &ads["conversionValue"]],
        [&json!("2026-03-01T09:15:00Z"), &json!("7"), &json!(5)]
    );
    assert_eq!(ads["userData"], json!({"userIdentifiers": [{"emailAddress": sha256("a@example.com")}]}));
    assert_eq!([&ads["consent"]["adUserData"], &one["consent"]["adUserData"]], ["CONSENT_GRANTED", "CONSENT_DENIED"]);
    let address =
        json!({"givenName": sha256("ada"), "familyName": sha256("king"), "regionCode": "GB", "postalCode": "N1"});
    assert_eq!(
        one["userData"]["userIdentifiers"],
        json!([{"phoneNumber": sha256("+18005550101")}, {"address": address}])
    );
    assert_eq!(
        (&one["eventTimestamp"], &one["customVariables"]),
        (&ads["eventTimestamp"], &json!([{"variable": "U1", "value": "x"}]))
    );
    assert_ne!(one["transactionId"], two["transactionId"], "a constant ordinal must not merge two events");
    assert_eq!(site.uploads("DM_EVENTS").len(), 1);
    assert!(contracts::check_all(&site.sandbox.world()) >= 1);
}

#[tokio::test]
async fn members_of_different_kinds_go_in_different_requests_and_can_be_removed() {
    let site = Site::for_target(
        "DM_AUDIENCE",
        json!({"dmConfig": {"operation": "remove", "consent": {"adUserData": "GRANTED"}}}),
    )
    .await;
    site.send("DM_AUDIENCE.a", "email,mobileId\na@example.com,\n,AAAA-1\n").await.exits(0);
    assert!(site.uploads("DM_AUDIENCE").iter().all(|seen| seen.uri.ends_with(":remove") && seen.stored == 1));
    assert_eq!(site.uploads("DM_AUDIENCE").len(), 2);
    assert!(contracts::check_all(&site.sandbox.world()) >= 2);
}

#[tokio::test]
async fn terms_that_are_not_accepted_hold_the_queue() {
    let site = Site::for_target("DM_AUDIENCE", json!({"dmConfig": {"acceptCustomerMatchTerms": null}})).await;
    assert_has(
        &site.send("DM_AUDIENCE.a", "email\na@example.com\n").await.exits(3).json()["held"]["reason"],
        "terms_of_service",
    );
}

fn destination(account: &str, id: &str) -> Value {
    let account = json!({"accountType": "GOOGLE_ADS", "accountId": account});
    json!({"dmConfig": {"destinations": [{"operatingAccount": account, "productDestinationId": id}]}})
}

#[tokio::test]
async fn a_fault_of_the_account_or_the_config_holds_the_queue_though_google_names_a_row() {
    for (api, more, cause) in [
        ("DM_EVENTS", destination("7777777777", "1"), "TERMS_NOT_SIGNED"),
        ("DM_EVENTS", destination("8888888888", "1"), "FOR_LEADS"),
        ("DM_AUDIENCE", destination("7777777777", "1"), "TERMS_NOT_SIGNED"),
        ("DM_EVENTS", json!({"dmConfig": {"event": {"eventSource": "STORE"}}}), "event_source"),
    ] {
        let site = Site::for_target(api, more).await;
        let file = lines(5, |n| json!({"hashedEmail": format!("u{n}@example.com")}).to_string());
        let status = site.send(&format!("{api}.a"), file).await.exits(3).json();
        assert_has(&status["held"]["reason"], cause);
        assert_eq!(counts(&status).1, [5, 0, 0, 5]);
        assert_eq!(site.uploads(api).len(), 1, "{cause}");
    }
}

#[tokio::test]
async fn an_unknown_fault_of_a_destination_fails_only_a_row_that_chose_it() {
    let violation = json!({"field": "events.events[0].destination_references[0]", "reason": "NOT_FOUND"});
    let body = json!({"error": {"code": 400, "details": [{"fieldViolations": [violation]}]}});
    for (references, exit) in [(json!(null), 3), (json!(["other"]), 1)] {
        let site = Site::for_target("DM_EVENTS", json!({})).await;
        site.misbehave(json!({"status": 400, "body": body.to_string()}));
        site.send("DM_EVENTS.a", json!({"gclid": "g", "destinationReferences": references}).to_string())
            .await
            .exits(exit);
    }
}

#[tokio::test]
async fn events_for_an_action_that_is_too_new_all_wait_after_one_request() {
    let site = Site::for_target("DM_EVENTS", destination("1234567890", "999")).await;
    let status = site.send("DM_EVENTS.a", lines(5, event)).await.exits(3).json();
    assert_has(&status["held"]["reason"], "CONVERSION_ACTION_TOO_RECENTLY_CREATED");
    assert_eq!(counts(&status).1, [5, 0, 0, 5]);
    assert_eq!(site.uploads("DM_EVENTS").len(), 1);
}

#[tokio::test]
async fn a_clicks_ip_address_customer_type_and_session_attributes_are_sent() {
    let site = Site::for_target("DM_EVENTS", json!({})).await;
    let pairs = json!({"key_value_pairs": [{"session_attribute_key": "gad_source", "session_attribute_value": "1"}]});
    let record = json!({"gclid": "g", "user_ip_address": "192.0.2.1", "customer_type": "NEW", "session_attributes_key_value_pairs": pairs});
    site.send("DM_EVENTS.a", record.to_string()).await.exits(0);
    let encoded = BASE64_URL_SAFE_NO_PAD.encode(r#"{"gad_source":"1"}"#);
    let table = format!("gclid,User IP Address,Customer Type,Session Attributes Encoded\ng,192.0.2.1,new,{encoded}\n");
    site.send("DM_EVENTS.a", table).await.exits(0);
    let ids = json!({"gclid": "g", "sessionAttributes": encoded, "landingPageDeviceInfo": {"ipAddress": "192.0.2.1"}});
    let brief = |event: &Value| json!([event["adIdentifiers"], event["userProperties"]]);
    let sent: Vec<_> = site.records("DM_EVENTS").iter().map(brief).collect();
    assert_eq!(sent, vec![json!([ids, {"customerType": "NEW"}]); 2]);
    assert!(contracts::check_all(&site.sandbox.world()) >= 2);
}

#[tokio::test]
async fn a_denial_under_the_header_of_googles_templates_reaches_each_of_its_targets() {
    for (api, columns, cells, place, denied) in [
        ("DM_EVENTS", "gclid,eventTimestamp", "g,2026-03-01T09:15:00Z", "/consent/adUserData", "CONSENT_DENIED"),
        ("DM_AUDIENCE", "email", "a@example.com", "/consent/adUserData", "CONSENT_DENIED"),
        ("CM", "gclid,value", "g,1", "/adUserDataConsent", "DENIED"),
        ("SA", "clickId", "g", "/adUserDataConsent", "DENIED"),
        ("MP_GA4", "client_id", "1.2", "/consent/ad_user_data", "DENIED"),
    ] {
        let site = Site::for_target(api, json!({})).await;
        site.send(&format!("{api}.a"), format!("{columns},Ad User Data\n{cells},Denied\n")).await.exits(0);
        assert_eq!(site.records(api)[0].pointer(place), Some(&json!(denied)), "{api}");
    }
}
