use cuttle_tests::samples::{example, lines, sha256};
use cuttle_tests::{Site, contracts, until};
use serde_json::{Value, json};

use crate::{assert_has, coded, counts};

fn click(gclid: &str) -> String {
    json!({"gclid": gclid, "conversionDateTime": "2026-03-01 10:15:00+01:00"}).to_string() + "\n"
}

fn member(number: u64) -> String {
    json!({"hashedEmail": format!("u{number}@example.com")}).to_string()
}

#[tokio::test]
async fn partial_failures_land_on_their_rows_and_several_errors_count_once() {
    let site = Site::for_target("ACLC", json!({})).await;
    site.misbehave(json!({"refuseRows": "unknown-twice"}));
    let status =
        site.send("ACLC.a", ["unknown-1", "good", "unknown-twice", "fine"].map(click).concat()).await.exits(1).json();
    assert_eq!(counts(&status), ("done", [4, 2, 2, 0]));
    assert_eq!(site.failed_lines(&status).await, coded(&[(1, "EVENT_NOT_FOUND"), (3, "EVENT_NOT_FOUND")]));
    assert_has(&site.failures(&status).await[1]["message"], "expired event");
}

#[tokio::test]
async fn already_exists_is_success_only_after_our_own_resend() {
    let site = Site::for_target("ACLC", json!({})).await;
    site.misbehave(json!({"drop": true, "times": 1}));
    assert_eq!(site.send("ACLC.a", click("one")).await.exits(0).json()["numberOfResent"], 1);
    let status = site.send("ACLC.a", click("one") + &click("two")).await.exits(1).json();
    assert_eq!(site.failed_lines(&status).await, coded(&[(1, "CLICK_CONVERSION_ALREADY_EXISTS")]));
}

#[tokio::test]
async fn not_allowlisted_points_to_data_manager_and_a_dead_version_to_its_setting() {
    for (more, advice) in
        [(json!({"customerId": "999-999-9999"}), "DM_EVENTS"), (json!({"apiVersion": "v22"}), "`apiVersion`")]
    {
        let site = Site::for_target("ACLC", more).await;
        let status = site.send("ACLC.a", click("one")).await.exits(3).json();
        assert_has(&status["held"]["reason"], advice);
        assert_eq!(counts(&status).1, [1, 0, 0, 1]);
    }
}

#[tokio::test]
async fn a_record_is_one_operation_a_request_has_100_identifiers_and_a_list_name_stays_text() {
    let name = r"O'Brien\'s list' OR user_list.name = 'x";
    let site =
        Site::for_target("ACM", json!({"recordsPerRequest": 100, "customerMatchConfig": {"listName": name}})).await;
    let line =
        |n| json!({"hashed_email": (0..15).map(|at| format!("u{n}.{at}@example.com")).collect::<Vec<_>>()}).to_string();
    site.send("ACM.a", lines(13, line)).await.exits(0);
    site.send("ACM.a", lines(1, member)).await.exits(0);
    let mut stored: Vec<_> = site.uploads("ACM").iter().map(|seen| seen.stored).collect();
    stored.sort_unstable();
    assert_eq!(stored, [1, 1, 6, 6]);
    assert!(site.sandbox.world().state(&format!("ADS/list/{name}")).is_object());
    assert_eq!(site.sandbox.world().state("count/list"), 1);
    assert_eq!(
        site.records("ACM")[13],
        json!({"create": {"userIdentifiers": [{"hashedEmail": sha256("u1@example.com")}]}})
    );
}

#[tokio::test]
async fn an_offline_job_survives_a_kill_at_each_step_without_a_second_job() {
    let kill_at = async |step: &str| {
        let site = Site::for_target("AOUD", json!({"recordsPerRequest": 4})).await;
        site.misbehave(json!({"contains": step, "lookUps": true, "delayMs": 60_000, "times": 1}));
        site.write("size{0.0001}", lines(10, member));
        let command = ["--lease", "2", "send", "size{0.0001}", "--to", "AOUD.a", "--json"];
        let (sending, calls) = (site.start(&command), |step: &str| {
            site.sandbox.world().requests("AOUD").iter().filter(|seen| seen.uri.contains(step)).count()
        });
        until(step, async || calls(step) > 0).await;
        sending.signal("KILL").await;
        let status = site.cuttle(&command).await.exits(0).json();
        assert_eq!((counts(&status).1, calls(":create"), calls(":run")), ([10, 10, 0, 0], 1, 1), "{step}");
        assert_eq!(status["numberOfResent"], site.records("AOUD").len() - 10, "{step}");
    };
    futures::future::join_all([":create", ":addOperations", ":run"].map(kill_at)).await;
}

#[tokio::test]
async fn store_sales_and_carts_have_the_types_of_googles_messages() {
    let job = json!({"type": "STORE_SALES_UPLOAD_FIRST_PARTY", "listName": null, "storeSalesMetadata": {"loyaltyFraction": "0.5", "transactionUploadFraction": 1},
        "transactionAttribute": {"currencyCode": "eur", "conversionAction": "customers/1234567890/conversionActions/1"}});
    let site = Site::with_config(json!({"AOUD": {"a": example("AOUD", json!({"offlineUserDataJobConfig": job}))}, "ACLC": {"a": example("ACLC", json!({}))}})).await;
    site.send("AOUD.a", "email,transaction_attribute.transaction_amount_micros,transactionAttribute.transactionDateTime\nA@example.com,1500000,2026-03-01T10:00:00Z\n").await.exits(0);
    let sale = json!({"transactionAmountMicros": 1_500_000, "transactionDateTime": "2026-03-01 10:00:00+00:00", "currencyCode": "EUR", "conversionAction": "customers/1234567890/conversionActions/1"});
    assert_eq!(site.records("AOUD")[0]["create"]["transactionAttribute"], sale);
    let cart = json!({"merchant_id": 123, "items": [{"product_id": 7, "quantity": "2", "unit_price": "9.5"}]});
    let record = json!({"gbraid": "b", "conversion_date_time": 1_772_359_200, "order_id": 1001, "cart_data": cart, "consent": {"ad_user_data": "granted"}});
    site.send("ACLC.a", record.to_string()).await.exits(0);
    let sent: &Value = &site.records("ACLC")[0];
    assert_eq!(
        sent["cartData"],
        json!({"merchantId": "123", "items": [{"productId": "7", "quantity": 2, "unitPrice": 9.5}]})
    );
    assert!(contracts::check_all(&site.sandbox.world()) > 4);
}

#[tokio::test]
async fn an_offline_job_halves_a_refused_request_and_tries_a_passing_error_again() {
    let site = Site::for_target("AOUD", json!({"qps": 50})).await;
    let passing = json!({"errorCode": {"internalError": "INTERNAL_ERROR"}, "location": {"fieldPathElements": [{"fieldName": "operations", "index": 0}]}});
    site.misbehave(json!({"contains": sha256("u3@example.com"), "status": 400}));
    site.misbehave(json!({"contains": sha256("u4@example.com"), "after": 2, "times": 1, "status": 200, "body": json!({"partialFailureError": {"code": 13, "details": [{"errors": [passing]}]}}).to_string()}));
    let status = site.send("AOUD.a", lines(4, member)).await.exits(1).json();
    assert_eq!((site.failed_lines(&status).await, site.records("AOUD").len()), (coded(&[(3, "HTTP_400")]), 3));
}

#[tokio::test]
async fn a_customer_lists_other_columns_do_not_become_identifiers() {
    let site = Site::for_target("ACM", json!({})).await;
    let status = site.send("ACM.a", "user_id,email,country\n17,a@example.com,US\n").await.exits(0).json();
    assert_eq!(site.records("ACM")[0]["create"]["userIdentifiers"], json!([{"hashedEmail": sha256("a@example.com")}]));
    assert_eq!(status["warnings"], json!({"INCOMPLETE_ADDRESS": 1, "UNUSED_COLUMN:user_id": 1}));
}
