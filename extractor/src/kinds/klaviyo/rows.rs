//! The kind: its keys, and the row that it makes of a campaign or a flow.

use std::collections::BTreeMap;

use cuttle_api_client::client::{Call, CallSpec, Client, Kind, Meaning, optional, required};
use cuttle_api_client::connection_test::Proof;
use serde_json::{Value, json};

use super::api::{API, read_all_pages, signed};
use super::messages::read_details;
use super::report::{Reported, Timeframe, read_report};
use crate::error::{EntryError, PullError};
use crate::kinds::json::{items, text};
use crate::kinds::paging::Pager;
use crate::kinds::source_kind::{Reader, SourceKind, source_keys};
use crate::pull::Pull;
use crate::stored_replies::Page;

pub(crate) const KIND: SourceKind = SourceKind {
    name: "klaviyo",
    call_spec: &CallSpec::new(
        source_keys![
            required("apiKey", Kind::Secret),
            required("conversionMetricId", Kind::Text),
            optional("objects", Kind::List(&Kind::OneOf(&["campaigns", "flows"]))),
            optional("timeframe", Kind::Text),
            optional("days", Kind::Count),
            optional("moreMetrics", Kind::Map(&Kind::Text)),
            optional("messageDetails", Kind::Flag),
            optional("revision", Kind::Fixed),
        ],
        1.0,
        None,
        120,
    ),
    check,
    reader: Reader::Records(|pull| Box::pin(read(pull))),
    test_connection: |client| Box::pin(test_connection(client)),
};

fn check(entry: &Value) -> Result<(), EntryError> {
    if !entry["days"].is_null() && !entry["timeframe"].is_null() {
        return Err(EntryError::DaysAndTimeframe);
    }
    if entry["days"] == 0 {
        return Err(EntryError::NoDays);
    }
    Ok(())
}

async fn read(pull: &mut Pull<'_>) -> Result<(), PullError> {
    // A report names neither its metric nor its time.
    pull.notes_requests = true;
    for object_type in object_types(pull.entry()) {
        read_objects(pull, object_type).await?;
    }
    Ok(())
}

/// The reports are left alone: an account gets only a few of them a day.
async fn test_connection(client: &mut Client<'_>) -> Result<Proof, PullError> {
    let entry = client.entry();
    let mut listed = Vec::new();
    for object_type in object_types(entry) {
        let call = signed(Call::get(format!("{API}{object_type}s")), entry);
        let page = Page::from(&client.call(&call, |_| Meaning::ByStatus).await?);
        Pager::new(call, &Value::Null)?.records(&page, "data", &*client)?;
        listed.push(format!("{object_type}s"));
    }
    if listed.is_empty() {
        return Ok(Proof::unconfirmed(
            "the entry's references resolve",
            "the key: `objects` is empty, so nothing is read",
        ));
    }
    let proved = format!("the key may list the {}", listed.join(" and "));
    Ok(Proof::confirmed(proved, "`conversionMetricId` and `timeframe`, which only a report would show"))
}

fn object_types(entry: &Value) -> Vec<&'static str> {
    let objects = &entry["objects"];
    let is_wanted =
        |object_type: &&str| objects.is_null() || items(objects).contains(&json!(format!("{object_type}s")));
    ["campaign", "flow"].into_iter().filter(is_wanted).collect()
}

/// The report has the figures and the list has the names, so both are read.
async fn read_objects(pull: &mut Pull<'_>, object_type: &str) -> Result<(), PullError> {
    let entry = pull.entry();
    let timeframe = Timeframe::of(pull)?;
    let listed = read_all_pages(pull, Call::get(format!("{API}{object_type}s")), "data").await?;
    let listed: BTreeMap<_, _> = listed.iter().map(|object| (text(&object["id"]), &object["attributes"])).collect();
    let main_report = read_report(pull, object_type, &timeframe, &entry["conversionMetricId"]).await?;
    let mut more_reports = Vec::new();
    for (name, metric) in entry["moreMetrics"].as_object().into_iter().flatten() {
        more_reports.push((name, read_report(pull, object_type, &timeframe, metric).await?));
    }

    // One that the report lacks sent nothing in the timeframe. Zeros for it would wipe its figures in a merge.
    for (id, reported) in main_report {
        let [recipients, delivered, opens, clicks, converted, conversions, revenue] = reported.sums;
        let attributes = listed.get(id.as_str()).copied().unwrap_or(&Value::Null);
        // A campaign has its name in its definition, and no status.
        let name = attributes["definition"].get("name").unwrap_or(&attributes["name"]);
        let round = |number: f64| (number * 1e6).round() / 1e6;
        let rate = |people: f64| (delivered > 0.0).then(|| round(people / delivered));
        let mut row = json!({
            "type": object_type,
            "id": id,
            "name": name,
            "status": attributes["status"],
            "timeframe": timeframe.label,
            "pulled_at": pull.draft.started,
            "recipients": recipients as u64,
            "delivered": delivered as u64,
            "opens": opens as u64,
            "clicks": clicks as u64,
            "conversions": conversions as u64,
            "revenue": round(revenue),
            "open_rate": rate(opens),
            "click_rate": rate(clicks),
            "conversion_rate": rate(converted),
        });
        for (name, report) in &more_reports {
            let [.., converted, conversions, revenue] = report.get(&id).map(|other| other.sums).unwrap_or_default();
            row[format!("{name}_conversions")] = json!(conversions as u64);
            row[format!("{name}_revenue")] = json!(round(revenue));
            row[format!("{name}_conversion_rate")] = json!(rate(converted));
        }
        if entry["messageDetails"] == true {
            add_details(pull, object_type, &reported, &mut row).await?;
        }
        pull.add(&row.to_string(), None)?;
    }
    Ok(())
}

async fn add_details(
    pull: &mut Pull<'_>,
    object_type: &str,
    reported: &Reported,
    row: &mut Value,
) -> Result<(), PullError> {
    let details = read_details(pull, object_type, &reported.messages).await?;
    let joined = |texts: &[String]| (!texts.is_empty()).then(|| texts.join(" | "));
    row["subject"] = json!(joined(&details.subjects));
    row["channel"] = json!(joined(&Vec::from_iter(reported.channels.iter().cloned())));
    row["send_time"] = json!(details.send_time);
    Ok(())
}
