//! Records are personal data, so other users of the machine cannot read a home. They can pass through it, to a folder
//! that its owner has opened to them, such as the watched one.

use std::fs::{self, DirBuilder};
use std::io;
use std::path::Path;

use crate::OWN_FOLDERS;

const PRIVATE_FOLDER: u32 = 0o700;
const PASSAGE: u32 = 0o711;

/// Makes a folder with these permissions. One that exists keeps its own.
fn make_folder(path: &Path, mode: u32) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, mode);
    match builder.create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made,
    }
}

pub(super) fn make_private_folder(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    make_folder(path, PRIVATE_FOLDER)
}

pub(super) fn make_home(home: &Path, outbound: &Path) -> io::Result<()> {
    let bucket = home.join("bucket");
    home.parent().map_or(Ok(()), fs::create_dir_all)?;
    make_folder(home, PASSAGE)?;
    make_folder(&bucket, PASSAGE)?;
    // An earlier release left these open to everyone.
    for folder in OWN_FOLDERS {
        close_to_others(&bucket.join(folder));
    }
    fs::create_dir_all(outbound)
}

/// Leaves only the owner's permissions, unless someone has set them for a group alone. What belongs to another user,
/// or has other names, is left as it is: its folder guards it.
#[cfg(unix)]
pub(super) fn close_to_others(path: &Path) {
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    if let Ok(metadata) = fs::metadata(path)
        && metadata.mode() & 0o007 != 0
        && (metadata.is_dir() || metadata.nlink() == 1)
    {
        let _ = fs::set_permissions(path, fs::Permissions::from_mode(metadata.mode() & PRIVATE_FOLDER));
    }
}

#[cfg(not(unix))]
pub(super) fn close_to_others(_: &Path) {}
