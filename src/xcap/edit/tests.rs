use crate::xcap::{Conflict, ConflictKind, EditError, NodeSelector, SelectorError, Vocabulary};
use crate::xml::Document;

const SHELF: &str = "<shelf>\n <a n='1'/>\n <a n='2'/>\n <!-- gap -->\n <b n='1'/>\n</shelf>";

fn try_selector(text: &str) -> Result<NodeSelector, SelectorError> {
    let (text, query) = text.split_once('?').unwrap_or((text, ""));
    NodeSelector::parse(
        text,
        query,
        Vocabulary { default_namespace: "", prefixes: &[("k", "urn:k")] },
    )
}

fn parse(text: &str) -> Document {
    Document::parse(text.into(), 8).unwrap()
}

fn get(document: &str, selector: &str) -> Option<String> {
    try_selector(selector).unwrap().read(&parse(document)).ok().map(String::from)
}

fn put(document: &str, selector: &str, body: &str) -> Result<String, Conflict> {
    let edit =
        try_selector(selector).unwrap().put(&parse(document), body.to_owned().into(), "/d", 8);
    Ok(edit?.document.text().to_string())
}

fn delete(document: &str, selector: &str) -> Result<String, EditError> {
    Ok(try_selector(selector).unwrap().delete(&parse(document))?.document.text().to_string())
}

#[test]
fn every_selector_form_selects() {
    for (selector, expected) in [
        ("shelf/b", Some("<b n='1'/>")),
        ("*/a[2]", Some("<a n='2'/>")),
        ("shelf[1]/*[03]", Some("<b n='1'/>")),
        ("shelf/a[@n=\"2\"]", Some("<a n='2'/>")),
        ("shelf/*[@n='&#50;']", Some("<a n='2'/>")),
        ("shelf/*[3][@n='1']/@n", Some("'1'")),
        ("shelf/a[1][@n='2']", None),
        ("shelf/a", None),
        ("shelf/*[@n='1']", None),
        ("shelf/a[0]", None),
        ("shelf/a[99999999999999999999999]", None),
        ("shelf/b/@m", None),
        ("shelf[2]", None),
    ] {
        assert_eq!(get(SHELF, selector).as_deref(), expected, "{selector}");
    }
}

#[test]
fn names_match_by_namespace_whatever_the_prefix() {
    let document =
        "<r xmlns:x='urn:(1)'><e xmlns='urn:k' x:u='a/]' xml:lang='cy'><f xmlns=''/></e></r>";
    for (selector, expected) in [
        ("r/k:e/@xml:lang", Some("'cy'")),
        ("r/k:e[@p:u='a/]']/f?xmlns(p=urn:^(1^))", Some("<f xmlns=''/>")),
        ("r/q:e/@p:u?other(a(b)) xmlns(p = urn:(1))xmlns(q=urn:z)xmlns(q=urn:k)", Some("'a/]'")),
        ("r/k:e/namespace::*", Some("<e xmlns=\"urn:k\" xmlns:x=\"urn:(1)\"/>")),
        ("r/k:e/f/namespace::*", Some("<f xmlns:x=\"urn:(1)\"/>")),
        ("r/k:e?xmlns(k=urn:other)", None),
        ("r/e", None),
        ("r/k:e/@u", None),
        ("r/*[@xmlns='urn:k']", None),
        ("r/k:e/@xmlns", None),
    ] {
        assert_eq!(get(document, selector).as_deref(), expected, "{selector}");
    }
}

#[test]
fn bad_selectors_are_told_apart() {
    use SelectorError::*;
    for text in ["", "a//b", "a/", "/a"] {
        assert!(matches!(try_selector(text), Err(EmptyStep)), "{text}");
    }
    for text in ["a/text()", "a[last()]", "a[@b=c]", "a[@b='c'][1]", "a/@b/c", "@b", "a[1"] {
        assert!(matches!(try_selector(text), Err(UnknownExtension(_))), "{text}");
    }
    for text in ["p:a", "a[@p:b='c']", "a/@xmlns:p?xmlns(xmlns=urn:x)"] {
        assert!(matches!(try_selector(text), Err(UnboundPrefix(_))), "{text}");
    }
    for text in ["a?xmlns(p=u", "a?xmlns(p)", "a?xmlns(=u)", "a?xmlns(p=^u)", "a?xmlns(p=u))"] {
        assert!(matches!(try_selector(text), Err(MalformedQuery(_))), "{text}");
    }
}

#[test]
fn new_elements_land_where_section_8_2_3_says() {
    for (selector, body, follows) in [
        ("shelf/a[@n='x']", "<a n='x'/>", "<a n='2'/>"),
        ("shelf/a[3][@n='x']", "<a n='x'/>", "<a n='2'/>"),
        ("shelf/a[3]", "<a n='x'/>", "<a n='2'/>"),
        ("shelf/*[3][@n='x']", "<a n='x'/>", "<a n='2'/>"),
        ("shelf/*[@n='x']", "<a n='x'/>", "<a n='2'/>"),
        ("shelf/b[@n='x']", "<b n='x'/>", "<b n='1'/>"),
        ("shelf/*[4]", "<c/>", "<b n='1'/>"),
        ("shelf/*[2][@n='x']", "<b n='x'/>", "<a n='1'/>"),
        ("shelf/b[1][@n='x']", "<b n='x'/>", "<!-- gap -->\n "),
        ("shelf/*[1][@n='x']", "<b n='x'/>", "<shelf>\n "),
        ("shelf/c", "<c/>", "<b n='1'/>\n"),
        ("shelf/c[1]", "<c/>", "<b n='1'/>\n"),
        ("shelf/*[@n='x']", "<c n='x'/>", "<b n='1'/>\n"),
    ] {
        let expected = SHELF.replace(follows, &format!("{follows}{body}"));
        assert_eq!(put(SHELF, selector, body).unwrap(), expected, "{selector}");
    }
    assert_eq!(put("<r><e /></r>", "r/e/*", "\u{FEFF}<f/>\r\n").unwrap(), "<r><e ><f/></e></r>");
}

#[test]
fn a_put_that_get_would_not_return_is_refused() {
    for (selector, body) in [
        ("shelf/a[@n='x']", "<a n='y'/>"),
        ("shelf/a[@n='1']", "<a n='y'/>"),
        ("shelf/a[4]", "<a/>"),
        ("shelf/a[0]", "<a/>"),
        ("shelf/a", "<a/>"),
        ("shelf/a[1]", "<c/>"),
        ("shelf/c", "<c xmlns='urn:k'/>"),
        ("other", "<other/>"),
        ("shelf/a[@n='1']/@n", "'3'"),
        ("shelf/@xmlns", "'urn:k'"),
    ] {
        let conflict = put(SHELF, selector, body).unwrap_err();
        assert_eq!(conflict.kind, ConflictKind::CannotInsert, "{selector}");
    }
}

#[test]
fn a_body_is_exactly_one_node() {
    for body in ["", "c", "<c>", "<c/><c/>", "<c/>x", "<!----><c/>", "<p:c/>", "</shelf><shelf>"] {
        assert_eq!(
            put(SHELF, "shelf/c", body).unwrap_err().kind,
            ConflictKind::NotXmlFrag,
            "{body}"
        );
    }
    for body in ["", "v", "'v", "'v' w='x'", "'<'", "'&'", "\"v'", "'\u{1}'"] {
        let conflict = put(SHELF, "shelf/@v", body).unwrap_err();
        assert_eq!(conflict.kind, ConflictKind::NotXmlAttValue, "{body}");
    }
}

#[test]
fn a_missing_parent_is_reported_with_the_nearest_ancestor() {
    for (selector, ancestor) in [
        ("shelf/a[@n='1']/k:x/y?xmlns(k=u)", "/d/~~/shelf/a%5B@n='1'%5D?xmlns(k=u)"),
        ("shelf/a/@m", "/d/~~/shelf"),
        ("other/y", "/d"),
    ] {
        let expected = ConflictKind::NoParent { ancestor: Some(ancestor.into()) };
        assert_eq!(put(SHELF, selector, "<y/>").unwrap_err().kind, expected);
    }
}

#[test]
fn a_new_attribute_finds_or_declares_its_prefix() {
    for (document, selector, expected) in [
        ("<r />", "r/@v", "<r v='1' />"),
        ("<r v = \"0\"/>", "r/@v", "<r v = '1'/>"),
        ("<r/>", "r/@xml:lang", "<r xml:lang='1'/>"),
        ("<r xmlns:j='urn:k'/>", "r/@k:v", "<r xmlns:j='urn:k' j:v='1'/>"),
        ("<r xmlns='urn:k'/>", "*/@k:v", "<r xmlns='urn:k' xmlns:k=\"urn:k\" k:v='1'/>"),
        ("<r xmlns:k='u'/>", "r/@k:v", "<r xmlns:k='u' xmlns:k_=\"urn:k\" k_:v='1'/>"),
    ] {
        assert_eq!(put(document, selector, "'1'").unwrap(), expected);
    }
}

#[test]
fn a_delete_keeps_the_white_space_and_must_be_idempotent() {
    assert_eq!(delete(SHELF, "shelf/a[2]").unwrap(), SHELF.replace("<a n='2'/>", ""));
    assert_eq!(delete(SHELF, "shelf/b/@n").unwrap(), SHELF.replace("<b n='1'/>", "<b/>"));
    assert!(matches!(delete(SHELF, "shelf/a"), Err(EditError::NotFound(_))));
    for (document, selector, kind) in [
        (SHELF, "shelf/a[1]", ConflictKind::CannotDelete),
        (SHELF, "shelf/*[2]", ConflictKind::CannotDelete),
        ("<r>]]<e/>></r>", "r/e", ConflictKind::CannotDelete),
        (SHELF, "shelf", ConflictKind::SchemaValidationError),
    ] {
        let result = delete(document, selector);
        assert!(matches!(result, Err(EditError::Conflict(c)) if c.kind == kind), "{selector}");
    }
}
