//! Which elements a change of the text has touched. Work that follows an edit, such as parsing,
//! indexing and validating, can then leave all the others alone.

use std::ops::Range;

use super::{Document, Element, ElementId, Splice};

/// How one document differs from the one before it. Some children of one element have given way to
/// others. Every other element has the same name, attributes and parent as before.
#[derive(Debug)]
pub struct Difference {
    old: Region,
    new: Region,
}

/// Part of one element's content. It begins and ends at a tag of that element or of a child, so it
/// can be parsed without the text around it.
#[derive(Debug, PartialEq)]
pub(super) struct Region {
    pub parent: ElementId,
    pub text: Range<usize>,
    /// The indices of the children in it, and of their descendants.
    pub elements: Range<u32>,
}

impl Difference {
    /// `splice` turns `old` into `new`. `None` if it may have changed the meaning of other text, as
    /// when it opens a comment, or is not inside the root element.
    pub fn of(old: &Document, new: &Document, splice: &Splice) -> Option<Self> {
        let old = old.region_around(&splice.range)?;
        let text = old.text_after(splice);
        let new = new.region_around(&text)?;
        (new.parent == old.parent && new.text == text).then_some(Self { old, new })
    }

    /// The part of the new text that holds the added elements.
    pub fn written(&self) -> Range<usize> {
        self.new.text.clone()
    }

    /// In the old document, with their descendants.
    pub fn removed(&self) -> impl ExactSizeIterator<Item = ElementId> + use<> {
        self.old.elements.clone().map(ElementId)
    }

    /// In the new document, with their descendants.
    pub fn added(&self) -> impl ExactSizeIterator<Item = ElementId> + use<> {
        self.new.elements.clone().map(ElementId)
    }

    /// Where an element of the old document is in the new one. `None` if it was removed.
    pub fn new_id(&self, ElementId(old): ElementId) -> Option<ElementId> {
        // A table calls this for elements in no order, where a branch would often be mispredicted.
        let Range { start, end } = self.old.elements;
        let shift = self.new.elements.end.wrapping_sub(end).wrapping_mul(u32::from(old >= end));
        let is_removed = old.wrapping_sub(start) < end - start;
        (!is_removed).then_some(ElementId(old.wrapping_add(shift)))
    }
}

impl Region {
    /// Where its text lies after a splice within it.
    pub fn text_after(&self, splice: &Splice) -> Range<usize> {
        self.text.start..self.text.end - splice.range.len() + splice.text.len()
    }
}

impl Document {
    /// The smallest region that covers `range`. `None` if that is not in the root's content.
    pub(super) fn region_around(&self, range: &Range<usize>) -> Option<Region> {
        let innermost = self.innermost_at(range.start);
        let (parent, content) = std::iter::successors(innermost, |element| element.parent())
            .find_map(|element| {
                let content = element.content_span()?;
                (content.start <= range.start && range.end <= content.end)
                    .then_some((element, content))
            })?;
        let previous = match last_child_starting_before(parent, range.start) {
            Some(touched) if touched.span().end > range.start => {
                last_child_starting_before(parent, touched.span().start)
            }
            untouched => untouched,
        };
        let index_after = |child: Option<Element<'_>>| {
            child.map_or(parent.id().0 + 1, |child| self.elements[child.id().0 as usize].after)
        };
        let elements =
            index_after(previous)..index_after(last_child_starting_before(parent, range.end));
        let has_next = elements.end < self.elements[parent.id().0 as usize].after;
        let next = has_next.then(|| self.element(ElementId(elements.end)));
        let text = previous.map_or(content.start, |previous| previous.span().end)
            ..next.map_or(content.end, |next| next.span().start);
        Some(Region { parent: parent.id(), text, elements })
    }
}

/// `offset` is in the content of `parent`.
fn last_child_starting_before(parent: Element<'_>, offset: usize) -> Option<Element<'_>> {
    let document = parent.document();
    let started = document.elements.partition_point(|e| e.name.start as usize <= offset);
    let last = document.element(ElementId(started.checked_sub(1)? as u32));
    std::iter::successors(Some(last), |element| element.parent())
        .find(|element| element.parent().map(Element::id) == Some(parent.id()))
}
