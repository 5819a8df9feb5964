//! The rules of the smaller targets, beyond what `every_target` proves of them all.

use cuttle_tests::samples::{lines, sha256};
use cuttle_tests::{Site, contracts};
use serde_json::{Value, json};

use crate::{assert_has, coded, counts};

#[tokio::test]
async fn search_ads_stores_the_good_rows_of_a_400_and_an_empty_file_updates_availability() {
    let site = Site::for_target("SA", json!({})).await;
    let status = site
        .send("SA.a", "clickId,conversionTimestamp\ngood,2026-03-01T00:00:00Z\nunknown,2026-03-01T00:00:00Z\nfine,\n")
        .await
        .exits(1)
        .json();
    assert_eq!((site.failed_lines(&status).await, site.uploads("SA").len()), (coded(&[(3, "0x00000101")]), 1));
    assert_eq!(site.records("SA")[0]["conversionTimestamp"], "1772323200000");
    site.send("SA.a", "").await.exits(0);
    assert_eq!(site.sandbox.world().state("SA/availabilities")[0]["availabilityTimestamp"].as_str().unwrap().len(), 13);
    assert_eq!(contracts::check_all(&site.sandbox.world()), 2);
    let site = Site::for_target("SA", json!({"saConfig": {"segmentationName": "unknown"}})).await;
    assert_has(
        &site.send("SA.a", "clickId\ngood\n").await.exits(3).json()["held"]["reason"],
        "saConfig.segmentationName",
    );
}

#[tokio::test]
async fn search_ads_must_echo_as_many_conversions_as_it_was_sent() {
    for body in [json!({"conversion": [{"clickId": "a"}]}), json!({"kind": "doubleclicksearch#conversionList"})] {
        let site = Site::for_target("SA", json!({})).await;
        site.misbehave(json!({"status": 200, "body": body.to_string(), "times": 1}));
        let status = site.send("SA.a", "clickId\na\nb\nc\n").await.exits(0).json();
        assert_eq!(site.records("SA").len(), 3, "{body}");
        assert_eq!(status["numberOfResent"], 3);
    }
}

#[tokio::test]
async fn a_sheet_is_pasted_in_pieces_below_its_header_and_formulas_stay_text() {
    let more = json!({"qps": 20, "sheetHeader": "Report\nid,note", "requestLength": 60, "pasteData": {"coordinate": {"rowIndex": 1, "columnIndex": 2}}});
    let site = Site::for_target("GS", more).await;
    site.misbehave(json!({"drop": true, "after": 2, "times": 1}));
    site.send("GS.a", lines(20, |n| format!("{n},\"two\nlines\"")) + "-5,=1+1\n").await.exits(0);
    let grid = site.sandbox.world().state("GS/grid");
    assert_eq!(
        (&grid["rows"], &grid["columns"], grid["cells"].as_object().unwrap().len()),
        (&json!(24), &json!(4), 23)
    );
    assert_eq!(
        [&grid["cells"]["2"], &grid["cells"]["22"], &grid["cells"]["23"]],
        [&json!(["id", "note"]), &json!(["20", "two\nlines"]), &json!(["-5", "=1+1"])]
    );
    assert!(site.uploads("GS").len() > 5);

    let site = Site::for_target("GS", json!({"allowFormulas": true})).await;
    site.send("GS.a", "=1+1\n").await.exits(0);
    assert_eq!(site.records("GS"), [json!([{"formula": "=1+1"}])]);
    assert_has(&site.send("GS.a", "a,\"b\n").await.exits(1).json()["error"], "left as it was");
}

#[tokio::test]
async fn data_import_warns_that_it_is_retired_and_clears_earlier_uploads() {
    let site = Site::for_target("GA", json!({"clearOption": {"max": 1}})).await;
    for row in ["a,1", "b,2", "c,3"] {
        site.send("GA.a", row).await.exits(0).says("retired");
    }
    let uploads = site.sandbox.world().state("GA/uploads");
    assert_eq!(
        uploads.as_array().unwrap().iter().map(|upload| &upload["id"]).collect::<Vec<_>>(),
        ["upload2", "upload3"]
    );
    assert!(contracts::check_all(&site.sandbox.world()) > 9);
}

#[tokio::test]
async fn a_message_is_filled_from_its_record_and_values_cannot_break_out() {
    let site = Site::for_target(
        "PB",
        json!({"message": r#"{"who": "${user.name}", "n": ${n}}"#, "attributes": {"status": "${lacking}"}}),
    )
    .await;
    let status = site
        .send("PB.a", json!({"user": {"name": r#"a", "x": "${env:HOME}"#}, "n": 9_007_199_254_740_993u64}).to_string())
        .await
        .exits(0)
        .json();
    let data: Value = site.records("PB")[0]["data"].as_str().unwrap().parse().unwrap();
    assert_eq!(data, json!({"who": r#"a", "x": "${env:HOME}"#, "n": 9_007_199_254_740_993u64}));
    assert_eq!(status["warnings"]["UNFILLED_PLACEHOLDER"], 1);
}

#[tokio::test]
async fn a_missing_topic_is_created_and_the_right_to_publish_is_enough_for_one_that_exists() {
    let site = Site::for_target("PB", json!({})).await;
    let first = site.send("PB.a", r#"{"id":1,"status":"won"}"#).await.exits(0).json();
    let second = site.send("PB.a", r#"{"id":2,"status":"won"}"#).await.exits(0).json();
    assert_eq!([&first["warnings"], &second["warnings"]], [&json!({"TOPIC_CREATED": 1}), &json!({})]);
    assert_eq!(contracts::check_all(&site.sandbox.world()), 5);

    let site = Site::for_target("PB", json!({"topic": "projects/publish-only/topics/orders"})).await;
    site.send("PB.a", r#"{"id":1,"status":"won"}"#).await.exits(0);
    assert_eq!(site.records("PB").len(), 1);
}

#[tokio::test]
async fn a_topic_that_may_not_be_created_holds_the_queue() {
    let site = Site::for_target("PB", json!({})).await;
    site.misbehave(json!({"lookUps": true, "after": 1, "status": 403}));
    assert_has(&site.send("PB.a", r#"{"id":1}"#).await.exits(3).json()["held"]["reason"], "may not create it");
}

#[tokio::test]
async fn an_empty_cell_does_not_move_a_functions_later_arguments() {
    let site = Site::for_target("CF", json!({})).await;
    site.send("CF.a", "args.0,args.1,args.2\na,,c\n").await.exits(0);
    assert_eq!(site.records("CF")[0]["args"], json!(["a", null, "c"]));
}

#[tokio::test]
async fn tiktok_gets_the_ids_of_products_and_shops_as_text() {
    let site = Site::for_target("TIKTOK", json!({})).await;
    let properties =
        json!({"shop_id": 7, "content_id": 8, "content_ids": [9], "contents": [{"content_id": 10, "price": 2}]});
    site.send("TIKTOK.a", json!({"email": "a@example.com", "properties": properties}).to_string()).await.exits(0);
    let header = "email,properties.shop_id,properties.content_id,properties.content_ids,properties.contents.0.content_id,properties.contents.0.price";
    site.send("TIKTOK.a", format!("{header}\na@example.com,7,8,[9],10,2\n")).await.exits(0);
    let expected = json!({"shop_id": "7", "content_id": "8", "content_ids": ["9"], "contents": [{"content_id": "10", "price": 2}], "currency": "EUR"});
    let sent: Vec<_> = site.records("TIKTOK").iter().map(|event| event["properties"].clone()).collect();
    assert_eq!(sent, vec![expected; 2]);
}

#[tokio::test]
async fn a_function_gets_an_id_token_and_transposed_arguments_and_its_results_are_kept() {
    let site =
        Site::for_target("CF", json!({"recordsPerRequest": 3, "auth": {"accessToken": null, "keyFile": "key.json"}}))
            .await;
    site.write("key.json", crate::credentials::service_account_key(&site).await.to_string());
    site.send("CF.a", lines(3, |n| json!({"id": n, "url": "http://127.0.0.1:1/", "args": [n * 10, "x"]}).to_string()))
        .await
        .exits(0);
    assert_eq!(site.records("CF"), [json!({"functionName": "score", "args": [[10, 20, 30], ["x", "x", "x"]]})]);
    let results: Vec<Value> = site.folder_text("scores").lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(
        results.iter().map(|line| json!([line["id"], line["result"]])).collect::<Value>(),
        json!([[1, 10], [2, 20], [3, 30]])
    );
}

const PERSON: &str = "email,phone,first_name,city,zip,country_code,value\n Jo.Ann+x@Gmail.com ,+1 (800) 555-0101,Jo-Ann,New York,10001-1234,US,5\n";

#[tokio::test]
async fn meta_and_tiktok_each_hash_by_their_own_rules() {
    let (meta, tiktok) = (Site::for_target("META", json!({})).await, Site::for_target("TIKTOK", json!({})).await);
    meta.send("META.a", PERSON).await.exits(0);
    tiktok.send("TIKTOK.a", PERSON).await.exits(0);
    let [email, name, zip] = ["jo.ann+x@gmail.com", "joann", "10001"].map(sha256);
    assert_eq!(
        meta.records("META")[0]["user_data"],
        json!({"em": email, "ph": sha256("18005550101"), "fn": name, "ct": sha256("newyork"), "zp": zip, "country": sha256("us")})
    );
    assert_eq!(
        tiktok.records("TIKTOK")[0]["user"],
        json!({"email": email, "phone": sha256("+18005550101"), "first_name": name, "city": "newyork", "zip_code": zip, "country": "us"})
    );
}

#[tokio::test]
async fn an_event_that_is_too_old_fails_here_and_spares_its_request() {
    let event = |days: i64| {
        json!({"event_time": jiff::Timestamp::now().as_second() - days * 86_400, "user_data": {"em": "a@example.com"}, "user": {"email": "a@example.com"}}).to_string() + "\n"
    };
    for (api, more) in [("META", json!({})), ("TIKTOK", json!({"tiktokConfig": {"maxAgeDays": 62}}))] {
        let site = Site::for_target(api, more).await;
        let status = site.send(&format!("{api}.a"), [61, 63, 0].map(event).concat()).await.exits(1).json();
        assert_eq!((site.failed_lines(&status).await, site.uploads(api).len()), (coded(&[(2, "EVENT_TOO_OLD")]), 1));
    }
}

#[tokio::test]
async fn http_fills_its_url_and_body_from_the_record_and_escapes_for_each() {
    let more = json!({"url": "https://api.invalid/http/users/${id}?note=${note}", "method": "PUT", "body": {"text": "is ${note}", "n": "${n}"}, "auth": {"basic": {"user": "u", "password": "p"}}, "headers": null});
    let site = Site::for_target("HTTP", more).await;
    let status = site
        .send(
            "HTTP.a",
            [json!({"id": "a/b", "note": "x&y=\"z\"", "n": 1}), json!({"id": "..", "note": "x"}), json!({"note": "x"})]
                .map(|record| format!("{record}\n"))
                .concat(),
        )
        .await
        .exits(1)
        .json();
    let seen = &site.uploads("HTTP")[0];
    assert_eq!((&*seen.method, &*seen.uri), ("PUT", "/http/users/a%2Fb?note=x%26y%3D%22z%22"));
    assert_eq!(
        (site.records("HTTP"), seen.headers["authorization"].to_str().unwrap()),
        (vec![json!({"text": "is x&y=\"z\"", "n": 1})], "Basic dTpw")
    );
    assert_eq!(site.failed_lines(&status).await, coded(&[(2, "VALUE_INVALID"), (3, "MISSING_FIELD")]));
}

#[tokio::test]
async fn http_sends_ndjson_with_client_credentials_and_a_key_that_survives_a_resend() {
    let site = Site::new().await;
    let oauth = json!({"tokenUrl": site.sandbox.url() + "/token", "clientId": "id", "clientSecret": "secret"});
    site.configure(json!({"HTTP": {"a": {"url": "https://api.invalid/http/private", "bodyFormat": "ndjson", "recordsPerRequest": 2, "auth": {"oauth": oauth}, "idempotencyHeader": "Idempotency-Key"}}}));
    site.misbehave(json!({"drop": true, "times": 1}));
    assert_eq!(
        counts(&site.send("HTTP.a", lines(4, |n| format!("{{\"n\":{n}}}"))).await.exits(0).json()).1,
        [4, 4, 0, 0]
    );
    assert_eq!(site.uploads("HTTP")[0].body, "{\"n\":1}\n{\"n\":2}\n");
    assert_eq!(
        (site.uploads("HTTP").len(), site.records("HTTP").len(), site.sandbox.world().tokens_issued()),
        (3, 4, 1)
    );
}
