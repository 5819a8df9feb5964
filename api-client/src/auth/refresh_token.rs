//! A refresh token that changes at each use. The newest is kept where the first was, and never in the ledger.

use std::io::Write;
use std::path::{Path, PathBuf};

use crate::config::entry::{Entry, locate};

/// Where an entry's refresh token is kept.
#[derive(Debug)]
pub(super) enum Home {
    File(PathBuf),
    /// In Secret Manager, by its short or full name.
    Secret(String),
}

fn is_to_be_kept(entry: &Entry) -> bool {
    let oauth = &entry.value["auth"]["oauth"];
    oauth["keepRefreshToken"] == true && oauth["refreshToken"].is_string()
}

/// The config's warning for an entry whose newest refresh token has nowhere to go.
pub fn unkept_refresh_token(entry: &Entry) -> Option<String> {
    (is_to_be_kept(entry) && Home::of(entry).is_none()).then(|| {
        format!(
            "{}.auth.oauth.refreshToken changes at each use, and the newest cannot be kept, so it will expire. Give it as ${{file:PATH}} or ${{secret:NAME}}",
            entry.id
        )
    })
}

impl Home {
    /// `None` unless the entry has its refresh token kept, and in a place that can be written.
    pub(super) fn of(entry: &Entry) -> Option<Self> {
        let path = format!("{}.auth.oauth.refreshToken", entry.id);
        let reference = entry.findings.secret_references.get(&path).filter(|_| is_to_be_kept(entry))?;
        match reference.split_once(':')? {
            ("file", path) => Some(Self::File(locate(path, entry.folder.as_deref()))),
            ("secret", name) => {
                let name = name.trim_end_matches("/versions/latest");
                (!name.contains("/versions/")).then(|| Self::Secret(name.to_owned()))
            }
            _ => None,
        }
    }
}

/// Whole or not at all, and readable by its owner alone. A link to the file stays one.
pub(super) fn replace_file(path: &Path, content: &str) -> std::io::Result<()> {
    let path = path.canonicalize()?;
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    writeln!(draft, "{content}")?;
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    Ok(())
}
