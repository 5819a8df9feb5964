//! Google credentials: finding them, trading them for tokens, and reading Secret Manager with them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use cuttle_shared::{causes, digest};
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;
use tokio::time::Instant;

use crate::config::template::url_encode;
use crate::config::{Entry, locate};
use crate::target::Trouble;

const SCOPES: &str = "https://www.googleapis.com/auth/";
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Credentials {
    source: Source,
    /// The setting that they came from, for error messages.
    setting: String,
    scope: &'static str,
}

enum Source {
    Token(SecretString),
    /// The JSON of a service account, an authorized user or a Tentacles token file.
    Key(SecretString),
    /// The service account of the Google Cloud machine that this runs on.
    Machine,
}

impl Credentials {
    /// Differs between credentials and gives none of them away.
    pub(crate) fn fingerprint(&self) -> String {
        match &self.source {
            Source::Token(secret) | Source::Key(secret) => digest(&[secret.expose_secret(), self.scope]),
            Source::Machine => self.scope.to_owned(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Token {
    pub value: SecretString,
    pub good_until: Instant,
}

impl Token {
    fn new(value: &str, lifetime: Option<u64>) -> Self {
        let lifetime = Duration::from_secs(lifetime.unwrap_or(3600).min(86_400));
        Self {
            value: value.into(),
            good_until: Instant::now() + lifetime - (lifetime / 4).min(Duration::from_secs(120)),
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

async fn key_file(path: &Path, setting: &str) -> Result<(Source, String), String> {
    match tokio::fs::read_to_string(path).await {
        Ok(json) => Ok((Source::Key(json.into()), setting.to_owned())),
        Err(error) => Err(format!("the key file of {setting} cannot be read: {error}")),
    }
}

/// Application default credentials.
async fn default_source() -> Result<(Source, String), String> {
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

    fn client(&self) -> Result<&reqwest::Client, String> {
        let build = || reqwest::Client::builder().timeout(TIMEOUT).redirect(reqwest::redirect::Policy::none()).build();
        self.client.get_or_init(|| build().map_err(|error| causes(&error))).as_ref().map_err(Clone::clone)
    }

    /// `None` for a target that is not Google's and has no `auth`: default credentials go to no other host.
    pub(crate) async fn credentials(&self, entry: &Entry) -> Result<Option<Credentials>, String> {
        let (id, auth) = (&entry.id, &entry.value["auth"]);
        let from_secret = async |name: &str, setting: String| match self.secret(name).await {
            Ok(json) => Ok((Source::Key(json.into()), setting)),
            Err(why) => Err(format!("the secret that {setting} names cannot be read: {why}")),
        };
        let (source, setting) = if let Some(token) = auth["accessToken"].as_str() {
            (Source::Token(token.trim().into()), format!("{id}.auth.accessToken"))
        } else if let Some(path) = auth["keyFile"].as_str() {
            key_file(&locate(path, entry.folder.as_deref()), &format!("{id}.auth.keyFile")).await?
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
        Ok(Some(Credentials { source, setting, scope: entry.spec.scope.unwrap_or("cloud-platform") }))
    }

    /// A cached token, unless it is the one that was `refused`.
    pub(crate) async fn token(&self, credentials: &Credentials, refused: Option<&Token>) -> Result<Token, Trouble> {
        if let Source::Token(token) = &credentials.source {
            return Ok(Token::new(token.expose_secret(), Some(86_400)));
        }
        let key = credentials.fingerprint();
        let tokens = || self.tokens.lock().unwrap_or_else(PoisonError::into_inner);
        let cached = tokens().get(&key).cloned().filter(|token| token.good_until > Instant::now());
        if let Some(token) =
            cached.filter(|token| refused.is_none_or(|bad| bad.value.expose_secret() != token.value.expose_secret()))
        {
            return Ok(token);
        }
        tokens().remove(&key);
        let token = self.fetch(credentials).await?;
        tokens().insert(key, token.clone());
        Ok(token)
    }

    async fn fetch(&self, credentials: &Credentials) -> Result<Token, Trouble> {
        let (setting, scope) = (&credentials.setting, format!("{SCOPES}{}", credentials.scope));
        let client = self.client().map_err(Trouble::Setup)?;
        let Source::Key(json) = &credentials.source else {
            let host = variable("GCE_METADATA_HOST").unwrap_or_else(|| "metadata.google.internal".into());
            let url = format!(
                "http://{host}/computeMetadata/v1/instance/service-accounts/default/token?scopes={}",
                url_encode(&scope)
            );
            let request = client.get(url).header("Metadata-Flavor", "Google").timeout(Duration::from_secs(5));
            return exchange(request, setting).await.map_err(|_| {
                Trouble::Setup(
                    "there are no credentials: set `auth` in the entry, or GOOGLE_APPLICATION_CREDENTIALS".into(),
                )
            });
        };
        let json = json.expose_secret().trim_start_matches('\u{feff}');
        let key: Value = serde_json::from_str(json).unwrap_or_default();
        if key["private_key"].is_string() {
            return service_account(key, &scope, setting).await;
        }
        // yup-oauth2's flow for users has a fixed token URL, and Tentacles' token files have another shape.
        let refresh_token = key["refresh_token"].as_str().or(key["token"]["refresh_token"].as_str());
        let (Some(id), Some(secret), Some(refresh_token)) =
            (key["client_id"].as_str(), key["client_secret"].as_str(), refresh_token)
        else {
            let kinds = "a service-account key, an authorized user or a Tentacles token file";
            return Err(Trouble::Setup(format!("{setting} is not {kinds}")));
        };
        let form = [
            ("grant_type", "refresh_token"),
            ("client_id", id),
            ("client_secret", secret),
            ("refresh_token", refresh_token),
        ];
        exchange(client.post(key["token_uri"].as_str().unwrap_or(TOKEN_URL)).form(&form), setting).await
    }

    /// The newest version of a Secret Manager secret, by its short or full name.
    pub(crate) async fn secret(&self, name: &str) -> Result<String, String> {
        let mut path = name.to_owned();
        if !name.starts_with("projects/") {
            let project = self.project.clone().or_else(|| variable("GOOGLE_CLOUD_PROJECT"));
            let project = project.ok_or("there is no project: write the name as projects/PROJECT/secrets/NAME")?;
            path = format!("projects/{project}/secrets/{}", url_encode(name));
        }
        if !path.contains("/versions/") {
            path += "/versions/latest";
        }
        let request = match variable("SECRET_MANAGER_EMULATOR_HOST") {
            Some(host) => self.client()?.get(format!("http://{}/v1/{path}:access", host.trim_start_matches("http://"))),
            None => {
                let (source, setting) = default_source().await?;
                let token = self.token(&Credentials { source, setting, scope: "cloud-platform" }, None).await;
                let token = token.map_err(|trouble| trouble.reason().to_owned())?;
                let url = format!("https://secretmanager.googleapis.com/v1/{path}:access");
                self.client()?.get(url).bearer_auth(token.value.expose_secret())
            }
        };
        let reply = request.send().await.map_err(|error| causes(&error.without_url()))?;
        if !reply.status().is_success() {
            return Err(format!("Secret Manager answered {} for {path}", reply.status()));
        }
        let body: Value = reply.json().await.unwrap_or_default();
        let data = body["payload"]["data"]
            .as_str()
            .and_then(|data| String::from_utf8(BASE64_STANDARD.decode(data).ok()?).ok());
        data.map(|text| text.trim_end_matches(['\r', '\n']).to_owned())
            .ok_or_else(|| format!("{path} does not hold text"))
    }
}

fn refused(setting: &str, code: &str) -> Trouble {
    let code: String = code.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '_').take(40).collect();
    Trouble::Setup(format!("no token was given for {setting} ({code}): the credentials are wrong, expired or revoked"))
}

fn unreachable(setting: &str, why: impl std::fmt::Display) -> Trouble {
    Trouble::Down(format!("the token service for {setting} cannot be reached: {why}"))
}

async fn exchange(request: reqwest::RequestBuilder, setting: &str) -> Result<Token, Trouble> {
    let reply = request.send().await.map_err(|error| unreachable(setting, causes(&error.without_url())))?;
    let status = reply.status();
    let body: Value = reply.json().await.unwrap_or_default();
    match body["access_token"].as_str() {
        Some(token) => Ok(Token::new(token, body["expires_in"].as_u64())),
        None if status.is_server_error() || status.as_u16() == 429 => Err(unreachable(setting, status)),
        None => Err(refused(setting, body["error"].as_str().unwrap_or(status.as_str()))),
    }
}

async fn service_account(mut key: Value, scope: &str, setting: &str) -> Result<Token, Trouble> {
    if !key["token_uri"].is_string() {
        key["token_uri"] = TOKEN_URL.into();
    }
    let unusable = || Trouble::Setup(format!("{setting} is not a usable service-account key"));
    let key = serde_json::from_value(key).map_err(|_| unusable())?;
    let builder = yup_oauth2::ServiceAccountAuthenticator::builder(key).with_timeout(TIMEOUT);
    let token = builder.build().await.map_err(|_| unusable())?.token(&[scope]).await.map_err(|error| match error {
        yup_oauth2::Error::AuthError(error) => refused(setting, error.error.as_str()),
        yup_oauth2::Error::JSONError(_) => unreachable(setting, "its reply is not a token"),
        other => unreachable(setting, causes(&other)),
    })?;
    let lifetime =
        token.expiration_time().map(|at| (at.unix_timestamp() - jiff::Timestamp::now().as_second()).max(0) as u64);
    Ok(Token::new(token.token().ok_or_else(|| refused(setting, "no_token"))?, lifetime))
}
