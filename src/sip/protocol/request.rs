//! A request that we have received and are able to answer.

use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;

use super::endpoint::Endpoint;
use super::headers::Headers;
use super::message::{Defect, Kind, Message};
use super::uri::Address;
use super::via::Via;

pub struct Request {
    pub method: String,
    pub uri: String,

    pub headers: Headers,
    pub body: Bytes,
    pub defect: Option<Defect>,
    pub source: Endpoint,
    /// `None` if `CSeq` is malformed, or names another method.
    pub cseq: Option<u32>,
    /// Where a response goes if the request came by UDP.
    pub reply_address: SocketAddr,
    pub is_behind_nat: bool,
    /// The first `Via` as a response repeats it.
    pub top_via_with_source: String,
    /// The same for a request, its retransmissions, and a CANCEL of it.
    identity: String,
}

impl Request {
    /// `None` for a response, and for a request whose `Via` does not say where to answer.
    pub fn new(message: Message, source: Endpoint) -> Option<Self> {
        let Kind::Request { method, uri } = &message.kind else { return None };
        let headers = &message.headers;
        let via = Via::parse(headers.items("Via").next()?)?;
        let cseq = message.cseq();
        // The branch alone would do for RFC 3261 17.2.3, but older senders do not make it unique.
        // With the host in it, nobody can obtain the response that was meant for another host.
        let identity = format!(
            "{} {} {} {} {}",
            source.address.ip(),
            cseq.map_or(0, |(number, _)| number),
            headers.first("Call-ID").unwrap_or_default(),
            tag(headers, "From").unwrap_or_default(),
            via.branch().unwrap_or_default(),
        );
        Some(Self {
            method: method.clone(),
            uri: uri.clone(),

            cseq: cseq.filter(|(_, named)| named == method).map(|(number, _)| number),
            reply_address: via.reply_address(source.address),
            is_behind_nat: via.is_behind_nat(source.address),
            top_via_with_source: via.with_source(source.address),
            identity,
            source,
            headers: message.headers,
            body: message.body,
            defect: message.defect,
        })
    }

    /// The same for a request and its retransmissions.
    pub fn transaction_key(&self) -> String {
        format!("{} {}", self.method, self.identity)
    }

    /// For a CANCEL: the key of the SUBSCRIBE that it would cancel.
    pub fn cancelled_key(&self) -> String {
        format!("SUBSCRIBE {}", self.identity)
    }

    pub fn call_id(&self) -> &str {
        self.headers.first("Call-ID").unwrap_or_default()
    }

    /// The sender's tag. It is empty if the sender follows RFC 2543, which did not require one.
    pub fn remote_tag(&self) -> &str {
        tag(&self.headers, "From").unwrap_or_default()
    }

    /// Our tag, if the request is within a dialog.
    pub fn to_tag(&self) -> Option<&str> {
        tag(&self.headers, "To")
    }

    /// Whether no proxy has handled the request.
    pub fn is_direct(&self) -> bool {
        self.headers.items("Via").count() == 1
    }

    /// Our tag in the dialog that this request is in, or would start. A new one is the same for a
    /// retransmission, and cannot be guessed.
    pub fn local_tag(&self) -> String {
        static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let hash = |salt: u8| KEY.hash_one((salt, &self.identity));
        match self.to_tag() {
            Some(tag) => tag.to_owned(),
            None => format!("{:016x}{:08x}", hash(0), hash(1) as u32),
        }
    }

    /// The `To` header, with our tag.
    pub fn local_party(&self) -> String {
        let to = self.headers.first("To").unwrap_or_default();
        if self.to_tag().is_some() {
            to.to_owned()
        } else {
            format!("{to};tag={}", self.local_tag())
        }
    }
}

fn tag<'a>(headers: &'a Headers, name: &'static str) -> Option<&'a str> {
    Address::parse(headers.first(name)?)?.parameters.get("tag")
}

#[cfg(test)]
impl Request {
    /// A SUBSCRIBE from 192.0.2.1:5060 over UDP. The lines in `changes` replace the usual headers
    /// of their names.
    pub fn example(changes: &[&str]) -> Self {
        let address = "192.0.2.1:5060".parse().unwrap();
        Self::example_from(
            Endpoint { address, transport: super::endpoint::Transport::Udp },
            changes,
        )
    }

    pub fn example_from(source: Endpoint, changes: &[&str]) -> Self {
        let usual = [
            "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1",
            "From: <sip:radio@ims.example>;tag=radio",
            "To: <sip:gms@police.example>",
            "Call-ID: call",
            "CSeq: 1 SUBSCRIBE",
            "Contact: <sip:radio@192.0.2.1>",
            "Event: xcap-diff",
        ];
        let name = |line: &str| line.split(':').next().map(String::from);
        let kept =
            usual.iter().filter(|line| changes.iter().all(|other| name(other) != name(line)));
        let lines = Vec::from_iter(kept.chain(changes).copied()).join("\r\n");
        let text = format!("SUBSCRIBE sip:gms@police.example SIP/2.0\r\n{lines}\r\n\r\n");
        Self::new(Message::parse(text.as_bytes()).unwrap(), source).unwrap()
    }
}
