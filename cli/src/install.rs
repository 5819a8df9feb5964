//! Opening the installation that the global options name, and finding things in it.

use anyhow::{Result, bail};
use cuttle_api_requester::ConfigFile;
use cuttle_shared::model::{ApiConfig, File};
use cuttle_shared::ports::{Index, Query};
use cuttle_shared::{Chain, FileId, QueueId, cloud, embedded, nearest};

use crate::args::Global;
use crate::output::note;

impl Global {
    pub(crate) fn is_cloud(&self) -> bool {
        self.options.project.is_some()
    }

    /// Makes an embedded installation if there is none.
    pub(crate) async fn open(&self) -> Result<Chain> {
        Ok(match self.options.location() {
            Some(location) => cloud::open(&location, self.options.settings()).await?,
            None => embedded::open(&self.home, self.options.settings())?,
        })
    }

    /// Whether there is anything to open. A command that only reads leaves no folder behind.
    pub(crate) fn exists(&self) -> bool {
        self.is_cloud() || self.home.join("ledger.sqlite").exists()
    }

    pub(crate) async fn open_existing(&self) -> Result<Chain> {
        if !self.exists() {
            bail!("nothing has been sent from {}: is --home right?", self.home.display());
        }
        self.open().await
    }

    pub(crate) fn read_config(&self) -> Result<ConfigFile> {
        match ConfigFile::read(&self.config) {
            Err(error @ cuttle_shared::Error::Missing(_)) => {
                bail!("{error}. Write one with `cuttle init`, or name it with --config")
            }
            Err(error) => bail!("{error}"),
            Ok(mut config) => {
                cuttle_extractor::check(&mut config);
                Ok(config)
            }
        }
    }

    /// Opens the installation for sending. Embedded, the config file is stored first.
    pub(crate) async fn open_with_config(&self) -> Result<Chain> {
        if self.is_cloud() {
            return self.open().await;
        }
        let config = self.read_config()?;
        report_config(&config);
        let chain = self.open().await?;
        config.store(&chain).await?;
        Ok(chain)
    }

    /// As `open_with_config`, for commands that can do with the config as last stored.
    pub(crate) async fn open_with_any_config(&self) -> Result<Chain> {
        if self.exists() && self.config.exists() { self.open_with_config().await } else { self.open_existing().await }
    }
}

pub(crate) fn report_config(config: &ConfigFile) {
    config.errors.iter().for_each(|error| note(format!("config error: {error}")));
    config.warnings.iter().for_each(|warning| note(format!("config warning: {warning}")));
}

/// The file with that id, or the only one whose id begins so.
pub(crate) async fn find_file(chain: &Chain, id: &FileId) -> Result<File> {
    let mut files: Vec<File> = chain.store.list(Query::by(Index::Id, 2).prefix(id)).await?;
    match (files.pop(), files.is_empty()) {
        (Some(file), true) => Ok(file),
        (Some(_), false) => bail!("several files have an id that begins with {id}: give more of it"),
        (None, _) => bail!("there is no file with the id {id}: `cuttle status` lists them"),
    }
}

pub(crate) async fn find_entry(chain: &Chain, id: &QueueId) -> Result<ApiConfig> {
    if let Some(config) = chain.store.get(id).await? {
        return Ok(config);
    }
    let known: Vec<ApiConfig> = chain.store.all("").await?;
    match nearest(id, known.iter().map(|config| &*config.id)) {
        Some(near) => bail!("the config has no entry {id}: did you mean {near}?"),
        None => bail!("the config has no entry {id}"),
    }
}
