//! The files of a Google Drive folder, each version once and as it is. A Sheet is exported as CSV.

mod api;
mod channel;
mod download;
mod export;
mod listing;
mod new_files;

pub(super) use new_files::KIND;
