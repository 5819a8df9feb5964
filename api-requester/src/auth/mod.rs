//! Credentials: finding them, trading them for tokens, and keeping those.

mod credentials;
mod grant;
mod key_file;
mod secret_manager;
mod service;

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use cuttle_shared::causes;
use http::HeaderValue;
use secrecy::{ExposeSecret, SecretString};
use tokio::time::Instant;

pub(crate) use self::credentials::{Credentials, check_key_file};
use crate::retry::with_tries;
use crate::target::Trouble;

const TIMEOUT: Duration = Duration::from_secs(20);
/// The header that tells Google whose quota a user's call counts against.
pub(crate) const QUOTA_PROJECT: &str = "x-goog-user-project";

#[derive(Clone)]
pub(crate) struct Token {
    pub value: SecretString,
    pub good_until: Instant,
    /// The `quota_project_id` of its key file.
    pub quota_project: Option<HeaderValue>,
}

impl Token {
    fn new(value: &str, lifetime: Option<u64>) -> Self {
        let lifetime = Duration::from_secs(lifetime.unwrap_or(3600).min(86_400));
        Self {
            value: value.into(),
            good_until: Instant::now() + lifetime - (lifetime / 4).min(Duration::from_secs(120)),
            quota_project: None,
        }
    }
}

/// The tokens that this process has, and its way to Secret Manager.
#[derive(Default)]
pub(crate) struct Keyring {
    project: Option<String>,
    offline: bool,
    tokens: Mutex<BTreeMap<String, Token>>,
    client: OnceLock<Result<reqwest::Client, String>>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Keyring {
    pub(crate) fn new(project: Option<String>) -> Self {
        Self { project, ..Self::default() }
    }

    /// One that is never asked for a secret.
    pub(crate) fn offline() -> Self {
        Self { offline: true, ..Self::default() }
    }

    pub(crate) fn is_offline(&self) -> bool {
        self.offline
    }

    /// The project that short names of secrets and topics are in.
    pub(crate) fn project(&self) -> Option<String> {
        self.project.clone().or_else(|| variable("GOOGLE_CLOUD_PROJECT"))
    }

    fn client(&self) -> Result<&reqwest::Client, Trouble> {
        let build = || reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none()).build();
        self.client
            .get_or_init(|| build().map_err(|error| causes(&error)))
            .as_ref()
            .map_err(|why| Trouble::Setup(why.clone()))
    }

    fn tokens(&self) -> MutexGuard<'_, BTreeMap<String, Token>> {
        self.tokens.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The cached token, or a new one.
    pub(crate) async fn token(&self, credentials: &Credentials) -> Result<Token, Trouble> {
        let key = credentials.fingerprint();
        if let Some(token) = self.tokens().get(&key).filter(|token| token.good_until > Instant::now()) {
            return Ok(token.clone());
        }
        let client = self.client()?;
        let token = with_tries(|| grant::fetch_token(client, credentials)).await?;
        self.tokens().insert(key, token.clone());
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
