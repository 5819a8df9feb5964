//! What sending a file would do, found without sending anything.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_shared::model::{ApiConfig, File};
use cuttle_shared::slice::{Kind, MOST_BYTES, Records, Slice};
use cuttle_shared::{Clock, SystemClock};

use crate::auth::Keyring;
use crate::config::redact::{HIDDEN, Redactor, is_sensitive};
use crate::config::{self, resolve};
use crate::engine::batch::{Packer, prepare};
use crate::target::{Refusal, Row, Sender, Setup};

/// The records that have one cause in common.
#[derive(Debug, Default)]
pub struct Problem {
    pub records: u64,
    /// The first few.
    pub lines: Vec<u64>,
    /// That of the first.
    pub message: String,
}

impl Problem {
    fn add(&mut self, line: u64, message: impl FnOnce() -> String) {
        if self.records == 0 {
            self.message = message();
        }
        self.records += 1;
        if self.lines.len() < 8 {
            self.lines.push(line);
        }
    }
}

pub struct Preview {
    sender: Sender,
    redactor: Redactor,
    batch: usize,
    rate: f64,
    /// Warnings about the config, as it applies to this file.
    pub notes: Vec<String>,
    pub records: u64,
    pub requests: u64,
    /// The first requests as text, without secrets.
    pub first_requests: Vec<String>,
    /// By code, and by what their messages have in common.
    pub failures: BTreeMap<(String, String), Problem>,
    pub warnings: BTreeMap<String, Problem>,
}

const REQUESTS_SHOWN: usize = 3;
const MOST_CAUSES: usize = 40;
const BODY_SHOWN: usize = 1200;

impl Preview {
    /// The references of an entry that cannot be resolved here, each as a sentence. Secret Manager is not asked.
    pub async fn unresolved(config: &ApiConfig) -> Vec<String> {
        let raw = serde_json::from_str(&config.entry).unwrap_or_default();
        let faults = resolve::references(&raw, config.folder.as_deref(), &Keyring::offline()).await.1;
        faults.into_iter().map(|fault| format!("in {}, {fault}", config.id)).collect()
    }

    pub async fn new(config: &ApiConfig, file: &File) -> Result<Self, String> {
        let (entry, _) = config::at_sending(&config.id, Some(config), file, &Keyring::offline()).await?;
        let mut setup = Setup::new(&entry, file);
        let sender = entry.build(&mut setup)?;
        let profile = config.profile.clone().unwrap_or_else(|| entry.profile());
        Ok(Self {
            sender,
            redactor: entry.findings.redactor.clone(),
            batch: setup.batch,
            rate: profile.rate(file.attributes.qps),
            notes: entry.findings.warnings.clone(),
            records: 0,
            requests: 0,
            first_requests: Vec::new(),
            failures: BTreeMap::new(),
            warnings: BTreeMap::new(),
        })
    }

    pub fn rate(&self) -> f64 {
        self.rate
    }

    /// How long the requests take at the lane's rate.
    pub fn duration(&self) -> Duration {
        Duration::from_secs_f64(self.requests as f64 / self.rate)
    }

    pub fn add(&mut self, slice: &Slice, records: Option<&Records>) {
        self.records += slice.lines;
        let (target, records) = match (&self.sender, records) {
            (Sender::Records(target), Some(records)) => (&**target, records),
            (Sender::Whole(job), _) if slice.kind == Kind::Whole => {
                self.requests += 1;
                self.first_requests = vec![self.redactor.clean(&job.describe())];
                return;
            }
            _ => {
                let message = || format!("the line is longer than {MOST_BYTES} bytes");
                return self
                    .failures
                    .entry(("TOO_LARGE".into(), String::new()))
                    .or_default()
                    .add(slice.first_line, message);
            }
        };
        let (mut packer, now) = (Packer::new(target, self.batch), SystemClock.now());
        let mut finish = |rows: Vec<Row>| {
            self.requests += u64::from(!rows.is_empty());
            if !rows.is_empty() && self.first_requests.len() < REQUESTS_SHOWN {
                self.first_requests.push(show(&target.request(&rows), &self.redactor));
            }
        };
        for record in records.iter() {
            match prepare(target, record, now) {
                Ok(row) => {
                    for code in &row.warnings {
                        self.warnings.entry((*code).into()).or_default().add(record.line, String::new);
                    }
                    if let Err(row) = packer.add(row) {
                        finish(packer.take());
                        let _ = packer.add(row);
                    }
                }
                Err(Refusal { code, message }) => {
                    let cause = if self.failures.len() < MOST_CAUSES { cause(&message) } else { String::new() };
                    self.failures
                        .entry((code.into(), cause))
                        .or_default()
                        .add(record.line, || self.redactor.clean(&message));
                }
            }
        }
        finish(packer.take());
    }
}

/// A message without its quoted values and its numbers.
fn cause(message: &str) -> String {
    message.split('"').step_by(2).flat_map(str::chars).filter(|c| !c.is_ascii_digit()).collect()
}

fn show(request: &crate::http::Request, redactor: &Redactor) -> String {
    let (origin, inner) = (request.origin.to_string(), &request.inner);
    let mut text = format!("{} {}{}", inner.method(), origin.trim_end_matches('/'), inner.uri().path());
    for (at, pair) in inner.uri().query().into_iter().flat_map(|query| query.split('&')).enumerate() {
        let name = pair.split('=').next().unwrap_or(pair);
        text.push(if at == 0 { '?' } else { '&' });
        text += &if is_sensitive(name) { format!("{name}={HIDDEN}") } else { pair.to_owned() };
    }
    for (name, value) in inner.headers().iter().filter(|(name, _)| !matches!(name.as_str(), "host" | "user-agent")) {
        let value = if name == http::header::CONTENT_TYPE { value.to_str().unwrap_or_default() } else { HIDDEN };
        text += &format!("\n{name}: {value}");
    }
    let body = redactor.clean(&String::from_utf8_lossy(inner.body()));
    let shown = &body[..body.floor_char_boundary(BODY_SHOWN)];
    let more =
        if shown.len() < body.len() { format!("… ({} bytes in all)", inner.body().len()) } else { String::new() };
    format!("{}\n{shown}{more}", redactor.clean(&text))
}
