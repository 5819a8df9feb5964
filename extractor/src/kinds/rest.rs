//! Any REST API that answers with JSON.

use std::collections::{BTreeMap, HashSet};

use cuttle_api_client::client::{Call, CallSpec, Client, Kind, Meaning, optional, required};
use cuttle_api_client::connection_test::Proof;
use serde_json::Value;
use serde_json::value::RawValue;

use super::json::text;
use super::nested::{NestedRecord, Nesting};
use super::paging::{Pager, root, with_param};
use super::source_kind::{Reader, SourceKind, source_keys};
use crate::error::{EntryError, PullError};
use crate::json_path::text_at;
use crate::login::{self, LOGIN, Session};
use crate::pull::Pull;
use crate::seen::digest;
use crate::stored_replies::Page;
use crate::watermark::{self, End, Movement};

/// How often two neighbouring pages are read before their rows are given up as too restless.
const MOST_READINGS: usize = 5;
/// The keys of `paging` that exclude each other.
const PAGING_WAYS: [&str; 5] = ["nextUrl", "linkHeader", "cursor", "page", "offset"];

pub(super) const KIND: SourceKind = SourceKind {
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

/// A row of a page, with what is needed to recognise it at another reading.
struct Record {
    json: Box<RawValue>,
    digest: u64,
    /// Its value for the watermark.
    mark: Option<String>,
}

impl Record {
    /// Its members with names such as `id` and `orderId`.
    fn ids(&self) -> Vec<&str> {
        let members: BTreeMap<String, &RawValue> = serde_json::from_str(self.json.get()).unwrap_or_default();
        members.into_iter().filter(|(name, _)| name.to_lowercase().ends_with("id")).map(|(_, id)| id.get()).collect()
    }
}

struct MarkedRecord {
    json: String,
    identity: String,
    mark: Option<String>,
}

/// A page as it was at one moment.
struct Reading {
    call: Call,
    page: Page,
    records: Vec<Record>,
    /// No row can move to a page before it.
    is_first: bool,
}

impl Reading {
    async fn fetch(pull: &mut Pull<'_>, pager: &Pager<'_>, nesting: &Nesting, call: &Call) -> Result<Self, PullError> {
        let page = pull.fetch(call).await?;
        Self::of(page, &pull.client, pager, nesting, call)
    }

    fn of(
        page: Page,
        client: &Client<'_>,
        pager: &Pager<'_>,
        nesting: &Nesting,
        call: &Call,
    ) -> Result<Self, PullError> {
        let entry = client.entry();
        let record = |json: &RawValue| Record {
            json: json.to_owned(),
            digest: digest(json.get()),
            mark: entry["watermark"]["field"].as_str().and_then(|field| text_at(json, field)),
        };
        let records = pager.records(&page, nesting.rows_path(), client)?.into_iter().map(record).collect();
        Ok(Self { call: call.clone(), page, records, is_first: false })
    }

    fn add_to(&self, pull: &mut Pull<'_>, nesting: &mut Nesting) -> Result<(), PullError> {
        for record in self.nested_records(nesting, pull.entry())? {
            pull.add_as(&record.json, &record.identity, record.mark.as_deref())?;
        }
        Ok(())
    }

    /// The API chooses by its rows, so a row's value for the watermark counts for the records in it.
    fn nested_records(&self, nesting: &mut Nesting, entry: &Value) -> Result<Vec<MarkedRecord>, PullError> {
        // A 204 has no body.
        let Ok(reply) = root(&self.page) else { return Ok(Vec::new()) };
        let carried = nesting.carried_from(reply);
        let own_mark = |json: &str| text_at(serde_json::from_str(json).ok()?, entry["watermark"]["field"].as_str()?);
        let mut marked = Vec::new();
        for row in &self.records {
            for NestedRecord { json, identity } in nesting.records_in(&row.json, &carried)? {
                let mark = row.mark.clone().or_else(|| own_mark(&json));
                marked.push(MarkedRecord { json, identity, mark });
            }
        }
        Ok(marked)
    }

    fn digests(&self) -> HashSet<u64> {
        self.records.iter().map(|record| record.digest).collect()
    }

    /// With a record in common, no row lies between the two.
    fn overlaps(&self, other: &Self) -> bool {
        !self.digests().is_disjoint(&other.digests())
    }

    /// Whether each place has the row that it had. A record may differ at every reading, as by a signed link in it.
    fn is_unmoved_from(&self, earlier: &Self) -> bool {
        let had = earlier.digests();
        let is_same_row = |(now, then): (&Record, &Record)| {
            now.digest == then.digest
                || (now.mark == then.mark && now.ids() == then.ids() && !had.contains(&now.digest))
        };
        self.records.len() == earlier.records.len() && self.records.iter().zip(&earlier.records).all(is_same_row)
    }
}

/// Reads and adds a page that goes by position. If a row leaves an earlier page meanwhile, another slides from this page
/// onto the previous one, and its value is too old for any later pull to ask for. So the previous page is read again.
async fn read_by_position(
    pull: &mut Pull<'_>,
    pager: &mut Pager<'_>,
    nesting: &mut Nesting,
    call: &Call,
    mut previous: Reading,
) -> Result<Reading, PullError> {
    let mut readings = 0;
    loop {
        let reading = Reading::fetch(pull, pager, nesting, call).await?;
        let again = Reading::fetch(pull, pager, nesting, &previous.call).await?;
        readings += 1;
        if again.is_unmoved_from(&previous) {
            reading.add_to(pull, nesting)?;
            return Ok(reading);
        }

        // Rows have moved. Both readings are kept, and must between them cover the gap.
        pull.advance.movement = pull.advance.movement.max(Movement::Followed);
        pull.seen.expect_copies();
        pager.forget_pages();
        reading.add_to(pull, nesting)?;
        again.add_to(pull, nesting)?;
        let has_kept_track = previous.is_first || again.overlaps(&previous);
        if reading.overlaps(&previous) || (has_kept_track && reading.overlaps(&again)) {
            return Ok(reading);
        }
        if !has_kept_track || readings == MOST_READINGS {
            pull.advance.movement = Movement::Lost;
            return Ok(reading);
        }
        previous = Reading { is_first: previous.is_first, ..again };
    }
}
