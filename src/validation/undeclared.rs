//! Names that are in a namespace which we understand, but that its schema does not declare.
//!
//! The schemas' lax wildcards let such names through. RFC 4825 8.2.5 does not.

use super::Catalogue;
use crate::xml::syntax::excerpt;
use crate::xml::{Attribute, Document, Element, Name};

/// Names in these namespaces are checked only in documents whose root is in that namespace. Other
/// documents may have been stored with such names before we had the schemas, and must stay
/// writable.
const CHECKED_ONLY_IN_OWN_DOCUMENTS: [&str; 2] =
    ["urn:3gpp:ns:mcpttServiceConfig:1.0", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0"];

pub struct Undeclared<'a> {
    pub element: Element<'a>,
    /// `None` if it is the element's own name that is undeclared.
    pub attribute: Option<Attribute<'a>>,
}

impl Undeclared<'_> {
    /// What is wrong, and what to write instead if `advice` says.
    pub fn describe(&self, advice: Option<String>) -> String {
        let fault = match self.attribute {
            Some(attribute) => {
                let (name, namespace) = (excerpt(attribute.qname()), attribute.name().namespace);
                format!("{name} is not an attribute of {namespace}")
            }
            None => {
                let (name, namespace) =
                    (excerpt(self.element.qname()), self.element.name().namespace);
                format!("<{name}> is not an element of {namespace}")
            }
        };
        match advice {
            Some(advice) => format!("{fault}; {advice}"),
            None => fault,
        }
    }

    /// Suggests the real element, if this one's name looks like a misspelling of it: other letter
    /// case, a wrong character or two, or the right name in the wrong one of `namespaces`.
    pub fn correction(&self, namespaces: &[&str]) -> Option<String> {
        if self.attribute.is_some() {
            return None;
        }
        let Name { namespace, local } = self.element.name();
        let elements_of = |namespace: &str| {
            Catalogue::get().names_in(namespace).into_iter().flat_map(|names| &names.elements)
        };
        let in_own_namespace = |edits: usize| {
            // Allow one edit for every four characters. More would match unrelated short names.
            let mut candidates = elements_of(namespace).filter(|real| real.len() >= 4 * edits);
            let real = candidates
                .find(|real| is_within_edits(local.as_bytes(), real.as_bytes(), edits))?;
            Some(format!("the nearest name is <{real}>"))
        };
        let in_another_namespace = || {
            namespaces.iter().find_map(|other| {
                let real = elements_of(other).find(|real| real.eq_ignore_ascii_case(local))?;
                Some(format!("there is a <{real}> in {other}"))
            })
        };
        in_own_namespace(0)
            .or_else(in_another_namespace)
            .or_else(|| in_own_namespace(1))
            .or_else(|| in_own_namespace(2))
    }
}

/// Whether this is the element in which later releases of a standard put what they add.
pub fn is_any_ext(element: Element<'_>) -> bool {
    element.name().local == "anyExt" && Catalogue::get().declares(element.name())
}

/// Calls `found` for each undeclared name, in document order.
///
/// It does not look inside an undeclared element, nor inside `anyExt`, whose content belongs to
/// later releases of the standards.
pub fn find_undeclared<'a>(document: &'a Document, mut found: impl FnMut(Undeclared<'a>)) {
    let catalogue = Catalogue::get();
    let own = document.root().name().namespace;
    let is_checked =
        |namespace: &str| namespace == own || !CHECKED_ONLY_IN_OWN_DOCUMENTS.contains(&namespace);
    let names_in = |namespace| catalogue.names_in(namespace).filter(|_| is_checked(namespace));
    let declared = Vec::from_iter(document.namespaces().map(names_in));
    let mut skip_until = 0;
    for element in document.root().subtree() {
        if element.span().start < skip_until {
            continue;
        }
        if let Some(names) = declared[element.namespace_index()] {
            let local = element.name().local;
            if !names.elements.contains(local) {
                found(Undeclared { element, attribute: None });
                skip_until = element.span().end;
            } else if is_any_ext(element) {
                skip_until = element.span().end;
            }
        }
        for attribute in element.attributes() {
            let names = declared[attribute.namespace_index()];
            if names.is_some_and(|names| !names.attributes.contains(attribute.name().local)) {
                found(Undeclared { element, attribute: Some(attribute) });
            }
        }
    }
}

/// Whether `typed` becomes `real`, letter case aside, by at most so many edits. An edit changes,
/// adds or drops one character, or swaps two.
///
/// strsim would work out the whole distance, which is too slow for a document full of such names.
fn is_within_edits(typed: &[u8], real: &[u8], edits: usize) -> bool {
    if typed.len().abs_diff(real.len()) > edits {
        return false;
    }
    let same = |a: &u8, b: &u8| a.eq_ignore_ascii_case(b);
    let common = typed.iter().zip(real).take_while(|(a, b)| same(a, b)).count();
    let (typed, real) = (&typed[common..], &real[common..]);
    if typed.is_empty() || real.is_empty() {
        return true;
    }
    let rest_is_within = |skip_typed: usize, skip_real: usize| {
        edits > 0 && is_within_edits(&typed[skip_typed..], &real[skip_real..], edits - 1)
    };
    let is_swap = matches!((typed, real), ([a, b, ..], [c, d, ..]) if same(a, d) && same(b, c));
    rest_is_within(1, 1)
        || rest_is_within(1, 0)
        || rest_is_within(0, 1)
        || (is_swap && rest_is_within(2, 2))
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #[test]
        fn the_bounded_distance_agrees_with_strsim(a in "[abAB-]{0,6}", b in "[abAB-]{0,6}") {
            let distance = strsim::osa_distance(&a.to_lowercase(), &b.to_lowercase());
            for edits in 0..3 {
                assert_eq!(super::is_within_edits(a.as_bytes(), b.as_bytes(), edits), distance <= edits);
            }
        }
    }
}
