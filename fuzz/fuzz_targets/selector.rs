//! GET returns what PUT stored, both PUT and DELETE are idempotent, and reports are well-formed.
//! The input is a selector, a query and a body, one to a line.
#![no_main]

use gms_fuzz::xcap::{self, Edit, NodeSelector, Vocabulary};
use gms_fuzz::xml::{Document, syntax};

const DOCUMENT: &str = "<r xmlns='u' xmlns:p='v'> <a n='1'/>]]<a n=\"2\" p:n=''>x<b/></a>><!--c-->\
                        <p:a/><b xmlns=''></b></r>";

fn check_edit(old: &Document, edit: &Edit) {
    let spans = |document: &Document| {
        let elements = document.root().subtree();
        let describe = elements.map(|e| (e.span(), e.content_span(), e.name(), e.bindings()));
        format!(
            "{:?}",
            (Vec::from_iter(describe), Vec::from_iter(document.comments_and_instructions()))
        )
    };
    let parsed = Document::parse(edit.document.text().clone(), 8).unwrap();
    assert_eq!(spans(&edit.document), spans(&parsed));

    let splice = &edit.splice;
    match xcap::patch(old, &edit.document, splice) {
        Some(patch) => _ = Document::parse(patch.into(), 16).unwrap(),
        None => assert!(splice.text.starts_with(" xmlns:")),
    }
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let mut lines = input.splitn(3, '\n');
    let [path, query, body] = [(); 3].map(|()| lines.next().unwrap_or_default());
    let vocabulary = Vocabulary { default_namespace: "u", prefixes: &[("p", "v")] };
    let Ok(selector) = NodeSelector::parse(path, query, vocabulary) else { return };
    let document = Document::parse(DOCUMENT.into(), 8).unwrap();
    let put = |document| selector.put(document, body.to_owned().into(), "/d", 8);

    match put(&document) {
        Ok(edit) => {
            check_edit(&document, &edit);
            assert_eq!(edit.created, selector.read(&document).is_err());
            let stored = selector.read(&edit.document).unwrap();
            assert_eq!(stored, syntax::trim(syntax::without_bom(body)));
            assert_eq!(put(&edit.document).unwrap().document.text(), edit.document.text());
        }
        Err(conflict) => _ = roxmltree::Document::parse(&conflict.to_xml()).unwrap(),
    }
    if let Ok(rest) = selector.delete(&document) {
        check_edit(&document, &rest);
        assert!(selector.delete(&rest.document).is_err());
    }
});
