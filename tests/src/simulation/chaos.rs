//! One seeded run in which everything goes wrong for a while, and the promises that must hold after it.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_shared::ports::Topic;
use cuttle_shared::{FileId, Hint, QueueId, Settings, TaskId, control};
use serde_json::json;
use tokio::time::sleep;

use super::ports::{chance, up_to};
use super::{Act, Odds, Simulation, simulate};
use crate::busiest_second;

struct Dropped {
    id: FileId,
    name: String,
    to: &'static str,
    kinds: Vec<&'static str>,
    canceled: bool,
    replayed: bool,
}

const ENTRIES: [&str; 3] = ["CM.a", "CM.b", "HTTP.c"];

fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

/// Panics if a promise is broken. Returns when each request came, which the same seed must repeat.
pub fn run(seed: u64) -> Vec<Duration> {
    simulate(seed, async {
        let settings = if fastrand::bool() { Settings::embedded() } else { Settings::cloud() };
        let skew = if fastrand::bool() { settings.skew() - Duration::from_millis(50) } else { Duration::ZERO };
        let mut world = Simulation::start(settings, fastrand::usize(1..=2), skew);
        let (rate, slots, never_resend) = (pick(&[1.0, 3.0, 10.0, 50.0]), pick(&[1, 1, 1, 3]), chance(0.3));
        let entry = |_| {
            let on_unknown = if never_resend { "fail" } else { "resend" };
            let (batch, threads) = (pick(&[1, 4, 25]), pick(&[0, 0, 1, 5]));
            json!({"qps": rate, "maxInstances": slots, "onUnknown": on_unknown, "recordsPerRequest": batch, "numberOfThreads": threads})
        };
        world.configure(&ENTRIES.map(|id| (id, entry(id)))).await;

        let files = storm(&mut world).await;
        world.ports.state().odds = Odds::default();
        world.log().down.clear();
        world.behave(|_| super::QUICK);
        // Calls that hang may still land.
        sleep(Duration::from_secs(130)).await;
        for id in ENTRIES {
            control::set_paused(&world.chain, &QueueId::parse(id).unwrap(), false).await.unwrap();
        }
        for file in &files {
            check(&world, file, never_resend).await;
        }
        assert_eq!(world.log().violations, [""; 0]);
        // Slots take turns by the wall clock, so machines whose clocks differ can each be one request early.
        let limit = (rate * 1.02_f64).ceil() as usize + if skew.is_zero() { 0 } else { slots - 1 };
        for lane in [&["a", "b"][..], &["c"]] {
            let busiest = busiest_second(&world.requests(lane));
            assert!(busiest <= limit, "{lane:?} got {busiest} requests in a second, with {slots} slots at {rate}");
        }
        world.requests(&["a", "b", "c"])
    })
}

async fn storm(world: &mut Simulation) -> Vec<Dropped> {
    let odds = Odds {
        call_fails: pick(&[0.0, 0.01, 0.06]),
        call_hangs: pick(&[0.0, 0.003, 0.02]),
        message_strays: pick(&[0.0, 0.1, 0.5]),
    };
    world.ports.state().odds = odds;
    let trouble = pick(&[0.0, 0.05, 0.25]);
    world.behave(move |_| match chance(trouble) {
        true => pick(&[
            Act::Status(503),
            Act::Status(429),
            Act::RetryAfter(1),
            Act::RetryAfter(30),
            Act::Status(401),
            Act::StoreThen(502),
            Act::StoreThenDrop,
            Act::StoreThenHang,
        ]),
        false => Act::Answer(if chance(0.05) { up_to(4000) } else { up_to(100) }),
    });
    let mut files: Vec<Dropped> = Vec::new();
    for step in 0..fastrand::usize(4..30) {
        let file = fastrand::usize(..files.len().max(1));
        // A person's commands run in a process of their own, and may fail half-way too.
        let operator = world.process().1;
        match if step == 0 { 0 } else { fastrand::u32(0..20) } {
            0..3 => {
                let kind = |_| if chance(0.9) { "good" } else { pick(&["bad", "bad", "broken", "recent"]) };
                let (name, to, kinds) =
                    (format!("f{step}"), pick(&ENTRIES), (0..fastrand::usize(0..90)).map(kind).collect::<Vec<_>>());
                let id = world.drop_file(to, pick(&["", "size{0.001}", "size{0.0003}"]), &name, &kinds).await;
                files.push(Dropped { id, name, to, kinds, canceled: false, replayed: false });
            }
            3..11 => world.restart(fastrand::usize(..world.processes()), false),
            11..13 => world.restart(fastrand::usize(..world.processes()), true),
            13 => world.log().down = if fastrand::bool() { vec![pick(&["a", "b", "c"]).into()] } else { Vec::new() },
            14 => {
                drop(control::set_paused(&operator, &QueueId::parse(pick(&ENTRIES)).unwrap(), fastrand::bool()).await)
            }
            15 => {
                files[file].canceled = true;
                let _ = control::cancel(&operator, &files[file].id).await;
            }
            16 => {
                files[file].replayed = true;
                let _ = control::replay(&operator, &files[file].id).await;
            }
            _ => forge(world, &files[file]).await,
        }
        for file in &files {
            world.status(&file.id).await;
        }
        sleep(up_to(pick(&[50, 1000, 6000]))).await;
    }
    files
}

/// Well-formed messages that no service sent, on any topic.
async fn forge(world: &Simulation, file: &Dropped) {
    let queue = QueueId::parse(pick(&ENTRIES)).unwrap();
    let slice = Hint::Slice { queue: queue.clone(), task: TaskId::new(&file.id, fastrand::u64(0..4)) };
    let object = Hint::Object {
        bucket: "simulated".into(),
        name: "outbound/API{CM}_config{a}_never".into(),
        generation: "1".into(),
    };
    let hints = [slice, object, Hint::File(file.id.clone()), Hint::Nudge((&queue).into())];
    for topic in [Topic::Files, Topic::Trigger, Topic::Push, Topic::Stack(queue)] {
        world.chain.hint(topic, hints.clone()).await;
    }
}

async fn check(world: &Simulation, file: &Dropped, never_resend: bool) {
    let status = world.finished(&file.id).await;
    let listed = world.failures(&file.id).await;
    let failures: BTreeMap<_, _> = listed.iter().map(|failure| (failure.line, failure)).collect();
    let lines = file.kinds.len() as u64;
    assert_eq!(
        (status.number_of_lines, status.number_of_accepted + status.number_of_failed),
        (lines, lines),
        "{status:?}"
    );
    assert_eq!(
        (listed.len() as u64, failures.len() as u64),
        (status.number_of_failed, status.number_of_failed),
        "{status:?}"
    );
    assert_eq!(status.has_error, !failures.is_empty(), "{status:?}");
    let (log, mut repeats) = (world.log(), 0);
    for (line, kind) in (1..).zip(&file.kinds) {
        let row = format!("{kind}-{}-{line}", file.name);
        let copies = log.stored.get(&row).map_or(&[][..], Vec::as_slice);
        repeats += copies.len().saturating_sub(1) as u64;
        assert!(copies.iter().all(|(_, copy)| *copy == copies[0].1), "{row} was resent differently");
        let Some(failure) = failures.get(&line) else {
            assert!(!copies.is_empty(), "{row} for {} counts as accepted, and never arrived", file.to);
            continue;
        };
        let excused = match failure.code.as_str() {
            "OUTCOME_UNKNOWN" => never_resend || file.canceled,
            "CANCELED" => file.canceled && (copies.is_empty() || file.replayed),
            _ => matches!(*kind, "bad" | "broken"),
        };
        assert!(excused, "{row} for {} failed through no fault of its own: {failure:?}", file.to);
    }
    assert!(repeats <= status.number_of_resent, "{repeats} repeats, and {status:?}");
    assert!(repeats == 0 || !never_resend || file.replayed, "{repeats} repeats although onUnknown is fail");
}
