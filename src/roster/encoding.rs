//! From the bytes of a file, as people save them, to text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::xml;

/// Returns the text without a byte-order mark, and whether its encoding was only a guess.
/// `fallback` is for a file that is not Unicode and declares no encoding.
pub fn decode(bytes: &[u8], fallback: Option<&'static Encoding>) -> Result<(String, bool), String> {
    let detected = match xml::wide_encoding(bytes) {
        Some("UTF-16LE") => Some(UTF_16LE),
        Some("UTF-16BE") => Some(UTF_16BE),
        Some(other) => return Err(format!("the text is in {other}; save it as UTF-8")),
        None => Encoding::for_bom(bytes)
            .map(|(encoding, _)| encoding)
            .or_else(|| utf16_by_zero_bytes(bytes)),
    };
    let declared = xml::declared_encoding(bytes).filter(|_| detected.is_none()).map(|label| {
        // Some programs declare UTF-16 and then write single bytes.
        let encoding = Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding);
        encoding.ok_or(format!("the encoding {label} is unknown; save the file as UTF-8"))
    });
    let known = detected
        .or(declared.transpose()?)
        .or(str::from_utf8(bytes).is_ok().then_some(UTF_8))
        .or(fallback);
    let encoding = known.map_or_else(|| guess_windows_1252(bytes), Ok)?;
    match encoding.decode_with_bom_removal(bytes) {
        (text, false) => Ok((text.into_owned(), known.is_none())),
        (text, true) => {
            let line = text.split('\u{FFFD}').next().unwrap_or_default().split('\n').count();
            Err(format!("line {line} is not valid {}, as the rest is", encoding.name()))
        }
    }
}

/// A roster is mostly ASCII, which in UTF-16 has a zero for every other byte.
fn utf16_by_zero_bytes(bytes: &[u8]) -> Option<&'static Encoding> {
    let has_zeros = |from| {
        bytes.iter().skip(from).step_by(2).filter(|&&byte| byte == 0).count() > bytes.len() / 4
    };
    has_zeros(1).then_some(UTF_16LE).or(has_zeros(0).then_some(UTF_16BE))
}

/// Takes the bytes for Windows-1252, unless a line suggests otherwise: it breaks a file that has
/// UTF-8 elsewhere, it has four non-ASCII bytes in a row as other alphabets do, or it has a byte
/// that Windows-1252 leaves undefined.
fn guess_windows_1252(bytes: &[u8]) -> Result<&'static Encoding, String> {
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let is_suspect = |line: &[u8]| {
        (has_utf8 && str::from_utf8(line).is_err())
            || line.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()))
            || line.iter().any(|byte| matches!(byte, 0x81 | 0x8D | 0x8F | 0x90 | 0x9D))
    };
    let suspect_line =
        bytes.split(|&byte| byte == b'\n').position(is_suspect).map(|index| index + 1);
    match suspect_line {
        None => Ok(WINDOWS_1252),
        Some(line) => Err(format!(
            "line {line} is not UTF-8, and the file does not look like Windows-1252; mend that line, or use --encoding"
        )),
    }
}
