//! Custom Audiences from a customer list. Meta counts the rows that it cannot read, and names none.

use std::time::Duration;

use async_trait::async_trait;
use cuttle_sdk::api::Api;
use cuttle_sdk::audience::Audience;
use cuttle_sdk::config::schema::{Kind, optional, required};
use cuttle_sdk::http::{Reply, Request, Route};
use cuttle_sdk::input::{Form, Identifier, Input, Meaning, Suppression, Type, field};
use cuttle_sdk::json::Object;
use cuttle_sdk::model::AudienceFigures;
use cuttle_sdk::target::{Capacity, Encode, Outcome, Place, Proof, Refusal, Row, Sender, Setup, Spec, Target, Trouble};
use serde_json::Value;

use super::graph::{self, hashed};
use super::member;

const SETTINGS: &str = "`metaAudienceConfig.accessToken`, `metaAudienceConfig.audienceId` and `apiVersion`";
const MOST_ROWS: usize = 10_000;

cuttle_sdk::config! {
    struct Config {
        /// The audience, its token, and what is done to it.
        audience: AudienceConfig = required("metaAudienceConfig", Kind::Object(AudienceConfig::KEYS)),
        /// The version of the Graph API. The default is v26.0.
        api_version: Option<String> = optional("apiVersion", Kind::Fixed),
    }

    struct AudienceConfig {
        /// The id of a customer list audience, from Ads Manager.
        id: String = required("audienceId", Kind::Text),
        /// A token with `ads_management`. A system user's need not expire.
        access_token: String = required("accessToken", Kind::Secret),
        /// Whether the members are added or removed. The default is add.
        operation: Option<String> = optional("operation", Kind::OneOf(&["add", "remove"])),
    }
}

pub(crate) const SPEC: Spec = Spec {
    code: "META_AUDIENCE",
    title: "Meta Custom Audiences",
    keys: Config::KEYS,
    rows: (MOST_ROWS as f64, Some(MOST_ROWS as f64)),
    timeout: Duration::from_secs(120),
    fields: &[
        field("EMAIL", hashed(Identifier::Email)).means(Meaning::Email),
        field("PHONE", hashed(Identifier::Phone)).means(Meaning::Phone),
        field("MADID", Type::Lower).means(Meaning::MobileId),
        field("EXTERN_ID", Type::Id).means(Meaning::CustomerId),
        field("FN", hashed(Identifier::Name)).means(Meaning::FirstName),
        field("LN", hashed(Identifier::Name)).means(Meaning::LastName),
        field("CT", hashed(Identifier::City)).means(Meaning::City),
        field("ST", hashed(Identifier::State)).means(Meaning::Region),
        field("ZIP", hashed(Identifier::PostalCode)).means(Meaning::PostalCode),
        field("COUNTRY", hashed(Identifier::Country)).means(Meaning::Country),
        field("GEN", hashed(Identifier::Gender)).means(Meaning::Gender),
        field("DOB", Type::Time(Form::Date)).means(Meaning::BirthDate),
        field("DOBY", Type::Id),
        field("DOBM", Type::Id),
        field("DOBD", Type::Id),
        field("LOOKALIKE_VALUE", Type::Number),
        field("DATA_PROCESSING_OPTIONS", Type::Json),
    ],
    example: (
        r#"{"metaAudienceConfig": {"audienceId": "23850000000000001", "accessToken": "${env:META_ACCESS_TOKEN}"}}"#,
        "Email,Phone\nada@example.com,\ngrace@example.com,+1 800 555 0101\n",
    ),
    build,
    ..Spec::BASE
};

struct CustomAudience {
    audience: Route,
    removes: bool,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let Config { audience, api_version } = setup.entry.typed()?;
    let removes = setup.removes || audience.operation.as_deref() == Some("remove");
    setup.fields.is_audience = true;
    // Its own names are everyone's headers, as `Email` is.
    setup.fields.joins_contacts = true;
    setup.fields.require(&["EMAIL", "PHONE", "MADID", "EXTERN_ID", "LN"]);
    if removes {
        setup.fields.suppression = Suppression::Never;
    }
    let route = setup.route(&graph::url_of(&audience.id, api_version.as_deref()))?;
    let audience = route.header("authorization", &format!("Bearer {}", audience.access_token));
    Sender::records(CustomAudience { audience, removes })
}

impl Encode for CustomAudience {
    fn capacity(&self) -> Capacity {
        Capacity { weight: MOST_ROWS, ..Capacity::default() }
    }

    fn prepare<'a>(&'a self, record: Object<'a>, place: Place) -> Result<Row, Refusal> {
        member::row_of(record, place)
    }

    fn audience(&self) -> Option<&dyn Audience> {
        (!self.removes).then_some(&member::Members)
    }
}

/// Meta reports bad rows by their count alone, so an error is never a row's.
fn judge_call(reply: &Reply) -> Outcome {
    let error = &reply.json::<Value>().unwrap_or_default()["error"];
    match (graph::trouble(error, reply, "metaAudienceConfig", SETTINGS), reply.by_status(SETTINGS)) {
        (Some(trouble), _) => trouble.into(),
        _ if graph::is_transient(error) => Trouble::Crashed(reply.explain("")).into(),
        (None, Outcome::Refused(_)) => Trouble::Setup(reply.explain(&format!("check {SETTINGS}"))).into(),
        (None, outcome) => outcome,
    }
}

#[async_trait]
impl Target for CustomAudience {
    async fn open(&mut self, api: &mut Api<'_>, _: &mut Input) -> Result<(), Trouble> {
        let size = self.audience.join("?fields=approximate_count_lower_bound");
        let read =
            |body: &Value| AudienceFigures { size: body["approximate_count_lower_bound"].as_u64(), match_rate: None };
        api.look_up_list(|| size.get(), read).await;
        Ok(())
    }

    fn request(&self, rows: &[Row]) -> Request {
        let method = if self.removes { http::Method::DELETE } else { http::Method::POST };
        self.audience.join("/users").method(method).request(member::body_of(rows))
    }

    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome {
        let outcome = judge_call(reply);
        if !matches!(outcome, Outcome::Accepted) {
            return outcome;
        }
        let body: Value = reply.json().unwrap_or_default();
        let sent: u64 = rows.iter().map(|row| row.weight as u64).sum();
        match (body["num_received"].as_u64(), body["num_invalid_entries"].as_u64()) {
            // The others are stored. Sending them again, to find the bad ones, changes no list.
            (Some(_), Some(1..)) => Outcome::PartlyRefused(Refusal::new(
                "META_INVALID_ENTRY",
                "Meta counts the row as invalid, and does not say why",
            )),
            (Some(received), Some(0)) if received == sent => Outcome::Accepted,
            (Some(received), Some(0)) => {
                Trouble::Unknown(reply.explain(&format!("it counts {received} rows where {sent} were sent"))).into()
            }
            _ => reply.garbled().into(),
        }
    }

    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let kind = self.audience.join("?fields=subtype");
        let body = api.look_up_expecting(|| kind.get(), judge_call, |body| body["subtype"].is_string()).await?;
        if body["subtype"] != "CUSTOM" {
            return Err(Trouble::Setup(
                "the audience is no customer list: check `metaAudienceConfig.audienceId`".into(),
            ));
        }
        Ok(Proof::confirmed(
            "the token can read the audience",
            "that it may change it, and that Meta's terms are accepted",
        ))
    }
}

#[cfg(test)]
mod tests {
    use cuttle_sdk::input::hash_as_it_is;
    use cuttle_sdk::testing::Trial;
    use serde_json::json;

    use super::*;

    fn trial(file: &str) -> Trial {
        Trial::new(&SPEC, json!({"metaAudienceConfig": {"audienceId": 1, "accessToken": "token"}}), file)
    }

    #[test]
    fn each_further_address_gets_a_row_and_a_birth_date_goes_in_parts() {
        let trial =
            trial("email,email,phone,dob,Customer ID\nA@example.com,b@example.com,+1 800 555 0101,1990-01-31,C-7\n");
        let [a, b, phone, year, month, day] =
            ["a@example.com", "b@example.com", "18005550101", "1990", "01", "31"].map(hash_as_it_is);
        let payload = json!({"schema": ["EMAIL", "PHONE", "EXTERN_ID", "DOBY", "DOBM", "DOBD"], "is_raw": true,
            "data": [[a, phone, "C-7", year, month, day], [b, "", "", year, month, day]]});
        assert_eq!(trial.bodies(), [json!({"payload": payload})]);
    }

    #[test]
    fn other_headers_for_an_address_count_beside_metas_own() {
        let [a, b] = ["a@example.com", "b@example.com"].map(hash_as_it_is);
        for file in [
            "Email,Work Email\na@example.com,b@example.com\n,a@example.com\n",
            "{\"EMAIL\":\"a@example.com\",\"Email 2\":\"b@example.com\"}\n{\"Email 2\":\"a@example.com\"}\n",
        ] {
            assert_eq!(trial(file).bodies()[0]["payload"]["data"], json!([[a], [b], [a]]), "{file}");
        }
    }

    #[test]
    fn what_meta_would_only_count_fails_here() {
        let trial = trial(
            "MADID,fn,ln,zip,DOBM\nnot-an-id,,,,\n00000000-0000-0000-0000-000000000000,,,,\n,Ada,Lovelace,,\n,Ada,Lovelace,10001,13\n,Ada,Lovelace,10001,1\n",
        );
        assert_eq!(trial.failures(), ["VALUE_INVALID", "MISSING_FIELD", "MISSING_FIELD", "VALUE_INVALID"]);
    }

    #[test]
    fn only_a_full_count_with_no_invalid_row_is_accepted() {
        let trial = trial("email\na@example.com\nb@example.com\n");
        let judge =
            |received, invalid| trial.judge(200, json!({"num_received": received, "num_invalid_entries": invalid}));
        assert!(matches!(judge(2, 0), Outcome::Accepted));
        assert!(matches!(judge(2, 1), Outcome::PartlyRefused(_)));
        assert!(matches!(judge(1, 0), Outcome::Trouble(Trouble::Unknown(_))));
        assert!(matches!(trial.judge(200, json!({"num_received": 2})), Outcome::Trouble(_)));
        assert!(matches!(trial.judge(400, json!({"error": {"code": 2650}})), Outcome::Trouble(Trouble::Setup(_))));
    }
}
