//! `resource-lists` (RFC 4826 section 3).

use std::collections::HashSet;

use super::{Descriptor, Index, Usage, check_strictly};
use crate::group::names::RL;
use crate::validation::{Fault, Report};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{Difference, Document, Element, Name};

const ROOT: Name<'_> = Name::new(RL, "resource-lists");
const LIST: Name<'_> = Name::new(RL, "list");

/// So many new elements are looked up one by one. With more, it is quicker to check all the lists.
const FEW_ELEMENTS: usize = 64;

pub struct ResourceLists;

impl Usage for ResourceLists {
    fn descriptor(&self) -> &'static Descriptor {
        &const { Descriptor::new("resource-lists", "application/resource-lists+xml", ROOT) }
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        check_strictly(document, ROOT, report);
        check_lists(document, report);
    }

    fn consistent_entries(
        &self,
        document: &Document,
        _index: &Index,
        difference: Option<&Difference>,
    ) -> Option<Name<'static>> {
        let is_consistent = if let Some(difference) = difference
            && difference.added().len() <= FEW_ELEMENTS
        {
            difference.added().all(|id| !repeats_a_sibling(document.element(id)))
        } else {
            let mut report = Report::first_error();
            check_lists(document, &mut report);
            !report.has_error()
        };
        is_consistent.then_some(Name::new(RL, "entry"))
    }
}

fn is_list(element: Element<'_>) -> bool {
    element.is(LIST) || element.is(ROOT)
}

/// The attribute whose value no sibling of the same name may share.
fn unique_attribute(element: Element<'_>) -> Option<&'static str> {
    match element.name() {
        Name { namespace: RL, local: "list" } => Some("name"),
        Name { namespace: RL, local: "entry" } => Some("uri"),
        Name { namespace: RL, local: "entry-ref" } => Some("ref"),
        Name { namespace: RL, local: "external" } => Some("anchor"),
        _ => None,
    }
}

fn repeats_a_sibling(element: Element<'_>) -> bool {
    let list = element.parent().filter(|&parent| is_list(parent));
    let Some((list, attribute)) = list.zip(unique_attribute(element)) else { return false };
    let Some(value) = element.value_of(attribute) else { return false };
    let same = list.children_with(Name::new("", attribute), &value);
    same.into_iter().any(|other| other.id() != element.id() && other.is(element.name()))
}

fn check_lists(document: &Document, report: &mut Report) {
    for list in document.root().subtree_where(is_list).filter(|&element| is_list(element)) {
        check_children(list, report);
    }
}

/// The constraints of 3.4.5. Values are compared as strings, with case.
fn check_children(list: Element<'_>, report: &mut Report) {
    let mut seen = HashSet::with_capacity(list.children().count());
    for child in list.children() {
        let Some(attribute) = unique_attribute(child) else { continue };
        let Some(value) = child.value_of(attribute) else { continue };
        let described = || format!("the {attribute} \"{}\"", excerpt(&value));
        let expected = match attribute {
            "ref" if !is_relative_path(trim(&value)) => Some("a path relative to the XCAP root"),
            "anchor" if !is_http_uri(trim(&value)) => Some("an absolute HTTP URI"),
            _ => None,
        };
        if let Some(expected) = expected {
            report.error(Fault::Constraint, child, || format!("{} is not {expected}", described()));
        }
        if !seen.insert((attribute, value.clone())) {
            report.error(Fault::Uniqueness(attribute), child, || {
                format!("{} appears twice in one list", described())
            });
        }
    }
}

/// A relative-path reference (RFC 3986 4.2).
fn is_relative_path(uri: &str) -> bool {
    let first_segment = uri.split(['/', '?', '#']).next().unwrap_or_default();
    !first_segment.is_empty() && !first_segment.contains(':')
}

fn is_http_uri(uri: &str) -> bool {
    uri.split_once("://").is_some_and(|(scheme, rest)| {
        (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https"))
            && rest.starts_with(|c| !matches!(c, '/' | '?' | '#'))
    })
}
