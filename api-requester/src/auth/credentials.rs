//! Which credentials an entry uses.

use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use cuttle_shared::digest;
use secrecy::{ExposeSecret, SecretString};

use super::key_file::KeyFile;
use super::{Keyring, variable};
use crate::config::{Entry, locate};
use crate::target::Trouble;

pub(super) const CLOUD_PLATFORM: &str = "cloud-platform";

pub(crate) struct Credentials {
    pub(super) source: Source,
    /// The setting that they came from, for error messages.
    pub(super) setting: String,
    pub(super) purpose: Purpose,
}

/// What a token is wanted for.
pub(super) enum Purpose {
    /// An access token with this one of Google's scopes.
    Scope(&'static str),
    /// An ID token for this URL.
    Audience(String),
}

pub(super) enum Source {
    Token(SecretString),
    /// A user and a password, encoded.
    Basic(SecretString),
    /// The JSON of `auth.oauth`.
    Client(SecretString),
    /// The JSON of a key file.
    Key(SecretString),
    /// The service account of the Google Cloud machine that this runs on.
    Machine,
}

impl Credentials {
    /// Differs between credentials and gives none of them away.
    pub(crate) fn fingerprint(&self) -> String {
        let purpose = match &self.purpose {
            Purpose::Scope(scope) => *scope,
            Purpose::Audience(audience) => audience,
        };
        match &self.source {
            Source::Token(secret) | Source::Basic(secret) | Source::Client(secret) | Source::Key(secret) => {
                digest(&[secret.expose_secret(), purpose])
            }
            Source::Machine => purpose.to_owned(),
        }
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if matches!(self.source, Source::Basic(_)) { "Basic" } else { "Bearer" }
    }
}

async fn read_key_file(path: &Path, setting: &str) -> Result<SecretString, Trouble> {
    match tokio::fs::read_to_string(path).await {
        Ok(json) => Ok(json.into()),
        Err(error) => Err(Trouble::Setup(format!("the key file of {setting} cannot be read: {error}"))),
    }
}

async fn key_file(path: &Path, setting: &str) -> Result<(Source, String), Trouble> {
    Ok((Source::Key(read_key_file(path, setting).await?), setting.to_owned()))
}

/// Reads the key file that an entry would use, and asks nobody for a token. A path that still has a reference in it is
/// not judged.
pub(crate) async fn check_key_file(entry: &Entry) -> Result<(), Trouble> {
    let auth = &entry.value["auth"];
    let path = auth["keyFile"].as_str().filter(|path| auth["accessToken"].is_null() && !path.contains("${"));
    let Some(path) = path else { return Ok(()) };
    let setting = format!("{}.auth.keyFile", entry.id);
    let json = read_key_file(&locate(path, entry.folder.as_deref()), &setting).await?;
    KeyFile::parse(&json).map(drop).map_err(|error| error.of(&setting))
}

/// Application default credentials.
pub(super) async fn default_source() -> Result<(Source, String), Trouble> {
    if let Some(path) = variable("GOOGLE_APPLICATION_CREDENTIALS") {
        return key_file(path.as_ref(), "GOOGLE_APPLICATION_CREDENTIALS").await;
    }
    let folder = variable("CLOUDSDK_CONFIG").map(PathBuf::from).or_else(|| match variable("APPDATA") {
        Some(data) => Some(Path::new(&data).join("gcloud")),
        None => Some(Path::new(&variable("HOME")?).join(".config/gcloud")),
    });
    match folder.map(|folder| folder.join("application_default_credentials.json")).filter(|path| path.exists()) {
        Some(path) => key_file(&path, "gcloud's application default credentials").await,
        None => Ok((Source::Machine, "this machine's service account".into())),
    }
}

impl Keyring {
    /// `None` for a target that is not Google's and has no `auth`: default credentials go to no other host.
    pub(crate) async fn credentials(
        &self,
        entry: &Entry,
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
            (Source::Client(auth["oauth"].to_string().into()), format!("{id}.auth.oauth"))
        } else if entry.spec.scope.is_none() {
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
        let purpose = audience.map_or(Purpose::Scope(entry.spec.scope.unwrap_or(CLOUD_PLATFORM)), Purpose::Audience);
        Ok(Some(Credentials { source, setting, purpose }))
    }
}
