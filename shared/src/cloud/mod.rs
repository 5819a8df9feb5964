//! The back ends for Google Cloud. Each honours its emulator's variable, and then uses no credentials.

mod firestore;
mod pubsub;
mod storage;

use std::sync::Arc;
use std::time::Duration;

pub use self::firestore::Firestore;
pub use self::pubsub::PubSub;
pub use self::storage::Storage;
use crate::{Chain, Error, Result, Settings, causes};

/// Where an installation is.
#[derive(Clone, Debug, Default)]
pub struct Location {
    pub project: String,
    pub namespace: String,
    pub bucket: String,
    pub database: String,
    pub emulators: Emulators,
}

/// `host:port` of each emulator in use.
#[derive(Clone, Debug, Default)]
pub struct Emulators {
    pub pubsub: Option<String>,
    pub firestore: Option<String>,
    pub storage: Option<String>,
}

impl Emulators {
    pub fn from_env() -> Self {
        let host = |name: &str| {
            let host = std::env::var(name).ok().filter(|host| !host.is_empty())?;
            Some(host.trim_start_matches("http://").trim_end_matches('/').to_owned())
        };
        Self {
            pubsub: host("PUBSUB_EMULATOR_HOST"),
            firestore: host("FIRESTORE_EMULATOR_HOST"),
            storage: host("STORAGE_EMULATOR_HOST"),
        }
    }
}

pub async fn open(location: &Location, settings: Settings) -> Result<Chain> {
    crate::install_tls();
    let (bucket, bus, ledger) = futures::try_join!(
        Storage::open(location),
        PubSub::open(location),
        Firestore::open(location, settings.retention)
    )?;
    Ok(Chain::new(Arc::new(bucket), Arc::new(bus), Arc::new(ledger), settings))
}

const CALL_TIMEOUT: Duration = Duration::from_secs(20);

async fn in_time<T>(service: &str, call: impl Future<Output = T>) -> Result<T> {
    tokio::time::timeout(CALL_TIMEOUT, call).await.map_err(|_| Error::Unavailable(format!("{service} does not answer")))
}

fn cannot_open(service: &str, error: &(dyn std::error::Error + 'static)) -> Error {
    let advice = "Check --project, and sign in with `gcloud auth application-default login`";
    Error::Invalid(format!("cannot open {service}: {}. {advice}", causes(error)))
}
