//! A request that we have received.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::LazyLock;

use rsipstack::sip::Method;
use rsipstack::sip::prelude::HeadersExt;
use rsipstack::sip::typed::Via;

use super::source::Source;

/// A request with the headers that every request has.
pub struct Request {
    request: rsipstack::sip::Request,
    pub source: Source,
    via: Via,
    pub cseq: u32,
    pub from_tag: String,
    pub to_tag: Option<String>,
    /// The same for a request and its retransmissions.
    pub transaction_key: String,
}

impl Request {
    pub fn new(request: rsipstack::sip::Request, source: Source) -> Option<Self> {
        let via = Via::parse(request.top_via_header().ok()?.value()).ok()?;
        let cseq = request.cseq_header().ok()?.seq().ok()?;
        let from_tag =
            request.from_header().ok()?.tag().ok()?.map(|tag| tag.to_string()).unwrap_or_default();
        let to_tag = request.to_header().ok()?.tag().ok()?.map(|tag| tag.to_string());
        let (call_id, branch) =
            (request.call_id_header().ok()?.value(), via.branch().map(ToString::to_string));
        let (method, host) = (request.method, source.address.ip());
        let transaction_key =
            format!("{method} {cseq} {call_id} {from_tag} {host} {}", branch.unwrap_or_default());
        // A bare line feed in a header that we repeat would start a header of the sender's choice.
        let is_clean =
            request.headers.iter().all(|header| !header.value().contains(['\r', '\n', '\0']));
        is_clean.then_some(Self { request, source, via, cseq, from_tag, to_tag, transaction_key })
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
        self.via.rport().is_some() && claimed != Some(self.source.address)
    }

    /// Where a response over UDP goes (RFC 3261 18.2.2, RFC 3581): never to another host.
    pub fn reply_address(&self) -> SocketAddr {
        let (source, port) =
            (self.source.address, self.via.sent_by().port.map_or(5060, |port| port.0));
        if self.via.rport().is_some() { source } else { SocketAddr::new(source.ip(), port) }
    }

    /// The top `Via`, with where the request really came from.
    pub fn received_via(&self, line: &str) -> String {
        let (top, rest) = line.split_at(line.find(',').unwrap_or(line.len()));
        let is_ours = |parameter: &str| {
            matches!(parameter.split('=').next().map(str::trim), Some("rport" | "received"))
        };
        let kept: Vec<&str> = top.split(';').filter(|parameter| !is_ours(parameter)).collect();
        let source = self.source.address;
        let rport =
            self.via.rport().map(|_| format!(";rport={}", source.port())).unwrap_or_default();
        format!("{};received={}{rport}{rest}", kept.join(";"), source.ip().to_canonical())
    }

    /// Our tag for the dialog that this request would start. It is the same for a retransmission,
    /// and cannot be guessed.
    pub fn local_tag(&self) -> String {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let half = |salt: u8| KEY.hash_one((salt, &self.transaction_key));
        self.to_tag.clone().unwrap_or_else(|| format!("{:016x}{:08x}", half(0), half(1) as u32))
    }

    /// The `To` header, with our tag.
    pub fn local_party(&self) -> String {
        let to = self.header("To").unwrap_or_default();
        if self.to_tag.is_some() { to.to_owned() } else { format!("{to};tag={}", self.local_tag()) }
    }
}
