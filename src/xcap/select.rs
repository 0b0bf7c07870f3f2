//! Evaluating a node selector against a document (RFC 4825 6.3, 8.3 and 10).

use bytestring::ByteString;

use super::NodeSelector;
use super::selector::{Step, Terminal};
use crate::xml::syntax::{self, excerpt};
use crate::xml::{Document, Element};

/// Why a selector names no node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("\"{step}\" matches {}", if *.ambiguous { "several elements" } else { "nothing" })]
pub struct NoMatch {
    step: String,
    pub(super) ambiguous: bool,
    /// How many steps matched before this one.
    pub(super) depth: usize,
}

impl NodeSelector {
    /// The body that answers a GET. Elements and attributes are slices of the document.
    pub fn read(&self, document: &Document) -> Result<ByteString, NoMatch> {
        let element = self.select_element(document)?;
        let span = match &self.terminal {
            None => element.span(),
            Some(Terminal::Attribute(name)) => {
                element.attribute(name.expanded()).ok_or_else(|| self.no_attribute())?.value_span()
            }
            Some(Terminal::Namespaces) => return Ok(namespace_bindings(element).into()),
        };
        Ok(document.text().slice_ref(&document.text()[span]))
    }

    /// The node as XML content for another document: an element that brings the declarations it
    /// needs, or an attribute's value.
    pub fn node_as_content(&self, document: &Document) -> Result<String, NoMatch> {
        let element = self.select_element(document)?;
        Ok(match &self.terminal {
            Some(Terminal::Attribute(name)) => syntax::escape(
                &element.attribute(name.expanded()).ok_or_else(|| self.no_attribute())?.value(),
            ),
            _ => element.declaring(&element.needed_bindings()),
        })
    }

    pub fn select_element<'a>(&self, document: &'a Document) -> Result<Element<'a>, NoMatch> {
        let parent = self.select_parent(document)?;
        self.element.select(document, parent, self.ancestors.len())
    }

    /// The context of the last element step. `None` is the document itself.
    pub(super) fn select_parent<'a>(
        &self,
        document: &'a Document,
    ) -> Result<Option<Element<'a>>, NoMatch> {
        let mut steps = self.ancestors.iter().enumerate();
        steps.try_fold(None, |parent, (depth, step)| step.select(document, parent, depth).map(Some))
    }

    pub(super) fn no_attribute(&self) -> NoMatch {
        let name = match &self.terminal {
            Some(Terminal::Attribute(name)) => name.expanded().local,
            _ => "",
        };
        let step = format!("@{}", excerpt(name));
        NoMatch { step, ambiguous: false, depth: self.ancestors.len() + 1 }
    }
}

impl Step {
    pub(super) fn select<'a>(
        &self,
        document: &'a Document,
        parent: Option<Element<'a>>,
        depth: usize,
    ) -> Result<Element<'a>, NoMatch> {
        // The usual step, such as `entry[@uri="…"]`, is answered from an index, not by a scan.
        if let (Some(parent), None, Some((name, value))) = (parent, self.position, &self.test) {
            let tested = parent.children_with(name.expanded(), value).into_iter();
            return self.exactly_one(tested.filter(|&child| self.matches_name(child)), depth);
        }
        let root = parent.is_none().then(|| document.root());
        let children = root.into_iter().chain(parent.into_iter().flat_map(Element::children));
        let (skip, take) = match self.position {
            None => (0, usize::MAX),
            Some(0) => (0, 0),
            Some(position) => (position - 1, 1),
        };
        let named = children.filter(|&child| self.matches_name(child));
        self.exactly_one(
            named.skip(skip).take(take).filter(|&child| self.passes_test(child)),
            depth,
        )
    }

    fn exactly_one<'a>(
        &self,
        mut matches: impl Iterator<Item = Element<'a>>,
        depth: usize,
    ) -> Result<Element<'a>, NoMatch> {
        match (matches.next(), matches.next()) {
            (Some(element), None) => Ok(element),
            (first, _) => {
                Err(NoMatch { step: excerpt(&self.source), ambiguous: first.is_some(), depth })
            }
        }
    }

    pub(super) fn matches_name(&self, element: Element<'_>) -> bool {
        self.name.as_ref().is_none_or(|name| element.is(name.expanded()))
    }

    fn passes_test(&self, element: Element<'_>) -> bool {
        self.test.as_ref().is_none_or(|(name, value)| {
            element.attribute(name.expanded()).is_some_and(|found| found.value() == *value)
        })
    }
}

fn namespace_bindings(element: Element<'_>) -> String {
    let declarations: String =
        element.bindings().iter().map(|(prefix, name)| syntax::declaration(prefix, name)).collect();
    format!("<{}{declarations}/>", element.qname())
}
