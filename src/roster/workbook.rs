//! What `.xlsx` and `.ods` files share: each is a ZIP archive, which may unpack to any size.

use std::io::{self, Cursor, Read};

use zip::ZipArchive;

use super::record::{too_large, unreadable};

const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";

/// That of an `.xls` file, and of an `.xlsx` file that has a password.
const COMPOUND_FILE_SIGNATURE: &[u8] = b"\xD0\xCF\x11\xE0";

pub fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(ZIP_SIGNATURE) || bytes.starts_with(COMPOUND_FILE_SIGNATURE)
}

/// Refuses an archive that unpacks to more than `limit` bytes. The sizes that it declares may be
/// false, so it is really unpacked, and the result is thrown away.
pub fn open(bytes: &[u8], limit: usize) -> Result<ZipArchive<Cursor<&[u8]>>, String> {
    if bytes.starts_with(COMPOUND_FILE_SIGNATURE) {
        return Err(unreadable("it is in the old .xls format, or has a password"));
    }
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut room = limit as u64;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(unreadable)?;
        let size = io::copy(&mut part.take(room + 1), &mut io::sink()).map_err(unreadable)?;
        room = room.checked_sub(size).ok_or_else(|| too_large(limit))?;
    }
    Ok(archive)
}
