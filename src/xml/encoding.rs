//! XCAP allows UTF-8 alone (RFC 4825 5.3). Anything else is refused by name.

use bytes::Bytes;
use bytestring::ByteString;

use super::error::Fault;
use super::{Error, ErrorKind, syntax};

/// Reads `bytes` as UTF-8, keeping any byte-order mark.
pub fn decode(bytes: Bytes) -> Result<ByteString, Error> {
    if let Some(name) =
        wide_encoding(&bytes).map(str::to_owned).or_else(|| declared_encoding(&bytes))
    {
        let message = format!("the text is in {name}; save it as UTF-8");
        return Err(Fault::new(ErrorKind::NotUtf8, 0, message).locate(""));
    }
    decode_stored(bytes)
}

/// Like [`decode`], but ignores a declared encoding. A document that any release has stored must
/// stay readable.
pub fn decode_stored(bytes: Bytes) -> Result<ByteString, Error> {
    ByteString::try_from(bytes.clone()).map_err(|error| {
        let (valid, rest) = bytes.split_at(error.valid_up_to());
        let message = format!(
            "byte 0x{:02X} is not UTF-8: the text may be in Windows-1252, ISO-8859-1 or another \
             legacy encoding; save it as UTF-8",
            rest.first().copied().unwrap_or_default()
        );
        Fault::new(ErrorKind::NotUtf8, valid.len(), message).locate(&String::from_utf8_lossy(valid))
    })
}

/// The encodings that can be recognised from their first bytes (XML 1.0, appendix F).
pub fn wide_encoding(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0xFF, 0, 0, 0, ..] => Some("UTF-32LE"),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0xFF, ..] => Some("UTF-32BE"),
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, 1..=0xFF, 0, ..] => Some("UTF-16LE"),
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, 0, 1..=0xFF, ..] => Some("UTF-16BE"),
        [0x4C, 0x6F, 0xA7, 0x94, ..] => Some("EBCDIC"),
        _ => None,
    }
}

/// The encoding in the XML declaration, unless that is UTF-8.
pub fn declared_encoding(bytes: &[u8]) -> Option<String> {
    let rest = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes).strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(&rest[..memchr::memmem::find(rest, b"?>")?]).ok()?;
    let name = syntax::attributes(declaration)
        .map_while(Result::ok)
        .find(|attribute| attribute.name == "encoding")?
        .value;
    (!name.eq_ignore_ascii_case("UTF-8")).then(|| syntax::excerpt(name))
}

/// Corrects the XML declaration of a text that has been converted to UTF-8.
pub fn declare_utf8(mut text: String) -> String {
    let declaration = text.strip_prefix("<?xml").and_then(|rest| rest.split_once("?>"));
    let mut attributes = declaration
        .into_iter()
        .flat_map(|(inside, _)| syntax::attributes(inside).map_while(Result::ok));
    let other = attributes.find(|a| a.name == "encoding" && !a.value.eq_ignore_ascii_case("UTF-8"));
    let span = other.map(|a| "<?xml".len() + a.start.."<?xml".len() + a.end);
    drop(attributes);
    if let Some(span) = span {
        text.replace_range(span, "encoding=\"UTF-8\"");
    }
    text
}
