//! One reading of a page, and reading pages again so that rows which move between them are not skipped.

use std::collections::{BTreeMap, HashSet};

use cuttle_api_client::client::{Call, Client};
use serde_json::Value;
use serde_json::value::RawValue;

use super::nested::{NestedRecord, Nesting};
use crate::error::PullError;
use crate::json_path::text_at;
use crate::kinds::paging::{Pager, root};
use crate::pull::Pull;
use crate::seen::digest;
use crate::stored_replies::Page;
use crate::watermark::Movement;

/// How often two neighbouring pages are read before their rows are given up as too restless.
const MOST_READINGS: usize = 5;

/// A row of a page, with what is needed to recognise it at another reading.
pub(super) struct Record {
    pub json: Box<RawValue>,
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

pub(super) struct MarkedRecord {
    pub json: String,
    identity: String,
    pub mark: Option<String>,
}

/// A page as it was at one moment.
pub(super) struct Reading {
    pub call: Call,
    pub page: Page,
    pub records: Vec<Record>,
    /// No row can move to a page before it.
    pub is_first: bool,
}

impl Reading {
    pub(super) async fn fetch(
        pull: &mut Pull<'_>,
        pager: &Pager<'_>,
        nesting: &Nesting,
        call: &Call,
    ) -> Result<Self, PullError> {
        let page = pull.fetch(call).await?;
        Self::of(page, &pull.client, pager, nesting, call)
    }

    pub(super) fn of(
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

    pub(super) fn add_to(&self, pull: &mut Pull<'_>, nesting: &mut Nesting) -> Result<(), PullError> {
        for record in self.nested_records(nesting, pull.entry())? {
            pull.add_as(&record.json, &record.identity, record.mark.as_deref())?;
        }
        Ok(())
    }

    /// The API chooses by its rows, so a row's value for the watermark counts for the records in it.
    pub(super) fn nested_records(&self, nesting: &mut Nesting, entry: &Value) -> Result<Vec<MarkedRecord>, PullError> {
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
pub(super) async fn read_by_position(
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
