//! Requests as we read them, and the responses that we write.

use std::fmt::Write;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;
use rsipstack::sip::prelude::HeadersExt;
use rsipstack::sip::typed::Via;
use rsipstack::sip::{Method, Request, StatusCode};

use super::body::CONTENT_TYPES;
use super::transport::Flow;
use crate::service;

/// A request with the headers that every request has.
pub struct Incoming {
    request: Request,
    pub flow: Flow,
    via: Via,
    pub cseq: u32,
    pub from_tag: String,
    pub to_tag: Option<String>,
    /// The same for a request and its retransmissions.
    pub transaction: String,
}

pub struct Response {
    pub status: u16,
    headers: Vec<(&'static str, String)>,
}

pub struct Refusal(Response);

impl Incoming {
    pub fn new(request: Request, flow: Flow) -> Option<Self> {
        let via = Via::parse(request.top_via_header().ok()?.value()).ok()?;
        let cseq = request.cseq_header().ok()?.seq().ok()?;
        let from_tag =
            request.from_header().ok()?.tag().ok()?.map(|tag| tag.to_string()).unwrap_or_default();
        let to_tag = request.to_header().ok()?.tag().ok()?.map(|tag| tag.to_string());
        let (call_id, branch) =
            (request.call_id_header().ok()?.value(), via.branch().map(ToString::to_string));
        let (method, source) = (request.method, flow.remote().ip());
        let transaction =
            format!("{method} {cseq} {call_id} {from_tag} {source} {}", branch.unwrap_or_default());
        // A bare line feed in a header that we repeat would start a header of the sender's choice.
        let is_clean =
            request.headers.iter().all(|header| !header.value().contains(['\r', '\n', '\0']));
        is_clean.then_some(Self { request, flow, via, cseq, from_tag, to_tag, transaction })
    }

    pub fn method(&self) -> Method {
        self.request.method
    }

    pub fn body(&self) -> &[u8] {
        &self.request.body
    }

    pub fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let named =
            self.request.headers.iter().filter(move |h| h.name().eq_ignore_ascii_case(name));
        named.map(|header| header.value())
    }

    pub fn header<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.headers(name).next()
    }

    /// Whether no proxy has handled the request.
    pub fn is_direct(&self) -> bool {
        self.headers("Via").flat_map(|line| line.split(',')).count() == 1
    }

    /// Whether the sender asked for `rport`, and is not where it thinks it is.
    pub fn is_behind_nat(&self) -> bool {
        let claimed = SocketAddr::try_from(self.via.sent_by().clone()).ok();
        self.via.rport().is_some() && claimed != Some(self.flow.remote())
    }

    /// Where a response over UDP goes (RFC 3261 18.2.2, RFC 3581): never to another host.
    pub fn reply_address(&self) -> SocketAddr {
        let (source, port) =
            (self.flow.remote(), self.via.sent_by().port.map_or(5060, |port| port.0));
        if self.via.rport().is_some() { source } else { SocketAddr::new(source.ip(), port) }
    }

    /// The top `Via`, with where the request really came from.
    fn received_via(&self, line: &str) -> String {
        let (top, rest) = line.split_at(line.find(',').unwrap_or(line.len()));
        let is_ours = |parameter: &str| {
            matches!(parameter.split('=').next().map(str::trim), Some("rport" | "received"))
        };
        let kept: Vec<&str> = top.split(';').filter(|parameter| !is_ours(parameter)).collect();
        let source = self.flow.remote();
        let rport =
            self.via.rport().map(|_| format!(";rport={}", source.port())).unwrap_or_default();
        format!("{};received={}{rport}{rest}", kept.join(";"), source.ip().to_canonical())
    }

    /// Our tag for the dialog that this request would start. It is the same for a retransmission,
    /// and cannot be guessed.
    pub fn local_tag(&self) -> String {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let half = |salt: u8| KEY.hash_one((salt, &self.transaction));
        self.to_tag.clone().unwrap_or_else(|| format!("{:016x}{:08x}", half(0), half(1) as u32))
    }

    /// The `To` header, with our tag.
    pub fn local_party(&self) -> String {
        let to = self.header("To").unwrap_or_default();
        if self.to_tag.is_some() { to.to_owned() } else { format!("{to};tag={}", self.local_tag()) }
    }
}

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
            .with("Accept", CONTENT_TYPES.join(", "))
    }

    pub fn to(&self, request: &Incoming) -> Bytes {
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
    /// SIP has no room for a body here that clients would show, so the cause goes in `Warning`.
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

impl From<service::Error> for Refusal {
    fn from(error: service::Error) -> Self {
        match error {
            service::Error::Store(error) => error.into(),
            error => Self::new(400, error),
        }
    }
}

impl From<crate::store::Error> for Refusal {
    fn from(error: crate::store::Error) -> Self {
        tracing::error!("{error}");
        Self::busy()
    }
}

/// The value of a `Warning` header (RFC 3261 20.43).
pub fn warning(why: &str) -> String {
    let plain = why.chars().take(400).map(|c| match c {
        '"' | '\\' => '\'',
        c if c.is_control() => ' ',
        c => c,
    });
    format!("399 gms \"{}\"", String::from_iter(plain))
}

/// Splits a header such as `Event` or `Content-Type` into its value, in lower case, and a
/// function that finds a parameter.
pub fn split_parameters<'a>(header: &'a str) -> (String, impl Fn(&str) -> Option<&'a str>) {
    let (value, parameters) = header.split_once(';').unwrap_or((header, ""));
    let find = move |wanted: &str| {
        let mut pairs = parameters.split(';').filter_map(|parameter| parameter.split_once('='));
        let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
        Some(value.trim().trim_matches('"'))
    };
    (value.trim().to_ascii_lowercase(), find)
}
