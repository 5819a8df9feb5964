//! The config's `suppress`.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use cuttle_tests::samples::{example, http, sha256};
use cuttle_tests::{Site, until};
use serde_json::{Value, json};

use crate::{assert_has, counts};

const LIST: &str = ".cuttle/bucket/reference/opt-outs.csv";
const PEOPLE: &str = "Email,Phone,Customer ID\nada@example.com,,\n,+49 30 1234567,\n,,C-1001\n";

fn section() -> Value {
    json!({"file": "reference/opt-outs.csv"})
}

async fn site_for(api: &str, more: Value, list: impl AsRef<[u8]>) -> Site {
    let entry = example(api, more);
    let site = Site::with_config(json!({api: {"a": entry}, "suppress": section()})).await;
    site.write(LIST, list);
    site.without_delay()
}

/// Accepted, failed and suppressed.
fn verdicts(status: &Value) -> [u64; 3] {
    let (_, [_, accepted, failed, _]) = counts(status);
    [accepted, failed, status["numberOfSuppressed"].as_u64().unwrap()]
}

async fn dry_run(site: &Site, to: &str, file: &str) -> [u64; 3] {
    site.write("data", file);
    verdicts(&site.cuttle(&["send", "data", "--to", to, "--dry-run", "--again", "--json"]).await.json())
}

#[tokio::test]
async fn no_advertising_or_analytics_target_gets_a_listed_row_whether_or_not_it_sends_the_column() {
    let apis = [
        "MP_GA4",
        "MP",
        "CM",
        "SA",
        "DM_EVENTS",
        "DM_AUDIENCE",
        "ACLC",
        "CALL",
        "ACA",
        "ACM",
        "AOUD",
        "META",
        "TIKTOK",
        "META_AUDIENCE",
        "MSADS",
        "PINTEREST",
        "LINKEDIN",
    ];
    let targets = cuttle_api_requester::target_info();
    for api in apis {
        let site = site_for(api, json!({}), PEOPLE).await;
        let sample = targets.iter().find(|target| target.code == api).unwrap().example_file;
        let record: Value = sample.lines().next().unwrap().parse().unwrap_or(json!({"EMAIL": "b@example.com"}));
        let mut file = String::new();
        for (key, value) in [("Work Email", "ADA@example.com"), ("Mobile", "+49301234567"), ("Contact ID", "c-1001")] {
            let mut listed = record.clone();
            listed[key] = value.into();
            file += &format!("{listed}\n");
        }
        let status = site.send(&format!("{api}.a"), file).await.exits(0).json();
        assert_eq!((verdicts(&status), site.uploads(api).len()), ([0, 0, 3], 0), "{api}");
    }
}

#[tokio::test]
async fn other_targets_and_removals_get_every_row_even_while_the_list_is_broken() {
    let removals = [("ACM", "customerMatchConfig"), ("AOUD", "offlineUserDataJobConfig"), ("DM_AUDIENCE", "dmConfig")];
    let mut config = json!({"HTTP": {"a": http(json!({}))}, "suppress": section()});
    for (api, key) in removals {
        let list = (api != "DM_AUDIENCE").then_some("5");
        config[api] = json!({"a": example(api, json!({key: {"operation": "remove", "listId": list}}))});
    }
    for list in [PEOPLE, ""] {
        let site = Site::with_config(config.clone()).await;
        site.write(LIST, list);
        for api in ["HTTP", "ACM", "AOUD", "DM_AUDIENCE"] {
            let status = site.send(&format!("{api}.a"), "Email\nada@example.com\n").await.json();
            assert_eq!((verdicts(&status), site.records(api).len()), ([1, 0, 0], 1), "{api}");
        }
    }
}

#[tokio::test]
async fn an_identifier_counts_wherever_the_row_has_it() {
    let ada = sha256("ada@example.com");
    let lookup = json!({"column": "Who", "lookup": {"file": "reference/who.csv", "key": "k", "label": "l"}});
    for (api, more, file) in [
        ("ACM", json!({"input": {"ignore": ["Phone"]}}), "Email,Phone\nb@example.com,+49301234567\n".to_owned()),
        ("ACM", json!({"mapping": {"hashedEmail": "Who"}}), "Who\nada@example.com\n".into()),
        ("ACM", json!({"mapping": {"hashedEmail": lookup}}), "Who\nfirst\n".into()),
        (
            "ACM",
            json!({"mapping": {"hashedPhoneNumber": {"column": "Handy", "phoneRegion": "DE"}}}),
            "Handy\n030 1234567\n".into(),
        ),
        (
            "ACM",
            json!({"mapping": {"hashedEmail": "To"}, "input": {"onlyMapped": true}}),
            "To,Customer ID\nb@example.com,C-1001\n".into(),
        ),
        ("ACM", json!({}), "Email,Email 2\nb@example.com,Ada <ada@example.com>\n".into()),
        ("ACM", json!({}), "Email,Phone,Country\nb@example.com,030 1234567,Germany\n".into()),
        ("ACM", json!({}), "thirdPartyUserId\nC-1001\n".into()),
        ("ACM", json!({}), json!({"userIdentifiers": [{"mobileId": "m"}, {"hashedEmail": ada}]}).to_string()),
        ("DM_AUDIENCE", json!({}), json!({"userData": {"userIdentifiers": [{"emailAddress": ada}]}}).to_string()),
        ("META", json!({}), json!({"user_data": {"ph": ["+15551234567", sha256("49301234567")]}}).to_string()),
        ("META", json!({}), json!({"email": "b@example.com", "order": {"customer": {"id": "C-1001"}}}).to_string()),
        ("META", json!({}), "Email,user_data\nb@example.com,\"{\"\"em\"\": [\"\"ada@example.com\"\"]}\"\n".into()),
        ("MP_GA4", json!({}), json!({"client_id": "1.2", "user_id": "ada@example.com"}).to_string()),
        ("MP", json!({}), "uid,ea\nC-1001,won\n".into()),
    ] {
        let site = site_for(api, more, PEOPLE).await;
        site.write(".cuttle/bucket/reference/who.csv", "k,l\nfirst,ada@example.com\n");
        assert_eq!(dry_run(&site, &format!("{api}.a"), &file).await, [0, 0, 1], "{api}: {file}");
    }
}

#[tokio::test]
async fn a_listed_row_that_would_fail_is_suppressed_and_one_that_is_dropped_is_dropped() {
    let site = site_for("ACM", json!({"keep": [{"column": "Spend", "above": 5}]}), PEOPLE).await;
    let file = "Email,Phone,Spend\nada@example.com,call me,9\nada@example.com,,much\nada@example.com,,1\n\
        b@example.com,call me,9\nc@example.com,,9\n";
    let status = site.send("ACM.a", file).await.json();
    assert_eq!((verdicts(&status), &status["numberOfDropped"]), ([1, 1, 2], &json!(1)));
    assert!(!site.on("failures", &status, &[]).await.stdout.contains("ada@"));
    site.on("status", &status, &[]).await.says("2 rows suppressed: in the list of `suppress`");
}

#[tokio::test]
async fn a_list_that_cannot_be_read_holds_the_queue_and_a_changed_one_counts_at_once() {
    let site = site_for("ACM", json!({}), "Email,Phone\nada@example.com,\nb@example.com,030 7654321\n").await;
    let process = site.start(&["run"]);
    let file = "Email\nada@example.com\nb@example.com\nc@example.com\n";
    site.drop_file("API[ACM]_config[a]_1.csv", file);
    let mut held = Value::Null;
    until("the hold", async || {
        held = site.statuses().await.first().map_or(Value::Null, |status| status["held"]["reason"].clone());
        !held.is_null()
    })
    .await;
    assert_has(&held, "the list reference/opt-outs.csv of `suppress` cannot be read at line 3: column 2");
    assert!(!format!("{held}{}", process.output()).contains("7654321"));
    assert!(site.uploads("ACM").is_empty());

    site.write(LIST, "Email\nada@example.com\n");
    site.cuttle(&["resume", "ACM.a"]).await.exits(0);
    assert_eq!(verdicts(&site.finished(1).await[0]), [2, 0, 1]);

    site.write(LIST, "Email\nada@example.com\nb@example.com\n");
    site.drop_file("API[ACM]_config[a]_2.csv", file);
    assert_eq!(verdicts(&site.finished(2).await[0]), [1, 0, 2]);
    site.write(LIST, "Email\n");
    site.drop_file("API[ACM]_config[a]_3.csv", file);
    assert_eq!(verdicts(&site.finished(3).await[0]), [3, 0, 0]);
}

#[tokio::test]
async fn a_faulty_section_or_a_missing_file_sends_nothing() {
    for (key, written, reason) in [
        ("suppress", json!("reference/opt-outs.csv"), "suppress must be an object"),
        ("suppress", json!({}), "suppress.file is missing"),
        ("suppress", json!({"file": "reference/opt-outs.csv", "phoneRegion": "Germany"}), "suppress.phoneRegion must"),
        ("suppress", json!({"file": "${env:LIST}"}), "suppress.file must be written out"),
        ("suppress", json!({"file": "reference/other.csv"}), "reference/other.csv of `suppress` is not in the bucket"),
        ("supress", section(), "did you mean suppress?"),
    ] {
        let site = Site::with_config(json!({"ACM": {"a": example("ACM", json!({}))}, key: written})).await;
        site.write(LIST, PEOPLE);
        site.write("data", "Email\nb@example.com\n");
        site.cuttle(&["check"]).await.exits(2).says(reason);
        site.cuttle(&["check", "data", "--to", "ACM.a"]).await.exits(2).says(reason);
        site.drop_file("API[ACM]_config[a].csv", "Email\nb@example.com\n");
        let _process = site.start(&["run"]);
        let is_held = |status: &Value| status["held"]["reason"].as_str().is_some_and(|held| held.contains(reason));
        until(reason, async || site.statuses().await.iter().any(is_held)).await;
        assert!(site.uploads("ACM").is_empty());
    }
}

#[tokio::test]
async fn check_says_what_it_read_of_the_list_and_whom_it_would_leave_out() {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(PEOPLE.as_bytes()).unwrap();
    let site = site_for("META", json!({}), packed.finish().unwrap()).await;
    site.cuttle(&["check"]).await.exits(0).says("3 rows, by Email, Phone, Customer ID. It applies to META.a");
    site.write("data", "Email\nada@example.com\nb@example.com\n");
    let checked = site.cuttle(&["check", "data", "--to", "META.a"]).await.exits(0);
    let checked = checked.says("1 row suppressed").says("1 line: 1 would be sent");
    assert!(!checked.stdout.contains(&sha256("ada@example.com")));

    let site = site_for("GA", json!({}), PEOPLE).await;
    site.cuttle(&["check"]).await.exits(2).says("GA takes a file byte for byte");
}

fn hashed(random: &mut fastrand::Rng, normal: &str) -> String {
    let hex = sha256(normal);
    let bytes: Vec<u8> = (0..32).map(|at| u8::from_str_radix(&hex[at * 2..at * 2 + 2], 16).unwrap()).collect();
    random.choice([hex.to_uppercase(), hex, BASE64_STANDARD.encode(bytes)]).unwrap()
}

/// The cells Email, Phone, Customer ID and Country of one person, of which the list has one and the row the same.
/// Two digests match only if they are of the same normal form, and Meta's keeps the dots of an address at Gmail.
fn two_spellings(random: &mut fastrand::Rng, person: usize) -> [String; 2] {
    let at = random.usize(..3);
    let (normal, plain) = match at {
        0 => {
            let name = format!("jo.ann{person}");
            let solid = format!("joann{person}@gmail.com");
            let of_google = [
                format!("J.o.Ann{person}+news@Gmail.com"),
                format!("{name}@googlemail.com"),
                format!(" mailto:{solid}\u{200b}"),
                format!("Jo Ann <{name}@gmail.com>"),
            ];
            let of_meta = [format!("{name}@gmail.com"), format!("{name}@GMAIL.COM "), format!("'{name}@gmail.com")];
            if random.bool() { (solid, of_google.to_vec()) } else { (format!("{name}@gmail.com"), of_meta.to_vec()) }
        }
        1 => {
            let national = format!("1512345{person:04}");
            let plain = vec![
                format!("+49{national}"),
                format!("'+49 (0){national}"),
                format!("0049 {national}"),
                format!("49{national}"),
                format!("49{national}.0"),
                format!("49 {}-{}", &national[..3], &national[3..]),
                format!("0{} / {}", &national[..3], &national[3..]),
            ];
            (format!("{}49{national}", if random.bool() { "+" } else { "" }), plain)
        }
        _ if random.bool() => (format!("c-{person}"), vec![format!("C-{person}"), format!(" c-{person}")]),
        _ => (format!("7{person}"), vec![format!("7{person}"), format!("7{person}.0")]),
    };
    [(); 2].map(|()| {
        let mut cells = ["", "", "", "DE"].map(str::to_owned);
        cells[at] = if random.bool() { hashed(random, &normal) } else { random.choice(&plain).unwrap().clone() };
        cells.join(",")
    })
}

#[tokio::test]
async fn exactly_the_listed_are_left_out_however_the_list_and_the_row_spell_them() {
    for seed in 0..3 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut list = "Email,Phone,Customer ID,Country\n".to_owned();
        let mut file = "cid,Email,Phone,Customer ID,Country\n".to_owned();
        let mut expected = Vec::new();
        for person in 0..600 {
            let [in_list, in_row] = two_spellings(&mut random, person);
            file += &format!("{person},{in_row}\n");
            if random.bool() {
                list += &format!("{in_list}\n");
            } else {
                expected.push(person);
            }
        }
        let site = site_for("MP", json!({"qps": 200}), list).await;
        let status = site.send("MP.a", file).await.exits(0).json();
        let person = |hit: &Value| hit["cid"].as_str().unwrap().parse::<usize>().unwrap();
        let mut sent: Vec<_> = site.records("MP").iter().map(person).collect();
        sent.sort_unstable();
        assert_eq!(sent, expected, "seed {seed}");
        assert_eq!(verdicts(&status)[2], 600 - expected.len() as u64);
    }
}

#[tokio::test]
async fn national_numbers_take_the_region_of_the_section_or_of_the_entry() {
    let file = "Phone\n030 1234567\n+49 30 1234567\n+49 30 7654321\n";
    let site = site_for("ACM", json!({"input": {"phoneRegion": "DE"}}), "030-1234567\n").await;
    assert_eq!(dry_run(&site, "ACM.a", file).await, [1, 0, 2]);
    let section = json!({"file": "reference/opt-outs.csv", "phoneRegion": "de"});
    site.configure(json!({"ACM": {"a": example("ACM", json!({}))}, "suppress": section}));
    assert_eq!(dry_run(&site, "ACM.a", file).await, [1, 0, 2]);
}
