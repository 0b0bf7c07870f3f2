//! Whatever we accept, an independent parser accepts too, and reads the same way.
#![no_main]

use gms_fuzz::xml::{self, Document};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(ours) = xml::decode(bytes.to_vec().into()).and_then(|t| Document::parse(t, 32)) else {
        return;
    };
    for element in ours.root().subtree() {
        let alone = Document::parse(element.detached().into(), 32).unwrap();
        assert!(alone.root().is_equivalent_to(element));
    }

    // roxmltree does not bind the xml prefix for elements, and takes p:xmlns for a declaration.
    if ours.text().contains("<xml:") || ours.text().contains(":xmlns") {
        return;
    }
    let theirs = roxmltree::Document::parse(ours.text()).unwrap();
    let nodes: Vec<_> = theirs.descendants().filter(roxmltree::Node::is_element).collect();
    assert_eq!(nodes.len(), ours.root().subtree().count());
    for (element, node) in ours.root().subtree().zip(nodes) {
        assert_eq!(element.span(), node.range());
        assert_eq!(element.name().local, node.tag_name().name());
        assert_eq!(element.name().namespace, node.tag_name().namespace().unwrap_or_default());
        // roxmltree leaves a carriage return as it is when a reference follows.
        if ours.text().contains('\r') {
            continue;
        }
        assert!(element.attributes().map(|a| a.value()).eq(node.attributes().map(|a| a.value())));
        let text = node.children().filter(roxmltree::Node::is_text).filter_map(|n| n.text());
        assert_eq!(element.text(), text.collect::<String>());
    }
});
