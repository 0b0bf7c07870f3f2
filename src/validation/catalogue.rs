//! The embedded schemas, and the names that they declare.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use include_dir::{Dir, include_dir};

use super::{Fault, Report, Severity};
use crate::xml::syntax::excerpt;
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
struct Declared {
    elements: BTreeSet<String>,
    global_elements: BTreeSet<String>,
    /// The global ones. Others have no namespace.
    attributes: BTreeSet<String>,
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

    /// Advice on an element name that is not declared: the nearest one that is.
    pub fn suggestion(&self, name: Name<'_>) -> String {
        let mut homes = self.0.iter().filter(|(_, names)| names.elements.contains(name.local));
        if let Some((namespace, _)) = homes.next() {
            return format!("there is one of that name in {namespace}");
        }
        let typed = excerpt(name.local).to_lowercase();
        let known = self.0.get(name.namespace).into_iter().flat_map(|names| &names.elements);
        let likeness = |known: &str| {
            strsim::normalized_damerau_levenshtein(&typed, &known.to_lowercase())
                + strsim::sorensen_dice(&typed, &known.to_lowercase())
        };
        let nearest =
            known.map(|known| (likeness(known), known)).max_by(|a, b| a.0.total_cmp(&b.0));
        match nearest {
            Some((_, known)) => format!("the nearest name is <{known}>"),
            None => "check its namespace".into(),
        }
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

/// Finds names that are in a namespace which we understand, but not in its schema. A lax
/// wildcard lets them through; RFC 4825 8.2.5 does not. `advise` says what to write instead.
pub fn check_declared(
    document: &Document,
    severity: Severity,
    advise: impl Fn(Name<'_>) -> String,
    report: &mut Report,
) {
    let catalogue = Catalogue::get();
    let known: Vec<_> = document.namespaces().map(|name| catalogue.0.get(name)).collect();
    for element in document.root().subtree() {
        let name = element.name();
        if known[element.namespace_index()].is_some_and(|n| !n.elements.contains(name.local)) {
            report.by_policy(severity, Fault::Schema, element, || {
                let qname = excerpt(element.qname());
                format!("<{qname}> is not an element of {}; {}", name.namespace, advise(name))
            });
        }
        for attribute in element.attributes() {
            let Name { namespace, local } = attribute.name();
            if known[attribute.namespace_index()].is_some_and(|n| !n.attributes.contains(local)) {
                report.by_policy(severity, Fault::Schema, element, || {
                    format!("{} is not an attribute of {namespace}", excerpt(attribute.qname()))
                });
            }
        }
    }
}
