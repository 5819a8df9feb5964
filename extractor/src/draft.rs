//! Beginning, resuming and discarding a pull whose file has not been stored yet.

use cuttle_shared::model::File;
use cuttle_shared::{FileId, Result};
use serde_json::Value;

use crate::feed::FeedWriter;
use crate::random::random_id;
use crate::state::{Draft, RESUME_WITHIN};
use crate::stored_replies::StoredReplies;
use crate::watermark::Range;

/// A pull that was at work for longer than this may have been stopped by a deadline.
const LONG_PULL_SECONDS: u64 = 240;
/// Its pages are taken to fit those that follow within this time.
const SHORT_PAUSE_SECONDS: u64 = 180;

/// The interrupted pull, or else a new one. That is stored before its first request, so that its replies can be found.
pub(crate) async fn resume_or_begin(writer: &mut FeedWriter<'_>, entry: &Value) -> Result<Draft> {
    if let Some(draft) = &writer.feed.draft
        && draft.entry == writer.tenant.entry_digest()
        && may_resume(writer, draft, entry).await?
    {
        return Ok(draft.clone());
    }
    discard(writer).await?;
    let draft = new(writer, entry, None)?;
    writer.feed.draft = Some(draft.clone());
    writer.commit().await?;
    Ok(draft)
}

/// It has the id of its file from the start, because the replies are stored under that.
pub(crate) fn new(writer: &FeedWriter<'_>, entry: &Value, range: Option<Range>) -> Result<Draft> {
    let chain = writer.chain;
    let generation = random_id()?;
    let stamp = chain.now().timestamp().strftime("%Y-%m-%dT%H.%M.%SZ");
    let kind = if range.is_some() { "_backfill" } else { "" };
    let name = format!("{}{kind}_{stamp}.jsonl", writer.feed.id.replace('.', "_"));
    Ok(Draft {
        file: FileId::of(chain.bucket.name(), &format!("{}{name}", chain.settings.outbound), &generation),
        name,
        generation,
        started: chain.now(),
        watermark: writer.feed.watermark.clone(),
        tenant: writer.tenant.id.clone(),
        source: writer.definition.name.clone(),
        entry: writer.tenant.entry_digest(),
        // Without a watermark, the next pull gets whatever this one skips.
        rereads_pages: entry["watermark"].is_object(),
        range,
    })
}

/// Deletes the replies of a pull that has made no file, since they would otherwise never expire.
pub(crate) async fn discard(writer: &mut FeedWriter<'_>) -> Result<()> {
    let Some(draft) = writer.feed.draft.take() else { return Ok(()) };
    StoredReplies::delete(&*writer.chain.bucket, &draft.file).await
}

/// Pages that go by position shift as records change, so stored ones may not fit those that follow. Such a pull starts
/// again, unless it was at work for minutes until just now: one that outlasts every deadline must still get to its end.
async fn may_resume(writer: &FeedWriter<'_>, draft: &Draft, entry: &Value) -> Result<bool> {
    let now = writer.chain.now();
    let replies = writer.chain.bucket.list(&File::work_prefix(&draft.file)).await?;
    let last_reply = replies.iter().map(|reply| reply.updated).max().unwrap_or(draft.started);
    let is_stable = entry["kind"] == "bigquery" || entry["paging"]["cursor"].is_string();
    let was_long = last_reply.since(draft.started).as_secs() > LONG_PULL_SECONDS;
    let only_paused = was_long && now.since(last_reply).as_secs() < SHORT_PAUSE_SECONDS;
    // After the clock has been set back, its start no longer tells which values are from before it.
    let is_recent = draft.started <= now && now.since(draft.started) < RESUME_WITHIN;
    Ok(is_recent && (is_stable || only_paused))
}
