//! The kinds of credentials, and reading those that are files.

use std::path::{Path, PathBuf};

use cuttle_shared::digest;
use secrecy::{ExposeSecret, SecretString};

use super::key_file::KeyFile;
use super::refresh_token::Home;
use crate::config::entry::{Entry, locate};
use crate::outcome::Trouble;

pub(super) const CLOUD_PLATFORM: &str = "cloud-platform";

pub struct Credentials {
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
    /// The same without its refresh token, which changes at each use.
    RenewingClient(SecretString, Home),
    /// The JSON of a key file.
    Key(SecretString),
    /// The service account of the Google Cloud machine that this runs on.
    Machine,
}

impl Credentials {
    /// Differs between credentials and gives none of them away.
    pub fn fingerprint(&self) -> String {
        let purpose = match &self.purpose {
            Purpose::Scope(scope) => *scope,
            Purpose::Audience(audience) => audience,
        };
        match &self.source {
            Source::Token(secret) | Source::Basic(secret) | Source::Client(secret) | Source::Key(secret) => {
                digest(&[secret.expose_secret(), purpose])
            }
            Source::RenewingClient(secret, home) => digest(&[secret.expose_secret(), &format!("{home:?}"), purpose]),
            Source::Machine => purpose.to_owned(),
        }
    }

    /// For a person, once a token has been had for them.
    pub(crate) fn describe_use(&self) -> String {
        match self.source {
            Source::Token(_) | Source::Basic(_) => self.setting.clone(),
            Source::Client(_) | Source::RenewingClient(..) | Source::Key(_) | Source::Machine => {
                format!("{}, which got a token", self.setting)
            }
        }
    }

    pub fn scheme(&self) -> &'static str {
        if matches!(self.source, Source::Basic(_)) { "Basic" } else { "Bearer" }
    }
}

/// An empty variable counts as one that is not set.
pub(super) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

async fn read_key_file(path: &Path, setting: &str) -> Result<SecretString, Trouble> {
    match tokio::fs::read_to_string(path).await {
        Ok(json) => Ok(json.into()),
        Err(error) => Err(Trouble::Setup(format!("the key file of {setting} cannot be read: {error}"))),
    }
}

pub(super) async fn key_file(path: &Path, setting: &str) -> Result<(Source, String), Trouble> {
    Ok((Source::Key(read_key_file(path, setting).await?), setting.to_owned()))
}

/// Reads the key file that an entry would use, and asks nobody for a token. A path that still has a reference in it is
/// not judged.
pub async fn check_key_file(entry: &Entry) -> Result<(), Trouble> {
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
