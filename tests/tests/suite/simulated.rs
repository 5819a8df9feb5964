//! The promises, on simulated time: seeded chaos, and single cases that would take hours on a real clock.

use std::time::Duration;

use cuttle_shared::model::{FileStatus, Task};
use cuttle_shared::{QueueId, Settings, TaskId, control};
use cuttle_tests::simulation::{
    Act, Ports, QUICK, Simulation, chaos, lasting_faults, overlapping_files, poisoned_rows, simulate,
};
use cuttle_tests::{busiest_second, ports, samples};
use serde_json::{Value, json};
use tokio::time::sleep;

/// `SEEDS=N` runs the first N seeds, and `SEED=N` that one alone.
fn for_each_seed<T>(scenario: fn(u64) -> T) {
    let number = |name: &str| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let seeds = number("SEED").map_or(0..number("SEEDS").unwrap_or(300), |seed| seed..seed + 1);
    let half = |rest: u64| {
        seeds
            .clone()
            .filter(|seed| seed % 2 == rest && std::panic::catch_unwind(|| scenario(*seed)).is_err())
            .take(3)
            .collect()
    };
    let failed: [Vec<u64>; 2] =
        std::thread::scope(|scope| [0, 1].map(|rest| scope.spawn(move || half(rest))).map(|half| half.join().unwrap()));
    assert!(failed.concat().is_empty(), "replay one with SEED=N scripts/simulate: {:?}", failed.concat());
}

#[test]
fn the_promises_hold_under_seeded_chaos() {
    for_each_seed(chaos::run);
}

#[test]
fn the_promises_hold_under_seeded_lasting_faults() {
    for_each_seed(lasting_faults::run);
}

#[test]
fn the_promises_hold_under_seeded_poisoned_rows() {
    for_each_seed(poisoned_rows::run);
}

#[test]
fn the_promises_hold_under_seeded_overlapping_files() {
    for_each_seed(overlapping_files::run);
}

#[test]
fn a_removal_that_is_refused_after_the_next_file_is_made_again() {
    overlapping_files::refuse_removals_late();
}

#[test]
fn a_member_whose_changed_row_was_canceled_is_still_removed_later() {
    overlapping_files::change_a_member_in_a_canceled_slice();
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..4 {
        assert_eq!(chaos::run(seed), chaos::run(seed));
    }
}

#[test]
fn the_simulated_ports_behave_as_ports() {
    simulate(0, async {
        let memory = Ports::default();
        ports::bucket_suite(&memory).await;
        ports::bus_suite(&memory).await;
        ports::ledger_suite(&memory).await;
    });
}

async fn world(entries: &[(&str, Value)]) -> Simulation {
    let world = Simulation::embedded();
    world.configure(entries).await;
    world
}

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// The share of the rate that was used between the first request and the last.
fn share(times: &[Duration], rate: f64) -> f64 {
    (times.len() - 1) as f64 / (times[times.len() - 1] - times[0]).as_secs_f64() / rate
}

#[test]
fn the_quota_is_filled_and_kept_across_slices_and_files_with_slow_replies() {
    for (settings, rate, records) in
        [(Settings::embedded(), 1, 20), (Settings::embedded(), 50, 500), (Settings::cloud(), 1000, 8000)]
    {
        simulate(1, async {
            let world = Simulation::start(settings, 2, Duration::ZERO);
            world.configure(&[("HTTP.a", json!({"qps": rate}))]).await;
            world.behave(|asked| if asked.number % 50 == 0 { Act::Answer(Duration::from_millis(1500)) } else { QUICK });
            let mut files = Vec::new();
            for name in ["f", "g", "h"] {
                files.push(world.drop_file("HTTP.a", "", name, &vec!["good"; records]).await);
            }
            for file in &files {
                world.finished(file).await;
            }
            let times = world.requests(&["a"]);
            assert!(busiest_second(&times) <= rate, "{rate}: {}", busiest_second(&times));
            assert!(share(&times, rate as f64) > 0.97, "{rate}: {}", share(&times, rate as f64));
        });
    }
}

#[test]
fn batches_before_one_that_is_never_answered_are_not_sent_again() {
    simulate(1, async {
        let mut world = world(&[("HTTP.a", json!({"qps": 1, "recordsPerRequest": 10, "numberOfThreads": 1}))]).await;
        world.behave(|asked| if asked.number == 4 { Act::StoreThenHang } else { QUICK });
        let file = world.drop_file("HTTP.a", "", "f", &["good"; 40]).await;
        sleep(seconds(15)).await;
        world.restart(2, false);
        assert_eq!(world.finished(&file).await.number_of_resent, 10);
        assert!((1..=40).all(|line| world.log().sent[&format!("good-f-{line}")] == if line > 30 { 2 } else { 1 }));
    });
}

#[test]
fn a_crash_repeats_at_most_what_was_in_flight_and_one_second() {
    for seed in 0..12 {
        simulate(seed, async {
            let mut world = Simulation::start(
                if seed % 2 == 0 { Settings::embedded() } else { Settings::cloud() },
                1,
                Duration::ZERO,
            );
            world.configure(&[("HTTP.a", json!({"qps": 100}))]).await;
            let file = world.drop_file("HTTP.a", "", "f", &["good"; 500]).await;
            sleep(Duration::from_millis(fastrand::u64(500..4000))).await;
            world.restart(2, false);
            let resent = world.finished(&file).await.number_of_resent;
            let repeats = world.requests(&["a"]).len() as u64 - 500;
            // Four are in flight at 100 a second and 30 ms.
            assert!(repeats <= resent && resent <= 104, "{repeats} repeats, {resent} counted");
        });
    }
}

#[test]
fn with_half_the_replies_503_the_limit_holds_and_no_record_fails() {
    for seed in 0..10 {
        simulate(seed, async {
            let world = world(&[("HTTP.a", json!({"qps": 50}))]).await;
            world.behave(|_| if fastrand::bool() { Act::Status(503) } else { QUICK });
            let status = world.finished(&world.drop_file("HTTP.a", "", "f", &["good"; 400]).await).await;
            assert_eq!((status.number_of_accepted, status.number_of_resent), (400, 0));
            assert!(busiest_second(&world.requests(&["a"])) <= 50);
        });
    }
}

#[test]
fn a_wait_of_11_hours_holds_the_lane_across_restarts_and_uses_no_tries() {
    simulate(1, async {
        let mut world = world(&[("CM.a", json!({})), ("CM.b", json!({}))]).await;
        world.behave(|asked| if asked.at < seconds(10 * 39_600) { Act::RetryAfter(39_600) } else { QUICK });
        let first = world.drop_file("CM.a", "", "f", &["good"; 3]).await;
        sleep(seconds(60)).await;
        (0..3).for_each(|process| world.restart(process, false));
        let second = world.drop_file("CM.b", "", "g", &["good"; 3]).await;
        sleep(seconds(39_500)).await;
        assert_eq!(world.requests(&["a", "b"]).len(), 2, "a look-up and one upload");
        assert!(world.status(&second).await.unwrap().held.unwrap().reason.contains("429"));
        sleep(seconds(12 * 39_600)).await;
        for file in [first, second] {
            assert_eq!(world.finished(&file).await.number_of_accepted, 3);
        }
    });
}

#[test]
fn an_outage_of_hours_fails_no_record_and_is_probed_gently() {
    for act in [Act::Status(503), Act::Status(500), Act::StoreThenHang] {
        simulate(1, async {
            let world = world(&[("HTTP.a", json!({"qps": 50, "timeoutSeconds": 2}))]).await;
            world.behave(move |asked| if asked.number > 100 && asked.at < seconds(3 * 3600) { act } else { QUICK });
            let file = world.drop_file("HTTP.a", "", "f", &["good"; 600]).await;
            sleep(seconds(3600)).await;
            assert!(world.status(&file).await.unwrap().held.is_some());
            assert_eq!(world.finished(&file).await.number_of_accepted, 600, "{act:?}");
            assert!(world.requests(&["a"]).len() < 1000, "{act:?}: {}", world.requests(&["a"]).len());
        });
    }
}

#[test]
fn a_record_that_keeps_failing_while_others_pass_fails_alone_after_8_tries() {
    for (batch, at, status) in [(1, 20, 500), (1, 20, 503), (1, 0, 500), (1, 98, 500), (16, 40, 500), (100, 40, 500)] {
        simulate(1, async {
            let world = world(&[("HTTP.a", json!({"qps": 20, "recordsPerRequest": batch}))]).await;
            world.behave(move |asked| {
                if asked.rows.iter().any(|row| row.starts_with("poison")) { Act::Status(status) } else { QUICK }
            });
            let mut kinds = ["good"; 100];
            kinds[at] = "poison";
            let file = world.drop_file("HTTP.a", "", "f", &kinds).await;
            assert_eq!(world.finished(&file).await.number_of_accepted, 99);
            let failure = &world.failures(&file).await[0];
            assert_eq!((failure.line, failure.code.as_str()), (at as u64 + 1, "RETRIES_EXHAUSTED"));
            assert!(world.ports.elapsed() < seconds(120), "{batch} {at}: {:?}", world.ports.elapsed());
            assert!(
                batch > 1 || world.log().sent[&format!("poison-f-{}", at + 1)] == 8,
                "{at}: {:?}",
                world.log().sent.last_key_value()
            );
        });
    }
}

#[test]
fn last_rows_that_keep_failing_get_few_copies_and_fail_once_other_records_pass() {
    for poison in ["poison500", "poison504", "poisonDrop"] {
        simulate(1, async {
            let world = world(&[("HTTP.a", json!({"qps": 20}))]).await;
            let file = world.drop_file("HTTP.a", "", "f", &["good", "good", poison]).await;
            sleep(seconds(3600)).await;
            let waiting = world.status(&file).await.unwrap();
            assert_eq!((waiting.number_of_accepted, waiting.number_of_failed, waiting.held.is_some()), (2, 0, true));
            assert!(world.most_sends() <= 16, "{poison}: {}", world.most_sends());

            world.drop_file("HTTP.a", "", "g", &["good"]).await;
            sleep(seconds(600)).await;
            assert_eq!(world.status(&file).await.unwrap().number_of_failed, 1, "{poison}");
        });
    }
}

#[test]
fn bad_last_rows_in_two_slices_all_fail_once_one_other_record_has_passed() {
    for seed in 0..10 {
        simulate(seed, async {
            // In the cloud, the second slice waits in line and is handed back without a request.
            let world = Simulation::start(Settings::cloud(), 1, Duration::ZERO);
            world.configure(&[("HTTP.a", json!({"qps": 10}))]).await;
            world.fail_after(|| Duration::from_millis(5));
            let mut kinds = ["good"; 100];
            kinds[80..].fill("poison403");
            let file = world.drop_file("HTTP.a", "size{0.001}", "f", &kinds).await;
            world.until(&file, |status| status.held.is_some()).await;
            world.finished(&world.drop_file("HTTP.a", "", "g", &["good"]).await).await;
            assert_eq!(world.finished(&file).await.number_of_failed, 20);
        });
    }
}

#[test]
fn good_rows_behind_a_long_run_of_bad_ones_pass_without_a_hold() {
    for (batch, poison) in [(1, "poison500"), (1, "poison403"), (1, "bad"), (1000, "poison500"), (1000, "bad")] {
        simulate(1, async {
            let world = world(&[("HTTP.a", json!({"qps": 50, "recordsPerRequest": batch}))]).await;
            let mut kinds = ["good"; 1000];
            kinds[100..200].fill(poison);
            let status = world.finished(&world.drop_file("HTTP.a", "", "f", &kinds).await).await;
            assert_eq!((status.number_of_accepted, status.number_of_failed), (900, 100), "{batch} {poison}");
            assert!(world.ports.elapsed() < seconds(120), "{batch} {poison}: {:?}", world.ports.elapsed());
        });
    }
}

#[test]
fn a_healthy_config_runs_at_full_rate_beside_one_whose_target_is_down() {
    // Configs of CM share one quota, so the tries of the one that is down come out of it.
    for (api, least) in [("HTTP", 0.99), ("CM", 0.94)] {
        simulate(1, async {
            let [down, up] = ["down", "up"].map(|name| format!("{api}.{name}"));
            let entry = json!({"qps": 10, "recordsPerRequest": 1});
            let world = world(&[(&down, entry.clone()), (&up, entry)]).await;
            world.behave(|asked| if asked.entry == "down" { Act::Status(503) } else { QUICK });
            let stuck = world.drop_file(&down, "", "f", &["good"; 500]).await;
            sleep(seconds(1)).await;
            world.finished(&world.drop_file(&up, "", "g", &["good"; 600]).await).await;
            assert!(share(&world.requests(&["up"]), 10.0) > least, "{api}: {}", share(&world.requests(&["up"]), 10.0));
            assert_eq!(world.status(&stuck).await.unwrap().number_of_pending, 500);
        });
    }
}

#[test]
fn a_small_file_does_not_wait_for_the_whole_of_a_huge_one() {
    simulate(1, async {
        let entry = json!({"qps": 10, "recordsPerRequest": 1});
        let world = world(&[("CM.huge", entry.clone()), ("CM.small", entry)]).await;
        let huge = world.drop_file("CM.huge", "", "f", &["good"; 1000]).await;
        sleep(seconds(2)).await;
        world.finished(&world.drop_file("CM.small", "", "g", &["good"; 5]).await).await;
        assert!(world.ports.elapsed() < seconds(10));
        assert_eq!(world.finished(&huge).await.number_of_resent, 0);
    });
}

#[test]
fn rows_that_are_too_recent_go_hours_later_by_themselves_and_block_nothing() {
    simulate(1, async {
        let world = world(&[("CM.a", json!({}))]).await;
        let kinds: Vec<_> = (0..600).map(|at| if at % 2 == 0 { "recent" } else { "good" }).collect();
        let file = world.drop_file("CM.a", "", "f", &kinds).await;
        sleep(seconds(10)).await;
        let waiting = world.status(&file).await.unwrap();
        assert_eq!((waiting.number_of_accepted, waiting.number_of_pending), (300, 300));
        assert!(waiting.held.unwrap().reason.contains("too recent"));
        world.finished(&world.drop_file("CM.a", "", "g", &["good"; 5]).await).await;
        assert!(world.ports.elapsed() < seconds(20));
        let status = world.finished(&file).await;
        assert_eq!((status.status, status.number_of_accepted, status.number_of_resent), (FileStatus::Done, 600, 0));
        assert_eq!(world.log().sent["good-f-2"], 1);
        assert_eq!(world.requests(&["a"]).len(), 5, "three uploads, and two look-ups hours apart");
    });
}

#[test]
fn the_ledger_is_written_about_once_a_second_and_barely_read_when_idle() {
    simulate(1, async {
        let world = Simulation::start(Settings::cloud(), 1, Duration::ZERO);
        world.configure(&[("HTTP.a", json!({"qps": 50}))]).await;
        let kinds: Vec<_> = (0..5000).map(|at| if at % 2 == 0 { "bad" } else { "good" }).collect();
        world.finished(&world.drop_file("HTTP.a", "", "f", &kinds).await).await;
        sleep(seconds(61)).await;
        let (writes, elapsed) = (world.ports.state().writes.clone(), world.ports.elapsed().as_secs() - 61);
        assert!(writes.values().all(|writes| *writes < elapsed * 16 / 10), "{writes:?} in {elapsed} s");
        assert!(world.ports.state().documents.values().all(|stored| stored.body.to_string().len() < 2000));

        sleep(seconds(1800)).await;
        let reads = world.ports.state().reads;
        sleep(seconds(600)).await;
        assert_eq!(world.ports.state().writes, writes);
        assert!(world.ports.state().reads - reads < 100, "a few for each of ten ticks");
    });
}

#[test]
fn a_panic_in_a_turn_holds_its_file_with_a_reason_and_loses_nothing() {
    simulate(1, async {
        let world = world(&[("HTTP.a", json!({"qps": 10}))]).await;
        world.behave(|asked| if asked.number == 5 { Act::Panic } else { QUICK });
        let file = world.drop_file("HTTP.a", "", "f", &["good"; 20]).await;
        sleep(seconds(60)).await;
        assert!(world.status(&file).await.unwrap().held.unwrap().reason.contains("a bug"));
        assert_eq!(world.finished(&file).await.number_of_accepted, 20);
    });
}

#[test]
fn a_batch_that_is_slowly_refused_is_still_halved_down_to_its_bad_row() {
    simulate(1, async {
        let world = world(&[("HTTP.a", json!({"qps": 1, "recordsPerRequest": 16}))]).await;
        world.behave(|_| Act::Answer(seconds(3)));
        let kinds: Vec<_> = (0..16).map(|at| if at == 11 { "bad" } else { "good" }).collect();
        let status = world.finished(&world.drop_file("HTTP.a", "", "f", &kinds).await).await;
        assert_eq!((status.number_of_accepted, status.number_of_failed, world.requests(&["a"]).len()), (15, 1, 9));
    });
}

#[test]
fn a_step_of_the_clock_neither_doubles_the_rate_nor_stalls_a_crashed_slice() {
    for (step, crashes) in [(3600, false), (-3600, true), (3600, true)] {
        simulate(1, async {
            let mut world = Simulation::start(Settings::embedded(), 2, Duration::ZERO);
            world.configure(&[("HTTP.a", json!({"qps": 20}))]).await;
            let file = world.drop_file("HTTP.a", "size{0.005}", "f", &["good"; 600]).await;
            for _ in 0..5 {
                sleep(Duration::from_millis(3990)).await;
                if crashes {
                    (0..world.processes()).for_each(|process| world.restart(process, false));
                }
                world.ports.step_clock(step);
            }
            let status = world.finished(&file).await;
            assert!(world.ports.elapsed() < seconds(90), "{step}: {:?}", world.ports.elapsed());
            assert!(busiest_second(&world.requests(&["a"])) <= 20, "{step}");
            assert!(crashes || status.number_of_resent == 0, "{status:?}");
            assert_eq!(world.log().violations, [""; 0]);
        });
    }
}

#[test]
fn a_quota_group_added_in_mid_file_takes_effect_within_seconds() {
    simulate(1, async {
        let entries =
            |more: Value| ["HTTP.a", "HTTP.b"].map(|id| (id, samples::with(json!({"qps": 20}), more.clone())));
        let world = world(&entries(json!({}))).await;
        let first = world.drop_file("HTTP.a", "", "f", &["good"; 600]).await;
        sleep(seconds(3)).await;
        world.configure(&entries(json!({"quotaGroup": "one"}))).await;
        let second = world.drop_file("HTTP.b", "", "g", &["good"; 300]).await;
        for file in [first, second] {
            assert_eq!(world.finished(&file).await.number_of_resent, 0);
        }
        assert_eq!(busiest_second(&world.requests(&["a", "b"])), 20);
    });
}

#[test]
fn a_slice_that_kills_its_process_each_time_is_held_and_others_go_on() {
    simulate(1, async {
        let mut world = world(&[("HTTP.a", json!({}))]).await;
        world.behave(|asked| if asked.rows[0].starts_with("fatal") { Act::StoreThenHang } else { QUICK });
        let file = world.drop_file("HTTP.a", "", "f", &["fatal"]).await;
        for deaths in 1..=5 {
            while world.most_sends() < deaths {
                sleep(Duration::from_millis(100)).await;
            }
            world.restart(2, false);
        }
        sleep(seconds(20)).await;
        assert!(world.status(&file).await.unwrap().held.unwrap().reason.contains("stopped 5 times"));
        world.finished(&world.drop_file("HTTP.a", "", "g", &["good"]).await).await;
        assert_eq!(world.most_sends(), 5);

        world.behave(|_| QUICK);
        control::set_paused(&world.chain, &QueueId::parse("HTTP.a").unwrap(), false).await.unwrap();
        sleep(seconds(3)).await;
        assert_eq!(world.status(&file).await.unwrap().number_of_accepted, 1);
    });
}

#[test]
fn with_room_for_two_turns_five_configs_all_move_and_nothing_is_doubled() {
    simulate(1, async {
        let entries = ["HTTP.a", "HTTP.b", "HTTP.c", "HTTP.d", "HTTP.e"];
        let mut world = world(&entries.map(|id| (id, json!({"qps": 50})))).await;
        world.open_files = 16;
        world.restart(2, false);
        world.behave(|_| Act::Answer(seconds(2)));
        let mut files = Vec::new();
        for entry in entries {
            files.push(world.drop_file(entry, "", &entry[5..], &["good"; 100]).await);
        }
        sleep(seconds(30)).await;
        for file in &files {
            assert!((1..50).contains(&world.status(file).await.unwrap().number_of_accepted));
        }
        for file in &files {
            let status = world.finished(file).await;
            assert_eq!((status.number_of_accepted, status.number_of_resent), (100, 0));
        }
    });
}

#[test]
fn a_slice_whose_progress_is_deleted_is_held_and_cancel_and_replay_account_for_every_record() {
    simulate(1, async {
        let world = world(&[("CM.a", json!({}))]).await;
        let kinds: Vec<_> = (0..600).map(|at| ["recent", "good", "bad"][at % 3]).collect();
        let file = world.drop_file("CM.a", "", "f", &kinds).await;
        sleep(seconds(10)).await;
        for object in world.chain.bucket.list("work/").await.unwrap() {
            world.chain.bucket.delete(&object.name).await.unwrap();
        }
        world.until(&file, |status| status.held.as_ref().is_some_and(|held| held.reason.contains("is lost"))).await;

        control::cancel(&world.chain, &file).await.unwrap();
        assert_eq!(world.finished(&file).await.number_of_failed, 400);
        let failures = world.failures(&file).await;
        assert_eq!((failures[0].code.as_str(), failures[0].lines), ("OUTCOME_UNKNOWN", Some(200)));
        control::replay(&world.chain, &file).await.unwrap();
        let status = world.finished(&file).await;
        assert_eq!((status.number_of_accepted, status.number_of_failed, status.number_of_resent), (400, 200, 600));
    });
}

#[test]
fn retention_counts_from_the_last_verdict() {
    simulate(1, async {
        let settings = Settings { retention: Some(seconds(100)), ..Settings::embedded() };
        let world = Simulation::start(settings, 1, Duration::ZERO);
        world.configure(&[("HTTP.a", json!({}))]).await;
        let file = world.drop_file("HTTP.a", "", "f", &["good"]).await;
        world.finished(&file).await;
        let task = TaskId::new(&file, 0);
        for (unconfirmed, wait) in [(1, 300), (0, 80)] {
            let confirm = |task: &mut Task| {
                task.counts.unconfirmed = unconfirmed;
                true
            };
            control::change_task(&world.chain, &task, confirm).await.unwrap();
            sleep(seconds(wait)).await;
            assert!(world.status(&file).await.is_some());
        }
        sleep(seconds(80)).await;
        assert_eq!(world.status(&file).await, None);
    });
}

#[test]
fn any_change_to_an_entry_counts_within_seconds() {
    simulate(1, async {
        let world = world(&[("HTTP.a", json!({"qps": 10}))]).await;
        let file = world.drop_file("HTTP.a", "", "f", &["good"; 200]).await;
        sleep(seconds(5)).await;
        world.configure(&[("HTTP.a", json!({"qps": 10, "endpoint": "http://moved.invalid"}))]).await;
        assert_eq!(world.finished(&file).await.number_of_resent, 0);
        assert!(world.requests(&["a"]).len() <= 70, "{}", world.requests(&["a"]).len());
    });
}

#[test]
fn a_good_file_does_not_wait_for_a_probe_of_each_bad_file_before_it() {
    for poison in ["poison500", "poison403"] {
        simulate(1, async {
            let world = world(&[("HTTP.a", json!({"qps": 10}))]).await;
            let mut bad = Vec::new();
            for file in 0..20 {
                bad.push(world.drop_file("HTTP.a", "", &format!("f{file}"), &[poison]).await);
            }
            sleep(seconds(10)).await;
            world.finished(&world.drop_file("HTTP.a", "", "g", &["good"]).await).await;
            assert!(world.ports.elapsed() < seconds(45), "{poison}: {:?}", world.ports.elapsed());
        });
    }
}

#[test]
fn a_probe_whose_token_has_expired_during_the_hold_goes_again_with_a_new_one() {
    simulate(1, async {
        let world = world(&[("HTTP.a", json!({}))]).await;
        world.behave(|asked| match asked.number {
            1..=4 => Act::Status(503),
            5 => Act::Status(401),
            _ => QUICK,
        });
        world.finished(&world.drop_file("HTTP.a", "", "f", &["good"]).await).await;
        assert_eq!(world.most_sends(), 6);
    });
}
