//! One subscription's resources, and what its subscriber has been told of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::try_join_all;
use metrics::gauge;
use sha2::{Digest, Sha256};

use super::Resource;
use super::diff::Diff;
use super::following::Following;
use super::following_set::FollowingSet;
use super::hub::Hub;
use super::inbox::{Inbox, Stale};
use super::keys::{FeedSet, KeyFeeds, KeyNews};
use super::partners::Partners;
use super::state::{Found, State};
use crate::auth::Caller;
use crate::group::GroupId;
use crate::keys::Subscriber;
use crate::service::{Access, Error, Target, Visibility};
use crate::store::ChangeRecord;
use crate::xcap::{DeviceId, DocumentSelector, ETag, NodeKind};

/// Once a report is this long, it has no more patches or element contents, only the news.
const DETAIL_LIMIT: usize = 48 * 1024;

/// What a SUBSCRIBE asks for.
#[derive(Default)]
pub struct Request {
    pub resources: Vec<Resource>,
    /// The absolute URI of the XCAP root.
    pub root: String,
    pub max_documents: usize,
    /// What a partner's server says of its constituents, when it asks for a temporary group's keys.
    pub partner_epoch: Option<Box<str>>,
}

pub struct Watch {
    hub: Arc<Hub>,
    inbox: Arc<Inbox>,
    request: Request,
    followings: FollowingSet,
    key_feeds: FeedSet,
    /// By `sel`, in order.
    told: Vec<(String, State)>,
    /// The [`Hub::history`] that `told` belongs to.
    history: u32,
}

impl Request {
    fn parts(&self) -> impl Iterator<Item = &Resource> {
        self.resources.iter().flat_map(Resource::parts)
    }

    fn topics(&self) -> impl Iterator<Item = String> {
        self.parts().flat_map(Resource::topics)
    }

    fn is_for_keys(&self, sel: &str) -> bool {
        self.resources.iter().filter_map(Resource::as_group_keys).any(|(own, _)| own == sel)
    }
}

impl Watch {
    pub fn new(partners: Arc<Partners>, keys: Option<Arc<KeyFeeds>>, inbox: Arc<Inbox>) -> Self {
        gauge!("gms_subscriptions").increment(1);
        let hub = partners.hub.clone();
        Self {
            history: hub.history(),
            hub,
            followings: FollowingSet::new(partners, inbox.clone()),
            key_feeds: FeedSet::new(keys),
            inbox,
            request: Request::default(),
            told: Vec::new(),
        }
    }

    /// Changes are noted from now on, so none can slip in ahead of the next [`Self::state`].
    pub fn change(&mut self, request: Request) {
        self.hub.unregister(self.request.topics(), &self.inbox);
        self.hub.register(request.topics(), &self.inbox);
        self.request = request;
    }

    /// Fits the keys that are followed, and what is followed at partners, to the request and the
    /// caller. Returns what is new at partners.
    pub fn update_followings(&mut self, caller: &Caller) -> Vec<Arc<Following>> {
        let Request { resources, partner_epoch, .. } = &mut self.request;
        let keys = resources.iter().filter_map(Resource::as_group_keys).map(|(_, uri)| uri);
        let subscriber = Arc::new(Subscriber::of(caller));
        self.inbox.handle_subscribe(subscriber.clone());
        self.key_feeds.update(subscriber, keys, partner_epoch.take(), &self.inbox);
        self.followings.update(caller, &self.request.resources)
    }

    /// The subscriber has acknowledged every report so far.
    pub fn handle_delivered(&self) {
        self.inbox.handle_delivered();
        self.key_feeds.handle_delivered();
    }

    pub fn has_new_keys(&self) -> bool {
        self.key_feeds.has_news()
    }

    /// Why a partner keeps refusing to report what the subscriber has asked for, if one does.
    pub fn lasting_refusal(&self) -> Option<&String> {
        self.followings.lasting_refusal()
    }

    /// All that the caller may see, as if nothing had been told yet.
    pub async fn state(&mut self, caller: &Caller) -> Result<String, Error> {
        tokio::join!(self.followings.first_outcomes(), self.key_feeds.renew(&self.inbox));
        // Otherwise a change that this report includes could be marked after it, and cause a second look.
        self.hub.caught_up().await;
        self.told.clear();
        self.inbox.mark_everything();
        Ok(self.diff(caller, false).await?.finish(&self.request.root))
    }

    /// What has changed since the last report, if the caller may see any of it.
    pub async fn changes(
        &mut self,
        caller: &Caller,
        patching: bool,
    ) -> Result<Option<String>, Error> {
        let diff = self.diff(caller, patching).await?;
        Ok((diff.len() > 0).then(|| diff.finish(&self.request.root)))
    }

    async fn diff(&mut self, caller: &Caller, patching: bool) -> Result<Diff, Error> {
        let (stale, history) = (self.hub.take_stale(&self.inbox), self.hub.history());
        let is_new_history = history != self.history;
        if is_new_history {
            self.key_feeds.renew(&self.inbox).await;
        }
        let stale = if is_new_history { Stale::Everything } else { stale };
        let mut found =
            self.observe(caller, &stale).await.inspect_err(|_| self.inbox.mark_everything())?;
        let attributes = found
            .values()
            .flatten()
            .filter(|(state, _)| matches!(state, State::Node(NodeKind::Attribute, _)));
        // Unlike an element, an attribute cannot be reported without its content.
        if attributes.map(|(_, content)| content.len()).sum::<usize>() > DETAIL_LIMIT {
            return Err(Error::Forbidden("its attributes are too long to report".into()));
        }
        if patching {
            // A document may be a step ahead of the log's reader, who has the patches.
            self.hub.caught_up().await;
        }
        self.observe_keys(&mut found);
        let mut diff = Diff::default();
        for (sel, found) in found {
            let place = self.told.binary_search_by(|(told, _)| told.cmp(&sel));
            let before = place.ok().map(|index| &self.told[index].1);
            // After a restore, all that exists is reported afresh, and the rest as gone.
            let before = before.filter(|_| !is_new_history || found.is_none());
            let after = self.describe(&mut diff, &sel, before, found, patching.then_some(caller));
            match (place, after) {
                (Ok(index), Some(state)) => self.told[index].1 = state,
                (Ok(index), None) => _ = self.told.remove(index),
                (Err(index), Some(state)) => self.told.insert(index, (sel, state)),
                (Err(_), None) => {}
            }
        }
        self.told.shrink_to_fit();
        self.history = history;
        if self.told.len() > self.request.max_documents {
            return Err(self.too_many());
        }
        Ok(diff)
    }

    /// Adds the step from `before` to `found` to `diff`, and returns what is then known.
    fn describe(
        &self,
        diff: &mut Diff,
        sel: &str,
        before: Option<&State>,
        found: Found,
        patching: Option<&Caller>,
    ) -> Option<State> {
        let (after, content) = found.unzip();
        match (before, &after) {
            (Some(State::Document(old, was)), Some(State::Document(new, is))) if old != new => {
                let chain =
                    patching.map(|caller| self.chain(caller, (old, *was), (new, *is), diff.len()));
                for record in chain.iter().flatten() {
                    diff.document(
                        sel,
                        record.previous.as_ref(),
                        record.new.as_ref(),
                        record.patch.as_deref().unwrap_or_default(),
                    );
                }
                if chain.is_none_or(|chain| chain.is_empty()) {
                    diff.document(sel, Some(old), Some(new), "");
                }
            }
            (Some(State::Document(..)), Some(State::Document(..))) | (None, None) => {}
            (_, Some(State::Document(new, _))) => diff.document(sel, None, Some(new), ""),
            (Some(State::Document(old, _)), None) => diff.document(sel, Some(old), None, ""),
            (_, Some(State::Node(..))) if before == after.as_ref() => {}
            (_, Some(State::Node(kind, _))) => {
                // Keys cannot be fetched over HTTP, so they too are never left out.
                let must_be_whole = *kind == NodeKind::Attribute || self.request.is_for_keys(sel);
                let fits =
                    |content: &String| must_be_whole || diff.len() + content.len() <= DETAIL_LIMIT;
                diff.node(sel, *kind, Some(&content.filter(fits).unwrap_or_default()));
            }
            (Some(State::Node(kind, _)), None) => diff.node(sel, *kind, None),
        }
        after
    }

    /// The patches that lead from one version to another. Empty unless the caller was entitled to
    /// the whole of every version on the way.
    fn chain(
        &self,
        caller: &Caller,
        from: (&ETag, Visibility),
        to: (&ETag, Visibility),
        mut length: usize,
    ) -> Vec<Arc<ChangeRecord>> {
        let mut chain: Vec<Arc<ChangeRecord>> = Vec::new();
        while chain.last().and_then(|last| last.new.as_ref()) != Some(to.0) {
            let reached = chain.last().and_then(|last| last.new.as_ref()).unwrap_or(from.0);
            let Some(record) = self.hub.patch_from(reached).filter(|_| length <= DETAIL_LIMIT)
            else {
                return Vec::new();
            };
            length += 256 + record.patch.as_ref().map_or(0, String::len);
            chain.push(record);
        }
        // With the rules and the caller's own entry untouched, its rights cannot have changed.
        let is_neutral =
            |record: &Arc<ChangeRecord>| record.in_list && !record.affects(&caller.identities());
        let is_entitled = match from.1.min(to.1) {
            Visibility::Privileged => true,
            Visibility::Whole => chain.len() == 1 || chain.iter().all(is_neutral),
            Visibility::Reduced => false,
        };
        if is_entitled { chain } else { Vec::new() }
    }

    /// The present state of whatever may have changed, by `sel`.
    async fn observe(
        &self,
        caller: &Caller,
        stale: &Stale,
    ) -> Result<BTreeMap<String, Found>, Error> {
        let mut found = BTreeMap::new();
        let touched = match stale {
            Stale::Nothing => return Ok(found),
            Stale::Documents(touched) => Some(touched),
            Stale::Everything => {
                found.extend(self.told.iter().map(|(sel, _)| (sel.clone(), None)));
                None
            }
        };
        let mut questions = BTreeMap::new();
        for resource in self.request.parts() {
            let topics = resource.topics();
            let concerning = touched.map(|all| {
                all.iter().filter(|t| topics.iter().any(|topic| t.topics.contains(topic)))
            });
            match (resource, concerning) {
                (Resource::Single { sel, target }, concerning) => {
                    if concerning.is_none_or(|mut touched| touched.next().is_some()) {
                        questions.insert(sel.clone(), Target::clone(target));
                    }
                }
                (Resource::Partners { sel, uri, .. }, _) => {
                    found.insert(sel.clone(), self.followings.look(uri));
                }
                (Resource::Keys { .. }, _) => {}
                (_, Some(touched)) => {
                    questions.extend(touched.filter_map(|t| {
                        self.member(caller, resource, &t.selector, t.group_id.as_ref())
                    }));
                }
                (_, None) => self.list(caller, resource, &mut found, &mut questions).await?,
            }
        }
        for batch in Vec::from_iter(questions).chunks(64) {
            let answers =
                try_join_all(batch.iter().map(|(_, target)| self.look(caller, target))).await?;
            found.extend(batch.iter().map(|(sel, _)| sel.clone()).zip(answers));
        }
        Ok(found)
    }

    /// Takes the news from each feed, so the report must not fail after this.
    fn observe_keys(&self, found: &mut BTreeMap<String, Found>) {
        let resources = self.request.resources.iter();
        let entries =
            resources.filter_map(|resource| Some((resource.as_group_keys()?.0, resource)));
        for ((sel, resource), news) in entries.zip(self.key_feeds.take_news()) {
            match news {
                KeyNews::Unchanged => found.remove(sel),
                KeyNews::Element(xml) => {
                    let state = State::Node(NodeKind::Element, Sha256::digest(&xml).into());
                    found.insert(sel.into(), Some((state, xml)))
                }
                KeyNews::NoElement => {
                    let relayed =
                        resource.at_partner().and_then(|(.., uri)| self.followings.look(&uri));
                    found.insert(sel.into(), relayed)
                }
            };
        }
    }

    /// Goes through a whole collection. Only a document that decides its own access is loaded.
    async fn list(
        &self,
        caller: &Caller,
        collection: &Resource,
        found: &mut BTreeMap<String, Found>,
        questions: &mut BTreeMap<String, Target>,
    ) -> Result<(), Error> {
        let prefix = collection.topics().concat();
        // Anyone may read what is in a device's directory.
        let users =
            caller.listable_owners().filter(|_| !matches!(collection, Resource::Device { .. }));
        let listing = self
            .hub
            .service
            .store
            .list_under(&prefix, users.as_deref(), self.request.max_documents + 1)
            .await?;
        let listed = listing.len();
        for listed in listing {
            let Some((sel, target)) =
                self.member(caller, collection, &listed.selector, listed.group_id.as_ref())
            else {
                continue;
            };
            if target.access(caller, listed.owner.as_ref()) >= Access::Read {
                found.insert(
                    sel,
                    Some((State::Document(listed.etag, Visibility::Privileged), String::new())),
                );
            } else {
                questions.insert(sel, target);
            }
        }
        if listed.max(found.values().flatten().count() + questions.len())
            > self.request.max_documents
        {
            return Err(self.too_many());
        }
        Ok(())
    }

    fn member(
        &self,
        caller: &Caller,
        collection: &Resource,
        selector: &DocumentSelector,
        id: Option<&GroupId>,
    ) -> Option<(String, Target)> {
        // Whoever knows a device's UUID may read its documents, so we do not tell users the UUIDs.
        let is_devices = selector.xui().and_then(DeviceId::of_xui).is_some();
        if is_devices
            && !caller.is_owner_or_has_role(selector.xui())
            && !matches!(collection, Resource::Device { .. })
        {
            return None;
        }
        let (sel, address) = collection.sel_for(selector, id)?;
        Some((sel, self.hub.service.target_for_stored(caller, selector, address)?))
    }

    async fn look(&self, caller: &Caller, target: &Target) -> Result<Found, Error> {
        let service = &self.hub.service;
        let found = match &target.node {
            None => {
                service.version_and_visibility(caller, target).await.map(|(version, visibility)| {
                    (State::Document(version.etag.clone(), visibility), String::new())
                })
            }
            Some(node) => service.node_as_content(caller, target).await.map(|content| {
                let state = State::Node(node.kind(), Sha256::digest(&content).into());
                // Just enough is kept of a long one to show that it is too long.
                (state, content[..content.ceil_char_boundary(DETAIL_LIMIT + 1)].to_owned())
            }),
        };
        match found {
            Ok(found) => Ok(Some(found)),
            Err(Error::NotFound(_) | Error::Forbidden(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn too_many(&self) -> Error {
        let max = self.request.max_documents;
        Error::Forbidden(format!("it covers more than {max} documents (subscriptions.documents)"))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        gauge!("gms_subscriptions").decrement(1);
        self.hub.unregister(self.request.topics(), &self.inbox);
    }
}
