//! Seeded properties of the parser and the edit engine, over generated documents.
//!
//! A [`Tree`] is the model: it renders itself to text, so what an edit should produce is worked
//! out without the code under test.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::{ConflictKind, EditError, NodeSelector, Vocabulary};
use crate::xml::{Document, Splice};

#[derive(Debug, Clone)]
struct Tree {
    name: &'static str,
    attributes: &'static str,
    /// What comes before each child, and the child.
    children: Vec<(&'static str, Tree)>,
    tail: &'static str,
}

impl Tree {
    fn render(&self) -> String {
        let Self { name, attributes, tail, .. } = self;
        let inside: String =
            self.children.iter().map(|(gap, child)| format!("{gap}{}", child.render())).collect();
        match inside + tail {
            empty if empty.is_empty() => format!("<{name}{attributes}/>"),
            content => format!("<{name}{attributes}>{content}</{name}>"),
        }
    }

    /// Follows `route` as far as it leads, and returns the element there with a selector for it.
    fn descend(&mut self, route: &[Index], selector: String) -> (&mut Self, String) {
        let Some((turn, rest)) = route.split_first().filter(|_| !self.children.is_empty()) else {
            return (self, selector);
        };
        let index = turn.index(self.children.len());
        let name = self.children[index].1.name;
        let position = self.children[..=index].iter().filter(|(_, c)| c.name == name).count();
        self.children[index].1.descend(rest, format!("{selector}/{name}[{position}]"))
    }
}

fn gap() -> impl Strategy<Value = &'static str> {
    select(&["", " ", "\r\n\t", "é&amp;&#x41;", "<!-- <a/> -->", "<![CDATA[</a>]]>", "<?a b?>"][..])
}

fn tree() -> impl Strategy<Value = Tree> {
    let tag = || {
        let attributes = ["", " ", " n='1'", "\n n = \"/>\" p:n='&lt;'", " xmlns:q='urn:q' q:n=''"];
        (select(&["a", "b", "p:a", "消防"][..]), select(attributes.to_vec()), gap())
    };
    let build = |((name, attributes, tail), children)| Tree { name, attributes, children, tail };
    (tag(), Just(vec![])).prop_map(build).prop_recursive(3, 24, 5, move |inner| {
        (tag(), prop::collection::vec((gap(), inner), 0..5)).prop_map(build)
    })
}

/// A document, and a route to one of its elements.
fn place() -> impl Strategy<Value = (Tree, Vec<Index>)> {
    let root = tree().prop_map(|tree| Tree { name: "r", attributes: " xmlns:p='urn:p'", ..tree });
    (root, prop::collection::vec(any::<Index>(), 0..4))
}

fn selector(text: &str) -> NodeSelector {
    let vocabulary = Vocabulary { default_namespace: "", prefixes: &[] };
    NodeSelector::parse(text, "xmlns(p=urn:p)", vocabulary).unwrap()
}

fn parse(tree: &Tree) -> Document {
    Document::parse(tree.render().into(), 64).unwrap()
}

/// An edit that does not parse the whole text again must build the same tree as if it did.
fn assert_as_parsed(edited: &Document) {
    let describe = |document: &Document| {
        let elements = document.root().subtree().map(|e| {
            let attributes =
                Vec::from_iter(e.attributes().map(|a| (a.name(), a.span(), a.value_span())));
            let links = (e.parent().map(|parent| parent.id()), e.subtree().count());
            format!("{:?}", (e.name(), e.span(), e.content_span(), links, attributes, e.bindings()))
        });
        (Vec::from_iter(elements), Vec::from_iter(document.comments_and_instructions()))
    };
    assert_eq!(describe(edited), describe(&Document::parse(edited.text().clone(), 64).unwrap()));
}

/// Makes a PUT and checks that a GET returns its body.
fn put(document: &Document, path: &str, body: &str, creates: bool) -> Document {
    let edit = selector(path).put(document, body.to_owned().into(), "", 64).unwrap();
    assert_eq!(edit.created, creates);
    assert_eq!(selector(path).read(&edit.document).unwrap(), body);
    assert_as_parsed(&edit.document);
    edit.document
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 512,
        rng_seed: RngSeed::Fixed(4825),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn get_returns_the_bytes_of_the_element((mut root, route) in place()) {
        let document = parse(&root);
        let (target, path) = root.descend(&route, "r".into());
        prop_assert_eq!(selector(&path).read(&document).unwrap(), target.render());
    }

    #[test]
    fn a_replacement_changes_no_other_byte((mut root, route) in place(), new in tree()) {
        let document = parse(&root);
        let (target, path) = root.descend(&route, "r".into());
        (target.children, target.tail) = (new.children, new.tail);
        let edited = put(&document, &path, &target.render(), false);
        prop_assert_eq!(edited.text(), &root.render());
    }

    #[test]
    fn an_insertion_follows_its_namesakes_and_changes_no_other_byte(
        (mut root, route) in place(),
        new in tree(),
    ) {
        let document = parse(&root);
        let new = Tree { attributes: " id='new'", ..new };
        let (parent, path) = root.descend(&route, "r".into());
        let edited = put(&document, &format!("{path}/{}[@id='new']", new.name), &new.render(), true);
        match parent.children.iter().rposition(|(_, child)| child.name == new.name) {
            Some(last) => parent.children.insert(last + 1, ("", new)),
            None => parent.children.push((std::mem::take(&mut parent.tail), new)),
        }
        prop_assert_eq!(edited.text(), &root.render());
    }

    #[test]
    fn delete_undoes_an_insertion_at_any_position(
        (mut root, route) in place(),
        position in any::<Index>(),
    ) {
        let (parent, path) = root.descend(&route, "r".into());
        parent.tail = " ";
        let path = format!("{path}/*[{}][@id='new']", 1 + position.index(parent.children.len() + 1));
        let document = parse(&root);
        let restored = selector(&path).delete(&put(&document, &path, "<b id='new'/>", true)).unwrap();
        prop_assert_eq!(restored.document.text(), document.text());
    }

    #[test]
    fn delete_undoes_a_new_attribute((mut root, route) in place(), value in "[a-z >\"/é\t]{0,8}") {
        let document = parse(&root);
        let path = format!("{}/@p:new", root.descend(&route, "r".into()).1);
        let edited = put(&document, &path, &format!("'{value}'"), true);
        let restored = selector(&path).delete(&edited).unwrap();
        prop_assert_eq!(restored.document.text(), document.text());
    }

    #[test]
    fn only_the_last_namesake_can_be_deleted_by_position((mut root, route) in place()) {
        let document = parse(&root);
        let (parent, path) = root.descend(&route, "r".into());
        let count = parent.children.iter().filter(|(_, child)| child.name == "a").count();
        match selector(&format!("{path}/a[1]")).delete(&document) {
            Ok(edit) => {
                assert_as_parsed(&edit.document);
                prop_assert_eq!(count, 1);
            }
            Err(EditError::NotFound(_)) => prop_assert_eq!(count, 0),
            Err(EditError::Conflict(c)) => prop_assert!(count > 1 && c.kind == ConflictKind::CannotDelete),
        }
    }

    #[test]
    fn the_splice_between_two_texts_turns_one_into_the_other(old in "[aéèũ]{0,6}", new in "[aéèũ]{0,6}", margin in 0..300_usize) {
        let [old, new] = [old, new].map(|text| format!("{0}{text}{0}", "é".repeat(margin)));
        let splice = Splice::between(&old, &new);
        prop_assert!(splice.text.len() <= 12);
        let mut text = old;
        text.replace_range(splice.range, &splice.text);
        prop_assert_eq!(text, new);
    }
}
