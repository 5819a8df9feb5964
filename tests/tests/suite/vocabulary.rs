//! One export serves every target, and what it states arrives as stated, or not at all.

use cuttle_tests::Site;
use cuttle_tests::samples::{example, sha256};
use serde_json::{Value, json};

use crate::{assert_has, coded, counts};

/// An hour ago, since Meta takes nothing old.
fn recently() -> jiff::Timestamp {
    jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() - 3600).unwrap()
}

fn as_json(table: &str) -> String {
    let mut lines = table.lines().map(|line| line.split(','));
    let header = lines.next().unwrap();
    lines.map(|cells| format!("{}\n", Value::from_iter(header.clone().zip(cells)))).collect()
}

/// Sends a table to a target's example entry, and gives the status and the records that arrived.
async fn send(api: &str, more: Value, file: &str, exit: i32) -> (Site, Value, Vec<Value>) {
    let site = Site::for_target(api, more).await;
    let status = site.send(&format!("{api}.a"), file).await.exits(exit).json();
    let records = site.records(api);
    (site, status, records)
}

#[tokio::test]
async fn one_shop_export_gives_each_target_the_same_order_time_amount_and_consent() {
    let time = recently();
    let written = time.to_zoned(jiff::tz::TimeZone::fixed(jiff::tz::offset(-5))).strftime("%F %T %z").to_string();
    let table = format!(
        "Name,Email,Financial Status,Paid at,Currency,Subtotal,Total,Created at,Billing Name,Billing Country,Shipping Country,Google Click ID,Ad User Data\n\
         #1001,ada@example.com,paid,2026-01-01 00:00:00 -0500,USD,40.00,49.90,{written},Ada Lovelace,US,CA,click1,Granted\n\
         #1002,bob@example.com,paid,2026-01-01 00:00:00 -0500,USD,10.00,12.00,{written},Bob Babbage,US,CA,click2,Denied\n"
    );
    let seconds = time.as_second();
    for file in [as_json(&table), table] {
        for (api, expected, consent) in [
            (
                "ACLC",
                json!({"/orderId": "#1001", "/conversionDateTime": time.strftime("%F %T+00:00").to_string(), "/conversionValue": 49.9, "/currencyCode": "USD"}),
                Some("/consent/adUserData"),
            ),
            (
                "DM_EVENTS",
                json!({"/transactionId": "#1001", "/eventTimestamp": time.to_string(), "/conversionValue": 49.9, "/currency": "USD"}),
                Some("/consent/adUserData"),
            ),
            (
                "CM",
                json!({"/ordinal": "#1001", "/timestampMicros": format!("{seconds}000000"), "/value": 49.9}),
                Some("/adUserDataConsent"),
            ),
            (
                "META",
                json!({"/custom_data/order_id": "#1001", "/event_time": seconds, "/custom_data/value": 49.9, "/custom_data/currency": "USD"}),
                None,
            ),
            (
                "TIKTOK",
                json!({"/properties/order_id": "#1001", "/event_time": seconds, "/properties/value": 49.9, "/properties/currency": "USD"}),
                None,
            ),
            (
                "MSADS",
                json!({"/HashedEmailAddress": sha256("ada@example.com"), "/ConversionTime": time.to_string(), "/ConversionValue": 49.9, "/ConversionCurrencyCode": "USD"}),
                None,
            ),
            (
                "PINTEREST",
                json!({"/custom_data/order_id": "#1001", "/event_time": seconds, "/custom_data/value": "49.9", "/custom_data/currency": "USD"}),
                None,
            ),
            (
                "LINKEDIN",
                json!({"/conversionHappenedAt": seconds * 1000, "/conversionValue/amount": "49.9", "/conversionValue/currencyCode": "USD"}),
                None,
            ),
        ] {
            let (_site, status, records) = send(api, json!({}), &file, 0).await;
            for (pointer, value) in expected.as_object().unwrap() {
                assert_eq!(records[0].pointer(pointer), Some(value), "{api} {}", records[0]);
            }
            assert!(!json!(records).to_string().contains("Lovelace"), "{api}");
            match consent {
                Some(pointer) => {
                    assert_has(records[0].pointer(pointer).unwrap(), "GRANTED");
                    assert_has(records[1].pointer(pointer).unwrap(), "DENIED");
                }
                None => assert_eq!(
                    (counts(&status).1, &status["numberOfSuppressed"], records.len()),
                    ([1, 1, 0, 0], &json!(1), 1)
                ),
            }
        }
    }
}

#[tokio::test]
async fn a_renamed_column_stops_the_file_with_the_line_that_mends_it_and_a_replay_sends_it() {
    let table = "gclid,Date,Total\nclick1,2026-12-14T10:00:00Z,5\n";
    for file in [table.to_owned(), as_json(table)] {
        let mapping = json!({"mapping": {"timestampMicros": "Order Date", "value": "Revenue"}});
        let (site, status, records) = send("CM", mapping, &file, 1).await;
        assert_eq!((records.len(), site.failed_lines(&status).await[0].1.as_str()), (0, "MISSING_COLUMN"));
        assert_has(&status["error"], r#""timestampMicros": "Date""#);
        let mended = json!({"mapping": {"timestampMicros": "Date", "value": {"column": "Revenue", "optional": true}}});
        site.configure(json!({"CM": {"a": example("CM", mended)}}));
        site.on("replay", &status, &[]).await.exits(0);
        let sent = &site.records("CM")[0];
        assert_eq!((&sent["timestampMicros"], &sent["value"]), (&json!("1797242400000000"), &json!(5)));
    }
}

#[tokio::test]
async fn two_columns_for_one_value_stop_the_file_until_one_is_ignored() {
    let table = "gclid,Revenue,Total\nclick1,4,5\n";
    for file in [table.to_owned(), as_json(table)] {
        let (_site, status, records) = send("CM", json!({}), &file, 1).await;
        assert_has(&status["error"], r#""Revenue" and "Total""#);
        assert_has(&status["error"], r#""input": {"ignore": ["Total"]}"#);
        assert!(records.is_empty());
        let (_site, status, records) = send("CM", json!({"input": {"ignore": ["Total"]}}), &file, 0).await;
        assert_eq!((&records[0]["value"], &status["warnings"]), (&json!(4), &json!({"TIME_OF_ARRIVAL": 1})));
    }
    let (site, status, _) = send("SA", json!({}), "a,b\n1,2\n", 1).await;
    assert_eq!(site.failed_lines(&status).await, coded(&[(2, "NO_COLUMN_USED")]));
}

const TEMPLATE: &str = "Parameters:TimeZone=Asia/Tokyo\n\
    Google Click ID,Conversion Name,Conversion Time,Conversion Value,Conversion Currency,Ad User Data,Ad Personalization\n\
    click1,Lead,2026-12-14 13:00:00,\"10,000\",JPY,Denied,Granted\n\
    click2,Sale,2026-12-14 14:00:00,20,USD,Granted,Denied\n\
    click3,Visit,2026-12-14 15:00:00,30,USD,Granted,Granted\n";

#[tokio::test]
async fn names_choose_actions_by_a_map_or_a_look_up_and_an_unknown_one_fails_its_row() {
    let (site, status, records) =
        send("ACLC", json!({"adsConfig": {"conversionActions": {"sale": 55}}}), TEMPLATE, 1).await;
    let actions: Vec<_> = records.iter().map(|record| record["conversionAction"].as_str().unwrap()).collect();
    assert_eq!(actions, ["customers/1234567890/conversionActions/301", "customers/1234567890/conversionActions/55"]);
    assert_eq!(site.failed_lines(&status).await, coded(&[(5, "UNKNOWN_CONVERSION_NAME")]));

    let map = json!({"dmConfig": {"conversionActions": {"Lead": "301", "Sale": "302"}}});
    let (site, status, records) = send("DM_EVENTS", map, TEMPLATE, 1).await;
    assert_eq!(site.failed_lines(&status).await, coded(&[(5, "UNKNOWN_CONVERSION_NAME")]));
    let request: Value = serde_json::from_slice(&site.uploads("DM_EVENTS")[0].body).unwrap();
    let destinations = request["destinations"].as_array().unwrap();
    let action_of = |record: &Value| {
        &destinations.iter().find(|one| json!([one["reference"]]) == record["destinationReferences"]).unwrap()["productDestinationId"]
    };
    assert_eq!((action_of(&records[0]), action_of(&records[1]), destinations.len()), (&json!("301"), &json!("302"), 2));
    assert_eq!(
        (&records[0]["currency"], &records[0]["conversionValue"], &records[0]["consent"]["adUserData"]),
        (&json!("JPY"), &json!(10_000), &json!("CONSENT_DENIED"))
    );
}

#[tokio::test]
async fn only_a_name_that_the_whole_file_has_goes_to_the_configs_action() {
    let rows = |last: &str| format!("gclid,Value,Conversion Name\n{}last,1,{last}\n", "click,1,Lead\n".repeat(40));
    for (last, exit, accepted) in [("lead", 0, 41), ("Sale", 1, 0)] {
        let site = Site::for_target("CM", json!({})).await;
        // Only the last of several slices has the other name.
        let name = "API{CM}_config{a}_size{0.0003}.csv";
        site.write(name, rows(last));
        let status = site.cuttle(&["send", name, "--json"]).await.exits(exit).json();
        assert!(status["numberOfTasks"].as_u64() > Some(1));
        assert_eq!(status["numberOfAccepted"], accepted);
    }
}

#[tokio::test]
async fn an_amounts_own_currency_is_used_or_its_row_fails() {
    let time = "2026-12-14T10:00:00Z";
    let file = format!(
        "gclid,Time,Value,Currency\nc1,{time},\"JPY 10,000\",\nc2,{time},£5,\nc3,{time},$5,\nc4,{time},$5,CAD\nc5,{time},€5,USD\n"
    );
    let (site, status, records) = send("ACLC", json!({}), &file, 1).await;
    let amounts: Vec<_> =
        records.iter().map(|record| format!("{} {}", record["conversionValue"], record["currencyCode"])).collect();
    assert_eq!(amounts, [r#"10000 "JPY""#, r#"5 "GBP""#, r#"5 "CAD""#]);
    assert_eq!(site.failed_lines(&status).await, coded(&[(4, "AMBIGUOUS_CURRENCY"), (6, "CURRENCY_MISMATCH")]));

    let mixed = "gclid,Value,Currency\nc1,5,EUR\nc2,10000,JPY\n";
    let (site, status, _) = send("CM", json!({}), mixed, 1).await;
    assert_eq!(site.failed_lines(&status).await, coded(&[(2, "CURRENCY_MISMATCH"), (3, "CURRENCY_MISMATCH")]));
    let (site, status, _) = send("CM", json!({"input": {"currency": "eur"}}), mixed, 1).await;
    assert_eq!(site.failed_lines(&status).await, coded(&[(3, "CURRENCY_MISMATCH")]));
}

#[tokio::test]
async fn an_identifier_under_a_new_header_is_sent_only_if_asked_for_or_needed() {
    let table = "gclid,Time,Email\nclick1,2026-12-14T10:00:00Z,ada@example.com\n";
    let hashed = json!(sha256("ada@example.com"));
    for file in [table.to_owned(), as_json(table)] {
        let (_site, status, records) = send("ACLC", json!({}), &file, 0).await;
        assert_eq!(
            (&records[0]["userIdentifiers"], &status["warnings"]),
            (&Value::Null, &json!({"IDENTIFIER_NOT_SENT:Email": 1}))
        );
        let (_site, _, records) = send("ACLC", json!({"input": {"identifiers": true}}), &file, 0).await;
        assert_eq!(records[0]["userIdentifiers"][0]["hashedEmail"], hashed);
    }
    let leads = "Email,Phone Number,Conversion Time\nada@example.com,+18005550101,2026-12-14T10:00:00Z\n";
    let (_site, _, records) = send("ACLC", json!({}), leads, 0).await;
    assert_eq!(records[0]["userIdentifiers"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn the_vendors_own_templates_are_read() {
    let members = "Email,First Name,Last Name,Country,Zip,Email,Phone\na@example.com,Ada,Lovelace,US,10001,b@example.com,+18005550101\n";
    let (_site, _, records) = send("ACM", json!({}), members, 0).await;
    let sent = records[0].to_string();
    assert!(
        ["a@example.com", "b@example.com", "+18005550101", "lovelace"].iter().all(|part| sent.contains(&sha256(part))),
        "{sent}"
    );

    let zone = "Parameters:TimeZone=+0100\n";
    let calls = format!(
        "{zone}Caller's Phone Number,Call Start Time,Conversion Name,Conversion Time,Conversion Value,Conversion Currency\n+18005550101,2026-12-14 10:00:00,Call,2026-12-14 10:05:00,3,USD\n"
    );
    let (_site, _, records) = send("CALL", json!({}), &calls, 0).await;
    assert_eq!(
        (&records[0]["callerId"], &records[0]["callStartDateTime"]),
        (&json!("+18005550101"), &json!("2026-12-14 09:00:00+00:00"))
    );

    let adjustments = format!(
        "{zone}Order ID,Conversion Name,Adjustment Time,Adjustment Type,Adjusted Value,Adjusted Value Currency\n1,Sale,2026-12-14 10:00:00,RESTATE,3,USD\n"
    );
    let (_site, _, records) = send("ACA", json!({}), &adjustments, 0).await;
    assert_eq!(records[0]["restatementValue"], json!({"adjustedValue": 3, "currencyCode": "USD"}));

    let people = "email,country,dob,gen\na@example.com,US,1990-01-31,F\n";
    let (_site, _, records) = send("META", json!({"input": {"identifiers": true}}), people, 0).await;
    assert_eq!(
        records[0]["user_data"],
        json!({"em": sha256("a@example.com"), "country": sha256("us"), "db": sha256("19900131"), "ge": sha256("f")})
    );
    let (_site, _, records) = send(
        "META",
        json!({"mapping": {"user_data.country": {"column": "Land", "optional": true}}}),
        "Email\na@example.com\n",
        0,
    )
    .await;
    assert_eq!(records[0]["user_data"]["em"], sha256("a@example.com"));

    for (items, cells) in [("item_id,price", "A1,2.5"), ("items", r#""[{""item_id"":""A1"",""price"":2.5}]""#)] {
        let (_site, _, records) =
            send("MP_GA4", json!({}), &format!("client_id,{items}\n1234567890.1700000000,{cells}\n"), 0).await;
        assert!(records[0].to_string().contains(r#""items":[{"item_id":"A1","price":2.5}]"#), "{}", records[0]);
    }
}

#[tokio::test]
async fn an_order_has_the_same_id_in_every_file_and_two_purchases_never_share_one() {
    let time = recently();
    for (api, id) in [
        ("META", "event_id"),
        ("TIKTOK", "event_id"),
        ("SA", "conversionId"),
        ("DM_EVENTS", "transactionId"),
        ("PINTEREST", "event_id"),
        ("LINKEDIN", "eventId"),
    ] {
        let site = Site::for_target(api, json!({})).await;
        let row = |click: &str, order: &str| format!("a@example.com,{click},{time},{order}\n");
        let header = "Email,gclid,Time,Order ID\n";
        let to = format!("{api}.a");
        site.send(&to, format!("{header}{}{}{}", row("c1", "1"), row("c2", "2"), row("c3", ""))).await.exits(0);
        let status = site.send(&to, format!("{header}{}{}", row("c3", ""), row("c2", "2"))).await.exits(0).json();
        // The stand-ins, like the vendors, keep a repeated id once, so the requests are read.
        let bodies: Vec<_> =
            site.uploads(api).iter().map(|seen| String::from_utf8_lossy(&seen.body).into_owned()).collect();
        let pattern = regex::Regex::new(&format!(r#""{id}":"[^"]+""#)).unwrap();
        let ids: Vec<_> = bodies.iter().flat_map(|body| pattern.find_iter(body)).map(|id| id.as_str()).collect();
        assert!(ids[0] != ids[1] && ids[1] != ids[2] && ids[1] == ids[4], "{api}: {ids:?}");
        // Only Google Ads knows a conversion by its click and time.
        assert_eq!(ids[2] == ids[3], api == "DM_EVENTS", "{api}");
        assert!(status["warnings"]["REPEATED_ORDER"].is_null());
    }
    let (_site, status, _) = send("CM", json!({}), "gclid,Value,Order ID\nc1,5,1\nc1,5,1\nc2,5,2\n", 0).await;
    assert_eq!(status["warnings"]["REPEATED_ORDER"], 1);
}

#[tokio::test]
async fn a_denial_that_the_target_cannot_be_told_of_leaves_the_row_out_unless_it_is_ignored() {
    let file = "{\"email\": \"a@example.com\", \"consent\": {\"ad_user_data\": \"denied\"}}\n{\"email\": \"b@example.com\", \"consent\": \"maybe\"}\n";
    let (site, status, records) = send("META", json!({}), file, 1).await;
    assert_eq!((records.len(), &status["numberOfSuppressed"]), (0, &json!(1)));
    assert_eq!(site.failed_lines(&status).await, coded(&[(2, "VALUE_INVALID")]));
    let (_site, _, records) = send("META", json!({"input": {"ignore": ["consent"]}}), file, 0).await;
    assert_eq!((records.len(), &records[0]["consent"]), (2, &Value::Null));
}
