//! Pinterest's Conversions API.

use async_trait::async_trait;
use cuttle_sdk::api::Api;
use cuttle_sdk::config::schema::{Kind, optional, required};
use cuttle_sdk::config::template::url_encode;
use cuttle_sdk::failures::OUTCOME_UNKNOWN;
use cuttle_sdk::http::{Reply, Request, Route};
use cuttle_sdk::input::{Form, Identifier, Meaning, OtherKeys, Type, Vendor, field, hash_as_it_is};
use cuttle_sdk::json::{Json, Object};
use cuttle_sdk::target::{
    Encode, Outcome, Place, Proof, Refusal, Row, Sender, Setup, Spec, Stamps, Target, Trouble, Verdict,
};
use cuttle_sdk::text::letters;
use serde_json::{Value, json};

const SETTINGS: &str = "`auth` and `pinterestConfig.adAccountId`";
/// Pinterest refuses an event with any other key.
#[rustfmt::skip]
const EVENT_KEYS: &[&str] = &[
    "event_name", "action_source", "event_time", "event_id", "event_source_url", "opt_out", "custom_data", "app_id",
    "app_name", "app_version", "device_brand", "device_carrier", "device_model", "device_type", "os_version", "wifi", "language",
];
const SOURCES: [&str; 4] = ["offline", "web", "app_android", "app_ios"];
const WRONG_SOURCE: &str = "action_source must be offline, web, app_android or app_ios";
const LISTS_OF_HASHES: &[&str] =
    &["em", "ph", "fn", "ln", "ct", "st", "zp", "country", "db", "ge", "external_id", "hashed_maids"];

/// Its normal forms are Meta's.
const fn hashed(what: Identifier) -> Type {
    Type::Hashed(Vendor::Meta, what)
}

cuttle_sdk::config! {
    struct Config {
        /// The ad account, and defaults for its events. The conversion token goes in `auth.accessToken`.
        account: AccountConfig = required("pinterestConfig", Kind::Object(AccountConfig::KEYS)),
    }

    struct AccountConfig {
        /// The id of the ad account, from Ads Manager.
        id: String = required("adAccountId", Kind::Text),
        /// Defaults for every event, such as `event_name` and `action_source`. A record's own fields override them.
        event: Value = optional("event", Kind::Map(&Kind::Any)),
    }
}

pub(super) const SPEC: Spec = Spec {
    code: "PINTEREST",
    title: "Pinterest Conversions API",
    keys: Config::KEYS,
    // 5,000 calls a minute.
    qps: (10.0, Some(83.0)),
    rows: (1000.0, Some(1000.0)),
    validates: true,
    oauth: &[
        ("tokenUrl", "https://api.pinterest.com/v5/oauth/token"),
        ("basicAuth", "true"),
        ("keepRefreshToken", "true"),
    ],
    fields: &[
        field("event_name", Type::Text).means(Meaning::EventName),
        field("event_time", Type::Time(Form::Seconds)).means(Meaning::EventTime),
        field("event_id", Type::Id),
        field("action_source", Type::Lower),
        field("event_source_url", Type::Text),
        field("opt_out", Type::Flag),
        field("user_data.em", hashed(Identifier::Email)).means(Meaning::Email),
        field("user_data.ph", hashed(Identifier::Phone)).means(Meaning::Phone),
        field("user_data.fn", hashed(Identifier::Name)).means(Meaning::FirstName),
        field("user_data.ln", hashed(Identifier::Name)).means(Meaning::LastName),
        field("user_data.ct", hashed(Identifier::City)).means(Meaning::City),
        field("user_data.st", hashed(Identifier::State)).means(Meaning::Region),
        field("user_data.zp", hashed(Identifier::PostalCode)).means(Meaning::PostalCode),
        field("user_data.country", hashed(Identifier::Country)).means(Meaning::Country),
        field("user_data.db", hashed(Identifier::Birthday)).means(Meaning::BirthDate),
        field("user_data.ge", hashed(Identifier::Gender)).means(Meaning::Gender),
        // These two are hashed in the case that they have.
        field("user_data.external_id", Type::Hashed(Vendor::TikTok, Identifier::External)).means(Meaning::CustomerId),
        field("user_data.hashed_maids", Type::Hashed(Vendor::TikTok, Identifier::External)).means(Meaning::MobileId),
        field("user_data.client_ip_address", Type::Text).means(Meaning::IpAddress),
        field("user_data.client_user_agent", Type::Text).means(Meaning::UserAgent),
        field("user_data.click_id", Type::Id).means(Meaning::Epik),
        field("custom_data.value", Type::Number).means(Meaning::Value),
        field("custom_data.currency", Type::Upper).means(Meaning::Currency),
        field("custom_data.order_id", Type::Id).means(Meaning::OrderId),
        field("custom_data.num_items", Type::Integer),
        field("custom_data.opt_out_type", Type::Upper),
        field("custom_data.contents.#.id", Type::Id),
        field("custom_data.contents.#.item_price", Type::Number),
        field("custom_data.contents.#.quantity", Type::Integer),
    ],
    example: (
        r#"{"auth": {"accessToken": "${env:PINTEREST_ACCESS_TOKEN}"}, "onUnknown": "fail", "pinterestConfig": {"adAccountId": "549755885175",
            "event": {"event_name": "checkout", "action_source": "offline", "custom_data": {"currency": "EUR"}}}}"#,
        r#"{"event_id":"T-1001","user_data":{"em":"ada@example.com"},"custom_data":{"value":49.9}}
{"event_id":"T-1002","user_data":{"em":"grace@example.com"},"custom_data":{"value":120}}
"#,
    ),
    build,
    ..Spec::BASE
};

struct Pinterest {
    events: Route,
    is_trial: bool,
    base: Object<'static>,
    stamps: Stamps,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let Config { account } = setup.entry.typed()?;
    if setup.entry.value["auth"].is_null() {
        return Err(format!("{}.auth is missing: give a conversion token as `accessToken`", setup.entry.id));
    }
    let events =
        setup.route(&format!("https://api.pinterest.com/v5/ad_accounts/{}/events", url_encode(&account.id)))?;
    setup.fields.other_keys = OtherKeys { known: EVENT_KEYS, are_sent: false };
    setup.fields.supplies_time = true;
    let base =
        setup.defaults(&account.event, "pinterestConfig.event", &["event_name", "action_source", "user_data"])?;
    if base.text("action_source").is_some_and(|source| !SOURCES.contains(&&*source) && !source.contains("${")) {
        return Err(format!("{}.pinterestConfig.event.{WRONG_SOURCE}", setup.entry.id));
    }
    Sender::records(Pinterest { events, is_trial: setup.entry.common.debug, base, stamps: setup.stamps() })
}

/// Other vendors' names for the same events would otherwise be refused, or counted as custom ones.
fn pinterest_name(name: &str) -> &str {
    match letters(name).as_str() {
        "checkout" | "purchase" => "checkout",
        "addtocart" => "add_to_cart",
        "lead" | "generatelead" => "lead",
        "signup" | "completeregistration" => "signup",
        "pagevisit" | "pageview" => "page_visit",
        _ => name,
    }
}

impl Encode for Pinterest {
    fn prepare<'a>(&'a self, mut record: Object<'a>, place: Place) -> Result<Row, Refusal> {
        // An order id in the config would be that of every event.
        let order = record.at("custom_data.order_id");
        record.deep_over(&self.base);
        let name = pinterest_name(&record.text("event_name").ok_or_else(|| Refusal::missing("event_name"))?).to_owned();
        if !SOURCES.contains(&&*record.text("action_source").ok_or_else(|| Refusal::missing("action_source"))?) {
            return Err(Refusal::invalid(WRONG_SOURCE));
        }
        self.stamps.identify_event(&mut record, order, &name);
        self.stamps.complete_event(&mut record, place);
        record.set("event_name", name.into());
        let mut event = Object::default();
        event.take_from(&mut record, EVENT_KEYS);
        event.set("user_data", user_data(record.child("user_data").map(std::mem::take).unwrap_or_default())?.into());
        if let Some(custom) = event.get_mut("custom_data").and_then(Json::object) {
            quote_amounts(custom);
        }
        Ok(Row::new(event.to_vec()))
    }
}

fn user_data(mut given: Object<'_>) -> Result<Object<'_>, Refusal> {
    let mut user = Object::default();
    // What a device reports when its user has turned tracking off.
    let nobody = hash_as_it_is("00000000-0000-0000-0000-000000000000");
    for key in LISTS_OF_HASHES {
        user.set_list(key, given.take_list(key).into_iter().filter(|hash| hash.display() != nobody).collect());
    }
    user.take_from(&mut given, &["client_ip_address", "client_user_agent", "click_id"]);
    let has = |key: &str| user.get(key).is_some();
    if has("em") || has("hashed_maids") || (has("client_ip_address") && has("client_user_agent")) {
        return Ok(user);
    }
    Err(Refusal::missing("e-mail address, mobile id, or IP address with user agent. Pinterest needs one of these"))
}

/// Pinterest takes amounts as strings.
fn quote_amounts(custom: &mut Object<'_>) {
    for (key, value) in &mut custom.0 {
        match &**key {
            "value" | "item_price" => value.quote(),
            "contents" => value.array().into_iter().flatten().filter_map(Json::object).for_each(quote_amounts),
            _ => {}
        }
    }
}

/// A 422 has the verdicts of a 200 in its `details`.
fn events_of(reply: &Reply) -> Option<Vec<Value>> {
    let mut body: Value = reply.json().filter(|_| reply.is_success() || reply.status == 422)?;
    let pointer = if body["events"].is_array() { "/events" } else { "/details/events" };
    body.pointer_mut(pointer)?.as_array_mut().map(std::mem::take)
}

#[async_trait]
impl Target for Pinterest {
    fn request(&self, rows: &[Row]) -> Request {
        let query = if self.is_trial { "?test=true" } else { "" };
        self.events.join(query).request(Row::in_envelope(&json!({}), "data", rows))
    }

    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome {
        let verdict = |event: &Value| match event["status"].as_str()? {
            "processed" => Some(Verdict::Accepted),
            "failed" => {
                let message = event["error_message"].as_str().unwrap_or("Pinterest gives no reason");
                Some(Verdict::Failed(Refusal::new("PINTEREST_FAILED", message)))
            }
            _ => None,
        };
        match (events_of(reply).and_then(|events| events.iter().map(verdict).collect()), reply.by_status(SETTINGS)) {
            (Some(verdicts), _) => Outcome::Rows(verdicts),
            (None, Outcome::Accepted) => reply.garbled().into(),
            (None, Outcome::Refused(refusal)) if reply.status == 422 => {
                // Halving the request would store its good rows again, and Pinterest would count each copy.
                let message = format!("Pinterest refused some of the request, and names no row: {}", refusal.message);
                Outcome::Rows(vec![Verdict::Failed(Refusal::new(OUTCOME_UNKNOWN, message)); rows.len()])
            }
            (None, outcome) => outcome,
        }
    }

    /// A test request stores nothing, and its event is nobody's.
    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let event = json!({"event_name": "custom", "action_source": "offline", "event_id": "connection-test",
            "event_time": api.now().micros() / 1_000_000, "user_data": {"em": ["0".repeat(64)]}});
        let route = self.events.join("?test=true");
        let is_counted = |body: &Value| body["num_events_received"] == 1;
        api.look_up_expecting(|| route.json(&json!({"data": [event]})), |reply| reply.by_status(SETTINGS), is_counted)
            .await?;
        Ok(Proof::confirmed("Pinterest takes a test event for this ad account", "that it accepts your events"))
    }
}

#[cfg(test)]
mod tests {
    use cuttle_sdk::testing::Trial;

    use super::*;

    fn trial(file: &str) -> Trial {
        let account = json!({"adAccountId": 1, "event": {"action_source": "offline"}});
        Trial::new(&SPEC, json!({"auth": {"accessToken": "token"}, "pinterestConfig": account}), file)
    }

    #[test]
    fn a_purchase_is_a_checkout_with_its_amount_as_text_and_needs_more_than_a_phone() {
        let trial = trial("Event,Email,Phone,Total\nPurchase,a@example.com,,49.90\nPurchase,,+18005550101,1\n");
        let event = &trial.bodies()[0]["data"][0];
        assert_eq!(event["event_name"], "checkout");
        assert_eq!(event["custom_data"]["value"].as_str().unwrap().parse(), Ok(49.9));
        assert_eq!(event["user_data"]["em"].as_array().unwrap().len(), 1);
        assert_eq!(trial.failures(), ["MISSING_FIELD"]);
    }

    #[test]
    fn a_zeroed_mobile_id_is_nobody() {
        assert_eq!(trial("Event,madid\nlead,00000000-0000-0000-0000-000000000000\n").failures(), ["MISSING_FIELD"]);
    }

    #[test]
    fn a_422_gives_each_row_its_verdict_and_without_them_accepts_none() {
        let trial = trial("Event,Email\nlead,a@example.com\nlead,b@example.com\n");
        let events = json!([{"status": "failed", "error_message": "No."}, {"status": "processed"}]);
        let outcome = trial.judge(422, json!({"code": 953, "details": {"events": events}}));
        let Outcome::Rows(verdicts) = outcome else { panic!("{outcome:?}") };
        assert!(matches!(verdicts[..], [Verdict::Failed(_), Verdict::Accepted]), "{verdicts:?}");
        let Outcome::Rows(verdicts) = trial.judge(422, json!({"code": 953})) else { panic!("no rows") };
        assert!(verdicts.iter().all(|verdict| matches!(verdict, Verdict::Failed(why) if why.code == OUTCOME_UNKNOWN)));
    }
}
