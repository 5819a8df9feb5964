//! Noticing that the ledger is gone while the bucket shows that files were sent. A fresh ledger would forget their
//! unsent records, and send again what has been delivered.
//!
//! A ledger is marked as in use before anything is put in its bucket. Each check therefore looks at the ledger once more
//! after the bucket, and never takes a process that is making the installation for a loss.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use cuttle_shared::embedded::{self, Folder};
use cuttle_shared::model::{ApiConfig, File};
use cuttle_shared::ports::{Bucket, Index, Query};
use cuttle_shared::{Chain, FileId, OWN_FOLDERS, Result, Time};
use serde::{Deserialize, Serialize};

/// Says that this ledger is the one that goes with the bucket. It never expires.
#[derive(Serialize, Deserialize)]
struct Installation {
    id: String,
    since: Time,
}
cuttle_shared::document!(Installation, "Installation");

const INSTALLATION_ID: &str = "installation";

/// In Cloud Storage, tells Cuttle's bucket from one that only Tentacles has used: both have a `processed/`.
const BUCKET_MARK: &str = "work/installation";

/// Where a ledger is expected.
#[derive(Debug)]
pub(crate) enum LedgerPlace {
    Sqlite(PathBuf),
    Firestore { namespace: String },
}

#[derive(Debug)]
pub(crate) struct LostLedger {
    pub place: LedgerPlace,
    /// An object of the bucket that the ledger should know of.
    pub object: String,
}

impl std::fmt::Display for LostLedger {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (ledger, options) = match &self.place {
            LedgerPlace::Sqlite(path) => (path.display().to_string(), "--home"),
            LedgerPlace::Firestore { namespace } => {
                (format!("Firestore, namespace {namespace}"), "--namespace, --database and --bucket")
            }
        };
        write!(
            formatter,
            "the ledger ({ledger}) is missing or empty, but its bucket has been used: it holds {}. \
             Without the ledger, what was delivered and what is pending is unknown, so nothing is sent.\n\
             Restore the ledger from a backup, or check {options}. Or add --accept-new-ledger once, to go on without \
             it: unfinished files are then forgotten, files sent before count as new, and sources start over.",
            self.object
        )
    }
}

impl std::error::Error for LostLedger {}

/// The object that shows a home's ledger file to be lost. This opens no database: SQLite would make a new one in the
/// way of the backup, and discard the old one's write-ahead log.
pub(crate) async fn evidence_in_home(home: &Path) -> Result<Option<String>> {
    let has_ledger = || embedded::ledger_path(home).metadata().is_ok_and(|ledger| ledger.len() > 0);
    if has_ledger() {
        return Ok(None);
    }
    let objects = own_objects(&Folder::new(&home.join("bucket"))).await?;
    if has_ledger() {
        return Ok(None);
    }
    Ok(objects.into_iter().next())
}

/// The object that shows an open ledger not to be the one that the bucket was used with.
pub(crate) async fn evidence(chain: &Chain, is_cloud: bool) -> Result<Option<String>> {
    if is_in_use(chain).await? {
        return Ok(None);
    }
    let mut objects = own_objects(&*chain.bucket).await?;
    if is_cloud {
        objects.retain(|name| is_named_by_cuttle(name));
    }
    // The services record a dropped file even if no config is stored.
    let files: Vec<File> = chain.store.all("").await?;
    let ids: BTreeSet<&str> = files.iter().map(|file| &*file.id).collect();
    let places: BTreeSet<&str> = files.iter().map(|file| file.object.as_str()).collect();
    objects.retain(|name| !places.contains(name.as_str()) && !ids.contains(subfolder(name)));
    if is_in_use(chain).await? {
        return Ok(None);
    }
    Ok(objects.into_iter().next())
}

pub(crate) async fn mark_in_use(chain: &Chain, is_cloud: bool) -> Result<()> {
    if chain.store.get::<Installation>(INSTALLATION_ID).await?.is_none() {
        let installation = Installation { id: INSTALLATION_ID.into(), since: chain.now() };
        chain.store.replace(INSTALLATION_ID, Some(&installation)).await?;
    }
    // Whoever may only store the config need not be able to write to the bucket.
    if is_cloud && let Err(error) = mark_bucket(&*chain.bucket).await {
        tracing::debug!("the bucket is not marked as Cuttle's: {error}");
    }
    Ok(())
}

async fn mark_bucket(bucket: &dyn Bucket) -> Result<()> {
    if bucket.head(BUCKET_MARK, None).await?.is_none() {
        bucket.put(BUCKET_MARK, "Cuttle keeps a ledger of this bucket in Firestore.\n".into()).await?;
    }
    Ok(())
}

/// A ledger from before there was a mark is known by its stored config.
async fn is_in_use(chain: &Chain) -> Result<bool> {
    if chain.store.get::<Installation>(INSTALLATION_ID).await?.is_some() {
        return Ok(true);
    }
    let configs: Vec<ApiConfig> = chain.store.list(Query::by(Index::Id, 1)).await?;
    Ok(!configs.is_empty())
}

/// The names in the folders that Cuttle writes to, without the hidden files that a file manager leaves.
async fn own_objects(bucket: &dyn Bucket) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for folder in OWN_FOLDERS {
        let objects = bucket.list(&format!("{folder}/")).await?;
        names.extend(objects.into_iter().map(|object| object.name).filter(|name| !name.contains("/.")));
    }
    Ok(names)
}

/// `ID` of `work/ID/…`.
fn subfolder(name: &str) -> &str {
    name.split('/').nth(1).unwrap_or_default()
}

/// Whether neither Tentacles nor a person would have given an object this name.
fn is_named_by_cuttle(name: &str) -> bool {
    let folder = subfolder(name);
    let is_file_id = folder.len() == FileId::of("", "", "").len() && folder.chars().all(|c| c.is_ascii_hexdigit());
    is_file_id || name == BUCKET_MARK || name.starts_with("work/sources/")
}
