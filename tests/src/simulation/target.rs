//! A target on simulated time, for `CM`, `HTTP` and Data Manager. It notes every request, and checks that its sender
//! holds the lane's slot at that moment.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cuttle_api_requester::{Connection, SendError, Transport};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::data_manager::DataManager;
use super::ports::Ports;
use super::trace;

/// A request, as the behaviour of a target sees it.
pub struct Asked<'a> {
    /// The entry's name.
    pub entry: &'a str,
    pub at: Duration,
    /// Counted from 1, for the entry.
    pub number: usize,
    /// The `gclid` of each row.
    pub rows: &'a [String],
}

#[derive(Clone, Copy, Debug)]
pub enum Act {
    /// Answers after so long, and stores the rows that are not `bad`, or `recent` within the first hour.
    Answer(Duration),
    /// Stores nothing. Like all that follow, it answers after `Simulation::fail_after`.
    Status(u16),
    RetryAfter(u64),
    /// Stores the rows, then answers with this status.
    StoreThen(u16),
    StoreThenHang,
    StoreThenDrop,
    /// Stands for a bug in the sender.
    Panic,
}

pub(super) type Behaviour = Box<dyn FnMut(&Asked<'_>) -> Act + Send>;

/// Kinds of row that break every request that they are in, and how.
pub const POISONS: [(&str, Act); 7] = [
    ("poison500", Act::StoreThen(500)),
    ("poison503", Act::Status(503)),
    ("poison504", Act::Status(504)),
    ("poison401", Act::Status(401)),
    ("poison403", Act::Status(403)),
    ("poisonDrop", Act::StoreThenDrop),
    ("poisonHang", Act::StoreThenHang),
];

fn poison(row: &str) -> Option<Act> {
    let kind = row.split('-').next()?;
    POISONS.iter().find(|(name, _)| *name == kind).map(|(_, act)| *act)
}

/// A `Retry-After` that has reached its sender.
pub struct Wait {
    pub entry: String,
    pub process: u64,
    pub from: Duration,
    pub until: Duration,
}

/// A request that carried records.
pub struct Upload {
    pub entry: String,
    pub process: u64,
    pub at: Duration,
}

#[derive(Default)]
pub struct Log {
    /// When each request came, look-ups too, by entry.
    pub requests: BTreeMap<String, Vec<Duration>>,
    /// Each copy of each row that was stored, with when.
    pub stored: BTreeMap<String, Vec<(Duration, Value)>>,
    /// How often each row was sent, whatever came of it.
    pub sent: BTreeMap<String, u32>,
    pub uploads: Vec<Upload>,
    pub waits: Vec<Wait>,
    pub violations: Vec<String>,
    /// Entries that refuse connections.
    pub down: Vec<String>,
    pub data_manager: DataManager,
}

#[derive(Clone)]
pub(super) struct Target {
    pub ports: Ports,
    pub log: Arc<Mutex<Log>>,
    pub behaviour: Arc<Mutex<Behaviour>>,
    /// How long the target takes to fail.
    pub failure_time: Arc<Mutex<Box<dyn FnMut() -> Duration + Send>>>,
}

struct Line(Target, String);

#[async_trait]
impl Transport for Target {
    async fn connect(&self, origin: &http::Uri) -> Result<Box<dyn Connection>, String> {
        sleep(super::ports::up_to(20)).await;
        let entry = origin.host().unwrap().trim_end_matches(".invalid").to_owned();
        match self.log.lock().unwrap().down.contains(&entry) {
            true => Err("connection refused".into()),
            false => Ok(Box::new(Line(self.clone(), entry))),
        }
    }
}

impl Target {
    /// A row is `KIND-FILE-LINE`. Its sender must be the one who took the task that has a slot now.
    fn holds_a_slot(&self, row: &str) -> bool {
        let [_, file, line] = row.split('-').collect::<Vec<_>>()[..] else { return false };
        let (state, line) = (self.ports.state(), line.parse::<u64>().unwrap());
        let lanes = state.documents.iter().filter(|((collection, _), _)| *collection == "Lock");
        let mut leases = lanes.flat_map(|(_, lane)| lane.body["slots"].as_array().unwrap()).map(|slot| &slot["lease"]);
        leases.any(|lease| {
            let Some(id) = lease["taskId"].as_str() else { return false };
            let slice = &state.documents[&("Task", id.to_owned())].body["slice"];
            let first = slice["firstLine"].as_u64().unwrap();
            slice["object"].as_str().unwrap().ends_with(&format!("_{file}"))
                && (first..first + slice["lines"].as_u64().unwrap()).contains(&line)
                && state.holders.get(&(id.to_owned(), lease["epoch"].as_u64().unwrap())) == Some(&self.ports.process)
        })
    }

    fn answer(&self, entry: &str, request: &http::Request<Bytes>) -> (Act, u16, Value) {
        let (mut log, at) = (self.log.lock().unwrap(), self.ports.elapsed());
        log.requests.entry(entry.to_owned()).or_default().push(at);
        if DataManager::is_for_it(request) {
            if request.method() == http::Method::GET {
                return (Act::Answer(Duration::ZERO), 200, log.data_manager.status(request, at));
            }
            let act =
                self.behaviour.lock().unwrap()(&Asked { entry, at, number: log.requests[entry].len(), rows: &[] });
            log.uploads.push(Upload { entry: entry.to_owned(), process: self.ports.process, at });
            let is_taken = !matches!(act, Act::Status(_) | Act::RetryAfter(_));
            return (act, 200, if is_taken { log.data_manager.take(request, at) } else { Value::Null });
        }
        if request.method() == http::Method::GET {
            return (Act::Answer(Duration::ZERO), 200, json!({"items": [{"profileId": "1", "accountId": "1234567"}]}));
        }
        let body: Value = serde_json::from_slice(request.body()).unwrap();
        let per_row = body.get("conversions").is_some();
        let rows = body.get("conversions").unwrap_or(&body).as_array().cloned().unwrap_or_else(|| vec![body.clone()]);
        let ids: Vec<String> = rows.iter().map(|row| row["gclid"].as_str().unwrap().to_owned()).collect();
        // A row that several files have says `any` in place of its file.
        if !ids[0].contains("-any-") && !self.holds_a_slot(&ids[0]) {
            log.violations.push(format!(
                "at {at:?}, process {} sent {} without holding a slot for it",
                self.ports.process, ids[0]
            ));
        }
        ids.iter().for_each(|id| *log.sent.entry(id.clone()).or_default() += 1);
        let act = self.behaviour.lock().unwrap()(&Asked { entry, at, number: log.requests[entry].len(), rows: &ids });
        let act = ids.iter().find_map(|id| poison(id)).unwrap_or(act);
        log.uploads.push(Upload { entry: entry.to_owned(), process: self.ports.process, at });
        let error = |id: &String| match id.split('-').next() {
            Some("bad") => Some(json!({"code": "INVALID_ARGUMENT", "message": "bad"})),
            Some("recent") if per_row && at.as_secs() < 3600 => {
                Some(json!({"code": "NOT_FOUND", "message": "too recent"}))
            }
            _ => None,
        };
        let refused_whole = !per_row && ids.iter().any(|id| error(id).is_some());
        if !refused_whole && !matches!(act, Act::Status(_) | Act::RetryAfter(_)) {
            for (id, row) in ids.iter().zip(rows).filter(|(id, _)| error(id).is_none()) {
                log.stored.entry(id.clone()).or_default().push((at, row));
            }
        }
        let status: Vec<_> =
            ids.iter().map(|id| json!({"errors": error(id).into_iter().collect::<Vec<_>>()})).collect();
        (act, if refused_whole { 400 } else { 200 }, json!({"status": status}))
    }
}

#[async_trait]
impl Connection for Line {
    fn is_open(&mut self) -> bool {
        !self.0.log.lock().unwrap().down.contains(&self.1)
    }

    async fn send(&mut self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, SendError> {
        let (act, status, body) = self.0.answer(&self.1, &request);
        let Ports { process, .. } = self.0.ports;
        trace::event(
            self.0.ports.elapsed(),
            process,
            format_args!("{} {:?} {act:?} {body}", request.uri(), request.body()),
        );
        let delay = match act {
            Act::Answer(delay) => delay,
            _ => self.0.failure_time.lock().unwrap()(),
        };
        sleep(delay).await;
        if let Act::RetryAfter(seconds) = act {
            let from = self.0.ports.elapsed();
            let until = from + Duration::from_secs(seconds);
            self.0.log.lock().unwrap().waits.push(Wait {
                entry: self.1.clone(),
                process: self.0.ports.process,
                from,
                until,
            });
        }
        let reply = http::Response::builder();
        let reply = match act {
            Act::Answer(_) => reply.status(status).body(body.to_string().into()),
            Act::Status(status) | Act::StoreThen(status) => reply.status(status).body(Bytes::new()),
            Act::RetryAfter(seconds) => reply.status(429).header("retry-after", seconds).body(Bytes::new()),
            Act::Panic => panic!("as the test asked"),
            Act::StoreThenHang => std::future::pending().await,
            Act::StoreThenDrop => return Err(SendError { written: true, reason: "connection reset".into() }),
        };
        Ok(reply.unwrap())
    }
}
