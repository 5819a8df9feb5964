//! `failures --csv` and `replay --from`.

use cuttle_shared::text::csv;
use cuttle_tests::emulators::Deployment;
use cuttle_tests::samples::{http, http_line, lines, numbers, sha256};
use cuttle_tests::{Outcome, Site};
use serde_json::{Value, json};

use crate::cloud::cloud_site;
use crate::{coded, counts, tally};

/// The download, as a spreadsheet holds it. The first row is the header.
#[derive(Clone, Debug)]
struct Sheet(Vec<Vec<String>>);

impl Sheet {
    async fn of(site: &Site, status: &Value) -> Self {
        let text = site.on("failures", status, &["--csv"]).await.exits(0).stdout;
        let text = text.strip_prefix('\u{feff}').unwrap();
        Self(csv::rows(text.as_bytes(), b',').map(|(_, cells)| cells.unwrap()).collect())
    }

    fn place(&self, column: &str) -> usize {
        self.0[0].iter().position(|name| name == column).unwrap_or_else(|| panic!("no {column} in {:?}", self.0[0]))
    }

    fn column(&self, column: &str) -> Vec<&str> {
        self.0[1..].iter().map(|row| row[self.place(column)].as_str()).collect()
    }

    fn set(mut self, row: usize, column: &str, value: &str) -> Self {
        let at = self.place(column);
        self.0[row][at] = value.to_owned();
        self
    }

    fn replace(mut self, old: &str, new: &str) -> Self {
        for cell in self.0[1..].iter_mut().flatten() {
            *cell = cell.replace(old, new);
        }
        self
    }

    fn add(mut self, column: &str, value: &str) -> Self {
        for (at, row) in self.0.iter_mut().enumerate() {
            row.insert(0, if at == 0 { column } else { value }.to_owned());
        }
        self
    }

    fn without_row(mut self, row: usize) -> Self {
        self.0.remove(row);
        self
    }

    /// As Sheets does.
    fn consume_apostrophes(mut self) -> Self {
        for cell in self.0.iter_mut().flatten().filter(|cell| cell.starts_with('\'')) {
            cell.remove(0);
        }
        self
    }

    fn csv(&self, delimiter: char) -> String {
        let mut text = String::new();
        for row in &self.0 {
            csv::write_row(row, delimiter, &mut text);
        }
        text
    }

    fn xlsx(&self) -> Vec<u8> {
        let mut book = rust_xlsxwriter::Workbook::new();
        let sheet = book.add_worksheet();
        for (row, cells) in (0..).zip(&self.0) {
            for (column, cell) in (0..).zip(cells) {
                match cell.parse::<i32>().ok().filter(|number| number.to_string() == *cell) {
                    Some(number) => sheet.write(row, column, number).unwrap(),
                    None => sheet.write(row, column, cell).unwrap(),
                };
            }
        }
        book.save_to_buffer().unwrap()
    }

    fn json_lines(&self) -> String {
        let object = |row: &Vec<String>| self.0[0].iter().cloned().zip(row.iter().cloned()).collect::<Value>();
        self.0[1..].iter().map(|row| format!("{}\n", object(row))).collect()
    }

    async fn replay(&self, site: &Site, status: &Value) -> Outcome {
        replay(site, status, self.csv(',')).await
    }
}

async fn replay(site: &Site, status: &Value, fixed: impl AsRef<[u8]>) -> Outcome {
    site.write("fixed", fixed);
    site.on("replay", status, &["--from", "fixed", "--json"]).await
}

/// An API that refuses each record with `BAD` in it.
async fn picky(more: Value) -> Site {
    let site = Site::with_config(json!({"HTTP": {"a": http(more)}})).await.without_delay();
    site.misbehave(json!({"refuseRows": "BAD"}));
    site
}

async fn send(site: &Site, content: impl AsRef<[u8]>) -> Value {
    site.send("HTTP.a", content).await.exits(1).json()
}

fn with_bad(count: u64, is_bad: impl Fn(u64) -> bool) -> String {
    lines(count, |n| if is_bad(n) { http_line(n).replace("row", "BAD") } else { http_line(n) })
}

#[tokio::test]
async fn corrected_rows_go_once_and_deleted_ones_stay_failed() {
    let site = picky(json!({})).await;
    site.write(
        "API{HTTP}_config{a}_size{0.0002}.jsonl",
        format!("\n{}", with_bad(30, |n| n % 6 == 0).replace("}\n", "}\n\n")),
    );
    let status = site.cuttle(&["send", "API{HTTP}_config{a}_size{0.0002}.jsonl", "--json"]).await.exits(1).json();
    assert!(status["numberOfTasks"].as_u64() > Some(2));
    let sheet = Sheet::of(&site, &status).await;
    assert_eq!(sheet.0[0], ["n", "tag", "cuttle_line", "cuttle_code", "cuttle_message", "cuttle_file"]);
    assert_eq!(sheet.column("cuttle_line"), ["12", "24", "36", "48", "60"]);

    let mut fixed = sheet.replace("BAD", "good").set(2, "tag", "BAD again").without_row(1).add("my notes", "asked Jo");
    fixed.0[1..].reverse();
    let replayed = fixed.replay(&site, &status).await.exits(1).says("still failed: 1 row").says("not sent: my notes");
    assert_eq!(counts(&replayed.json()), ("done", [30, 28, 2, 0]));
    assert!(site.records("HTTP").contains(&json!({"n": 18, "tag": "good-18-"})));
    assert_eq!(Sheet::of(&site, &status).await.column("tag"), ["BAD-6-", "BAD again"]);

    fixed.replay(&site, &status).await.exits(1).says("not failed or under way already: 3 rows");
    site.behave();
    assert_eq!(counts(&site.on("replay", &status, &["--json"]).await.exits(0).json()), ("done", [30, 30, 0, 0]));
    assert!(site.records("HTTP").contains(&json!({"n": 12, "tag": "BAD again"})));
    assert_eq!(numbers(&site.records("HTTP")), Vec::from_iter(1..=30));
}

#[tokio::test]
async fn one_row_that_cannot_be_used_refuses_the_whole_file() {
    let site = picky(json!({})).await;
    let status = send(&site, "id,zip,tag\n1,1,ok\n1234567890123456789,00501,BAD\n3,3,BAD\n").await;
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "good");
    for (column, value, why) in [
        ("cuttle_line", "99", "no record with cuttle_line 99"),
        ("cuttle_line", "2", "cuttle_line 2 has not failed"),
        ("cuttle_line", "4", "given twice"),
        ("cuttle_line", "", "cuttle_line is empty"),
        ("id", "1.23457E+18", "rounded"),
        ("id", "1234567890123450000", "rounded"),
        ("zip", "501", "lost the zeros"),
        ("tag", "#NAME?", "formula's error"),
    ] {
        fixed.clone().set(1, column, value).replay(&site, &status).await.exits(2).says(why).says("nothing is sent");
    }
    replay(&site, &status, "id,zip,tag\n3,3,good\n").await.exits(2).says("no column cuttle_line");
    replay(&site, &status, "").await.exits(2).says("no rows");
    site.on("replay", &status, &["--from", "absent.csv"]).await.exits(2).says("cannot read absent.csv");
    assert_eq!(site.records("HTTP").len(), 1);
    assert_eq!(Sheet::of(&site, &status).await.column("tag"), ["BAD", "BAD"]);
}

#[tokio::test]
async fn the_download_of_another_file_is_refused_though_its_lines_are_the_same() {
    let site = picky(json!({})).await;
    let monday = send(&site, "order,tag\nA-1,ok\nA-2,BAD\n").await;
    let tuesday = send(&site, "order,tag\nB-1,ok\nB-2,BAD\n").await;
    let fixed = Sheet::of(&site, &monday).await.replace("BAD", "good");
    fixed.replay(&site, &monday).await.exits(0);
    fixed.replay(&site, &tuesday).await.exits(2).says("a row of another file");
    replay(&site, &tuesday, fixed.json_lines()).await.exits(2).says("a row of another file");
    assert_eq!(site.records("HTTP").len(), 3);
    assert_eq!(Sheet::of(&site, &tuesday).await.column("order"), ["B-2"]);
}

#[tokio::test]
async fn an_accepted_row_that_has_slid_onto_a_failed_line_is_refused() {
    let site = picky(json!({})).await;
    let status = send(&site, "order,tag\nA-1,ok\nA-2,BAD\nA-3,BAD\n").await;
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "good").without_row(2);
    fixed.replay(&site, &status).await.exits(1);
    fixed.set(1, "cuttle_line", "4").replay(&site, &status).await.exits(2).says("it equals line 3");
    assert_eq!(site.records("HTTP").len(), 2);
    assert_eq!(Sheet::of(&site, &status).await.column("order"), ["A-3"]);
}

#[tokio::test]
async fn nested_json_keeps_its_shape_and_several_records_may_share_a_line() {
    let site = picky(json!({})).await;
    let record = |tag: &str, price: Value| json!({"id": 1234567890123456789_u64, "items": [{"sku": "007", "price": price}], "tag": tag, "e": {}});
    let mut lacking = record("BAD", json!(3));
    lacking["items"][0].as_object_mut().unwrap().remove("sku");
    lacking["extra"] = json!({"flag": true});
    let status =
        send(&site, json!([record("ok", json!(1.5)), record("BAD", json!("free")), lacking]).to_string()).await;
    let sheet = Sheet::of(&site, &status).await.replace("BAD", "good");
    assert_eq!(sheet.column("cuttle_line"), ["1#2", "1#3"]);
    sheet.clone().set(1, "cuttle_line", "1").replay(&site, &status).await.exits(2);
    let fixed = sheet.set(1, "items[0].price", "2.5").set(2, "items[0].sku", "'007").set(2, "extra.flag", "");
    fixed.replay(&site, &status).await.exits(0);
    fixed.replay(&site, &status).await.exits(0).says("Left out");
    let records = site.records("HTTP");
    assert!(
        records.len() == 3
            && records.contains(&record("good", json!(2.5)))
            && records.contains(&record("good", json!(3)))
    );
}

#[tokio::test]
async fn json_lines_give_whole_records_and_so_does_what_failures_prints() {
    let site = picky(json!({})).await;
    let status = send(&site, with_bad(3, |n| n > 1)).await;
    replay(&site, &status, r#"{"cuttle_line": 2, "n": 2, "new": {"a": [1]}}"#).await.exits(1);
    let printed = site.on("failures", &status, &[]).await.stdout;
    replay(&site, &status, printed.replace("BAD", "row")).await.exits(0);
    assert_eq!(site.records("HTTP")[1..], [json!({"n": 2, "new": {"a": [1]}}), http_line(3).parse().unwrap()]);
}

#[tokio::test]
async fn a_row_that_could_not_be_read_is_mended_in_its_text_or_in_the_columns() {
    let site = picky(json!({"input": {"headerLine": 1}})).await;
    let status = send(&site, "name;city\nAl;Ulm\nBo;Bad;Ems\nCy;x;y\nDi;1;2\nEd;Hof\n").await;
    let sheet = Sheet::of(&site, &status).await;
    assert_eq!(sheet.column("cuttle_text"), ["Bo;Bad;Ems", "Cy;x;y", "Di;1;2"]);
    let fixed = sheet.set(1, "cuttle_text", "Bo;\"Bad;Ems\"").set(2, "name", "Cy").set(3, "cuttle_text", "Di;1;2;3");
    fixed.replay(&site, &status).await.exits(2).says("nothing is taken from cuttle_text");
    let fixed = fixed.set(2, "city", "Jena");
    for _ in 0..2 {
        assert_eq!(counts(&fixed.replay(&site, &status).await.exits(1).json()), ("done", [5, 4, 1, 0]));
    }
    assert!(site.records("HTTP").contains(&json!({"name": "Bo", "city": "Bad;Ems"})));
    assert_eq!(Sheet::of(&site, &status).await.column("cuttle_text"), ["Di;1;2;3"]);

    let status = send(&site, format!("{}\n{{\"n\": 8,,}}\n{}\n", http_line(7), http_line(9))).await;
    Sheet::of(&site, &status).await.replace(",,", "").replay(&site, &status).await.exits(0);
    assert_eq!(site.records("HTTP").last(), Some(&json!({"n": 8})));
}

#[tokio::test]
async fn a_code_page_is_told_by_the_downloads_letters_and_loses_none() {
    let site = picky(json!({})).await;
    let status = send(&site, "name,city,tag\nAl,Ulm,ok\nÅsa,東京,BAD\n").await;
    let text = Sheet::of(&site, &status).await.replace("BAD", "good").replace("東京", "??").csv(';');
    replay(&site, &status, encoding_rs::MACINTOSH.encode(&text).0).await.exits(0).says("read as macintosh");
    assert_eq!(site.records("HTTP")[1], json!({"name": "Åsa", "city": "東京", "tag": "good"}));
}

#[tokio::test]
async fn a_supplied_id_stays_and_a_column_that_the_entry_knows_is_sent() {
    let site = Site::for_target("CM", json!({})).await;
    site.misbehave(json!({"refuseRows": "BAD"}));
    let status = site.send("CM.a", "gclid,value\nclick-1,1\nBAD-2,2\n").await.exits(1).json();
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "click").add("quantity", "7");
    fixed.replay(&site, &status).await.exits(0).says("New columns that are sent: quantity");
    let [first, second] = &site.uploads("CM")[..] else { panic!("not two requests") };
    let conversions =
        |seen: &cuttle_sandbox::Seen| serde_json::from_slice::<Value>(&seen.body).unwrap()["conversions"].clone();
    let before = &conversions(first)[1];
    let after = &conversions(second)[0];
    assert_eq!([&after["ordinal"], &after["timestampMicros"]], [&before["ordinal"], &before["timestampMicros"]]);
    assert_eq!(after["quantity"].to_string().trim_matches('"'), "7");
}

#[tokio::test]
async fn a_bundle_gets_only_its_corrected_rows() {
    let entry =
        json!({"folder": "review", "fileName": "all.csv", "mapping": {"amount": {"column": "cents", "scale": 0.01}}});
    let site = Site::with_config(json!({"FILE": {"a": entry}})).await;
    let name = "API{FILE}_config{a}_size{0.0002}.csv";
    site.write(
        name,
        format!("id,cents\n{}", lines(60, |n| format!("A-{n},{}", if n % 20 == 0 { "BAD" } else { "100" }))),
    );
    let status = site.cuttle(&["send", name, "--json"]).await.exits(1).json();
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "200");
    assert_eq!(
        counts(&fixed.clone().without_row(2).replay(&site, &status).await.exits(1).json()),
        ("done", [60, 59, 1, 0])
    );
    assert_eq!(counts(&fixed.replay(&site, &status).await.exits(0).json()), ("done", [60, 60, 0, 0]));
    let written = site.folder_text("review");
    assert!((1..=60).all(|n| written.matches(&format!("A-{n},")).count() == 1), "{written}");

    let status = site.send("FILE.a", "id,cents\nB-1,BAD\nB-2,BAD\n").await.exits(1).json();
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "200");
    fixed.clone().without_row(1).replay(&site, &status).await.exits(2).says("would replace all");
    fixed.replay(&site, &status).await.exits(0);
}

#[tokio::test]
async fn an_export_in_parts_and_an_offline_job_take_corrections() {
    let site = Site::for_target("AOUD", json!({"mirror": true})).await;
    site.write("part-00000.csv", "Email\na@example.com\nb-at-example.com\n");
    site.write("part-00001.csv", "Email\nc-at-example.com\nd@example.com\n");
    let status =
        site.cuttle(&["send", "part-00000.csv", "part-00001.csv", "--to", "AOUD.a", "--json"]).await.exits(1).json();
    let fixed = Sheet::of(&site, &status).await.replace("-at-", "@");
    assert_eq!(tally(&fixed.replay(&site, &status).await.exits(0).json()), [4, 0, 0, 0]);
    let members = ["a", "b", "c", "d"].map(|name| sha256(&format!("{name}@example.com")));
    assert_eq!(site.sandbox.world().audience("AOUD"), members.into());
    let next = "Email\na@example.com\nb@example.com\nc@example.com\nd@example.com\n";
    assert_eq!(tally(&site.send("AOUD.a", next).await.exits(0).json()), [0, 0, 4, 0]);
}

#[tokio::test]
async fn once_remembers_a_corrected_row_and_skips_one_that_was_delivered_since() {
    let site = picky(json!({"once": {"key": ["n"]}, "guard": {"minRows": 1}})).await;
    let status = send(&site, with_bad(4, |n| n > 2)).await;
    site.send("HTTP.a", http_line(3)).await.exits(0);
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "row");
    for _ in 0..2 {
        assert_eq!(tally(&fixed.replay(&site, &status).await.exits(0).json()), [3, 0, 1, 0]);
    }
    assert_eq!(tally(&site.send("HTTP.a", lines(5, http_line)).await.exits(0).json()), [1, 0, 4, 0]);
    assert_eq!(numbers(&site.records("HTTP")), [1, 2, 3, 4, 5]);
}

#[tokio::test]
async fn a_workbook_is_mended_and_a_canceled_file_goes_on_with_the_rows_given() {
    let site = picky(json!({"guard": {"approve": true}})).await;
    let book = Sheet([["n", "tag"], ["1", "a"], ["2", "b"], ["3", "c"]].map(|row| row.map(String::from).into()).into());
    let status = site.send("HTTP.a", book.xlsx()).await.exits(3).json();
    site.on("cancel", &status, &[]).await.exits(0);
    Sheet::of(&site, &status).await.set(1, "n", "7").without_row(3).replay(&site, &status).await.exits(3);
    assert_eq!(counts(&site.on("approve", &status, &["--json"]).await.exits(1).json()), ("done", [3, 2, 1, 0]));
    assert_eq!(numbers(&site.records("HTTP")), [2, 7]);
    assert_eq!(site.failed_lines(&status).await, coded(&[(4, "CANCELED")]));
}

#[tokio::test]
async fn once_counts_a_corrected_row_that_equals_a_later_one() {
    let site = picky(json!({"once": true})).await;
    let status = send(&site, "payee,amount\nbaker,BAD\nbaker,5\n").await;
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "5");
    assert_eq!(tally(&fixed.replay(&site, &status).await.exits(0).json()), [2, 0, 0, 0]);
    assert_eq!(tally(&site.send("HTTP.a", "payee,amount\nbaker,5\nbaker,5\n").await.exits(0).json()), [0, 0, 2, 0]);
}

#[tokio::test]
async fn a_mirrors_removal_goes_again_but_cannot_be_corrected() {
    let site = Site::for_target("ACM", json!({"mirror": true})).await;
    let list = |count| format!("Email\n{}", lines(count, |n| format!("m{n}@example.com")));
    site.send("ACM.a", list(9)).await.exits(0);
    let leaver = sha256("m9@example.com");
    site.misbehave(json!({"refuseRows": leaver}));
    let status = site.send("ACM.a", list(8)).await.exits(1).json();
    site.behave();
    let sheet = Sheet::of(&site, &status).await;
    sheet
        .clone()
        .replace(&leaver, &sha256("m1@example.com"))
        .replay(&site, &status)
        .await
        .exits(2)
        .says("cannot be corrected");
    assert_eq!(tally(&sheet.replay(&site, &status).await.exits(0).json()), [1, 0, 8, 1]);
}

#[tokio::test]
async fn after_a_kill_the_same_command_goes_on_with_the_corrected_rows() {
    let site = picky(json!({"qps": 20})).await;
    let status = send(&site, lines(41, |n| if n > 1 { http_line(n).replace('}', ",,}") } else { http_line(n) })).await;
    let fixed = Sheet::of(&site, &status).await.replace(",,", "").without_row(40);
    site.write("fixed", fixed.csv(','));
    let replaying = site.start(&["replay", status["fileId"].as_str().unwrap(), "--from", "fixed"]);
    site.until_received("HTTP", 5).await;
    replaying.signal("KILL").await;
    let status = fixed.replay(&site, &status).await.exits(1).json();
    assert_eq!(counts(&status), ("done", [41, 40, 1, 0]));
    assert_eq!(site.failed_lines(&status).await, coded(&[(41, "INVALID_JSON")]));
    let mut arrived = numbers(&site.records("HTTP"));
    assert!(arrived.len() as u64 <= 40 + status["numberOfResent"].as_u64().unwrap());
    arrived.dedup();
    assert_eq!(arrived, Vec::from_iter(1..=40));
}

#[rustfmt::skip]
const PIECES: &[&str] = &[
    "=1+1", "+49", "-", "@", "'", "\"", ",", ";", "\t", "\n", " ", "007", "1234567890123456789", "1.50", "2026-03-04", "10:30",
    "TRUE", "Mar", "1", "é", "東京", "🙂", "x", "#N/A", "{", "[", "\\", "null", "1E+20", "?",
];

fn odd_text(random: &mut fastrand::Rng) -> String {
    (0..random.usize(1..4)).map(|_| PIECES[random.usize(..PIECES.len())]).collect()
}

fn odd_value(random: &mut fastrand::Rng, depth: u32) -> Value {
    match random.u32(..if depth < 2 { 9 } else { 7 }) {
        0 => random.u64(..).into(),
        1 => json!([json!(null), json!(true), json!(0.1), json!({}), json!([]), json!("")][random.usize(..6)]),
        7 => (0..2).map(|_| odd_value(random, depth + 1)).collect(),
        8 => (0..2).map(|_| (odd_text(random), odd_value(random, depth + 1))).collect(),
        _ => odd_text(random).into(),
    }
}

/// `SEEDS=N` tries more.
#[tokio::test]
async fn whatever_a_record_holds_only_the_edited_cell_changes() {
    for seed in 0..std::env::var("SEEDS").map_or(10, |seeds| seeds.parse().unwrap()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut record = |n: u64| -> Value {
            let mut record = json!({"n": n, "tag": if n == 0 { "ok" } else { "BAD" }});
            for _ in 0..3 {
                record[odd_text(&mut random)] = odd_value(&mut random, 0);
            }
            record
        };
        let content: String = (0..12).map(|n| format!("{}\n", record(n))).collect();
        let untouched = picky(json!({})).await;
        untouched.send("HTTP.a", content.replace("BAD", "good")).await.exits(0);

        let site = picky(json!({})).await;
        let status = send(&site, &content).await;
        let mut sheet = Sheet::of(&site, &status).await.replace("BAD", "good");
        for cell in sheet.0.iter().flatten() {
            assert!(csv::defuse(cell) == *cell && !cell.starts_with('+'), "seed {seed}: {cell:?} would run");
        }
        if seed % 2 == 1 {
            sheet = sheet.consume_apostrophes();
        }
        random.shuffle(&mut sheet.0[1..]);
        let turn = random.usize(..sheet.0[0].len());
        sheet.0.iter_mut().for_each(|row| row.rotate_left(turn));
        let saved = match seed % 5 {
            0 => sheet.csv(',').into_bytes(),
            1 => sheet.csv(';').replace('\n', "\r\n").into_bytes(),
            2 => format!("\u{feff}{}", sheet.csv('\t')).encode_utf16().flat_map(u16::to_le_bytes).collect(),
            3 => sheet.xlsx(),
            _ => sheet.json_lines().into_bytes(),
        };
        let replayed = replay(&site, &status, saved).await;
        assert_eq!(replayed.code, Some(0), "seed {seed}: {replayed:?}");
        let sorted = |site: &Site| {
            let mut records = site.records("HTTP");
            records.sort_by_key(|record| record["n"].as_u64());
            records
        };
        assert_eq!(sorted(&site), sorted(&untouched), "seed {seed}");
    }
}

#[tokio::test]
async fn on_the_emulators_a_file_is_mended_searched_and_deleted() {
    let (site, cloud) = cloud_site(json!({"HTTP": {"a": http(json!({"once": true}))}})).await;
    site.misbehave(json!({"refuseRows": "BAD"}));
    let mut services = Deployment::start(&site, 1).await;
    services.tick_every(std::time::Duration::from_secs(2));
    let status = send(&site, "order,tag\nA-1,ok\nA-2,BAD\nA-3,BAD\n").await;
    let fixed = Sheet::of(&site, &status).await.replace("BAD", "good").without_row(2);
    assert_eq!(counts(&fixed.replay(&site, &status).await.exits(1).json()), ("done", [3, 2, 1, 0]));
    for (order, verdict) in [("a-2", "accepted"), ("a-3", "failed")] {
        assert_eq!(site.cuttle(&["find", order, "--json"]).await.exits(0).json()["verdict"], verdict);
    }
    site.on("delete", &status, &[]).await.exits(0).says("seven days");
    assert!(cloud.documents("Task").await.is_empty() && cloud.documents("File").await.is_empty());
    let objects = cloud.chain().await.bucket.list("").await.unwrap();
    assert!(objects.iter().all(|object| object.name.starts_with("work/memory/") || object.name == "work/installation"));
    assert_eq!(tally(&site.send("HTTP.a", "order,tag\nA-2,good\n").await.exits(0).json()), [0, 0, 1, 0]);
}

/// A server's handler needs that. It is enough that this compiles.
#[allow(dead_code, reason = "it is a check of types")]
fn the_library_functions_can_move_between_threads(chain: &cuttle_shared::Chain, id: &cuttle_shared::FileId) {
    fn is_send(_: impl Send) {}
    is_send(cuttle_initiator::replay_from(chain, id, "fixed".as_ref()));
    is_send(cuttle_shared::control::delete(chain, id));
}
