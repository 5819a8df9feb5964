//! The back ends for one machine: a folder and two SQLite databases, which several processes may share.

mod folder;
mod privacy;
mod sqlite;
mod sqlite_bus;
mod sqlite_ledger;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use folder::Folder;
pub use sqlite_bus::SqliteBus;
pub use sqlite_ledger::SqliteLedger;

use crate::{Chain, Error, Result, Settings};

pub fn ledger_path(home: &Path) -> PathBuf {
    home.join("ledger.sqlite")
}

/// Opens the installation in `home`, and makes it if it is not there.
pub fn open(home: &Path, settings: Settings) -> Result<Chain> {
    let outbound = home.join("bucket").join(&settings.outbound);
    privacy::make_home(home, &outbound).map_err(|error| Error::io(format!("create {}", outbound.display()), &error))?;
    let ledger = SqliteLedger::open(&ledger_path(home))?;
    let bus = SqliteBus::open(&home.join("bus.sqlite"))?;
    Ok(Chain::new(Arc::new(Folder::new(&home.join("bucket"))), Arc::new(bus), Arc::new(ledger), settings))
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Error::Unavailable(error.to_string()))?
}
