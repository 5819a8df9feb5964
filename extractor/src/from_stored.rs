//! Making a file anew from the replies of an earlier pull, with no request to the API.

use cuttle_shared::model::File;
use cuttle_shared::staging::first_sibling_id;
use cuttle_shared::{Error, FileId, Result};

use crate::definition::Definition;
use crate::draft;
use crate::error::PullError;
use crate::extractor::Extractor;
use crate::feed::{FeedWriter, RunLease};
use crate::kinds::{self, Reader};
use crate::pull::{Pull, Replies};
use crate::stored_replies::StoredReplies;
use crate::tenant::resolve_entry;

impl Extractor {
    /// A new file with every record of an earlier pull's replies, as the config now reads them. The watermark stays.
    pub async fn from_stored(&self, name: &str, file: &FileId) -> Result<Option<File>> {
        Ok(self.files_from_stored(name, file).await?.into_iter().next())
    }

    /// Whether a pull's replies are kept under this id. Those of a failed pull have no file.
    pub async fn has_replies(&self, id: &FileId) -> Result<bool> {
        Ok(StoredReplies::draft_of(&*self.chain.bucket, id).await?.is_some())
    }

    /// As `from_stored`, and returns the file of each destination.
    pub async fn files_from_stored(&self, name: &str, file: &FileId) -> Result<Vec<File>> {
        let chain = &self.chain;
        let definition = Definition::load(chain, name).await?;
        let not_stored = || Error::Invalid(format!("no replies of {name} are stored with the file {file}"));
        // Siblings share the replies of the first.
        let first = chain.store.get::<File>(file).await?.as_ref().map(first_sibling_id);
        let earlier = StoredReplies::draft_of(&*chain.bucket, first.as_ref().unwrap_or(file)).await?;
        let earlier = earlier.filter(|draft| draft.source == name).ok_or_else(not_stored)?;
        let tenant = definition.tenants().into_iter().find(|tenant| tenant.id == earlier.tenant);
        let tenant = tenant.ok_or_else(not_stored)?;
        if earlier.range.is_some() {
            definition.refuse_replacing(&tenant.id)?;
        }
        let Some(Reader::Records(read)) = kinds::find(&definition.kind).map(|kind| kind.reader) else {
            return Err(not_stored());
        };

        // The feed is neither loaded nor stored: no record counts as seen, and no lease is needed.
        let writer = FeedWriter::new(chain, &definition, RunLease::default(), tenant);
        let (_, mut line) = resolve_entry(self, &writer).await.map_err(invalid)?;
        let client = line.client().await.map_err(invalid)?;
        let mut pull = Pull::new(&writer, client, earlier, Replies::StoredOnly).await?;
        read(&mut pull).await.map_err(invalid)?;
        if pull.is_empty() {
            return Ok(Vec::new());
        }

        let draft = draft::new(&writer, pull.entry(), pull.draft.range.clone())?;
        let files = pull.stage(&writer, &draft).await?;
        writer.deliver_aside(&files).await?;
        Ok(files)
    }
}

/// The same replies would fail in the same way again.
fn invalid(error: impl Into<PullError>) -> Error {
    Error::Invalid(error.into().to_string())
}
