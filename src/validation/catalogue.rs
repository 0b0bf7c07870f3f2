//! The embedded schemas, and the names that they declare.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use include_dir::{Dir, include_dir};

use crate::xml::{Document, Element, Name, XML_NAMESPACE};

const XSD: &str = "http://www.w3.org/2001/XMLSchema";

/// Every file in `schemas/`, as its name and its text.
pub(super) fn files() -> impl Iterator<Item = (&'static str, &'static str)> {
    static SCHEMAS: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/schemas");
    SCHEMAS.files().filter_map(|file| file.path().to_str().zip(file.contents_utf8()))
}

/// The namespaces that this server understands, in the sense of RFC 4825 section 12.
#[derive(Debug)]
pub struct Catalogue(BTreeMap<String, Declared>);

#[derive(Debug, Default)]
pub(super) struct Declared {
    pub elements: BTreeSet<String>,
    global_elements: BTreeSet<String>,
    /// Only the global attributes, since local ones are in no namespace.
    pub attributes: BTreeSet<String>,
}

impl Catalogue {
    pub fn get() -> &'static Self {
        static CATALOGUE: LazyLock<Catalogue> = LazyLock::new(Catalogue::read);
        &CATALOGUE
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn declares(&self, element: Name<'_>) -> bool {
        self.0.get(element.namespace).is_some_and(|names| names.elements.contains(element.local))
    }

    pub fn declares_globally(&self, element: Name<'_>) -> bool {
        self.0.get(element.namespace).is_some_and(|n| n.global_elements.contains(element.local))
    }

    /// `None` for a namespace that we do not understand.
    pub(super) fn names_in(&self, namespace: &str) -> Option<&Declared> {
        self.0.get(namespace)
    }

    fn read() -> Self {
        let schemas = files().filter_map(|(_, text)| Document::parse(text.into(), usize::MAX).ok());
        let mut namespaces = BTreeMap::<String, Declared>::new();
        for schema in schemas {
            let root = schema.root();
            let name = |declaration: Element<'_>| Some(declaration.value_of("name")?.into_owned());
            let namespace = root.value_of("targetNamespace").unwrap_or_default().into_owned();
            let declared = namespaces.entry(namespace).or_default();
            let elements = root.subtree().filter(|e| e.is(Name::new(XSD, "element")));
            declared.elements.extend(elements.filter_map(name));
            let global = |kind| root.children_named(Name::new(XSD, kind)).filter_map(name);
            declared.global_elements.extend(global("element"));
            declared.attributes.extend(global("attribute"));
        }
        namespaces.remove(XML_NAMESPACE);
        Self(namespaces)
    }
}
