//! Drive's API: its address, what it says of a file, and what can be wrong with its replies.

use cuttle_api_client::client::{Call, Client, Meaning};
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::PullError;
use crate::kinds::json::parse_object;

pub(super) const API: &str = "https://www.googleapis.com/drive/v3/";
/// What is asked of each file.
pub(super) const FIELDS: &str = "id,name,mimeType,modifiedTime,md5Checksum,size";

#[derive(Debug, thiserror::Error)]
pub(super) enum DriveError {
    #[error("Drive's reply has no list of files: check `endpoint` and any proxy")]
    NoList,
    #[error("Drive says that its list of the folder is incomplete")]
    IncompleteList,
    #[error("Drive's paging goes round in a loop")]
    PagingLoop,
    #[error("Drive has no such folder: check `folderId`, and that the folder is shared with the account in `auth`")]
    NoSuchFolder,
    #[error("what `folderId` names is not a folder")]
    NotAFolder,
    #[error("the folder that `folderId` names is in the trash")]
    TrashedFolder,
    #[error("Drive gave more or less than the file's size")]
    WrongSize,
    #[error("Drive's export is not a workbook: check `endpoint` and any proxy")]
    NoWorkbook,
}

impl From<DriveError> for PullError {
    fn from(error: DriveError) -> Self {
        Self::Reply(Box::new(error))
    }
}

/// `path` is below `API`, and may have a query.
pub(super) async fn get_json(client: &mut Client<'_>, path: &str) -> Result<Value, PullError> {
    let reply = client.call(&Call::get(format!("{API}{path}")), |_| Meaning::ByStatus).await?;
    Ok(parse_object(&reply.body)?)
}

/// A Sheet has no content of its own, and no size or checksum.
pub(super) fn is_sheet(file: &Value) -> bool {
    file["mimeType"] == "application/vnd.google-apps.spreadsheet"
}

/// Renaming or sharing a file makes no new version of it.
pub(super) fn version_of(file: &Value) -> u64 {
    let content = file.get("md5Checksum").unwrap_or(&file["modifiedTime"]);
    xxh3_64(format!("{} {content}", file["id"]).as_bytes())
}
