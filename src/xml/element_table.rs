//! Some elements of a document, each under the hash of a key.

use std::hash::{DefaultHasher, Hasher};

/// Finds an element again in the document that it came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ElementId(pub(super) u32);

/// It takes eight bytes for an element, and is carried over an edit by one pass over them. A map
/// that held the keys would have to be built again for each version of the document.
#[derive(Debug, Clone, Default)]
pub struct ElementTable(
    /// Sorted.
    Vec<Row>,
);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    hash: u32,
    element: u32,
}

impl ElementTable {
    pub const BYTES_PER_ROW: usize = size_of::<Row>();

    pub fn new(rows: impl IntoIterator<Item = (impl AsRef<str>, ElementId)>) -> Self {
        let row = |(key, ElementId(element))| Row { hash: hash(AsRef::as_ref(&key)), element };
        let mut rows = Vec::from_iter(rows.into_iter().map(row));
        rows.sort_unstable();
        rows.dedup();
        rows.shrink_to_fit();
        Self(rows)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The elements that have this key, in document order. Others may be among them by chance.
    pub fn candidates(&self, key: &str) -> impl Iterator<Item = ElementId> + use<'_> {
        let wanted = hash(key);
        let from = &self.0[self.0.partition_point(|row| row.hash < wanted)..];
        from.iter().take_while(move |row| row.hash == wanted).map(|row| ElementId(row.element))
    }

    /// The elements whose key may be that of another.
    pub fn possible_repeats(&self) -> impl Iterator<Item = ElementId> {
        let pairs = self.0.windows(2).filter(|pair| pair[0].hash == pair[1].hash);
        pairs.map(|pair| ElementId(pair[1].element))
    }

    /// The table for the next version of the document. `new_id` says where an element is there, if
    /// it has been kept, and `added` has the rows of the new elements.
    pub fn after(&self, new_id: impl Fn(ElementId) -> Option<ElementId>, added: &Self) -> Self {
        let mut rows = Vec::with_capacity(self.len() + added.len());
        let mut added = added.0.iter().copied().peekable();
        for &Row { hash, element } in &self.0 {
            let Some(ElementId(element)) = new_id(ElementId(element)) else { continue };
            let kept = Row { hash, element };
            while let Some(row) = added.next_if(|row| *row < kept) {
                rows.push(row);
            }
            rows.push(kept);
        }
        rows.extend(added);
        Self(rows)
    }
}

fn hash(key: &str) -> u32 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key.as_bytes());
    hasher.finish() as u32
}
