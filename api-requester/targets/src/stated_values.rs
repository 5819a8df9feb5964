//! For every target: a time, amount, currency or consent that a row states is never replaced by a default.

use cuttle_sdk::input::Meaning;
use cuttle_sdk::target::Spec;
use cuttle_sdk::testing::Trial;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::ALL;

/// A target with a config that has a default for everything, and where its row has each value. An empty pointer says
/// that it has no place for it.
struct Case {
    code: &'static str,
    entry: Value,
    /// The columns that a row needs besides.
    others: &'static [(&'static str, &'static str)],
    time: &'static str,
    amount: &'static str,
    currency: &'static str,
    consents: [&'static str; 2],
}

const CLICK: &[(&str, &str)] = &[("Google Click ID", "click1")];
const PERSON: &[(&str, &str)] = &[("Email", "ada@example.com")];

#[rustfmt::skip]
fn cases() -> Vec<Case> {
    let granted = json!({"adUserData": "GRANTED", "adPersonalization": "GRANTED"});
    let then = "2026-12-10 00:00:00+00:00";
    let ads = json!({"customerId": "1", "adsConfig": {"conversionAction": "1", "conversionDateTime": then, "conversionValue": 7,
        "currencyCode": "EUR", "consent": granted}});
    let destinations = json!([{"operatingAccount": {"accountType": "GOOGLE_ADS", "accountId": "1"}, "productDestinationId": "1"}]);
    let consents = ["/consent/adUserData", "/consent/adPersonalization"];
    let of_member = ["/create/consent/adUserData", "/create/consent/adPersonalization"];
    let case = |code, entry, others, [time, amount, currency]: [&'static str; 3], consents| Case { code, entry, others, time, amount, currency, consents };
    vec![
        case("ACLC", ads.clone(), CLICK, ["/conversionDateTime", "/conversionValue", "/currencyCode"], consents),
        case("CALL", ads, &[("Caller's Phone Number", "+18005550101"), ("Call Start Time", "2026-12-10T00:00:00Z")],
            ["/conversionDateTime", "/conversionValue", "/currencyCode"], consents),
        case("ACA", json!({"customerId": "1", "adsConfig": {"conversionAction": "1", "adjustmentType": "RESTATEMENT", "adjustmentDateTime": then,
            "restatementValue": {"adjustedValue": 7, "currencyCode": "EUR"}}}), &[("Order ID", "1")],
            ["/adjustmentDateTime", "/restatementValue/adjustedValue", "/restatementValue/currencyCode"], ["", ""]),
        case("DM_EVENTS", json!({"dmConfig": {"destinations": destinations, "consent": granted,
            "event": {"eventTimestamp": then, "conversionValue": 7, "currency": "EUR"}}}), CLICK,
            ["/eventTimestamp", "/conversionValue", "/currency"], consents),
        case("CM", json!({"cmAccountId": "1", "input": {"currency": "EUR"}, "cmConfig": {"idType": "gclid", "conversion": {"floodlightConfigurationId": "1",
            "floodlightActivityId": "1", "timestampMicros": "1", "value": 7, "adUserDataConsent": "GRANTED"}}}), CLICK,
            ["/timestampMicros", "/value", ""], ["/adUserDataConsent", ""]),
        case("SA", json!({"saConfig": {"segmentationName": "a", "conversionTimestamp": "1", "revenueMicros": "7", "currencyCode": "EUR",
            "adUserDataConsent": "GRANTED"}}), CLICK, ["/conversionTimestamp", "/revenueMicros", "/currencyCode"], ["/adUserDataConsent", ""]),
        case("META", json!({"metaConfig": {"pixelId": "1", "accessToken": "token", "event": {"event_name": "Purchase", "action_source": "other",
            "custom_data": {"value": 7, "currency": "EUR"}}}}), PERSON,
            ["/event_time", "/custom_data/value", "/custom_data/currency"], ["", ""]),
        case("TIKTOK", json!({"tiktokConfig": {"eventSource": "offline", "eventSourceId": "1", "accessToken": "token", "event": {"event": "Purchase",
            "event_time": then, "properties": {"value": 7, "currency": "EUR"}}}}), PERSON,
            ["/event_time", "/properties/value", "/properties/currency"], ["", ""]),
        case("MSADS", json!({"auth": {"accessToken": "token"}, "msadsConfig": {"customerId": "1", "accountId": "1", "developerToken": "token",
            "conversion": {"ConversionName": "Sale", "ConversionTime": then, "ConversionValue": 7, "ConversionCurrencyCode": "EUR"}}}), PERSON,
            ["/ConversionTime", "/ConversionValue", "/ConversionCurrencyCode"], ["", ""]),
        case("PINTEREST", json!({"auth": {"accessToken": "token"}, "pinterestConfig": {"adAccountId": "1", "event": {"event_name": "checkout",
            "action_source": "offline", "event_time": then, "custom_data": {"value": 7, "currency": "EUR"}}}}), PERSON,
            ["/event_time", "/custom_data/value", "/custom_data/currency"], ["", ""]),
        case("LINKEDIN", json!({"auth": {"accessToken": "token"}, "linkedinConfig": {"conversionRuleId": "1",
            "event": {"conversionHappenedAt": then, "amount": 7, "currencyCode": "EUR"}}}), PERSON,
            ["/conversionHappenedAt", "/conversionValue/amount", "/conversionValue/currencyCode"], ["", ""]),
        case("MP_GA4", json!({"mpGa4Config": {"queryString": {"measurement_id": "G-1", "api_secret": "secret"}, "requestBody": {"timestamp_micros": 1,
            "consent": {"ad_user_data": "GRANTED", "ad_personalization": "GRANTED"}, "events": [{"name": "purchase", "params": {"value": 7, "currency": "EUR"}}]}}}),
            &[("Client ID", "1234567890.1700000000")], ["/timestamp_micros", "/events/0/params/value", "/events/0/params/currency"],
            ["/consent/ad_user_data", "/consent/ad_personalization"]),
        case("AOUD", json!({"offlineUserDataJobConfig": {"customerId": "1", "type": "STORE_SALES_UPLOAD_FIRST_PARTY", "consent": granted,
            "transactionAttribute": {"conversionAction": "1", "transactionDateTime": then, "transactionAmountMicros": 7, "currencyCode": "EUR"}}}), PERSON,
            ["/create/transactionAttribute/transactionDateTime", "/create/transactionAttribute/transactionAmountMicros", "/create/transactionAttribute/currencyCode"], of_member),
        case("AOUD", json!({"offlineUserDataJobConfig": {"customerId": "1", "type": "CUSTOMER_MATCH_USER_LIST", "listId": "1", "consent": granted}}),
            PERSON, ["", "", ""], of_member),
        case("META_AUDIENCE", json!({"metaAudienceConfig": {"audienceId": "1", "accessToken": "token"}}), PERSON, ["", "", ""], ["", ""]),
        case("ACM", json!({"customerMatchConfig": {"customerId": "1", "listId": "1", "consent": granted}}), PERSON, ["", "", ""], of_member),
        case("DM_AUDIENCE", json!({"dmConfig": {"destinations": destinations, "consent": granted}}), PERSON, ["", "", ""], consents),
    ]
}

/// What one row says, and the columns in which it says so.
struct Stated {
    time: Timestamp,
    amount: f64,
    currency: &'static str,
    denies: [bool; 2],
    columns: Vec<(String, Value)>,
}

fn random_row(case: &Case, random: &mut fastrand::Rng) -> Stated {
    let time = Timestamp::from_second(1_797_200_000 + random.i64(0..100_000)).unwrap();
    let currency = *random.choice(&["JPY", "USD", "EUR"]).unwrap();
    let amount =
        if currency == "JPY" { f64::from(random.u32(8..90_000)) } else { f64::from(random.u32(800..90_000)) / 100.0 };
    let is_adjustment = case.code == "ACA";
    let mut values = vec![(
        if is_adjustment { Meaning::AdjustmentTime } else { Meaning::EventTime },
        random
            .choice([
                json!(time.to_string()),
                json!(time.strftime("%F %T UTC").to_string()),
                json!(time.as_millisecond()),
            ])
            .unwrap(),
    )];
    let of_amount = if is_adjustment { Meaning::AdjustedValue } else { Meaning::Value };
    if random.bool() {
        values.push((of_amount, json!(amount)));
        values.push((Meaning::Currency, json!(currency.to_lowercase())));
    } else {
        values.push((of_amount, json!(format!("{currency} {amount}"))));
    }
    let mut denies = [random.u8(..4) == 0, random.u8(..4) == 0];
    let kinds: &[Meaning] =
        if random.bool() { &[Meaning::AdUserData, Meaning::AdPersonalization] } else { &[Meaning::Consent] };
    denies[1] = denies[kinds.len() - 1];
    for (kind, denies) in kinds.iter().zip(denies) {
        let words = if denies {
            [json!("Denied"), json!("no"), json!(false)]
        } else {
            [json!("GRANTED"), json!("Yes"), json!(1)]
        };
        values.push((*kind, random.choice(words).unwrap()));
    }
    let mut columns: Vec<_> = case.others.iter().map(|(header, value)| ((*header).to_owned(), json!(value))).collect();
    for (meaning, value) in values {
        // Under the vendor's own name, a number is in the vendor's unit.
        let header = random
            .choice(meaning.headers().iter().filter(|header| **header != "Timestamp Micros").collect::<Vec<_>>())
            .unwrap();
        let spellings = [(*header).to_owned(), header.to_uppercase(), header.to_lowercase().replace(' ', "_")];
        columns.push((random.choice(spellings).unwrap(), value));
    }
    random.shuffle(&mut columns);
    Stated { time, amount, currency, denies, columns }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn as_file(columns: &[(String, Value)], is_json: bool) -> String {
    if is_json {
        return Value::from_iter(columns.iter().cloned()).to_string();
    }
    let headers: Vec<_> = columns.iter().map(|(header, _)| header.as_str()).collect();
    let cells: Vec<_> = columns.iter().map(|(_, value)| text(value)).collect();
    format!("{}\n{}\n", headers.join(","), cells.join(","))
}

fn check_arrival(case: &Case, stated: &Stated, row: &Value) -> Result<(), String> {
    let at = |pointer: &str| row.pointer(pointer).map(text).unwrap_or_default();
    let seconds = stated.time.as_second();
    let times = [
        seconds.to_string(),
        format!("{seconds}000"),
        format!("{seconds}000000"),
        stated.time.to_string(),
        stated.time.strftime("%F %T+00:00").to_string(),
    ];
    let unit = if case.amount.ends_with("Micros") { 1e6 } else { 1.0 };
    let is_right = |(pointer, denies): (&str, bool)| match pointer {
        "" => !denies,
        _ => at(pointer).ends_with(if denies { "DENIED" } else { "GRANTED" }),
    };
    let checks = [
        ("time", case.time.is_empty() || times.contains(&at(case.time))),
        (
            "amount",
            case.amount.is_empty()
                || at(case.amount).parse::<f64>().is_ok_and(|sent| (sent / unit - stated.amount).abs() < 1e-9),
        ),
        (
            "currency",
            case.amount.is_empty()
                || stated.currency == if case.currency.is_empty() { "EUR".into() } else { at(case.currency) },
        ),
        ("consent", case.consents.into_iter().zip(stated.denies).all(is_right)),
    ];
    checks
        .into_iter()
        .find(|(_, holds)| !holds)
        .map_or(Ok(()), |(what, _)| Err(format!("the {what} is wrong in {row}")))
}

fn spec_of(code: &str) -> &'static Spec {
    ALL.iter().find(|spec| spec.code == code).unwrap()
}

#[test]
fn what_a_row_states_arrives_or_the_row_does_not() {
    let mut random = fastrand::Rng::with_seed(15);
    for case in cases() {
        for round in 0..60 {
            let stated = random_row(&case, &mut random);
            let file = as_file(&stated.columns, round % 2 == 0);
            let trial = Trial::new(spec_of(case.code), case.entry.clone(), &file);
            let cannot_be_told =
                case.consents.iter().zip(stated.denies).any(|(pointer, denies)| denies && pointer.is_empty());
            let is_list_job = case.code == "AOUD" && case.amount.is_empty();
            if cannot_be_told || (is_list_job && stated.denies.contains(&true)) {
                assert_eq!((trial.suppressed, trial.records.len()), (1, 0), "{}: {file}", case.code);
            } else if case.code == "CM" && stated.currency != "EUR" {
                assert_eq!(trial.failures(), ["CURRENCY_MISMATCH"], "{file}");
            } else {
                let row =
                    trial.records[0].as_ref().unwrap_or_else(|refusal| panic!("{}: {file}: {refusal:?}", case.code));
                let row = match case.code {
                    "MP_GA4" => trial.bodies().remove(0),
                    _ => serde_json::from_slice(&row.bytes[row.shared..]).unwrap(),
                };
                assert_eq!(check_arrival(&case, &stated, &row), Ok(()), "{}: {file}", case.code);
            }
        }
    }
}

#[test]
fn every_target_with_meanings_has_a_case() {
    for spec in ALL.iter().filter(|spec| spec.fields.iter().any(|field| field.meaning.is_some())) {
        assert!(cases().iter().any(|case| case.code == spec.code), "{}", spec.code);
    }
}

/// The one click of a file, to an entry whose defaults are EUR, Berlin's time and a granted consent; or the code of its
/// failure or stop.
fn click(mapping: Value, file: &str) -> Result<Value, String> {
    let ads = json!({"conversionAction": "1", "currencyCode": "EUR", "consent": {"adUserData": "GRANTED"}});
    let entry =
        json!({"customerId": "1", "adsConfig": ads, "input": {"timeZone": "Europe/Berlin"}, "mapping": mapping});
    let trial = Trial::try_new(spec_of("ACLC"), entry, file).map_err(|stopped| format!("{stopped:?}"))?;
    match &trial.records[0] {
        Ok(row) => Ok(serde_json::from_slice(&row.bytes).unwrap()),
        Err(refusal) => Err(refusal.code.to_string()),
    }
}

#[test]
#[rustfmt::skip]
fn neither_an_empty_own_column_nor_a_rules_default_nor_a_mapping_hides_what_is_stated() {
    let none = json!({});
    for (mapping, headers, cells, pointer, expected) in [
        (&none, "consent.adUserData,Ad User Data", ",Denied", "/consent/adUserData", Ok("DENIED")),
        (&none, "currencyCode,Currency", ",USD", "/currencyCode", Ok("USD")),
        (&none, "currencyCode,Currency", "GBP,USD", "/currencyCode", Ok("GBP")),
        (&none, "gdpr_consent", "no", "/consent/adUserData", Ok("DENIED")),
        (&none, "Total (£)", "5", "/currencyCode", Ok("GBP")),
        (&none, "Total ($)", "5", "", Err("AMBIGUOUS_CURRENCY")),
        (&none, "Total,Total Currency", "5,USD", "/currencyCode", Ok("USD")),
        (&none, "revenue,revenue_in_usd", "5,6", "/conversionValue", Ok("6")),
        (&none, "revenue,revenue_in_usd,currency", "5,6,GBP", "/conversionValue", Ok("5")),
        (&none, "Total,Amount (USD)", "5,6", "", Err("DUPLICATE_COLUMN")),
        (&none, "Revenue,Total,Amount", "5,6,7", "", Err(r#"[\"Total\", \"Amount\"]"#)),
        (&none, "object,amount", "charge,1099", "", Err(r#"\"scale\": 0.01"#)),
        (&json!({"consent.adUserData": {"column": "ok", "default": "GRANTED"}}), "Ad User Data", "Denied", "/consent/adUserData", Ok("DENIED")),
        (&json!({"conversionValue": "Net"}), "Net,Total", ",9", "/conversionValue", Ok("")),
        (&json!({"conversionValue": "Net (USD)"}), "Net (USD)", "5", "/currencyCode", Ok("USD")),
        (&json!({"conversionDateTime": "Won (UTC)"}), "Won (UTC)", "2026-12-14 10:00", "/conversionDateTime", Ok("2026-12-14 10:00:00+00:00")),
        (&json!({"conversionDateTime": "Won (CET)"}), "Won (CET)", "2026-12-14 10:00", "/conversionDateTime", Ok("2026-12-14 09:00:00+00:00")),
        (&json!({"conversionDateTime": "Won (EST)"}), "Won (EST)", "2026-12-14 10:00", "", Err("AMBIGUOUS_TIME")),
    ] {
        let sent = click(mapping.clone(), &format!("gclid,Date,{headers}\nc,2026-12-13T00:00:00Z,{cells}\n"));
        match (sent, expected) {
            (Ok(row), Ok(value)) => assert_eq!(row.pointer(pointer).map(text).unwrap_or_default(), value, "{headers}"),
            (Err(fault), Err(part)) => assert!(fault.contains(part), "{headers}: {fault}"),
            (sent, _) => panic!("{headers}: {sent:?}"),
        }
    }
}

#[test]
fn a_denial_or_an_address_inside_another_value_fails_its_row() {
    let trial = |code: &str, file: &str| {
        Trial::new(spec_of(code), cases().into_iter().find(|case| case.code == code).unwrap().entry, file)
    };
    let denial = r#"{"user": {"email": "a@example.com", "consent": "denied"}}"#;
    assert_eq!(trial("TIKTOK", denial).failures(), ["VALUE_INVALID"]);
    let address = r#"{"client_id": "1.2", "items": [{"item_id": "1", "email": "a@example.com"}]}"#;
    assert_eq!(trial("MP_GA4", address).failures(), ["VALUE_INVALID"]);
    assert_eq!(trial("ACM", "Email,Country\na@example.com,EMEA\n").rows().len(), 1);
}
