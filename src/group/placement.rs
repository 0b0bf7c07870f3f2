//! Where each element belongs and how often it may appear (TS 24.481 7.2.2, with the additions
//! up to Release 19). The schemas say neither, since they admit extensions by wildcard.

use super::names::{CP, GI, LS, NAMESPACES, OCP, OXE, RL};
use crate::validation::{Catalogue, Fault, Report, Strictness};
use crate::xml::syntax::excerpt;
use crate::xml::{Element, Name};

const ANY_EXT: Name<'_> = Name::new(GI, "anyExt");

const IN_ENTRY: &[&str] = &[
    "user-priority",
    "user-reception-priority",
    "participant-type",
    "on-network-required",
    "on-network-recvonly",
    "multi-talker-allowed",
    "on-network-affiliation-to-group-required",
    "mcvideo-on-network-required",
    "mcvideo-mcvideo-id",
    "mcdata-max-data-in-single-request",
    "mcdata-max-time-in-single-request",
    "mcdata-mcdata-id",
];

const IN_ACTIONS: &[&str] = &[
    "on-network-allow-getting-member-list",
    "allow-MCPTT-emergency-call",
    "allow-imminent-peril-call",
    "allow-MCPTT-emergency-alert",
    "on-network-allow-getting-affiliation-list",
    "on-network-allow-conference-state",
    "mcvideo-allow-emergency-call",
    "mcvideo-allow-emergency-alert",
    "mcvideo-allow-imminent-peril-call",
    "mcvideo-on-network-allow-conference-state",
    "mcvideo-on-network-allow-getting-affiliation-list",
    "mcdata-allow-transmit-data-in-this-group",
    "mcdata-on-network-allow-getting-affiliation-list",
    "mcdata-allow-emergency-alert",
];

const MEDIA_LISTS: &[&str] = &["group-media", "media-list", "all-media-except"];

/// The settings of a temporary group that its marks repeat, in their order there.
pub(super) const IN_MARK: [&str; 4] = [
    "on-network-group-priority",
    "protect-media",
    "protect-floor-control-signalling",
    "require-multicast-floor-control-signalling",
];

#[derive(Clone, Copy)]
struct Place {
    /// The local names of the parents that may hold the element. Empty for an element that is
    /// declared inside another one's type, since the schema then checks its place.
    parents: &'static [&'static str],
    repeats: bool,
}

const fn once(parents: &'static [&'static str]) -> Option<Place> {
    Some(Place { parents, repeats: false })
}

const fn many(parents: &'static [&'static str]) -> Option<Place> {
    Some(Place { parents, repeats: true })
}

/// `None` for an element that no schema of group documents declares.
fn place(name: Name<'_>) -> Option<Place> {
    let is_declared = || NAMESPACES.contains(&name.namespace) && Catalogue::get().declares(name);
    place_if_specified(name).or_else(|| is_declared().then(|| place_in_oma(name))?)
}

/// The elements that OMA and the IETF define, but that MCPTT does not use.
fn place_in_oma(name: Name<'_>) -> Option<Place> {
    match (name.namespace, name.local) {
        (CP, "transformations") => once(&["rule"]),
        (CP, "sphere" | "validity") | (OXE, "media-list" | "service-list") => many(&["conditions"]),
        (LS | OXE, local) if local.starts_with("allow-") => many(&["actions"]),
        (LS, "is-key-participant")
        | (OXE, "block-group-advertisement-sending" | "remove-media-handling") => {
            many(&["actions"])
        }
        (
            OXE,
            "age-restrictions"
            | "automatic-group-advertisement"
            | "qoe"
            | "searchable"
            | "session-active-policy"
            | "subject",
        ) => many(&["list-service"]),
        (OXE, _) if Catalogue::get().declares_globally(name) => many(MEDIA_LISTS),
        _ => many(&[]),
    }
}

/// `None` for an element that MCPTT group documents do not specify.
fn place_if_specified(name: Name<'_>) -> Option<Place> {
    match (name.namespace, name.local) {
        (GI, local) => place_in_mcptt(local),
        (LS, "list-service") => many(&["group"]),
        (LS, "display-name" | "list" | "invite-members" | "max-participant-count")
        | (CP, "ruleset")
        | (OXE, "supported-services") => once(&["list-service"]),
        (LS, "entry" | "external") => many(&["list"]),
        (RL, "display-name") => {
            once(&["entry", "external", "mcvideo-mcvideo-id", "mcdata-mcdata-id"])
        }
        (CP, "rule") => many(&["ruleset"]),
        (CP, "conditions" | "actions") => once(&["rule"]),
        // A second one of these is reported elsewhere, as "Complex rules are not allowed".
        (CP, "identity")
        | (LS, "is-list-member")
        | (OCP, "other-identity" | "external-list" | "anonymous-request") => many(&["conditions"]),
        (CP, "one" | "many") => many(&["identity"]),
        (CP, "except") => many(&["many"]),
        (LS, "allow-initiate-conference" | "join-handling") => once(&["actions"]),
        (OXE, "service") => many(&["supported-services", "service-list", "all-services-except"]),
        (OXE, "group-media") => once(&["service"]),
        _ => None,
    }
}

fn place_in_mcptt(local: &str) -> Option<Place> {
    match local {
        _ if IN_ENTRY.contains(&local) => once(&["entry"]),
        _ if IN_ACTIONS.contains(&local) => once(&["actions"]),
        _ if IN_MARK.contains(&local) => once(&["list-service", "on-network-regrouped"]),
        "mcptt-speech" | "mcvideo-video-media" => once(MEDIA_LISTS),
        "on-network-regrouped" | "permitted-geographic-area" | "mandatory-geographic-area" => {
            many(&["list-service"])
        }
        "audio-mixing-performed-in-the-network" => once(&["anyExt"]),
        "constituent-MCPTT-group-IDs" => once(&["on-network-temporary", "on-network-regrouped"]),
        _ if Catalogue::get().declares_globally(Name::new(GI, local)) => once(&["list-service"]),
        _ if Catalogue::get().declares(Name::new(GI, local)) => many(&[]),
        _ => None,
    }
}

/// Reports elements that are in the wrong parent, or there too often.
pub(super) fn check(group: Element<'_>, strictness: Strictness, report: &mut Report) {
    // We do not look inside unknown elements or `anyExt`, since we do not know their rules.
    let is_checked_parent = |element: Element<'_>| {
        element.children().next().is_some()
            && place(element.name()).is_some()
            && !element.is(ANY_EXT)
    };
    // The children so far that may not repeat. There are few such names, so a `Vec` is fast enough.
    let mut seen = Vec::new();
    for parent in group.subtree_where(is_checked_parent).filter(|&parent| is_checked_parent(parent))
    {
        seen.clear();
        // Later releases may put an `anyExt` anywhere.
        for child in parent.children().filter(|child| !child.is(ANY_EXT)) {
            let Some(Place { parents, repeats }) = place(child.name()) else { continue };
            let (name, inside) = (child.qname(), parent.qname());
            let is_placed_by_schema = parents.is_empty()
                && parent.name().namespace == child.name().namespace
                && !Catalogue::get().declares_globally(child.name());
            if !is_placed_by_schema && !parents.contains(&parent.name().local) {
                report.error_if_strict(strictness, Fault::Constraint, child, || {
                    let home = match (child.name().local, parent.name().local) {
                        ("display-name", "entry") => Some(format!("; a member's is in {RL}")),
                        ("list" | "entry", _) if child.name().namespace == RL => {
                            Some(format!("; a group's is in {LS}"))
                        }
                        _ => parents.first().map(|home| format!("; it belongs in <{home}>")),
                    };
                    let (name, inside) = (excerpt(name), excerpt(inside));
                    format!("<{name}> has no meaning in <{inside}>{}", home.unwrap_or_default())
                });
            } else if !repeats && seen.contains(&child.name()) {
                report.error_if_strict(strictness, Fault::Constraint, child, || {
                    format!("<{}> may appear only once in <{}>", excerpt(name), excerpt(inside))
                });
            } else if !repeats {
                seen.push(child.name());
            }
        }
    }
}

/// The unknown elements that are marked `must-understand`. 7.2.8 asks only whether the attribute
/// is there, not what it says.
pub(super) fn not_understood(group: Element<'_>) -> impl Iterator<Item = Element<'_>> {
    group.subtree().filter(|element| {
        let mut names = element.attributes().map(|attribute| attribute.name());
        names.any(|name| name.local == "must-understand" && matches!(name.namespace, "" | OXE))
            && place_if_specified(element.name()).is_none()
    })
}
