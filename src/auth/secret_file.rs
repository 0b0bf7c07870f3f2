//! Files that only their user may read, and that are replaced whole or not at all.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use zeroize::Zeroizing;

use super::SetupError;

pub fn create_folder(path: &Path) -> Result<(), SetupError> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(SetupError::about(path))
}

/// Reads the file. If other users can read it, as they may after it was copied, it is made private
/// first.
pub fn read(path: &Path) -> Result<String, SetupError> {
    let read = || {
        if path.metadata()?.permissions().mode() & 0o077 != 0 {
            let outcome = match std::fs::set_permissions(path, Permissions::from_mode(0o600)) {
                Ok(()) => "it is private now",
                Err(_) => "give it mode 600",
            };
            tracing::warn!("other users could read {}; {outcome}", path.display());
        }
        std::fs::read_to_string(path)
    };
    read().map_err(SetupError::about(path))
}

/// Replaces the file with the result of `change`, which gets the old text, or `None` if there is no
/// file yet. A lock file keeps two processes from doing so at once.
pub fn update(
    path: &Path,
    change: impl FnOnce(Option<String>) -> Result<String, SetupError>,
) -> Result<(), SetupError> {
    let lock = path.with_added_extension("lock");
    let lock = File::options().create(true).append(true).mode(0o600).open(lock);
    let _lock =
        lock.and_then(|file| file.lock().map(|()| file)).map_err(SetupError::about(path))?;
    let old = match std::fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        text => Some(text.map_err(SetupError::about(path))?),
    };
    replace(path, &Zeroizing::new(change(old)?))
}

pub fn replace(path: &Path, text: &str) -> Result<(), SetupError> {
    write_and_rename(path, text).map_err(SetupError::about(path))
}

fn write_and_rename(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    if let Ok(old) = path.metadata() {
        // When root runs a command, the server's own user must still be able to read the result.
        _ = std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()));
    }
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder)?.sync_all()
}
