//! The parts of a multipart body (RFC 2046 5.1.1). A part may be binary.
//!
//! We passed over multer, which reads only `multipart/form-data` from an async stream, and the mail
//! parsers, which bring character sets and much else that SIP has no use for.

use super::headers::Headers;

pub struct Part<'a> {
    pub headers: Headers,
    pub content: &'a [u8],
}

/// `None` if the boundary is not in the body. Bare line feeds are tolerated, and so is a missing
/// last boundary.
pub fn parts<'a>(body: &'a [u8], boundary: &str) -> Option<Vec<Part<'a>>> {
    let delimiter = format!("--{boundary}");
    let mut parts = Vec::new();
    let mut part_start = None;
    let mut offset = 0;
    for line in body.split_inclusive(|&byte| byte == b'\n') {
        let after_delimiter = line.trim_ascii_end().strip_prefix(delimiter.as_bytes());
        if let Some(ending @ (b"" | b"--")) = after_delimiter {
            parts.extend(part_start.map(|start| Part::parse(&body[start..offset])));
            if ending == b"--" {
                return Some(parts);
            }
            part_start = Some(offset + line.len());
        }
        offset += line.len();
    }
    parts.push(Part::parse(&body[part_start?..]));
    Some(parts)
}

impl<'a> Part<'a> {
    fn parse(bytes: &'a [u8]) -> Self {
        let is_blank = |line: &[u8]| matches!(line, b"\r\n" | b"\n");
        let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
        let head_length = lines.by_ref().take_while(|line| !is_blank(line)).map(<[u8]>::len).sum();
        let content_length: usize = lines.map(<[u8]>::len).sum();
        let content = &bytes[bytes.len() - content_length..];
        // The line break before a boundary belongs to the boundary.
        let content =
            content.strip_suffix(b"\r\n").or(content.strip_suffix(b"\n")).unwrap_or(content);
        let headers = Headers::parse(String::from_utf8_lossy(&bytes[..head_length]).lines());
        Self { headers, content }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(body: &[u8]) -> Option<Vec<&[u8]>> {
        Some(parts(body, "b")?.iter().map(|part| part.content).collect())
    }

    #[test]
    fn only_a_whole_line_is_a_boundary() {
        let body = b"preamble\r\n--b \t\r\nA: 1\r\n\r\n\xFF\0--b\r\n--bb\r\n--b\r\n\r\nbare\r\n--b--\r\n--b\r\n";
        assert_eq!(contents(body).unwrap(), [&b"\xFF\0--b\r\n--bb"[..], b"bare"]);
        assert_eq!(contents(b"--c\r\n\r\na\r\n--c--"), None);
    }

    #[test]
    fn bare_line_feeds_and_a_missing_last_boundary_are_tolerated() {
        assert_eq!(contents(b"--b\nA: 1\n--b\nA: 1\n\na\n").unwrap(), [&b""[..], b"a"]);
    }
}
