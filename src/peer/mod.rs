//! Partners' servers: which of them owns an ID, and how a request reaches it.

mod read;

use std::sync::Arc;

use axum::http::Response;
use bytes::Bytes;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder};

use crate::auth::WatchedFiles;
use crate::client::Client;
use crate::config::{Config, PeerConfig, SetupError};
use crate::group::names::GROUPS_AUID;
use crate::store::Store;
use crate::xcap::{Identity, encode_segment};
use crate::xml::syntax::excerpt;

/// Our entry in `Via`, by which another server of our kind knows not to forward again.
pub const VIA: &str = "1.1 gms";

/// Lists the sender's groups that the asserted user is in and that the requested group combines.
/// The owner of a temporary group has no other way to know.
pub const MEMBER_OF: &str = "x-gms-member-of";

pub struct Peers {
    peers: Vec<Peer>,
    store: Store,
    /// The largest document that we take from one.
    max_document: usize,
}

pub struct Peer {
    pub config: PeerConfig,
    /// Ours, which we assert.
    pub own_identity: Option<Identity>,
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
            Ok(Peer { config: peer.clone(), own_identity: config.identity.clone(), connection })
        };
        let peers = config.peers.iter().map(peer).collect::<Result<_, _>>()?;
        Ok(Self { peers, store, max_document: config.limits.body_bytes() })
    }

    pub fn owner_of(&self, group: &Identity) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.config.owns(group))
    }

    pub fn named(&self, identity: &Identity) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.config.identity == *identity)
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
        let (root, group) = (self.config.xcap_root.trim_end_matches('/'), encode_segment(group));
        let url = format!("{root}/{GROUPS_AUID}/global/byGroupID/{group}{node}");
        let request = connection.client.request(method, &url);
        let request = request.header("X-3GPP-Asserted-Identity", format!("\"{sender}\""));
        match &connection.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    pub fn with_gmop(&self, request: RequestBuilder, body: String) -> RequestBuilder {
        request.header(CONTENT_TYPE, &self.config.gmop_type).body(body)
    }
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
