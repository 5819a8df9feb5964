//! A pull of records: replies come from the bucket or from the API, and records go into one JSON Lines file.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::mem::discriminant;
use std::time::Duration;

use cuttle_api_client::client::{Call, Client, Meaning, Reply};
use cuttle_shared::Result;
use cuttle_shared::file_name::Attributes;
use cuttle_shared::model::File;
use futures::future::BoxFuture;
use serde_json::Value;
use serde_json::value::{RawValue, to_raw_value};
use tempfile::NamedTempFile;

use crate::error::{PullError, temporary_file_error};
use crate::feed::FeedWriter;
use crate::login::Session;
use crate::seen::{Seen, digest};
use crate::state::{Draft, Feed};
use crate::stored_replies::{Page, StoredReplies};
use crate::watermark::{self, Advance, End, Movement, WrittenMark};
use crate::{draft, schedule};

/// Ends a paging that goes on for ever without repeating itself.
const MOST_REQUESTS: u64 = 100_000;

/// A kind's part of a pull: it fetches pages and adds their records. The same replies must lead it to the same
/// requests, because stored ones are played back by their order.
pub(crate) type ReadRecords = for<'a> fn(&'a mut Pull<'_>) -> BoxFuture<'a, Result<(), PullError>>;

/// Where a pull may get its replies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replies {
    StoredThenLive,
    StoredOnly,
}

/// All that a kind sees of a pull.
pub(crate) struct Pull<'a> {
    pub client: Client<'a>,
    pub draft: Draft,
    pub zone: jiff::tz::TimeZone,
    session: Session,
    stored: StoredReplies<'a>,
    replies: Replies,
    requests: u64,
    file: BufWriter<NamedTempFile>,
    /// The records in the file.
    new_rows: u64,
    /// All records, new or not, and those of them that have no value for the watermark.
    fetched: u64,
    unmarked: u64,
    pub advance: Advance,
    pub seen: Seen,
    /// Whether all replies show the source as it was at one moment, as a query's do.
    pub is_snapshot: bool,
    /// Whether a stored reply may be used only for the very request that it answered.
    pub notes_requests: bool,
    /// The paging's path, once a reply of any pull has had it.
    pub proven_path: Option<String>,
    pub warning: Option<String>,
}

/// Pulls a tenant's new records and delivers them as one file. Returns how many there were.
pub(crate) async fn pull_records<'a, 'b: 'a>(
    writer: &mut FeedWriter<'b>,
    client: Client<'a>,
    read: ReadRecords,
) -> Result<u64, PullError> {
    let draft = draft::resume_or_begin(writer, client.entry()).await?;
    let mut pull = Pull::new(writer, client, draft.clone(), Replies::StoredThenLive).await?;
    read(&mut pull).await?;
    pull.require_marks()?;
    if pull.is_empty() {
        // These replies must not be played back against the feed that they have changed.
        draft::discard(writer).await?;
        pull.update(&mut writer.feed);
        writer.commit().await?;
        return Ok(0);
    }
    let files = pull.stage(writer, &draft).await?;
    pull.update(&mut writer.feed);
    let may_have_skipped = pull.advance.movement == Movement::Lost;
    let seen = if pull.has_watermark() { pull.seen.into_digests(may_have_skipped) } else { Vec::new() };
    writer.deliver(&files, seen).await?;
    Ok(pull.new_rows)
}

impl<'a> Pull<'a> {
    pub(crate) async fn new(
        writer: &FeedWriter<'a>,
        client: Client<'a>,
        draft: Draft,
        replies: Replies,
    ) -> Result<Self> {
        let stored = StoredReplies::open(&*writer.chain.bucket, &draft).await?;
        let file = NamedTempFile::new().map_err(temporary_file_error)?;
        // Without a watermark, each pull is meant to deliver everything.
        let has_watermark = client.entry()["watermark"].is_object();
        let seen =
            if has_watermark && draft.range.is_none() { Seen::after(writer.seen().await?) } else { Seen::default() };
        Ok(Self {
            advance: Advance::new(draft.started, writer.feed.newest_mark.as_deref()),
            client,
            draft,
            zone: schedule::zone_of(&writer.tenant.entry),
            session: Session::default(),
            stored,
            replies,
            requests: 0,
            file: BufWriter::new(file),
            new_rows: 0,
            fetched: 0,
            unmarked: 0,
            seen,
            is_snapshot: false,
            notes_requests: false,
            proven_path: writer.feed.proven_path.clone(),
            warning: None,
        })
    }

    /// Checked, and with its references resolved. It holds secrets.
    pub(crate) fn entry(&self) -> &'a Value {
        self.client.entry()
    }

    /// Whether no record was new.
    pub(crate) fn is_empty(&self) -> bool {
        self.new_rows == 0
    }

    /// The value to ask for, if the source has a watermark.
    pub(crate) fn since(&self) -> Result<Option<String>, PullError> {
        if self.draft.range.is_some() {
            return self.end_of_range(End::From);
        }
        let stored = self.draft.watermark.as_deref().filter(|_| self.has_watermark());
        Ok(watermark::since(&self.entry()["watermark"], stored)?)
    }

    /// What a back-fill asks the API for at that end.
    pub(crate) fn end_of_range(&self, end: End) -> Result<Option<String>, PullError> {
        let Some(range) = &self.draft.range else { return Ok(None) };
        let settings = &self.entry()["watermark"];
        let sample = self.draft.watermark.as_deref().or(settings["start"].as_str());
        Ok(range.parameter(end, settings, sample, &self.zone, self.draft.started.timestamp())?)
    }

    /// The day on which the pull began, in the source's zone.
    pub(crate) fn today(&self) -> jiff::civil::Date {
        self.draft.started.timestamp().to_zoned(self.zone.clone()).date()
    }

    /// Fails if no record has a value for the watermark. Returns how many have none.
    pub(crate) fn require_marks(&self) -> Result<u64, PullError> {
        if self.fetched > 0 && self.unmarked == self.fetched {
            return Err(PullError::NoWatermarkValue);
        }
        Ok(self.unmarked)
    }

    /// The API has been asked for more than a back-fill's range.
    fn is_out_of_range(&self, mark: Option<&str>) -> Result<bool, PullError> {
        let Some(range) = self.draft.range.as_ref().filter(|_| self.has_watermark()) else { return Ok(false) };
        let Some(mark) = mark else { return Ok(true) };
        Ok(!range.holds(mark, &self.entry()["watermark"], &self.zone)?)
    }

    fn has_watermark(&self) -> bool {
        self.entry()["watermark"].is_object()
    }

    /// The next reply, which is stored before it is used. `pause` reads from it how long to wait before the next request.
    pub(crate) async fn fetch_paced(
        &mut self,
        call: &Call,
        meaning: fn(&Reply) -> Meaning,
        pause: fn(&Reply) -> Duration,
    ) -> Result<Page, PullError> {
        self.requests += 1;
        let request = self.notes_requests.then(|| digest(&format!("{} {:?}", call.url, call.body)));
        if let Some(page) = self.stored.play().await? {
            if page.request.is_some() && page.request != request {
                return Err(PullError::OtherRequest);
            }
            return Ok(page);
        }
        if self.replies == Replies::StoredOnly {
            return Err(PullError::ReplyNotStored);
        }
        if self.requests > MOST_REQUESTS {
            return Err(PullError::TooManyRequests(MOST_REQUESTS));
        }
        let reply = self.session.call(&mut self.client, call, meaning).await?;
        self.client.pause(pause(&reply));
        if reply.status == 202 {
            return Err(PullError::NoResultYet);
        }
        let page = Page { request, ..Page::from(&reply) };
        self.stored.record(self.session.without_token(&page).as_ref().unwrap_or(&page)).await?;
        Ok(page)
    }

    /// For an API whose status says all.
    pub(crate) async fn fetch(&mut self, call: &Call) -> Result<Page, PullError> {
        self.fetch_paced(call, |_| Meaning::ByStatus, |_| Duration::ZERO).await
    }

    /// Adds a record, unless the last pull had the very same. `mark` is its value for the watermark.
    pub(crate) fn add(&mut self, record: &str, mark: Option<&str>) -> Result<(), PullError> {
        self.add_known_as(record, record, None, mark)
    }

    /// As `add`, for a record that is known again by another text than its own.
    pub(crate) fn add_as(&mut self, record: &str, identity: &str, mark: Option<&str>) -> Result<(), PullError> {
        self.add_known_as(record, identity, None, mark)
    }

    /// As `add`, for a record that the last pull may have had as `formerly`, if an earlier release made that pull.
    pub(crate) fn add_with_former_spelling(
        &mut self,
        record: &str,
        formerly: Option<&str>,
        mark: Option<&str>,
    ) -> Result<(), PullError> {
        self.add_known_as(record, record, formerly, mark)
    }

    fn add_known_as(
        &mut self,
        record: &str,
        identity: &str,
        formerly: Option<&str>,
        mark: Option<&str>,
    ) -> Result<(), PullError> {
        if !record.starts_with('{') {
            return Err(PullError::RecordNotObject);
        }
        self.fetched += 1;
        if let Some(mark) = mark {
            self.advance.note(mark, self.is_snapshot || self.requests == 1);
        } else if self.has_watermark() {
            self.unmarked += 1;
        }
        if self.is_out_of_range(mark)? || !self.seen.is_new(identity, formerly) {
            return Ok(());
        }
        self.new_rows += 1;
        let labelled = self.with_tenant(record);
        // In JSON a line break is only ever white space.
        let line = labelled.as_deref().unwrap_or(record).replace(['\n', '\r'], " ");
        writeln!(self.file, "{line}").map_err(temporary_file_error)?;
        Ok(())
    }

    /// The record with its tenant's id, if there is one. Its members stay raw, so that numbers keep every digit.
    fn with_tenant(&self, record: &str) -> Option<String> {
        if self.draft.tenant.is_empty() {
            return None;
        }
        let field = self.entry()["tenantField"].as_str().unwrap_or("tenant");
        let tenant = to_raw_value(&self.draft.tenant).ok()?;
        let mut members: BTreeMap<String, &RawValue> = serde_json::from_str(record).ok()?;
        members.insert(field.to_owned(), &tenant);
        serde_json::to_string(&members).ok()
    }

    /// Gives the feed what this pull has found out. The watermark never goes back.
    fn update(&self, feed: &mut Feed) {
        let stored = self.draft.watermark.as_deref().map(WrittenMark::of);
        let newest_before = feed.newest_mark.as_deref().map(WrittenMark::of);
        let newest = self.advance.newest.clone().max(newest_before).max(stored.clone());
        feed.newest = newest.as_ref().and_then(|newest| newest.mark.time());
        feed.newest_mark = newest.map(|newest| newest.text);

        let reached = self.advance.reached().max(stored);
        // A start that is spelt as another kind of value cannot be compared.
        let is_comparable = |start: &WrittenMark| {
            reached.as_ref().is_some_and(|reached| discriminant(&reached.mark) == discriminant(&start.mark))
        };
        let start = self.entry()["watermark"]["start"].as_str().map(WrittenMark::of).filter(is_comparable);
        feed.watermark = reached.max(start).map(|watermark| watermark.text);

        feed.proven_path.clone_from(&self.proven_path);
        feed.warning.clone_from(&self.warning);
    }

    /// `draft` names the file. It is not the pull's own when the file is made anew from stored replies.
    pub(crate) async fn stage(&mut self, writer: &FeedWriter<'_>, draft: &Draft) -> Result<Vec<File>> {
        self.file.flush().map_err(temporary_file_error)?;
        let path = self.file.get_ref().path();
        writer.stage(&draft.name, &draft.generation, path, self.entry(), Attributes::default()).await
    }
}
