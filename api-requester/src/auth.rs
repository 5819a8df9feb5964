//! Google credentials: finding them, trading them for tokens, and reading Secret Manager with them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use cuttle_shared::{Clock, SystemClock, causes, digest};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::config::template::url_encode;
use crate::config::{Entry, locate};
use crate::http::Reply;
use crate::retry::with_tries;
use crate::target::Trouble;

const SCOPES: &str = "https://www.googleapis.com/auth/";
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";
const TIMEOUT: Duration = Duration::from_secs(20);
/// Of a token or a secret.
const LARGEST_REPLY: usize = 1 << 20;
/// OAuth's codes, and Google's own, for a grant that asking again will not mend.
const LASTING_REFUSALS: &[&str] = &[
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "invalid_scope",
    "unauthorized_client",
    "unsupported_grant_type",
    "access_denied",
    "admin_policy_enforced",
    "disabled_client",
    "deleted_client",
];

pub(crate) struct Credentials {
    source: Source,
    /// The setting that they came from, for error messages.
    setting: String,
    scope: &'static str,
    /// Whom an ID token is for, if that is what is wanted.
    audience: Option<String>,
}

enum Source {
    Token(SecretString),
    /// A user and a password, encoded.
    Basic(SecretString),
    /// The JSON of `auth.oauth`.
    Client(SecretString),
    /// The JSON of a service account, an authorized user or a Tentacles token file.
    Key(SecretString),
    /// The service account of the Google Cloud machine that this runs on.
    Machine,
}

impl Credentials {
    /// Differs between credentials and gives none of them away.
    pub(crate) fn fingerprint(&self) -> String {
        let purpose = self.audience.as_deref().unwrap_or(self.scope);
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

async fn key_file(path: &Path, setting: &str) -> Result<(Source, String), Trouble> {
    match tokio::fs::read_to_string(path).await {
        Ok(json) => Ok((Source::Key(json.into()), setting.to_owned())),
        Err(error) => Err(Trouble::Setup(format!("the key file of {setting} cannot be read: {error}"))),
    }
}

/// Application default credentials.
async fn default_source() -> Result<(Source, String), Trouble> {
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

    /// `None` for a target that is not Google's and has no `auth`: default credentials go to no other host.
    pub(crate) async fn credentials(
        &self,
        entry: &Entry,
        audience: Option<String>,
    ) -> Result<Option<Credentials>, Trouble> {
        let (id, auth) = (&entry.id, &entry.value["auth"]);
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
        Ok(Some(Credentials { source, setting, scope: entry.spec.scope.unwrap_or("cloud-platform"), audience }))
    }

    fn tokens(&self) -> MutexGuard<'_, BTreeMap<String, Token>> {
        self.tokens.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The cached token, or a new one.
    pub(crate) async fn token(&self, credentials: &Credentials) -> Result<Token, Trouble> {
        if let Source::Token(token) | Source::Basic(token) = &credentials.source {
            return Ok(Token::new(token.expose_secret(), Some(86_400)));
        }
        let key = credentials.fingerprint();
        if let Some(token) = self.tokens().get(&key).filter(|token| token.good_until > Instant::now()) {
            return Ok(token.clone());
        }
        let token = with_tries(|| self.fetch(credentials)).await?;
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

    async fn fetch(&self, credentials: &Credentials) -> Result<Token, Trouble> {
        let (setting, scope) = (&credentials.setting, format!("{SCOPES}{}", credentials.scope));
        let client = self.client()?;
        let audience = credentials.audience.as_deref();
        let field = if audience.is_some() { "id_token" } else { "access_token" };
        if let Source::Client(json) = &credentials.source {
            return exchange(
                client_grant(client, &serde_json::from_str(json.expose_secret()).unwrap_or_default()),
                "access_token",
                setting,
            )
            .await;
        }
        let Source::Key(json) = &credentials.source else {
            return machine_token(client, &scope, audience, field, setting).await;
        };
        let json = json.expose_secret().trim_start_matches('\u{feff}');
        let mut key: Value = serde_json::from_str::<serde_json::Map<_, _>>(json).unwrap_or_default().into();
        let token_url = key["token_uri"].as_str().unwrap_or(TOKEN_URL).to_owned();
        key["token_uri"] = token_url.as_str().into();
        if key["private_key"].is_string() {
            let Some(audience) = audience else { return service_account(key, &scope, setting).await };
            let assertion = id_token_assertion(&key, audience).ok_or_else(|| unusable_key(setting))?;
            let form = [("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"), ("assertion", &assertion)];
            return exchange(client.post(token_url).form(&form), field, setting).await;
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
        exchange(client.post(token_url).form(&form), field, setting).await
    }

    /// The newest version of a Secret Manager secret, by its short or full name.
    pub(crate) async fn secret(&self, name: &str) -> Result<String, Trouble> {
        let mut path = name.to_owned();
        if !name.starts_with("projects/") {
            let no_project = "there is no project: write the name as projects/PROJECT/secrets/NAME";
            let project = self.project().ok_or_else(|| Trouble::Setup(no_project.into()))?;
            path = format!("projects/{project}/secrets/{}", url_encode(name));
        }
        if !path.contains("/versions/") {
            path += "/versions/latest";
        }
        let (origin, token) = match variable("SECRET_MANAGER_EMULATOR_HOST") {
            Some(host) => (format!("http://{}", host.trim_start_matches("http://")), None),
            None => {
                let (source, setting) = default_source().await?;
                let credentials = Credentials { source, setting, scope: "cloud-platform", audience: None };
                ("https://secretmanager.googleapis.com".to_owned(), Some(self.token(&credentials).await?))
            }
        };
        with_tries(|| self.fetch_secret(&origin, &path, token.as_ref())).await
    }

    async fn fetch_secret(&self, origin: &str, path: &str, token: Option<&Token>) -> Result<String, Trouble> {
        let mut request = self.client()?.get(format!("{origin}/v1/{path}:access"));
        if let Some(token) = token {
            request = request.bearer_auth(token.value.expose_secret());
        }
        let reply = read_reply(request, "Secret Manager").await?;
        if !reply.is_success() {
            return Err(Trouble::Setup(format!("Secret Manager answered HTTP {} for {path}", reply.status)));
        }
        let body: Value = reply.json().ok_or_else(|| Trouble::Down("Secret Manager's reply is not JSON".into()))?;
        let data = body["payload"]["data"]
            .as_str()
            .and_then(|data| String::from_utf8(BASE64_STANDARD.decode(data).ok()?).ok());
        data.map(|text| text.trim_end_matches(['\r', '\n']).to_owned())
            .ok_or_else(|| Trouble::Setup(format!("{path} does not hold text")))
    }
}

/// The reply of a token or secret service. `Err` is trouble that may pass by itself.
async fn read_reply(request: reqwest::RequestBuilder, service: &str) -> Result<Reply, Trouble> {
    let broken =
        |error: reqwest::Error| Trouble::Down(format!("{service} cannot be reached: {}", causes(&error.without_url())));
    let mut response = request.send().await.map_err(broken)?;
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(broken)? {
        body.extend_from_slice(&piece);
        if body.len() > LARGEST_REPLY {
            return Err(Trouble::Down(format!("{service} answers with more than a megabyte")));
        }
    }
    let reply = Reply {
        status: response.status().as_u16(),
        headers: response.headers().clone(),
        body: body.into(),
        at: SystemClock.now(),
    };
    let reason = format!("{service} answered HTTP {}", reply.status);
    match (reply.status, reply.retry_after()) {
        (429, wait) | (500.., wait @ Some(_)) => Err(Trouble::Throttled(reason, wait)),
        (408 | 500.., _) => Err(Trouble::Down(reason)),
        _ => Ok(reply),
    }
}

/// A token of the Google Cloud machine that this runs on.
async fn machine_token(
    client: &reqwest::Client,
    scope: &str,
    audience: Option<&str>,
    field: &str,
    setting: &str,
) -> Result<Token, Trouble> {
    let stated_host = variable("GCE_METADATA_HOST");
    let host = stated_host.as_deref().unwrap_or("metadata.google.internal");
    let what = audience.map_or_else(
        || format!("token?scopes={}", url_encode(scope)),
        |audience| format!("identity?audience={}", url_encode(audience)),
    );
    let request = client.get(format!("http://{host}/computeMetadata/v1/instance/service-accounts/default/{what}"));
    let request = request.header("Metadata-Flavor", "Google").timeout(Duration::from_secs(5));
    // Anywhere but on Google Cloud, a metadata server that does not answer is one that does not exist.
    let product = tokio::fs::read_to_string("/sys/class/dmi/id/product_name").await.unwrap_or_default();
    let should_exist = stated_host.is_some() || variable("K_SERVICE").is_some() || product.starts_with("Google");
    match exchange(request, field, setting).await {
        Err(trouble) if matches!(trouble, Trouble::Setup(_)) || !should_exist => Err(Trouble::Setup(
            "there are no credentials: set `auth` in the entry, or GOOGLE_APPLICATION_CREDENTIALS".into(),
        )),
        outcome => outcome,
    }
}

fn refused(setting: &str, code: &str) -> Trouble {
    let code: String = code.chars().filter(|c| c.is_ascii_alphanumeric() || *c == '_').take(40).collect();
    Trouble::Setup(format!("no token was given for {setting} ({code}): the credentials are wrong, expired or revoked"))
}

fn unreachable(setting: &str, why: impl std::fmt::Display) -> Trouble {
    Trouble::Down(format!("the token service for {setting} cannot be reached: {why}"))
}

async fn exchange(request: reqwest::RequestBuilder, field: &str, setting: &str) -> Result<Token, Trouble> {
    let reply = read_reply(request, &format!("the token service for {setting}")).await?;
    let text = String::from_utf8_lossy(&reply.body);
    // The metadata server gives an ID token as bare text.
    let bare = field == "id_token" && reply.is_success() && text.starts_with("ey");
    let body: Value = if bare { json!({field: text.trim()}) } else { serde_json::from_str(&text).unwrap_or_default() };
    match body[field].as_str() {
        Some(token) => Ok(Token::new(token, body["expires_in"].to_string().trim_matches('"').parse().ok())),
        None if reply.is_success() && !body.is_object() => Err(unreachable(setting, "its reply is not a token")),
        None => Err(refused(setting, body["error"].as_str().unwrap_or(&reply.status.to_string()))),
    }
}

fn client_grant(client: &reqwest::Client, oauth: &Value) -> reqwest::RequestBuilder {
    let text = |key: &str| oauth[key].as_str().unwrap_or_default();
    let mut form = vec![("grant_type", "client_credentials"), ("scope", text("scope")), ("audience", text("audience"))];
    let mut request = client.post(text("tokenUrl"));
    if oauth["basicAuth"] == true {
        request = request.basic_auth(text("clientId"), Some(text("clientSecret")));
    } else {
        form.extend([("client_id", text("clientId")), ("client_secret", text("clientSecret"))]);
    }
    form.retain(|(_, value)| !value.is_empty());
    request.form(&form)
}

async fn service_account(key: Value, scope: &str, setting: &str) -> Result<Token, Trouble> {
    let unusable = || unusable_key(setting);
    let failed = |error| match error {
        // The library keeps the reply's code, and not its status.
        yup_oauth2::Error::AuthError(error) if LASTING_REFUSALS.contains(&error.error.as_str()) => {
            refused(setting, error.error.as_str())
        }
        yup_oauth2::Error::AuthError(_) => unreachable(setting, "it answers with an error of its own"),
        yup_oauth2::Error::JSONError(_) => unreachable(setting, "its reply is not a token"),
        other => unreachable(setting, causes(&other)),
    };
    let builder =
        yup_oauth2::ServiceAccountAuthenticator::builder(serde_json::from_value(key).map_err(|_| unusable())?);
    let authenticator = builder.with_timeout(TIMEOUT).build().await.map_err(|_| unusable())?;
    let token = authenticator.token(&[scope]).await.map_err(failed)?;
    let lifetime =
        token.expiration_time().map(|at| (at.unix_timestamp() - jiff::Timestamp::now().as_second()).max(0) as u64);
    Ok(Token::new(token.token().ok_or_else(|| refused(setting, "no_token"))?, lifetime))
}

fn unusable_key(setting: &str) -> Trouble {
    Trouble::Setup(format!("{setting} is not a usable service-account key"))
}

/// A service account's signed request for an ID token, which yup-oauth2 does not make.
fn id_token_assertion(key: &Value, audience: &str) -> Option<String> {
    use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
    let now = jiff::Timestamp::now().as_second();
    let claims = json!({"iss": key["client_email"].as_str()?, "aud": key["token_uri"], "target_audience": audience, "iat": now, "exp": now + 3600});
    let signed = [json!({"alg": "RS256", "typ": "JWT"}), claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    let private = PrivateKeyDer::from_pem_slice(key["private_key"].as_str()?.as_bytes()).ok()?;
    let signer = rustls::crypto::aws_lc_rs::sign::any_supported_type(&private)
        .ok()?
        .choose_scheme(&[rustls::SignatureScheme::RSA_PKCS1_SHA256])?;
    Some(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signer.sign(signed.as_bytes()).ok()?)))
}
