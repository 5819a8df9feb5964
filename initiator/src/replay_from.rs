//! Reading a corrected file, with the readers of any other, and sending its rows in place of the failed ones.

use std::collections::HashSet;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use cuttle_shared::corrections::{self, Fixed, Replayed, SavedAs};
use cuttle_shared::embedded::Folder;
use cuttle_shared::layout::{Format, Layout, Reading};
use cuttle_shared::model::{ApiConfig, File};
use cuttle_shared::slice::trim;
use cuttle_shared::text::Decoder;
use cuttle_shared::{Chain, Error, FileId, Result, failures};
use futures::TryStreamExt;

use crate::read::{self, Known, Sink, Source};

/// It is held in memory, several times over.
const LARGEST: u64 = 200_000_000;
/// What spreadsheets save as "CSV", by country.
#[rustfmt::skip]
const CODE_PAGES: &[&str] = &[
    "windows-1252", "macintosh", "windows-1250", "windows-1251", "windows-1253", "windows-1254", "windows-1255",
    "windows-1256", "windows-1257", "windows-874", "shift_jis", "gbk", "big5", "euc-kr",
];

/// Makes a file's failed records pending again, with what the rows of `fixed` say. That is what `failures::csv` gave,
/// corrected and saved in any format. `Invalid` says what is wrong with it, and nothing has changed then.
pub async fn replay_from(chain: &Chain, id: &FileId, fixed: &Path) -> Result<Replayed> {
    let file: File = chain.store.require(id).await?;
    let local = LocalFile::open(fixed).await?;
    let (mut rows, guessed) = local.read(None).await?;
    let mut notes = Vec::new();
    if let Some(guessed) = guessed {
        let encoding = likeliest_code_page(&local.content, guessed, &letters_of_failures(chain, id).await?);
        if encoding != guessed {
            rows = local.read(Some(encoding)).await?.0;
        }
        notes.push(format!("The corrected file is not UTF-8, and was read as {encoding}."));
    }
    let config = match file.attributes.entry() {
        Some(entry) => chain.store.get::<ApiConfig>(&entry).await?,
        None => None,
    };
    let reading = config.and_then(|config| config.profile).map(|profile| profile.reading).unwrap_or_default();
    let known = Known::new(&reading);
    let mut replayed = corrections::replay(chain, id, rows, &|name| known.has(name)).await?;
    replayed.notes.extend(notes);
    Ok(replayed)
}

struct LocalFile {
    source: Source,
    name: String,
    content: Vec<u8>,
}

impl LocalFile {
    async fn open(path: &Path) -> Result<Self> {
        let unreadable = |why: &dyn std::fmt::Display| Error::Invalid(format!("cannot read {}: {why}", path.display()));
        let real = tokio::fs::canonicalize(path).await.map_err(|error| unreadable(&error))?;
        let metadata = tokio::fs::metadata(&real).await.map_err(|error| unreadable(&error))?;
        if !metadata.is_file() {
            return Err(unreadable(&"it is not a regular file"));
        }
        if metadata.len() > LARGEST {
            return Err(unreadable(&"a corrected file may have 200 MB. Split it, and replay each part"));
        }
        let folder = real.parent().ok_or_else(|| unreadable(&"it is in no folder"))?;
        let name = real.file_name().and_then(|name| name.to_str());
        let name = name.ok_or_else(|| unreadable(&"its name is not UTF-8"))?;
        let content = tokio::fs::read(&real).await.map_err(|error| unreadable(&error))?;
        let source = Source::new(Arc::new(Folder::new(folder)), name, metadata.len());
        Ok(Self { source, name: name.to_owned(), content })
    }

    /// Returns the encoding too, if it had to be guessed.
    async fn read(&self, encoding: Option<&str>) -> Result<(Fixed, Option<&'static str>)> {
        let source = self.source.clone();
        let name = self.name.clone();
        // With known names, a record's list could be taken for an envelope around the records.
        let known = if trim(&self.content).starts_with(b"{") { Vec::new() } else { Fixed::known_headers() };
        let reading = Reading { known, encoding: encoding.map(str::to_owned), ..Reading::default() };
        let outcome = read::in_background(move || {
            // The first rules take no row for a footer.
            let layout = Layout { version: 0, ..read::sniff(&source, &name, &reading)? };
            let mut rows = Rows(Fixed::new(match layout.format {
                Format::Csv | Format::Tsv => SavedAs::Csv,
                Format::Json | Format::Jsonl => SavedAs::Json,
                _ => SavedAs::Workbook,
            }));
            let guessed = read::read(&source, &layout, &mut rows)?;
            Ok((rows.0, guessed))
        });
        outcome.await.map_err(|error| match error {
            Error::Invalid(why) | Error::Missing(why) => Error::Invalid(format!("nothing is sent: {why}")),
            passing => passing,
        })
    }
}

struct Rows(Fixed);

impl Sink for Rows {
    fn header(&mut self, columns: Vec<String>) -> Result<()> {
        self.0.set_header(&columns)
    }

    fn record(&mut self, line: u64, json: &[u8]) -> Result<()> {
        self.0.add_row(line, json);
        Ok(())
    }

    fn unreadable(&mut self, line: u64, code: &str, message: &str, _text: &[u8]) -> Result<()> {
        // The reader's own advice is about an entry's `input`.
        let why =
            if code == "INVALID_TEXT" { "it is not in the file's encoding. Save the file as UTF-8" } else { message };
        self.0.add_unreadable(line, why);
        Ok(())
    }
}

/// The characters outside ASCII that the download had.
async fn letters_of_failures(chain: &Chain, id: &FileId) -> Result<HashSet<char>> {
    let mut letters = HashSet::new();
    let mut download = pin!(failures::csv(chain.clone(), id.clone()));
    while let Some(rows) = download.try_next().await? {
        letters.extend(String::from_utf8_lossy(&rows).chars().filter(|letter| !letter.is_ascii()));
    }
    letters.remove(&char::REPLACEMENT_CHARACTER);
    Ok(letters)
}

/// A few names are too little to tell a code page by its look, but the right one gives back the download's letters.
fn likeliest_code_page(content: &[u8], guessed: &'static str, letters: &HashSet<char>) -> &'static str {
    let bytes_explained = |encoding: &str| {
        let mut text = Vec::new();
        if let Some(mut decoder) = Decoder::new(Some(encoding)) {
            decoder.push(content, true, &mut text);
        }
        String::from_utf8_lossy(&text)
            .chars()
            .filter(|letter| letters.contains(letter))
            .map(char::len_utf8)
            .sum::<usize>()
    };
    // Of equals, the last counts.
    CODE_PAGES
        .iter()
        .rev()
        .copied()
        .chain([guessed])
        .max_by_key(|encoding| bytes_explained(encoding))
        .unwrap_or(guessed)
}
