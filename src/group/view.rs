//! The parts of a group document that are shown when the whole is not.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Group;
use super::names::{ENTRY, IDENTITY, LIST, OCP, OXE, RL, RULE};
use super::rules::{EXCEPT, ONE, has_id, identity_matches};
use crate::xcap::Identity;
use crate::xml::{Element, Name, Splice};

/// Elements that name people. Outside the group's own list, a reduced view hides them whole.
const PEOPLE_LISTS: [Name<'_>; 5] = [
    Name::new(OXE, "required-participants-list"),
    Name::new(RL, "list"),
    Name::new(RL, "entry"),
    LIST,
    ENTRY,
];

/// The answer to GMOP's `get-excluding-memberlist`.
pub fn without_list(group: Group<'_>) -> Option<Splice> {
    group.element().child(LIST).map(|list| Splice::remove(list.indented_span()))
}

/// What someone without the right to the member list may see. Neither the names of the other
/// members nor their number can be told from it. `viewer` is all the identities of that one person.
pub fn reduced<'a>(
    group: Group<'a>,
    viewer: &[Identity],
    mut own_entries: Vec<Element<'_>>,
) -> Vec<Splice> {
    let (document, list) = (group.element().document(), group.element().child(LIST));
    let mut splices = Vec::with_capacity(4);
    let members = list.and_then(Element::content_span);
    if let Some(members) = &members {
        own_entries.sort_by_key(|entry| entry.span().start);
        let mut cut_from = members.start;
        for kept in own_entries.iter().map(|entry| entry.span()) {
            splices.push(Splice::remove(cut_from..kept.start));
            cut_from = kept.end;
        }
        splices.push(Splice::remove(cut_from..members.end));
    }
    let remove = |span: Range<usize>| {
        // With nothing in between, the text on both sides might join to form "]]>".
        let needs_separator = document.text()[..span.start].ends_with(']');
        Splice::replace(span, if needs_separator { "<!---->" } else { "" })
    };

    // Comments go too, since one may hold a member who was commented out.
    let is_cut_already = |offset: &usize| {
        members.as_ref().is_some_and(|members| members.contains(offset))
            && !own_entries.iter().any(|entry| entry.span().contains(offset))
    };
    let comments = document.comments_and_instructions();
    splices.extend(comments.filter(|comment| !is_cut_already(&comment.start)).map(remove));

    // Keyed by offset, so that a rule is removed once even if several of its conditions hide it.
    let mut hidden = BTreeMap::new();
    let mut hide = |element: Element<'a>| _ = hidden.insert(element.span().start, element);
    let outside = group.element().subtree_where(|element| !lists_people(element));
    for element in outside.filter(|element| Some(element.id()) != list.map(Element::id)) {
        if element.is(IDENTITY) {
            hide_others(element, viewer, &mut hide);
        } else if element.is(Name::new(OCP, "external-list")) {
            hide(rule_of(element));
        } else if lists_people(element) {
            hide(element);
        }
    }
    splices.extend(hidden.into_values().map(|element| remove(element.indented_span())));
    splices
}

fn lists_people(element: Element<'_>) -> bool {
    PEOPLE_LISTS.iter().any(|&name| element.is(name))
}

/// Hides the other people that an `identity` condition names. If the condition matches the viewer,
/// the rule stays, so that the viewer can still read their own rights.
fn hide_others<'a>(identity: Element<'a>, viewer: &[Identity], hide: &mut impl FnMut(Element<'a>)) {
    let mut others = identity.subtree().filter(|&element| {
        (element.is(ONE) || element.is(EXCEPT))
            && element.value_of("id").is_some()
            && !viewer.iter().any(|who| has_id(element, who))
    });
    if viewer.iter().any(|who| identity_matches(identity, who)) {
        others.for_each(hide);
    } else if others.next().is_some() {
        hide(rule_of(identity));
    }
}

/// The rule that a condition is part of. The whole rule must be hidden, since without the condition
/// it would seem to apply to everyone.
fn rule_of(condition: Element<'_>) -> Element<'_> {
    let rule = condition.parent().and_then(Element::parent);
    rule.filter(|rule| rule.is(RULE)).unwrap_or(condition)
}
