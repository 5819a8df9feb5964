//! What only a message itself tells: its subjects, and when it was sent.

use std::collections::BTreeSet;

use cuttle_api_client::client::{Call, Meaning, Reply, url_encode};
use jiff::Timestamp;
use serde_json::Value;

use super::api::{API, pause, signed};
use crate::error::PullError;
use crate::kinds::json::{NotAnObject, items, parse_object};
use crate::pull::Pull;

/// Of all messages of a campaign or a flow.
#[derive(Default)]
pub(super) struct Details {
    pub subjects: Vec<String>,
    /// The earliest. A flow's messages have none, as each person gets them at another time.
    pub send_time: Option<Timestamp>,
}

pub(super) async fn read_details(
    pull: &mut Pull<'_>,
    object_type: &str,
    messages: &BTreeSet<String>,
) -> Result<Details, PullError> {
    let query = if object_type == "campaign" { "?include=campaign-variations" } else { "" };
    // A message that has been deleted is still in the reports.
    let unless_deleted = |reply: &Reply| if reply.status == 404 { Meaning::Answer } else { Meaning::ByStatus };
    let mut details = Details::default();
    for id in messages {
        let call = signed(Call::get(format!("{API}{object_type}-messages/{}{query}", url_encode(id))), pull.entry());
        let page = pull.fetch_paced(&call, unless_deleted, pause).await?;
        if page.refused {
            continue;
        }
        let body = parse_object(&page.body)?;
        if !body["data"].is_object() {
            return Err(NotAnObject::of_another_server().into());
        }
        details.add(&body);
    }
    Ok(details)
}

impl Details {
    /// A flow's message has its subject itself. A campaign's has one in each of its variations.
    fn add(&mut self, body: &Value) {
        let definition = &body["data"]["attributes"]["definition"];
        let of_variations =
            items(&body["included"]).iter().map(|one| &one["attributes"]["definition"]["details"]["subject"]);
        for subject in of_variations.chain([&definition["subject_line"]]).filter_map(Value::as_str) {
            if !subject.is_empty() && !self.subjects.iter().any(|known| known == subject) {
                self.subjects.push(subject.to_owned());
            }
        }
        let options = &definition["send_options"];
        let times = options["send_times"].as_object().into_iter().flat_map(|by_variation| by_variation.values());
        let times = times.chain([&options["send_time"]]).filter_map(|time| time.as_str()?.parse().ok());
        self.send_time = times.chain(self.send_time).min();
    }
}
