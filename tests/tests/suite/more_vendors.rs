//! Microsoft Advertising, Meta's audiences, Pinterest, LinkedIn, and Display & Video 360 through Data Manager.

use std::collections::BTreeSet;

use cuttle_tests::samples::{example, sha256};
use cuttle_tests::{Site, contracts, repository};
use serde_json::{Value, json};

use crate::{coded, counts, tally};

fn hours_ago(hours: i64) -> jiff::Timestamp {
    jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() - hours * 3600).unwrap()
}

fn hashed<const N: usize>(identifiers: [&str; N]) -> BTreeSet<String> {
    identifiers.into_iter().map(sha256).collect()
}

#[tokio::test]
async fn overlapping_exports_give_each_order_once_with_once() {
    let time = hours_ago(1);
    let export = |orders: &[u32]| {
        let rows = orders.iter().map(|n| format!("T{n},m{n}@example.com,{time},{n},EUR\n"));
        "Order ID,Email,Order Date,Total,Currency\n".to_owned() + &rows.collect::<String>()
    };
    for api in ["MSADS", "PINTEREST", "LINKEDIN"] {
        let site = Site::for_target(api, json!({"once": true})).await;
        let to = format!("{api}.a");
        site.send(&to, export(&[1, 2])).await.exits(0);
        let status = site.send(&to, export(&[2, 3])).await.exits(0).json();
        assert_eq!((tally(&status), site.records(api).len()), ([1, 0, 1, 0], 3), "{api}");
    }
}

#[tokio::test]
async fn microsoft_takes_sales_and_refunds_from_one_file_and_names_each_bad_row() {
    let site = Site::for_target("MSADS", json!({})).await;
    let sold = hours_ago(5);
    let file = format!(
        "Microsoft Click ID,Conversion Name,Conversion Time,Conversion Value,Adjustment Type,Adjustment Time\n\
         a,Purchase,{sold},10,,\n\
         b,Typo,{sold},10,,\n\
         c,Purchase,{sold},,Retract,{}\n\
         d,Purchase,{sold},,Retract,{}\n",
        hours_ago(1),
        hours_ago(9),
    );
    let status = site.send("MSADS.a", file).await.exits(1).json();
    let failed = coded(&[(3, "OfflineConversionNameInvalid"), (5, "OfflineConversionTimeInvalid")]);
    assert_eq!(site.failed_lines(&status).await, failed);
    let stored: Vec<_> =
        site.records("MSADS").iter().map(|row| json!([row["MicrosoftClickId"], row["AdjustmentType"]])).collect();
    assert_eq!(json!(stored), json!([["a", null], ["c", "Retract"]]));
}

#[tokio::test]
async fn a_wrong_rule_at_linkedin_holds_its_rows_and_fails_none() {
    let rules = json!({"conversionRules": {"Lead": "404", "Buy": "104"}});
    let site = Site::for_target("LINKEDIN", json!({"linkedinConfig": rules})).await;
    let status = site.send("LINKEDIN.a", "li_fat_id,Event\na,Buy\nb,Lead\nc,Buy\n").await.exits(3).json();
    assert_eq!(counts(&status).1[2], 0);
    crate::assert_has(&status["held"]["reason"], "`conversionRules`");
    assert!(site.uploads("LINKEDIN").len() <= 3);
}

#[tokio::test]
async fn rows_that_meta_only_counts_as_invalid_are_found_and_never_accepted() {
    let site = Site::for_target("META_AUDIENCE", json!({"qps": 50})).await;
    site.misbehave(json!({"refuseRows": sha256("m11@example.com")}));
    let rows: String = (1..=16).map(|n| format!("m{n}@example.com\n")).collect();
    let status = site.send("META_AUDIENCE.a", format!("Email\n{rows}")).await.exits(1).json();
    assert_eq!(counts(&status).1, [16, 15, 1, 0]);
    assert_eq!(site.failed_lines(&status).await, coded(&[(12, "META_INVALID_ENTRY")]));
    assert_eq!(site.sandbox.world().audience("META_AUDIENCE").len(), 15);
}

#[tokio::test]
async fn a_mirror_at_meta_keeps_a_member_whose_phone_changes_and_removes_one_who_leaves() {
    let site = Site::for_target("META_AUDIENCE", json!({"mirror": true, "guard": {"maxRemovedShare": 1}})).await;
    let send = async |rows: &str| {
        site.send("META_AUDIENCE.a", format!("Email,Phone\n{rows}")).await.exits(0);
        site.sandbox.world().audience("META_AUDIENCE")
    };
    send("a@example.com,+18005550101\nb@example.com,\nc@example.com,\n").await;
    let members = send("a@example.com,+18005550102\nb@example.com,\n").await;
    assert!(members.is_superset(&hashed(["a@example.com", "18005550102", "b@example.com"])), "{members:?}");
    assert!(!members.contains(&sha256("c@example.com")));
    assert_eq!(send("b@example.com,\n").await, hashed(["b@example.com"]));
}

#[tokio::test]
async fn an_identifier_that_meta_has_kept_is_removed_when_its_member_goes() {
    let site = Site::for_target("META_AUDIENCE", json!({"mirror": true, "guard": {"maxRemovedShare": 1}})).await;
    for rows in ["old@example.com,C1\n", "new@example.com,C1\n", ""] {
        site.send("META_AUDIENCE.a", format!("Email,Customer ID\nstays@example.com,C2\n{rows}")).await.exits(0);
    }
    let removals: Vec<_> = site.uploads("META_AUDIENCE").into_iter().filter(|seen| seen.method == "DELETE").collect();
    let [removal] = &removals[..] else { panic!("{removals:?}") };
    let body = String::from_utf8_lossy(&removal.body);
    assert!(body.contains(&sha256("old@example.com")) && body.contains(&sha256("new@example.com")), "{body}");
}

#[tokio::test]
async fn an_entry_that_removes_takes_members_off_metas_list() {
    let entry = |operation: &str| example("META_AUDIENCE", json!({"metaAudienceConfig": {"operation": operation}}));
    let site = Site::with_config(json!({"META_AUDIENCE": {"add": entry("add"), "remove": entry("remove")}})).await;
    site.send("META_AUDIENCE.add", "Email\na@example.com\nb@example.com\n").await.exits(0);
    site.send("META_AUDIENCE.remove", "Email,Marketing Consent\nA@example.com,no\n").await.exits(0);
    assert_eq!(site.sandbox.world().audience("META_AUDIENCE"), hashed(["b@example.com"]));
}

#[tokio::test]
async fn the_example_for_display_and_video_360_mirrors_an_advertisers_list() {
    let folder = repository().join("examples/dv360");
    let mut config: Value = std::fs::read_to_string(folder.join("config_api.json")).unwrap().parse().unwrap();
    config["DM_AUDIENCE"]["customers"]["auth"] = json!({"accessToken": cuttle_sandbox::TOKEN});
    let site = Site::with_config(config).await;
    let file = std::fs::read_to_string(folder.join("Customers.csv")).unwrap();
    site.send("DM_AUDIENCE.customers", &file).await.exits(0);
    let without_the_last = file.trim_end().rsplit_once('\n').unwrap().0;
    let status = site.send("DM_AUDIENCE.customers", without_the_last).await.exits(0).json();
    assert_eq!(status["numberOfRemoved"], 1);
    assert_eq!(site.sandbox.world().audience("DM_AUDIENCE").len(), 4);
    for seen in site.uploads("DM_AUDIENCE") {
        let body: Value = serde_json::from_slice(&seen.body).unwrap();
        assert_eq!(body["destinations"][0]["operatingAccount"]["accountType"], "DISPLAY_VIDEO_ADVERTISER");
    }
    assert!(contracts::check_all(&site.sandbox.world()) >= 2);
}
