//! Finding one of many children by the value of an attribute.

use super::{Difference, Document, Element, ElementTable, Name, Splice};

/// With fewer descendants, it is as quick to look at every child.
const MIN_DESCENDANTS_FOR_INDEX: u32 = 32;

impl<'a> Element<'a> {
    /// The children whose attribute `name` is `value`, in no particular order.
    pub fn children_with(self, name: Name<'_>, value: &str) -> Vec<Self> {
        let has_value =
            |child: &Self| child.attribute(name).is_some_and(|found| found.value() == value);
        let (document, id) = (self.document(), self.id());
        if document.elements[id.0 as usize].after - id.0 < MIN_DESCENDANTS_FOR_INDEX {
            return self.children().filter(has_value).collect();
        }
        let table = document.by_value.get_or_init(|| by_value(document.root().subtree()));
        (table.candidates(value).map(|candidate| document.element(candidate)))
            .filter(|element| element.parent().map(Self::id) == Some(id))
            .filter(has_value)
            .collect()
    }
}

impl Document {
    /// Takes over the table of the document that `splice` has turned into this one, unless building
    /// a new one would be about as quick.
    pub(super) fn inherit_value_table(&mut self, old: &Self, splice: &Splice) {
        let is_mostly_kept = self.elements.len() > old.elements.len() / 2;
        if let Some(table) = old.by_value.get().filter(|_| is_mostly_kept)
            && let Some(difference) = Difference::of(old, self, splice)
        {
            let added = by_value(difference.added().map(|id| self.element(id)));
            self.by_value = table.after(|id| difference.new_id(id), &added).into();
        }
    }
}

fn by_value<'a>(elements: impl Iterator<Item = Element<'a>>) -> ElementTable {
    ElementTable::new(elements.flat_map(|element| {
        element.attributes().map(move |attribute| (attribute.value(), element.id()))
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_finds_what_a_search_would() {
        let filler = "<e n='filler'/>".repeat(MIN_DESCENDANTS_FOR_INDEX as usize);
        let text =
            format!("<r n='x'><a n='x' m='x'/>{filler}<b m='x'><c n='x'/></b><d n='&#120;'/></r>");
        let document = Document::parse(text.into(), 8).unwrap();
        let found = |value| document.root().children_with(Name::new("", "n"), value);
        assert_eq!(Vec::from_iter(found("x").into_iter().map(Element::qname)), ["a", "d"]);
        assert_eq!(
            (found("filler").len(), found("y").len()),
            (MIN_DESCENDANTS_FOR_INDEX as usize, 0)
        );
    }
}
