//! Replies that belong to no file, and so would never expire: those of a pull that failed, or of a back-fill.

use std::cmp::Reverse;
use std::time::Duration;

use cuttle_shared::model::File;
use cuttle_shared::{Chain, FileId, Result, Time, document};
use serde::{Deserialize, Serialize};

use crate::state::{Draft, Feed};
use crate::stored_replies::{self, StoredReplies};

const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);
/// A source that fails every minute must not fill the bucket.
const MOST_OF_A_FEED: usize = 3;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct LooseReplies {
    /// The id that the pull's file would have had.
    id: FileId,
    feed: String,
    since: Time,
    has_failed: bool,
}
document!(LooseReplies, "Replies");

async fn note(chain: &Chain, draft: &Draft, has_failed: bool) -> Result<()> {
    let feed = Feed::id_of(&draft.source, &draft.tenant);
    let loose = LooseReplies { id: draft.file.clone(), feed, since: chain.now(), has_failed };
    chain.store.replace(&draft.file, Some(&loose)).await
}

/// For a pull that no feed knows of. If it is killed, its replies expire.
pub(crate) async fn note_begun(chain: &Chain, draft: &Draft) -> Result<()> {
    note(chain, draft, false).await
}

/// Keeps the replies of a pull that has failed, in place of the feed's oldest. Returns their id, unless there are none.
pub(crate) async fn keep_failed(chain: &Chain, draft: &Draft) -> Result<Option<FileId>> {
    if !StoredReplies::has_any(&*chain.bucket, &draft.file).await? {
        let_go(chain, &draft.file).await?;
        return Ok(None);
    }
    note(chain, draft, true).await?;
    let feed = Feed::id_of(&draft.source, &draft.tenant);
    let mut failed: Vec<LooseReplies> = chain.store.all("").await?;
    failed.retain(|loose| loose.feed == feed && loose.has_failed && loose.id != draft.file);
    failed.sort_by_key(|loose| Reverse(loose.since));
    for oldest in failed.iter().skip(MOST_OF_A_FEED - 1) {
        let_go(chain, &oldest.id).await?;
    }
    Ok(Some(draft.file.clone()))
}

/// They hold records, so they are kept no longer than files are.
pub(crate) async fn expire(chain: &Chain) -> Result<()> {
    let kept_for = chain.settings.retention.map_or(KEPT_FOR, |retention| retention.min(KEPT_FOR));
    for loose in chain.store.all::<LooseReplies>("").await? {
        if chain.now().since(loose.since) >= kept_for {
            let_go(chain, &loose.id).await?;
        }
    }
    Ok(())
}

/// Deletes the replies, unless their pull has made its file after all. They then go when that does.
pub(crate) async fn let_go(chain: &Chain, id: &FileId) -> Result<()> {
    if chain.store.get::<File>(id).await?.is_none() {
        StoredReplies::delete(&*chain.bucket, id).await?;
    }
    chain.store.replace::<LooseReplies>(id, None).await
}

pub(crate) fn describe(feed: &str, id: &FileId) -> String {
    format!("{feed}: the replies of the failed pull are in the bucket, in {}", stored_replies::folder(id))
}
