//! `resource-lists` (RFC 4826 section 3).

use std::collections::HashSet;

use super::{Descriptor, Index, Usage, check_strictly};
use crate::group::names::RL;
use crate::validation::{Fault, Report};
use crate::xml::syntax::{excerpt, trim};
use crate::xml::{Document, Element, Name};

const ROOT: Name<'_> = Name::new(RL, "resource-lists");
const LIST: Name<'_> = Name::new(RL, "list");

pub struct ResourceLists;

impl Usage for ResourceLists {
    fn descriptor(&self) -> &'static Descriptor {
        &const { Descriptor::new("resource-lists", "application/resource-lists+xml", ROOT) }
    }

    fn validate(&self, document: &Document, report: &mut Report) {
        check_strictly(document, ROOT, report);
        check_lists(document, report);
    }

    fn consistent_entries(&self, document: &Document, _index: &Index) -> Option<Name<'static>> {
        let mut report = Report::first_error();
        check_lists(document, &mut report);
        (!report.has_error()).then_some(Name::new(RL, "entry"))
    }
}

fn check_lists(document: &Document, report: &mut Report) {
    let is_list = |element: Element<'_>| element.is(LIST) || element.is(ROOT);
    for list in document.root().subtree_where(is_list).filter(|&element| is_list(element)) {
        check_children(list, report);
    }
}

/// The constraints of 3.4.5. Values are compared as strings, with case.
fn check_children(list: Element<'_>, report: &mut Report) {
    let mut seen = HashSet::with_capacity(list.children().count());
    for child in list.children().filter(|child| child.name().namespace == RL) {
        let attribute = match child.name().local {
            "list" => "name",
            "entry" => "uri",
            "entry-ref" => "ref",
            "external" => "anchor",
            _ => continue,
        };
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
