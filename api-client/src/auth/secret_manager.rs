//! Reading and replacing Secret Manager's secrets, with the application default credentials.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Method;
use serde_json::{Value, json};

use super::credentials::{CLOUD_PLATFORM, Credentials, Purpose, default_source, variable};
use super::keyring::Keyring;
use super::service::{read_reply, signed};
use crate::config::template::url_encode;
use crate::http::Reply;
use crate::outcome::Trouble;
use crate::retry::with_tries;

impl Keyring {
    /// The newest version of a Secret Manager secret, by its short or full name.
    pub async fn secret(&self, name: &str) -> Result<String, Trouble> {
        Ok(self.secret_with_version(name).await?.0)
    }

    /// As `secret`, with the full name of the version that it is.
    pub(super) async fn secret_with_version(&self, name: &str) -> Result<(String, Option<String>), Trouble> {
        let mut path = self.full_name(name)?;
        if !path.contains("/versions/") {
            path += "/versions/latest";
        }
        let reply = self.call_secret_manager(&format!("{path}:access"), None).await?;
        if !reply.is_success() {
            return Err(Trouble::Setup(format!("Secret Manager answered HTTP {} for {path}", reply.status)));
        }
        let body: Value = reply.json().ok_or_else(|| Trouble::Down("Secret Manager's reply is not JSON".into()))?;
        let data = body["payload"]["data"]
            .as_str()
            .and_then(|data| String::from_utf8(BASE64_STANDARD.decode(data).ok()?).ok());
        let text = data.ok_or_else(|| Trouble::Setup(format!("{path} does not hold text")))?;
        Ok((text.trim_end_matches(['\r', '\n']).to_owned(), body["name"].as_str().map(str::to_owned)))
    }

    /// Adds a version. The one that it replaces is then destroyed, as Google bills for each that is kept.
    pub(super) async fn replace_secret(
        &self,
        name: &str,
        old_version: Option<&str>,
        text: &str,
    ) -> Result<(), Trouble> {
        let path = self.full_name(name)?;
        let payload = json!({"payload": {"data": BASE64_STANDARD.encode(text)}});
        let reply = self.call_secret_manager(&format!("{path}:addVersion"), Some(payload)).await?;
        if !reply.is_success() || !reply.json::<Value>().is_some_and(|added| added["name"].is_string()) {
            return Err(Trouble::Setup(format!(
                "Secret Manager answered HTTP {} for a new version of {path}. That needs roles/secretmanager.secretVersionManager",
                reply.status
            )));
        }
        if let Some(number) = old_version.and_then(|version| version.rsplit('/').next()?.parse::<u64>().ok()) {
            // If this fails, the version only stays on the bill.
            let _ = self.call_secret_manager(&format!("{path}/versions/{number}:destroy"), Some(json!({}))).await;
        }
        Ok(())
    }

    fn full_name(&self, name: &str) -> Result<String, Trouble> {
        if name.starts_with("projects/") {
            return Ok(name.to_owned());
        }
        let no_project = "there is no project: write the name as projects/PROJECT/secrets/NAME";
        let project = self.project().ok_or_else(|| Trouble::Setup(no_project.into()))?;
        Ok(format!("projects/{project}/secrets/{}", url_encode(name)))
    }

    /// A POST if there is a body.
    async fn call_secret_manager(&self, path: &str, body: Option<Value>) -> Result<Reply, Trouble> {
        let (origin, token) = match variable("SECRET_MANAGER_EMULATOR_HOST") {
            Some(host) => (format!("http://{}", host.trim_start_matches("http://")), None),
            None => {
                let (source, setting) = default_source().await?;
                let credentials = Credentials { source, setting, purpose: Purpose::Scope(CLOUD_PLATFORM) };
                ("https://secretmanager.googleapis.com".to_owned(), Some(self.plain_token(&credentials).await?))
            }
        };
        let client = self.client()?;
        let call = || {
            let method = if body.is_some() { Method::POST } else { Method::GET };
            let mut request = client.request(method, format!("{origin}/v1/{path}"));
            if let Some(body) = &body {
                request = request.json(body);
            }
            if let Some(token) = &token {
                request = signed(request, token);
            }
            read_reply(request, "Secret Manager")
        };
        with_tries(call).await
    }
}
