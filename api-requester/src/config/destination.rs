//! Telling whether two versions of an entry send to the same place. A file that was sent to one is not thereby sent
//! to the other; but a new rate, mapping or key must not make it go twice.

use cuttle_api_client::config::redact::is_sensitive;
use cuttle_api_client::config::walk::Values;
use cuttle_api_client::references;
use cuttle_sdk::host::TargetEntry;
use cuttle_sdk::target::Spec;
use cuttle_shared::{QueueId, digest};
use serde_json::Value;

/// The keys that say where records go, or what they do there, at any depth of a target's own keys.
const PLACES: &[&str] = &[
    // Any API.
    "url",
    "method",
    "operation",
    "accountId",
    "customerId",
    "advertiserId",
    // Analytics.
    "measurement_id",
    "firebase_app_id",
    "tid",
    "webPropertyId",
    "customDataSourceId",
    // Advertising.
    "cmAccountId",
    "floodlightConfigurationId",
    "floodlightActivityId",
    "agencyId",
    "segmentationId",
    "segmentationName",
    "conversionAction",
    "adjustmentType",
    "listId",
    "listName",
    "productDestinationId",
    "pixelId",
    "eventSourceId",
    "testEventCode",
    // Files, tables and topics.
    "host",
    "port",
    "username",
    "folder",
    "fileName",
    "spreadsheetId",
    "spreadsheetUrl",
    "sheetName",
    "project",
    "projectId",
    "dataset",
    "table",
    "topic",
    "functionName",
];
/// More of them, for one target each. Another target's entry may have such a key already, as a constant of its `mapping`:
/// to count it there would change a stored digest, and the entry would forget what it has sent.
const PLACES_OF_ONE_TARGET: &[(&str, &[&str])] = &[
    ("META_AUDIENCE", &["audienceId"]),
    ("MSADS", &["ConversionName", "AdjustmentType"]),
    ("PINTEREST", &["adAccountId"]),
    ("LINKEDIN", &["conversionRuleId"]),
];
/// Keys under which those names mean something else: the user's own data, or the way to an account.
const CONTENTS: &[&str] = &[
    "body",
    "headers",
    "message",
    "attributes",
    "args",
    "vars",
    "output",
    "requestBody",
    "schema",
    "loginAccount",
    "linkedAccount",
];

/// A digest of an entry's destination. A trial often differs from the real thing only in a variable, so those are
/// filled in. `None` if the destination depends on one that this process lacks: a guess would make it look like
/// another, and send files twice.
pub(super) fn digest_of(id: &QueueId, spec: &'static Spec, raw: &Value, folder: Option<&str>) -> Option<String> {
    let [first, others @ ..] = ["1", "2", "http://one.invalid", "http://two.invalid"].map(|stand_in| {
        let values = Values { references: references::resolve_locally(raw, folder, stand_in), appended: None };
        digest_of_places(&TargetEntry::read(id, spec, raw, &values, folder))
    });
    others.iter().all(|other| *other == first).then_some(first)
}

/// A digest of the endpoint, the account and the place in it.
pub(crate) fn digest_of_places(target: &TargetEntry) -> String {
    let entry = &target.entry;
    let mut places =
        vec![format!("endpoint {:?}", entry.common.endpoint), format!("validates {}", target.only_validates())];
    let own_keys = own_keys_of(target.spec.code);
    for key in target.spec.keys {
        collect(key.name, &entry.value[key.name], own_keys, &mut places);
    }
    for (field, rule) in entry.value["mapping"].as_object().into_iter().flatten() {
        collect(field, &rule["constant"], own_keys, &mut places);
    }
    places.sort();
    places.dedup();
    digest(&places.iter().map(String::as_str).collect::<Vec<_>>())
}

fn own_keys_of(api: &str) -> &'static [&'static str] {
    PLACES_OF_ONE_TARGET.iter().find(|(code, _)| *code == api).map_or(&[], |(_, keys)| keys)
}

fn collect(key: &str, value: &Value, own_keys: &[&str], places: &mut Vec<String>) {
    match value {
        _ if CONTENTS.contains(&key) => {}
        Value::Object(members) => {
            // A list's name counts only where it has no id.
            let is_unused = |key: &str| key == "listName" && members.contains_key("listId");
            for (key, member) in members.iter().filter(|(key, _)| !is_unused(key)) {
                collect(key, member, own_keys, places);
            }
        }
        Value::Array(items) => {
            for item in items {
                collect(key, item, own_keys, places);
            }
        }
        Value::Null => {}
        _ if PLACES.contains(&key) || own_keys.contains(&key) => {
            let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            places.extend(in_one_spelling(key, &text));
        }
        _ => {}
    }
}

/// What a value says, the same however it is written. A default says nothing.
fn in_one_spelling(key: &str, text: &str) -> Vec<String> {
    let fact = |key: &str, value: &str| format!("{key} {value}");
    let parts: Vec<&str> = text.split('/').collect();
    match (key, &parts[..], url::Url::parse(text)) {
        ("method", ["POST"], _) | ("operation", ["insert" | "create" | "add" | "ingest"], _) | ("port", ["22"], _) => {
            Vec::new()
        }
        ("customerId" | "accountId", ..) => vec![fact(key, &text.replace(['-', ' '], ""))],
        ("topic", ["projects", project, "topics", topic], _) => vec![fact("projectId", project), fact(key, topic)],
        ("conversionAction", [.., id], _) => vec![fact(key, id)],
        ("spreadsheetUrl", [_, _, _, "spreadsheets", "d", id, ..], _) => vec![fact("spreadsheetId", id)],
        // A key in the address may be changed without moving anything.
        ("url", _, Ok(url)) => {
            let query: Vec<_> = url.query_pairs().filter(|(name, _)| !is_sensitive(name)).collect();
            vec![format!("url {}{} {query:?}", url.origin().ascii_serialization(), url.path())]
        }
        _ => vec![fact(key, text)],
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::ConfigFile;

    fn destination(api: &str, entry: serde_json::Value) -> Option<String> {
        let config = ConfigFile::parse(json!({api: {"a": entry}}).to_string().as_bytes(), None).unwrap();
        config.entries[0].profile.clone().unwrap().destination
    }

    #[test]
    fn only_the_place_makes_another_destination() {
        let first = destination("HTTP", json!({"url": "https://a.example/in?shop=1&api_key=old"}));
        let same = json!({"qps": 3, "url": "https://a.example/in?shop=1&api_key=new", "body": {"table": "x"}, "mapping": {"host": "H"}});
        assert_eq!(destination("HTTP", same), first);
        for other in [
            json!({"url": "https://a.example/in?shop=2"}),
            json!({"url": "https://a.example/in?shop=1", "endpoint": "http://127.0.0.1:1"}),
        ] {
            assert_ne!(destination("HTTP", other), first);
        }
    }

    #[test]
    fn a_variable_that_is_not_set_makes_only_a_place_unknown() {
        let with_key = json!({"url": "https://a.example/in", "headers": {"X-Key": "${env:CUTTLE_NEVER_SET}"}});
        assert_eq!(destination("HTTP", with_key), destination("HTTP", json!({"url": "https://a.example/in"})));
        for entry in [
            json!({"url": "${env:CUTTLE_NEVER_SET}"}),
            json!({"url": "https://a.example/in", "endpoint": "${env:CUTTLE_NEVER_SET}"}),
        ] {
            assert_eq!(destination("HTTP", entry), None);
        }
    }

    #[test]
    fn a_place_is_the_same_however_it_is_spelt_and_removing_is_not_adding() {
        let list = |config: serde_json::Value| destination("ACM", json!({"customerMatchConfig": config}));
        let adding = list(json!({"customerId": "123-456", "listId": "7"}));
        assert_eq!(list(json!({"customerId": 123456, "listId": 7, "listName": "All", "operation": "create"})), adding);
        assert_ne!(list(json!({"customerId": "123-456", "listId": "7", "operation": "remove"})), adding);

        let topic = destination("PB", json!({"topic": "projects/p/topics/commands"}));
        assert_eq!(destination("PB", json!({"topic": "commands", "projectId": "p"})), topic);
        assert_ne!(destination("PB", json!({"topic": "commands", "projectId": "q"})), topic);
        assert_eq!(
            destination(
                "GS",
                json!({"sheetName": "A", "spreadsheetUrl": "https://docs.google.com/spreadsheets/d/x1/edit#gid=0"})
            ),
            destination("GS", json!({"sheetName": "A", "spreadsheetId": "x1"}))
        );
    }

    #[test]
    fn another_targets_key_in_a_mapping_is_no_place() {
        let mapping = json!({"ConversionName": {"constant": "Sale"}, "audienceId": {"constant": "1"}});
        assert_eq!(
            destination("FILE", json!({"folder": "out", "mapping": mapping})),
            destination("FILE", json!({"folder": "out"}))
        );
    }

    #[test]
    fn every_example_names_its_place() {
        for target in crate::target_info().into_iter().filter(|target| target.code != "LEADS") {
            let example: serde_json::Value = target.example_entry.parse().unwrap();
            let mut places = Vec::new();
            super::collect("", &example, super::own_keys_of(target.code), &mut places);
            assert!(!places.is_empty(), "{}", target.code);
        }
    }
}
