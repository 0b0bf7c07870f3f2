//! The text of a reduced view, put together without parsing it.
//!
//! This takes about as long as finding the view in a cache would, so nothing is kept for each member.

use std::cmp::Reverse;
use std::ops::Range;

use crate::xml::Splice;

pub struct ViewText {
    pub text: String,
    /// The part of `text` that is left of the member list. As a rule, what lies before and after
    /// it is the same for all members.
    pub own_entries: Range<usize>,
}

impl ViewText {
    /// The text that `Document::spliced` gives for `cuts`. `member_span` is a range of `whole`.
    pub fn new(whole: &str, mut cuts: Vec<Splice>, member_span: Range<usize>) -> Self {
        // At one offset the longest cut comes first, since it covers the others.
        cuts.sort_by_key(|cut| (cut.range.start, !cut.range.is_empty(), Reverse(cut.range.end)));
        let mut kept_from = 0;
        cuts.retain(|cut| {
            let is_inside_another = cut.range.start < kept_from;
            if !is_inside_another {
                kept_from = cut.range.end;
            }
            !is_inside_another
        });

        let offset_in_view = |offset: usize| {
            let before = cuts.iter().take_while(|cut| cut.range.start < offset);
            before.fold(offset, |at, cut| {
                at + cut.text.len() - (cut.range.end.min(offset) - cut.range.start)
            })
        };
        let own_entries = offset_in_view(member_span.start)..offset_in_view(member_span.end);

        let mut text = String::with_capacity(offset_in_view(whole.len()));
        let mut kept_from = 0;
        for cut in &cuts {
            text.push_str(&whole[kept_from..cut.range.start]);
            text.push_str(&cut.text);
            kept_from = cut.range.end;
        }
        text.push_str(&whole[kept_from..]);
        Self { text, own_entries }
    }
}

#[cfg(test)]
mod tests {
    use super::ViewText;
    use crate::xml::{Document, Splice};

    const WHOLE: &str = "<g><!--a-->]<!--b--><l><e n='1'/><e n='2'><!--c--></e><e n='3'/></l>\
                         <r><o/><o/></r><!--d--></g>";

    proptest::proptest! {
        #[test]
        fn it_is_the_text_of_the_parsed_view(chosen: [bool; 11]) {
            let document = Document::parse(WHOLE.into(), 8).unwrap();
            let elements = document.root().subtree().skip(2).map(|e| Splice::remove(e.span()));
            let comments =
                document.comments_and_instructions().map(|span| Splice::replace(span, "<!---->"));
            let cuts = elements.chain(comments).zip(chosen).filter(|(_, is_chosen)| *is_chosen);
            let cuts = Vec::from_iter(cuts.map(|(cut, _)| cut));
            let list = |of: &Document| of.root().children().next().unwrap().content_span().unwrap();

            let view = ViewText::new(WHOLE, cuts.clone(), list(&document));
            let parsed = document.spliced(cuts, 8).unwrap();
            assert_eq!(view.text, **parsed.text());
            assert_eq!(view.own_entries, list(&parsed));
        }
    }
}
