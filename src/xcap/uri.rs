//! XCAP URIs below the root (RFC 4825 section 6).

use std::borrow::Cow;
use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{DeviceId, Identity};

const MAX_NAME_LENGTH: usize = 255;

/// What a path segment cannot carry raw: all but `pchar` (RFC 3986 3.3).
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'!')
    .remove(b'$')
    .remove(b'&')
    .remove(b'\'')
    .remove(b'(')
    .remove(b')')
    .remove(b'*')
    .remove(b'+')
    .remove(b',')
    .remove(b';')
    .remove(b'=')
    .remove(b':')
    .remove(b'@');

/// A request target, split and percent-decoded once. The node selector is still text, since
/// reading it takes the vocabulary of the application usage.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct XcapUri {
    pub document: DocumentSelector,
    pub node: Option<String>,
    pub query: String,
    /// Whether the XUI was a device's UUID in a spelling that is no SIP URI.
    pub has_uuid_as_xui: bool,
}

/// Names a document. Its `Display` form is canonical and percent-encoded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DocumentSelector {
    pub auid: String,
    pub tree: Tree,
    /// Subdirectories, then the file name. Never empty.
    pub path: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Tree {
    Global,
    /// The home directory of an XUI.
    User(Identity),
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum UriError {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0}")]
    NoSuchResource(String),
}

impl XcapUri {
    /// Parses the path that follows the XCAP root, and the query.
    pub fn parse(path: &str, query: &str) -> Result<Self, UriError> {
        let mut segments = Vec::with_capacity(4);
        let mut node = None;
        let mut rest = path.trim_start_matches('/');
        loop {
            let (raw, tail) = rest.split_once('/').map_or((rest, None), |(a, b)| (a, Some(b)));
            let segment = decode(raw)?;
            // A client that percent-encodes the whole selector encodes the slash after `~~` too.
            if segment == "~~" || segment.starts_with("~~/") {
                node = Some(decode(rest)?.get("~~/".len()..).unwrap_or_default().to_owned());
                break;
            }
            segments.push(segment);
            let Some(tail) = tail else { break };
            rest = tail;
        }
        let mut has_uuid_as_xui = false;
        if let [_, tree, xui, ..] = segments.as_mut_slice()
            && tree == "users"
            && let Some(canonical) = DeviceId::parse(xui).and_then(|device| device.xui())
        {
            has_uuid_as_xui = !xui.eq_ignore_ascii_case(canonical.as_str());
            *xui = canonical.to_string().into();
        }
        let document = DocumentSelector::new(segments)?;
        Ok(Self { document, node, query: decode(query)?.into(), has_uuid_as_xui })
    }
}

impl DocumentSelector {
    fn new(segments: Vec<Cow<'_, str>>) -> Result<Self, UriError> {
        let unknown = || {
            UriError::NoSuchResource(
                "a document is at <AUID>/users/<XUI>/<name> or <AUID>/global/<name>".into(),
            )
        };
        let (auid, tree, path) = match segments.as_slice() {
            [auid, tree, path @ ..] if tree == "global" => (auid, Tree::Global, path),
            [auid, tree, xui, path @ ..] if tree == "users" => {
                let no_user = |why| UriError::NoSuchResource(format!("no such user: {why}"));
                (auid, Tree::User(xui.parse().map_err(no_user)?), path)
            }
            _ => return Err(unknown()),
        };
        if path.is_empty() || path.iter().any(|name| matches!(&**name, "" | "." | "..")) {
            return Err(unknown());
        }
        if path.iter().any(|name| name.contains(char::is_control)) {
            return Err(UriError::Malformed("a document name cannot contain a control character"));
        }
        if matches!(path, [name] if name.len() > MAX_NAME_LENGTH) {
            return Err(UriError::Malformed("a document name has at most 255 bytes"));
        }
        let path = path.iter().map(|name| String::from(&**name)).collect();
        Ok(Self { auid: String::from(&**auid), tree, path })
    }

    pub fn xui(&self) -> Option<&Identity> {
        match &self.tree {
            Tree::Global => None,
            Tree::User(xui) => Some(xui),
        }
    }

    /// The file name, unless the document lies in a subdirectory.
    pub fn name(&self) -> Option<&str> {
        match self.path.as_slice() {
            [name] => Some(name),
            _ => None,
        }
    }

    /// The document of another name in the same directory.
    pub fn sibling(&self, name: String) -> Self {
        Self { path: vec![name], ..self.clone() }
    }

    /// The path of the home or global directory, with a final slash.
    pub fn directory(&self) -> String {
        format!("{}/", Self { path: Vec::new(), ..self.clone() })
    }
}

impl fmt::Display for DocumentSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        utf8_percent_encode(&self.auid, SEGMENT).fmt(f)?;
        match &self.tree {
            Tree::Global => f.write_str("/global")?,
            Tree::User(xui) => {
                f.write_str("/users/")?;
                utf8_percent_encode(xui.as_str(), SEGMENT).fmt(f)?;
            }
        }
        self.path.iter().try_for_each(|name| {
            f.write_str("/")?;
            utf8_percent_encode(name, SEGMENT).fmt(f)
        })
    }
}

/// Percent-encodes one path segment.
pub fn encode(segment: &str) -> String {
    utf8_percent_encode(segment, SEGMENT).to_string()
}

fn decode(text: &str) -> Result<Cow<'_, str>, UriError> {
    if !text.contains('%') {
        return Ok(text.into());
    }
    let is_escape = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(UriError::Malformed("\"%\" in a URI must be followed by two hex digits"));
    }
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) => Ok(decoded),
        Err(_) => Err(UriError::Malformed("the percent-encoded bytes in the URI are not UTF-8")),
    }
}

#[cfg(test)]
mod tests {
    use super::{UriError, XcapUri};

    #[test]
    fn spellings_of_one_resource_are_equal() {
        let expected = XcapUri::parse("a/users/tel:+1/d/~~/x/y[@z=\"1/~~/%2541\"]", "").unwrap();
        assert_eq!(expected.document.to_string(), "a/users/tel:+1/d");
        assert_eq!(expected.node.as_deref(), Some("x/y[@z=\"1/~~/%41\"]"));
        for path in [
            "//a/users/tel%3A%2B1/d/~~/x/y%5b@z=%221/~~/%2541%22%5d",
            "a/users/TEL:+1/%64/%7E%7e/x%2Fy%5B%40z%3D%221%2F~~%2F%2541%22%5D",
            "a/users/tel:+1/d/~~%2Fx%2Fy[@z=\"1/~~/%2541\"]",
        ] {
            assert_eq!(XcapUri::parse(path, "").unwrap(), expected, "{path}");
        }
    }

    #[test]
    fn an_encoded_slash_stays_inside_its_segment() {
        let uri = XcapUri::parse("a/users/sip:x%2Fy@z/n%2Fm", "").unwrap();
        assert_eq!(uri.document.name(), Some("n/m"));
        assert_eq!(uri.document.to_string(), "a/users/sip:x%2Fy@z/n%2Fm");
    }

    #[test]
    fn bad_paths_are_told_from_unknown_ones() {
        let long = format!("a/global/{}", "n".repeat(256));
        for path in ["a/global/%", "a/global/%zz", "a/global/%ff", "a/global/%00", &long] {
            assert!(matches!(XcapUri::parse(path, ""), Err(UriError::Malformed(_))), "{path}");
        }
        for path in ["", "a", "a/other/d", "a/global/", "a/global/..", "a/users/bob/d", "a/~~/x"] {
            assert!(matches!(XcapUri::parse(path, ""), Err(UriError::NoSuchResource(_))), "{path}");
        }
    }
}
