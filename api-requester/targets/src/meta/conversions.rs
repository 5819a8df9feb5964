//! Meta's Conversions API.

use std::time::Duration;

use async_trait::async_trait;
use cuttle_sdk::api::Api;
use cuttle_sdk::config::schema::{Key, Kind, optional, required};
use cuttle_sdk::http::{Reply, Request, Route};
use cuttle_sdk::input::{Form, Identifier, Meaning, OtherKeys, Type, field};
use cuttle_sdk::json::Object;
use cuttle_sdk::target::{Encode, Outcome, Place, Proof, Refusal, Row, Sender, Setup, Spec, Stamps, Target, Trouble};
use serde_json::{Value, json};

use super::graph::{self, hashed};

const OTHER_KEYS: &[&str] = &[
    "data_processing_options",
    "data_processing_options_country",
    "data_processing_options_state",
    "app_data",
    "referrer_url",
    "original_event_data",
    "attribution_data",
    "customer_segmentation",
    "messaging_channel",
    "advertiser_tracking_enabled",
];
const EVENT_KEYS: &[Key] = &[
    optional("event_name", Kind::Text).about("The event of a record that names none, such as Purchase."),
    optional("action_source", Kind::Text).about("Where the events took place, such as website or physical_store."),
];

cuttle_sdk::config! {
    struct Config {
        /// The pixel or dataset, its token, and defaults for its events.
        pixel: PixelConfig = required("metaConfig", Kind::Object(PixelConfig::KEYS)),
        /// The version of the Graph API. The default is v26.0.
        api_version: Option<String> = optional("apiVersion", Kind::Fixed),
    }

    struct PixelConfig {
        /// The id of the pixel or dataset, from Events Manager.
        id: String = required("pixelId", Kind::Text),
        /// A Conversions API token, from that pixel's settings in Events Manager.
        access_token: Option<String> = required("accessToken", Kind::Secret),
        /// The code that shows the events under Test events in Events Manager. Meta still counts them.
        test_event_code: Option<String> = optional("testEventCode", Kind::Text),
        /// Defaults for every event, in the API's own names. A record's own fields override them at every depth.
        event: Value = optional("event", Kind::Open(EVENT_KEYS)),
    }
}

pub(crate) const SPEC: Spec = Spec {
    code: "META",
    title: "Meta Conversions API",
    keys: Config::KEYS,
    qps: (5.0, None),
    rows: (1000.0, Some(1000.0)),
    timeout: Duration::from_secs(60),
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
        field("user_data.external_id", hashed(Identifier::External)).means(Meaning::CustomerId),
        field("user_data.client_ip_address", Type::Text).means(Meaning::IpAddress),
        field("user_data.client_user_agent", Type::Text).means(Meaning::UserAgent),
        field("user_data.fbc", Type::Text).means(Meaning::Fbc),
        field("user_data.fbp", Type::Text).means(Meaning::Fbp),
        field("user_data.lead_id", Type::Id).means(Meaning::LeadId),
        field("user_data.madid", Type::Text).means(Meaning::MobileId),
        field("custom_data.value", Type::Number).means(Meaning::Value),
        field("custom_data.currency", Type::Upper).means(Meaning::Currency),
        field("custom_data.order_id", Type::Id).means(Meaning::OrderId),
        field("custom_data.*", Type::Auto),
    ],
    example: (
        r#"{"metaConfig": {"pixelId": "1234567890", "accessToken": "${env:META_ACCESS_TOKEN}",
            "event": {"event_name": "Purchase", "action_source": "physical_store", "custom_data": {"currency": "EUR"}}}}"#,
        r#"{"event_id":"T-1001","user_data":{"em":"ada@example.com"},"custom_data":{"value":49.9}}
{"event_id":"T-1002","user_data":{"ph":"+1 800 555 0101"},"custom_data":{"value":120}}
"#,
    ),
    build,
    ..Spec::BASE
};

struct Meta {
    route: Route,
    base: Object<'static>,
    envelope: Value,
    stamps: Stamps,
    supplies_order_id: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let Config { pixel, api_version } = setup.entry.typed()?;
    let url = graph::url_of(&pixel.id, api_version.as_deref());
    let mut envelope = json!({"access_token": pixel.access_token});
    if let Some(code) = pixel.test_event_code {
        envelope["test_event_code"] = code.into();
    }
    setup.fields.other_keys = OtherKeys { known: OTHER_KEYS, are_sent: true };
    setup.fields.supplies_time = true;
    let base = setup.defaults(&pixel.event, "metaConfig.event", &["event_name", "action_source", "user_data"])?;
    Sender::records(Meta {
        route: setup.route(&format!("{url}/events"))?,
        base,
        envelope,
        stamps: setup.stamps(),
        supplies_order_id: setup.file.id_scheme >= 1,
    })
}

/// Meta tells a store's events apart by `order_id`, not `event_id`. Without one it merges those of a customer and time.
fn supply_order_id(event: &mut Object<'_>) {
    let event_id = event.text("event_id").unwrap_or_default().into_owned();
    if let Some(custom) = event.child("custom_data")
        && custom.get("order_id").is_none()
    {
        custom.set("order_id", event_id.into());
    }
}

impl Encode for Meta {
    fn prepare<'a>(&'a self, mut event: Object<'a>, place: Place) -> Result<Row, Refusal> {
        // An order id in the config would be that of every event.
        let order = event.at("custom_data.order_id");
        event.deep_over(&self.base);
        let name = event.text("event_name").ok_or_else(|| Refusal::missing("event_name"))?.into_owned();
        self.stamps.identify_event(&mut event, order, &name);
        let age = self.stamps.complete_event(&mut event, place);
        let source = event.text("action_source").ok_or_else(|| Refusal::missing("action_source"))?.into_owned();
        let user = event
            .get_mut("user_data")
            .and_then(|user| user.object())
            .filter(|user| !user.0.is_empty())
            .ok_or_else(|| Refusal::missing("user_data"))?;
        if source == "website" && user.get("client_user_agent").is_none() {
            return Err(Refusal::missing("user_data.client_user_agent, which a website event needs"));
        }
        if source == "physical_store" && self.supplies_order_id {
            supply_order_id(&mut event);
        }
        // One such event would have Meta refuse the whole request.
        let days = if source == "physical_store" { 62 } else { 7 };
        if age > days * 86_400 {
            return Err(Refusal::new(
                "EVENT_TOO_OLD",
                format!("the event is older than the {days} days that Meta allows"),
            ));
        }
        Ok(Row::new(event.to_vec()))
    }
}

#[async_trait]
impl Target for Meta {
    fn request(&self, rows: &[Row]) -> Request {
        self.route.request(Row::in_envelope(&self.envelope, "data", rows))
    }

    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome {
        let body: Value = reply.json().unwrap_or_default();
        let error = &body["error"];
        let settings = "`metaConfig.accessToken`, `metaConfig.pixelId` and `apiVersion`";
        if let Some(trouble) = graph::trouble(error, reply, "metaConfig", settings) {
            return trouble.into();
        }
        match (error["code"].as_i64(), error["error_subcode"].as_i64()) {
            (Some(_), _) if error.to_string().contains("test_event_code") => {
                Trouble::Setup(reply.explain("check `metaConfig.testEventCode`")).into()
            }
            (Some(_), _) if graph::is_transient(error) => Trouble::Crashed(reply.explain("")).into(),
            // Meta names no row, and may have stored the good ones. Their event ids make sending them again harmless.
            (Some(code), subcode) if reply.status < 500 && !matches!(reply.status, 401 | 403 | 404 | 407 | 429) => {
                let message = format!("{} {}", reply.words(), error["error_user_msg"].as_str().unwrap_or_default());
                Outcome::PartlyRefused(Refusal::new(format!("META_{}", subcode.unwrap_or(code)), message.trim_end()))
            }
            _ if reply.is_success() && body["events_received"] != rows.len() => {
                match body["events_received"].as_u64() {
                    Some(received) => Trouble::Unknown(
                        reply.explain(&format!("it counts {received} events where {} were sent", rows.len())),
                    )
                    .into(),
                    None => reply.garbled().into(),
                }
            }
            _ => reply.by_status(settings),
        }
    }

    /// Meta counts test events, and a token from Events Manager need not be able to read its pixel. So the request has no
    /// events, and passes if that is all that Meta objects to.
    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let judge = |reply: &Reply| {
            let error = &reply.json::<Value>().unwrap_or_default()["error"];
            let says = |words: &str| error["message"].as_str().is_some_and(|message| message.contains(words));
            if error["code"] == 100 && (says("data must be non-empty") || says("data is required")) {
                return Outcome::Accepted;
            }
            match self.judge(&[], reply) {
                Outcome::Accepted if !error.is_null() => reply.garbled().into(),
                outcome @ (Outcome::Accepted | Outcome::Trouble(_)) => outcome,
                _ => Trouble::Setup(reply.explain("check `metaConfig` and `apiVersion`")).into(),
            }
        };
        api.call(|| self.request(&[]), judge).await?;
        Ok(Proof::confirmed(
            "Meta takes the token for this pixel's events, in a request without any",
            "that Meta accepts your events",
        ))
    }
}

#[cfg(test)]
mod tests {
    use cuttle_sdk::testing::Trial;

    use super::*;

    fn trial(file: &str) -> Trial {
        let event = json!({"event_name": "Purchase", "action_source": "physical_store"});
        Trial::new(&SPEC, json!({"metaConfig": {"pixelId": 12, "accessToken": "token", "event": event}}), file)
    }

    #[test]
    fn a_store_event_is_sent_unless_it_is_over_62_days_old() {
        let trial = trial(
            "order_id,email,timestamp\nT-1,a@example.com,2026-11-01T00:00:00Z\nT-2,a@example.com,2026-10-01T00:00:00Z\n",
        );
        let bodies = trial.bodies();
        assert_eq!(bodies[0]["access_token"], "token");
        assert_eq!(bodies[0]["data"][0]["custom_data"]["order_id"], "T-1");
        assert_eq!(trial.failures(), ["EVENT_TOO_OLD"]);
    }

    #[test]
    fn the_code_in_a_400_decides_what_it_means() {
        let trial = trial("email\na@example.com\n");
        let judge = |code: u32| trial.judge(400, json!({"error": {"code": code, "message": "No."}}));
        assert!(matches!(judge(17), Outcome::Trouble(Trouble::Throttled(..))));
        assert!(matches!(judge(190), Outcome::Trouble(Trouble::Unauthorized(_))));
        assert!(matches!(judge(100), Outcome::PartlyRefused(_)));
        for status in [401, 403, 404, 429] {
            let of_a_gateway = trial.judge(status, json!({"error": {"code": status, "message": "No."}}));
            assert!(matches!(of_a_gateway, Outcome::Trouble(_)), "{status}");
        }
    }
}
