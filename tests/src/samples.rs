//! Config entries and records that the sandbox accepts.

use serde_json::{Value, json};

/// `base` with `more` merged into it, at every depth. A null removes a key.
pub fn with(mut base: Value, more: Value) -> Value {
    let (Some(members), Value::Object(more)) = (base.as_object_mut(), &more) else { return more };
    for (key, value) in more.clone() {
        let merged = with(members.shift_remove(&key).unwrap_or_default(), value);
        members.extend((!merged.is_null()).then_some((key, merged)));
    }
    base
}

pub const API_SECRET: &str = "ga4 s3cret/+value";

pub fn ga4(more: Value) -> Value {
    let query = json!({"measurement_id": "G-TEST", "api_secret": API_SECRET});
    let body = json!({"events": [{"name": "purchase", "params": {"currency": "EUR"}}]});
    with(json!({"qps": 500, "mpGa4Config": {"queryString": query, "requestBody": body}}), more)
}

pub fn cm(more: Value) -> Value {
    let conversion = json!({"floodlightConfigurationId": 11, "floodlightActivityId": "22", "quantity": 1});
    let config = json!({"idType": "gclid", "conversion": conversion});
    with(json!({"cmAccountId": 1234567, "auth": {"accessToken": cuttle_sandbox::TOKEN}, "cmConfig": config}), more)
}

pub fn http(more: Value) -> Value {
    with(json!({"url": "https://api.invalid/http/in", "qps": 500}), more)
}

/// Lines 1 to `count`.
pub fn lines(count: u64, line: impl Fn(u64) -> String) -> String {
    (1..=count).map(|number| line(number) + "\n").collect()
}

pub fn ga4_line(number: u64) -> String {
    format!(
        r#"{{"client_id":"555.{number}","events":[{{"params":{{"transaction_id":"T{number}","value":{number}.5}}}}]}}"#
    )
}

pub fn cm_line(number: u64) -> String {
    format!(r#"{{"gclid":"click-{number}-","value":{number}}}"#)
}

pub fn http_line(number: u64) -> String {
    format!(r#"{{"n":{number},"tag":"row-{number}-"}}"#)
}

/// The `n` of each record, sorted.
pub fn numbers(records: &[Value]) -> Vec<u64> {
    let mut numbers: Vec<_> = records.iter().map(|record| record["n"].as_u64().unwrap()).collect();
    numbers.sort_unstable();
    numbers
}

/// The entry that `cuttle init` writes for a target, with the sandbox's credentials.
pub fn example(api: &str, more: Value) -> Value {
    let target = cuttle_api_requester::target_info().into_iter().find(|target| target.code == api).unwrap();
    let text = regex::Regex::new(r"\$\{env:\w+\}").unwrap().replace_all(target.example_entry, cuttle_sandbox::TOKEN);
    let has_auth = target.scope.is_some() || text.contains(r#""auth""#);
    let auth = has_auth.then(|| json!({"keyFile": null, "oauth": null, "accessToken": cuttle_sandbox::TOKEN}));
    // An example's own `endpoint` would stand in the sandbox's place.
    with(with(text.parse().unwrap(), json!({"qps": 5, "auth": auth, "endpoint": null})), more)
}

pub fn sha256(text: &str) -> String {
    <sha2::Sha256 as sha2::Digest>::digest(text).iter().map(|byte| format!("{byte:02x}")).collect()
}
