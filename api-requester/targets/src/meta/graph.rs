//! What all calls to Meta's Graph API share.

use cuttle_sdk::config::template::url_encode;
use cuttle_sdk::http::Reply;
use cuttle_sdk::input::{Identifier, Type, Vendor};
use cuttle_sdk::target::Trouble;
use serde_json::Value;

const VERSION: &str = "v26.0";

pub(super) const fn hashed(what: Identifier) -> Type {
    Type::Hashed(Vendor::Meta, what)
}

/// The address of a pixel or an audience.
pub(super) fn url_of(id: &str, version: Option<&str>) -> String {
    format!("https://graph.facebook.com/{}/{}", url_encode(version.unwrap_or(VERSION)), url_encode(id))
}

/// What an error's code says of any call: throttling and bad tokens come as HTTP 400 too. `section` has the token.
pub(super) fn trouble(error: &Value, reply: &Reply, section: &str, settings: &str) -> Option<Trouble> {
    Some(match (error["code"].as_i64()?, error["error_subcode"].as_i64()) {
        (4 | 17 | 32 | 613 | 80_000..=80_014, _) => {
            Trouble::Throttled(reply.explain("too many requests"), reply.retry_after())
        }
        (102 | 190, _) => Trouble::Unauthorized(
            reply.explain(&format!("the token is wrong or has expired. Check `{section}.accessToken`")),
        ),
        (3 | 10 | 200..=299 | 368 | 803 | 2635, _) | (100, Some(33)) => {
            Trouble::Setup(reply.explain(&format!("check {settings}")))
        }
        _ => return None,
    })
}

pub(super) fn is_transient(error: &Value) -> bool {
    error["is_transient"] == true || matches!(error["code"].as_i64(), Some(1 | 2))
}
