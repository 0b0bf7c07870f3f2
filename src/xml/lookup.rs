//! Finding one of many children by the value of an attribute.

use std::hash::{DefaultHasher, Hasher};

use super::{Document, Element, ElementId, Name};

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
        let table = document.by_value.get_or_init(|| document.build_value_index());
        let wanted = hash(value);
        let from = &table[table.partition_point(|&(hash, _)| hash < wanted)..];
        let candidates = from.iter().take_while(|&&(hash, _)| hash == wanted);
        let elements = candidates.map(|&(_, index)| document.element(ElementId(index)));
        elements
            .filter(|element| element.parent().map(Self::id) == Some(id))
            .filter(has_value)
            .collect()
    }
}

impl Document {
    fn build_value_index(&self) -> Vec<(u32, u32)> {
        let mut table = Vec::with_capacity(self.attributes.len());
        for element in self.root().subtree() {
            table.extend(element.attributes().map(|a| (hash(&a.value()), element.id().0)));
        }
        table.sort_unstable();
        table.dedup();
        table
    }
}

fn hash(value: &str) -> u32 {
    let mut hasher = DefaultHasher::new();
    hasher.write(value.as_bytes());
    hasher.finish() as u32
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
