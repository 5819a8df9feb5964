//! The cloud chain with a round trip of 30 ms to each emulator: use of the quota, and the time to a first request.

use std::time::{Duration, Instant};

use cuttle_shared::Chain;
use cuttle_tests::emulators::{Cloud, Deployment};
use cuttle_tests::samples::{http, http_line, lines};
use cuttle_tests::{Process, Site, busiest_second};
use serde_json::json;
use tokio::time::sleep;

use crate::distance::{ROUND_TRIP, move_emulators_away};
use crate::row;

const RATE: usize = 50;
const IDLE: Duration = Duration::from_secs(22);

#[derive(Clone, Copy)]
enum Wiring {
    /// Two copies of each service, behind push subscriptions.
    Pushed,
    /// One `cuttle run`.
    Pulled,
}

struct Installation {
    site: Site,
    /// Without the delay.
    chain: Chain,
    files: usize,
    _running: (Cloud, Option<Deployment>, Option<Process>),
}

impl Installation {
    /// It has sent a few files, so that the emulators' code is compiled and each copy has its connections.
    async fn warm(wiring: Wiring, is_far: bool) -> Self {
        let mut site = Site::with_config(json!({"HTTP": {"a": http(json!({"qps": RATE}))}})).await;
        let cloud = Cloud::for_site(&mut site).await;
        site.cuttle(&["config", "push"]).await.exits(0);
        if is_far {
            move_emulators_away(&mut site).await;
        }
        let chain = cloud.chain().await;
        let running = match wiring {
            Wiring::Pushed => {
                let deployment = Deployment::start(&site, 2).await;
                deployment.overlap_pushes(if is_far { ROUND_TRIP / 2 } else { Duration::ZERO });
                (cloud, Some(deployment), None)
            }
            Wiring::Pulled => {
                let process = site.start(&["run"]);
                // Its subscriptions are made at its first pulls.
                sleep(Duration::from_secs(3)).await;
                (cloud, None, Some(process))
            }
        };
        let mut installation = Self { site, chain, files: 0, _running: running };
        installation.send(8, 5).await;
        installation
    }

    /// Drops the files at once. Returns when each request came, counted from the start of the first upload.
    async fn send(&mut self, files: usize, rows: usize) -> Vec<Duration> {
        sleep(Duration::from_secs(2)).await;
        let before = self.site.uploads("HTTP").len();
        let began = Instant::now();
        for _ in 0..files {
            self.files += 1;
            let name = format!("outbound/API{{HTTP}}_config{{a}}_{}", self.files);
            self.chain.bucket.put(&name, lines(rows as u64, http_line).into()).await.unwrap();
        }
        self.site.until_received("HTTP", before + files * rows).await;
        self.site.uploads("HTTP")[before..].iter().map(|seen| seen.at - began).collect()
    }

    async fn quota_used(&mut self, files: usize, rows: usize) -> String {
        let times = self.send(files, rows).await;
        let seconds = (times[times.len() - 1] - times[0]).as_secs_f64();
        let share = (times.len() - 1) as f64 / seconds / RATE as f64;
        format!("{:.1}% used, at most {} in a second", 100.0 * share, busiest_second(&times))
    }

    async fn first_request(&mut self, idle: Duration) -> String {
        sleep(idle).await;
        format!("{:.2} s", self.send(1, 5).await[0].as_secs_f64())
    }

    async fn figures(mut self) -> [String; 4] {
        [
            self.quota_used(40, 5).await,
            self.quota_used(3, 6 * RATE).await,
            self.first_request(Duration::ZERO).await,
            self.first_request(IDLE).await,
        ]
    }
}

pub(crate) async fn all() {
    let measures = [
        "40 files of five rows at 50 a second",
        "3 files of 300 rows at 50 a second",
        "From an upload to its first request",
        "The same after 22 idle seconds",
    ];
    for (wiring, name) in [(Wiring::Pushed, "three services"), (Wiring::Pulled, "`cuttle run`")] {
        let near = Installation::warm(wiring, false).await.figures().await;
        let far = Installation::warm(wiring, true).await.figures().await;
        for ((measure, far), near) in measures.iter().zip(far).zip(near) {
            row(&format!("{measure}, {name}, 30 ms away"), far, format!("no delay: {near}"));
        }
    }
}
