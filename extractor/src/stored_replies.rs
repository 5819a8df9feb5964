//! The replies of one pull, stored as received and in order. Playing them back goes on after a crash, and makes a
//! file anew without the API. They are kept with the file's own work, and go when it does.

use std::collections::BTreeSet;

use bytes::Bytes;
use cuttle_api_client::client::Reply;
use cuttle_shared::model::File;
use cuttle_shared::ports::{Bucket, read_all};
use cuttle_shared::{Error, FileId, Result};
use serde::{Deserialize, Serialize};

use crate::state::Draft;

/// What a kind may read of a reply. All but the body is its head, which is stored only if it says something.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Page {
    /// Not a success, and left to the kind to deal with.
    pub refused: bool,
    /// A 204.
    pub no_content: bool,
    /// The `Link` headers.
    pub links: String,
    /// A digest of its request, for a kind whose replies do not show what they answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<u64>,
    #[serde(skip)]
    pub body: Bytes,
}

impl From<&Reply> for Page {
    fn from(reply: &Reply) -> Self {
        let links: Vec<_> = reply.headers.get_all("link").iter().filter_map(|link| link.to_str().ok()).collect();
        Self {
            refused: !reply.is_success(),
            no_content: reply.status == 204,
            links: links.join(","),
            request: None,
            body: reply.body.clone(),
        }
    }
}

/// A reply is known by its number alone, so `play` is called once for each request.
pub(crate) struct StoredReplies<'a> {
    bucket: &'a dyn Bucket,
    folder: String,
    /// The objects that were there when the pull began or was resumed.
    stored: BTreeSet<String>,
    position: u64,
}

pub(crate) fn folder(file: &FileId) -> String {
    format!("{}replies/", File::work_prefix(file))
}

/// The draft, which tells how the replies were asked for.
const DRAFT_NAME: &str = "pull_v1.json";

impl<'a> StoredReplies<'a> {
    /// Stores the draft too, since the feed forgets it once the file is made.
    pub(crate) async fn open(bucket: &'a dyn Bucket, draft: &Draft) -> Result<Self> {
        let folder = folder(&draft.file);
        bucket.put(&format!("{folder}{DRAFT_NAME}"), serde_json::json!(draft).to_string().into()).await?;
        let stored = bucket.list(&folder).await?.into_iter().map(|object| object.name).collect();
        Ok(Self { bucket, folder, stored, position: 0 })
    }

    /// `None` if no pull has made that file, or its replies have expired.
    pub(crate) async fn draft_of(bucket: &dyn Bucket, file: &FileId) -> Result<Option<Draft>> {
        match read_all(bucket, &format!("{}{DRAFT_NAME}", folder(file)), 0..u64::MAX).await {
            Err(Error::Missing(_)) => Ok(None),
            read => Ok(serde_json::from_slice(&read?).ok()),
        }
    }

    pub(crate) async fn has_any(bucket: &dyn Bucket, file: &FileId) -> Result<bool> {
        Ok(bucket.list(&folder(file)).await?.iter().any(|object| !object.name.ends_with(DRAFT_NAME)))
    }

    /// For a pull that has made no file.
    pub(crate) async fn delete(bucket: &dyn Bucket, file: &FileId) -> Result<()> {
        for reply in bucket.list(&File::work_prefix(file)).await? {
            bucket.delete(&reply.name).await?;
        }
        Ok(())
    }

    fn body_name(&self) -> String {
        format!("{}{:06}.json", self.folder, self.position)
    }

    fn head_name(&self) -> String {
        format!("{}{:06}.head", self.folder, self.position)
    }

    /// The next reply, if it is stored.
    pub(crate) async fn play(&mut self) -> Result<Option<Page>> {
        self.position += 1;
        let body = self.body_name();
        if !self.stored.contains(&body) {
            return Ok(None);
        }
        let head = self.head_name();
        let mut page = Page::default();
        if self.stored.contains(&head) {
            page = serde_json::from_slice(&read_all(self.bucket, &head, 0..u64::MAX).await?)
                .map_err(|_| Error::Invalid(format!("{head} is damaged")))?;
        }
        page.body = read_all(self.bucket, &body, 0..u64::MAX).await?;
        Ok(Some(page))
    }

    /// Stores the reply that `play` did not have. The body goes last, as it is what counts as there.
    pub(crate) async fn record(&self, page: &Page) -> Result<()> {
        let head = self.head_name();
        let has_head = page.refused || page.no_content || !page.links.is_empty() || page.request.is_some();
        // A crash may have left the head of another reply.
        if has_head || self.stored.contains(&head) {
            self.bucket.put(&head, serde_json::json!(page).to_string().into()).await?;
        }
        self.bucket.put(&self.body_name(), page.body.clone()).await
    }
}
