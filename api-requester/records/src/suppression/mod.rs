//! The config's `suppress`: a list of people whose rows go to no advertising or analytics target.

pub(crate) mod header;
pub(crate) mod heeded;
pub(crate) mod known_paths;
mod list;
mod load;
pub(crate) mod row;
pub(crate) mod section;
#[cfg(test)]
mod tests;
