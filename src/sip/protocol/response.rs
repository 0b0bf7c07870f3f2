//! The responses that we write.

use std::fmt::Write;

use bytes::Bytes;

use super::request::Request;
use super::syntax::warning;

/// The types of body that a SUBSCRIBE may have.
const ACCEPTED_TYPES: &str =
    "application/resource-lists+xml, application/vnd.3gpp.mcptt-info+xml, multipart/mixed";

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: Vec<(&'static str, String)>,
}

/// A response that says why a request was not carried out.
#[derive(Debug)]
pub struct Refusal(Response);

impl Response {
    pub fn new(status: u16) -> Self {
        Self { status, headers: Vec::new() }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn with_warning(self, text: &str) -> Self {
        self.with("Warning", warning(text))
    }

    pub fn with_capabilities(self) -> Self {
        self.with("Allow", "SUBSCRIBE, OPTIONS")
            .with("Allow-Events", "xcap-diff")
            .with("Accept", ACCEPTED_TYPES)
            .with("Accept-Encoding", "deflate, gzip")
    }

    /// The bytes of this response as an answer to `request` (RFC 3261 8.2.6.2).
    pub fn encode(&self, request: &Request) -> Bytes {
        let mut text = format!("SIP/2.0 {} {}\r\n", self.status, reason_phrase(self.status));
        let mut add = |name: &str, value: &str| _ = write!(text, "{name}: {value}\r\n");
        let top_via = request.headers.items("Via").next().unwrap_or_default();
        for (index, line) in request.headers.all("Via").filter(|line| !line.is_empty()).enumerate()
        {
            match index {
                0 => add("Via", &line.replacen(top_via, &request.top_via_with_source, 1)),
                _ => add("Via", line),
            }
        }
        if request.headers.first("To").is_some() {
            add("To", &request.local_party());
        }
        for name in ["From", "Call-ID", "CSeq"] {
            request.headers.first(name).inspect(|value| add(name, value));
        }
        if self.status < 300 {
            request.headers.all("Record-Route").for_each(|value| add("Record-Route", value));
        }
        for (name, value) in &self.headers {
            add(name, value);
        }
        text += "Content-Length: 0\r\n\r\n";
        // It may be kept for retransmissions.
        text.shrink_to_fit();
        text.into()
    }
}

impl Refusal {
    /// The cause goes in `Warning`, because clients would not show a body.
    pub fn new(status: u16, cause: impl ToString) -> Self {
        let response = Response::new(status).with_warning(&cause.to_string());
        match status {
            405 | 415 | 489 | 501 => Self(response.with_capabilities()),
            _ => Self(response),
        }
    }

    pub fn with(self, name: &'static str, value: impl ToString) -> Self {
        Self(self.0.with(name, value))
    }

    pub fn no_dialog() -> Self {
        Self::new(481, "there is no such subscription")
    }

    /// The wait is always short, since a proxy may send us nothing at all during it, not even
    /// refreshes (RFC 3261 21.5.4).
    pub fn busy() -> Self {
        Self::new(503, "try again").with("Retry-After", 1)
    }

    #[cfg(test)]
    pub fn status(&self) -> u16 {
        self.0.status
    }
}

impl From<Refusal> for Response {
    fn from(refusal: Refusal) -> Self {
        refusal.0
    }
}

fn reason_phrase(status: u16) -> &'static str {
    match status {
        200 => "OK",
        204 => "No Notification",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        405 => "Method Not Allowed",
        406 => "Not Acceptable",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        481 => "Call/Transaction Does Not Exist",
        482 => "Loop Detected",
        489 => "Bad Event",
        501 => "Not Implemented",
        503 => "Service Unavailable",
        505 => "Version Not Supported",
        513 => "Message Too Large",
        _ => "Server Internal Error",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_repeats_the_requests_headers_as_they_came() {
        let lines = [
            "Via: SIP/2.0/UDP 192.0.2.1 ; x=\"a,b\";branch=1 , SIP/2.0/TCP b;branch=2",
            "Via: SIP/2.0/WSS c.invalid;branch=3;rport",
            "To: sip:%2B1@police.example ; tag = ours",
            "From: \"Car <11>\"<tel:+1>;tag=radio",
            "Call-ID: <a>:\"b\"/[c]?{d}@e",
            "CSeq: 0009\tSUBSCRIBE",
            "Record-Route: Edge <sip:%2B1@a;transport=udp;lr>;x=\"1,2\",<sip:b;lr>",
        ];
        let expected =
            format!("SIP/2.0 200 OK\r\n{}\r\nContent-Length: 0\r\n\r\n", lines.join("\r\n"));
        assert_eq!(Response::new(200).encode(&Request::example(&lines)), expected);
    }
}
