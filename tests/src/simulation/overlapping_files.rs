//! Series of overlapping exports and of whole lists, under all of `chaos`'s faults, checked against plain sets: each key
//! is delivered once but for counted repeats, and each audience ends equal to its newest approved file.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cuttle_shared::failures::OUTCOME_UNKNOWN;
use cuttle_shared::status::Status;
use cuttle_shared::{FileId, QueueId, TaskId, control};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::chaos::{any_world, calm, forge, make_trouble};
use super::ports::{chance, pick, up_to};
use super::{Simulation, TIMEOUT, simulate, trace};
use crate::samples::sha256;

const LIST: &str = "DM_AUDIENCE.a";
const KEYS: u32 = 60;

/// A row of an export or a member of a list: its number, and for a member which phone it has, if any.
type Rows = BTreeMap<u32, u32>;

struct Dropped {
    id: FileId,
    rows: Rows,
    canceled: bool,
}

struct Series {
    world: Simulation,
    to: &'static str,
    entry: Value,
    files: Vec<Dropped>,
}

/// Panics if a promise is broken.
pub fn run(seed: u64) {
    simulate(seed, async {
        println!("seed {seed}");
        let to = pick(&["CM.a", "DM_EVENTS.a", "FILE.a", LIST, LIST]);
        let mut series = Series { world: any_world(), to, entry: any_entry(to), files: Vec::new() };
        series.world.configure(&[(to, series.entry.clone())]).await;
        series.world.log().data_manager.late_failures = pick(&[0.0, 0.0, 0.15]);
        series.storm().await;
        calm(&series.world).await;
        series.world.log().data_manager.late_failures = 0.0;
        control::set_paused(&series.world.chain, &QueueId::parse(to).unwrap(), false).await.unwrap();
        let statuses = series.settle().await;
        if to == LIST { series.check_list(&statuses).await } else { series.check_exports(statuses).await }
    });
}

/// Most of a list leaves, and the removals are refused only after the next file has been screened.
pub fn refuse_removals_late() {
    simulate(0, async {
        let entry = json!({"mirror": true});
        let mut series = Series { world: Simulation::embedded(), to: LIST, entry, files: Vec::new() };
        series.world.configure(&[(LIST, series.entry.clone())]).await;
        let members = |count: u32| -> Rows { (0..count).map(|member| (member, 0)).collect() };
        series.send(members(30)).await;

        series.world.log().data_manager.late_failures = 1.0;
        for _ in 0..2 {
            series.drop_rows(members(5)).await;
            let id = &series.files.last().unwrap().id;
            if series.world.until(id, |status| status.is_finished() || status.guard.is_some()).await.guard.is_some() {
                control::approve(&series.world.chain, id).await.unwrap();
            }
            series.world.until(id, Status::is_finished).await;
        }
        assert_eq!(series.world.status(&series.files[1].id).await.unwrap().number_of_unconfirmed, 25);
        series.settle().await;
        series.assert_list_is(&members(30));

        series.world.log().data_manager.late_failures = 0.0;
        series.send(members(5)).await;
        series.assert_list_is(&members(5));
    });
}

/// A member gets a phone, in a slice that is canceled before its file is screened. Then the member leaves.
pub fn change_a_member_in_a_canceled_slice() {
    simulate(0, async {
        let entry = json!({"mirror": true});
        let mut series = Series { world: Simulation::embedded(), to: LIST, entry, files: Vec::new() };
        series.world.configure(&[(LIST, series.entry.clone())]).await;
        let members = |from: u32| -> Rows { (from..30).map(|member| (member, 0)).collect() };
        series.send(members(0)).await;

        let chain = series.world.chain.clone();
        let queue = QueueId::parse(LIST).unwrap();
        control::set_paused(&chain, &queue, true).await.unwrap();
        let mut changed = members(0);
        changed.insert(0, 1);
        series.drop_rows_with_tags(changed, "size{0.0004}").await;
        sleep(Duration::from_secs(5)).await;
        let first_slice = chain.store.require(&TaskId::new(&series.files[1].id, 0)).await.unwrap();
        control::cancel_task(&chain, &first_slice).await.unwrap();
        control::set_paused(&chain, &queue, false).await.unwrap();
        series.settle().await;

        series.send(members(1)).await;
        series.assert_list_is(&members(1));
    });
}

fn any_entry(to: &str) -> Value {
    let mut entry = json!({
        "qps": pick(&[1.0, 5.0]), "maxInstances": pick(&[1, 1, 3]), "onUnknown": pick(&["resend", "resend", "fail"]),
        "recordsPerRequest": pick(&[2, 5, 25]), "timeoutSeconds": TIMEOUT.as_secs(),
    });
    match to {
        LIST => entry["mirror"] = true.into(),
        _ => {
            entry["once"] =
                [json!(true), json!({"key": ["gclid"]}), json!({"changed": "send"})][fastrand::usize(..3)].clone()
        }
    }
    if to == "FILE.a" {
        entry["fileName"] = "TIMESTAMP.jsonl".into();
    }
    if chance(0.2) {
        entry["guard"] = json!({"maxRows": 25});
    }
    entry
}

/// Campaign Manager refuses some rows for good, and puts some off for an hour.
fn name_of(key: u32, to: &str) -> String {
    let kind = match key % 23 {
        7 if to == "CM.a" => "bad",
        11 if to == "CM.a" => "recent",
        _ => "good",
    };
    format!("{kind}-any-{key}")
}

/// Some members share a phone, as a family does.
fn identifiers(member: u32, phone: u32) -> (String, Option<String>) {
    (
        sha256(&format!("m{member}@example.com")),
        (phone > 0).then(|| sha256(&format!("+1202555{:02}{phone:02}", member / 2))),
    )
}

impl Series {
    fn line(&self, key: u32, phone: u32) -> String {
        let name = name_of(key, self.to);
        let record = match self.to {
            LIST => {
                let (email, phone) = identifiers(key, phone);
                json!({"hashedEmail": email, "hashedPhoneNumber": phone})
            }
            "DM_EVENTS.a" => json!({"gclid": name, "transactionId": key, "eventTimestamp": "2027-01-01T00:00:00Z"}),
            _ => json!({"gclid": name, "ordinal": key, "value": 1}),
        };
        format!("{record}\n")
    }

    async fn drop_rows(&mut self, rows: Rows) {
        self.drop_rows_with_tags(rows, pick(&["", "size{0.001}", "size{0.0004}"])).await;
    }

    async fn drop_rows_with_tags(&mut self, rows: Rows, tags: &str) {
        let text = rows.iter().map(|(key, phone)| self.line(*key, *phone)).collect();
        let name = format!("f{}", self.files.len());
        trace::event(self.world.ports.elapsed(), 0, format_args!("drops {name}: {rows:?}"));
        let id = self.world.drop_text(self.to, tags, &name, text).await;
        self.files.push(Dropped { id, rows, canceled: false });
        sleep(Duration::from_millis(1)).await;
    }

    /// Mostly a little different from the last, and now and then another altogether.
    fn next_rows(&self) -> Rows {
        let last = self.files.last().filter(|_| chance(0.85));
        let Some(mut rows) = last.map(|file| file.rows.clone()) else {
            let from = fastrand::u32(..KEYS / 2);
            return (from..from + fastrand::u32(0..KEYS / 2)).map(|key| (key, fastrand::u32(0..2))).collect();
        };
        rows.retain(|_, _| chance(0.9));
        for _ in 0..fastrand::u32(0..8) {
            rows.insert(fastrand::u32(..KEYS), fastrand::u32(0..3));
        }
        rows
    }

    async fn storm(&mut self) {
        make_trouble(&self.world);
        let steps_clock = chance(0.3);
        for step in 0..fastrand::usize(6..36) {
            let chosen = self.files.len().saturating_sub(1 + fastrand::usize(..3));
            let operator = self.world.process().1;
            match if step == 0 { 0 } else { fastrand::u32(0..27) } {
                0..8 => self.drop_rows(self.next_rows()).await,
                8..15 => self.world.restart(fastrand::usize(..self.world.processes()), chance(0.2)),
                15 => self.world.log().down = if fastrand::bool() { vec!["a".into()] } else { Vec::new() },
                16 => drop(control::set_paused(&operator, &QueueId::parse(self.to).unwrap(), chance(0.3)).await),
                17..19 => {
                    self.files[chosen].canceled = true;
                    let _ = control::cancel(&operator, &self.files[chosen].id).await;
                }
                19..21 => drop(control::replay(&operator, &self.files[chosen].id).await),
                21..24 => drop(control::approve(&operator, &self.files[chosen].id).await),
                24 if steps_clock => self.world.ports.step_clock(pick(&[-3600, -20, 20, 3600])),
                25 => {
                    self.entry["numberOfThreads"] = step.into();
                    self.world.configure(&[(self.to, self.entry.clone())]).await;
                }
                _ => forge(&self.world, self.to, &self.files[chosen].id).await,
            }
            sleep(up_to(pick(&[50, 1000, 6000, 20_000]))).await;
        }
    }

    /// Approves what waits for that, until every file has its last verdict.
    async fn settle(&self) -> Vec<Status> {
        let is_over = |status: &Status| status.is_finished() && status.number_of_unconfirmed == 0;
        let mut statuses = Vec::new();
        for file in &self.files {
            loop {
                let status = self.until_over_or_guarded(&file.id, is_over).await;
                if is_over(&status) {
                    statuses.push(status);
                    break;
                }
                control::approve(&self.world.chain, &file.id).await.unwrap();
            }
        }
        statuses
    }

    async fn until_over_or_guarded(&self, id: &FileId, is_over: fn(&Status) -> bool) -> Status {
        let status = self.world.until(id, |status| status.is_finished() || status.guard.is_some()).await;
        let started = self.world.ports.elapsed();
        while status.is_finished() && !is_over(&self.world.status(id).await.unwrap()) {
            assert!(self.world.ports.elapsed() - started < Duration::from_secs(86_400), "no last verdict: {status:?}");
            sleep(Duration::from_secs(30)).await;
        }
        self.world.status(id).await.unwrap()
    }

    /// Drops one more file in calm weather, and returns what became of it.
    async fn send(&mut self, rows: Rows) -> Status {
        self.drop_rows(rows).await;
        self.settle().await.pop().unwrap()
    }

    /// How many copies of each row the destination has.
    async fn copies(&self) -> BTreeMap<String, u64> {
        let mut copies = self.world.log().data_manager.events.clone();
        copies.extend(self.world.log().stored.iter().map(|(name, stored)| (name.clone(), stored.len() as u64)));
        let bucket = &*self.world.chain.bucket;
        for object in bucket.list("feeds/").await.unwrap() {
            let content = cuttle_shared::ports::read_all(bucket, &object.name, 0..object.size).await.unwrap();
            for record in serde_json::Deserializer::from_slice(&content).into_iter::<Value>() {
                *copies.entry(record.unwrap()["gclid"].as_str().unwrap().to_owned()).or_default() += 1;
            }
        }
        copies
    }

    async fn check_exports(&mut self, statuses: Vec<Status>) {
        let mut failed = BTreeSet::new();
        let mut counted_repeats = 0;
        for (file, status) in self.files.iter().zip(&statuses) {
            let rows = status.number_of_accepted + status.number_of_failed + status.number_of_skipped;
            assert_eq!(rows, file.rows.len() as u64, "{status:?}");
            counted_repeats += status.number_of_resent;
            for failure in self.world.failures(&file.id).await {
                failed.insert(*file.rows.keys().nth(failure.line as usize - 1).unwrap());
                counted_repeats += u64::from(failure.code == OUTCOME_UNKNOWN);
            }
        }
        let copies = self.copies().await;
        for key in self.files.iter().flat_map(|file| file.rows.keys()) {
            let name = name_of(*key, self.to);
            assert!(copies.contains_key(&name) || failed.contains(key), "{name} was skipped, and never delivered");
        }

        let all: Rows = (0..KEYS).map(|key| (key, 0)).collect();
        self.send(all.clone()).await;
        let copies = self.copies().await;
        let good: Vec<_> = (0..KEYS).map(|key| name_of(key, self.to)).filter(|name| !name.starts_with("bad")).collect();
        for name in &good {
            assert!(copies.contains_key(name), "{name} is remembered, and was never delivered");
        }
        let repeats: u64 = copies.values().map(|copies| copies - 1).sum();
        assert!(repeats <= counted_repeats, "{repeats} repeats, of which {counted_repeats} are counted: {copies:?}");

        let again = self.send(all).await;
        assert_eq!(again.number_of_skipped, good.len() as u64, "{again:?}");
        assert_eq!(self.copies().await, copies);
    }

    #[track_caller]
    fn assert_list_is(&self, rows: &Rows) {
        let each = |(member, phone): (&u32, &u32)| {
            let (email, phone) = identifiers(*member, *phone);
            [email].into_iter().chain(phone)
        };
        let expected: BTreeSet<_> = rows.iter().flat_map(each).collect();
        let audience = self.world.log().data_manager.audience.clone();
        let lacking: Vec<_> = expected.difference(&audience).collect();
        let surplus: Vec<_> = audience.difference(&expected).collect();
        assert!(
            lacking.is_empty() && surplus.is_empty(),
            "the list lacks {lacking:?}, and should not have {surplus:?}"
        );
    }

    async fn check_list(&mut self, statuses: &[Status]) {
        for (file, status) in self.files.iter().zip(statuses) {
            for failure in self.world.failures(&file.id).await {
                let is_excused = match failure.code.as_str() {
                    "SUPERSEDED" => file.id != self.files.last().unwrap().id,
                    "FAILED" => self.world.log().data_manager.has_failed_late,
                    "CANCELED" | "NOT_REMOVED" => file.canceled,
                    code => code == OUTCOME_UNKNOWN,
                };
                assert!(is_excused, "{failure:?} in {status:?}");
            }
        }
        let (newest, status) = self.files.last().zip(statuses.last()).unwrap();
        // A file cannot know of a refusal that comes after it. The next one mends that.
        if !status.has_error && !newest.canceled && !self.world.log().data_manager.has_failed_late {
            self.assert_list_is(&newest.rows);
        }

        let rows = self.next_rows();
        self.send(rows.clone()).await;
        self.assert_list_is(&rows);

        let operations = self.world.log().data_manager.operations;
        let again = self.send(rows.clone()).await;
        assert_eq!((again.number_of_lines, again.number_of_skipped), (0, rows.len() as u64), "{again:?}");
        assert_eq!(self.world.log().data_manager.operations, operations);
    }
}
