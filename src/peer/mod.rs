//! Partners' servers: which of them owns an ID, and how a request reaches it.

mod read;

use std::sync::Arc;

use axum::http::Response;
use bytes::Bytes;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder};

use crate::auth::{Caller, PeerTls, WatchedFiles};
use crate::client::Client;
use crate::config::{Config, PeerConfig, SetupError};
use crate::group::GroupId;
use crate::group::names::GROUPS_AUID;
use crate::service::Target;
use crate::store::Store;
use crate::usage::Address;
use crate::xcap::{Identity, encode_segment};
use crate::xml::syntax::excerpt;

/// Our entry in `Via`, by which another server of our kind knows not to forward again.
pub const VIA: &str = "1.1 gms";

/// The same for a SUBSCRIBE, which gets a new `Via` at each server.
pub const RELAYED: &str = "X-GMS-Relayed";

/// Lists the sender's groups that the asserted user is in and that the requested group combines.
/// The owner of a temporary group has no other way to know.
pub const MEMBER_OF: &str = "x-gms-member-of";

/// In a SUBSCRIBE to the keys of a temporary group. It changes when someone leaves one of the
/// sender's constituents, and the owner of the temporary group then replaces the keys.
pub const KEY_EPOCH: &str = "X-GMS-Key-Epoch";

pub struct Peers {
    peers: Vec<Arc<Peer>>,
    store: Store,
    /// The largest document that we take from one.
    max_document: usize,
}

pub struct Peer {
    pub config: PeerConfig,
    /// Ours, which we assert.
    pub own_identity: Option<Identity>,
    /// `None` if it takes no subscriptions.
    pub sip_tls: Option<PeerTls>,
    /// Follows its files, so that a certificate or token can be renewed while we run.
    connection: WatchedFiles<Connection>,
}

struct Connection {
    client: Client,
    token: Option<String>,
}

impl Peers {
    pub fn new(config: &Config, store: Store) -> Result<Self, SetupError> {
        if config.identity.is_none() && !config.peers.is_empty() {
            tracing::warn!("peers' groups cannot be regrouped until `identity` is set");
        }
        let peer = |peer: &PeerConfig| {
            let (settings, timeout) = (peer.clone(), config.regroup.timeout);
            let files = [&peer.ca, &peer.certificate, &peer.key, &peer.token_file];
            let connection =
                WatchedFiles::new(files.into_iter().flatten().cloned().collect(), move || {
                    let PeerConfig { xcap_root, ca, certificate, key, token_file, .. } = &settings;
                    let own = certificate.as_deref().zip(key.as_deref());
                    let read =
                        |path| std::fs::read_to_string(path).map_err(SetupError::about(path));
                    let token = token_file.as_deref().map(read).transpose()?;
                    let client = Client::new(xcap_root, ca.as_deref(), own, timeout)?;
                    Ok(Connection { client, token: token.map(|token| token.trim().to_owned()) })
                })?;
            let sip_tls = peer.sip.as_ref().map(|_| PeerTls::new(peer)).transpose()?;
            let (config, own_identity) = (peer.clone(), config.identity.clone());
            Ok(Arc::new(Peer { config, own_identity, sip_tls, connection }))
        };
        let peers = config.peers.iter().map(peer).collect::<Result<_, _>>()?;
        Ok(Self { peers, store, max_document: config.limits.body_bytes() })
    }

    pub fn owner_of(&self, group: &Identity) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| peer.config.owns(group))
    }

    pub fn any_takes_subscriptions(&self) -> bool {
        self.peers.iter().any(|peer| peer.config.sip.is_some())
    }

    /// The peer that a caller's request for `target` must go to. A request that has come from a
    /// peer is never passed on, so that two servers cannot form a loop.
    pub fn responsible_for<'a>(
        &self,
        caller: &Caller,
        target: &'a Target,
    ) -> Option<(&Arc<Peer>, &'a GroupId)> {
        let Some(Address::GroupId(id)) = target.address() else { return None };
        self.to_ask_for(caller, id).zip(Some(id))
    }

    /// The same for a group.
    pub fn to_ask_for(&self, caller: &Caller, group: &GroupId) -> Option<&Arc<Peer>> {
        let is_second_hop = caller.relayed || self.named(&caller.identity).is_some();
        self.owner_of(group.as_identity()).filter(|_| !is_second_hop)
    }

    pub fn named(&self, identity: &Identity) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.config.identity == *identity).map(Arc::as_ref)
    }
}

impl Peer {
    /// A request on behalf of `sender` for a group, or with `node` for a part of it.
    pub async fn request(
        &self,
        method: Method,
        sender: &Identity,
        group: &str,
        node: &str,
    ) -> RequestBuilder {
        let connection: Arc<Connection> = self.connection.get().await;
        let url = format!(
            "{}/{}",
            self.config.xcap_root.trim_end_matches('/'),
            path_at_owner(group, node)
        );
        let request = connection.client.request(method, &url);
        let request = request.header("X-3GPP-Asserted-Identity", format!("\"{sender}\""));
        match &connection.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    /// The bearer token that we show it.
    pub async fn token(&self) -> Option<String> {
        self.connection.get().await.token.clone()
    }

    pub fn with_gmop(&self, request: RequestBuilder, body: String) -> RequestBuilder {
        request.header(CONTENT_TYPE, &self.config.gmop_type).body(body)
    }
}

/// The group ID in a target as the caller spelled it, in case its owner compares text; and the
/// rest of the URI, if the target is a node.
pub fn group_and_node(target: &Target) -> (String, String) {
    let node = target.node.as_ref().map(|node| format!("/~~/{node}"));
    (target.document.path[1..].join("/"), node.unwrap_or_default())
}

/// The URI of a group or a part of it, below its owner's XCAP root.
pub fn path_at_owner(group: &str, node: &str) -> String {
    format!("{GROUPS_AUID}/global/byGroupID/{}{node}", encode_segment(group))
}

/// A peer's answer in a line, fit to be logged, stored and shown.
pub fn describe(answer: &Response<Bytes>) -> String {
    let body = String::from_utf8_lossy(answer.body());
    let phrase = body.split_once("phrase=\"").and_then(|(_, rest)| Some(rest.split_once('"')?.0));
    let words: Vec<&str> = phrase
        .unwrap_or(&body)
        .split(|c: char| c.is_whitespace() || c.is_control())
        .filter(|w| !w.is_empty())
        .take(60)
        .collect();
    let detail =
        if words.is_empty() { String::new() } else { format!(" ({})", excerpt(&words.join(" "))) };
    format!("its server answered {}{detail}", answer.status())
}
