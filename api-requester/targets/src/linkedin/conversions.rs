//! The target. A conversion's name chooses its rule.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use async_trait::async_trait;
use cuttle_sdk::actions::Actions;
use cuttle_sdk::api::Api;
use cuttle_sdk::config::schema::{Kind, optional, required};
use cuttle_sdk::config::template::url_encode;
use cuttle_sdk::http::{Reply, Request, Route};
use cuttle_sdk::input::{Form, Identifier, Meaning, Type, Vendor, field, hash_as_it_is};
use cuttle_sdk::json::{Json, Object};
use cuttle_sdk::target::{Encode, Outcome, Place, Proof, Refusal, Row, Sender, Setup, Spec, Stamps, Target, Trouble};
use serde_json::{Value, json};

use super::errors::{self, SETTINGS};

const VERSION: &str = "202608";
const RULE_PREFIX: &str = "urn:lla:llaPartnerConversion:";
const MOST_DAYS: i64 = 90;

cuttle_sdk::config! {
    struct Config {
        /// The conversion rules, and defaults for their events. The token goes in `auth.accessToken`.
        rules: RulesConfig = required("linkedinConfig", Kind::Object(RulesConfig::KEYS)),
        /// The version of the API, as YYYYMM. The default is 202608. LinkedIn retires old ones.
        api_version: Option<String> = optional("apiVersion", Kind::Fixed),
    }

    struct RulesConfig {
        /// The id of the rule for records that name no conversion. Its method must be the Conversions API.
        rule: Option<String> = optional("conversionRuleId", Kind::Text),
        /// The id of the rule for each conversion name in your files.
        by_name: BTreeMap<String, String> = optional("conversionRules", Kind::Map(&Kind::Text)),
        /// The id of the ad account, for `check --connect`.
        account: Option<String> = optional("adAccountId", Kind::Text),
        /// Defaults for every event, such as `currencyCode`. A record's own fields override them.
        event: Value = optional("event", Kind::Map(&Kind::Any)),
    }
}

pub(crate) const SPEC: Spec = Spec {
    code: "LINKEDIN",
    title: "LinkedIn Conversions API",
    keys: Config::KEYS,
    // 600 requests a minute, and 300,000 a day by the lower of two statements.
    qps: (3.0, Some(10.0)),
    rows: (5000.0, Some(5000.0)),
    oauth: &[("tokenUrl", "https://www.linkedin.com/oauth/v2/accessToken")],
    fields: &[
        field("eventId", Type::Id),
        field("conversion", Type::Id),
        field("orderId", Type::Id).means(Meaning::OrderId),
        field("conversionName", Type::Text).means(Meaning::EventName),
        field("conversionHappenedAt", Type::Time(Form::MillisText)).means(Meaning::EventTime),
        // Not under `conversionValue`, which is a common header for the amount itself.
        field("amount", Type::Number).means(Meaning::Value),
        field("currencyCode", Type::Upper).means(Meaning::Currency),
        field("user.email", Type::Hashed(Vendor::Meta, Identifier::Email)).means(Meaning::Email),
        field("user.clickId", Type::Id).means(Meaning::LiFatId),
        field("user.ipAddress", Type::Text).means(Meaning::IpAddress),
        field("user.externalIds", Type::Id).means(Meaning::CustomerId),
        field("user.lead", Type::Id),
        field("user.userInfo.firstName", Type::Text).means(Meaning::FirstName),
        field("user.userInfo.lastName", Type::Text).means(Meaning::LastName),
        field("user.userInfo.countryCode", Type::Upper).means(Meaning::Country),
    ],
    example: (
        r#"{"auth": {"accessToken": "${env:LINKEDIN_ACCESS_TOKEN}"},
            "linkedinConfig": {"adAccountId": "500000001", "conversionRuleId": "104012", "event": {"currencyCode": "EUR"}}}"#,
        r#"{"eventId":"T-1001","user":{"email":"ada@example.com"},"amount":49.9}
{"eventId":"T-1002","user":{"email":"grace@example.com"},"amount":120}
"#,
    ),
    build,
    ..Spec::BASE
};

struct LinkedIn {
    service: Route,
    config: RulesConfig,
    rules: Actions,
    base: Object<'static>,
    stamps: Stamps,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let Config { rules: config, api_version } = setup.entry.typed()?;
    let id = &setup.entry.id;
    if setup.entry.value["auth"].is_null() {
        return Err(format!("{id}.auth is missing: give a token as `accessToken`"));
    }
    if config.rule.is_none() && config.by_name.is_empty() {
        return Err(format!("{id}.linkedinConfig needs conversionRuleId or conversionRules"));
    }
    let service = setup
        .route("https://api.linkedin.com/rest/")?
        .header("linkedin-version", api_version.as_deref().unwrap_or(VERSION))
        .header("x-restli-protocol-version", "2.0.0");
    setup.fields.supplies_time = true;
    setup.fields.names_choose_actions = true;
    let base = setup.defaults(&config.event, "linkedinConfig.event", &["user"])?;
    let rules = Actions::new(&config.by_name, "linkedinConfig.conversionRules", config.rule.is_some());
    Sender::records(LinkedIn { service, config, rules, base, stamps: setup.stamps() })
}

impl LinkedIn {
    /// Its id. A record may name one of the entry's itself.
    fn rule_of(&self, record: &Object<'_>, place: Place) -> Result<&str, Refusal> {
        let Some(stated) = record.text("conversion") else {
            let named = self.rules.choose(record.text("conversionName").as_deref(), place)?;
            return named.or(self.config.rule.as_deref()).map(id_of).ok_or_else(|| Refusal::missing("conversion name"));
        };
        let mut known = self.config.rule.iter().chain(self.config.by_name.values()).map(|rule| id_of(rule));
        let unknown = || Refusal::invalid("conversion is none of the entry's rules: add it to `conversionRules`");
        known.find(|id| *id == id_of(&stated)).ok_or_else(unknown)
    }
}

fn id_of(rule: &str) -> &str {
    rule.trim_start_matches(RULE_PREFIX)
}

impl Encode for LinkedIn {
    fn prepare<'a>(&'a self, mut record: Object<'a>, place: Place) -> Result<Row, Refusal> {
        // An order id in the config would be that of every event.
        let order = record.take("orderId");
        record.deep_over(&self.base);
        let rule = self.rule_of(&record, place)?;
        let stated_millis = record.text("conversionHappenedAt").and_then(|millis| millis.parse::<i64>().ok());
        let millis = stated_millis.unwrap_or(self.stamps.micros(0) / 1000);
        place.refuse_if_older(millis.saturating_mul(1000), MOST_DAYS)?;
        let of_order = order.and_then(|order| self.stamps.id_of(&[&order.display(), rule]));
        let supplied_id = of_order.unwrap_or_else(|| self.stamps.id(place.serial).to_string());
        let mut event = Object::default()
            .with("conversion", format!("{RULE_PREFIX}{rule}"))
            .with("conversionHappenedAt", Json::raw(millis.to_string()))
            .with("eventId", record.take("eventId").unwrap_or(supplied_id.into()));
        if let Some(mut amount) = record.take("amount") {
            amount.quote();
            let currency =
                record.take("currencyCode").ok_or_else(|| Refusal::missing("currency, which an amount needs"))?;
            event
                .set("conversionValue", Object::default().with("currencyCode", currency).with("amount", amount).into());
        }
        event.set("user", user_of(record.child("user").map(std::mem::take).unwrap_or_default())?.into());
        Ok(Row::new(event.to_vec()))
    }
}

fn user_of(mut given: Object<'_>) -> Result<Object<'_>, Refusal> {
    // The suppression list could not tell what those hold.
    if !given.take_list("userIds").is_empty() {
        return Err(Refusal::invalid("user.userIds is not read: give user.email, user.clickId or user.ipAddress"));
    }
    let mut ids = Vec::new();
    for (key, kind) in [
        ("email", "SHA256_EMAIL"),
        ("clickId", "LINKEDIN_FIRST_PARTY_ADS_TRACKING_UUID"),
        ("ipAddress", "PLAINTEXT_IP_ADDRESS"),
    ] {
        let is_usable = |value: &Json<'_>| key != "ipAddress" || value.display().parse::<Ipv4Addr>().is_ok();
        let values = given.take_list(key).into_iter().filter(is_usable);
        ids.extend(values.map(|value| Json::from(Object::default().with("idType", kind).with("idValue", value))));
    }
    let has_ids = !ids.is_empty();
    let mut user = Object::default().with("userIds", ids);
    user.set_list("externalIds", given.take_list("externalIds"));
    user.take_from(&mut given, &["lead"]);
    // LinkedIn takes names in plain text, and only both together.
    let mut about = given.child("userInfo").map(std::mem::take).unwrap_or_default();
    let is_plain = |key: &str| about.text(key).is_some_and(|name| !hash_as_it_is(&name).eq_ignore_ascii_case(&name));
    if is_plain("firstName") && is_plain("lastName") {
        let mut info = Object::default();
        info.take_from(&mut about, &["firstName", "lastName", "countryCode", "companyName", "title"]);
        user.set("userInfo", info.into());
    }
    if !has_ids && user.0.len() == 1 {
        return Err(Refusal::missing("e-mail address, click id, IPv4 address, customer id, lead, or both names"));
    }
    Ok(user)
}

#[async_trait]
impl Target for LinkedIn {
    fn request(&self, rows: &[Row]) -> Request {
        let route = self.service.join("conversionEvents").header("x-restli-method", "BATCH_CREATE");
        route.request(Row::in_envelope(&json!({}), "elements", rows))
    }

    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome {
        errors::judge(rows.len(), reply)
    }

    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let Some(account) = &self.config.account else {
            let not_proved = "the token and the rules: add `linkedinConfig.adAccountId` to have them read";
            return Ok(Proof::unconfirmed(api.reach(&self.service).await?, not_proved));
        };
        let account = url_encode(&format!("urn:li:sponsoredAccount:{account}"));
        for rule in self.config.rule.iter().chain(self.config.by_name.values()) {
            let id = url_encode(id_of(rule));
            let route = self.service.join(&format!("conversions/{id}?account={account}"));
            let is_rule = |body: &Value| !body["id"].is_null();
            let body = api.look_up_expecting(|| route.get(), |reply| reply.by_status(SETTINGS), is_rule).await?;
            if body["conversionMethod"] != "CONVERSIONS_API" {
                return Err(Trouble::Setup(format!("the rule {id} is not for the Conversions API: check {SETTINGS}")));
            }
        }
        Ok(Proof::confirmed("the token can read the rules, and they are for this API", "that it may send their events"))
    }
}

#[cfg(test)]
mod tests {
    use cuttle_sdk::target::Verdict;
    use cuttle_sdk::testing::Trial;

    use super::*;

    fn trial(file: &str) -> Trial {
        let rules = json!({"conversionRuleId": 1, "conversionRules": {"Lead": "urn:lla:llaPartnerConversion:2"}});
        Trial::new(&SPEC, json!({"auth": {"accessToken": "token"}, "linkedinConfig": rules}), file)
    }

    #[test]
    fn a_name_chooses_the_rule_and_an_amount_needs_its_currency() {
        let trial = trial("li_fat_id,Event,Total,Currency\na,lead,5,usd\nb,,,\nc,Other,,\nd,Lead,5,\n,Lead,,\n");
        let events = &trial.bodies()[0]["elements"];
        assert_eq!(events[0]["conversion"], "urn:lla:llaPartnerConversion:2");
        assert_eq!(events[0]["conversionValue"], json!({"currencyCode": "USD", "amount": "5"}));
        assert_eq!(events[1]["conversion"], "urn:lla:llaPartnerConversion:1");
        assert_eq!(trial.failures(), ["UNKNOWN_CONVERSION_NAME", "MISSING_FIELD", "MISSING_FIELD"]);
    }

    #[test]
    fn a_record_in_linkedins_own_shape_keeps_its_rule_and_value_or_fails() {
        let value = json!({"amount": "5.5", "currencyCode": "USD"});
        let user = json!({"externalIds": ["7"], "userInfo": {"firstName": "Ada", "lastName": "Lovelace"}});
        let records = [
            json!({"conversion": "urn:lla:llaPartnerConversion:2", "conversionValue": value, "user": user}),
            json!({"conversion": "urn:lla:llaPartnerConversion:999", "user": user}),
            json!({"user": {"clickId": "a", "userIds": [{"idType": "ACXIOM_ID", "idValue": "1"}]}}),
            json!({"user": {"userInfo": {"firstName": hash_as_it_is("ada"), "lastName": hash_as_it_is("lovelace")}}}),
        ];
        let trial = trial(&records.iter().map(|record| format!("{record}\n")).collect::<String>());
        let event = &trial.bodies()[0]["elements"][0];
        assert_eq!([&event["conversion"], &event["conversionValue"]], [&records[0]["conversion"], &value]);
        assert_eq!(
            [&event["user"]["externalIds"], &event["user"]["userInfo"]],
            [&user["externalIds"], &user["userInfo"]]
        );
        assert_eq!(trial.failures(), ["VALUE_INVALID", "VALUE_INVALID", "MISSING_FIELD"]);
    }

    #[test]
    fn each_named_row_gets_its_own_part_of_the_message_and_the_others_go_again() {
        let trial = trial("li_fat_id\na\nb\nc\n");
        let judge = |status, message: &str| trial.judge(status, json!({"status": status, "message": message}));
        let outcome = judge(422, "Index: 0, ERROR :: /user :: first\nIndex: 2, ERROR :: /user :: second");
        let Outcome::Rows(verdicts) = outcome else { panic!("{outcome:?}") };
        let [Verdict::Failed(first), Verdict::Again, Verdict::Failed(_)] = &verdicts[..] else {
            panic!("{verdicts:?}")
        };
        assert_eq!(first.message, "Index: 0, ERROR :: /user :: first");
        assert!(matches!(judge(400, "Validation failed because [{batchIndex=1, type=INVALID}]"), Outcome::Rows(_)));
        let Outcome::Rows(verdicts) = judge(400, "Wrong method for indices [0, 2]") else { panic!("no rows") };
        assert!(matches!(verdicts[..], [Verdict::Hold(_), Verdict::Again, Verdict::Hold(_)]), "{verdicts:?}");
        assert!(matches!(judge(422, "Index: 3, ERROR"), Outcome::Refused(_)));
    }
}
