//! The Google Ads API over REST: what its five targets share.

mod audience;
mod conversions;
mod offline_job;

use std::time::Duration;

use serde_json::{Value, json};

pub(super) use self::audience::{CUSTOMER_MATCH, IDENTIFIER_FIELDS};
pub(super) use self::conversions::{ADJUSTMENTS, CALLS, CLICKS};
pub(super) use self::offline_job::OFFLINE_JOB;
use crate::api::Api;
use crate::config::template::url_encode;
use crate::http::{Reply, Route, SAID};
use crate::json::{Json, Object};
use crate::target::{Outcome, Refusal, Setup, Spec, Trouble, Verdict};

const VERSION: &str = "v26";
const SETTINGS: &str = "`customerId`, `loginCustomerId` and `apiVersion`";

const BASE: Spec = Spec { scope: Some("adwords"), snake_case: true, timeout: Duration::from_secs(120), ..Spec::BASE };

/// One customer's part of the API.
#[derive(Clone)]
struct Account {
    route: Route,
    customer: String,
}

impl Account {
    /// `ids` is the part of the entry that has `customerId`.
    fn new(setup: &Setup<'_>, ids: &Value) -> Result<Self, String> {
        let (entry, id) =
            (&setup.entry.value, |key: &str| ids[key].as_str().map(|id| url_encode(&id.replace(['-', ' '], ""))));
        let (customer, version) =
            (id("customerId").unwrap_or_default(), url_encode(entry["apiVersion"].as_str().unwrap_or(VERSION)));
        let mut route = setup.route(&format!("https://googleads.googleapis.com/{version}/customers/{customer}"))?;
        for (name, value) in [
            ("login-customer-id", id("loginCustomerId").as_deref()),
            ("developer-token", entry["developerToken"].as_str()),
        ] {
            route = value.into_iter().fold(route, |route, value| route.header(name, value));
        }
        Ok(Self { route, customer })
    }

    async fn post(&self, api: &mut Api<'_>, path: &str, body: &Value) -> Result<Value, Trouble> {
        let route = self.route.join(path);
        api.look_up(|| route.json(body), by_status).await
    }

    /// The first row that a query finds, or null.
    async fn find(&self, api: &mut Api<'_>, query: &str) -> Result<Value, Trouble> {
        Ok(self.post(api, "/googleAds:search", &json!({"query": query})).await?["results"][0].clone())
    }
}

/// A string in the query language.
fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'").replace('\n', "\\n").replace('\r', "\\r"))
}

/// One error of a `GoogleAdsFailure`.
struct Failure {
    refusal: Refusal,
    /// The first index in its path is that of the request's own list.
    row: Option<usize>,
    retry_after: Option<Duration>,
}

/// The errors in a status: a reply's `error`, or its `partialFailureError`.
fn failures(status: &Value) -> Vec<Failure> {
    let read = |error: &Value| {
        let code = error["errorCode"]
            .as_object()
            .and_then(|code| code.values().next()?.as_str())
            .unwrap_or("UNKNOWN")
            .to_owned();
        let list = error["location"]["fieldPathElements"].as_array().and_then(|path| path.first());
        let is_list = |element: &&Value| {
            element.get("index").is_some()
                || ["conversions", "conversion_adjustments", "operations"]
                    .iter()
                    .any(|name| element["fieldName"] == *name)
        };
        // A zero may be left out, but then the path goes on into the row.
        let index =
            |element: &Value| element["index"].as_u64().or(error["location"]["fieldPathElements"].get(1).map(|_| 0));
        let delay = error["details"]["quotaErrorDetails"]["retryDelay"]
            .as_str()
            .and_then(|delay| delay.trim_end_matches('s').parse().ok());
        Failure {
            refusal: Refusal::new(code, error["message"].as_str().unwrap_or_default()),
            row: list.filter(is_list).and_then(index).map(|row| row as usize),
            retry_after: delay.and_then(|seconds: f64| Duration::try_from_secs_f64(seconds.min(7.0 * 86_400.0)).ok()),
        }
    };
    status["details"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(|detail| detail["errors"].as_array())
        .flatten()
        .map(read)
        .collect()
}

/// What to tell a person, for the errors that no record causes.
fn setup_fault(refusal: &Refusal) -> Option<String> {
    let advice = match &*refusal.code {
        "CUSTOMER_NOT_ALLOWLISTED_FOR_THIS_FEATURE" => {
            "Google has closed this upload to new callers. Use Data Manager: a DM_EVENTS or DM_AUDIENCE entry takes the same files"
        }
        "CLOUD_PROJECT_NOT_APPROVED_FOR_PRODUCTION" | "DEVELOPER_TOKEN_NOT_APPROVED" => {
            "the Cloud project of `auth` has test access only"
        }
        "USER_PERMISSION_DENIED"
        | "CUSTOMER_NOT_FOUND"
        | "CUSTOMER_NOT_ENABLED"
        | "INVALID_CUSTOMER_ID"
        | "INVALID_LOGIN_CUSTOMER_ID" => "check `customerId`, `loginCustomerId` and the access of `auth`",
        "NO_CONVERSION_ACTION_FOUND" | "INVALID_CONVERSION_ACTION_TYPE" => "check `adsConfig.conversionAction`",
        "USER_LIST_NOT_APPLICABLE"
        | "INVALID_USER_LIST_ID"
        | "INVALID_USER_LIST_TYPE"
        | "NOT_ON_ALLOWLIST_FOR_USER_ID" => "check `listId` and `uploadKeyType`",
        "CUSTOMER_NOT_ACCEPTED_CUSTOMER_DATA_TERMS" => "accept the customer data terms in Google Ads",
        "UNSUPPORTED_VERSION" => "set `apiVersion` to a current one",
        _ => return None,
    };
    Some(format!("Google Ads answered {}: {advice}.{SAID}{}", refusal.code, refusal.message))
}

fn is_passing(code: &str) -> bool {
    matches!(
        code,
        "TRANSIENT_ERROR"
            | "INTERNAL_ERROR"
            | "CONCURRENT_MODIFICATION"
            | "RESOURCE_TEMPORARILY_EXHAUSTED"
            | "RESOURCE_EXHAUSTED"
    )
}

/// What a reply says of the call as a whole.
fn by_status(reply: &Reply) -> Outcome {
    let all =
        if reply.is_success() { Vec::new() } else { failures(&reply.json::<Value>().unwrap_or_default()["error"]) };
    let Some(Failure { refusal, retry_after, .. }) = all.iter().find(|failure| failure.row.is_none()).or(all.first())
    else {
        return reply.by_google_status(SETTINGS);
    };
    let said = format!("Google Ads answered {}.{SAID}{}", refusal.code, refusal.message);
    match (setup_fault(refusal), reply.by_google_status(SETTINGS)) {
        (Some(fault), _) => Trouble::Setup(fault).into(),
        _ if refusal.code.contains("EXHAUSTED") => Trouble::Throttled(said, retry_after.or(reply.retry_after())).into(),
        // The second is a list that an earlier try has made, and the next will find.
        _ if matches!(
            &*refusal.code,
            "CONCURRENT_MODIFICATION" | "NAME_ALREADY_USED" | "EXTERNAL_UPDATE_ID_ALREADY_EXISTS"
        ) =>
        {
            Trouble::Down(said).into()
        }
        (None, Outcome::Refused(_)) => Outcome::Refused(refusal.clone()),
        (None, outcome) => outcome,
    }
}

/// `own` says that the record, not the config, named what the error is about.
fn verdict(refusal: Refusal, own: bool) -> Verdict {
    let hours = |hours: u64| Duration::from_secs(hours * 3600);
    match (&*refusal.code, setup_fault(&refusal)) {
        (code, Some(fault)) if !own || code.contains("ALLOWLISTED") => Verdict::Hold(fault),
        ("TOO_RECENT_EVENT" | "TOO_RECENT_CALL" | "TOO_RECENT_CONVERSION_ACTION", _) => {
            Verdict::Later(hours(6), refusal)
        }
        ("TOO_RECENT_CONVERSION", _) => Verdict::Later(hours(24), refusal),
        (code, _) if code.contains("_ALREADY_") => Verdict::Exists(refusal),
        (code, _) if is_passing(code) => Verdict::Retry(refusal),
        _ => Verdict::Failed(refusal),
    }
}

/// The verdicts of a successful reply that may hold a partial failure. `None` if it fails rows without naming them.
fn partial(body: &Value, rows: usize, own: impl Fn(usize) -> bool) -> Option<Outcome> {
    let status = &body["partialFailureError"];
    let all = failures(status);
    if all.is_empty() {
        return status["code"].as_i64().is_none_or(|code| code == 0).then_some(Outcome::Accepted);
    }
    if let Some(fault) =
        all.iter().filter(|failure| failure.row.is_none()).find_map(|failure| setup_fault(&failure.refusal))
    {
        return Some(Trouble::Setup(fault).into());
    }
    let named = all.into_iter().map(|Failure { refusal, row, .. }| Some((row?, verdict(refusal, own(row?)))));
    Outcome::naming(rows, named.collect::<Option<Vec<_>>>()?, Verdict::Accepted)
}

/// Each of the record's values under `names`, as an identifier of its own, after those that it gives as such.
fn identifiers<'a>(record: &mut Object<'a>, names: &[&'a str], source: Option<&Json<'a>>) -> Vec<Json<'a>> {
    let mut identifiers = record.take_list("userIdentifiers");
    for name in names {
        for value in record.take_list(name) {
            let mut identifier = Object::default().with(*name, value);
            identifier.0.extend(source.map(|source| ("userIdentifierSource".into(), source.clone())));
            identifiers.push(identifier.into());
        }
    }
    identifiers
}
