//! Working out once for a slice which of its columns tell who a row is about.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use super::header::Holds;
use crate::fields::Fields;

/// A slice with more paths than this has data in its keys, and works some out twice.
const MOST_PATHS: usize = 10_000;

/// What each header or JSON path of a slice holds.
#[derive(Default)]
pub(crate) struct KnownPaths(Mutex<HashMap<String, Option<Holds>>>);

impl KnownPaths {
    pub(super) fn holds(&self, path: &str, fields: &Fields) -> Option<Holds> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(holds) = known.get(path) {
            return *holds;
        }
        if known.len() > MOST_PATHS {
            known.clear();
        }
        let holds = Holds::in_row(path, fields);
        known.insert(path.to_owned(), holds);
        holds
    }
}
