//! Validating an edit of a long list without going through the entries that it left alone.

use std::ops::Range;

use crate::xml::{Document, Name, Splice};

/// A copy of `document` without most of the `entry` elements that lie outside the `edited` part.
///
/// Suppose that the document was valid before the edit, and that the rules which compare entries
/// still hold. Then it is valid now exactly when this copy is. A list takes any number of entries,
/// so removing one from between two others changes nothing for the schema. An entry with an XML ID
/// stays, since the edit might repeat that ID.
pub fn without_untouched_entries(
    document: &Document,
    edited: Range<usize>,
    entry: Name<'_>,
) -> Option<Document> {
    let list = Name::new(entry.namespace, "list");
    let is_entry = document.name_test(entry);
    let ids = Vec::from_iter(document.offsets_of_attributes("id"));
    let can_be_left_out = |span: &Range<usize>| {
        let next_id = ids.get(ids.partition_point(|&id| id < span.start));
        (span.end < edited.start || edited.end < span.start)
            && next_id.is_none_or(|&id| id >= span.end)
    };
    let mut cuts: Vec<Range<usize>> = Vec::new();
    let mut unvisited = vec![document.root()];
    while let Some(parent) = unvisited.pop() {
        // The last two children, for as long as they are entries of a list.
        let (is_list, mut entries) = (parent.is(list), [None, None]);
        for child in parent.children() {
            if !is_entry(child) {
                unvisited.push(child);
                entries = [None, None];
                continue;
            }
            let [previous, middle]: [Option<Range<usize>>; 2] = entries;
            if let (Some(previous), Some(middle)) = (previous, &middle)
                && can_be_left_out(middle)
            {
                match cuts.last_mut() {
                    Some(cut) if cut.end == previous.end => cut.end = middle.end,
                    _ => cuts.push(middle.clone()),
                }
            }
            entries = [middle, is_list.then(|| child.span())];
        }
    }
    document.spliced(cuts.into_iter().map(Splice::remove), usize::MAX).ok()
}
