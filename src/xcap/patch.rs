//! An edit of one node as an XML patch operation (RFC 5261), for an `xcap-diff` document.
//!
//! Selectors are all positions, such as `*/*[1]/*[2]`, so they need no namespaces.

use std::collections::BTreeMap;

use crate::xml::syntax::{self, escape};
use crate::xml::{Attribute, Document, Element, Splice};

pub const XCAP_DIFF: &str = "urn:ietf:params:xml:ns:xcap-diff";

/// Past this, a subscriber does about as well to fetch the document.
const MAX_CONTENT: usize = 16 * 1024;

/// The operation that does what `splice` did. `None` if it is large or needs more than one.
pub fn patch(old: &Document, new: &Document, splice: &Splice) -> Option<String> {
    if splice.text.len() > MAX_CONTENT {
        return None;
    }
    let start = splice.range.start;
    let innermost = old.innermost_at(start)?;
    if innermost.span() == splice.range {
        return Some(match new.innermost_at(start).filter(|_| !splice.text.is_empty()) {
            Some(element) => with_content("replace", innermost, "", element),
            None => operation("remove", &path(innermost), "", BTreeMap::new(), ""),
        });
    }
    if let Some(offset) = splice.text.find('<') {
        let added = new.innermost_at(start + offset)?;
        let parent = old.innermost_at(added.parent()?.span().start)?;
        let beside =
            |edge: fn(Element<'_>) -> usize| parent.children().find(|&child| edge(child) == start);
        return Some(
            match (beside(|child| child.span().end), beside(|child| child.span().start)) {
                (Some(previous), _) => with_content("add", previous, " pos=\"after\"", added),
                (None, Some(next)) => with_content("add", next, " pos=\"before\"", added),
                (None, None) => with_content("add", parent, "", added),
            },
        );
    }
    attribute_patch(innermost, new.innermost_at(innermost.span().start)?, splice)
}

fn attribute_patch(old: Element<'_>, new: Element<'_>, splice: &Splice) -> Option<String> {
    let ends_after_splice_start =
        |attribute: &Attribute<'_>| attribute.span().end > splice.range.start;
    let (verb, attribute) = match (splice.range.is_empty(), splice.text.is_empty()) {
        (true, _) if splice.text.starts_with(" xmlns:") => return None,
        (true, _) => ("add", new.attributes().find(ends_after_splice_start)?),
        (false, true) => ("remove", old.attributes().find(ends_after_splice_start)?),
        (false, false) => ("replace", new.attributes().find(ends_after_splice_start)?),
    };
    let name = attribute.qname();
    let prefix = name.split_once(':').map(|(prefix, _)| prefix).filter(|&prefix| prefix != "xml");
    let bindings =
        prefix.map(|prefix| (prefix, attribute.name().namespace.into())).into_iter().collect();
    let value = if verb == "remove" { String::new() } else { escape(&attribute.value()) };
    Some(match verb {
        "add" => operation(verb, &path(old), &format!(" type=\"@{name}\""), bindings, &value),
        _ => operation(verb, &format!("{}/@{name}", path(old)), "", bindings, &value),
    })
}

/// The namespaces that the content inherits are declared on the operation, not on the content. So
/// the subscriber's copy does not gain declarations that ours lacks (4.2.3).
fn with_content(
    verb: &str,
    target: Element<'_>,
    extra_attributes: &str,
    content: Element<'_>,
) -> String {
    operation(verb, &path(target), extra_attributes, content.needed_bindings(), content.source())
}

fn operation(
    verb: &str,
    selector: &str,
    extra_attributes: &str,
    bindings: BTreeMap<&str, std::borrow::Cow<'_, str>>,
    content: &str,
) -> String {
    let mut own_prefix = String::from("d");
    while bindings.contains_key(own_prefix.as_str()) {
        own_prefix.push('_');
    }
    let declarations: String =
        bindings.iter().map(|(prefix, name)| syntax::declaration(prefix, name)).collect();
    format!(
        "<{own_prefix}:{verb} xmlns:{own_prefix}=\"{XCAP_DIFF}\"{declarations} sel=\"{selector}\"{extra_attributes}>{content}</{own_prefix}:{verb}>"
    )
}

fn path(mut element: Element<'_>) -> String {
    let mut steps = String::new();
    while let Some(parent) = element.parent() {
        let position = 1 + parent.children().take_while(|other| other.id() != element.id()).count();
        steps = format!("/*[{position}]{steps}");
        element = parent;
    }
    format!("*{steps}")
}
