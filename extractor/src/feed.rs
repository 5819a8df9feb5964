//! Storing one tenant's feed and files. A file and the watermark that it moves are stored in one transaction, so a
//! crash leaves neither a gap nor a duplicate.

use std::path::Path;

use cuttle_api_client::config::destination::entries_of;
use cuttle_shared::file_name::Attributes;
use cuttle_shared::model::File;
use cuttle_shared::ports::{Topic, read_all};
use cuttle_shared::staging::{stage, stage_sibling};
use cuttle_shared::{Chain, Error, FORMAT_VERSION, Hint, Result, routes};
use serde_json::Value;

use crate::definition::{Definition, Tenant};
use crate::random::random_id;
use crate::state::{Feed, PulledFile, Source};

/// Keeps the source's document small.
const MOST_FILES: usize = 1000;

/// Who has a source's lease, and for which run. The default is nobody's, and can commit nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct RunLease<'a> {
    pub holder: &'a str,
    pub round: u64,
}

/// A tenant's feed in memory, and the only way to store it.
pub(crate) struct FeedWriter<'a> {
    pub chain: &'a Chain,
    pub definition: &'a Definition,
    pub lease: RunLease<'a>,
    /// A pull goes by its client's entry rather than this one's: that is checked and has its references resolved.
    pub tenant: Tenant,
    pub feed: Feed,
}

impl<'a> FeedWriter<'a> {
    /// The feed is that of a tenant never pulled, until `reload`.
    pub(crate) fn new(chain: &'a Chain, definition: &'a Definition, lease: RunLease<'a>, tenant: Tenant) -> Self {
        let feed = Feed { id: Feed::id_of(&definition.name, &tenant.id), ..Feed::default() };
        Self { chain, definition, lease, tenant, feed }
    }

    /// Takes the ledger's feed, if it has one. That also drops the changes of a step that has failed.
    pub(crate) async fn reload(&mut self) -> Result<()> {
        if let Some(stored) = self.chain.store.get(&self.feed.id).await? {
            self.feed = stored;
        }
        Ok(())
    }

    /// Puts a local file in the bucket, once for each entry of `to`, where the chain does not see it yet.
    pub(crate) async fn stage(
        &self,
        name: &str,
        generation: &str,
        path: &Path,
        entry: &Value,
        mut attributes: Attributes,
    ) -> Result<Vec<File>> {
        let mut entries = entries_of(&entry["to"]);
        let name = format!("{}{name}", self.chain.settings.outbound);
        if entries.is_empty() {
            // Left to the initiator, the siblings would not be among the files that `after` waits for.
            entries = routes::entries(self.chain, &name, &attributes).await?;
        }
        if let Some(to) = entries.first() {
            attributes.send_to(to);
        }
        attributes.appended.extend(self.tenant.placeholders());
        let mut files = vec![stage(self.chain, &name, generation, path, attributes).await?];
        for entry in entries.iter().skip(1) {
            files.push(stage_sibling(self.chain, &files[0], entry).await?);
        }
        Ok(files)
    }

    /// The digests that the last `deliver` has stored. They are in the bucket, as a document is too small for them.
    pub(crate) async fn seen(&self) -> Result<Vec<u64>> {
        let Some(name) = &self.feed.seen else { return Ok(Vec::new()) };
        let stored = read_all(&*self.chain.bucket, name, 0..u64::MAX).await?;
        let (digests, _) = stored.as_chunks();
        Ok(digests.iter().map(|bytes| u64::from_le_bytes(*bytes)).collect())
    }

    /// Stores the feed as it now is and what counts as seen from now on, and with them gives the chain staged files.
    pub(crate) async fn deliver(&mut self, files: &[File], seen: Vec<u64>) -> Result<()> {
        // The digests get a new object, since the old one must hold until the commit has passed.
        let unique = match files.first() {
            Some(file) => file.id.to_string(),
            None => random_id()?,
        };
        let name = format!("work/sources/{}/{unique}_v{FORMAT_VERSION}.seen", self.feed.id);
        let old = if seen.is_empty() {
            self.feed.seen.take()
        } else {
            self.chain.bucket.put(&name, seen.iter().flat_map(|digest| digest.to_le_bytes()).collect()).await?;
            self.feed.seen.replace(name.clone())
        };

        if let Some((file, siblings)) = files.split_first() {
            self.feed.last_file = Some(file.id.clone());
            self.feed.last_siblings = siblings.iter().map(|sibling| sibling.id.clone()).collect();
            self.feed.draft = None;
        }
        self.commit_with(files).await?;
        for file in files {
            self.chain.hint(Topic::Files, [Hint::File(file.id.clone())]).await;
        }

        let kept_for_trials = self.feed.before_trials.as_ref().and_then(|position| position.seen.as_ref());
        if let Some(old) = old
            && old != name
            && Some(&old) != kept_for_trials
        {
            self.chain.bucket.delete(&old).await?;
        }
        Ok(())
    }

    /// Gives the chain staged files, and leaves the feed as it is.
    pub(crate) async fn deliver_aside(&self, files: &[File]) -> Result<()> {
        let mut tx = self.chain.store.begin();
        for file in files {
            tx.put(file)?;
        }
        // Their ids are new, so nobody else can have written first.
        tx.commit().await?;
        self.chain.hint(Topic::Files, files.iter().map(|file| Hint::File(file.id.clone())).collect::<Vec<_>>()).await;
        Ok(())
    }

    /// Stores the feed, unless the lease has passed to someone else.
    pub(crate) async fn commit(&self) -> Result<()> {
        self.commit_with(&[]).await
    }

    async fn commit_with(&self, files: &[File]) -> Result<()> {
        let mut tx = self.chain.store.begin();
        loop {
            let mut source: Source = tx.require(&self.definition.name).await?;
            if !source.is_held_by(self.lease.holder) {
                return Err(Error::Unavailable(format!("another process has taken over the pull of {}", source.id)));
            }
            for file in files {
                if self.chain.store.get::<File>(&file.id).await?.is_some() {
                    continue;
                }
                let tenant = self.tenant.id.clone();
                source.files.push(PulledFile { id: file.id.clone(), tenant, round: self.lease.round });
                let excess = source.files.len().saturating_sub(MOST_FILES);
                source.files.drain(..excess);
                tx.put(file)?;
            }
            // A document that is put without having been read must be new.
            tx.get::<Feed>(&self.feed.id).await?;
            tx.put(&self.feed)?;
            tx.put(&source)?;
            if tx.commit().await? {
                return Ok(());
            }
        }
    }
}
