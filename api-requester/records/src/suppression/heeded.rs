//! The version of the list that an entry has in hand.

use std::sync::Arc;

use phonenumber::country::Id;

use super::list::List;

/// The list, as one entry heeds it.
pub(crate) struct HeededList {
    pub list: Arc<List>,
    /// For the national phone numbers of rows, where the entry states no region.
    pub region: Option<Id>,
    pub version: String,
}

impl HeededList {
    pub(super) fn new(list: Arc<List>, region: Option<Id>) -> Self {
        let version = cuttle_shared::digest(&[&list.digest, region.as_ref().map_or("", AsRef::as_ref)]);
        Self { list, region, version }
    }
}
