//! The short cuts for long lists give the same index and verdict as going through the whole document.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::{Registry, Settings};
use crate::group::names::{CP, GI, GROUPS_AUID, LS, OXE, RL};
use crate::group::{Group, Policy};
use crate::validation::Report;
use crate::xcap::XcapUri;
use crate::xml::{Difference, Document, Splice};

const FRAGMENTS: &[&str] = &[
    "",
    "<entry uri='sip:new@a'/>",
    "<entry uri='sip:m4@a'/>",
    "<entry uri='sip:m4@A'/>",
    "<entry uri='nonsense'/>",
    "<entry/>",
    "<entry uri='sip:new@a'>text</entry>",
    "<entry uri='sip:new@a' xml:id='five'/>",
    "<entry uri='sip:new@a' xml:id='r'/>",
    "<external anchor='http://a/b'/>",
    "<list/>",
    "<entry uri='sip:a@a'/> <entry uri='sip:b@a'/>",
    "<entry uri='sip:a@a'/> <entry uri='sip:a@a'/>",
    "<list><entry uri='sip:m4@a'/></list>",
    "<list xmlns:rl='urn:x'/>",
    "<rl:display-name>A</rl:display-name>",
    "<gi:user-priority>3</gi:user-priority>",
    "<gi:user-priority>8</gi:user-priority>",
    "<gi:user-prority>3</gi:user-prority>",
    "<cp:rule id='five'/>",
    "<x:extension><entry/></x:extension>",
    "text",
    "<entry uri='%% not a URI'><rl:display-name>&lt;\u{A0}</rl:display-name></entry>",
    "<entry uri='sip:new@a'><rl:display-name/></entry>",
    "<entry uri='sip:new@a'><rl:display-name xml:lang='no such'>M</rl:display-name></entry>",
];

const MEMBERS: usize = 16;

fn valid(is_group: bool) -> String {
    let prefixes = format!("xmlns:rl='{RL}' xmlns:gi='{GI}' xmlns:cp='{CP}' xmlns:x='urn:x'");
    let entry = |n| {
        let id = if n == 5 { " xml:id='five'" } else { "" };
        format!("\n<entry uri='sip:m{n}@a'{id}><rl:display-name>M{n}</rl:display-name></entry>")
    };
    let list = format!("<list>{}</list>", (0..MEMBERS).map(entry).collect::<String>());
    if !is_group {
        return format!("<resource-lists xmlns='{RL}' {prefixes}>{list}</resource-lists>");
    }
    format!(
        "<group xmlns='{LS}' {prefixes}><list-service uri='sip:g@a'>{list}\
         <cp:ruleset><cp:rule id='r'/></cp:ruleset><supported-services xmlns='{OXE}'>\
         <service enabler='urn:urn-7:3gpp-service.ims.icsi.mcptt'><group-media><gi:mcptt-speech/>\
         </group-media></service></supported-services></list-service></group>"
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(7), ..Default::default() })]

    #[test]
    fn the_verdicts_agree(
        is_group: bool,
        edits in prop::collection::vec((any::<Index>(), 0..3, select(FRAGMENTS)), 20),
    ) {
        let groups = Policy { max_members: Some(MEMBERS), ..Policy::default() };
        let registry = Registry::new(Settings { groups, default_user: None });
        let usage = &**registry.get(if is_group { GROUPS_AUID } else { "resource-lists" }).unwrap();
        let is_valid = |document: &Document| {
            let mut report = Report::first_error();
            usage.validate(document, &mut report);
            !report.has_error()
        };
        let selector = XcapUri::parse("any/global/name", "").unwrap().document;
        let mut document = Document::parse(valid(is_group).into(), 64).unwrap();
        let mut index = usage.index(&selector, &document);
        prop_assert!(is_valid(&document));
        for (which, how, fragment) in edits {
            let elements = Vec::from_iter(document.root().subtree());
            let target = *which.get(&elements);
            let splice = match how {
                0 => Splice::replace(target.span(), fragment),
                1 => Splice::insert(target.span().end, fragment),
                _ => Splice::append(target, fragment),
            };
            let Ok(edited) = document.spliced([splice.clone()], 64) else { continue };
            let (verdict, afresh) = (is_valid(&edited), usage.index(&selector, &edited));
            prop_assert_eq!(usage.is_surely_valid(&edited, &afresh, None), verdict, "{}", edited.text());
            let Some(difference) = Difference::of(&document, &edited, &splice) else { continue };
            let next = usage.index_after(&selector, &edited, &index, &difference);
            prop_assert_eq!(usage.is_surely_valid(&edited, &next, Some(&difference)), verdict, "{}", edited.text());
            prop_assert_eq!(next.members.len(), afresh.members.len());
            prop_assert_eq!(next.members.is_consistent(), afresh.members.is_consistent());
            for who in Group::of(&edited).into_iter().flat_map(Group::members).filter_map(|m| m.identity()) {
                prop_assert_eq!(next.members.find(&edited, &who).unwrap().identity(), Some(who));
            }
            if verdict {
                (document, index) = (edited, next);
            }
        }
    }
}
