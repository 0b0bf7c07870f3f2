//! What a URI in a subscription stands for, and the topics that match changes to it.

use std::sync::Arc;

use crate::auth::Caller;
use crate::group::GroupId;
use crate::group::names::{GROUPS_AUID, KEYS_AUID};
use crate::keys::KeysUri;
use crate::peer::{self, Peer, Peers};
use crate::service::{Error, Service, Target};
use crate::usage::{Address, Scope, Source};
use crate::xcap::{DeviceId, DocumentSelector, Identity, NodeKind, XcapUri, encode_segment};
use crate::xml::syntax::excerpt;

/// How the topics of generated documents start, and those of elements and attributes.
const HOME: &str = "home ";
const PART_OF: &str = "part of ";

const NO_SIP_ADDRESS: &str = "we have no SIP address for the partner that owns it";

pub enum Resource {
    /// A document, element or attribute. `sel` is the URI exactly as it was subscribed.
    Single { sel: String, target: Box<Target> },
    /// The documents whose path starts with `prefix`.
    Collection { prefix: String },
    /// A device's directory. `sel` is its URI as it was subscribed, and `own` the document that is
    /// named after the device, which a master may stand in for.
    Device { prefix: String, sel: String, own: Box<Resource> },
    /// All groups, named by their IDs.
    GroupsById,
    /// A partner's group, or a part of it. `uri` is what we subscribe to at the partner.
    Partners { sel: String, peer: Arc<Peer>, group: GroupId, uri: String },
    /// A group's keys. If it is a partner's group, we also ask that `peer` for them.
    Keys { sel: String, uri: KeysUri, peer: Option<Arc<Peer>> },
}

/// Why a subscriber will never hear of an entry in its list.
pub struct NeverMatches(pub String);

/// A document that has changed.
pub struct ChangedDocument {
    pub selector: DocumentSelector,
    pub group_id: Option<GroupId>,
    pub topics: Vec<String>,
}

impl Resource {
    /// An entry that can never match is no error (RFC 5875 4.7). `root` is the absolute URI of the
    /// XCAP root.
    pub fn parse(
        service: &Service,
        peers: &Peers,
        caller: &Caller,
        root: &str,
        uri: &str,
    ) -> Result<Result<Self, NeverMatches>, Error> {
        let malformed = |why: &str| Error::Malformed(format!("{}: {why}", excerpt(uri)));
        let never = |why: &str| Ok(Err(NeverMatches(why.into())));
        let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
        let Some(path) = below(root, path) else { return never("it is not below the XCAP root") };
        if path.is_empty() || (path.ends_with('/') && !path.contains("~~")) {
            let path = path.trim_start_matches('/');
            let is_served = path.split_once('/').is_none_or(|(auid, _)| {
                let usage = service.registry.get(auid);
                usage.is_some_and(|usage| caller.has_scope(usage.descriptor().scope))
            });
            return match Self::device(service, caller, root, path)
                .or_else(|| Self::collection(path))
            {
                Some(collection) if is_served => Ok(Ok(collection)),
                Some(_) => never("its AUID is not served, or not in the token's scope"),
                None => never("there is no such collection"),
            };
        }
        let parsed = XcapUri::parse(path, query).map_err(Error::from);
        if let Some(parsed) = parsed.as_ref().ok().filter(|uri| uri.document.auid == KEYS_AUID) {
            return Ok(Self::group_keys(peers, caller, uri, parsed));
        }
        let target = match parsed.and_then(|parsed| service.resolve(caller, root.into(), parsed)) {
            Ok(target) => target,
            Err(Error::Malformed(why)) => return Err(malformed(&why)),
            Err(why) => return never(&why.to_string()),
        };
        if target.node.as_ref().is_some_and(|node| node.kind() == NodeKind::Namespaces) {
            return Err(malformed("namespace bindings cannot be subscribed to"));
        }
        if matches!(target.source, Source::LookUp(None)) {
            return never("its uri is no group ID");
        }
        if let Source::LookUp(Some(Address::GroupId(id))) = &target.source
            && peers.owner_of(id.as_identity()).is_some()
        {
            return never("a partner's group can be followed only under global/byGroupID");
        }
        let sel = uri.to_owned();
        match peers.responsible_for(caller, &target) {
            None => Ok(Ok(Self::Single { sel, target: Box::new(target) })),
            Some((peer, _)) if peer.config.sip.is_none() => never(NO_SIP_ADDRESS),
            Some((peer, group)) => {
                let (spelled, node) = peer::group_and_node(&target);
                let uri = peer::path_at_owner(&spelled, &node);
                Ok(Ok(Self::Partners { sel, peer: peer.clone(), group: group.clone(), uri }))
            }
        }
    }

    fn group_keys(
        peers: &Peers,
        caller: &Caller,
        sel: &str,
        parsed: &XcapUri,
    ) -> Result<Self, NeverMatches> {
        let scope = Some(Scope::GroupManagement);
        if !caller.has_scope(scope) {
            return Err(NeverMatches(Error::InsufficientScope(scope).to_string()));
        }
        let uri = KeysUri::parse(parsed).map_err(NeverMatches)?;
        match peers.to_ask_for(caller, &uri.group) {
            Some(peer) if peer.config.sip.is_none() => Err(NeverMatches(NO_SIP_ADDRESS.into())),
            peer => Ok(Self::Keys { sel: sel.into(), peer: peer.cloned(), uri }),
        }
    }

    fn device(service: &Service, caller: &Caller, root: &str, path: &str) -> Option<Self> {
        let directory = XcapUri::parse(&format!("{path}any"), "").ok()?.document;
        let sel = format!("{path}{}", DeviceId::of_xui(directory.xui()?)?.as_str());
        let target = service.resolve(caller, root.into(), XcapUri::parse(&sel, "").ok()?).ok();
        let target = target.filter(|target| !target.stand_ins.is_empty())?;
        let own = Box::new(Self::Single { sel, target: Box::new(target) });
        Some(Self::Device { prefix: directory.directory(), sel: path.into(), own })
    }

    fn collection(path: &str) -> Option<Self> {
        match path.split_terminator('/').collect::<Vec<_>>()[..] {
            [GROUPS_AUID, "global"] | [GROUPS_AUID, "global", "byGroupID" | "byGroup"] => {
                Some(Self::GroupsById)
            }
            [] | [_] | [_, "users" | "global"] => {
                Some(Self::Collection { prefix: path.to_owned() })
            }
            [_, "users", _] => {
                let prefix = XcapUri::parse(&format!("{path}any"), "").ok()?.document.directory();
                Some(Self::Collection { prefix })
            }
            _ => None,
        }
    }

    /// This resource, and then any that it brings along.
    pub fn parts(&self) -> impl Iterator<Item = &Self> {
        let own = if let Self::Device { own, .. } = self { Some(&**own) } else { None };
        [self].into_iter().chain(own)
    }

    /// The partner that we must subscribe at for this, the group, and the URI to subscribe to.
    pub fn at_partner(&self) -> Option<(&Arc<Peer>, &GroupId, String)> {
        match self {
            Self::Partners { peer, group, uri, .. } => Some((peer, group, uri.clone())),
            Self::Keys { uri, peer: Some(peer), .. } => Some((peer, &uri.group, uri.at_owner())),
            _ => None,
        }
    }

    /// The entry's URI as it was subscribed and what it names, if that is a group's keys.
    pub fn as_group_keys(&self) -> Option<(&str, &KeysUri)> {
        if let Self::Keys { sel, uri, .. } = self { Some((sel, uri)) } else { None }
    }

    /// A change concerns this resource if one of these is among its [`ChangedDocument::topics`]. A
    /// collection has one, which is the start of its documents' paths.
    pub fn topics(&self) -> Vec<String> {
        let target = match self {
            Self::Collection { prefix } | Self::Device { prefix, .. } => {
                return vec![prefix.clone()];
            }
            Self::GroupsById => return vec![format!("{GROUPS_AUID}/")],
            Self::Partners { .. } | Self::Keys { .. } => return Vec::new(),
            Self::Single { target, .. } => target,
        };
        let topic = |address: &Address| match address {
            // The log does not say which aliases a change gave or took. Only masters have any.
            Address::Alias(_) => format!("{}/global/", target.document.auid),
            address if target.node.is_some() => format!("{PART_OF}{address}"),
            address => address.to_string(),
        };
        match &target.source {
            Source::Stored(address) | Source::LookUp(Some(address)) => {
                [address].into_iter().chain(&target.stand_ins).map(topic).collect()
            }
            Source::Generated => Vec::from_iter(target.document.xui().map(home)),
            Source::LookUp(None) => Vec::new(),
        }
    }

    /// How a collection names one of its documents.
    pub fn sel_for(
        &self,
        selector: &DocumentSelector,
        id: Option<&GroupId>,
    ) -> Option<(String, Address)> {
        match self {
            Self::GroupsById => {
                let sel =
                    format!("{GROUPS_AUID}/global/byGroupID/{}", encode_segment(id?.as_str()));
                Some((sel, Address::GroupId(id?.clone())))
            }
            Self::Device { sel, .. } => {
                let sel = format!("{sel}{}", encode_segment(selector.name()?));
                Some((sel, Address::Path(selector.clone())))
            }
            _ => Some((selector.to_string(), Address::Path(selector.clone()))),
        }
    }
}

impl ChangedDocument {
    pub fn new(
        selector: DocumentSelector,
        owner: Option<Identity>,
        group_id: Option<GroupId>,
    ) -> Self {
        let path = selector.to_string();
        let mut topics = vec![path.clone(), String::new()];
        topics.extend(path.match_indices('/').map(|(at, _)| path[..=at].to_owned()));
        topics.extend(group_id.as_ref().map(GroupId::to_string));
        topics.push(format!("{PART_OF}{path}"));
        topics.extend(group_id.as_ref().map(|id| format!("{PART_OF}{id}")));
        topics.extend(selector.xui().into_iter().chain(&owner).map(home));
        Self { selector, group_id, topics }
    }

    /// The topics of the resources that are this whole document, or a collection that has it.
    pub fn topics_of_itself(&self) -> impl Iterator<Item = &String> {
        self.topics.iter().filter(|topic| !topic.starts_with(HOME) && !topic.starts_with(PART_OF))
    }
}

/// The topic of what is generated from a user's documents.
fn home(user: &Identity) -> String {
    format!("{HOME}{user}")
}

/// The part of a path below the root. Any host will do, since we cannot know all our names.
fn below<'a>(root: &str, path: &'a str) -> Option<&'a str> {
    let absolute_path = |uri: &str| {
        let (scheme, rest) = uri.split_once("://")?;
        let is_http = scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
        is_http.then(|| uri.len() - rest.len() + rest.find('/').unwrap_or(rest.len()))
    };
    match absolute_path(path).or(path.starts_with('/').then_some(0)) {
        Some(start) => path[start..].strip_prefix(&root[absolute_path(root)?..])?.strip_prefix('/'),
        None => Some(path),
    }
}
