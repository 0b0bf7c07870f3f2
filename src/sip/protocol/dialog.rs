//! The dialog of a subscription (RFC 3261 section 12): which requests belong to it, and the headers
//! that it gives each NOTIFY.

use std::fmt::Write;

use serde::{Deserialize, Serialize};

use super::charging::charging_id;

use super::request::Request;
use super::response::Refusal;
use super::uri::SipUri;
use super::whereabouts::Whereabouts;

/// This is stored as JSON, for whichever node has to end the dialog. That node may run an older or
/// a newer release, so never rename or remove a field, and give each new one a default.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Dialog {
    pub call_id: String,
    /// The `From` header of our requests.
    local: String,
    /// The `To` header of our requests.
    remote: String,
    event: String,
    #[serde(flatten)]
    pub whereabouts: Whereabouts,
    /// The subscriber has used `sips:` URIs, so our `Contact` must be one too (RFC 3261 12.1.1).
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub uses_sips: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub charging_id: Option<String>,
}

/// Checks that the subscriber's requests belong to a dialog and come in order (RFC 3261 12.2.2).
pub struct RequestSequence {
    remote_tag: String,
    last_cseq: u32,
}

impl Dialog {
    pub fn new(request: &Request, event: String) -> Result<Self, Refusal> {
        let whereabouts = Whereabouts::new(request)?;
        let is_sips = |uri: &str| SipUri::parse(uri).is_some_and(|uri| uri.is_sips);
        let charging_id = request.headers.first("P-Charging-Vector").and_then(charging_id);
        Ok(Self {
            call_id: request.call_id().to_owned(),
            local: request.local_party(),
            remote: request.headers.first("From").unwrap_or_default().to_owned(),
            event,
            uses_sips: is_sips(&request.uri) || is_sips(whereabouts.next_hop_uri()),
            charging_id: charging_id.map(String::from),
            whereabouts,
        })
    }

    /// The request line, and the headers that come from the dialog (RFC 3261 12.2.1.1).
    pub fn request_head(&self, method: &str, via: &str, contact: &str) -> String {
        let mut routes: Vec<&str> = self.whereabouts.routes.iter().map(String::as_str).collect();
        let mut uri = self.whereabouts.target.as_str();
        let first_route = routes.first().and_then(|route| SipUri::parse(route));
        // A strict router expects its own URI in the request line, and the target as the last
        // route.
        if first_route.is_some_and(|route| route.parameter("lr").is_none()) {
            routes.push(uri);
            uri = routes.remove(0);
        }
        let uri = SipUri::parse(uri).map_or(uri.to_owned(), |uri| uri.for_request_line());
        let mut head = format!("{method} {uri} SIP/2.0\r\nVia: {via}\r\nMax-Forwards: 70\r\n");
        for route in routes {
            _ = write!(head, "Route: <{route}>\r\n");
        }
        let Self { call_id, local, remote, event, .. } = self;
        _ = write!(head, "From: {local}\r\nTo: {remote}\r\nCall-ID: {call_id}\r\n");
        _ = write!(head, "Contact: {contact}\r\nEvent: {event}\r\n");
        head
    }
}

impl RequestSequence {
    pub fn new(first: &Request) -> Self {
        Self {
            remote_tag: first.remote_tag().to_owned(),
            last_cseq: first.cseq.unwrap_or_default(),
        }
    }

    /// `event` is the event package of the request, with its `id` if it has one.
    pub fn handle_request(
        &mut self,
        dialog: &Dialog,
        request: &Request,
        event: &str,
    ) -> Result<(), Refusal> {
        if request.remote_tag() != self.remote_tag || request.call_id() != dialog.call_id {
            return Err(Refusal::no_dialog());
        }
        // A 481 would make the subscriber think that its first subscription is gone (RFC 6665
        // 4.5.2).
        if event != dialog.event {
            return Err(Refusal::new(403, "dialog sharing is not supported"));
        }
        let cseq = request.cseq.unwrap_or_default();
        // An equal number is a retransmission of a request that was refused.
        if cseq < self.last_cseq {
            return Err(Refusal::new(500, "the CSeq is out of order"));
        }
        self.last_cseq = cseq;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_that_of_the_first_release() {
        let stored = serde_json::json!({
            "call_id": "c", "local": "<sip:gms@a>;tag=1", "remote": "<sip:radio@a>;tag=2",
            "event": "xcap-diff", "routes": ["sip:192.0.2.1;lr"], "target": "sip:radio@192.0.2.2",
            "public_address": null, "secure": true, "reliable": false,
        });
        let dialog: Dialog = serde_json::from_value(stored.clone()).unwrap();
        assert_eq!(dialog.whereabouts.next_hop_uri(), "sip:192.0.2.1;lr");
        assert_eq!(serde_json::json!(dialog), stored);
    }

    fn dialog(headers: &[&str]) -> Dialog {
        Dialog::new(&Request::example(headers), "xcap-diff".into()).unwrap()
    }

    /// The request line and the routes of a NOTIFY.
    fn routing(headers: &[&str]) -> Vec<String> {
        let head = dialog(headers).request_head("NOTIFY", "via", "contact");
        let lines =
            head.lines().filter(|line| line.starts_with("NOTIFY") || line.starts_with("Route"));
        lines.map(String::from).collect()
    }

    #[test]
    fn uris_go_back_as_they_came() {
        let headers = [
            "Contact: \"Car, <11>\" <sip:%2B1@Host;transport=udp?Subject=a>;q=1",
            "Record-Route: <sip:%2B2@a;transport=udp;LR=on>;x=1, B <sip:b,c@d;lr>",
            "Record-Route: <sips:[::1]>",
        ];
        let expected = [
            "NOTIFY sip:%2B1@Host;transport=udp SIP/2.0",
            "Route: <sip:%2B2@a;transport=udp;LR=on>",
            "Route: <sip:b,c@d;lr>",
            "Route: <sips:[::1]>",
        ];
        assert_eq!(routing(&headers), expected);
    }

    #[test]
    fn a_strict_router_is_named_in_the_request_line() {
        let expected =
            ["NOTIFY sip:a;x SIP/2.0", "Route: <sip:b;lr>", "Route: <sip:radio@192.0.2.1>"];
        assert_eq!(routing(&["Record-Route: <sip:a;method=X;x>, <sip:b;lr>"]), expected);
    }

    #[test]
    fn a_request_must_be_of_the_dialog_and_in_order() {
        let (dialog, mut sequence) = (dialog(&[]), RequestSequence::new(&Request::example(&[])));
        for (header, event, refusal) in [
            ("CSeq: 5 SUBSCRIBE", "xcap-diff", None),
            ("CSeq: 5 SUBSCRIBE", "xcap-diff", None),
            ("CSeq: 4 SUBSCRIBE", "xcap-diff", Some(500)),
            ("CSeq: 6 SUBSCRIBE", "xcap-diff;id=2", Some(403)),
            ("Call-ID: other", "xcap-diff", Some(481)),
            ("From: <sip:radio@ims.example>;tag=other", "xcap-diff", Some(481)),
        ] {
            let outcome = sequence.handle_request(&dialog, &Request::example(&[header]), event);
            assert_eq!(outcome.err().map(|refusal| refusal.status()), refusal, "{header}");
        }
    }

    #[test]
    fn the_next_hop_decides_whether_our_contact_is_sips() {
        assert!(dialog(&["Contact: <sips:a>"]).uses_sips);
        assert!(dialog(&["Record-Route: <sips:a;lr>"]).uses_sips);
        assert!(!dialog(&["Contact: <sips:a>", "Record-Route: <sip:b;lr>"]).uses_sips);
    }
}
