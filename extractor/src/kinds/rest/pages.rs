//! The kind: its keys, and going from page to page.

use cuttle_api_client::client::{Call, CallSpec, Client, Kind, Meaning, optional, required};
use cuttle_api_client::connection_test::Proof;
use serde_json::Value;

use super::nested::Nesting;
use super::reading::{Reading, read_by_position};
use crate::error::{EntryError, PullError};
use crate::kinds::json::text;
use crate::kinds::paging::{Pager, with_param};
use crate::kinds::source_kind::{Reader, SourceKind, source_keys};
use crate::login::{self, LOGIN, Session};
use crate::pull::Pull;
use crate::stored_replies::Page;
use crate::watermark::{self, End, Movement};

/// The keys of `paging` that exclude each other.
const PAGING_WAYS: [&str; 5] = ["nextUrl", "linkHeader", "cursor", "page", "offset"];

pub(crate) const KIND: SourceKind = SourceKind {
    name: "rest",
    call_spec: &CallSpec::new(
        source_keys![
            required("url", Kind::Url),
            optional("method", Kind::OneOf(&["GET", "POST"])),
            optional("headers", Kind::Headers),
            optional("body", Kind::Any),
            optional("login", LOGIN),
            optional("records", Kind::Text),
            optional("parentFields", Kind::Map(&Kind::Text)),
            optional(
                "paging",
                Kind::Object(&[
                    optional("nextUrl", Kind::Text),
                    optional("linkHeader", Kind::Flag),
                    optional("cursor", Kind::Text),
                    optional("page", Kind::Text),
                    optional("offset", Kind::Text),
                    optional("param", Kind::Text),
                    optional("first", Kind::Count),
                    optional("hasMore", Kind::Text),
                ])
            ),
            optional(
                "watermark",
                Kind::Object(&[
                    required("field", Kind::Text),
                    required("param", Kind::Text),
                    optional("untilParam", Kind::Text),
                    optional("start", Kind::Text),
                    optional("overlapSeconds", Kind::Count),
                    optional("format", Kind::Text),
                ])
            ),
        ],
        5.0,
        None,
        60,
    ),
    check,
    reader: Reader::Records(|pull| Box::pin(read(pull))),
    test_connection: |client| Box::pin(test_connection(client)),
};

fn check(entry: &Value) -> Result<(), EntryError> {
    let paging = &entry["paging"];
    let ways = PAGING_WAYS.into_iter().filter(|way| !paging[*way].is_null()).count();
    if paging.is_object() && ways != 1 {
        return Err(EntryError::PagingWay { ways: &PAGING_WAYS });
    }
    login::check(entry)?;
    Nesting::of(entry)?;
    // Any date shows whether the `format` can be used.
    watermark::since(&entry["watermark"], Some("2026-01-01"))?;
    Ok(())
}

async fn read(pull: &mut Pull<'_>) -> Result<(), PullError> {
    let entry = pull.entry();
    let mut call = Call::of_entry(entry);
    if let Some(since) = pull.since()? {
        call.url = with_param(&call.url, text(&entry["watermark"]["param"]), &since)?;
    }
    if let Some(name) = entry["watermark"]["untilParam"].as_str()
        && let Some(until) = pull.end_of_range(End::Until)?
    {
        call.url = with_param(&call.url, name, &until)?;
    }
    let mut pager = Pager::new(call, &entry["paging"])?;
    let mut nesting = Nesting::of(entry)?;
    let mut previous: Option<Reading> = None;
    while let Some(call) = pager.call.clone() {
        let is_first = previous.is_none();
        let reading = match previous {
            Some(previous) if pull.draft.rereads_pages && pager.goes_by_position(&previous.call) => {
                read_by_position(pull, &mut pager, &mut nesting, &call, previous).await?
            }
            _ => {
                let reading = Reading::fetch(pull, &pager, &nesting, &call).await?;
                reading.add_to(pull, &mut nesting)?;
                Reading { is_first, ..reading }
            }
        };
        if is_first {
            warn_of_unproven_path(pull, &pager, &reading);
        }
        let records: Vec<_> = reading.records.iter().map(|record| &*record.json).collect();
        pager.turn(&reading.page, &records, &pull.client)?;
        previous = Some(reading);
    }
    if let Some(doubt) = nesting.doubt() {
        pull.warning = Some(doubt);
    }
    if pull.advance.movement == Movement::Lost {
        if pull.draft.range.is_some() {
            return Err(PullError::RestlessRange);
        }
        pull.warning = Some("the list moved too fast to be sure of every row, so the watermark stays and the next pull reads it again. Larger pages, or paging by cursor, would help".into());
    }
    Ok(())
}

/// Reads the first page as a first pull would, and keeps nothing of it.
async fn test_connection(client: &mut Client<'_>) -> Result<Proof, PullError> {
    let entry = client.entry();
    let mut call = Call::of_entry(entry);
    if call.method != "GET" {
        let not_proved = "the path, the credentials and `records`. A POST may start something, so it was not sent";
        return Ok(Proof::unconfirmed(client.reach(&call.url).await?, not_proved));
    }
    if let Some(since) = watermark::since(&entry["watermark"], None)? {
        call.url = with_param(&call.url, text(&entry["watermark"]["param"]), &since)?;
    }
    let pager = Pager::new(call.clone(), &entry["paging"])?;
    let reply = Session::default().call(client, pager.call.as_ref().unwrap_or(&call), |_| Meaning::ByStatus).await?;
    if reply.status == 202 {
        return Err(PullError::NoResultYet);
    }
    let mut nesting = Nesting::of(entry)?;
    let records =
        Reading::of(Page::from(&reply), client, &pager, &nesting, &call)?.nested_records(&mut nesting, entry)?;
    if records.iter().any(|record| !record.json.starts_with('{')) {
        return Err(PullError::RecordNotObject);
    }
    if entry["watermark"].is_object() && !records.is_empty() && records.iter().all(|record| record.mark.is_none()) {
        return Err(PullError::NoWatermarkValue);
    }
    if let Some(doubt) = nesting.doubt() {
        return Ok(Proof::unconfirmed("the first page can be read", doubt));
    }
    let proved = format!("the first page can be read. Records on it: {}", records.len());
    Ok(Proof::confirmed(proved, "the paging, and that the records fit their destination"))
}

/// A misspelt path looks like a last page. So does a true last page of many APIs, until one pull has had two.
fn warn_of_unproven_path(pull: &mut Pull<'_>, pager: &Pager<'_>, first: &Reading) {
    if first.records.is_empty() {
        return;
    }
    match pager.path_lacking_in(&first.page) {
        None => pull.proven_path = pager.path().map(str::to_owned),
        Some(path) if pull.proven_path.as_deref() == Some(path) => {}
        Some(path) => {
            pull.warning = Some(format!(
                "no reply has had anything at {path:?}, so only the first page is read. If there are more, correct `paging`"
            ));
        }
    }
}
