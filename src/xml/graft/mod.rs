//! Changing part of a document without parsing the rest of the text again.

use std::collections::HashMap;
use std::ops::Range;

use bytestring::ByteString;

use super::difference::Region;
use super::document::{AttributeData, ElementData, NameData};
use super::{Document, Element, Error, Splice};

impl Document {
    /// Parses `text`, which is what `splice` makes of this document's text.
    pub fn parse_changed(
        &self,
        text: ByteString,
        splice: &Splice,
        max_depth: usize,
    ) -> Result<Self, Error> {
        let Some(mut document) = self.grafted(splice, &text, max_depth) else {
            return Self::parse(text, max_depth);
        };
        document.inherit_value_table(self, splice);
        Ok(document)
    }

    /// Parses only the region around the splice, and shifts the nodes after it. `None` if the whole
    /// text must be parsed, or if that would be as quick.
    fn grafted(&self, splice: &Splice, text: &ByteString, max_depth: usize) -> Option<Self> {
        let old = self.region_around(&splice.range)?;
        let written = Some(old.text_after(splice)).filter(|new| new.len() <= text.len() / 2)?;
        let parent = self.element(old.parent);
        let ancestors = std::iter::successors(Some(parent), |element| element.parent());
        let depth_left = max_depth.checked_sub(ancestors.clone().count() - 1)?;
        let fragment = Self::parse_content(parent, &text[written.clone()], depth_left)?;
        let known: HashMap<&str, u32> = self.namespaces().zip(0..).collect();
        // A namespace that is new to the document takes a full parse.
        let namespaces: Vec<u32> =
            fragment.namespaces().map(|name| known.get(name).copied()).collect::<Option<_>>()?;

        let (old_elements, old_attributes) = self.nodes_in(&old);
        let new_elements = &fragment.elements[1..];
        let shift_new = Shift {
            text: (old.text.start as i32).wrapping_sub(fragment.elements[0].content.start as i32),
            elements: old_elements.start as i32 - 1,
            attributes: old_attributes.start as i32,
            namespaces: Some(&namespaces),
        };
        let shift_following = Shift {
            text: (written.len() as i32).wrapping_sub(old.text.len() as i32),
            elements: new_elements.len() as i32 - old_elements.len() as i32,
            attributes: fragment.attributes.len() as i32 - old_attributes.len() as i32,
            namespaces: None,
        };

        let mut elements = replace(
            &self.elements,
            old_elements,
            new_elements.iter().map(|element| ElementData {
                parent: match element.parent {
                    0 => old.parent.0,
                    parent => shift_new.index(parent),
                },
                ..shift_new.element(element)
            }),
            |element| ElementData {
                parent: match element.parent {
                    parent if parent < old.elements.start => parent,
                    parent => shift_following.index(parent),
                },
                ..shift_following.element(element)
            },
        );
        // The ancestors start before the splice but end after it, so only their ends move.
        for ancestor in ancestors {
            let ancestor = &mut elements[ancestor.id().0 as usize];
            ancestor.content.end = shift_following.offset(ancestor.content.end);
            ancestor.end = shift_following.offset(ancestor.end);
            ancestor.after = shift_following.index(ancestor.after);
        }
        let attributes = replace(
            &self.attributes,
            old_attributes,
            fragment.attributes.iter().map(|attribute| shift_new.attribute(attribute)),
            |attribute| shift_following.attribute(attribute),
        );
        let comments_before = |offset: usize| {
            self.comments_and_instructions.partition_point(|r| (r.start as usize) < offset)
        };
        let comments_and_instructions = replace(
            &self.comments_and_instructions,
            comments_before(old.text.start)..comments_before(old.text.end),
            fragment.comments_and_instructions.iter().map(|range| shift_new.span(range)),
            |range| shift_following.span(range),
        );
        Some(Self {
            text: text.clone(),
            elements,
            attributes,
            namespaces: self.namespaces.clone(),
            comments_and_instructions,
            ..Self::default()
        })
    }

    /// Parses `content` inside a root that stands for `parent`, and has no attributes.
    fn parse_content(parent: Element<'_>, content: &str, max_depth: usize) -> Option<Self> {
        let name = parent.qname();
        let text = ["<", name, ">", content, "</", name, ">"].concat();
        let fragment = Self::parse_in(text.into(), Some(parent), max_depth).ok()?;
        // A name may end in `--`, so the content could close the root and hide our end tag in a
        // comment.
        (fragment.root().span().end == fragment.text().len()).then_some(fragment)
    }

    /// The indices of a region's elements, and of their attributes.
    fn nodes_in(&self, region: &Region) -> (Range<usize>, Range<usize>) {
        let first_attribute = |index: usize| {
            self.elements.get(index).map_or(self.attributes.len(), |e| e.attributes.start as usize)
        };
        let (start, end) = (region.elements.start as usize, region.elements.end as usize);
        (start..end, first_attribute(start)..first_attribute(end))
    }
}

/// A copy of `nodes` with `new` in the place of those in `old`, and those that follow shifted.
fn replace<T: Clone>(
    nodes: &[T],
    old: Range<usize>,
    new: impl ExactSizeIterator<Item = T>,
    shift: impl Fn(&T) -> T,
) -> Vec<T> {
    let mut replaced = Vec::with_capacity(nodes.len() - old.len() + new.len());
    replaced.extend_from_slice(&nodes[..old.start]);
    replaced.extend(new);
    replaced.extend(nodes[old.end..].iter().map(shift));
    replaced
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

#[cfg(test)]
mod tests;
