//! The target. A row with an adjustment type is an adjustment, and goes in a request of its own kind.

use std::collections::BTreeMap;

use async_trait::async_trait;
use cuttle_sdk::actions::Actions;
use cuttle_sdk::api::Api;
use cuttle_sdk::config::schema::{Kind, optional, required};
use cuttle_sdk::http::{Reply, Request, Route};
use cuttle_sdk::input::{Form, Identifier, Meaning, Type, Vendor, field};
use cuttle_sdk::json::{Json, Object};
use cuttle_sdk::target::{
    Encode, Hint, Outcome, Place, Proof, Refusal, Row, Sender, Setup, Spec, Stamps, Target, Trouble,
};
use serde_json::{Value, json};

use super::errors::{judge_call, judge_rows};

const CONVERSIONS: &str = "OfflineConversions";
const ADJUSTMENTS: &str = "OfflineConversionAdjustments";
const IDENTIFIERS: &[&str] = &["MicrosoftClickId", "HashedEmailAddress", "HashedPhoneNumber"];
const ADJUSTMENT_CURRENCIES: [&str; 3] = ["AdjustedValueCurrency", "AdjustmentCurrency", "AdjustmentCurrencyCode"];
const MOST_DAYS: i64 = 90;

cuttle_sdk::config! {
    struct Config {
        /// The account, and defaults for its conversions. The sign-in is in `auth.oauth`.
        account: AccountConfig = required("msadsConfig", Kind::Object(AccountConfig::KEYS)),
    }

    struct AccountConfig {
        /// The id of the manager account: `cid` in the address of Microsoft Advertising's pages.
        customer_id: String = required("customerId", Kind::Text),
        /// The id of the ad account: `aid` in that address, and not its account number.
        account_id: String = required("accountId", Kind::Text),
        /// The developer token, from Microsoft Advertising's developer settings.
        developer_token: String = required("developerToken", Kind::Secret),
        /// Defaults for every row, such as `ConversionName`. A record's own fields override them.
        conversion: Value = optional("conversion", Kind::Map(&Kind::Any)),
        /// The goal for each conversion name in your files. Any other name is taken for a goal's own.
        goals: BTreeMap<String, String> = optional("conversionGoals", Kind::Map(&Kind::Text)),
    }
}

pub(crate) const SPEC: Spec = Spec {
    code: "MSADS",
    title: "Microsoft Advertising offline conversions",
    keys: Config::KEYS,
    rows: (1000.0, Some(1000.0)),
    oauth: &[
        ("tokenUrl", "https://login.microsoftonline.com/common/oauth2/v2.0/token"),
        ("scope", "https://ads.microsoft.com/msads.manage offline_access"),
        ("keepRefreshToken", "true"),
    ],
    fields: &[
        field("MicrosoftClickId", Type::Id).means(Meaning::Msclkid),
        // As for TikTok: an address in lower case, and a number with its plus.
        field("HashedEmailAddress", Type::Hashed(Vendor::TikTok, Identifier::Email)).means(Meaning::Email),
        field("HashedPhoneNumber", Type::Hashed(Vendor::TikTok, Identifier::Phone)).means(Meaning::Phone),
        field("ConversionName", Type::Text).means(Meaning::EventName),
        field("ConversionTime", Type::Time(Form::Rfc3339)).means(Meaning::EventTime),
        field("ConversionValue", Type::Number).means(Meaning::Value),
        field("ConversionCurrencyCode", Type::Upper).means(Meaning::Currency),
        field("ExternalAttributionCredit", Type::Number),
        field("ExternalAttributionModel", Type::Text),
        field("AdjustmentType", Type::Lower).means(Meaning::AdjustmentType),
        field("AdjustmentTime", Type::Time(Form::Rfc3339)).means(Meaning::AdjustmentTime),
        field("AdjustmentValue", Type::Number).means(Meaning::AdjustedValue),
        field("AdjustmentCurrencyCode", Type::Upper),
        // The same, as Microsoft's template and Google's head it.
        field("AdjustmentCurrency", Type::Upper),
        field("AdjustedValueCurrency", Type::Upper),
        // Microsoft has no such field. `once` knows a conversion by it.
        field("OrderId", Type::Id).means(Meaning::OrderId),
    ],
    example: (
        r#"{"auth": {"oauth": {"clientId": "00000000-0000-0000-0000-000000000000", "refreshToken": "${file:microsoft-refresh-token}"}},
            "msadsConfig": {"customerId": "111111", "accountId": "222222", "developerToken": "${env:MSADS_DEVELOPER_TOKEN}",
            "conversion": {"ConversionName": "Store sale", "ConversionCurrencyCode": "EUR"}}}"#,
        r#"{"MicrosoftClickId":"f894f652ea334e739002f7167ab81001","ConversionValue":49.9}
{"MicrosoftClickId":"f894f652ea334e739002f7167ab81002","ConversionValue":120}
"#,
    ),
    build,
    ..Spec::BASE
};

struct Microsoft {
    service: Route,
    base: Object<'static>,
    goals: Actions,
    mapped_goals: Vec<String>,
    stamps: Stamps,
}

fn build(setup: &mut Setup<'_>) -> Result<Sender, String> {
    let Config { account } = setup.entry.typed()?;
    if setup.entry.value["auth"].is_null() {
        return Err(format!("{}.auth is missing: give `oauth` with `clientId` and `refreshToken`", setup.entry.id));
    }
    let service = setup
        .route("https://campaign.api.bingads.microsoft.com/CampaignManagement/v13/")?
        .header("DeveloperToken", &account.developer_token)
        .header("CustomerId", &account.customer_id)
        .header("CustomerAccountId", &account.account_id);
    setup.fields.require(IDENTIFIERS);
    setup.fields.supplies_time = true;
    let base = setup.defaults(&account.conversion, "msadsConfig.conversion", &["ConversionName"])?;
    let goals = Actions::new(&account.goals, "msadsConfig.conversionGoals", true);
    let mapped_goals = account.goals.into_values().collect();
    Sender::records(Microsoft { service, base, goals, mapped_goals, stamps: setup.stamps() })
}

impl Encode for Microsoft {
    fn prepare<'a>(&'a self, mut record: Object<'a>, place: Place) -> Result<Row, Refusal> {
        let goal = record.text("ConversionName").map(|name| self.goals.get(&name));
        let hint = matches!(goal, Some(None)).then_some(Hint::OwnConversionAction);
        if let Some(goal) = goal.flatten() {
            record.set("ConversionName", goal.into());
        }
        let own_currencies = Currencies::take_from(&mut record);
        record.over(&self.base);
        let default_currencies = Currencies::take_from(&mut record);
        let mut warnings = Vec::new();
        if record.keep_first("HashedEmailAddress") | record.keep_first("HashedPhoneNumber") {
            warnings.push("TOO_MANY_IDENTIFIERS");
        }
        let mut row = Object::default();
        row.take_from(&mut record, IDENTIFIERS);
        if row.0.is_empty() {
            return Err(Refusal::missing("Microsoft click id, e-mail address or phone number"));
        }
        row.set("ConversionName", record.take("ConversionName").ok_or_else(|| Refusal::missing("ConversionName"))?);
        row.take_from(&mut record, &["ConversionTime"]);
        let is_adjustment = record.0.iter().any(|(key, value)| key.starts_with("Adjustment") && !value.is_empty());
        let (kind, currency_key, time_key) = if is_adjustment {
            add_adjustment(&mut row, &mut record)?;
            (ADJUSTMENTS, "AdjustmentCurrencyCode", "AdjustmentTime")
        } else {
            row.take_from(&mut record, &["ConversionValue", "ExternalAttributionCredit", "ExternalAttributionModel"]);
            (CONVERSIONS, "ConversionCurrencyCode", "ConversionTime")
        };
        if let Some(currency) = own_currencies.choose(is_adjustment)?.or(default_currencies.choose(is_adjustment)?) {
            row.set(currency_key, currency);
        }
        if row.get(time_key).is_none() {
            row.set(time_key, self.stamps.time(place.serial).into());
            if is_adjustment {
                warnings.push("TIME_OF_ARRIVAL");
            }
        }
        if let Some(time) = row.text("ConversionTime").and_then(|time| time.parse::<jiff::Timestamp>().ok()) {
            place.refuse_if_older(time.as_microsecond(), MOST_DAYS)?;
        }
        Ok(Row { hint, ..Row::of_kind(kind, &row.to_vec()) }.warned(warnings))
    }
}

/// A file with sales and refunds has a column for each, and one with either may have only the other's.
struct Currencies<'a> {
    of_conversion: Option<Json<'a>>,
    of_adjustment: Option<Json<'a>>,
}

impl<'a> Currencies<'a> {
    fn take_from(record: &mut Object<'a>) -> Self {
        Self {
            of_conversion: record.take("ConversionCurrencyCode"),
            of_adjustment: ADJUSTMENT_CURRENCIES.iter().fold(None, |found, key| record.take(key).or(found)),
        }
    }

    /// The conversion's may have come from a sign beside the adjusted amount, so an adjustment's must agree with it.
    fn choose(self, is_adjustment: bool) -> Result<Option<Json<'a>>, Refusal> {
        match (self.of_conversion, self.of_adjustment) {
            (Some(first), Some(second)) if is_adjustment && first.display() != second.display() => {
                Err(Refusal::new("CURRENCY_MISMATCH", "the adjustment's currency is not the conversion's"))
            }
            (first, second) => Ok(first.or(second)),
        }
    }
}

/// Microsoft finds the conversion by its time, so an adjustment must state that.
fn add_adjustment<'a>(row: &mut Object<'a>, record: &mut Object<'a>) -> Result<(), Refusal> {
    row.get("ConversionTime").ok_or_else(|| Refusal::missing("ConversionTime, which an adjustment needs"))?;
    let kind = record.text("AdjustmentType").ok_or_else(|| Refusal::missing("AdjustmentType"))?.to_lowercase();
    match kind.as_str() {
        "retract" | "retraction" => row.set("AdjustmentType", "Retract".into()),
        "restate" | "restatement" => {
            let value = record.take("AdjustmentValue").ok_or_else(|| Refusal::missing("AdjustmentValue"))?;
            row.set("AdjustmentType", "Restate".into());
            row.set("AdjustmentValue", value);
        }
        _ => return Err(Refusal::invalid("AdjustmentType must be Retract or Restate")),
    }
    row.take_from(record, &["AdjustmentTime"]);
    Ok(())
}

#[async_trait]
impl Target for Microsoft {
    fn request(&self, rows: &[Row]) -> Request {
        let is_adjustment = rows.first().is_some_and(|row| row.bytes.starts_with(ADJUSTMENTS.as_bytes()));
        let list = if is_adjustment { ADJUSTMENTS } else { CONVERSIONS };
        self.service.join(&format!("{list}/Apply")).request(Row::in_envelope(&json!({}), list, rows))
    }

    fn judge(&self, rows: &[Row], reply: &Reply) -> Outcome {
        judge_rows(rows, reply)
    }

    async fn test_connection(&mut self, api: &mut Api<'_>) -> Result<Proof, Trouble> {
        let goals = self.service.join("ConversionGoals/QueryByIds");
        let query = json!({"ConversionGoalIds": null, "ConversionGoalTypes": "OfflineConversion"});
        let has_goals = |body: &Value| body.get("ConversionGoals").is_some();
        let body = api.look_up_expecting(|| goals.json(&query), judge_call, has_goals).await?;
        let known = body["ConversionGoals"].as_array().into_iter().flatten().filter_map(|goal| goal["Name"].as_str());
        let known: Vec<_> = known.map(str::to_lowercase).collect();
        let default = self.base.text("ConversionName").map(String::from);
        let mut wanted = default.iter().chain(&self.mapped_goals).filter(|name| !name.contains("${"));
        if let Some(unknown) = wanted.find(|name| !known.contains(&name.to_lowercase())) {
            let settings = "`ConversionName` and `conversionGoals`";
            return Err(Trouble::Setup(format!("the account has no offline goal {unknown:?}: check {settings}")));
        }
        Ok(Proof::confirmed("the credentials can read the account's offline goals", "that they may upload conversions"))
    }
}

#[cfg(test)]
mod tests {
    use cuttle_sdk::target::Verdict;
    use cuttle_sdk::testing::Trial;

    use super::*;

    fn trial(file: &str) -> Trial {
        let account = json!({"customerId": 1, "accountId": 2, "developerToken": "token",
            "conversion": {"ConversionName": "Sale", "ConversionCurrencyCode": "EUR"}, "conversionGoals": {"signup": "Lead"}});
        Trial::new(&SPEC, json!({"auth": {"accessToken": "token"}, "msadsConfig": account}), file)
    }

    #[test]
    fn adjustments_go_apart_from_conversions_and_never_as_one() {
        let trial = trial(
            "Microsoft Click ID,Conversion Time,Adjustment Type,Adjustment Value,Adjustment Currency,Adjustment Time\n\
             a,2026-12-01T10:00:00+01:00,,,,\n\
             b,2026-12-01T10:00:00Z,Restate,5,usd,2026-12-02T00:00:00Z\n\
             c,2026-12-01T10:00:00Z,Restate,,,\n\
             d,2026-12-01T10:00:00Z,,5,,\n\
             e,,Retract,,,\n\
             f,2026-09-01T10:00:00Z,,,,\n",
        );
        let conversion = json!({"MicrosoftClickId": "a", "ConversionName": "Sale", "ConversionTime": "2026-12-01T09:00:00Z", "ConversionCurrencyCode": "EUR"});
        let adjustment = json!({"MicrosoftClickId": "b", "ConversionName": "Sale", "ConversionTime": "2026-12-01T10:00:00Z", "AdjustmentType": "Restate",
            "AdjustmentValue": 5, "AdjustmentTime": "2026-12-02T00:00:00Z", "AdjustmentCurrencyCode": "USD"});
        assert_eq!(trial.bodies(), [json!({CONVERSIONS: [conversion]}), json!({ADJUSTMENTS: [adjustment]})]);
        assert_eq!(trial.failures(), ["MISSING_FIELD", "MISSING_FIELD", "MISSING_FIELD", "EVENT_TOO_OLD"]);
    }

    #[test]
    fn each_amount_keeps_its_currency_or_its_row_fails() {
        let trial = trial(
            "msclkid,Time,Value,Conversion Currency,Adjustment Type,Adjustment Value,Adjustment Currency\n\
             a,2026-12-01T10:00:00Z,10000,JPY,,,\n\
             b,2026-12-01T10:00:00Z,£10,,Restate,€5,\n\
             c,2026-12-01T10:00:00Z,,,Restate,£5,USD\n\
             d,2026-12-01T10:00:00Z,,,Restate,£5,\n",
        );
        assert_eq!(trial.bodies()[0][CONVERSIONS][0]["ConversionCurrencyCode"], "JPY");
        assert_eq!(trial.bodies()[1][ADJUSTMENTS][0]["AdjustmentCurrencyCode"], "GBP");
        assert_eq!(trial.failures(), ["CURRENCY_MISMATCH", "CURRENCY_MISMATCH"]);
        let as_json = self::trial(r#"{"msclkid":"a","Value":1,"Conversion Currency":"JPY","Adjustment Currency":""}"#);
        assert_eq!(as_json.bodies()[0][CONVERSIONS][0]["ConversionCurrencyCode"], "JPY");
    }

    #[test]
    fn an_unknown_goal_fails_the_row_that_named_it_and_holds_if_the_config_did() {
        let trial = trial("msclkid,Conversion Name\na,Typo\nb,\nc,Signup\nd,Sale\n");
        assert_eq!(trial.bodies()[0][CONVERSIONS][2]["ConversionName"], "Lead");
        let errors: Value = (0..3).map(|at| json!({"Index": at, "Code": 5606})).collect();
        let outcome = trial.judge(200, json!({"PartialErrors": errors}));
        let Outcome::Rows(verdicts) = outcome else { panic!("{outcome:?}") };
        assert!(matches!(verdicts[..], [Verdict::Failed(_), Verdict::Hold(_), Verdict::Hold(_), Verdict::Accepted]));
    }

    #[test]
    fn an_error_that_names_no_row_of_the_request_accepts_none() {
        for errors in [json!([{"Code": 5604}]), json!([{"Index": 0, "Code": 5604}, {"Index": 7, "Code": 5604}])] {
            let outcome = trial("msclkid\na\nb\n").judge(200, json!({"PartialErrors": errors}));
            assert!(matches!(outcome, Outcome::PartlyRefused(_)), "{outcome:?}");
        }
    }
}
