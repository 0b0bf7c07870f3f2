//! The SUBSCRIBE that we send to a partner on a user's behalf.

use std::fmt::Write;
use std::time::Duration;

use bytes::Bytes;

use super::body::{LIST_NAMESPACE, LIST_TYPE};
use super::dialog::Dialog;
use crate::xml::DECLARATION;
use crate::xml::syntax::escape;

pub struct OutgoingSubscribe<'a> {
    /// The partner's SIP address.
    pub request_uri: &'a str,
    /// The partner's identity.
    pub to: &'a str,
    pub user: &'a str,
    /// Both the `Call-ID` and our tag. A NOTIFY counts only if it has this, so it must be secret.
    pub dialog_id: &'a str,
    pub expires: Duration,
    /// Those that say who we are.
    pub headers: Vec<(&'static str, String)>,
    pub uris: Vec<&'a str>,
}

impl OutgoingSubscribe<'_> {
    pub fn encode(&self, via: &str, contact: &str) -> Bytes {
        let Self { request_uri, to, user, dialog_id, .. } = self;
        let mut text = format!(
            "SUBSCRIBE {request_uri} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 70\r\n\
             From: <{user}>;tag={dialog_id}\r\nTo: <{to}>\r\nCall-ID: {dialog_id}\r\n\
             CSeq: 1 SUBSCRIBE\r\nContact: {contact}\r\nEvent: xcap-diff\r\n\
             Accept: application/xcap-diff+xml\r\nExpires: {}\r\nP-Asserted-Identity: <{user}>\r\n",
            self.expires.as_secs()
        );
        for (name, value) in &self.headers {
            _ = write!(text, "{name}: {value}\r\n");
        }
        let entries: String =
            self.uris.iter().map(|uri| format!("<entry uri=\"{}\"/>", escape(uri))).collect();
        let body = format!(
            "{DECLARATION}<resource-lists xmlns=\"{LIST_NAMESPACE}\"><list>{entries}</list></resource-lists>"
        );
        format!("{text}Content-Type: {LIST_TYPE}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
            .into()
    }
}

/// Ends a dialog that an [`OutgoingSubscribe`] began.
pub fn unsubscribe(dialog: &Dialog, via: &str, contact: &str) -> Bytes {
    let head = dialog.request_head("SUBSCRIBE", via, contact);
    format!("{head}CSeq: 2 SUBSCRIBE\r\nExpires: 0\r\nContent-Length: 0\r\n\r\n").into()
}
