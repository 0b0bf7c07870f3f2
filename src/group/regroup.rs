//! Temporary groups, and the marks that they put on their constituents (TS 24.481 6.3.14).
//!
//! A mark is an `on-network-regrouped` element. It exists exactly while its temporary group does.

use std::collections::HashSet;

use super::model::text;
use super::names::{GI, LS, OXE, REGROUPED, TEMPORARY, TEMPORARY_ID, gi};
use super::placement::IN_MARK;
use super::{Group, GroupId, Service, Services};
use crate::xcap::Identity;
use crate::xml::syntax::{self, escape, excerpt};
use crate::xml::{Element, Splice};

impl<'a> Group<'a> {
    pub fn is_temporary(self) -> bool {
        self.element().child(TEMPORARY).is_some()
    }

    /// The groups that a temporary group combines.
    pub fn constituents(self) -> Vec<GroupId> {
        self.constituent_uris().filter_map(|uri| uri.parse().ok()).collect()
    }

    /// The temporary groups that this group is part of.
    pub fn regrouped_into(self) -> Vec<GroupId> {
        self.marks().filter_map(temporary_id).collect()
    }

    /// The constituents' IDs as they are written, not in canonical form.
    pub fn constituent_uris(self) -> impl Iterator<Item = String> {
        self.element().child(TEMPORARY).into_iter().flat_map(constituent_uris)
    }

    pub fn mark_for(self, temporary: &GroupId) -> Option<Element<'a>> {
        self.marks().find(|&mark| temporary_id(mark).as_ref() == Some(temporary))
    }

    pub fn marks(self) -> impl Iterator<Item = Element<'a>> {
        self.element().children_named(REGROUPED)
    }
}

/// Checks a temporary group that is asked for, and returns its constituents and its services.
pub fn check_request(
    group: Group<'_>,
    max_constituents: usize,
) -> Result<(Vec<GroupId>, Services), String> {
    if group.element().children_named(TEMPORARY).count() != 1 {
        return Err("a temporary group has exactly one <on-network-temporary>".into());
    }
    if group.marks().next().is_some() {
        return Err("a temporary group cannot have <on-network-regrouped>".into());
    }
    let own_id = group.id();
    let mut constituents = Vec::new();
    for uri in group.constituent_uris() {
        let id = uri.parse::<GroupId>().map_err(|why| format!("the constituent {why}"))?;
        if constituents.len() == max_constituents {
            return Err(format!(
                "at most {max_constituents} groups can be combined (regroup.max_constituents)"
            ));
        }
        if Some(&id) == own_id.as_ref() {
            return Err(format!("{id} cannot be its own constituent"));
        }
        if constituents.contains(&id) {
            return Err(format!("the constituent {id} is named twice"));
        }
        constituents.push(id);
    }
    if constituents.is_empty() {
        return Err("a temporary group needs at least one <constituent-MCPTT-group-ID>".into());
    }
    check_list(group)?;
    let services = group
        .offered_services()
        .map_err(|why| format!("the temporary group would offer no service, since {why}"))?;
    Ok((constituents, services))
}

/// Those of the `wanted` services that a constituent offers, or why there are none.
pub fn shared_services(offered: &Services, wanted: &Services) -> Result<Services, String> {
    let shared = offered.shared_with(wanted);
    if shared.is_empty() {
        return Err(format!(
            "it is not an {wanted} group, and the temporary group and all its constituents must \
             share a service; it is for {offered}"
        ));
    }
    Ok(shared)
}

/// Whether `group` can become part of the temporary group `into`, and if not, why. Returns those
/// of the `wanted` services that it offers.
pub fn check_constituent(
    group: Group<'_>,
    into: &GroupId,
    wanted: &Services,
    exclusive: bool,
) -> Result<Services, String> {
    let offered = group
        .offered_services()
        .map_err(|why| format!("it is not an MCPTT group, nor any other service's, since {why}"))?;
    if group.is_temporary() {
        Err("it is a temporary group itself".into())
    } else if group.is_disabled() {
        Err("it is disabled".into())
    } else if group.regrouped_into().contains(into) {
        Err(format!("it is part of {into} already"))
    } else if exclusive && group.marks().next().is_some() {
        Err("it is part of another temporary group (regroup.exclusive)".into())
    } else {
        shared_services(&offered, wanted)
    }
}

/// The mark for the constituents of `temporary`. It declares its own prefix, so it fits anywhere.
pub fn mark(temporary: Group<'_>, requestor: &Identity) -> String {
    let element = |name: &str, content: &str| match content {
        "" => format!("<mcpttgi:{name}/>"),
        _ => format!("<mcpttgi:{name}>{content}</mcpttgi:{name}>"),
    };
    let ids: String = temporary
        .constituent_uris()
        .map(|uri| element("constituent-MCPTT-group-ID", &escape(&uri)))
        .collect();
    let settings: String = IN_MARK
        .iter()
        .filter_map(|name| Some(element(name, &escape(&text(temporary.setting(name)?)))))
        .collect();
    format!(
        "<mcpttgi:on-network-regrouped{} {TEMPORARY_ID}=\"{}\" \
         temporary-MCPTT-group-requestor=\"{}\">{}{settings}</mcpttgi:on-network-regrouped>",
        syntax::declaration("mcpttgi", GI),
        escape(&temporary.uri()),
        escape(requestor.as_str()),
        element("constituent-MCPTT-group-IDs", &ids),
    )
}

/// Puts a mark where an XCAP PUT of it would go.
pub fn place_mark(group: Group<'_>, mark: &str) -> Splice {
    match group.marks().last() {
        Some(last) => Splice::insert(last.span().end, mark),
        None => Splice::append(group.element(), mark),
    }
}

pub fn remove_mark(group: Group<'_>, temporary: &GroupId) -> Option<Splice> {
    group.mark_for(temporary).map(|mark| Splice::remove(mark.span()))
}

/// Whether a mark lists `constituent`.
pub fn combines(mark: Element<'_>, constituent: &GroupId) -> bool {
    constituent_uris(mark).any(|uri| uri.parse().as_ref() == Ok(constituent))
}

/// A minimal valid group with `mark` in it. Validating this validates the mark.
pub fn sample_group(mark: &str) -> String {
    // The mark is kept out of the scope of these prefixes, since it must declare its own.
    let services = format!(
        "<oxe:supported-services xmlns:oxe='{OXE}' xmlns:mcpttgi='{GI}'>{}</oxe:supported-services>",
        Service::Mcptt.declaration()
    );
    format!(
        "<group xmlns='{LS}'><list-service uri='sip:sample'>{services}{mark}</list-service></group>"
    )
}

/// Checks that an ordinary write leaves alone what only regrouping may change.
pub fn check_write(old: Option<Group<'_>>, new: Group<'_>) -> Result<(), String> {
    for name in [TEMPORARY, REGROUPED] {
        let before = old.into_iter().flat_map(|old| old.element().children_named(name));
        if !are_equivalent(before.collect(), new.element().children_named(name).collect()) {
            return Err(format!(
                "only GMOP regrouping can add, alter or drop <{}>; start from the current document",
                name.local
            ));
        }
    }
    let Some(old) = old else { return Ok(()) };
    // Peers find their marks by the exact text of a temporary group's ID, so not even its spelling
    // may change.
    if old.id() != new.id() || (old.is_temporary() && old.uri() != new.uri()) {
        return Err(format!("the group ID cannot change from {}", old.uri()));
    }
    if old.is_temporary() {
        let value = |group: Group<'_>, name| group.setting(name).map(text);
        if let Some(name) = IN_MARK.iter().find(|name| value(old, name) != value(new, name)) {
            return Err(format!(
                "the constituents' marks repeat <{name}>; to change it, tear the temporary group \
                 down and form it again"
            ));
        }
        check_list(new)?;
    }
    if old.is_temporary() || old.marks().next().is_some() {
        check_services_kept(old, new)?;
    }
    Ok(())
}

pub fn check_delete(group: Group<'_>) -> Result<(), String> {
    match group.regrouped_into().first() {
        Some(temporary) => {
            Err(format!("the group is regrouped into {temporary}; tear that down first"))
        }
        None => Ok(()),
    }
}

/// A temporary group and its constituents must share a service. We cannot tell here which one they
/// share, so the group must keep them all.
fn check_services_kept(old: Group<'_>, new: Group<'_>) -> Result<(), String> {
    // An earlier release let such a group lose all its services, and it must stay writable.
    let Ok(before) = old.offered_services() else { return Ok(()) };
    let lost = match new.offered_services() {
        Err(why) => Some(format!("its services, since {why}")),
        Ok(after) => {
            before.iter().find(|&service| !after.contains(service)).map(|lost| lost.to_string())
        }
    };
    match lost {
        Some(lost) => Err(format!(
            "until the temporary group is torn down, this group cannot stop offering {lost}"
        )),
        None => Ok(()),
    }
}

/// The entries of a temporary group are its constituents, not users (7.2.8).
fn check_list(temporary: Group<'_>) -> Result<(), String> {
    let constituents: HashSet<GroupId> = temporary.constituents().into_iter().collect();
    let mut uris = temporary.members().map(|member| member.uri());
    match uris.find(|uri| !uri.parse().is_ok_and(|id| constituents.contains(&id))) {
        Some(uri) => Err(format!(
            "the list of a temporary group names its constituents, and {} is not one",
            excerpt(&uri)
        )),
        None => Ok(()),
    }
}

/// The IDs in a mark, or in `on-network-temporary`.
fn constituent_uris(holder: Element<'_>) -> impl Iterator<Item = String> {
    let list = holder.child(gi("constituent-MCPTT-group-IDs")).into_iter();
    list.flat_map(|list| list.children_named(gi("constituent-MCPTT-group-ID"))).map(text)
}

fn temporary_id(mark: Element<'_>) -> Option<GroupId> {
    syntax::trim(&mark.value_of(TEMPORARY_ID)?).parse().ok()
}

/// Whether two sets of elements are the same, in any order.
pub(super) fn are_equivalent<'a>(mut old: Vec<Element<'a>>, mut new: Vec<Element<'a>>) -> bool {
    for elements in [&mut old, &mut new] {
        elements.sort_by_cached_key(|&element| temporary_id(element));
    }
    old.len() == new.len() && old.iter().zip(new).all(|(old, new)| old.is_equivalent_to(new))
}
