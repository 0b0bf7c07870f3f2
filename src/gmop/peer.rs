//! The configured peers, and the requests that we send them.

use std::sync::Arc;

use axum::http::{HeaderMap, Response};
use bytes::Bytes;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, RequestBuilder};
use tokio::sync::Semaphore;

use super::message::{self, Step};
use crate::auth::Watched;
use crate::client::{self, Client, Failure};
use crate::config::{Config, PeerConfig, SetupError};
use crate::group::Services;
use crate::group::names::{GI, GROUPS_AUID};
use crate::xcap::{Identity, encode_segment};
use crate::xml::syntax::{escape, excerpt};

/// Our entry in `Via`, by which another server of our kind knows not to forward again.
pub const VIA: &str = "1.1 gms";

/// Lists the sender's groups that the asserted user is in and that the requested group combines.
/// The owner of a temporary group has no other way to know.
pub const MEMBER_OF: &str = "x-gms-member-of";

/// In a check or a notification, lists the services that the temporary group may be for. In the
/// answer, lists those of them that the constituent offers. A mark does not name its service.
pub const SERVICES: &str = "x-gms-services";

/// Enough for any answer but a group document.
const MAX_ANSWER: usize = 64 * 1024;

pub struct Peers {
    peers: Vec<Peer>,
}

pub struct Peer {
    pub config: PeerConfig,
    /// Bounds the clean-ups under way.
    pub slots: Arc<Semaphore>,
    /// Ours, which we assert.
    own_identity: Option<Identity>,
    /// Follows its files, so that a certificate or token can be renewed while we run.
    connection: Watched<Connection>,
}

struct Connection {
    client: Client,
    token: Option<String>,
}

impl Peers {
    pub fn new(config: &Config) -> Result<Self, SetupError> {
        if config.identity.is_none() && !config.peers.is_empty() {
            tracing::warn!("peers' groups cannot be regrouped until `identity` is set");
        }
        let peer = |peer: &PeerConfig| {
            let (settings, timeout) = (peer.clone(), config.regroup.timeout);
            let files = [&peer.ca, &peer.certificate, &peer.key, &peer.token_file];
            let connection =
                Watched::new(files.into_iter().flatten().cloned().collect(), move || {
                    let PeerConfig { xcap_root, ca, certificate, key, token_file, .. } = &settings;
                    let own = certificate.as_deref().zip(key.as_deref());
                    let read =
                        |path| std::fs::read_to_string(path).map_err(SetupError::about(path));
                    let token = token_file.as_deref().map(read).transpose()?;
                    let client = Client::new(xcap_root, ca.as_deref(), own, timeout)?;
                    Ok(Connection { client, token: token.map(|token| token.trim().to_owned()) })
                })?;
            let slots =
                Arc::new(Semaphore::new(config.regroup.concurrency.min(Semaphore::MAX_PERMITS)));
            Ok(Peer {
                config: peer.clone(),
                slots,
                own_identity: config.identity.clone(),
                connection,
            })
        };
        Ok(Self { peers: config.peers.iter().map(peer).collect::<Result<_, _>>()? })
    }

    pub fn owner_of(&self, group: &Identity) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.config.owns(group))
    }

    pub fn named(&self, identity: &Identity) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.config.identity == *identity)
    }
}

impl Peer {
    /// A check or a notification (6.3.14.3.1).
    pub async fn offer_mark(
        &self,
        step: Step,
        constituent: &str,
        temporary: &str,
        mark: &str,
        wanted: &Services,
    ) -> Result<Response<Bytes>, Failure> {
        let request = self.at_mark(Method::POST, constituent, temporary).await?;
        let request = request.header(SERVICES, wanted.to_keywords());
        client::send(self.with_gmop(request, message::request(step.name(), mark)), MAX_ANSWER).await
    }

    /// 6.3.15.3.2.
    pub async fn delete_mark(
        &self,
        constituent: &str,
        temporary: &str,
    ) -> Result<Response<Bytes>, Failure> {
        client::send(self.at_mark(Method::DELETE, constituent, temporary).await?, MAX_ANSWER).await
    }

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

    async fn at_mark(
        &self,
        method: Method,
        constituent: &str,
        temporary: &str,
    ) -> Result<RequestBuilder, Failure> {
        let sender = self.own_identity.as_ref();
        let sender =
            sender.ok_or_else(|| Failure::Unreachable("this server has no `identity`".into()))?;
        let step = format!(
            "mcpttgi:on-network-regrouped[@temporary-MCPTT-group-ID=\"{}\"]",
            escape(temporary)
        );
        let node = format!("/~~/group/list-service/{}?xmlns(mcpttgi={GI})", encode_segment(&step));
        Ok(self.request(method, sender, constituent, &node).await)
    }
}

/// The value of [`SERVICES`]. Other software does not send it, which rules out no service.
pub fn services_in(headers: &HeaderMap) -> Services {
    let keywords = headers.get(SERVICES).and_then(|value| value.to_str().ok());
    keywords.map_or_else(Services::all, Services::from_keywords)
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
