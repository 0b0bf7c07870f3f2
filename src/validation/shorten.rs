//! Validating an edit of a long list without going through the entries that it left alone.

use std::ops::Range;

use crate::xml::{Document, Element, Name, Splice};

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
    let can_be_left_out = |element: Element<'_>| {
        let (span, mut attributes) =
            (element.span(), element.subtree().flat_map(Element::attributes));
        (span.end < edited.start || edited.end < span.start)
            && attributes.all(|attribute| attribute.name().local != "id")
    };
    let mut cuts: Vec<Range<usize>> = Vec::new();
    for list in document.root().subtree_where(|e| !e.is(entry)).filter(|e| e.is(list)) {
        let children = Vec::from_iter(list.children().map(|child| (child, child.is(entry))));
        for window in children.windows(3) {
            let &[(previous, true), (middle, true), (_, true)] = window else { continue };
            match cuts.last_mut() {
                _ if !can_be_left_out(middle) => {}
                Some(cut) if cut.end == previous.span().end => cut.end = middle.span().end,
                _ => cuts.push(middle.span()),
            }
        }
    }
    document.spliced(cuts.into_iter().map(Splice::remove), usize::MAX).ok()
}
