//! The three ports in memory, as each simulated process sees them: through calls that are slow, fail, or take
//! effect after the caller has given up, and a bus that drops, doubles, delays and reorders.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use cuttle_shared::ports::{Bucket, Bus, Delivery, Ledger, Message, Object, Query, Reader, Stored, Topic, Write};
use cuttle_shared::{Clock, Error, OWN_FOLDERS, Result, Time};
use tokio::io::AsyncReadExt;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::trace;

/// How often each thing goes wrong.
#[derive(Clone, Copy, Debug, Default)]
pub struct Odds {
    pub call_fails: f64,
    pub call_hangs: f64,
    pub message_strays: f64,
}

#[derive(Default)]
pub struct State {
    pub odds: Odds,
    pub documents: BTreeMap<(&'static str, String), Stored>,
    /// The process that took each task at each epoch.
    pub holders: BTreeMap<(String, u64), u64>,
    /// Writes by collection, and reads of all.
    pub writes: BTreeMap<&'static str, u64>,
    pub reads: u64,
    /// How many seconds every machine's wall clock has been stepped by, and when each step came.
    clock_offset: i64,
    pub clock_steps: Vec<Duration>,
    /// What each file that a target wrote held, in the order in which they were complete.
    pub uploads: Vec<String>,
    objects: BTreeMap<String, (Object, Bytes)>,
    messages: BTreeMap<Topic, BTreeMap<u64, (Instant, Message)>>,
    bells: BTreeMap<Topic, Arc<Notify>>,
    counter: u64,
}

impl State {
    fn next(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}

/// One process's view of the world. Its clock may be off.
#[derive(Clone)]
pub struct Ports {
    state: Arc<Mutex<State>>,
    start: Instant,
    pub process: u64,
    skew: Duration,
    /// An observer's calls always work, at once.
    reliable: bool,
}

pub(super) fn chance(odds: f64) -> bool {
    fastrand::f64() < odds
}

pub(super) fn up_to(millis: u64) -> Duration {
    Duration::from_millis(fastrand::u64(0..=millis))
}

pub(super) fn pick<T: Copy>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())]
}

impl Default for Ports {
    fn default() -> Self {
        Self { state: Arc::default(), start: Instant::now(), process: 0, skew: Duration::ZERO, reliable: true }
    }
}

impl Ports {
    pub fn for_process(&self, skew: Duration) -> Self {
        Self { process: self.state().next(), skew, reliable: false, ..self.clone() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    /// Sets every machine's wall clock forward or back. The bucket's own clock stays right.
    pub fn step_clock(&self, seconds: i64) {
        let mut state = self.state();
        state.clock_offset += seconds;
        state.clock_steps.push(self.start.elapsed());
    }

    fn true_time(&self) -> Time {
        Time::from_micros(1_800_000_000_000_000) + self.start.elapsed()
    }

    /// A call that is on its way takes effect even if its caller dies.
    async fn call<T: Send + 'static>(
        &self,
        effect: impl FnOnce(&mut State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.reliable {
            return effect(&mut self.state());
        }
        let (odds, state) = (self.state().odds, self.state.clone());
        let failure = || Error::Unavailable("a simulated failure".into());
        let lag = || if chance(odds.call_hangs) { up_to(30_000) } else { up_to(6) };
        let (there, back, lost_there, lost_back) = (lag(), lag(), chance(odds.call_fails), chance(odds.call_fails));
        let call = tokio::spawn(async move {
            sleep(there).await;
            let outcome = if lost_there { Err(failure()) } else { effect(&mut state.lock().unwrap()) };
            sleep(back).await;
            outcome.and_then(|value| if lost_back { Err(failure()) } else { Ok(value) })
        });
        tokio::time::timeout(Duration::from_secs(20), call).await.map_err(|_| failure())?.unwrap()
    }
}

impl Clock for Ports {
    fn now(&self) -> Time {
        Time::from_micros(self.true_time().micros() + self.state().clock_offset * 1_000_000) + self.skew
    }
}

fn missing(name: &str) -> Error {
    Error::Missing(format!("{name} does not exist"))
}

#[async_trait]
impl Bucket for Ports {
    fn name(&self) -> &str {
        "simulated"
    }

    async fn head(&self, name: &str, generation: Option<&str>) -> Result<Option<Object>> {
        let name = name.to_owned();
        let found = self.call(move |state| Ok(state.objects.get(&name).map(|(object, _)| object.clone()))).await?;
        Ok(found.filter(|object| generation.is_none_or(|generation| generation == object.generation)))
    }

    async fn list(&self, prefix: &str) -> Result<Vec<Object>> {
        let prefix = prefix.to_owned();
        let under = move |state: &mut State| {
            Ok(state
                .objects
                .values()
                .filter(|(object, _)| object.name.starts_with(&prefix))
                .map(|(object, _)| object.clone())
                .collect())
        };
        self.call(under).await
    }

    async fn read(&self, name: &str, range: Range<u64>) -> Result<Reader> {
        let name = name.to_owned();
        let (_, content) =
            self.call(move |state| state.objects.get(&name).cloned().ok_or_else(|| missing(&name))).await?;
        let within = |at: u64| at.min(content.len() as u64) as usize;
        Ok(Box::pin(std::io::Cursor::new(content.slice(within(range.start)..within(range.end)))))
    }

    async fn put(&self, name: &str, content: Bytes) -> Result<()> {
        let name = name.to_owned();
        let updated = self.true_time();
        self.call(move |state| {
            let object = Object {
                name: name.clone(),
                generation: state.next().to_string(),
                size: content.len() as u64,
                updated,
            };
            state.objects.insert(name, (object, content));
            Ok(())
        })
        .await
    }

    async fn upload(&self, name: &str, path: &Path) -> Result<()> {
        self.put(name, std::fs::read(path).unwrap().into()).await
    }

    async fn put_stream(&self, name: &str, mut reader: Reader) -> Result<()> {
        let mut content = Vec::new();
        reader.read_to_end(&mut content).await.map_err(|error| Error::io(format!("write {name}"), &error))?;
        if !OWN_FOLDERS.iter().any(|own| name.starts_with(own)) {
            self.state().uploads.push(String::from_utf8_lossy(&content).into_owned());
        }
        self.put(name, content.into()).await
    }

    /// In two steps, as on Cloud Storage.
    async fn rename(&self, from: &Object, to: &str) -> Result<()> {
        let current = |state: &State, from: &Object| {
            state.objects.get(&from.name).filter(|(now, _)| now.generation == from.generation).cloned()
        };
        let (source, from) = (from.clone(), from.clone());
        let (_, content) = self.call(move |state| current(state, &source).ok_or_else(|| missing(&source.name))).await?;
        self.put(to, content).await?;
        self.call(move |state| {
            current(state, &from).and_then(|_| state.objects.remove(&from.name));
            Ok(())
        })
        .await
    }

    async fn delete(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.call(move |state| Ok(state.objects.remove(&name))).await.map(drop)
    }
}

#[async_trait]
impl Bus for Ports {
    async fn create(&self, _: &Topic) -> Result<()> {
        Ok(())
    }

    async fn publish(&self, topic: &Topic, messages: Vec<Message>) -> Result<()> {
        let topic = topic.clone();
        self.call(move |state| {
            let strays = state.odds.message_strays;
            for message in messages {
                let copies = if chance(strays) { 0 } else { 1 + usize::from(chance(strays)) };
                for _ in 0..copies {
                    let (id, delay) = (state.next(), if chance(strays) { up_to(40_000) } else { up_to(5) });
                    state
                        .messages
                        .entry(topic.clone())
                        .or_default()
                        .insert(id, (Instant::now() + delay, message.clone()));
                }
            }
            state.bells.entry(topic).or_default().notify_waiters();
            Ok(())
        })
        .await
    }

    async fn pull(&self, topic: &Topic, wait: Duration) -> Result<Option<Delivery>> {
        let (deadline, bell) = (Instant::now() + wait, self.state().bells.entry(topic.clone()).or_default().clone());
        loop {
            let rung = bell.notified();
            let next = self.state().messages.get(topic).and_then(|messages| messages.values().map(|(at, _)| *at).min());
            if next.is_some_and(|at| at <= Instant::now()) || Instant::now() >= deadline {
                break;
            }
            let _ = tokio::time::timeout_at(next.unwrap_or(deadline).min(deadline), rung).await;
        }
        let topic = topic.clone();
        self.call(move |state| {
            let visible =
                state.messages.entry(topic).or_default().iter_mut().filter(|(_, (at, _))| *at <= Instant::now());
            Ok(visible.min_by_key(|(_, (at, _))| *at).map(|(id, (at, message))| {
                *at = Instant::now() + Duration::from_secs(10);
                Delivery { message: message.clone(), receipt: id.to_string() }
            }))
        })
        .await
    }

    async fn ack(&self, topic: &Topic, receipt: &str) -> Result<()> {
        let (topic, id) = (topic.clone(), receipt.parse().unwrap());
        self.call(move |state| Ok(state.messages.entry(topic).or_default().remove(&id))).await.map(drop)
    }
}

#[async_trait]
impl Ledger for Ports {
    async fn get(&self, collection: &'static str, id: &str) -> Result<Option<Stored>> {
        let (key, counted) = ((collection, id.to_owned()), u64::from(!self.reliable));
        self.call(move |state| {
            state.reads += counted;
            Ok(state.documents.get(&key).cloned())
        })
        .await
    }

    async fn list(&self, collection: &'static str, query: &Query) -> Result<Vec<Stored>> {
        let (Query { index, from, to, descending, limit }, counted) = (query.clone(), u64::from(!self.reliable));
        self.call(move |state| {
            let documents = state.documents.iter().filter(|((of, _), _)| *of == collection);
            let mut found: Vec<_> =
                documents.filter_map(|(_, stored)| Some((stored.body[index.field()].as_str()?, stored))).collect();
            found.retain(|(value, _)| {
                from.as_deref().is_none_or(|from| from <= *value) && to.as_deref().is_none_or(|to| *value < to)
            });
            found.sort_by(|a, b| if descending { b.0.cmp(a.0) } else { a.0.cmp(b.0) });
            let found: Vec<_> = found.into_iter().take(limit as usize).map(|(_, stored)| stored.clone()).collect();
            state.reads += counted * found.len().max(1) as u64;
            Ok(found)
        })
        .await
    }

    async fn commit(&self, writes: Vec<Write>) -> Result<bool> {
        let process = self.process;
        let start = self.start;
        self.call(move |state| {
            let version = |write: &Write| {
                state.documents.get(&(write.collection, write.id.clone())).map(|stored| &stored.version)
            };
            if writes.iter().any(|write| version(write) != write.expected.as_ref()) {
                return Ok(false);
            }
            for Write { collection, id, body, .. } in writes {
                *state.writes.entry(collection).or_default() += 1;
                let Some(body) = body else {
                    state.documents.remove(&(collection, id));
                    continue;
                };
                if body["status"] == "sending" {
                    state.holders.entry((id.clone(), body["epoch"].as_u64().unwrap())).or_insert(process);
                }
                let version = state.next().to_string();
                let document = (collection, id);
                let old = state.documents.get(&document).map(|stored| &stored.body);
                trace::write(start.elapsed(), process, &document, old, &body);
                state.documents.insert(document, Stored { version, body });
            }
            Ok(true)
        })
        .await
    }
}
