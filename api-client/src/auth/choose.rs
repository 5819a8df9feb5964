//! Which credentials an entry uses.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::credentials::{CLOUD_PLATFORM, Credentials, Purpose, Source, default_source, key_file, variable};
use super::keyring::Keyring;
use super::refresh_token::Home;
use crate::config::entry::{Entry, locate};
use crate::outcome::Trouble;

impl Keyring {
    /// `None` for a target that is not Google's and has no `auth`: default credentials go to no other host.
    pub async fn credentials(
        &self,
        entry: &Entry,
        scope: Option<&'static str>,
        audience: Option<String>,
    ) -> Result<Option<Credentials>, Trouble> {
        let id = &entry.id;
        let auth = &entry.value["auth"];
        let from_secret = async |name: &str, setting: String| match self.secret(name).await {
            Ok(json) => Ok((Source::Key(json.into()), setting)),
            Err(trouble) => Err(trouble.within(&format!("the secret that {setting} names cannot be read: "))),
        };
        let (source, setting) = if let Some(token) = auth["accessToken"].as_str() {
            (Source::Token(token.trim().into()), format!("{id}.auth.accessToken"))
        } else if let Some(path) = auth["keyFile"].as_str() {
            key_file(&locate(path, entry.folder.as_deref()), &format!("{id}.auth.keyFile")).await?
        } else if let Some(user) = auth["basic"]["user"].as_str() {
            let pair = format!("{user}:{}", auth["basic"]["password"].as_str().unwrap_or_default());
            (Source::Basic(BASE64_STANDARD.encode(pair).into()), format!("{id}.auth.basic"))
        } else if auth["oauth"].is_object() {
            (oauth_source(entry), format!("{id}.auth.oauth"))
        } else if scope.is_none() {
            return Ok(None);
        } else if let Some(name) = &entry.common.secret_name {
            from_secret(name, format!("{id}.secretName")).await?
        } else if let Some(name) = variable("SECRET_NAME") {
            from_secret(&name, "SECRET_NAME".into()).await?
        } else if let Some((name, path)) =
            ["OAUTH2_TOKEN_JSON", "API_SERVICE_ACCOUNT"].into_iter().find_map(|name| Some((name, variable(name)?)))
        {
            key_file(path.as_ref(), name).await?
        } else {
            default_source().await?
        };
        let purpose = audience.map_or(Purpose::Scope(scope.unwrap_or(CLOUD_PLATFORM)), Purpose::Audience);
        Ok(Some(Credentials { source, setting, purpose }))
    }
}

/// A refresh token that changes is left out, so that the access token stays known after it has.
fn oauth_source(entry: &Entry) -> Source {
    let mut oauth = entry.value["auth"]["oauth"].clone();
    match Home::of(entry) {
        Some(home) => {
            oauth["refreshToken"].take();
            Source::RenewingClient(oauth.to_string().into(), home)
        }
        None => Source::Client(oauth.to_string().into()),
    }
}
