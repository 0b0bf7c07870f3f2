//! The proxies that we trust, and the headers that only they are sent (RFC 3325 and 7315).

use std::fmt::Write;

use super::connection::Flow;
use super::protocol::charging;
use super::protocol::dialog::Dialog;
use super::protocol::request::Request;
use super::protocol::response::Response;
use super::protocol::uri::Address;
use crate::config::{AuthConfig, Config};
use crate::xcap::Identity;

#[derive(Clone)]
pub struct TrustDomain {
    auth: AuthConfig,
    own_identity: Option<Identity>,
    own_ioi: Option<String>,
}

impl TrustDomain {
    pub fn new(config: &Config) -> Self {
        Self {
            auth: config.auth.clone(),
            own_identity: config.identity.clone(),
            own_ioi: config.sip.ioi.as_ref().map(|ioi| ioi.0.clone()),
        }
    }

    /// Whether the other end of `flow` is a trusted proxy.
    fn includes(&self, flow: &Flow) -> bool {
        self.auth.is_trusted_proxy(flow.remote().address.ip(), flow.certified())
    }

    /// The identities that a trusted proxy asserts for the sender of `request`.
    pub fn asserted_identities(&self, request: &Request, flow: &Flow) -> Vec<Identity> {
        let asserted = request.headers.items("P-Asserted-Identity").filter(|_| self.includes(flow));
        asserted.filter_map(|item| Address::parse(item)?.uri.parse().ok()).collect()
    }

    /// Any sender gets its own charging vector back, but only a trusted one learns who we are.
    pub fn complete_response(
        &self,
        mut response: Response,
        request: &Request,
        flow: &Flow,
    ) -> Response {
        let is_trusted = self.includes(flow);
        if let Some(identity) = self.own_identity.as_ref().filter(|_| is_trusted) {
            response = response.with("P-Asserted-Identity", format!("<{identity}>"));
        }
        if let Some(vector) = request.headers.first("P-Charging-Vector") {
            let own_ioi = self.own_ioi.as_deref().filter(|_| is_trusted);
            response = response.with("P-Charging-Vector", charging::for_response(vector, own_ioi));
        }
        response
    }

    /// Adds to the `head` of a NOTIFY that goes by `flow`.
    pub fn complete_notify(&self, head: &mut String, dialog: &Dialog, flow: &Flow) {
        if !self.includes(flow) {
            return;
        }
        if let Some(identity) = &self.own_identity {
            _ = write!(head, "P-Asserted-Identity: <{identity}>\r\n");
        }
        if let Some(charging_id) = &dialog.charging_id {
            let vector = charging::for_request(charging_id, self.own_ioi.as_deref());
            _ = write!(head, "P-Charging-Vector: {vector}\r\n");
        }
    }
}
