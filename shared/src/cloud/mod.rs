//! The back ends for Google Cloud. Each honours its emulator's variable, and then uses no credentials.

#[cfg(feature = "cloud")]
mod firestore;
mod location;
#[cfg(feature = "cloud")]
mod open;
#[cfg(feature = "cloud")]
mod pubsub;
#[cfg(feature = "cloud")]
mod storage;
#[cfg(feature = "cloud")]
mod unreachable;

pub use self::location::{Emulators, Location};
#[cfg(feature = "cloud")]
pub use self::{firestore::Firestore, open::open, pubsub::PubSub, storage::Storage};

/// The bucket alone, for whoever must read it to find the ledger.
#[cfg(feature = "cloud")]
pub async fn open_bucket(location: &Location) -> crate::Result<Box<dyn crate::ports::Bucket>> {
    Ok(Box::new(Storage::open(location).await?))
}

#[cfg(not(feature = "cloud"))]
pub async fn open_bucket(_: &Location) -> crate::Result<Box<dyn crate::ports::Bucket>> {
    Err(no_back_ends())
}

/// Refuses, as this build has no back ends for the cloud.
#[cfg(not(feature = "cloud"))]
pub async fn open(_: &Location, _: crate::Settings) -> crate::Result<crate::Chain> {
    Err(no_back_ends())
}

#[cfg(not(feature = "cloud"))]
fn no_back_ends() -> crate::Error {
    let why = "this build of Cuttle cannot use --project or CUTTLE_PROJECT: build it with the feature `cloud`, which is on by default";
    crate::Error::Invalid(why.into())
}
