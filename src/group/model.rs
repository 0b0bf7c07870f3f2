//! A group document read with the semantics and defaults of TS 24.481 7.2.8.

use serde::Serialize;

use super::GroupId;
use super::names::{ENTRY, GROUP, LIST, LIST_SERVICE, LS, RL, gi};
use crate::xcap::Identity;
use crate::xml::syntax::trim;
use crate::xml::{Document, Element, Name};

pub(super) const TIMEOUT_ACTION: &str =
    "on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members";

/// A `list-service` element. Where lenient validation let an element in twice, the first counts.
#[derive(Clone, Copy)]
pub struct Group<'a>(Element<'a>);

/// An `entry` element.
#[derive(Clone, Copy)]
pub struct Member<'a>(Element<'a>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum CallModel {
    Chat,
    PreArranged,
}

/// What becomes of a call when a required member does not answer in time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum TimeoutAction {
    Proceed,
    Abandon,
}

impl<'a> Group<'a> {
    pub fn of(document: &'a Document) -> Option<Self> {
        Self::within(document.root())
    }

    /// The group in `element`, if that is a `group`.
    pub fn within(element: Element<'a>) -> Option<Self> {
        element.is(GROUP).then(|| element.child(LIST_SERVICE))?.map(Self)
    }

    pub fn element(self) -> Element<'a> {
        self.0
    }

    /// The group ID as written.
    pub fn uri(self) -> String {
        uri_of(self.0)
    }

    pub fn id(self) -> Option<GroupId> {
        self.uri().parse().ok()
    }

    pub fn display_name(self) -> Option<String> {
        self.0.child(Name::new(LS, "display-name")).map(text)
    }

    pub fn members(self) -> impl Iterator<Item = Member<'a>> {
        self.0.child(LIST).into_iter().flat_map(|list| list.children_named(ENTRY)).map(Member)
    }

    pub fn call_model(self) -> CallModel {
        match self.flag("on-network-invite-members") {
            Some(true) => CallModel::PreArranged,
            Some(false) | None => CallModel::Chat,
        }
    }

    pub fn is_disabled(self) -> bool {
        self.setting("on-network-disabled").is_some()
    }

    /// A higher value wins.
    pub fn priority(self) -> u64 {
        self.setting("on-network-group-priority").and_then(Element::number).unwrap_or(0)
    }

    pub fn protects_media(self) -> bool {
        self.flag("protect-media").unwrap_or(true)
    }

    pub fn protects_floor_control(self) -> bool {
        self.flag("protect-floor-control-signalling").unwrap_or(true)
    }

    pub fn requires_multicast_floor_control(self) -> bool {
        self.setting("require-multicast-floor-control-signalling").is_some()
    }

    /// Whether it needs a key for multicast floor control.
    pub fn needs_mkfc(self) -> bool {
        self.requires_multicast_floor_control() && self.protects_floor_control()
    }

    /// Any action that is not defined yet means abandon (7.2.2).
    pub fn timeout_action(self) -> Option<TimeoutAction> {
        self.setting(TIMEOUT_ACTION).map(|action| match text(action).as_str() {
            "proceed" => TimeoutAction::Proceed,
            _ => TimeoutAction::Abandon,
        })
    }

    /// A child in the MCPTT namespace.
    pub(super) fn setting(self, local: &str) -> Option<Element<'a>> {
        self.0.child(gi(local))
    }

    fn flag(self, local: &str) -> Option<bool> {
        self.setting(local).map(Element::is_true)
    }
}

impl<'a> Member<'a> {
    pub fn of(entry: Element<'a>) -> Self {
        Self(entry)
    }

    pub fn element(self) -> Element<'a> {
        self.0
    }

    pub fn uri(self) -> String {
        uri_of(self.0)
    }

    pub fn identity(self) -> Option<Identity> {
        trim(&self.0.value_of("uri")?).parse().ok()
    }

    pub fn is(self, who: &Identity) -> bool {
        // Most URIs are written in canonical form, and need not be parsed.
        self.0.value_of("uri").is_some_and(|uri| uri == who.as_str())
            || self.identity().as_ref() == Some(who)
    }

    pub fn display_name(self) -> Option<String> {
        self.0.child(Name::new(RL, "display-name")).map(text)
    }

    /// A higher value wins.
    pub fn priority(self) -> u64 {
        self.stated_priority().unwrap_or(0)
    }

    pub fn stated_priority(self) -> Option<u64> {
        self.0.child(gi("user-priority")).and_then(Element::number)
    }

    pub fn participant_type(self) -> Option<String> {
        self.0.child(gi("participant-type")).map(text)
    }

    pub fn is_required(self) -> bool {
        self.0.child(gi("on-network-required")).is_some()
    }

    pub fn is_receive_only(self) -> bool {
        self.0.child(gi("on-network-recvonly")).is_some()
    }
}

pub(super) fn text(element: Element<'_>) -> String {
    trim(&element.text()).to_owned()
}

fn uri_of(element: Element<'_>) -> String {
    trim(&element.value_of("uri").unwrap_or_default()).to_owned()
}
