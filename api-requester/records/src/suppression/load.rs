//! Giving an entry's input the list as it is now. A process reads each version of the file once.

use std::sync::Arc;

use cuttle_api_client::config::file::SUPPRESS;
use cuttle_api_client::outcome::Trouble;
use cuttle_shared::model::Setting;
use cuttle_shared::ports::{Bucket, read_all};
use cuttle_shared::{Error, Store};
use phonenumber::country::Id;
use tokio::sync::Mutex;

use super::heeded::HeededList;
use super::list::{List, ListError, MOST_BYTES};
use super::section::Section;
use crate::fields::Suppression;
use crate::input::Input;

#[derive(PartialEq, Eq)]
struct ObjectVersion {
    bucket: String,
    name: String,
    generation: String,
}

struct Cached {
    object: ObjectVersion,
    /// Entries may differ in the region that they lend to the list.
    region: Option<Id>,
    list: Result<Arc<List>, ListError>,
}

/// It stays locked while a file is read, so turns that begin together read it once.
static CACHE: Mutex<Vec<Cached>> = Mutex::const_new(Vec::new());

impl Input {
    /// Reads the list that the stored config's `suppress` names, if it applies to this entry. `Trouble::Setup` if there
    /// is one that cannot be heeded.
    pub async fn load_suppression(&mut self, ledger: &Store, bucket: &dyn Bucket) -> Result<(), Trouble> {
        let applies = match self.fields.suppression {
            Suppression::ByFields => self.fields.has_meanings() || self.fields.root.has_hashed(),
            Suppression::Always | Suppression::Impossible => true,
            Suppression::Never => false,
        };
        if !applies {
            return Ok(());
        }
        let Some(setting) = ledger.get::<Setting>(SUPPRESS).await? else { return Ok(()) };
        let damaged = || Trouble::Setup("the stored `suppress` is damaged: store the config again".into());
        let (file, region) = match serde_json::from_str(&setting.json).map_err(|_| damaged())? {
            Section::Usable { file, phone_region } => (file, phone_region),
            Section::Unusable(why) => {
                return Err(Trouble::Setup(format!("the config's `suppress` is unusable: {why}")));
            }
        };
        if self.fields.suppression == Suppression::Impossible {
            return Err(Trouble::Setup(format!(
                "{} takes a file byte for byte, so cannot leave out the people of `suppress`: \
                 send it with a config that has no such list",
                self.api
            )));
        }
        let region = region.map(|code| code.to_uppercase().parse()).transpose().map_err(|_| damaged())?;
        let list = current_list(bucket, &file, region.or(self.locale.phone_region)).await?;
        let list = list.map_err(|error| Trouble::Setup(format!("the list {file} of `suppress` {error}")))?;
        self.suppression = Some(HeededList::new(list, region));
        Ok(())
    }

    /// It changes whenever the list's people do. `None` if no list applies to this entry.
    pub fn suppression_version(&self) -> Option<&str> {
        self.suppression.as_ref().map(|heeded| heeded.version.as_str())
    }

    /// For `check`: how many rows of the list have an identifier, and the headers of the columns that were read.
    pub fn suppression_summary(&self) -> Option<(u64, &[String])> {
        self.suppression.as_ref().map(|heeded| (heeded.list.rows, &heeded.list.columns[..]))
    }
}

/// The outer `Err` passes by itself, and the inner one needs a person.
async fn current_list(
    bucket: &dyn Bucket,
    name: &str,
    region: Option<Id>,
) -> Result<Result<Arc<List>, ListError>, Trouble> {
    let Some(head) = if_there(bucket.head(name, None).await)?.flatten() else { return Ok(Err(ListError::Missing)) };
    if head.size > MOST_BYTES {
        return Ok(Err(ListError::TooLarge));
    }
    let object = ObjectVersion { bucket: bucket.name().into(), name: name.into(), generation: head.generation };
    let mut cache = CACHE.lock().await;
    cache.retain(|cached| cached.object == object);
    if let Some(cached) = cache.iter().find(|cached| cached.region == region) {
        return Ok(cached.list.clone());
    }
    if head.size == 0 {
        return Ok(Err(ListError::Empty));
    }
    let bytes = if_there(read_all(bucket, name, 0..head.size).await)?;
    // A read cannot ask for a generation, and a part of a newer file may well look like a whole list.
    let after = if_there(bucket.head(name, None).await)?.flatten();
    let is_unchanged = after.is_some_and(|after| after.generation == object.generation);
    let Some(bytes) = bytes.filter(|bytes| is_unchanged && bytes.len() as u64 == head.size) else {
        return Err(Trouble::Down(format!("the list {name} of `suppress` changed while it was read")));
    };
    let reading = tokio::task::spawn_blocking(move || List::read(&bytes, region).map(Arc::new));
    let list = reading.await.map_err(|_| Trouble::Down(format!("reading the list {name} of `suppress` broke off")))?;
    cache.push(Cached { object, region, list: list.clone() });
    Ok(list)
}

fn if_there<T>(found: Result<T, Error>) -> Result<Option<T>, Trouble> {
    match found {
        Ok(found) => Ok(Some(found)),
        Err(Error::Unavailable(why)) => Err(Trouble::Down(why)),
        Err(Error::Missing(_) | Error::Invalid(_)) => Ok(None),
    }
}
