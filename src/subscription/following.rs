//! What one user has heard of some groups at one partner.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};

use metrics::counter;
use sha2::{Digest, Sha256};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::diff::{self, Reported};
use super::inbox::Inbox;
use super::state::{Found, State};
use crate::group::GroupId;
use crate::group::names::{GROUPS_AUID, KEYS_AUID};
use crate::peer::Peer;
use crate::service::Visibility;
use crate::store::{self, Store};
use crate::sync::lock;
use crate::xcap::{ETag, Identity, XcapUri};
use crate::xml::Document;

/// Far above any real ETag. A longer one could make the report too large for our own groups too.
const MAX_ETAG_LENGTH: usize = 256;

/// The SIP edge keeps a subscription at the partner for each of these, and passes it each report.
pub struct Following {
    pub peer: Arc<Peer>,
    /// On whose behalf we subscribe.
    pub user: Identity,
    /// Below the partner's XCAP root, sorted, each with the group that it names.
    pub uris: Vec<(String, GroupId)>,
    /// What to tell the partner, if we follow the keys of its temporary group for ourselves.
    pub key_epoch: Option<i64>,
    /// Woken when the user may have joined or left a constituent of one of the groups.
    pub constituents_changed: Notify,
    /// Cancelled once the partner has given its first report, or has failed to.
    pub first_outcome: CancellationToken,
    /// Cancelled when the user's own subscription no longer needs this.
    pub stopped: CancellationToken,
    /// Why the partner will not let us follow, once that has lasted too long to keep from the user.
    pub(super) lasting_refusal: OnceLock<String>,
    /// The latest result of [`Self::constituents_with_user`].
    constituents: Mutex<Vec<String>>,
    /// What exists at each URI, by its [`canonical`] form. It outlasts an outage of the partner, so
    /// that the user is told only what has really changed meanwhile.
    known: Mutex<HashMap<String, (State, String)>>,
    /// Of the user's own subscription.
    inbox: Arc<Inbox>,
}

impl Following {
    /// `earlier` is what this one replaces, because the user's list has changed.
    pub(super) fn new(
        peer: Arc<Peer>,
        user: Identity,
        uris: Vec<(String, GroupId)>,
        inbox: Arc<Inbox>,
        earlier: Option<&Self>,
    ) -> Self {
        Self {
            peer,
            user,
            uris,
            key_epoch: None,
            constituents_changed: Notify::new(),
            first_outcome: CancellationToken::new(),
            stopped: CancellationToken::new(),
            lasting_refusal: OnceLock::new(),
            constituents: Mutex::default(),
            known: Mutex::new(
                earlier.map(|earlier| lock(&earlier.known).clone()).unwrap_or_default(),
            ),
            inbox,
        }
    }

    /// Our own groups that have the user in them, and are part of a followed group. The owner of a
    /// temporary group has no other way to know that the user may read it.
    pub async fn constituents_with_user(&self, store: &Store) -> Result<Vec<String>, store::Error> {
        let mut constituents = Vec::new();
        for (_, group) in &self.uris {
            constituents.extend(store.constituents_with(group, &self.user).await?);
        }
        constituents.sort_unstable();
        constituents.dedup();
        lock(&self.constituents).clone_from(&constituents);
        Ok(constituents)
    }

    /// Whether this is a followed group, or one of ours through which the user may read one.
    pub(super) fn depends_on(&self, group: &GroupId) -> bool {
        self.uris.iter().any(|(_, followed)| followed == group)
            || lock(&self.constituents).iter().any(|constituent| constituent == group.as_str())
    }

    /// Takes the partner's report. What a report of the whole state leaves out does not exist.
    pub fn handle_report(&self, report: &Document, is_whole_state: bool) {
        let wanted = Vec::from_iter(self.uris.iter().filter_map(|(uri, _)| canonical(uri)));
        self.update(|known| {
            if is_whole_state {
                known.clear();
            }
            for (sel, reported) in diff::read(report) {
                // A partner may speak only of what we asked it for.
                let Some(uri) = canonical(&sel).filter(|uri| wanted.contains(uri)) else {
                    continue;
                };
                if !is_fit_for(&sel, &reported) {
                    continue;
                }
                match state_of(reported) {
                    Some(state) => known.insert(uri, state),
                    None => known.remove(&uri),
                };
            }
        });
    }

    /// The partner has said that the user may not follow these groups.
    pub fn handle_denial(&self) {
        self.update(HashMap::clear);
    }

    /// The partner could not be reached, or would not serve the subscription.
    pub fn handle_failure(&self, cause: &str, is_for_good: bool) {
        let partner = self.peer.config.identity.to_string();
        let message = format!("cannot subscribe at {partner} for {}: {cause}", self.user);
        tracing::warn!("{message}");
        counter!("gms_partner_subscribe_failures_total", "partner" => partner).increment(1);
        if is_for_good && self.lasting_refusal.set(message).is_ok() {
            self.inbox.wake.notify_one();
        }
        self.first_outcome.cancel();
    }

    pub(super) fn look(&self, uri: &str) -> Found {
        lock(&self.known).get(&canonical(uri)?).cloned()
    }

    fn update(&self, change: impl FnOnce(&mut HashMap<String, (State, String)>)) {
        let mut known = lock(&self.known);
        let before = known.clone();
        change(&mut known);
        if *known != before {
            self.inbox.mark_everything();
            self.inbox.wake.notify_one();
        }
        self.first_outcome.cancel();
    }
}

/// A document's URI must get a document's entry, and a node's URI a node's.
fn is_fit_for(sel: &str, reported: &Reported) -> bool {
    let names_node = parse(sel).is_some_and(|uri| uri.node.is_some());
    match reported {
        Reported::Gone => true,
        Reported::Document { etag } => !names_node && etag.len() <= MAX_ETAG_LENGTH,
        Reported::Node { .. } => names_node,
    }
}

fn state_of(reported: Reported) -> Found {
    Some(match reported {
        Reported::Gone => return None,
        // Patches are never passed on, which is how a reduced view is treated too.
        Reported::Document { etag } => {
            (State::Document(ETag::new(etag), Visibility::Reduced), String::new())
        }
        Reported::Node { kind, content: Some(content) } => {
            (State::Node(kind, Sha256::digest(&content).into()), content)
        }
        // Without its content, we must assume that the element differs from whatever it was.
        Reported::Node { kind, content: None } => {
            (State::Node(kind, rand::random()), String::new())
        }
    })
}

/// The same for every spelling of a URI. Other software may not repeat ours exactly.
fn canonical(uri: &str) -> Option<String> {
    let XcapUri { document, node, query, .. } = parse(uri)?;
    Some(format!("{document} {} {query}", node.unwrap_or_default()))
}

fn parse(uri: &str) -> Option<XcapUri> {
    let below_root =
        &uri[[GROUPS_AUID, KEYS_AUID].iter().filter_map(|auid| uri.find(auid)).min()?..];
    let (path, query) = below_root.split_once('?').unwrap_or((below_root, ""));
    XcapUri::parse(path, query).ok()
}
