//! Trading credentials for a token.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use cuttle_shared::causes;
use jiff::Timestamp;
use reqwest::{Client, RequestBuilder};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use super::credentials::{CLOUD_PLATFORM, Credentials, Purpose, Source, variable};
use super::key_file::{Impersonation, KeyError, KeyFile, Principal, ServiceAccount};
use super::service::{read_reply, signed};
use super::token::{TIMEOUT, Token};
use crate::config::template::url_encode;
use crate::outcome::Trouble;

const SCOPES: &str = "https://www.googleapis.com/auth/";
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

impl Purpose {
    /// Where an OAuth reply has the token.
    fn field(&self) -> &'static str {
        match self {
            Self::Scope(_) => "access_token",
            Self::Audience(_) => "id_token",
        }
    }
}

pub(super) async fn fetch_token(client: &Client, credentials: &Credentials) -> Result<Token, Trouble> {
    let Credentials { source, setting, purpose } = credentials;
    match source {
        Source::Token(token) | Source::Basic(token) => Ok(Token::new(token.expose_secret(), Some(86_400))),
        Source::Client(json) => {
            let oauth = serde_json::from_str(json.expose_secret()).unwrap_or_default();
            exchange(client_grant(client, &oauth), "access_token", setting).await
        }
        Source::RenewingClient(..) => Err(Trouble::Setup(format!("{setting} needs its refresh token"))),
        Source::Key(json) => {
            let key = KeyFile::parse(json).map_err(|error| error.of(setting))?;
            key_file_token(client, key, purpose, setting).await
        }
        Source::Machine => machine_token(client, purpose, setting).await,
    }
}

/// An access token for this refresh token, and the refresh token that is to be used next, if the reply has one.
pub(super) async fn refresh(
    client: &Client,
    oauth: &SecretString,
    refresh_token: &str,
    setting: &str,
) -> Result<(Token, Option<String>), Trouble> {
    let mut oauth: Value = serde_json::from_str(oauth.expose_secret()).unwrap_or_default();
    oauth["refreshToken"] = refresh_token.into();
    let (token, reply) = exchange_with_reply(client_grant(client, &oauth), "access_token", setting).await?;
    let next = reply["refresh_token"].as_str().filter(|next| !next.is_empty() && *next != refresh_token);
    Ok((token, next.map(str::to_owned)))
}

async fn key_file_token(client: &Client, key: KeyFile, purpose: &Purpose, setting: &str) -> Result<Token, Trouble> {
    let mut token = match &key.impersonation {
        None => principal_token(client, &key.principal, purpose, setting).await?,
        Some(impersonation) => {
            let mut own = principal_token(client, &key.principal, &Purpose::Scope(CLOUD_PLATFORM), setting).await?;
            own.quota_project.clone_from(&key.quota_project);
            impersonate(client, &own, impersonation, purpose, setting).await?
        }
    };
    // An ID token goes to the user's own service, which has no use for a quota project.
    if matches!(purpose, Purpose::Scope(_)) {
        token.quota_project = key.quota_project;
    }
    Ok(token)
}

async fn principal_token(
    client: &Client,
    principal: &Principal,
    purpose: &Purpose,
    setting: &str,
) -> Result<Token, Trouble> {
    let request = match (principal, purpose) {
        (Principal::ServiceAccount(account), Purpose::Scope(scope)) => {
            return service_account_token(account, &format!("{SCOPES}{scope}"), setting).await;
        }
        (Principal::ServiceAccount(account), Purpose::Audience(audience)) => {
            let assertion =
                id_token_assertion(account, audience).ok_or_else(|| KeyError::ServiceAccount.of(setting))?;
            let form = [("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"), ("assertion", &assertion)];
            client.post(account.json["token_uri"].as_str().unwrap_or_default()).form(&form)
        }
        // yup-oauth2's flow for users has a fixed token URL.
        (Principal::User(user), _) => client.post(&user.token_url).form(&[
            ("grant_type", "refresh_token"),
            ("client_id", &user.client_id),
            ("client_secret", user.client_secret.expose_secret()),
            ("refresh_token", user.refresh_token.expose_secret()),
        ]),
    };
    exchange(request, purpose.field(), setting).await
}

/// A token of another service account, from IAM.
async fn impersonate(
    client: &Client,
    own: &Token,
    impersonation: &Impersonation,
    purpose: &Purpose,
    setting: &str,
) -> Result<Token, Trouble> {
    let (method, mut body) = match purpose {
        Purpose::Scope(scope) => ("generateAccessToken", json!({"scope": [format!("{SCOPES}{scope}")]})),
        Purpose::Audience(audience) => ("generateIdToken", json!({"audience": audience, "includeEmail": true})),
    };
    body["delegates"] = impersonation.delegates.clone().into();
    let request = client.post(format!("{}:{method}", impersonation.account_url)).json(&body);
    let reply = read_reply(signed(request, own), &format!("the token service for {setting}")).await?;
    if !reply.is_success() {
        return Err(Trouble::Setup(format!(
            "{setting} may not act as its service account (HTTP {}): its source_credentials need the role Service \
             Account Token Creator on that account, and the IAM Service Account Credentials API must be enabled",
            reply.status
        )));
    }
    let body: Value = reply.json().unwrap_or_default();
    let token = body["accessToken"].as_str().or(body["token"].as_str());
    let token = token.ok_or_else(|| unreachable(setting, "its reply is not a token"))?;
    let end = body["expireTime"].as_str().and_then(|time| time.parse::<Timestamp>().ok());
    Ok(Token::new(token, end.map(|end| seconds_until(end.as_second()))))
}

fn seconds_until(unix_time: i64) -> u64 {
    (unix_time - Timestamp::now().as_second()).max(0) as u64
}

/// A token of the Google Cloud machine that this runs on.
async fn machine_token(client: &Client, purpose: &Purpose, setting: &str) -> Result<Token, Trouble> {
    let stated_host = variable("GCE_METADATA_HOST");
    let host = stated_host.as_deref().unwrap_or("metadata.google.internal");
    let what = match purpose {
        Purpose::Scope(scope) => format!("token?scopes={}", url_encode(&format!("{SCOPES}{scope}"))),
        Purpose::Audience(audience) => format!("identity?audience={}", url_encode(audience)),
    };
    let request = client.get(format!("http://{host}/computeMetadata/v1/instance/service-accounts/default/{what}"));
    let request = request.header("Metadata-Flavor", "Google").timeout(Duration::from_secs(5));
    // Anywhere but on Google Cloud, a metadata server that does not answer is one that does not exist.
    let product = tokio::fs::read_to_string("/sys/class/dmi/id/product_name").await.unwrap_or_default();
    let should_exist = stated_host.is_some() || variable("K_SERVICE").is_some() || product.starts_with("Google");
    match exchange(request, purpose.field(), setting).await {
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

async fn exchange(request: RequestBuilder, field: &str, setting: &str) -> Result<Token, Trouble> {
    Ok(exchange_with_reply(request, field, setting).await?.0)
}

async fn exchange_with_reply(request: RequestBuilder, field: &str, setting: &str) -> Result<(Token, Value), Trouble> {
    let reply = read_reply(request, &format!("the token service for {setting}")).await?;
    let text = String::from_utf8_lossy(&reply.body);
    // The metadata server gives an ID token as bare text.
    let bare = field == "id_token" && reply.is_success() && text.starts_with("ey");
    let body: Value = if bare { json!({field: text.trim()}) } else { serde_json::from_str(&text).unwrap_or_default() };
    match body[field].as_str() {
        Some(token) => {
            let token = Token::new(token, body["expires_in"].to_string().trim_matches('"').parse().ok());
            Ok((token, body))
        }
        None if reply.is_success() && !body.is_object() => Err(unreachable(setting, "its reply is not a token")),
        None => Err(refused(setting, body["error"].as_str().unwrap_or(&reply.status.to_string()))),
    }
}

fn client_grant(client: &Client, oauth: &Value) -> RequestBuilder {
    let text = |key: &str| oauth[key].as_str().unwrap_or_default();
    let grant_type = if text("refreshToken").is_empty() { "client_credentials" } else { "refresh_token" };
    let mut form = vec![
        ("grant_type", grant_type),
        ("refresh_token", text("refreshToken")),
        ("scope", text("scope")),
        ("audience", text("audience")),
    ];
    let mut request = client.post(text("tokenUrl"));
    if oauth["basicAuth"] == true {
        request = request.basic_auth(text("clientId"), Some(text("clientSecret")));
    } else {
        form.extend([("client_id", text("clientId")), ("client_secret", text("clientSecret"))]);
    }
    form.retain(|(_, value)| !value.is_empty());
    request.form(&form)
}

async fn service_account_token(account: &ServiceAccount, scope: &str, setting: &str) -> Result<Token, Trouble> {
    let unusable = || KeyError::ServiceAccount.of(setting);
    let failed = |error| match error {
        // The library keeps the reply's code, and not its status.
        yup_oauth2::Error::AuthError(error) if LASTING_REFUSALS.contains(&error.error.as_str()) => {
            refused(setting, error.error.as_str())
        }
        yup_oauth2::Error::AuthError(_) => unreachable(setting, "it answers with an error of its own"),
        yup_oauth2::Error::JSONError(_) => unreachable(setting, "its reply is not a token"),
        other => unreachable(setting, causes(&other)),
    };
    let key = serde_json::from_value(account.json.clone()).map_err(|_| unusable())?;
    let builder = yup_oauth2::ServiceAccountAuthenticator::builder(key);
    let authenticator = builder.with_timeout(TIMEOUT).build().await.map_err(|_| unusable())?;
    let token = authenticator.token(&[scope]).await.map_err(failed)?;
    let lifetime = token.expiration_time().map(|end| seconds_until(end.unix_timestamp()));
    Ok(Token::new(token.token().ok_or_else(|| refused(setting, "no_token"))?, lifetime))
}

/// A service account's signed request for an ID token, which yup-oauth2 does not make.
fn id_token_assertion(account: &ServiceAccount, audience: &str) -> Option<String> {
    let key = &account.json;
    let now = Timestamp::now().as_second();
    let header = json!({"alg": "RS256", "typ": "JWT"});
    let claims = json!({"iss": key["client_email"], "aud": key["token_uri"], "target_audience": audience, "iat": now, "exp": now + 3600});
    let content = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = account.signer.sign(content.as_bytes()).ok()?;
    Some(format!("{content}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}
