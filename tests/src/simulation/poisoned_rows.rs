//! One seeded run in which some rows break every request that they are in: alone, in runs, or at the end of the file.
//! The good rows must pass without help, and the bad ones fail once other rows of their config have passed.

use std::time::Duration;

use serde_json::json;

use super::ports::pick;
use super::{POISONS, Simulation, TIMEOUT, any_reply_time, simulate};

/// The bounds of `docs/guarantees.md`, besides one send for each halving of the batch.
const MOST_SENDS_OF_A_GOOD_ROW: u32 = 5;
const MOST_SENDS_OF_A_BAD_ROW: u32 = 20;

/// Panics if a promise is broken.
pub fn run(seed: u64) {
    simulate(seed, async {
        let world = Simulation::any_mode();
        let to = pick(&["CM.a", "HTTP.a"]);
        let rate = pick(&[3, 10, 50]);
        let batch: u32 = pick(&[1, 1, 8, 1000]);
        let entry = json!({"qps": rate, "recordsPerRequest": batch, "numberOfThreads": pick(&[0, 0, 5]), "timeoutSeconds": TIMEOUT.as_secs()});
        world.configure(&[(to, entry)]).await;
        let reply_time = any_reply_time();
        world.fail_after(move || reply_time);

        let rows: usize = pick(&[1, 2, 10, 100]);
        let run = pick(&[1, 1, 3, 20]).min(rows.div_ceil(3));
        let start = pick(&[0, (rows - run) / 3, rows - run]);
        let poison = pick(&POISONS).0;
        println!("seed {seed}: {run} x {poison} at {start} of {rows}, after {reply_time:?}, {to} at {rate} x {batch}");
        let mut kinds = vec!["good"; rows];
        kinds[start..start + run].fill(poison);
        let file = world.drop_file(to, pick(&["", "", "size{0.001}"]), "f", &kinds).await;

        let good = (rows - run) as u64;
        world.until(&file, |status| status.number_of_lines == rows as u64 && status.number_of_accepted == good).await;
        assert!(world.ports.elapsed() < Duration::from_secs(900), "the good rows took {:?}", world.ports.elapsed());

        // Only rows that nothing has passed behind may be left waiting.
        let status = world
            .until(&file, |status| {
                status.is_finished() || status.held.as_ref().is_some_and(|held| !held.reason.contains("another try"))
            })
            .await;
        let dropped_at = world.ports.elapsed();
        world.finished(&world.drop_file(to, "", "g", &["good"]).await).await;
        let waited = world.ports.elapsed() - dropped_at;
        assert!(waited < Duration::from_secs(60), "the next file waited {waited:?} behind {status:?}");

        assert_eq!(world.finished(&file).await.number_of_failed, run as u64);
        let failures = world.failures(&file).await;
        assert!(failures.iter().all(|failure| failure.code == "RETRIES_EXHAUSTED"), "{failures:?}");
        let halvings = batch.min(rows as u32).next_power_of_two().ilog2();
        for (row, sends) in &world.log().sent {
            let most = if row.starts_with("good") { MOST_SENDS_OF_A_GOOD_ROW } else { MOST_SENDS_OF_A_BAD_ROW };
            assert!(*sends <= most + halvings, "{row} was sent {sends} times");
        }
        assert_eq!(world.log().violations, [""; 0]);
    });
}
