//! A pull from Drive: finding the versions that are new, and delivering each as a file.

use std::collections::BTreeMap;
use std::path::Path;

use cuttle_api_client::client::{CallSpec, Client, Kind, optional, required};
use cuttle_api_client::connection_test::Proof;
use cuttle_shared::alerts::without_quotes;
use cuttle_shared::file_name::Attributes;
use cuttle_shared::model::{Event, File};
use cuttle_shared::{Result, Time};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use super::api::{is_sheet, version_of};
use super::channel::keep_channel;
use super::download::{Download, download};
use super::export::Export;
use super::listing::{list_files, require_folder};
use crate::error::{EntryError, PullError};
use crate::feed::FeedWriter;
use crate::feed_alerts;
use crate::kinds::json::text;
use crate::kinds::source_kind::{Reader, SourceKind, source_keys};

/// Leaves room for an extension within a file system's 255.
const MOST_NAME_BYTES: usize = 230;

pub(crate) const KIND: SourceKind = SourceKind {
    name: "drive",
    call_spec: &CallSpec::new(
        source_keys![
            required("folderId", Kind::Text),
            optional("pushUrl", Kind::Url),
            optional("sheetsAs", Kind::OneOf(&["csv", "xlsx"]))
        ],
        10.0,
        Some("drive.readonly"),
        120,
    ),
    check,
    reader: Reader::Files(|writer, client| Box::pin(pull_files(writer, client))),
    test_connection: |client| Box::pin(test_connection(client)),
};

/// The id goes into a quoted search term.
fn check(entry: &Value) -> Result<(), EntryError> {
    if text(&entry["folderId"]).contains(['\'', '\\', '/']) {
        return Err(EntryError::FolderId);
    }
    Ok(())
}

async fn test_connection(client: &mut Client<'_>) -> Result<Proof, PullError> {
    require_folder(client).await?;
    Ok(Proof::confirmed("the credentials can see the folder", "that its files may be downloaded, and any `pushUrl`"))
}

/// Returns how many files were new. One that cannot be had stops no other.
async fn pull_files(writer: &mut FeedWriter<'_>, client: &mut Client<'_>) -> Result<u64, PullError> {
    if let Err(error) = keep_channel(writer, client).await {
        writer.reload().await?;
        alert_no_channel(writer, &error).await?;
    }

    // Each file's id and the version that was last taken, as digests. A Sheet has a second pair, for its export.
    let stored = writer.seen().await?;
    let (pairs, _) = stored.as_chunks();
    let mut seen: BTreeMap<u64, u64> = pairs.iter().map(|[id, version]| (*id, *version)).collect();
    let export = Export::of(client.entry());
    let mut last_error = None;
    let mut new_files = 0;
    for file in list_files(client).await? {
        let id = xxh3_64(text(&file["id"]).as_bytes());
        let export_id = xxh3_64(format!("{} {}", export.key(), text(&file["id"])).as_bytes());
        let version = version_of(&file);
        // Whoever turns to workbooks wants the tabs that the CSV lacked.
        let is_first_workbook = is_sheet(&file) && matches!(export, Export::Xlsx) && !seen.contains_key(&export_id);
        let is_same_version = seen.get(&id) == Some(&version) && !is_first_workbook;
        // A Sheet that an earlier release took is exported once more, only to learn its digest.
        if is_same_version && (!is_sheet(&file) || seen.contains_key(&export_id)) {
            continue;
        }

        let Download { copy, export_digest } = match download(client, &file).await {
            Ok(Some(download)) => download,
            Ok(None) => continue,
            Err(cause) => {
                let error = PullError::Download { name: name_of(&file, client.entry()), source: Box::new(cause) };
                // A wait that Drive asks for holds for the other files too.
                if error.wait().is_some() {
                    return Err(error);
                }
                last_error = Some(error);
                continue;
            }
        };
        seen.insert(id, version);
        let mut is_same_export = false;
        if let Some(digest) = export_digest {
            let earlier = seen.insert(export_id, digest);
            is_same_export = earlier == Some(digest);
        }

        let mut staged = Vec::new();
        if !is_same_version && !is_same_export {
            staged = stage(writer, &file, copy.path(), client.entry()).await?;
            let modified = serde_json::from_value::<Time>(file["modifiedTime"].clone()).ok();
            writer.feed.newest = writer.feed.newest.max(modified);
            new_files += 1;
        }
        let digests = seen.iter().flat_map(|(id, version)| [*id, *version]).collect();
        writer.deliver(&staged, digests).await?;
    }
    match last_error {
        Some(error) => Err(error),
        None => Ok(new_files),
    }
}

/// It does not fail the pull, as polling finds the same files.
async fn alert_no_channel(writer: &FeedWriter<'_>, error: &PullError) -> Result<()> {
    let reason = error.to_string();
    let what = format!("Drive's notifications for {} cannot be set up: {}", writer.feed.id, without_quotes(&reason));
    tracing::warn!("{what}");
    let key = writer.tenant.entry_digest();
    feed_alerts::raise(writer, Event::PullFailed, &key, what, "Polling goes on. Check `pushUrl`.").await
}

/// The generation derives from the version, so that a pull that is repeated makes the same file.
async fn stage(writer: &FeedWriter<'_>, file: &Value, copy: &Path, entry: &Value) -> Result<Vec<File>> {
    let name = name_of(file, entry);
    let generation = format!("{}-{:x}-{}", writer.feed.id, version_of(file), text(&file["modifiedTime"]));
    let (attributes, _) = Attributes::parse(&name);
    writer.stage(&name, &generation, copy, entry, attributes).await
}

/// A name in Drive may hold anything. Here it must be one part of a path.
fn name_of(file: &Value, entry: &Value) -> String {
    let cleaned = text(&file["name"]).replace(|c: char| c.is_control() || c == '/' || c == '\\', "_");
    let name = match cleaned.trim_start_matches('.') {
        "" => "file",
        name => &name[..name.floor_char_boundary(MOST_NAME_BYTES)],
    };
    let extension = if is_sheet(file) { Export::of(entry).extension() } else { "" };
    format!("{name}{extension}")
}
