//! Copying one file's content to a local file.

use std::io::Write;

use cuttle_api_client::client::{Call, Client, Meaning, url_encode};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::api::{API, DriveError, FIELDS, get_json, is_sheet, version_of};
use super::export::Export;
use crate::error::{PullError, temporary_file_error};
use crate::kinds::json::text;

/// A reply is held in memory, so a file comes in ranges of this many bytes.
const RANGE_BYTES: u64 = 8 << 20;

pub(super) struct Download {
    pub copy: NamedTempFile,
    /// The digest of a Sheet's export. Drive has no checksum for one, and its time moves with any touch.
    pub export_digest: Option<u64>,
}

/// `None` if the file changed meanwhile: the next pull takes the new version.
pub(super) async fn download(client: &mut Client<'_>, file: &Value) -> Result<Option<Download>, PullError> {
    let path = format!("files/{}", url_encode(text(&file["id"])));
    let mut copy = NamedTempFile::new().map_err(temporary_file_error)?;
    let mut export_digest = None;
    if is_sheet(file) {
        let export = Export::of(client.entry());
        let call = Call::get(format!("{API}{path}/export?mimeType={}", export.mime_type()));
        let content = client.call(&call, |_| Meaning::ByStatus).await?.body;
        copy.write_all(&content).map_err(temporary_file_error)?;
        export_digest = Some(export.digest(&content).ok_or(DriveError::NoWorkbook)?);
    } else {
        let size = text(&file["size"]).parse().unwrap_or(0);
        copy_ranges(client, &path, size, &mut copy).await?;
    }
    let afterwards = get_json(client, &format!("{path}?fields={FIELDS}&supportsAllDrives=true")).await?;
    if version_of(&afterwards) != version_of(file) {
        return Ok(None);
    }
    Ok(Some(Download { copy, export_digest }))
}

async fn copy_ranges(
    client: &mut Client<'_>,
    path: &str,
    size: u64,
    copy: &mut NamedTempFile,
) -> Result<(), PullError> {
    let mut copied = 0;
    while copied < size {
        let call = Call::get(format!("{API}{path}?alt=media&supportsAllDrives=true"))
            .header("range", format!("bytes={copied}-{}", copied + RANGE_BYTES - 1));
        let range = client.call(&call, |_| Meaning::ByStatus).await?.body;
        copied += range.len() as u64;
        if range.is_empty() || copied > size {
            return Err(DriveError::WrongSize.into());
        }
        copy.write_all(&range).map_err(temporary_file_error)?;
    }
    Ok(())
}
