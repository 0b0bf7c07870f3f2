//! Validating a long list without going through entries that can hold no new fault.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;

use super::schema::MAX_DIGITS;
use crate::xml::{Document, Element, Name, Splice};

const DISPLAY_NAME: Name<'_> = Name::new("urn:ietf:params:xml:ns:resource-lists", "display-name");

/// `document` without most of its `entry` elements. Suppose that the rules which compare entries
/// hold, and that all outside the `unchecked` part was valid before. Then the document is valid
/// exactly when this shorter one is.
///
/// A list takes any number of entries, so removing one from between two others changes nothing for
/// the schema. An entry is left out if it has been checked before, or if it has the same [`form`]
/// as one that stays. An entry with an XML ID always stays, since another might repeat that ID.
pub fn without_redundant_entries<'a>(
    document: &'a Document,
    unchecked: Range<usize>,
    entry: Name<'_>,
) -> Cow<'a, Document> {
    let ids = Vec::from_iter(document.offsets_of_attributes("id"));
    let mut kept_forms = HashSet::new();
    let cuts = cuts_in_lists(document, entry, |entry| {
        let span = entry.span();
        let next_id = ids.get(ids.partition_point(|&id| id < span.start));
        if next_id.is_some_and(|&id| id < span.end) {
            return false;
        }
        let was_checked = span.end < unchecked.start || unchecked.end < span.start;
        let list = entry.parent().map(|list| list.span().start);
        was_checked || form(entry).is_some_and(|form| !kept_forms.insert((list, form)))
    });
    // What is left may have to be parsed again, which pays only if much has been cut.
    if cuts.iter().map(Range::len).sum::<usize>() < document.text().len() / 4 {
        return Cow::Borrowed(document);
    }
    let shortened = document.spliced(cuts.into_iter().map(Splice::remove), usize::MAX);
    shortened.map_or(Cow::Borrowed(document), Cow::Owned)
}

/// The text of `entry` without its URI and display name. The schemas take any text for those two. So
/// in one list, entries of the same form are either all valid or all invalid.
fn form(entry: Element<'_>) -> Option<[&str; 3]> {
    let (text, Range { start, end }) = (entry.document().text(), entry.span());
    // A longer one might hold a number that we refuse to validate.
    if end - start > MAX_DIGITS {
        return None;
    }
    let uri = entry.attribute(Name::new("", "uri"))?.value_span();
    let name = entry.child(DISPLAY_NAME).filter(|name| name.children().next().is_none());
    let name = name.and_then(Element::content_span).unwrap_or(end..end);
    Some([&text[start..uri.start], &text[uri.end..name.start], &text[name.end..end]])
}

/// The parts of the text to remove. `can_be_left_out` is asked about each entry of a list that lies
/// between two others.
fn cuts_in_lists<'a>(
    document: &'a Document,
    entry: Name<'_>,
    mut can_be_left_out: impl FnMut(Element<'a>) -> bool,
) -> Vec<Range<usize>> {
    let list = Name::new(entry.namespace, "list");
    let is_entry = document.name_test(entry);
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
            let [previous, middle]: [Option<Element<'_>>; 2] = entries;
            if let (Some(previous), Some(middle)) = (previous, middle)
                && can_be_left_out(middle)
            {
                // Any other text between entries stays, to be validated.
                let only_space_between = middle.indented_span().start == previous.span().end;
                match cuts.last_mut() {
                    Some(cut) if only_space_between && cut.end == previous.span().end => {
                        cut.end = middle.span().end;
                    }
                    _ => cuts.push(middle.span()),
                }
            }
            entries = [middle, is_list.then_some(child)];
        }
    }
    cuts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_entry_of_each_form_stays_besides_the_first_and_the_last() {
        let entry = |n: usize| {
            format!("<entry uri='{n}'><display-name>{n}</display-name><p>{}</p></entry>", n % 2)
        };
        let list = |numbers: &[usize]| {
            let entries = String::from_iter(numbers.iter().copied().map(entry));
            format!("<list xmlns='{}'>{entries}</list>", DISPLAY_NAME.namespace)
        };
        let text = list(&Vec::from_iter(0..100));
        let document = Document::parse(text.as_str().into(), 8).unwrap();
        let name = Name::new(DISPLAY_NAME.namespace, "entry");
        let shortened = without_redundant_entries(&document, 0..text.len(), name);
        assert_eq!(**shortened.text(), list(&[0, 1, 2, 99]));
    }

    #[test]
    fn text_between_entries_stays() {
        let text = format!("<list>{}</list>", "1<entry uri='a'/>".repeat(6));
        let document = Document::parse(text.as_str().into(), 8).unwrap();
        let shortened = without_redundant_entries(&document, 0..text.len(), Name::new("", "entry"));
        assert_eq!(shortened.root().children().count(), 3);
        assert_eq!(shortened.root().text(), "111111");
    }
}
