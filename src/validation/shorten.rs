//! Validating an edit of a long list without going through the entries that it left alone.

use std::ops::Range;

use crate::xml::{Document, Element, Name, Splice};

/// `document` without most of its `entry` elements, none of them in the `edited` part.
///
/// If the document was valid before the edit, it is valid now just when the result is and the
/// rules that compare entries hold. That is so because a list takes any number of entries, so the
/// middle of a run of them can go; and because any entry with an XML ID stays.
pub fn without_untouched_entries(
    document: &Document,
    edited: Range<usize>,
    entry: Name<'_>,
) -> Option<Document> {
    let list = Name::new(entry.namespace, "list");
    let is_settled = |element: Element<'_>| {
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
                _ if !is_settled(middle) => {}
                Some(cut) if cut.end == previous.span().end => cut.end = middle.span().end,
                _ => cuts.push(middle.span()),
            }
        }
    }
    document.spliced(cuts.into_iter().map(Splice::remove), usize::MAX).ok()
}
