//! A back-fill: one file for each tenant with a range of its past. Nothing that a run stores is changed.

use std::time::Duration;

use cuttle_shared::model::File;
use cuttle_shared::{Error, Result};
use serde::Deserialize;

use crate::definition::{Definition, Tenant};
use crate::error::PullError;
use crate::extractor::Extractor;
use crate::feed::{FeedWriter, RunLease};
use crate::kinds::{self, Reader};
use crate::pull::{Pull, ReadRecords, Replies};
use crate::run::{Pulled, Work};
use crate::state::{Draft, Source};
use crate::tenant::resolve_entry;
use crate::watermark::{Range, RangeError};
use crate::{draft, loose_replies, schedule};

/// What to read. Both ends are in it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BackFill {
    pub source: String,
    pub from: String,
    pub until: String,
    /// All of them, if it is empty.
    #[serde(default)]
    pub tenants: Vec<String>,
}

/// A back-fill that has passed every check that needs no request.
struct Plan {
    definition: Definition,
    read: ReadRecords,
    ranges: Vec<(Tenant, Range)>,
}

impl Extractor {
    /// Fails if `back_fill` would refuse it.
    pub async fn check_back_fill(&self, asked: &BackFill) -> Result<()> {
        self.plan(asked).await.map(drop)
    }

    /// Waits up to `wait` for a run that is going on. One tenant that fails stops no other.
    pub async fn back_fill(&self, asked: &BackFill, wait: Duration) -> Result<Pulled> {
        let plan = self.plan(asked).await?;
        let name = &asked.source;
        let (holder, _) = self.wait_for_lease(&plan.definition, Work::BackFill, wait).await?;
        let mut pulled = Pulled::default();
        let lost = tokio::select! {
            () = self.fill_each(&plan, &mut pulled) => None,
            lost = self.keep_lease(name, &holder) => Some(lost),
        };
        // From here on nothing may hide the files that were made, or the caller would ask for them again.
        pulled.errors.extend(lost.map(|lost| lost.to_string()));
        let free = |source: &mut Source| source.holder.take().is_some_and(|(theirs, _)| theirs == holder);
        if let Err(error) = self.chain.store.update(name, free).await {
            tracing::warn!("the lease of {name} is left to run out: {error}");
        }
        Ok(pulled)
    }

    async fn plan(&self, asked: &BackFill) -> Result<Plan> {
        let definition = Definition::load(&self.chain, &asked.source).await?;
        let refuse = |why: &str| Error::Invalid(format!("{} cannot be back-filled: {why}", asked.source));
        let Some(Reader::Records(read)) = kinds::find(&definition.kind).map(|kind| kind.reader) else {
            return Err(refuse("it takes whole files, each version once"));
        };
        let mut tenants = definition.tenants();
        if let Some(unknown) = asked.tenants.iter().find(|id| !tenants.iter().any(|tenant| tenant.id == **id)) {
            return Err(refuse(&format!("it has no tenant {unknown:?}")));
        }
        tenants.retain(|tenant| asked.tenants.is_empty() || asked.tenants.contains(&tenant.id));

        let goes_by_days = matches!(definition.kind.as_str(), "meta_insights" | "klaviyo");
        let unusable = |error: RangeError| refuse(&error.to_string());
        let mut ranges = Vec::new();
        for tenant in tenants {
            let range = Range::new(&asked.from, &asked.until, &schedule::zone_of(&tenant.entry)).map_err(unusable)?;
            if goes_by_days {
                range.days().map_err(unusable)?;
            } else if !tenant.entry["watermark"].is_object() {
                return Err(refuse("it has no `watermark`, by which a record's place in the range is known"));
            }
            definition.refuse_replacing(&tenant.id)?;
            ranges.push((tenant, range));
        }
        Ok(Plan { definition, read, ranges })
    }

    async fn fill_each(&self, plan: &Plan, pulled: &mut Pulled) {
        for (tenant, range) in &plan.ranges {
            let mut writer = FeedWriter::new(&self.chain, &plan.definition, RunLease::default(), tenant.clone());
            if let Err(error) = self.fill(&mut writer, plan.read, range, pulled).await {
                pulled.errors.push(format!("{}: {error}", writer.feed.id));
            }
        }
    }

    async fn fill(
        &self,
        writer: &mut FeedWriter<'_>,
        read: ReadRecords,
        range: &Range,
        pulled: &mut Pulled,
    ) -> Result<(), PullError> {
        // The watermark is read only to learn how the API spells its values.
        writer.reload().await?;
        let draft = draft::new(writer, &writer.tenant.entry, Some(range.clone()))?;
        loose_replies::note_begun(&self.chain, &draft).await?;
        match self.make_files(writer, read, &draft, &mut pulled.warnings).await {
            Ok(files) => {
                pulled.files.extend(files);
                // If this fails, it is done when they expire.
                let _ = loose_replies::let_go(&self.chain, &draft.file).await;
                Ok(())
            }
            Err(error) => {
                if let Ok(Some(id)) = loose_replies::keep_failed(&self.chain, &draft).await {
                    pulled.warnings.push(loose_replies::describe(&writer.feed.id, &id));
                }
                Err(error)
            }
        }
    }

    async fn make_files(
        &self,
        writer: &FeedWriter<'_>,
        read: ReadRecords,
        draft: &Draft,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<File>, PullError> {
        let (kind, mut line) = resolve_entry(self, writer).await?;
        let client = line.client().await?;
        (kind.check)(client.entry())?;
        let mut pull = Pull::new(writer, client, draft.clone(), Replies::StoredThenLive).await?;
        read(&mut pull).await?;
        let id = &writer.feed.id;
        let unmarked = pull.require_marks()?;
        if unmarked > 0 {
            warnings.push(format!("{id}: records with no value for `watermark.field` are in no range: {unmarked}"));
        }
        warnings.extend(pull.warning.as_ref().map(|warning| format!("{id}: {warning}")));
        if pull.is_empty() {
            return Ok(Vec::new());
        }
        let files = pull.stage(writer, draft).await?;
        writer.deliver_aside(&files).await?;
        Ok(files)
    }
}
