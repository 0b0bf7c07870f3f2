//! A group's rule set, evaluated as RFC 4745 says: a rule applies if all its conditions hold, an
//! unknown condition never holds, and the grants of all applying rules add up.

use super::Group;
use super::names::{ACTIONS, CONDITIONS, CP, IDENTITY, LS, OCP, RULE, RULESET, gi};
use crate::xcap::Identity;
use crate::xml::syntax::trim;
use crate::xml::{Element, Name};

pub(super) const ONE: Name<'_> = Name::new(CP, "one");
pub(super) const EXCEPT: Name<'_> = Name::new(CP, "except");
const MANY: Name<'_> = Name::new(CP, "many");
pub(super) const IS_LIST_MEMBER: Name<'_> = Name::new(LS, "is-list-member");
pub(super) const OTHER_IDENTITY: Name<'_> = Name::new(OCP, "other-identity");

/// An action that a rule may grant. Each is withheld by default (TS 24.481 7.2.8).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Right {
    element: Name<'static>,
    /// What it lets a member do, in the console's words.
    pub label: &'static str,
}

impl Right {
    pub const GET_MEMBER_LIST: Self =
        Self::new(gi("on-network-allow-getting-member-list"), "See the member list");

    pub const ALL: [Self; 8] = [
        Self::new(Name::new(LS, "allow-initiate-conference"), "Start a call"),
        Self::new(Name::new(LS, "join-handling"), "Join a call"),
        Self::new(gi("allow-MCPTT-emergency-call"), "Make an emergency call"),
        Self::new(gi("allow-imminent-peril-call"), "Make an imminent peril call"),
        Self::new(gi("allow-MCPTT-emergency-alert"), "Send an emergency alert"),
        Self::GET_MEMBER_LIST,
        Self::new(gi("on-network-allow-getting-affiliation-list"), "See who is affiliated"),
        Self::new(gi("on-network-allow-conference-state"), "See who is in a call"),
    ];

    const fn new(element: Name<'static>, label: &'static str) -> Self {
        Self { element, label }
    }

    /// Its element's name, which is also its name in JSON and on the command line.
    pub fn name(self) -> &'static str {
        self.element.local
    }

    pub(super) fn element(self) -> Name<'static> {
        self.element
    }
}

impl<'a> Group<'a> {
    /// Whether the rules give `right` to `member`, who must be in the list.
    pub fn grants(self, member: &Identity, right: Right) -> bool {
        self.element()
            .child(RULESET)
            .is_some_and(|ruleset| ruleset_grants(ruleset, member, right.element))
    }

    /// The IDs of the rules that give `right` to `member`.
    pub fn rules_granting(self, member: &Identity, right: Right) -> Vec<String> {
        let rules = self
            .element()
            .child(RULESET)
            .into_iter()
            .flat_map(|set| granting(set, member, right.element));
        rules.map(|rule| rule.value_of("id").unwrap_or_default().into_owned()).collect()
    }

    pub(super) fn rules(self) -> impl Iterator<Item = Element<'a>> {
        self.element().child(RULESET).into_iter().flat_map(|set| set.children_named(RULE))
    }
}

/// Whether `ruleset` sets `action` to true for `who`, for whom `is-list-member` holds.
pub fn ruleset_grants(ruleset: Element<'_>, who: &Identity, action: Name<'_>) -> bool {
    granting(ruleset, who, action).next().is_some()
}

fn granting<'a>(
    ruleset: Element<'a>,
    who: &Identity,
    action: Name<'_>,
) -> impl Iterator<Item = Element<'a>> {
    // `other-identity` holds for someone to whom no rule of the set refers.
    let is_named_by_a_rule =
        ruleset.children_named(RULE).flat_map(conditions).any(|c| refers_to(c, who));
    let holds = move |c: Element<'_>| {
        if c.is(OTHER_IDENTITY) { !is_named_by_a_rule } else { refers_to(c, who) }
    };
    ruleset.children_named(RULE).filter(move |&rule| {
        let granted = rule.child(ACTIONS).and_then(|actions| actions.child(action));
        granted.is_some_and(Element::is_true) && conditions(rule).all(holds)
    })
}

/// Whether this is one of the identity conditions. OMA allows a rule only one of them.
pub(super) fn is_about_identity(name: Name<'_>) -> bool {
    [IDENTITY, IS_LIST_MEMBER, OTHER_IDENTITY].contains(&name)
        || (name.namespace == OCP && matches!(name.local, "external-list" | "anonymous-request"))
}

/// Whether an `identity` condition matches `who` (RFC 4745 7.1).
pub(super) fn identity_matches(identity: Element<'_>, who: &Identity) -> bool {
    identity.children().any(|choice| match choice.name() {
        ONE => has_id(choice, who) && choice.children().next().is_none(),
        MANY => {
            let excepts = |child: Element<'_>| {
                // An exception that we cannot evaluate might be meant for anyone, so it excludes
                // everyone.
                !child.is(EXCEPT)
                    || id_of(child).is_some_and(|id| id.is_none_or(|id| id == *who))
                    || has_domain(child, who) == Some(true)
            };
            has_domain(choice, who) != Some(false) && !choice.children().any(excepts)
        }
        _ => false,
    })
}

pub(super) fn has_id(element: Element<'_>, who: &Identity) -> bool {
    id_of(element).flatten().as_ref() == Some(who)
}

/// `None` if the element has no `id`, and `Some(None)` if that is no identity.
pub(super) fn id_of(element: Element<'_>) -> Option<Option<Identity>> {
    element.value_of("id").map(|id| trim(&id).parse().ok())
}

/// `None` if the element names no domain.
fn has_domain(element: Element<'_>, who: &Identity) -> Option<bool> {
    let domain = element.value_of("domain")?;
    Some(
        who.domain()
            .is_some_and(|own| own.eq_ignore_ascii_case(trim(&domain).trim_end_matches('.'))),
    )
}

pub(super) fn conditions(rule: Element<'_>) -> impl Iterator<Item = Element<'_>> {
    rule.child(CONDITIONS).into_iter().flat_map(Element::children)
}

/// Whether a condition refers to `member`, by name or as one of many.
fn refers_to(condition: Element<'_>, member: &Identity) -> bool {
    condition.is(IS_LIST_MEMBER) || (condition.is(IDENTITY) && identity_matches(condition, member))
}
