//! Cuttle's requests and the stand-ins' replies agree with the source of the vendors' SDKs. LinkedIn publishes no models.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_sandbox::Seen;
use cuttle_tests::emulators::http;
use cuttle_tests::{Site, repository};
use regex::Regex;
use serde_json::{Value, json};

use crate::sources::{klaviyo, meta_insights};

/// Without its doc strings.
fn read(path: &str) -> String {
    read_in("vendor-sdks", path)
}

fn read_in(folder: &str, path: &str) -> String {
    let path = repository().join(".tools").join(folder).join(path);
    let source =
        std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}. Run scripts/test", path.display()));
    source.split(r#"""""#).step_by(2).collect()
}

#[track_caller]
fn between<'a>(source: &'a str, start: &str, end: &str) -> &'a str {
    let rest = source.split_once(start).unwrap_or_else(|| panic!("the SDK has no {start}")).1;
    rest.split(end).next().unwrap()
}

/// The first group of each match.
fn all(pattern: &str, source: &str) -> BTreeSet<String> {
    Regex::new(pattern).unwrap().captures_iter(source).map(|found| found[1].to_owned()).collect()
}

fn query(seen: &Seen) -> BTreeMap<String, String> {
    reqwest::Url::parse(&format!("http://sandbox.invalid{}", seen.uri)).unwrap().query_pairs().into_owned().collect()
}

#[track_caller]
fn assert_known<'a>(names: impl IntoIterator<Item = &'a String>, known: &BTreeSet<String>) {
    let unknown: Vec<_> = names.into_iter().filter(|name| !known.contains(*name)).collect();
    assert!(unknown.is_empty(), "the SDK lacks {unknown:?}");
}

/// What the stand-in answers to a request that it has had before.
async fn reply_to(site: &Site, seen: &Seen) -> Value {
    let request = http().request(seen.method.parse().unwrap(), site.sandbox.url() + &seen.uri);
    request.headers(seen.headers.clone()).body(seen.body.clone()).send().await.unwrap().json().await.unwrap()
}

/// Checks a value against a type of Klaviyo's SDK, as Python spells it.
fn assert_fits(value: &Value, kind: &str, path: &str) {
    let inside = |outer: &str| kind.strip_prefix(outer)?.strip_suffix(']');
    if let Some(inner) = inside("Optional[") {
        if !value.is_null() {
            assert_fits(value, inner, path);
        }
    } else if let Some(inner) = inside("List[") {
        let items = value.as_array().unwrap_or_else(|| panic!("{path} is no list"));
        items.iter().for_each(|item| assert_fits(item, inner, path));
    } else {
        match kind {
            "StrictStr" => assert!(value.is_string(), "{path} cannot be {value}"),
            "StrictBool" => assert!(value.is_boolean(), "{path} cannot be {value}"),
            "Dict[str, Any]" => assert!(value.is_object(), "{path} cannot be {value}"),
            "datetime" => assert!(value.as_str().unwrap().parse::<jiff::Timestamp>().is_ok(), "{path}"),
            class => assert_fits_class(value, class, path),
        }
    }
}

fn assert_fits_class(value: &Value, class: &str, path: &str) {
    let index = read("openapi_client/models/__init__.py");
    let module = index.split_once(&format!(" import {class}\n")).unwrap().0.rsplit('.').next().unwrap();
    let source = read(&format!("openapi_client/models/{module}.py"));
    if source.contains("(str, Enum)") {
        return assert_known([&value.as_str().unwrap().to_owned()], &all(r" = '(.+)'", &source));
    }
    let members = value.as_object().unwrap_or_else(|| panic!("{path} is no object"));
    let mut names = BTreeSet::new();
    for line in between(&source, "(BaseModel):", "__properties").lines() {
        let Some((name, declaration)) = line.trim().split_once(": ").filter(|(name, _)| !name.contains('#')) else {
            continue;
        };
        let name = name.trim_start_matches("var_");
        assert_fits(&value[name], declaration.split(" = ").next().unwrap(), &format!("{path}.{name}"));
        if let Some((_, validator)) = source.split_once(&format!("def {name}_validate_enum")) {
            let given = value[name].as_array().cloned().unwrap_or_else(|| vec![value[name].clone()]);
            let given: Vec<_> = given.iter().filter_map(Value::as_str).map(str::to_owned).collect();
            assert_known(&given, &all("'([^']+)'", between(validator, "set([", "])")));
        }
        names.insert(name.to_owned());
    }
    assert_known(members.keys(), &names);
}

#[tokio::test]
async fn klaviyos_requests_and_replies_are_those_of_its_sdk() {
    let site = klaviyo(json!({})).await;
    site.cuttle(&["pull", "s"]).await.exits(0);
    let requests = site.uploads("KLAVIYO");
    let wrapper = read("klaviyo_api/wrapper.py");
    for (path, module, function, request_type) in [
        ("/api/campaigns", "campaigns", "get_campaigns", None),
        ("/api/flows", "flows", "get_flows", None),
        ("/api/campaign-values-reports", "reporting", "query_campaign_values", Some("CampaignValuesRequestDTO")),
        ("/api/flow-values-reports", "reporting", "query_flow_values", Some("FlowValuesRequestDTO")),
    ] {
        let source = read(&format!("openapi_client/api/{module}_api.py"));
        let described = between(&source, &format!("def _{function}_serialize("), "path_params=");
        assert_eq!(between(described, "resource_path='", "'"), path);
        let reply_type = between(source.split_once(&format!("def {function}(")).unwrap().1, "'200': \"", "\"");
        let pages: Vec<_> = requests.iter().filter(|seen| seen.uri.split('?').next() == Some(path)).collect();
        assert_eq!(pages.len(), 2, "{path}");
        for seen in pages {
            assert_eq!(seen.method, between(described, "method='", "'"));
            assert_eq!(seen.headers["revision"], between(&wrapper, "_REVISION = \"", "\""));
            assert_known(query(seen).keys(), &all(r"_query_params.append\(\('([^']+)'", described));
            let mut reply = reply_to(&site, seen).await;
            if let Some(request_type) = request_type {
                assert_fits(&serde_json::from_slice(&seen.body).unwrap(), request_type, "request");
                // The SDK takes a report's `page_cursor`, but does not describe the link that gives it.
                reply["links"].as_object_mut().unwrap().remove("next");
            }
            assert_fits(&reply, reply_type, "reply");
        }
    }
}

#[tokio::test]
async fn klaviyos_messages_are_asked_for_and_given_as_its_sdk_has_them() {
    let site = klaviyo(json!({"messageDetails": true})).await;
    site.cuttle(&["pull", "s"]).await.exits(0);
    for kind in ["campaign", "flow"] {
        let source = read(&format!("openapi_client/api/{kind}s_api.py"));
        let described = between(&source, &format!("def _get_{kind}_message_serialize("), "path_params=");
        let path = between(described, "resource_path='", "'").replace("{id}", "m1");
        let seen = site.uploads("KLAVIYO").into_iter().find(|seen| seen.uri.starts_with(&path)).unwrap();
        assert_known(query(&seen).keys(), &all(r"_query_params.append\(\('([^']+)'", described));
        let reply_type = between(source.split_once(&format!("def get_{kind}_message(")).unwrap().1, "'200': \"", "\"");
        assert_fits(&reply_to(&site, &seen).await, reply_type, "reply");
    }
}

const KEYS: &str = r"'(\w+)' ?:";
const VALUES: &str = r" = '(\w+)'";

#[tokio::test]
async fn metas_insights_are_asked_for_and_given_as_its_sdk_has_them() {
    let site = meta_insights().await;
    site.cuttle(&["pull", "s"]).await.exits(0);
    let account = read("facebook_business/adobjects/adaccount.py");
    let insights = read("facebook_business/adobjects/adsinsights.py");
    let ad = read("facebook_business/adobjects/ad.py");
    let types = between(&insights, "_field_types = {", "}");
    let seen = &site.uploads("META_INSIGHTS")[0];
    let query = query(seen);
    let version = between(&read("facebook_business/apiconfig.py"), "'API_VERSION': '", "'").to_owned();
    assert!(seen.uri.starts_with(&format!("/{version}/act_1/insights?")), "{}", seen.uri);
    assert_known(query.keys(), &all(KEYS, between(&account, "def get_insights(", "enums = {")));
    assert_known([&query["level"]], &all(VALUES, between(&insights, "class Level:", "class ")));
    assert_known(&all(r"(\w+)", &query["fields"]), &all(KEYS, types));
    let statuses = all(r#""([A-Z_]{3,})""#, query.get("filtering").map_or("", String::as_str));
    assert_eq!(statuses, all(VALUES, between(&ad, "class EffectiveStatus:", "class ")));

    let reply = reply_to(&site, seen).await;
    let row = reply["data"][0].as_object().unwrap();
    assert_known(row.keys(), &all(r"'(\w+)': 'string'", types));
    assert!(row.values().all(Value::is_string), "{row:?}");
}

#[tokio::test]
async fn metas_events_and_their_reply_are_those_of_its_sdk() {
    let serverside = |module: &str| read(&format!("facebook_business/adobjects/serverside/{module}.py"));
    let declared = |module: &str| all(KEYS, between(&serverside(module), "param_types = {", "}"));
    let sources = all(VALUES, &serverside("action_source"));
    let event = |source: &String| {
        let user = json!({"em": "a@example.com", "ph": "+18005550101", "fn": "A", "ln": "B", "ct": "C", "st": "NY", "zp": "10001", "country": "US",
            "db": "1990-01-31", "ge": "f", "external_id": "X", "client_ip_address": "192.0.2.1", "client_user_agent": "U", "fbc": "c", "fbp": "p", "lead_id": 1});
        json!({"action_source": source, "event_source_url": "https://shop.example", "opt_out": false, "user_data": user, "value": 5}).to_string() + "\n"
    };
    let site = Site::for_target("META", json!({})).await;
    site.send("META.a", sources.iter().map(event).collect::<String>()).await.exits(0);
    let events = site.records("META");
    assert_eq!(events.len(), sources.len());
    let user_keys = all(KEYS, between(&serverside("user_data"), "normalized_payload = {", "}"));
    let user_keys =
        user_keys.into_iter().chain(all(r"normalized_payload\['(\w+)'\]", &serverside("user_data"))).collect();
    for event in &events {
        assert_known(event.as_object().unwrap().keys(), &declared("event"));
        assert_known(event["user_data"].as_object().unwrap().keys(), &user_keys);
        assert_known(event["custom_data"].as_object().unwrap().keys(), &declared("custom_data"));
    }
    let reply = reply_to(&site, &site.uploads("META")[0]).await;
    assert_eq!(reply.as_object().unwrap().keys().cloned().collect::<BTreeSet<_>>(), declared("event_response"));
    assert_eq!(reply["events_received"], sources.len());
    site.send("META.a", event(&"store".to_owned())).await.exits(1);
}

fn body_of(seen: &Seen) -> Value {
    serde_json::from_slice(&seen.body).unwrap()
}

/// Checks a value against a type of Microsoft's SDK. All its members are optional, and have their wire names as aliases.
fn assert_fits_microsoft(value: &Value, kind: &str) {
    let kind = kind.strip_prefix("Optional[").map_or(kind, |inner| &inner[..inner.len() - 1]);
    if let Some(inner) = kind.strip_prefix("List[") {
        return value
            .as_array()
            .unwrap()
            .iter()
            .for_each(|item| assert_fits_microsoft(item, &inner[..inner.len() - 1]));
    }
    match kind {
        "StrictStr" => assert!(value.is_string(), "{value}"),
        "StrictFloat" => assert!(value.is_number(), "{value}"),
        "datetime" => assert!(value.as_str().unwrap().parse::<jiff::Timestamp>().is_ok(), "{value}"),
        class => {
            let module = Regex::new("([a-z])([A-Z])").unwrap().replace_all(class, "${1}_${2}").to_lowercase();
            let source = read_in("more-vendor-sdks", &format!("openapi_client/models/campaign/{module}.py"));
            for (name, member) in value.as_object().unwrap() {
                let declared = all(&format!(r#"\w+: (\S+) = Field\(.*alias="{name}""#), &source);
                assert_fits_microsoft(member, declared.first().unwrap_or_else(|| panic!("{class} has no {name}")));
            }
        }
    }
}

#[tokio::test]
async fn microsofts_conversions_and_adjustments_are_those_of_its_sdk() {
    let site = Site::for_target("MSADS", json!({})).await;
    let sale = json!({"MicrosoftClickId": "c", "Email": "a@example.com", "Phone": "+18005550101", "ConversionValue": 5,
        "ExternalAttributionCredit": 0.5, "ExternalAttributionModel": "m", "Order ID": "T1"});
    let refund = json!({"MicrosoftClickId": "c", "ConversionTime": jiff::Timestamp::now().to_string(), "AdjustmentType": "Restate", "AdjustmentValue": 2});
    site.send("MSADS.a", format!("{sale}\n{refund}\n")).await.exits(0);
    let service = read_in("more-vendor-sdks", "openapi_client/api/campaign_management_service_api.py");
    let uploads = site.uploads("MSADS");
    assert_eq!(uploads.len(), 2);
    for seen in uploads {
        assert_known([&seen.uri], &all(r"method='POST',\s+resource_path='([^']+)'", &service));
        let name = seen.uri.split('/').nth(3).unwrap();
        assert_fits_microsoft(&body_of(&seen), &format!("Apply{name}Request"));
        assert_fits_microsoft(&reply_to(&site, &seen).await, &format!("Apply{name}Response"));
    }
}

/// Checks a value against a type of Pinterest's SDK, as in `[str]` or `ConversionEvents`.
fn assert_fits_pinterest(value: &Value, kind: &str) {
    match kind {
        "str" => assert!(value.is_string(), "{value}"),
        "int" => assert!(value.is_i64(), "{value}"),
        "bool" => assert!(value.is_boolean(), "{value}"),
        list if list.starts_with('[') => {
            value.as_array().unwrap().iter().for_each(|item| assert_fits_pinterest(item, &list[1..list.len() - 1]));
        }
        class => {
            let module = Regex::new("([a-z])([A-Z])").unwrap().replace_all(class, "${1}_${2}").to_lowercase();
            let source = read_in("more-vendor-sdks", &format!("openapi_generated/pinterest_client/model/{module}.py"));
            let types = between(&source, "def openapi_types", "@cached_property");
            for (name, member) in value.as_object().unwrap().iter().filter(|(_, member)| !member.is_null()) {
                assert_fits_pinterest(member, between(types, &format!("'{name}': ("), ","));
            }
        }
    }
}

#[tokio::test]
async fn pinterests_events_and_their_reply_are_those_of_its_sdk() {
    let site = Site::for_target("PINTEREST", json!({})).await;
    let user = json!({"em": "a@example.com", "ph": "+18005550101", "fn": "A", "ln": "B", "ct": "C", "st": "NY", "zp": "10001", "country": "US",
        "db": "1990-01-31", "ge": "f", "external_id": 7, "hashed_maids": "m", "client_ip_address": "192.0.2.1", "client_user_agent": "U", "click_id": "c"});
    let custom = json!({"value": 5, "order_id": 1001, "num_items": "2", "contents": [{"id": 1, "item_price": 2.5, "quantity": "2"}]});
    let event = json!({"user_data": user, "custom_data": custom, "opt_out": "false", "language": "en", "unknown": 1});
    site.send("PINTEREST.a", event.to_string()).await.exits(0);
    let seen = &site.uploads("PINTEREST")[0];
    let api = read_in("more-vendor-sdks", "openapi_generated/pinterest_client/api/conversion_events_api.py");
    let path = between(&api, "'endpoint_path': '", "'").replace("{ad_account_id}", "549755885175");
    assert_eq!(seen.uri, format!("/v5{path}"));
    assert_fits_pinterest(&body_of(seen), "ConversionEvents");
    assert_fits_pinterest(&reply_to(&site, seen).await, "ConversionApiResponse");
}

#[tokio::test]
async fn metas_members_have_the_keys_of_its_sdk() {
    let site = Site::for_target("META_AUDIENCE", json!({})).await;
    let file = "EMAIL,PHONE,MADID,EXTERN_ID,FN,LN,CT,ST,ZIP,COUNTRY,GEN,DOB\n\
        a@example.com,+18005550101,6d92078a-8246-4ba4-ae5b-76104861e7dc,7,A,B,C,NY,10001,US,f,1990-01-31\n";
    site.send("META_AUDIENCE.a", file).await.exits(0);
    let body = body_of(&site.uploads("META_AUDIENCE")[0]);
    let audience = read("facebook_business/adobjects/customaudience.py");
    assert_known(body.as_object().unwrap().keys(), &all(KEYS, between(&audience, "def create_user(", "enums = {")));
    let helper = read("facebook_business/adobjects/helpers/customaudiencemixin.py");
    assert_known(body["payload"].as_object().unwrap().keys(), &all(KEYS, between(&helper, "payload = {", "}")));
    let schema: Vec<String> = serde_json::from_value(body["payload"]["schema"].clone()).unwrap();
    assert_eq!(schema.len(), 14);
    assert_known(&schema, &all(VALUES, between(&helper, "class MultiKeySchema", "@classmethod")));
}
