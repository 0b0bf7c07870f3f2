//! The responses that we write.

use std::fmt::Write;

use bytes::Bytes;
use rsipstack::sip::StatusCode;

use super::request::Request;
use super::syntax::warning;

/// The types of body that a SUBSCRIBE may have.
const ACCEPTED_TYPES: &str =
    "application/resource-lists+xml, application/vnd.3gpp.mcptt-info+xml, multipart/mixed";

pub struct Response {
    pub status: u16,
    headers: Vec<(&'static str, String)>,
}

/// A response that says why a request was not carried out.
pub struct Refusal(Response);

impl Response {
    pub fn ok() -> Self {
        Self { status: 200, headers: Vec::new() }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    pub fn with_capabilities(self) -> Self {
        self.with("Allow", "SUBSCRIBE, OPTIONS")
            .with("Allow-Events", "xcap-diff")
            .with("Accept", ACCEPTED_TYPES)
    }

    /// The bytes of this response as an answer to `request` (RFC 3261 8.2.6.2).
    pub fn encode(&self, request: &Request) -> Bytes {
        let mut text =
            format!("SIP/2.0 {} {}\r\n", self.status, StatusCode::from(self.status).text());
        for (index, via) in request.headers("Via").enumerate() {
            _ = write!(
                text,
                "Via: {}\r\n",
                if index == 0 { request.received_via(via) } else { via.into() }
            );
        }
        _ = write!(text, "To: {}\r\n", request.local_party());
        let routes = ["Record-Route"].into_iter().filter(|_| self.status == 200);
        for name in ["From", "Call-ID", "CSeq"].into_iter().chain(routes) {
            request.headers(name).for_each(|value| _ = write!(text, "{name}: {value}\r\n"));
        }
        for (name, value) in &self.headers {
            _ = write!(text, "{name}: {value}\r\n");
        }
        (text + "Content-Length: 0\r\n\r\n").into()
    }
}

impl Refusal {
    /// The cause goes in `Warning`, because clients would not show a body.
    pub fn new(status: u16, why: impl ToString) -> Self {
        let response =
            Response { status, headers: Vec::new() }.with("Warning", warning(&why.to_string()));
        Self(if matches!(status, 405 | 415 | 489) {
            response.with_capabilities()
        } else {
            response
        })
    }

    pub fn with(self, name: &'static str, value: impl ToString) -> Self {
        Self(self.0.with(name, value))
    }

    pub fn no_dialog() -> Self {
        Self::new(481, "there is no such subscription")
    }

    pub fn busy() -> Self {
        Self::new(503, "try again").with("Retry-After", 1)
    }
}

impl From<Refusal> for Response {
    fn from(refusal: Refusal) -> Self {
        refusal.0
    }
}
