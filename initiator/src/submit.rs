//! Taking a copy of a local file. Its name and content identify it, so that submitting it again doubles nothing.

use std::io::Read;
use std::path::Path;

use cuttle_shared::file_name::Attributes;
use cuttle_shared::model::{Claim, File};
use cuttle_shared::ports::Object;
use cuttle_shared::slice::Digester;
use cuttle_shared::{Chain, Error, QueueId, Result, digest};

use crate::take;

pub struct Submission<'a> {
    pub path: &'a Path,
    /// Replaces the name's tags.
    pub to: Option<&'a QueueId>,
    pub dry_run: bool,
    /// Takes it even if the same file has been finished before.
    pub again: bool,
}

pub enum Submitted {
    New(File),
    Known(File),
}

impl Submission<'_> {
    /// The name that the file gets in the bucket, and what that name and the options ask for.
    pub fn describe(&self, chain: &Chain) -> (String, Attributes) {
        let base = self.path.file_name().unwrap_or_default().to_string_lossy();
        let mut attributes = Attributes::parse(&base).0;
        attributes.dry_run |= self.dry_run;
        if let Some(to) = self.to {
            attributes.send_to(to);
        }
        (format!("{}{base}", chain.settings.outbound), attributes)
    }
}

/// The copy goes straight to its place under `processed/`, where no watcher can take it a second time.
/// The caller then hints the file to an initiator.
pub async fn submit(chain: &Chain, submission: &Submission<'_>) -> Result<Submitted> {
    let (name, attributes) = submission.describe(chain);
    let (content, size) = measure(submission.path).await?;
    let entry = attributes.entry().unwrap_or_default();
    let key = format!("sent-{}", digest(&[&name, &content, &entry, &attributes.dry_run.to_string()]));
    // A dry run doubles nothing, and the config may have changed.
    let again = submission.again || attributes.dry_run;
    let mut tx = chain.store.begin();
    loop {
        if let Some(claim) = tx.get::<Claim>(&key).await?
            && let Some(file) = chain.store.get::<File>(&claim.file_id).await?
            && !(file.is_finished() && again)
            && !file.expired
        {
            return Ok(Submitted::Known(file));
        }
        let generation = format!("{}-{:x}", chain.now().micros(), fastrand::u64(..));
        let mut file = stage(chain, &name, &generation, submission.path, attributes.clone()).await?;
        if chain.bucket.head(&file.object, None).await?.is_none_or(|copy| copy.size != size) {
            chain.bucket.delete(&file.object).await?;
            let path = submission.path.display();
            return Err(Error::Invalid(format!("{path} is still being written: send it when it is whole")));
        }
        file.claims.push(key.clone());
        tx.put(&file)?;
        tx.put(&Claim { id: key.clone(), file_id: file.id.clone() })?;
        if tx.commit().await? {
            return Ok(Submitted::New(file));
        }
        chain.bucket.delete(&file.object).await?;
    }
}

/// Copies a local file to its place, and returns its record for the caller to store. Until then nothing sees it.
pub async fn stage(chain: &Chain, name: &str, generation: &str, path: &Path, attributes: Attributes) -> Result<File> {
    let size =
        tokio::fs::metadata(path).await.map_err(|error| Error::io(format!("read {}", path.display()), &error))?.len();
    let object = Object { name: name.to_owned(), generation: generation.to_owned(), size, updated: chain.now() };
    let mut file = take::new_file(chain, &object, attributes).await?;
    take::choose_place(chain, &mut file).await?;
    chain.bucket.upload(&file.object, path).await?;
    Ok(File { moved: true, due_at: Some(chain.now() + chain.settings.lease), ..file })
}

/// The digest and the size of a file.
async fn measure(path: &Path) -> Result<(String, u64)> {
    let owned = path.to_owned();
    let measure = move || {
        let mut file = std::fs::File::open(owned)?;
        let (mut digester, mut size, mut buffer) = (Digester::default(), 0, vec![0; 256 * 1024]);
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok((digester.finish(), size)),
                read => {
                    digester.update(&buffer[..read]);
                    size += read as u64;
                }
            }
        }
    };
    let measured = tokio::task::spawn_blocking(measure).await.unwrap_or_else(|error| Err(std::io::Error::other(error)));
    measured.map_err(|error| Error::io(format!("read {}", path.display()), &error))
}
