//! All that a target sees. The engine owns batching, pacing, retries, tokens and checkpoints; a target owns the
//! vendor's shapes. `docs/adding-a-target.md` is the guide, and the names that it uses are released.
#![warn(missing_docs)]

pub mod actions;
pub mod api;
pub mod audience;
mod declare;
pub mod host;
pub mod job;
mod list_figures;
pub mod replacing;
mod row;
mod sender;
mod setup;
pub mod sifter;
mod spec;
pub mod template;
pub mod testing;

pub use cuttle_records::json;
pub use cuttle_shared::{Document, Error, FileId, OWN_FOLDERS, Time, digest, document, nearest, text};

/// Declaring a target, encoding its rows and judging its replies.
pub mod target {
    pub use cuttle_api_client::connection_test::Proof;
    pub use cuttle_api_client::outcome::{Outcome, Refusal, Trouble, Verdict};

    pub use crate::row::{Capacity, Encode, Hint, Place, Row};
    pub use crate::sender::{Job, Sender, Target};
    pub use crate::setup::{Setup, Stamps};
    pub use crate::spec::{Quota, Spec};
}

/// A target's entry in the config.
pub mod config {
    pub use cuttle_api_client::config::entry::Entry;

    /// The keys that an entry may have.
    pub mod schema {
        pub use cuttle_api_client::config::schema::{Key, Kind, optional, required};
    }

    /// Putting values into URLs and paths safely.
    pub mod template {
        pub use cuttle_api_client::config::template::{FIELD, UnsafeValue, escape, url_encode};
    }
}

/// Requests and replies.
pub mod http {
    pub use cuttle_api_client::http::{Reply, Request, Route, SAID};
}

/// The fields of a target's records.
pub mod input {
    pub use cuttle_records::{
        EMAIL, ExtraColumns, Field, Fields, Form, Identifier, Input, Meaning, NAME, Names, OtherKeys, PHONE, STREET,
        Suppression, Type, Vendor, field, hash_as_it_is,
    };
}

/// What the ledger knows of the file that is being sent.
pub mod model {
    pub use cuttle_shared::model::{AudienceFigures, File, Intake, Task, TaskStatus};
}

/// Writing an object of the bucket piece by piece, whole or not at all.
pub mod bucket {
    pub use cuttle_shared::ports::{Pipe, PipeClosed, pipe};
}

/// A file's name.
pub mod file_name {
    pub use cuttle_shared::file_name::plain_name;
}

/// The codes of failures that the engine gives too.
pub mod failures {
    pub use cuttle_shared::failures::OUTCOME_UNKNOWN;
}

/// Google's emulators, for a target that has one.
pub mod cloud {
    pub use cuttle_shared::cloud::Emulators;
}
