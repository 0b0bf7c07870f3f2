//! PUT and DELETE of elements and attributes (RFC 4825 8.2 and 8.4).
//!
//! Each edit splices the text, parses the result and runs the selector again. That last step is
//! what finds `cannot-insert` and `cannot-delete`.

use bytes::Bytes;
use bytestring::ByteString;

use super::select::NoMatch;
use super::selector::{QName, Step, Terminal};
use super::{Conflict, ConflictKind, NodeSelector};
use crate::xml::{self, Document, Element, Name, Splice, XML_NAMESPACE, syntax};

/// A document after a change.
#[derive(Debug)]
pub struct Edit {
    pub document: Document,
    /// The splice that turned the old document into this one. It is empty if there was none.
    pub splice: Splice,
    /// Whether the node is new, as opposed to replaced.
    pub created: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error(transparent)]
    NotFound(#[from] NoMatch),
    #[error(transparent)]
    Conflict(#[from] Conflict),
}

impl NodeSelector {
    /// Creates or replaces the selected node. `location` is the document's URI, for the report
    /// of a missing parent.
    pub fn put(
        &self,
        document: &Document,
        body: Bytes,
        location: &str,
        max_depth: usize,
    ) -> Result<Edit, Conflict> {
        let no_parent = |no_match: NoMatch| {
            let ancestor = format!("{location}{}", self.uri_suffix(no_match.depth));
            let phrase = format!("there is no parent to insert into: {no_match}");
            Conflict::new(ConflictKind::NoParent { ancestor: Some(ancestor) }, phrase)
        };
        match &self.terminal {
            None => {
                let parent = self.select_parent(document).map_err(no_parent)?;
                self.put_element(document, parent, content(body)?, max_depth)
            }
            Some(Terminal::Attribute(name)) => {
                let element = self.select_element(document).map_err(no_parent)?;
                self.put_attribute(element, name, &content(body)?)
            }
            Some(Terminal::Namespaces) => Err(cannot_insert("namespace bindings are read-only")),
        }
    }

    /// Removes the selected node. The white space around an element stays.
    pub fn delete(&self, document: &Document) -> Result<Edit, EditError> {
        let cannot_delete = |phrase: &str| Conflict::new(ConflictKind::CannotDelete, phrase);
        let element = self.select_element(document)?;
        let span = match &self.terminal {
            None if element.parent().is_none() => {
                let phrase = "a document needs its root element; delete the document instead";
                return Err(Conflict::new(ConflictKind::SchemaValidationError, phrase).into());
            }
            None => element.span(),
            Some(Terminal::Attribute(name)) => {
                let attribute = element.attribute(name.expanded());
                attribute.ok_or_else(|| self.no_attribute())?.indented_span()
            }
            Some(Terminal::Namespaces) => {
                return Err(cannot_delete("namespace bindings are read-only").into());
            }
        };
        let splice = Splice::remove(span);
        let edited = document
            .spliced([splice.clone()], usize::MAX)
            .map_err(|_| cannot_delete("the text on both sides would join to form \"]]>\""))?;
        if self.read(&edited).is_ok() {
            let phrase = "the selector would then match another element; add an attribute test";
            return Err(cannot_delete(phrase).into());
        }
        Ok(Edit { document: edited, splice, created: false })
    }

    fn put_element(
        &self,
        document: &Document,
        parent: Option<Element<'_>>,
        body: ByteString,
        max_depth: usize,
    ) -> Result<Edit, Conflict> {
        let not_fragment = |error| Conflict::from_xml(error, ConflictKind::NotXmlFrag);
        let fragment = Document::parse_in(body, parent, max_depth).map_err(not_fragment)?;
        let new = fragment.root();
        if new.span().len() != fragment.text().len() {
            let phrase = "the body must be one element, with no declaration or comment around it";
            return Err(Conflict::new(ConflictKind::NotXmlFrag, phrase));
        }

        let existing = self.element.select(document, parent, self.ancestors.len());
        let splice = match (&existing, parent) {
            (Ok(old), _) => Splice::replace(old.span(), new.source()),
            (Err(no_match), _) if no_match.ambiguous => {
                return Err(cannot_insert(no_match.to_string()));
            }
            (Err(_), Some(parent)) => insertion(parent, &self.element, new)?,
            (Err(_), None) => return Err(cannot_insert("a document has only one root element")),
        };
        let start = splice.range.start + splice.text.find('<').unwrap_or_default();
        let edited = document.spliced([splice.clone()], max_depth).map_err(not_fragment)?;
        if !self.select_element(&edited).is_ok_and(|found| found.span().start == start) {
            return Err(cannot_insert(format!(
                "the element in the body would not match \"{}\": check its name, namespace and \
                 attributes",
                syntax::excerpt(&self.element.source)
            )));
        }
        Ok(Edit { document: edited, splice, created: existing.is_err() })
    }

    fn put_attribute(
        &self,
        element: Element<'_>,
        name: &QName,
        quoted: &str,
    ) -> Result<Edit, Conflict> {
        let not_value = |phrase| Conflict::new(ConflictKind::NotXmlAttValue, phrase);
        let Some((raw, "")) = syntax::split_quoted(quoted) else {
            return Err(not_value("the body must be one value in quotes".to_owned()));
        };
        syntax::attribute_value(raw).map_err(not_value)?;

        let existing = element.attribute(name.expanded());
        let splice = match existing {
            Some(old) => Splice::replace(old.value_span(), quoted),
            None => Splice::insert(element.attributes_end(), new_attribute(element, name, quoted)),
        };
        match element.document().spliced([splice.clone()], usize::MAX) {
            Ok(document) if self.read(&document).is_ok_and(|found| found == quoted) => {
                Ok(Edit { document, splice, created: existing.is_none() })
            }
            _ => Err(cannot_insert("the selector would not match the attribute once it is set")),
        }
    }
}

/// A node's body, without the byte-order mark and final newline that editors add to files.
fn content(body: Bytes) -> Result<ByteString, Conflict> {
    let text = xml::decode(body)?;
    Ok(text.slice_ref(syntax::trim(syntax::without_bom(&text))))
}

/// Where a new element goes (8.2.3).
fn insertion(parent: Element<'_>, step: &Step, new: Element<'_>) -> Result<Splice, Conflict> {
    let after = |sibling: Element<'_>| Splice::insert(sibling.span().end, new.source());
    let before = |sibling: Element<'_>| Splice::insert(sibling.span().start, new.source());
    let mut counted = parent.children().filter(|&child| step.matches_name(child));
    let beside_a_sibling = match step.position {
        // With no position, it follows the last sibling of its name: the RFC's "earliest last".
        None => parent.children_named(new.name()).last().map(after),
        // With one, it goes at the first point that gives it that position: "earliest nth".
        Some(1) => counted.next().map(before),
        Some(position) => {
            let previous = position.checked_sub(2).and_then(|index| counted.nth(index));
            let gap = || cannot_insert("the position is neither taken nor the next free one");
            Some(after(previous.ok_or_else(gap)?))
        }
    };
    Ok(beside_a_sibling.unwrap_or_else(|| Splice::append(parent, new.source())))
}

/// The text of a new attribute, after a declaration if no prefix in scope has its namespace.
fn new_attribute(element: Element<'_>, name: &QName, quoted: &str) -> String {
    let Name { namespace, local } = name.expanded();
    match namespace {
        "" => return format!(" {local}={quoted}"),
        XML_NAMESPACE => return format!(" xml:{local}={quoted}"),
        _ => {}
    }
    let bindings = element.bindings();
    let bound = bindings.iter().find(|(prefix, bound)| !prefix.is_empty() && *bound == namespace);
    if let Some((prefix, _)) = bound {
        return format!(" {prefix}:{local}={quoted}");
    }
    let mut prefix = name.prefix.clone();
    while bindings.contains_key(prefix.as_str()) {
        prefix.push('_');
    }
    format!("{} {prefix}:{local}={quoted}", syntax::declaration(&prefix, namespace))
}

fn cannot_insert(phrase: impl Into<String>) -> Conflict {
    Conflict::new(ConflictKind::CannotInsert, phrase)
}

#[cfg(test)]
mod tests;
