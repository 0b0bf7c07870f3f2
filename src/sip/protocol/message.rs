//! A message cut into its first line, headers and body (RFC 3261 section 7).
//!
//! We passed over rsipstack's parser. It prints URIs afresh, which changes them, and it refuses
//! unknown methods and several valid forms of address. A notifier reads few headers, and must
//! repeat the others as they came.

use bytes::Bytes;

use super::headers::Headers;
use super::syntax::{is_token, number};

pub const END_OF_HEADERS: &[u8] = b"\r\n\r\n";

#[derive(Debug)]
pub struct Message {
    pub kind: Kind,
    pub headers: Headers,
    pub body: Bytes,
    /// A message with a defect is still read, so that its sender can be told what is wrong.
    pub defect: Option<Defect>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    Request { method: String, uri: String },
    Response { status: u16 },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Defect {
    UnsupportedVersion,
    ControlCharacter,
    /// `Content-Length` is not a number, or is more than there is.
    WrongContentLength,
    /// The body was too large to read, and has been skipped.
    TooLarge,
}

impl Message {
    /// Reads a whole message, such as a datagram. `None` if it is not SIP at all.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.trim_ascii_start();
        let head_length = memchr::memmem::find(bytes, END_OF_HEADERS)?;
        let mut message = Self::parse_head(&bytes[..head_length])?;
        let rest = &bytes[head_length + END_OF_HEADERS.len()..];
        // RFC 3261 18.3.
        let body = match message.headers.first("Content-Length") {
            None => Some(rest),
            Some(length) => number(length).and_then(|length| rest.get(..length.try_into().ok()?)),
        };
        match body {
            Some(body) => message.body = Bytes::copy_from_slice(body),
            None => message.defect = Some(Defect::WrongContentLength),
        }
        Some(message)
    }

    /// Reads the first line and the headers. `None` if they are not SIP at all.
    pub fn parse_head(head: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(head);
        let mut lines = text.split("\r\n");
        let (kind, version) = parse_first_line(lines.next()?)?;
        let headers = Headers::parse(lines);
        let defect = if version.eq_ignore_ascii_case("SIP/2.0") {
            headers.had_control_character.then_some(Defect::ControlCharacter)
        } else {
            Some(Defect::UnsupportedVersion)
        };
        Some(Self { kind, headers, body: Bytes::new(), defect })
    }

    /// The number and the method in `CSeq`.
    pub fn cseq(&self) -> Option<(u32, &str)> {
        let (sequence, method) = self.headers.first("CSeq")?.split_once([' ', '\t'])?;
        Some((number(sequence)?.try_into().ok()?, method.trim_start()))
    }
}

/// Also returns the protocol version.
fn parse_first_line(line: &str) -> Option<(Kind, &str)> {
    let is_version = |word: &str| word.get(..4).is_some_and(|s| s.eq_ignore_ascii_case("SIP/"));
    let (first, rest) = line.split_once(' ')?;
    if is_version(first) {
        let status =
            number(rest.split(' ').next()?).filter(|status| (100..700).contains(status))?;
        return Some((Kind::Response { status: status.try_into().ok()? }, first));
    }
    let (uri, version) = rest.trim_end().rsplit_once(' ')?;
    let kind = Kind::Request { method: first.to_owned(), uri: uri.trim().to_owned() };
    (is_token(first) && is_version(version)).then_some((kind, version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_token_is_a_method_and_any_text_a_reason_phrase() {
        let request =
            |method: &str, uri: &str| Kind::Request { method: method.into(), uri: uri.into() };
        for (line, kind) in [
            ("\r\nSUBSCRIBE sip:a SIP/2.0", request("SUBSCRIBE", "sip:a")),
            (
                "!new-Method.%41~ urn:service:sos sip/2.0",
                request("!new-Method.%41~", "urn:service:sos"),
            ),
            ("SIP/2.0 200 ", Kind::Response { status: 200 }),
            ("SIP/2.0 499 Ça ne va pas: 1 < 2", Kind::Response { status: 499 }),
        ] {
            let message = Message::parse(format!("{line}\r\n\r\n").as_bytes()).unwrap();
            assert_eq!((message.kind, message.defect), (kind, None));
        }
        for line in ["", "é", "GET / HTTP/1.1", "SIP/2.0 2000 OK", "A@B sip:a SIP/2.0"] {
            assert!(Message::parse(format!("{line}\r\n\r\n").as_bytes()).is_none(), "{line}");
        }
    }

    #[test]
    fn the_body_of_a_datagram_ends_where_its_length_says_or_with_the_datagram() {
        for (header, body, defect) in [
            ("l: 002", "ab", None),
            ("Subject: none", "abc", None),
            ("l: 4", "", Some(Defect::WrongContentLength)),
            ("l: -1", "", Some(Defect::WrongContentLength)),
        ] {
            let datagram = format!("OPTIONS sip:a SIP/2.0\r\n{header}\r\n\r\nabc");
            let message = Message::parse(datagram.as_bytes()).unwrap();
            assert_eq!((&message.body[..], message.defect), (body.as_bytes(), defect));
        }
    }
}
