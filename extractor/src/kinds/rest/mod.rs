//! Any REST API that answers with JSON.

mod nested;
mod pages;
mod reading;

pub(super) use pages::KIND;
