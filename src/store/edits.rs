//! Storing a large document as the text that it once had and the edits since, so that an edit costs
//! the database only what it changes.

use std::ops::Range;

use crate::xml::Splice;

/// A smaller document is always written whole, which costs hardly more than an edit does.
const MIN_SIZE: usize = 32 * 1024;

/// A reader who lacks the document in its cache applies all its edits. With these two limits, that
/// takes less time than parsing the result.
const BYTES_PER_EDIT: usize = 2048;
const MAX_EDITS: usize = 2048;

/// How one version's text lies in the database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// In the column `body`.
    Whole,
    /// In so many rows of the table `edits`, which insert so many bytes.
    Edited { rows: usize, bytes: usize },
}

/// A row of `edits`.
pub struct StoredEdit {
    pub removed: Range<usize>,
    pub inserted: Vec<u8>,
}

impl Layout {
    /// The layout for the text that `splices` make of one that has this layout and `old_size`.
    pub fn after<'a>(self, old_size: usize, splices: impl IntoIterator<Item = &'a Splice>) -> Self {
        let (mut rows, mut bytes) = match self {
            Self::Whole => (1, old_size),
            Self::Edited { rows, bytes } => (rows, bytes),
        };
        let mut size = old_size;
        for splice in splices {
            rows += 1;
            bytes += splice.text.len();
            size = size - splice.range.len() + splice.text.len();
        }
        let is_quick_to_read =
            rows <= MAX_EDITS.min(size / BYTES_PER_EDIT) && bytes <= size + size / 4;
        if size >= MIN_SIZE && is_quick_to_read {
            Self::Edited { rows, bytes }
        } else {
            Self::Whole
        }
    }

    pub fn of(edits: &[StoredEdit]) -> Self {
        Self::Edited { rows: edits.len(), bytes: edits.iter().map(|e| e.inserted.len()).sum() }
    }
}

/// The text that `edits` make, one after the other, of an empty one. Each byte is copied only once.
/// `None` if an edit lies outside the text.
pub fn apply(edits: &[StoredEdit]) -> Option<Vec<u8>> {
    let mut pieces: Vec<&[u8]> = Vec::new();
    for StoredEdit { removed, inserted } in edits {
        let start = split_at(&mut pieces, 0, removed.start)?;
        let end = split_at(&mut pieces, start, removed.len())?;
        pieces.splice(start..end, [&inserted[..]]);
    }
    Some(pieces.concat())
}

/// Makes a piece start `offset` bytes after the start of the piece `from`, and returns its index.
fn split_at(pieces: &mut Vec<&[u8]>, from: usize, mut offset: usize) -> Option<usize> {
    let mut index = from;
    while offset > 0 {
        let piece = *pieces.get(index)?;
        if offset < piece.len() {
            pieces[index] = &piece[..offset];
            pieces.insert(index + 1, &piece[offset..]);
        }
        offset = offset.saturating_sub(piece.len());
        index += 1;
    }
    Some(index)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    proptest! {
        #[test]
        fn applying_edits_is_splicing_one_by_one(
            steps in prop::collection::vec((any::<[Index; 2]>(), any::<Vec<u8>>()), 0..30),
        ) {
            let (mut text, mut edits) = (Vec::new(), Vec::new());
            for ([start, length], inserted) in steps {
                let start = start.index(text.len() + 1);
                let removed = start..start + length.index(text.len() - start + 1);
                text.splice(removed.clone(), inserted.clone());
                edits.push(StoredEdit { removed, inserted });
            }
            let past_the_end = StoredEdit { removed: 0..text.len() + 1, inserted: Vec::new() };
            prop_assert_eq!(apply(&edits), Some(text));
            edits.push(past_the_end);
            prop_assert_eq!(apply(&edits), None);
        }
    }

    #[test]
    fn a_document_is_written_whole_when_its_edits_would_slow_a_reader() {
        const SIZE: usize = 1 << 20;
        let small = Splice::replace(0..10, "0123456789");
        let edited = |rows| Layout::Edited { rows, bytes: SIZE };
        assert_eq!(
            Layout::Whole.after(SIZE, [&small]),
            Layout::Edited { rows: 2, bytes: SIZE + 10 }
        );
        assert_eq!(Layout::Whole.after(MIN_SIZE - 1, [&small]), Layout::Whole);
        assert_eq!(edited(SIZE / BYTES_PER_EDIT).after(SIZE, [&small]), Layout::Whole);
        assert_eq!(edited(2).after(SIZE, [&Splice::remove(0..SIZE / 2)]), Layout::Whole);
    }
}
