//! A source's `login`: a request of its own, whose reply has the token for all others. Neither is ever stored.

use cuttle_api_client::client::{Call, Client, Kind, Meaning, Reply, optional, required, url_encode};
use serde_json::Value;

use crate::error::{EntryError, PullError};
use crate::json_path::text_at;
use crate::stored_replies::Page;

/// A shorter token may be a part of a record by chance.
const SHORTEST_HIDDEN: usize = 12;

pub(crate) const LOGIN: Kind = Kind::Object(&[
    required("url", Kind::Url),
    optional("method", Kind::OneOf(&["POST", "GET"])),
    optional("headers", Kind::Headers),
    optional("body", Kind::Any),
    optional("form", Kind::Map(&Kind::Text)),
    required("token", Kind::Text),
    optional("header", Kind::Fixed),
    optional("scheme", Kind::Fixed),
]);

pub(crate) fn check(entry: &Value) -> Result<(), EntryError> {
    let login = &entry["login"];
    if login.is_null() {
        return Ok(());
    }
    if !entry["auth"].is_null() {
        return Err(EntryError::LoginAndAuth);
    }
    if !login["body"].is_null() && !login["form"].is_null() {
        return Err(EntryError::LoginBodyAndForm);
    }
    if login["header"].as_str().is_some_and(|name| axum::http::HeaderName::try_from(name).is_err()) {
        return Err(EntryError::LoginHeader);
    }
    Ok(())
}

/// The token of one pull.
#[derive(Default)]
pub(crate) struct Session {
    token: Option<String>,
}

impl Session {
    /// The page as it may be stored. Some APIs put the token in their links.
    pub(crate) fn without_token(&self, page: &Page) -> Option<Page> {
        let token = self.token.as_ref().filter(|token| token.len() >= SHORTEST_HIDDEN)?;
        let hide = |text: &str| text.replace(token, "hidden").replace(&url_encode(token), "hidden");
        let body = std::str::from_utf8(&page.body).ok()?;
        Some(Page { body: hide(body).into(), links: hide(&page.links), ..*page })
    }

    /// As `Client::call`. With a `login`, it logs in before the first call, and again when a token has stopped working.
    pub(crate) async fn call(
        &mut self,
        client: &mut Client<'_>,
        call: &Call,
        meaning: fn(&Reply) -> Meaning,
    ) -> Result<Reply, PullError> {
        let login = &client.entry()["login"];
        if login.is_null() {
            return Ok(client.call(call, meaning).await?);
        }
        if let Some(token) = &self.token {
            let unless_expired = |reply: &Reply| if has_expired(reply) { Meaning::Answer } else { Meaning::ByStatus };
            let reply = client.call(&signed(call, login, token), unless_expired).await?;
            if !has_expired(&reply) {
                return Ok(reply);
            }
        }
        let token = self.token.insert(log_in(client, login).await?);
        Ok(client.call(&signed(call, login, token), meaning).await?)
    }
}

fn has_expired(reply: &Reply) -> bool {
    matches!(reply.status, 401 | 403)
}

fn signed(call: &Call, login: &Value, token: &str) -> Call {
    let header = login["header"].as_str();
    let scheme = login["scheme"].as_str().or(header.is_none().then_some("Bearer"));
    let value = scheme.map_or_else(|| token.to_owned(), |scheme| format!("{scheme} {token}"));
    call.clone().header(header.unwrap_or("authorization"), value)
}

async fn log_in(client: &mut Client<'_>, login: &Value) -> Result<String, PullError> {
    hide_passwords(client, &login["body"]);
    hide_passwords(client, &login["form"]);
    let mut call = Call::of_entry(login);
    call.method = login["method"].as_str().unwrap_or("POST").parse().unwrap_or_default();
    if let Some(form) = login["form"].as_object() {
        let pairs = form.iter().map(|(name, value)| (name, value.as_str().unwrap_or_default()));
        call.body = Some(url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish());
        call.headers.insert(0, ("content-type".into(), "application/x-www-form-urlencoded".into()));
    }
    let reply = client.call(&call, |_| Meaning::ByStatus).await.map_err(PullError::Login)?;
    let path = login["token"].as_str().unwrap_or_default();
    let token = serde_json::from_slice(&reply.body).ok().and_then(|root| text_at(root, path));
    // The reply is not quoted: it may have the token in another place.
    let token = token.filter(|token| !token.starts_with(['{', '[']));
    let token = token.ok_or_else(|| PullError::NoToken(path.to_owned()))?;
    client.hide(&token);
    Ok(token)
}

/// A password may have any name, such as `pin`. A reference is hidden anyway.
fn hide_passwords(client: &mut Client<'_>, value: &Value) {
    for (name, member) in value.as_object().into_iter().flatten() {
        match member.as_str() {
            Some(secret) if name != "grant_type" => client.hide(secret),
            _ => hide_passwords(client, member),
        }
    }
}
