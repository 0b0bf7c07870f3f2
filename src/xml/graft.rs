//! Adding, replacing or removing one element without parsing the rest of the text again.

use std::collections::HashMap;
use std::ops::Range;

use bytestring::ByteString;

use super::document::{AttributeData, ElementData, NameData};
use super::{Document, Element, Splice};

impl Document {
    /// The document that parsing `text`, the result of `splice`, would give. Only the new element
    /// is parsed, and the nodes after it are shifted. `None` if the whole text must be parsed.
    pub(super) fn grafted(
        &self,
        splice: &Splice,
        text: &ByteString,
        max_depth: usize,
    ) -> Option<Self> {
        let (parent, old) = self.locate_splice(&splice.range)?;
        let ancestors: Vec<usize> = std::iter::successors(Some(parent), |element| element.parent())
            .map(|element| element.id().0 as usize)
            .collect();
        let new = self.fragment(splice, parent, max_depth.checked_sub(ancestors.len())?)?;
        let known: HashMap<&str, u32> = self.namespaces().zip(0..).collect();
        // A namespace that is new to the document takes a full parse.
        let namespaces: Vec<u32> =
            new.namespaces().map(|name| known.get(name).copied()).collect::<Option<_>>()?;

        let first_attribute = |index: usize| {
            self.elements.get(index).map_or(self.attributes.len(), |e| e.attributes.start as usize)
        };
        let old_attributes = first_attribute(old.start)..first_attribute(old.end);
        let shift_new = Shift {
            text: splice.range.start as i32,
            elements: old.start as i32,
            attributes: old_attributes.start as i32,
            namespaces: Some(&namespaces),
        };
        let shift_following = Shift {
            text: splice.text.len() as i32 - splice.range.len() as i32,
            elements: new.elements.len() as i32 - old.len() as i32,
            attributes: new.attributes.len() as i32 - old_attributes.len() as i32,
            namespaces: None,
        };

        let added = new.elements.iter().enumerate().map(|(index, element)| ElementData {
            parent: if index == 0 { parent.id().0 } else { shift_new.index(element.parent) },
            ..shift_new.element(element)
        });
        let moved = self.elements[old.end..].iter().map(|element| ElementData {
            parent: match element.parent {
                parent if parent < old.start as u32 => parent,
                parent => shift_following.index(parent),
            },
            ..shift_following.element(element)
        });
        let mut elements =
            Vec::from_iter(self.elements[..old.start].iter().cloned().chain(added).chain(moved));
        // The ancestors start before the splice but end after it, so only their ends move.
        for index in ancestors {
            let ancestor = &mut elements[index];
            ancestor.content.end = shift_following.offset(ancestor.content.end);
            (ancestor.end, ancestor.after) =
                (shift_following.offset(ancestor.end), shift_following.index(ancestor.after));
        }

        let attributes = (self.attributes[..old_attributes.start].iter().cloned())
            .chain(new.attributes.iter().map(|attribute| shift_new.attribute(attribute)))
            .chain(
                self.attributes[old_attributes.end..].iter().map(|a| shift_following.attribute(a)),
            );
        let before = |offset: usize| {
            self.comments_and_instructions.partition_point(|r| (r.start as usize) < offset)
        };
        let comments_and_instructions =
            (self.comments_and_instructions[..before(splice.range.start)].iter().cloned())
                .chain(new.comments_and_instructions.iter().map(|range| shift_new.span(range)))
                .chain(
                    self.comments_and_instructions[before(splice.range.end)..]
                        .iter()
                        .map(|range| shift_following.span(range)),
                );
        Some(Self {
            text: text.clone(),
            elements,
            attributes: attributes.collect(),
            namespaces: self.namespaces.clone(),
            comments_and_instructions: comments_and_instructions.collect(),
            ..Self::default()
        })
    }

    /// If `range` is a whole element, or a point where one may be inserted: the parent there, and
    /// the indices of the elements in `range`.
    fn locate_splice(&self, range: &Range<usize>) -> Option<(Element<'_>, Range<usize>)> {
        let first =
            self.elements.partition_point(|element| element.name.start as usize <= range.start);
        let here = self.innermost_at(range.start)?;
        let next = Some(here).filter(|next| next.span().start == range.start);
        if !range.is_empty() {
            let old = next.filter(|old| old.span() == *range)?;
            return Some((old.parent()?, first..self.elements[first].after as usize));
        }
        if here.content_span().is_some_and(|content| content.end == range.start) {
            return Some((here, first..first));
        }
        let previous = self.innermost_at(range.start.checked_sub(1)?);
        let sibling = next.or(previous.filter(|previous| previous.span().end == range.start))?;
        Some((sibling.parent()?, first..first))
    }

    /// The one element that `splice` brings, or no elements at all for a removal.
    fn fragment(&self, splice: &Splice, parent: Element<'_>, max_depth: usize) -> Option<Self> {
        if splice.text.is_empty() {
            // The text on both sides might join to form "]]>".
            return (!self.text[..splice.range.start].ends_with(']')).then(Self::default);
        }
        let fragment = Self::parse_in(splice.text.as_str().into(), Some(parent), max_depth).ok()?;
        (fragment.root().span().len() == splice.text.len()).then_some(fragment)
    }
}

/// How far some nodes move, in the text and in each table.
struct Shift<'a> {
    text: i32,
    elements: i32,
    attributes: i32,
    /// For nodes from another document, our index for each of its namespaces.
    namespaces: Option<&'a [u32]>,
}

impl Shift<'_> {
    fn offset(&self, offset: u32) -> u32 {
        offset.wrapping_add_signed(self.text)
    }

    fn index(&self, index: u32) -> u32 {
        index.wrapping_add_signed(self.elements)
    }

    fn span(&self, span: &Range<u32>) -> Range<u32> {
        self.offset(span.start)..self.offset(span.end)
    }

    fn name(&self, name: &NameData) -> NameData {
        NameData {
            start: self.offset(name.start),
            local: self.offset(name.local),
            end: self.offset(name.end),
            namespace: self.namespaces.map_or(name.namespace, |ours| ours[name.namespace as usize]),
        }
    }

    fn attribute(&self, AttributeData { name, quote, end }: &AttributeData) -> AttributeData {
        AttributeData { name: self.name(name), quote: self.offset(*quote), end: self.offset(*end) }
    }

    fn element(&self, element: &ElementData) -> ElementData {
        let Range { start, end } = element.attributes;
        ElementData {
            name: self.name(&element.name),
            content: self.span(&element.content),
            end: self.offset(element.end),
            attributes: start.wrapping_add_signed(self.attributes)
                ..end.wrapping_add_signed(self.attributes),
            parent: element.parent,
            after: self.index(element.after),
        }
    }
}
