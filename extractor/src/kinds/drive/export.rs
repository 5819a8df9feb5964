//! What a Sheet is exported as, and how one export is told from another.

use std::io::Cursor;

use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Copy)]
pub(super) enum Export {
    /// Only the first tab.
    Csv,
    Xlsx,
}

impl Export {
    pub(super) fn of(entry: &Value) -> Self {
        if entry["sheetsAs"] == "xlsx" { Self::Xlsx } else { Self::Csv }
    }

    pub(super) fn mime_type(self) -> &'static str {
        match self {
            Self::Csv => "text/csv",
            Self::Xlsx => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        }
    }

    /// What its digests are stored under.
    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Csv => "export",
            Self::Xlsx => "workbook",
        }
    }

    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Csv => ".csv",
            Self::Xlsx => ".xlsx",
        }
    }

    /// `None` if the content is not of this format.
    pub(super) fn digest(self, content: &[u8]) -> Option<u64> {
        match self {
            Self::Csv => Some(xxh3_64(content)),
            Self::Xlsx => digest_of_cells(content),
        }
    }
}

/// A workbook has the time of its export in it, and comments, so only the parts with the tabs and their cells count.
fn digest_of_cells(workbook: &[u8]) -> Option<u64> {
    let mut archive = zip::ZipArchive::new(Cursor::new(workbook)).ok()?;
    let mut parts = Vec::new();
    for at in 0..archive.len() {
        let part = archive.by_index_raw(at).ok()?;
        let name = String::from_utf8_lossy(part.name_raw());
        if name.starts_with("xl/worksheets/sheet") || matches!(&*name, "xl/sharedStrings.xml" | "xl/workbook.xml") {
            parts.push(format!("{name} {} {}", part.size(), part.crc32()));
        }
    }
    parts.sort();
    (!parts.is_empty()).then(|| xxh3_64(parts.join("\n").as_bytes()))
}
