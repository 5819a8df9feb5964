//! The real handlers on simulated time, with simulated ports and targets. A seed decides everything.

pub mod chaos;
mod data_manager;
pub mod lasting_faults;
pub mod overlapping_files;
pub mod poisoned_rows;
mod ports;
mod target;
mod trace;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use cuttle_api_requester::{ApiRequester, ConfigFile};
use cuttle_initiator::Initiator;
use cuttle_shared::failures::{self, Failure};
use cuttle_shared::ports::Topic;
use cuttle_shared::status::Status;
use cuttle_shared::{Chain, FileId, Handler, Hint, Settings, pull_loop};
use cuttle_transporter::Transporter;
use serde_json::{Value, json};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub use self::ports::{Odds, Ports};
use self::target::Target;
pub use self::target::{Act, Asked, Log, POISONS};
use crate::samples;

/// Runs on a clock that jumps whenever everything is waiting.
pub fn simulate<T>(seed: u64, scenario: impl Future<Output = T>) -> T {
    fastrand::seed(seed);
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(scenario)
}

pub const QUICK: Act = Act::Answer(Duration::from_millis(30));

/// The `timeoutSeconds` of the seeded runs.
const TIMEOUT: Duration = Duration::from_secs(10);

/// From nothing to past the time-out.
fn any_reply_time() -> Duration {
    Duration::from_millis(ports::pick(&[0, 5, 50, 200, 500, 3000, 9000, 15_000]))
}

/// Less often once hours are to pass, to keep the simulation quick.
fn tick_interval(ports: &Ports, settings: &Settings) -> Duration {
    (ports.elapsed() / 30).max(settings.lease / 3)
}

struct Running {
    service: usize,
    task: JoinHandle<()>,
    stop: CancellationToken,
}

pub struct Simulation {
    pub ports: Ports,
    /// An observer's, on which nothing fails.
    pub chain: Chain,
    target: Target,
    /// The most that a process's clock is ahead.
    skew: Duration,
    /// The limit of each api-requester that starts from now on.
    pub open_files: u64,
    running: Vec<Running>,
}

fn chain_on(ports: &Ports, settings: Settings) -> Chain {
    let ports = Arc::new(ports.clone());
    let mut chain = Chain::new(ports.clone(), ports.clone(), ports.clone(), settings);
    chain.clock = ports;
    chain
}

impl Simulation {
    /// Starts `copies` of each service, and the tick.
    pub fn start(settings: Settings, copies: usize, skew: Duration) -> Self {
        let ports = Ports::default();
        let target = Target {
            ports: ports.clone(),
            log: Arc::default(),
            behaviour: Arc::new(Mutex::new(Box::new(|_| QUICK))),
            failure_time: Arc::new(Mutex::new(Box::new(|| Duration::from_millis(200)))),
        };
        let chain = chain_on(&ports, Settings { scan: true, ..settings.clone() });
        let mut simulation =
            Self { ports: ports.clone(), chain: chain.clone(), target, skew, open_files: 8192, running: Vec::new() };
        simulation.running = (0..3 * copies).map(|at| simulation.spawn(at % 3)).collect();
        tokio::spawn(async move {
            loop {
                sleep(tick_interval(&ports, &settings)).await;
                chain.hint(Topic::Trigger, [Hint::Tick]).await;
            }
        });
        simulation
    }

    pub fn embedded() -> Self {
        Self::start(Settings::embedded(), 1, Duration::ZERO)
    }

    /// Either mode, with one or two copies of each service.
    fn any_mode() -> Self {
        let settings = if fastrand::bool() { Settings::embedded() } else { Settings::cloud() };
        Self::start(settings, fastrand::usize(1..=2), Duration::ZERO)
    }

    /// A chain as a new process would have it.
    pub fn process(&self) -> (Ports, Chain) {
        let ports = self.ports.for_process(self.skew.mul_f64(fastrand::f64()));
        let clock_id = if self.skew.is_zero() { 0 } else { ports.process as u32 };
        let chain = chain_on(&ports, Settings { clock_id, ..self.chain.settings.clone() });
        (ports, chain)
    }

    fn spawn(&self, service: usize) -> Running {
        let ((ports, chain), stop) = (self.process(), CancellationToken::new());
        let handler: Arc<dyn Handler> = match service {
            0 => Arc::new(Initiator::new(chain.clone())),
            1 => Arc::new(Transporter::new(chain.clone())),
            _ => Arc::new(
                ApiRequester::new(chain.clone(), None)
                    .with_limits(self.open_files, 1 << 30)
                    .with_transport(Arc::new(Target { ports, ..self.target.clone() })),
            ),
        };
        Running { service, task: tokio::spawn(pull_loop(chain.bus, handler, stop.clone())), stop }
    }

    pub fn processes(&self) -> usize {
        self.running.len()
    }

    /// Stops a process wherever it is, or as SIGTERM would, and starts another. The api-requester is number 2.
    pub fn restart(&mut self, process: usize, gently: bool) {
        let new = self.spawn(self.running[process].service);
        let old = std::mem::replace(&mut self.running[process], new);
        old.stop.cancel();
        if gently {
            tokio::spawn(async move {
                sleep(Duration::from_secs(10)).await;
                old.task.abort();
            });
        } else {
            old.task.abort();
        }
    }

    /// Entries are `API.name` with what differs from the sample entry.
    pub async fn configure(&self, entries: &[(&str, Value)]) {
        let mut config = json!({});
        for (id, more) in entries {
            let (api, name) = id.split_once('.').unwrap();
            let more = samples::with(json!({"endpoint": format!("http://{name}.invalid")}), more.clone());
            config[api][name] = match api {
                "CM" => samples::cm(more),
                "FILE" => samples::with(json!({"folder": "feeds", "fileName": "feed.jsonl"}), more),
                "DM_EVENTS" | "DM_AUDIENCE" => samples::example(api, more),
                _ => samples::http(more),
            };
        }
        let config = ConfigFile::parse(config.to_string().as_bytes(), None).unwrap();
        assert_eq!(config.errors, [""; 0]);
        config.store(&self.chain).await.unwrap();
    }

    pub fn behave(&self, behaviour: impl FnMut(&Asked<'_>) -> Act + Send + 'static) {
        *self.target.behaviour.lock().unwrap() = Box::new(behaviour);
    }

    /// How long the target takes over any answer but `Act::Answer`.
    pub fn fail_after(&self, time: impl FnMut() -> Duration + Send + 'static) {
        *self.target.failure_time.lock().unwrap() = Box::new(time);
    }

    pub fn log(&self) -> MutexGuard<'_, Log> {
        self.target.log.lock().unwrap()
    }

    /// Drops a file whose rows are `KIND-FILE-LINE`. A line of the kind `broken` is not JSON.
    pub async fn drop_file(&self, to: &str, tags: &str, file: &str, kinds: &[&str]) -> FileId {
        let line = |line: u64| match kinds[line as usize - 1] {
            "broken" => "{broken".to_owned(),
            kind => format!(r#"{{"gclid":"{kind}-{file}-{line}","value":1}}"#),
        };
        self.drop_text(to, tags, file, samples::lines(kinds.len() as u64, line)).await
    }

    async fn drop_text(&self, to: &str, tags: &str, file: &str, text: String) -> FileId {
        let (api, config) = to.split_once('.').unwrap();
        let name = format!("outbound/API{{{api}}}_config{{{config}}}_{tags}_{file}");
        let bucket = &self.chain.bucket;
        bucket.put(&name, text.into()).await.unwrap();
        let generation = bucket.head(&name, None).await.unwrap().unwrap().generation;
        let id = FileId::of(bucket.name(), &name, &generation);
        self.chain.hint(Topic::Files, [Hint::Object { bucket: bucket.name().into(), name, generation }]).await;
        id
    }

    /// Checks on the way that the counts add up.
    pub async fn status(&self, file: &FileId) -> Option<Status> {
        let status = Status::read(&self.chain, file).await.ok()?;
        assert!(status.number_of_accepted + status.number_of_failed <= status.number_of_lines, "{status:?}");
        Some(status)
    }

    pub async fn finished(&self, file: &FileId) -> Status {
        self.until(file, Status::is_finished).await
    }

    /// Fails if a day passes first, or if nothing moves for minutes while the file's status gives no reason.
    pub async fn until(&self, file: &FileId, reached: impl Fn(&Status) -> bool) -> Status {
        let started = self.ports.elapsed();
        let mut last_seen = None;
        let mut idle_since = started;
        loop {
            let now = self.ports.elapsed();
            let status = self.status(file).await;
            if let Some(status) = status.clone().filter(&reached) {
                return status;
            }
            assert!(now - started < Duration::from_secs(86_400), "stuck: {status:#?}");
            let is_held = status.as_ref().is_some_and(|status| status.held.is_some());
            let seen = Some((self.log().uploads.len(), self.ports.state().uploads.len(), status));
            if is_held || seen != last_seen {
                idle_since = now;
            }
            let allowed = Duration::from_secs(180) + tick_interval(&self.ports, &self.chain.settings) * 6;
            assert!(
                now - idle_since < allowed,
                "idle without a reason since {idle_since:?}: {seen:?}\n{}",
                self.waiting_work()
            );
            last_seen = seen;
            sleep(((now - started) / 20).max(Duration::from_millis(250))).await;
        }
    }

    /// The documents that say who waits for whom, for the message of a failed check.
    fn waiting_work(&self) -> String {
        let state = self.ports.state();
        let documents = state.documents.iter().filter(|((collection, _), stored)| match *collection {
            "Task" => stored.body["finishedTime"].is_null(),
            other => matches!(other, "Queue" | "Lock"),
        });
        documents.map(|(_, stored)| format!("{}\n", stored.body)).collect()
    }

    /// The most times that any one row has been sent.
    pub fn most_sends(&self) -> u32 {
        self.log().sent.values().copied().max().unwrap_or(0)
    }

    /// The process that got a `Retry-After` sends nothing more in that lane until it is over. Other processes learn of
    /// it through the ledger, within `grace`; without one they are not checked.
    pub fn check_waits(&self, lane: &[&str], grace: Option<Duration>) {
        let log = self.log();
        let steps = self.ports.state().clock_steps.clone();
        for wait in log.waits.iter().filter(|wait| lane.contains(&wait.entry.as_str())) {
            // A long wait is kept by the wall clock, as it must outlive the process.
            let is_long = wait.until - wait.from > self.chain.settings.patience;
            let until = match is_long && (grace.is_none() || !steps.is_empty()) {
                true => wait.from + self.chain.settings.patience,
                false => wait.until,
            };
            for upload in log.uploads.iter().filter(|upload| lane.contains(&upload.entry.as_str())) {
                let known_from =
                    if upload.process == wait.process { Some(wait.from) } else { grace.map(|grace| wait.from + grace) };
                let too_early = known_from.is_some_and(|from| upload.at > from) && upload.at < until;
                assert!(!too_early, "a request at {:?}, in the wait from {:?} to {until:?}", upload.at, wait.from);
            }
        }
    }

    pub async fn failures(&self, file: &FileId) -> Vec<Failure> {
        let mut all = Vec::new();
        for task in failures::tasks(&self.chain, file).await.unwrap() {
            all.extend(failures::read(&*self.chain.bucket, &task).await.unwrap());
        }
        all
    }

    /// When these entries' requests came, in order.
    pub fn requests(&self, entries: &[&str]) -> Vec<Duration> {
        let log = self.log();
        let mut times: Vec<_> =
            entries.iter().filter_map(|entry| log.requests.get(*entry)).flatten().copied().collect();
        times.sort();
        times
    }
}
