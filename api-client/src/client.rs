//! Calls that carry no records, such as an alert's or a source's, with the pacing, retries, auth and secrecy that
//! targets have.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_shared::QueueId;
use cuttle_shared::alerts::SAID;
use cuttle_shared::model::Profile;
use serde_json::Value;

pub use crate::call_error::CallError;
use crate::caller::{Caller, Terms};
use crate::config::entry::Entry;
pub use crate::config::schema::{CALLING, Key, Kind, optional, required};
pub use crate::config::template::url_encode;
use crate::config::walk::{Values, walk};
use crate::connection_test::{self, Proof};
use crate::connector::Connector;
pub use crate::http::Reply;
use crate::http::Route;
use crate::outcome::{Outcome, Trouble};
use crate::references;

/// The longest `Retry-After` that a call sits out.
const PATIENCE: Duration = Duration::from_secs(120);

/// One sort of server: its keys besides `CALLING`, its default rate, and its scope if it is Google's.
pub struct CallSpec {
    keys: &'static [Key],
    qps: f64,
    scope: Option<&'static str>,
    timeout: Duration,
}

impl CallSpec {
    pub const fn new(keys: &'static [Key], qps: f64, scope: Option<&'static str>, timeout_seconds: u64) -> Self {
        Self { keys, qps, scope, timeout: Duration::from_secs(timeout_seconds) }
    }

    /// Its OAuth scope, if it is Google's.
    pub fn scope(&self) -> Option<&'static str> {
        self.scope
    }

    pub fn keys(&self) -> Vec<Key> {
        [self.keys, CALLING].concat()
    }

    /// What would stop every call with this entry, as far as can be told without resolving its references.
    pub fn fault(&'static self, path: &str, raw: &Value, values: BTreeMap<String, String>) -> Option<String> {
        self.read(path, raw, &Values { appended: Some(values), ..Values::default() }, None)
            .err()
            .map(|error| error.reason)
    }

    /// Other keys are ignored, as the config's check says, also those that mean something to a target.
    fn own_keys_of(&self, raw: &Value) -> Value {
        let keys = self.keys();
        let members = raw.as_object().into_iter().flatten();
        members
            .filter(|(name, _)| keys.iter().any(|key| key.name == *name))
            .map(|(name, value)| (name, value.clone()))
            .collect()
    }

    fn read(&'static self, path: &str, raw: &Value, values: &Values, folder: Option<&str>) -> Result<Entry, CallError> {
        let (_, findings) = walk(raw, &self.keys(), path, values);
        let id = QueueId::parse(path).unwrap_or_default();
        let entry = Entry::read(&id, &self.keys(), &self.own_keys_of(raw), values, folder);
        let own_fault =
            entry.findings.errors.first().map(|fault| format!("{path}{}", fault.strip_prefix(&*id).unwrap_or(fault)));
        findings.errors.into_iter().next().or(own_fault).map_or(Ok(entry), |reason| Err(reason.into()))
    }
}

#[derive(Clone, Debug, Default)]
pub struct Call {
    pub method: http::Method,
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub body: Option<String>,
    /// Never repeat it once it may have arrived.
    pub once: bool,
}

impl Call {
    pub fn get(url: impl Into<String>) -> Self {
        Self { url: url.into(), ..Self::default() }
    }

    pub fn post(url: impl Into<String>, body: &Value) -> Self {
        Self { method: http::Method::POST, body: Some(body.to_string()), ..Self::get(url) }
    }

    /// The `url`, `method`, `headers` and `body` of an entry. With a body, the method is POST unless it says otherwise.
    pub fn of_entry(entry: &Value) -> Self {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let body = entry.get("body").map(text);
        let headers = entry["headers"].as_object().into_iter().flatten();
        let method =
            entry["method"].as_str().unwrap_or(if body.is_some() { "POST" } else { "GET" }).parse().unwrap_or_default();
        Self {
            method,
            url: text(&entry["url"]),
            headers: headers.map(|(name, value)| (name.clone(), text(value))).collect(),
            body,
            once: false,
        }
    }

    pub fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }
}

/// What a reply means, where its status alone does not say.
#[derive(Clone, Copy, Debug)]
pub enum Meaning {
    ByStatus,
    /// The caller deals with it.
    Answer,
    Throttled(Duration),
    TryAgain,
}

/// An entry with its references resolved.
pub struct ResolvedEntry<'a> {
    connector: &'a Connector,
    spec: &'static CallSpec,
    entry: Entry,
}

impl Connector {
    /// `path` is the entry's place in the config, and `values` fill its placeholders.
    pub async fn resolve(
        &self,
        spec: &'static CallSpec,
        path: &str,
        raw: &Value,
        folder: Option<&str>,
        values: BTreeMap<String, String>,
    ) -> Result<ResolvedEntry<'_>, CallError> {
        let (references, unresolved) = references::resolve(&spec.own_keys_of(raw), folder, &self.keyring).await;
        if let Some(fault) = unresolved.first() {
            return Err(format!("in {path}, {}", fault.reason()).into());
        }
        let entry = spec.read(path, raw, &Values { references, appended: Some(values) }, folder)?;
        Ok(ResolvedEntry { connector: self, spec, entry })
    }
}

impl ResolvedEntry<'_> {
    /// Finds the entry's credentials. No token is fetched before the first call.
    pub async fn client(&mut self) -> Result<Client<'_>, CallError> {
        self.client_with(PATIENCE).await
    }

    /// As `client`, for a connection test: the token is fetched at once, and no long wait is sat out.
    pub async fn client_for_test(&mut self) -> Result<Client<'_>, CallError> {
        let mut client = self.client_with(connection_test::PATIENCE).await?;
        client.caller.renew_token().await.map_err(|trouble| client.error_of(&trouble))?;
        Ok(client)
    }

    async fn client_with(&mut self, patience: Duration) -> Result<Client<'_>, CallError> {
        let Self { connector, spec, entry } = self;
        let credentials = connector.keyring.credentials(entry, spec.scope, None).await;
        let credentials = credentials.map_err(|trouble| trouble.reason().to_owned())?;
        let rate = if entry.common.qps > 0.0 { entry.common.qps.max(Profile::LOWEST_QPS) } else { spec.qps };
        let terms = Terms::alone(connector, entry, rate, credentials, spec.timeout, patience);
        Ok(Client { caller: Caller::new(connector, entry, terms), entry, is_google: spec.scope.is_some() })
    }
}

/// Makes the calls of one pull or alert, at its entry's rate.
pub struct Client<'a> {
    caller: Caller,
    entry: &'a Entry,
    is_google: bool,
}

impl<'a> Client<'a> {
    /// It holds secrets.
    pub fn entry(&self) -> &'a Value {
        &self.entry.value
    }

    /// A reason that ends with the server's own words, without secrets. Logs and alerts leave those words out.
    pub fn quote(&self, reason: &str, words: &str) -> String {
        self.caller.redactor.reason(&format!("{reason}{SAID}{words}"))
    }

    /// Keeps a secret that the config does not name as one, such as a token from a reply, out of every message.
    pub fn hide(&mut self, secret: &str) {
        self.caller.redactor.add(secret);
    }

    /// Whether a link stays with the host of `url`, or the `endpoint` that stands for it.
    pub fn is_same_host(&self, link: &url::Url, url: &url::Url) -> bool {
        link.origin() == url.origin() || self.entry.common.endpoint == Some(link.origin().ascii_serialization())
    }

    /// No request starts before this has passed.
    pub fn pause(&mut self, wait: Duration) {
        self.caller.pacer.pause_until(tokio::time::Instant::now() + wait.min(PATIENCE));
    }

    /// Makes a call, with a few tries. `meaning` is asked about each reply before its status is.
    pub async fn call(&mut self, call: &Call, meaning: fn(&Reply) -> Meaning) -> Result<Reply, CallError> {
        let entry = self.entry;
        let mut route = self.route(&call.url)?.method(call.method.clone());
        for (name, value) in &call.headers {
            route = route.header(name, value);
        }
        let body = bytes::Bytes::from(call.body.clone().unwrap_or_default());
        let settings = format!("`{}`", entry.id);
        let by_status = if self.is_google { Reply::by_google_status } else { Reply::by_status };
        let judge = |reply: &Reply| match meaning(reply) {
            Meaning::Answer => Outcome::Accepted,
            Meaning::Throttled(wait) => Trouble::Throttled(reply.explain("too many requests"), Some(wait)).into(),
            Meaning::TryAgain => Trouble::Down(reply.explain("")).into(),
            Meaning::ByStatus => match by_status(reply, &settings) {
                Outcome::Refused(refusal) => Trouble::Setup(refusal.message).into(),
                outcome => outcome,
            },
        };
        let reply = self.caller.call(!call.once, || route.request(body.clone()), judge).await;
        reply.map_err(|trouble| self.error_of(&trouble))
    }

    /// Connects to the host of `url`, and sends no request. Returns what that shows, for a `Proof`.
    pub async fn reach(&self, url: &str) -> Result<String, CallError> {
        self.caller.reach(&self.route(url)?).await.map_err(|trouble| self.error_of(&trouble))
    }

    /// The last step of a connection test. It takes the secrets out.
    pub fn complete_proof(&self, proof: Proof) -> Proof {
        self.caller.complete_proof(proof)
    }

    fn route(&self, url: &str) -> Result<Route, CallError> {
        let route = Route::new(url, self.entry.common.endpoint.as_deref());
        route.map_err(|error| format!("{} gives {error}", self.entry.id).into())
    }

    fn error_of(&self, trouble: &Trouble) -> CallError {
        CallError {
            reason: self.caller.redactor.reason(trouble.reason()).replacen("the target", "the server", 1),
            may_have_arrived: trouble.may_have_arrived(),
            wait: trouble.named_wait(),
        }
    }
}
