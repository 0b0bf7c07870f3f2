//! The partners' servers, and whether each answers now.

use futures_util::future::join_all;
use reqwest::{Method, StatusCode};

use super::Manager;
use crate::auth::Caller;
use crate::client;
use crate::config::PeerConfig;
use crate::peer::{self, Peer, Peers};
use crate::service::Error;

/// A partner has no reason to send more than an error page.
const MAX_ANSWER: usize = 64 * 1024;

pub struct Partner {
    pub config: PeerConfig,
    /// Why we cannot work with its server now, if we cannot.
    pub trouble: Option<String>,
}

impl Manager {
    /// Sends each partner one request from this node.
    pub async fn partners(&self, caller: &Caller, peers: &Peers) -> Result<Vec<Partner>, Error> {
        if !caller.is_admin() {
            return Err(Error::Forbidden("only admins may see the partners".into()));
        }
        let peers = self.partner_identities.iter().filter_map(|identity| peers.named(identity));
        let asking = peers.map(async |peer| Partner {
            config: peer.config.clone(),
            trouble: probe(peer, caller).await.err(),
        });
        Ok(join_all(asking).await)
    }
}

/// Asks for a group that has the partner's own identity as its ID. There is none, and a server that
/// is well says so, or says that we may not read it.
async fn probe(peer: &Peer, caller: &Caller) -> Result<(), String> {
    let sender = peer.own_identity.as_ref().unwrap_or(&caller.identity);
    let request = peer.request(Method::GET, sender, peer.config.identity.as_str(), "").await;
    let answer = client::send(request.header("via", peer::VIA), MAX_ANSWER).await;
    let answer = answer.map_err(|failure| failure.to_string())?;
    match answer.status() {
        StatusCode::OK | StatusCode::FORBIDDEN | StatusCode::NOT_FOUND => Ok(()),
        _ => Err(peer::describe(&answer)),
    }
}
