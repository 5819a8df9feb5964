//! Opening the installation that the global options name, and finding things in it.

use anyhow::{Result, bail};
use cuttle_api_requester::ConfigFile;
use cuttle_shared::file_name::base_name;
use cuttle_shared::model::{ApiConfig, File};
use cuttle_shared::ports::{Index, Query};
use cuttle_shared::{Chain, FileId, QueueId, cloud, embedded, nearest, status};

use crate::args::Global;
use crate::deployment::description::Description;
use crate::lost_ledger::{self, LedgerPlace, LostLedger};
use crate::output::note;

impl Global {
    pub(crate) fn is_cloud(&self) -> bool {
        self.options.project.is_some()
    }

    /// The three ports, with no look at whether the ledger goes with the bucket.
    pub(crate) async fn connect(&self) -> Result<Chain> {
        Ok(match self.options.location() {
            Some(mut location) => {
                if let Some(database) = self.deployed_database().await? {
                    location.database = database;
                }
                cloud::open(&location, self.options.settings()).await?
            }
            None => embedded::open(&self.home, self.options.settings())?,
        })
    }

    /// What the bucket says of a deployment in Cloud Run.
    pub(crate) async fn read_description(&self) -> cuttle_shared::Result<Option<Description>> {
        let Some(location) = self.options.location() else { return Ok(None) };
        Description::read(&*cloud::open_bucket(&location).await?).await
    }

    async fn deployed_database(&self) -> Result<Option<String>> {
        if !self.finds_database {
            return Ok(None);
        }
        match self.read_description().await {
            // Whoever only reads the status or stores the config need not be able to read the bucket.
            Err(cuttle_shared::Error::Unavailable(why)) => {
                note(format!("warning: {why}. So the database is taken to be (default): name it with --database"));
                Ok(None)
            }
            read => Ok(read?.map(|description| description.database)),
        }
    }

    /// Opens the installation to write to it, and makes an embedded one if there is none.
    pub(crate) async fn open(&self) -> Result<Chain> {
        if !self.accept_new_ledger {
            self.refuse_lost_ledger_file().await?;
        }
        let chain = self.connect().await?;
        if !self.accept_new_ledger {
            self.refuse_empty_ledger(&chain).await?;
        }
        lost_ledger::mark_in_use(&chain, self.is_cloud()).await?;
        Ok(chain)
    }

    /// Whether there is anything to open. A command that only reads leaves no folder behind.
    pub(crate) fn exists(&self) -> bool {
        self.is_cloud() || embedded::ledger_path(&self.home).exists()
    }

    /// `None` if nothing has been sent from this home.
    pub(crate) async fn open_if_used(&self) -> Result<Option<Chain>> {
        if self.accept_new_ledger {
            return self.open().await.map(Some);
        }
        self.refuse_lost_ledger_file().await?;
        if !self.exists() {
            return Ok(None);
        }
        let chain = self.connect().await?;
        self.refuse_empty_ledger(&chain).await?;
        Ok(Some(chain))
    }

    pub(crate) async fn open_existing(&self) -> Result<Chain> {
        match self.open_if_used().await? {
            Some(chain) => Ok(chain),
            None => bail!("nothing has been sent from {}: is --home right?", self.home.display()),
        }
    }

    async fn refuse_lost_ledger_file(&self) -> Result<()> {
        if !self.is_cloud()
            && let Some(object) = lost_ledger::evidence_in_home(&self.home).await?
        {
            bail!(self.lost_ledger(object));
        }
        Ok(())
    }

    async fn refuse_empty_ledger(&self, chain: &Chain) -> Result<()> {
        if let Some(object) = lost_ledger::evidence(chain, self.is_cloud()).await? {
            bail!(self.lost_ledger(object));
        }
        Ok(())
    }

    fn lost_ledger(&self, object: String) -> LostLedger {
        let place = if self.is_cloud() {
            LedgerPlace::Firestore { namespace: self.options.namespace.clone() }
        } else {
            LedgerPlace::Sqlite(embedded::ledger_path(&self.home))
        };
        LostLedger { place, object }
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
        self.store_config(&config).await
    }

    /// Opens the installation, and makes its config equal to this one.
    pub(crate) async fn store_config(&self, config: &ConfigFile) -> Result<Chain> {
        let is_new = !self.exists();
        let chain = self.open().await?;
        if is_new && !self.is_temporary {
            note(format!(
                "Made a new home, which knows of no earlier file: {}",
                std::path::absolute(&self.home)?.display()
            ));
        }
        if let Some(other) = self.other_config_in_use()? {
            bail!(
                "{} is in use with the config {}, whose entries {} would replace. Use that config, or another --home",
                self.home.display(),
                other.display(),
                self.config.display()
            );
        }
        config.store(&chain).await?;
        Ok(chain)
    }

    /// As `open_with_config`, for commands that can do with the config as last stored.
    pub(crate) async fn open_with_any_config(&self) -> Result<Chain> {
        let may_store = self.exists() && self.config.exists() && self.other_config_in_use()?.is_none();
        if may_store { self.open_with_config().await } else { self.open_existing().await }
    }
}

pub(crate) fn report_config(config: &ConfigFile) {
    for error in &config.errors {
        note(format!("config error: {error}"));
    }
    for warning in &config.warnings {
        note(format!("config warning: {warning}"));
    }
}

/// The file with that id, or the only one whose id begins so, or the only one with that name.
pub(crate) async fn find_file(chain: &Chain, id: &str) -> Result<File> {
    if FileId::parse(id).is_none() {
        return find_file_by_name(chain, id).await;
    }
    let mut files: Vec<File> = chain.store.list(Query::by(Index::Id, 2).prefix(id)).await?;
    match (files.pop(), files.is_empty()) {
        (Some(file), true) => Ok(file),
        (Some(_), false) => bail!("several files have an id that begins with {id}: give more of it"),
        (None, _) => find_file_by_name(chain, id).await,
    }
}

async fn find_file_by_name(chain: &Chain, name: &str) -> Result<File> {
    let mut found: Vec<File> = Vec::new();
    let mut after = None;
    while found.len() < 2 {
        let page = status::newest(chain, None, after.as_deref(), 500).await?;
        let is_named = |file: &File| base_name(&file.name) == base_name(name);
        found.extend(page.files.into_iter().filter(is_named));
        after = page.next;
        if after.is_none() {
            break;
        }
    }
    match &found[..] {
        [file] => Ok(file.clone()),
        [] => bail!("there is no file with the id {name}, or that name: `cuttle status` lists them"),
        [newest, ..] => bail!("several files have the name {name}: give an id. The newest has {}", newest.id),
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
