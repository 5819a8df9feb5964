//! Credentials: finding them, trading them for tokens, and keeping those.

mod choose;
mod credentials;
mod grant;
mod key_file;
mod keyring;
mod refresh_token;
mod renewal;
mod secret_manager;
mod service;
mod token;

pub use credentials::{Credentials, check_key_file};
pub use keyring::Keyring;
pub use refresh_token::unkept_refresh_token;
pub(crate) use token::{QUOTA_PROJECT, Token};
