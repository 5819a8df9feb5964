//! Sources: each fetches what is new and hands it to the chain as an ordinary file. The three services know nothing of it.
//!
//! A module imports only from earlier lines:
//!
//! 1. What is stored and compared: `watermark`, `state`, `lease`, `random`, `json_path`, `seen`,
//!    `stored_replies`, `loose_replies`
//! 2. What the config says, and what can go wrong: `schedule`, `definition`, `error`, `login`
//! 3. One tenant's feed: `feed`, then `feed_alerts`, `trials`, `draft` and `pull`
//! 4. The APIs: `kinds`
//! 5. The service: `extractor`, then `tenant`, `from_stored`, `after`, `slow_run` and `run`, then `backfill`, then `tick`,
//!    `push` and `backfill_route`
//! 6. For the commands: `overwrite`, `config`, `connection_tests`, `status`

mod after;
mod backfill;
mod backfill_route;
mod config;
mod connection_tests;
mod definition;
mod draft;
mod error;
mod extractor;
mod feed;
mod feed_alerts;
mod from_stored;
mod json_path;
mod kinds;
mod lease;
mod login;
mod loose_replies;
mod overwrite;
mod pull;
mod push;
mod random;
mod run;
mod schedule;
mod seen;
mod slow_run;
mod state;
mod status;
mod stored_replies;
mod tenant;
mod tick;
mod trials;
mod watermark;

pub use crate::backfill::BackFill;
pub use crate::config::{check, google_scopes, sections};
pub use crate::extractor::Extractor;
pub use crate::run::Pulled;
pub use crate::status::{SourceStatus, statuses};
