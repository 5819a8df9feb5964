//! The reference files that a process has in memory. It reads each version once, for all lanes, entries and turns.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use cuttle_shared::Error;
use cuttle_shared::ports::Bucket;
use cuttle_shared::text::Decoder;
use tokio::io::AsyncReadExt;
use tokio::task::AbortHandle;

use super::reference::{Columns, Reference, ReferenceError, ReferenceText};

const MOST_BYTES: u64 = 50_000_000;
const PIECE: usize = 256 * 1024;
/// After it was last asked for. Whoever has it keeps it for longer.
const KEPT_FOR: Duration = Duration::from_secs(10 * 60);

/// All but `Down` and `BrokeOff` read on from the file's name.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error("{0}")]
    Down(String),
    #[error("the reading broke off")]
    BrokeOff,
    #[error("is not in the bucket")]
    Missing,
    #[error("has no .csv file in the bucket")]
    NoFiles,
    #[error("is over the limit of {} MB", MOST_BYTES / 1_000_000)]
    TooLarge,
    #[error(transparent)]
    Content(#[from] ReferenceError),
}

impl From<Error> for LoadError {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(why) => Self::Down(why),
            Error::Missing(_) | Error::Invalid(_) => Self::Missing,
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Id {
    bucket: String,
    object: String,
    columns: Columns,
}

/// One version of a reference, and the timer that owns it.
struct Kept {
    generation: String,
    reference: Weak<Reference>,
    timer: AbortHandle,
}

impl Kept {
    fn new(generation: String, reference: Arc<Reference>) -> Self {
        let weak = Arc::downgrade(&reference);
        let timer = tokio::spawn(async move {
            tokio::time::sleep(KEPT_FOR).await;
            drop(reference);
        });
        Self { generation, reference: weak, timer: timer.abort_handle() }
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        self.timer.abort();
    }
}

/// It stays locked while the file is read, so turns that begin together read it once.
type Slot = Arc<tokio::sync::Mutex<Option<Kept>>>;

fn slot(id: Id) -> Slot {
    static SLOTS: Mutex<BTreeMap<Id, Slot>> = Mutex::new(BTreeMap::new());
    let is_filled = |slot: &Slot| {
        slot.try_lock().is_ok_and(|kept| kept.as_ref().is_some_and(|kept| kept.reference.strong_count() > 0))
    };
    let mut slots = SLOTS.lock().unwrap_or_else(PoisonError::into_inner);
    slots.retain(|_, slot| Arc::strong_count(slot) > 1 || is_filled(slot));
    slots.entry(id).or_default().clone()
}

/// The reference as the bucket has it now.
pub(crate) async fn current_reference(
    bucket: &dyn Bucket,
    name: &str,
    columns: Columns,
) -> Result<Arc<Reference>, LoadError> {
    let slot = slot(Id { bucket: bucket.name().into(), object: name.into(), columns: columns.clone() });
    let (names, generation) = files_of(bucket, name).await?;
    let mut kept = slot.lock_owned().await;
    let unchanged = kept.take().filter(|kept| Some(&kept.generation) == generation.as_ref());
    if let Some(reference) = unchanged.and_then(|kept| kept.reference.upgrade()) {
        *kept = generation.map(|generation| Kept::new(generation, reference.clone()));
        return Ok(reference);
    }
    // If the file is replaced just now, its new content is kept as the old generation, and the next turn reads it again.
    let mut texts = Vec::new();
    for file in names {
        let text = read_text(bucket, &file).await?;
        texts.push(ReferenceText { name_in_folder: (file != name).then_some(file), text });
    }
    // The thread has the lock, so that its work is not lost, or done twice at once, if this turn is stopped.
    let parsing = tokio::task::spawn_blocking(move || {
        let reference = Arc::new(Reference::parse(texts, &columns)?);
        *kept = generation.map(|generation| Kept::new(generation, reference.clone()));
        Ok(reference)
    });
    parsing.await.map_err(|_| LoadError::BrokeOff)?
}

/// The file, or the CSV files of a folder, and what tells this version of them from another. The newest comes first, so
/// that its label wins a tie.
async fn files_of(bucket: &dyn Bucket, name: &str) -> Result<(Vec<String>, Option<String>), LoadError> {
    if !name.ends_with('/') {
        // A symbolic link in a local bucket has no generation, but can be read. It is read each time.
        return Ok((vec![name.to_owned()], bucket.head(name, None).await?.map(|object| object.generation)));
    }
    let mut files = bucket.list(name).await?;
    let is_table = |own: &str| own.to_lowercase().ends_with(".csv") && !own.starts_with('.') && !own.contains('/');
    files.retain(|file| file.size > 0 && file.name.strip_prefix(name).is_some_and(is_table));
    if files.is_empty() {
        return Err(LoadError::NoFiles);
    }
    if files.iter().map(|file| file.size).sum::<u64>() > MOST_BYTES {
        return Err(LoadError::TooLarge);
    }
    files.sort_by(|a, b| (b.updated, &b.name).cmp(&(a.updated, &a.name)));
    let versions: Vec<&str> = files.iter().flat_map(|file| [&*file.name, &*file.generation]).collect();
    let generation = cuttle_shared::digest(&versions);
    Ok((files.into_iter().map(|file| file.name).collect(), Some(generation)))
}

/// As UTF-8. It is decoded as it comes, so that it is in memory once.
async fn read_text(bucket: &dyn Bucket, name: &str) -> Result<Vec<u8>, LoadError> {
    let mut reader = bucket.read(name, 0..MOST_BYTES + 1).await?;
    let mut decoder = Decoder::default();
    let mut piece = vec![0; PIECE];
    let mut text = Vec::new();
    let mut size = 0;
    loop {
        let read = reader.read(&mut piece).await.map_err(|error| Error::io(format!("read {name}"), &error))?;
        size += read as u64;
        if size > MOST_BYTES {
            return Err(LoadError::TooLarge);
        }
        decoder.push(&piece[..read], read == 0, &mut text);
        if read == 0 {
            return Ok(text);
        }
    }
}

#[cfg(test)]
mod tests {
    use cuttle_shared::embedded::Folder;
    use tempfile::TempDir;

    use super::super::Lookup;
    use super::*;

    /// The cache is the process's, so each test has a name of its own.
    struct ReferenceFile {
        bucket: Folder,
        name: &'static str,
        folder: TempDir,
    }

    impl ReferenceFile {
        async fn new(name: &'static str, content: impl Into<Vec<u8>>) -> Self {
            let folder = TempDir::new().unwrap();
            let bucket = Folder::new(folder.path());
            bucket.put(name, content.into().into()).await.unwrap();
            Self { bucket, name, folder }
        }

        async fn load(&self, label: &str) -> Result<Arc<Reference>, LoadError> {
            current_reference(&self.bucket, self.name, Columns { key: "k".into(), label: label.into() }).await
        }

        async fn label(&self, column: &str, key: &str) -> String {
            Lookup::new(self.load(column).await.unwrap(), 0.0, 1).label(key).unwrap().to_owned()
        }
    }

    #[tokio::test]
    async fn turns_that_ask_at_once_or_later_get_the_same_copy() {
        let file = ReferenceFile::new("shared.csv", "k,l\na,1\n").await;
        let (first, second) = tokio::try_join!(file.load("l"), file.load("l")).unwrap();
        assert!(Arc::ptr_eq(&first, &second));
        let copy = Arc::downgrade(&first);
        drop((first, second));
        assert!(copy.ptr_eq(&Arc::downgrade(&file.load("l").await.unwrap())));
    }

    #[tokio::test]
    async fn other_columns_of_the_same_file_give_their_own_labels() {
        let file = ReferenceFile::new("columns.csv", "k,l,m\na,1,2\n").await;
        assert_eq!([file.label("l", "a").await, file.label("m", "a").await], ["1", "2"]);
    }

    #[tokio::test]
    async fn a_changed_file_replaces_the_copy_and_a_deleted_one_is_missed() {
        let file = ReferenceFile::new("changed.csv", "k,l\na,1\n").await;
        let old = Arc::downgrade(&file.load("l").await.unwrap());
        file.bucket.put(file.name, "k,l\na,2\n".into()).await.unwrap();
        assert_eq!(file.label("l", "a").await, "2");
        // The stopped timer lets go of the old copy when the runtime next runs it.
        tokio::task::yield_now().await;
        assert_eq!(old.strong_count(), 0);
        file.bucket.delete(file.name).await.unwrap();
        assert!(matches!(file.load("l").await, Err(LoadError::Missing)));
    }

    #[tokio::test]
    async fn a_folders_files_count_together_and_the_newest_wins_a_tie() {
        let first = ReferenceFile::new("labels/1.csv", "k,l\na,old\nb,old\nb,old\n").await;
        let folder = ReferenceFile { name: "labels/", ..first };
        assert_eq!(folder.label("l", "a").await, "old");
        folder.bucket.put("labels/2.csv", "l;k\nnew;a\nnew;b\n".into()).await.unwrap();
        folder.bucket.put("labels/old/9.csv", "k,l\na,older\na,older\n".into()).await.unwrap();
        folder.bucket.put("labels/notes.txt", "Not a table".into()).await.unwrap();
        assert_eq!([folder.label("l", "a").await, folder.label("l", "b").await], ["new", "old"]);
        folder.bucket.put("labels/3.csv", "other,columns\n".into()).await.unwrap();
        assert!(
            folder.load("l").await.err().unwrap().to_string().starts_with("holds labels/3.csv, which has no columns")
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_is_dropped_once_nobody_has_asked_for_long() {
        let file = ReferenceFile::new("idle.csv", "k,l\na,1\n").await;
        let copy = Arc::downgrade(&file.load("l").await.unwrap());
        for _ in 0..2 {
            tokio::time::sleep(KEPT_FOR * 3 / 4).await;
            assert!(copy.strong_count() > 0);
            file.load("l").await.unwrap();
        }
        tokio::time::sleep(KEPT_FOR * 2).await;
        assert_eq!(copy.strong_count(), 0);
        assert_eq!(file.label("l", "a").await, "1");
    }

    #[tokio::test]
    async fn a_code_page_is_decoded_past_the_first_piece_and_the_limit_holds() {
        let content = [b"k,l\n", "a,1\n".repeat(PIECE / 3).as_bytes(), b"Zo\xeb,Jos\xe9\n"].concat();
        let file = ReferenceFile::new("large.csv", content).await;
        assert_eq!(file.label("l", "zoë").await, "José");
        let content = std::fs::File::create(file.folder.path().join(file.name)).unwrap();
        content.set_len(MOST_BYTES + 1).unwrap();
        assert!(matches!(file.load("l").await, Err(LoadError::TooLarge)));
    }

    #[cfg(unix)]
    #[tokio::test]
    async fn a_symbolic_link_is_followed_to_its_present_content() {
        let mut file = ReferenceFile::new("linked.csv", "k,l\na,1\n").await;
        std::os::unix::fs::symlink("linked.csv", file.folder.path().join("link.csv")).unwrap();
        file.name = "link.csv";
        assert_eq!(file.label("l", "a").await, "1");
        file.bucket.put("linked.csv", "k,l\na,2\n".into()).await.unwrap();
        assert_eq!(file.label("l", "a").await, "2");
    }
}
