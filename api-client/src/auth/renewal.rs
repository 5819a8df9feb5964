//! Getting a token, and keeping the refresh token that comes with it.

use super::credentials::{Credentials, Source};
use super::grant;
use super::keyring::Keyring;
use super::refresh_token::{Home, replace_file};
use super::token::Token;
use crate::outcome::Trouble;
use crate::retry::with_tries;

impl Keyring {
    /// The cached token, or a new one. A refresh token that cannot be kept is trouble now, not when it has expired.
    pub(crate) async fn token(&self, credentials: &Credentials) -> Result<Token, Trouble> {
        let Source::RenewingClient(oauth, home) = &credentials.source else {
            return self.plain_token(credentials).await;
        };
        let _alone = self.renewing.lock().await;
        if let Some(token) = self.cached(credentials) {
            return Ok(token);
        }
        let setting = &credentials.setting;
        let client = self.client()?;
        // Another process may have replaced it since this one read the entry.
        let (kept, version) = self.read_refresh_token(home).await?;
        let (token, next) = with_tries(|| grant::refresh(client, oauth, &kept, setting)).await?;
        if let Some(next) = next {
            let replaced = self.replace_refresh_token(home, version.as_deref(), &next).await;
            replaced
                .map_err(|trouble| trouble.within(&format!("the new refresh token of {setting} cannot be kept: ")))?;
        }
        self.cache(credentials, &token);
        Ok(token)
    }

    /// With the full name of its version, if it is a secret.
    async fn read_refresh_token(&self, home: &Home) -> Result<(String, Option<String>), Trouble> {
        match home {
            Home::File(path) => match tokio::fs::read_to_string(path).await {
                Ok(text) => Ok((text.trim_start_matches('\u{feff}').trim().to_owned(), None)),
                Err(error) => Err(Trouble::Setup(format!("{} cannot be read: {error}", path.display()))),
            },
            Home::Secret(name) => self.secret_with_version(name).await,
        }
    }

    async fn replace_refresh_token(&self, home: &Home, old_version: Option<&str>, new: &str) -> Result<(), Trouble> {
        match home {
            Home::File(path) => replace_file(path, new)
                .map_err(|error| Trouble::Setup(format!("{} cannot be written: {error}", path.display()))),
            Home::Secret(name) => self.replace_secret(name, old_version, new).await,
        }
    }
}
