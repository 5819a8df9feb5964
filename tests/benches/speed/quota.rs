//! The limit and its use, as the target sees them, over three files and two copies of each service.

use std::time::Duration;

use cuttle_tests::emulators::{Cloud, Deployment};
use cuttle_tests::samples::{http, http_line, lines};
use cuttle_tests::{Site, busiest_second};
use serde_json::json;

use crate::row;

const SECONDS_A_FILE: u64 = 6;

pub(crate) async fn all(on_emulators: bool) {
    for rate in [1, 50, 1000] {
        for slow in [false, true] {
            measure(rate, slow, on_emulators).await;
        }
    }
}

async fn measure(rate: u64, slow: bool, on_emulators: bool) {
    let mut site = Site::with_config(json!({"HTTP": {"a": http(json!({"qps": rate}))}})).await.without_delay();
    if slow {
        // At one a second, 2% would be none of so few.
        site.misbehave(json!({"every": if rate == 1 { 6 } else { 50 }, "delayMs": 1500}));
    }
    let (content, names) =
        (lines(rate * SECONDS_A_FILE, http_line), [1, 2, 3].map(|file| format!("API{{HTTP}}_config{{a}}_{file}")));
    let all = (3 * rate * SECONDS_A_FILE) as usize;
    if on_emulators {
        let cloud = Cloud::for_site(&mut site).await;
        site.cuttle(&["config", "push"]).await.exits(0);
        let _deployment = Deployment::start(&site, 2).await;
        for name in names {
            cloud.upload(&format!("outbound/{name}"), content.clone()).await;
        }
        site.until_received("HTTP", all).await;
    } else {
        let _running = [site.start(&["run"]), site.start(&["run"])];
        names.iter().for_each(|name| drop(site.drop_file(name, &content)));
        site.until_received("HTTP", all).await;
    }
    let times: Vec<Duration> = site.arrivals("HTTP");
    let share = (all - 1) as f64 / times[all - 1].as_secs_f64() / rate as f64;
    let (mode, replies) =
        (if on_emulators { "emulators" } else { "embedded" }, if slow { ", slow replies" } else { "" });
    let result = format!("{:.1}% used, at most {} in a second", 100.0 * share, busiest_second(&times));
    row(
        &format!("Limit {rate} a second, {mode}{replies}"),
        result,
        format!("allowed: {}", (rate as f64 * 1.02).ceil()),
    );
}
