//! The tokens that a process has.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use cuttle_shared::causes;
use secrecy::ExposeSecret;
use tokio::time::Instant;

use super::credentials::{Credentials, variable};
use super::grant;
use super::token::{TIMEOUT, Token};
use crate::outcome::Trouble;
use crate::retry::with_tries;

/// The tokens that this process has, and its way to Secret Manager.
#[derive(Default)]
pub struct Keyring {
    project: Option<String>,
    offline: bool,
    tokens: Mutex<BTreeMap<String, Token>>,
    /// Held while a refresh token is traded and replaced, so that no two turns use the same one.
    pub(super) renewing: tokio::sync::Mutex<()>,
    client: OnceLock<reqwest::Result<reqwest::Client>>,
}

impl Keyring {
    pub fn new(project: Option<String>) -> Self {
        Self { project, ..Self::default() }
    }

    /// One that is never asked for a secret.
    pub fn offline() -> Self {
        Self { offline: true, ..Self::default() }
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.offline
    }

    /// The project that short names of secrets and topics are in.
    pub fn project(&self) -> Option<String> {
        self.project.clone().or_else(|| variable("GOOGLE_CLOUD_PROJECT"))
    }

    pub(super) fn client(&self) -> Result<&reqwest::Client, Trouble> {
        let build = || reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none()).build();
        self.client.get_or_init(build).as_ref().map_err(|error| Trouble::Setup(causes(error)))
    }

    fn tokens(&self) -> MutexGuard<'_, BTreeMap<String, Token>> {
        self.tokens.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn cached(&self, credentials: &Credentials) -> Option<Token> {
        self.tokens().get(&credentials.fingerprint()).filter(|token| token.good_until > Instant::now()).cloned()
    }

    pub(super) fn cache(&self, credentials: &Credentials, token: &Token) {
        self.tokens().insert(credentials.fingerprint(), token.clone());
    }

    /// The cached token, or a new one, for credentials that do not change.
    pub(super) async fn plain_token(&self, credentials: &Credentials) -> Result<Token, Trouble> {
        if let Some(token) = self.cached(credentials) {
            return Ok(token);
        }
        let client = self.client()?;
        let token = with_tries(|| grant::fetch_token(client, credentials)).await?;
        self.cache(credentials, &token);
        Ok(token)
    }

    /// Drops the cached token, unless it is known to be another than the one that was `refused`.
    pub(crate) fn forget(&self, credentials: &Credentials, refused: Option<&Token>) {
        let key = credentials.fingerprint();
        let is_refused =
            |token: &Token| refused.is_none_or(|bad| bad.value.expose_secret() == token.value.expose_secret());
        self.tokens().retain(|cached, token| *cached != key || !is_refused(token));
    }
}
