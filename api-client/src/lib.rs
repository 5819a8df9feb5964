//! Paced, authenticated calls, and the config entries that describe them. Targets, sources and alerts all call through
//! this crate, so that they share one retry policy, one budget of connections and one way to keep secrets.
//!
//! It knows nothing of records, slices or leases.

pub mod auth;
mod call_error;
pub mod caller;
pub mod client;
pub mod config;
pub mod connection_test;
pub mod connector;
pub mod gate;
pub mod http;
mod look_ups;
pub mod meter;
pub mod net;
pub mod outcome;
pub mod pacer;
pub mod references;
pub mod retry;
