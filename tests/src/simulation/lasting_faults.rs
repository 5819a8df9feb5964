//! One seeded run in which the target fails every request in one way, however slowly and however small the files are.
//! A few requests must lead to a hold, and every record must arrive once the fault is over.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::ports::pick;
use super::{Act, QUICK, Simulation, TIMEOUT, any_reply_time, simulate};

/// The bounds of `docs/guarantees.md`. The first is beyond the requests that leave before any failure is known.
const MOST_REQUESTS_BEFORE_A_HOLD: usize = 20;
const MOST_SENDS_BEFORE_A_HOLD: u32 = 10;
const MOST_REQUESTS_IN_HALF_AN_HOUR: usize = 30;
/// Fewer rows than this that are all refused are taken for bad rows.
const ROWS_THAT_BLAME_THE_CONFIG: usize = 33;

const FAULTS: [Act; 12] = [
    Act::Status(400),
    Act::Status(401),
    Act::Status(403),
    Act::Status(404),
    Act::Status(429),
    Act::Status(503),
    Act::RetryAfter(2),
    Act::RetryAfter(90),
    Act::StoreThen(500),
    Act::StoreThen(504),
    Act::StoreThenDrop,
    Act::StoreThenHang,
];

/// Panics if a promise is broken.
pub fn run(seed: u64) {
    simulate(seed, async {
        let mut world = Simulation::any_mode();
        let to = pick(&["CM.a", "HTTP.a"]);
        let rate: usize = pick(&[3, 10, 50]);
        let batch: usize = pick(&[1, 1, 25, 1000]);
        let threads = pick(&[0, 0, 1, 5]);
        let entry = json!({"qps": rate, "recordsPerRequest": batch, "numberOfThreads": threads, "timeoutSeconds": TIMEOUT.as_secs()});
        world.configure(&[(to, entry)]).await;

        let fault = pick(&FAULTS);
        let reply_time = if matches!(fault, Act::StoreThenHang) { TIMEOUT } else { any_reply_time() };
        let (files, rows) = match fault {
            Act::Status(400) => (1, pick(&[ROWS_THAT_BLAME_THE_CONFIG + 3 * batch.min(25), 250])),
            _ => pick(&[(1, 1), (1, 2), (1, 30), (1, 250), (12, 1), (3, 30)]),
        };
        let passing = if rows / batch > 5 { pick(&[0, 3]) } else { 0 };
        println!("seed {seed}: {fault:?} after {reply_time:?}, {files} x {rows} rows, {to} at {rate} x {batch}");
        world.fail_after(move || reply_time);
        world.behave(move |asked| if asked.number > passing { fault } else { QUICK });
        let mut dropped = Vec::new();
        for file in 0..files {
            dropped.push(world.drop_file(to, "", &format!("f{file}"), &vec!["good"; rows]).await);
        }

        let held = |status: &cuttle_shared::status::Status| {
            let unknown_yet = (rate as f64 * reply_time.min(TIMEOUT).as_secs_f64()) as usize + 1;
            let in_flight = if threads > 0 { threads } else { unknown_yet.min(files * rows.div_ceil(batch)) };
            let requests = world.log().uploads.len();
            assert!(requests <= passing + in_flight + MOST_REQUESTS_BEFORE_A_HOLD, "{requests} requests, no hold");
            assert!(world.most_sends() <= MOST_SENDS_BEFORE_A_HOLD, "{} sends of a row, no hold", world.most_sends());
            // A record that only waits for its next try is not yet a hold.
            status.held.as_ref().is_some_and(|held| !held.reason.contains("waiting for another try"))
        };
        for file in &dropped {
            world.until(file, held).await;
        }

        let before = world.log().uploads.len();
        for _ in 0..3 {
            sleep(Duration::from_secs(600)).await;
            if !matches!(fault, Act::RetryAfter(_)) {
                world.restart(2, true);
            }
        }
        let probes = world.log().uploads.len() - before;
        assert!(probes <= MOST_REQUESTS_IN_HALF_AN_HOUR, "{probes} requests in half an hour of holds");
        world.check_waits(&["a"], Some(world.chain.settings.lease / 3));

        world.behave(|_| QUICK);
        for file in &dropped {
            let status = world.finished(file).await;
            assert_eq!(status.number_of_accepted, rows as u64, "{status:?}");
        }
        assert_eq!(world.log().violations, [""; 0]);
    });
}
