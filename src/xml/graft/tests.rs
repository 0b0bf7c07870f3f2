//! Parsing only what has changed gives the same document as parsing all of it.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::xml::{Attribute, Difference, Document, Element, Name, Splice};

const MAX_DEPTH: usize = 5;

const PIECES: &[&str] = &[
    "",
    " ",
    "x",
    "]]",
    ">",
    "&amp;",
    "<e n='1'/>",
    "<e n='new'><p:f/>text<f><g/></f></e>\n<e/>",
    "<q:e xmlns:q='new'/>",
    " xmlns='v'",
    " xmlns:p='u'",
    " m='1'",
    "<!--c-->",
    "<!--",
    "-->",
    "<![CDATA[",
    "]]>",
    "<?i?>",
    "</e><e>",
    "</list><list>",
    "</list><!--",
];

fn original() -> Document {
    let entry = |n| format!("\n<e n='{n}'>]]<p:f/><f><!--{n}-->--&gt;</f><![CDATA[<]]></e>");
    let entries: String = (0..14).map(entry).collect();
    let text = format!("<r xmlns='u' xmlns:p='v'><a></a><list>{entries}</list><!-- --><z/></r>");
    Document::parse(text.into(), MAX_DEPTH).unwrap()
}

/// What a change elsewhere must leave as it was.
fn meaning(element: Element<'_>) -> String {
    let attributes = Vec::from_iter(element.attributes().map(|a| (a.name(), a.value())));
    format!("{:?} {attributes:?}", element.name())
}

fn describe(document: &Document) -> Vec<String> {
    let describe = |element: Element<'_>| {
        let parent = element.parent().map(Element::id);
        let children = Vec::from_iter(element.children().map(Element::id));
        let attributes = Vec::from_iter(element.attributes().map(Attribute::value_span));
        let mut found = element.children_with(Name::new("", "n"), "1");
        found.sort_by_key(|child| child.span().start);
        let found = Vec::from_iter(found.into_iter().map(Element::id));
        let spans = (element.span(), element.content_span(), attributes);
        format!("{} {spans:?} {parent:?} {children:?} {found:?}", meaning(element))
    };
    let comments = document.comments_and_instructions().map(|range| format!("{range:?}"));
    document.root().subtree().map(describe).chain(comments).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(7), ..Default::default() })]

    #[test]
    fn any_splice_gives_what_a_full_parse_would(
        edits in prop::collection::vec((any::<Index>(), 0..3, 0..60usize, select(PIECES)), 30),
    ) {
        let mut old = original();
        for (place, how, length, piece) in edits {
            let start = place.index(old.text().len());
            let range = match how {
                0 => start..start,
                1 => start..old.text().len().min(start + length),
                _ => old.innermost_at(start).map_or(start..start, Element::span),
            };
            let mut text = old.text().to_string();
            text.replace_range(range.clone(), piece);
            let splice = Splice::replace(range, piece);
            let expected = Document::parse(text.into(), MAX_DEPTH);
            let new = old.spliced([splice.clone()], MAX_DEPTH);
            prop_assert_eq!(new.as_ref().ok().map(describe), expected.as_ref().ok().map(describe));
            let Ok(new) = new else { continue };

            if let Some(difference) = Difference::of(&old, &new, &splice) {
                let kept = old.root().subtree().filter_map(|e| Some((e, difference.new_id(e.id())?)));
                let kept = Vec::from_iter(kept);
                prop_assert_eq!(kept.len() + difference.added().len(), new.root().subtree().count());
                for (before, id) in kept {
                    let after = new.element(id);
                    prop_assert_eq!(meaning(before), meaning(after));
                    let parent = before.parent().and_then(|parent| difference.new_id(parent.id()));
                    prop_assert_eq!(parent, after.parent().map(Element::id));
                }
            }
            old = new;
        }
    }
}

#[test]
fn an_entry_added_to_a_whole_text_touches_no_other() {
    let old = original();
    for (place, with_entry) in [
        ("</list>", "<e n='new'/>\n</list>"),
        ("<list>", "<list>\n<e n='new'/>"),
        ("<e n='7'>", "<e n='new'/>\n<e n='7'>"),
    ] {
        let text = old.text().replace(place, with_entry);
        let splice = Splice::between(old.text(), &text);
        let new = old.grafted(&splice, &text.into(), MAX_DEPTH).unwrap();
        let difference = Difference::of(&old, &new, &splice).unwrap();
        assert_eq!((difference.removed().len(), difference.added().len()), (0, 1), "{place}");
    }
}

#[test]
fn content_cannot_close_its_parent_and_hide_the_end_tag() {
    let padding = "<e/>".repeat(20);
    for content in ["<b/><!-- c -->", "<b><![CDATA[ --><hidden/><!-- ]]></b>"] {
        let text = format!("<r>{padding}<a-->{content}</a--></r>");
        let place = text.find(content).unwrap();
        let old = Document::parse(text.clone().into(), MAX_DEPTH).unwrap();
        let new = old.spliced([Splice::replace(place..place, "</a--><!--")], MAX_DEPTH);
        let expected = Document::parse(text.replace("<a-->", "<a--></a--><!--").into(), MAX_DEPTH);
        assert_eq!(new.as_ref().ok().map(describe), expected.as_ref().ok().map(describe));
    }
}
