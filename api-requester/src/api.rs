//! The way to a target during one slice: the lease, the permits, the token and the connections.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cuttle_shared::model::Streak;
use cuttle_shared::{Chain, digest};
use http::HeaderValue;
use http::header::AUTHORIZATION;
use secrecy::ExposeSecret;
use tokio::time::{Instant, sleep, sleep_until};

use crate::auth::{Credentials, Keyring, Token};
use crate::budget::Budget;
use crate::config::Entry;
use crate::config::redact::Redactor;
use crate::http::{Reply, Request};
use crate::lease::{Holder, VendorWait};
use crate::link::Link;
use crate::pacer::Pacer;
use crate::retry::{Health, Next};
use crate::target::{Outcome, Trouble};
use crate::transport::Transport;

/// Look-ups that this process has made, so that each slice does not spend quota on them again.
#[derive(Default)]
pub(crate) struct Memory(Mutex<BTreeMap<String, (Instant, String)>>);

const REMEMBER_FOR: Duration = Duration::from_secs(1800);

pub(crate) struct Api<'a> {
    pub chain: &'a Chain,
    pub entry: &'a Entry,
    pub transport: &'a dyn Transport,
    pub budget: &'a Arc<Budget>,
    pub keyring: &'a Keyring,
    pub memory: &'a Memory,
    pub holder: &'a mut Holder,
    pub pacer: Pacer,
    pub redactor: Redactor,
    pub credentials: Option<Credentials>,
    pub token: Option<(Token, HeaderValue)>,
    /// The queue was held until now, and no call has passed since.
    pub on_probation: bool,
}

impl Api<'_> {
    pub(crate) fn timeout(&self) -> Duration {
        self.entry.common.timeout(self.entry.spec.timeout)
    }

    pub(crate) fn needs_token(&self, now: Instant) -> bool {
        self.credentials.is_some() && self.token.as_ref().is_none_or(|(token, _)| token.good_until <= now)
    }

    /// Sees that the next request gets a new token, in this turn or a later one.
    pub(crate) fn drop_token(&mut self) {
        let refused = self.token.take().map(|(token, _)| token);
        if let Some(credentials) = &self.credentials {
            self.keyring.forget(credentials, refused.as_ref());
        }
    }

    pub(crate) async fn renew_token(&mut self) -> Result<(), Trouble> {
        let Some(credentials) = &self.credentials else { return Ok(()) };
        let token = self.keyring.token(credentials).await?;
        self.redactor.add(token.value.expose_secret());
        let mut header = HeaderValue::try_from(format!("{} {}", credentials.scheme(), token.value.expose_secret()))
            .map_err(|_| Trouble::Setup("the access token holds characters that no token has: check `auth`".into()))?;
        header.set_sensitive(true);
        self.token = Some((token, header));
        Ok(())
    }

    pub(crate) fn sign(&self, request: &mut Request) {
        if let Some((token, header)) = &self.token {
            request.inner.headers_mut().insert(AUTHORIZATION, header.clone());
            if let Some(project) = &token.quota_project {
                request.inner.headers_mut().entry(crate::auth::QUOTA_PROJECT).or_insert_with(|| project.clone());
            }
        }
    }

    /// If a reply asks for a wait, nobody in the lane sends until it is over.
    pub(crate) fn obey_wait(&self, reply: &Reply, outcome: &Outcome) {
        let (wait, reason) = match outcome {
            Outcome::Trouble(trouble) => (trouble.named_wait().or(reply.retry_after()), trouble.reason()),
            _ => return,
        };
        let Some(wait) = wait else { return };
        let now = Instant::now();
        // A longer wait holds the lane, and a person can end that.
        self.pacer.pause_until(now + wait.min(self.chain.settings.patience));
        self.holder.announce_wait(VendorWait { reason: self.redactor.reason(reason), until: now + wait });
    }

    /// Waits until the lease and the rate allow one request.
    pub(crate) async fn permit(&mut self) -> Result<(), Trouble> {
        loop {
            self.holder.may_send().await?;
            match self.pacer.take(Instant::now()) {
                Ok(()) => return Ok(()),
                Err(at) => sleep_until(at).await,
            }
        }
    }

    /// One call that is safe to repeat, with its permit and a few tries. Returns any reply that `judge` has no trouble with.
    pub(crate) async fn call(
        &mut self,
        request: impl Fn() -> Request + Send,
        judge: impl Fn(&Reply) -> Outcome + Send,
    ) -> Result<Reply, Trouble> {
        self.call_with(true, request, judge).await
    }

    /// As `call`. Unless it is `safe` to repeat, a try that may have arrived is the last.
    pub(crate) async fn call_with(
        &mut self,
        safe: bool,
        request: impl Fn() -> Request + Send,
        judge: impl Fn(&Reply) -> Outcome + Send,
    ) -> Result<Reply, Trouble> {
        let mut health = Health::new(Streak::default(), 0, self.on_probation);
        loop {
            let trouble = match self.call_once(request()).await? {
                Ok(reply) => {
                    let outcome = judge(&reply);
                    self.obey_wait(&reply, &outcome);
                    let Outcome::Trouble(trouble) = outcome else {
                        self.on_probation = false;
                        return Ok(reply);
                    };
                    trouble
                }
                Err(trouble) => trouble,
            };
            if (trouble.may_have_arrived() && !safe) || trouble.named_wait() > Some(self.chain.settings.patience) {
                return Err(trouble);
            }
            match health.after_call(&trouble) {
                Next::RetryAfter(wait) => sleep(wait).await,
                Next::RenewToken => self.drop_token(),
                Next::Hold => return Err(trouble),
            }
        }
    }

    /// As `call`, for the JSON of a call that must succeed before any record can be sent.
    pub(crate) async fn look_up(
        &mut self,
        request: impl Fn() -> Request + Send,
        by_status: impl Fn(&Reply) -> Outcome + Send + Sync,
    ) -> Result<serde_json::Value, Trouble> {
        let body = |reply: &Reply| reply.json().filter(serde_json::Value::is_object);
        let judge = |reply: &Reply| match by_status(reply) {
            Outcome::Refused(refusal) => Trouble::Setup(refusal.message).into(),
            Outcome::Accepted if body(reply).is_none() => reply.garbled().into(),
            outcome => outcome,
        };
        Ok(body(&self.call(request, judge).await?).unwrap_or_default())
    }

    /// The outer error is one that no further try is made for: getting a token has had its own.
    async fn call_once(&mut self, mut request: Request) -> Result<Result<Reply, Trouble>, Trouble> {
        if self.needs_token(Instant::now()) {
            self.renew_token().await?;
        }
        self.sign(&mut request);
        sleep_until(self.pacer.next_at()).await;
        let mut link = match Link::open(self.transport, self.budget, &request.origin).await {
            Ok(link) => link,
            Err(trouble) => return Ok(Err(trouble)),
        };
        self.permit().await?;
        Ok(link.exchange(self.chain, &self.holder.meter, request, self.timeout()).await)
    }

    fn memory_key(&self, what: &str) -> String {
        let credentials = self.credentials.as_ref().map(Credentials::fingerprint).unwrap_or_default();
        format!("{} {}", self.entry.id, digest(&[&self.entry.value.to_string(), &credentials, what]))
    }

    /// What an earlier slice of the same entry has looked up.
    pub(crate) fn recall(&self, what: &str) -> Option<String> {
        let mut memory = self.memory.0.lock().unwrap_or_else(PoisonError::into_inner);
        memory.retain(|_, (since, _)| since.elapsed() < REMEMBER_FOR);
        memory.get(&self.memory_key(what)).map(|(_, value)| value.clone())
    }

    pub(crate) fn remember(&self, what: &str, value: &str) {
        let mut memory = self.memory.0.lock().unwrap_or_else(PoisonError::into_inner);
        memory.insert(self.memory_key(what), (Instant::now(), value.to_owned()));
    }

    /// After a hold, everything is looked up anew.
    pub(crate) fn forget(&self) {
        let prefix = format!("{} ", self.entry.id);
        self.memory.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|key, _| !key.starts_with(&prefix));
    }
}
