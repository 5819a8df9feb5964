//! Google's token services. They check a grant's shape and scope, but not a key's signature.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use crate::call::{Answer, Call, form, list};
use crate::sign_in::Codes;

/// An access token that is always good, for every scope.
pub const TOKEN: &str = "sandbox-token";

#[derive(Default)]
pub(crate) struct Tokens {
    /// Each token's scopes; `None` is all of them.
    valid: BTreeMap<String, Option<String>>,
    /// The scopes of each refresh token that a sign-in has given. Any other has all of them.
    refresh_tokens: BTreeMap<String, String>,
    pub codes: Codes,
    pub issued: u64,
}

impl Tokens {
    pub(crate) fn expire(&mut self) {
        self.valid.clear();
    }

    /// The refusal, unless the call's bearer token is good for `scope`.
    pub(crate) fn check(&self, call: &Call, scope: &str) -> Option<Answer> {
        let token = call.bearer();
        match self.valid.get(token) {
            None if token != TOKEN => Some(unauthorized()),
            Some(Some(scopes)) if !scopes.split(' ').any(|granted| granted.ends_with(&format!("/auth/{scope}"))) => {
                Some(Answer::google_error(
                    403,
                    "insufficientPermissions",
                    "Request had insufficient authentication scopes.",
                ))
            }
            _ => None,
        }
    }

    /// Whether the call's bearer token is one of the sandbox's, and made for `audience` if it is an ID token.
    pub(crate) fn admits(&self, call: &Call, audience: &str) -> bool {
        call.bearer() == TOKEN
            || self
                .valid
                .get(call.bearer())
                .is_some_and(|purpose| purpose.as_ref().is_none_or(|purpose| purpose.ends_with(audience)))
    }

    /// A refresh token or a client secret that is `revoked` is refused.
    pub(crate) fn grant(&mut self, call: &Call) -> Answer {
        let form = form(&call.body);
        let field = |name: &str| form.get(name).map_or("", String::as_str);
        let has_client = !field("client_id").is_empty() && !field("client_secret").is_empty();
        let has_basic_auth = call.header("authorization").is_some_and(|value| value.starts_with("Basic "));
        let scopes = match field("grant_type") {
            "authorization_code" => return self.trade_code(&form),
            "refresh_token" if (has_client || has_basic_auth) && !["", "revoked"].contains(&field("refresh_token")) => {
                Some(self.refresh_tokens.get(field("refresh_token")).cloned())
            }
            "client_credentials" if has_client && field("client_secret") != "revoked" => Some(None),
            "client_credentials" if has_basic_auth => Some(None),
            "urn:ietf:params:oauth:grant-type:jwt-bearer" => scope_of(field("assertion")).map(Some),
            _ => None,
        };
        let Some(scopes) = scopes else {
            return Answer::json(
                400,
                json!({"error": "invalid_grant", "error_description": "Token has been expired or revoked."}),
            );
        };
        let token = self.issue(scopes);
        Answer::json(200, json!({"access_token": token, "id_token": token, "token_type": "Bearer", "expires_in": 3599}))
    }

    fn trade_code(&mut self, form: &BTreeMap<String, String>) -> Answer {
        if form.get("client_secret").is_none_or(|secret| secret == "revoked") {
            return Answer::json(401, json!({"error": "invalid_client", "error_description": "Unauthorized"}));
        }
        let Some(consent) = self.codes.redeem(form) else {
            return Answer::json(400, json!({"error": "invalid_grant", "error_description": "Bad Request"}));
        };
        let token = self.issue(Some(consent.scopes.clone()));
        let mut reply =
            json!({"access_token": token, "token_type": "Bearer", "expires_in": 3599, "scope": consent.scopes});
        if consent.is_offline {
            let refresh_token = format!("sandbox-refresh-{}", self.issued);
            reply["refresh_token"] = refresh_token.as_str().into();
            self.refresh_tokens.insert(refresh_token, consent.scopes);
        }
        Answer::ok(reply)
    }

    /// A token of another service account. Nobody may act as one whose name begins with `forbidden`.
    pub(crate) fn impersonate(&mut self, call: &Call) -> Answer {
        if let Some(refusal) = self.check(call, "cloud-platform") {
            return refusal;
        }
        if call.path.contains("/forbidden") {
            let message = "Permission 'iam.serviceAccounts.getAccessToken' denied on resource (or it may not exist).";
            return Answer::json(
                403,
                json!({"error": {"code": 403, "message": message, "status": "PERMISSION_DENIED"}}),
            );
        }
        let body = call.json();
        let scopes: Vec<_> = list(&body["scope"]).iter().filter_map(Value::as_str).collect();
        match (call.path.rsplit(':').next(), body["audience"].as_str()) {
            (Some("generateIdToken"), Some(audience)) => {
                Answer::ok(json!({"token": self.issue(Some(audience.into()))}))
            }
            (Some("generateAccessToken"), None) if !scopes.is_empty() => {
                let end = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(1);
                Answer::ok(json!({"accessToken": self.issue(Some(scopes.join(" "))), "expireTime": end.to_string()}))
            }
            _ => Answer::invalid("Request contains an invalid argument."),
        }
    }

    pub(crate) fn issue(&mut self, scopes: Option<String>) -> String {
        self.issued += 1;
        let token = format!("{TOKEN}-{}", self.issued);
        self.valid.insert(token.clone(), scopes);
        token
    }
}

pub(crate) fn unauthorized() -> Answer {
    Answer::google_error(401, "authError", "Request had invalid authentication credentials.")
}

fn scope_of(assertion: &str) -> Option<String> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(assertion.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    let claims: Value = serde_json::from_slice(&claims).ok()?;
    claims["iss"].as_str().and(claims["scope"].as_str().or(claims["target_audience"].as_str())).map(str::to_owned)
}
