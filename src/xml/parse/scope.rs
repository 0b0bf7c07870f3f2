//! The namespace bindings in force while parsing. Each operation is quick, however many
//! declarations there are.

use std::collections::{BTreeMap, HashMap};

use crate::xml::syntax::excerpt;
use crate::xml::{XML_NAMESPACE, XMLNS_NAMESPACE};

const NO_NAMESPACE: u32 = 0;
const XMLNS: u32 = 1;

pub struct Scope<'a> {
    indices: HashMap<Box<str>, u32>,
    /// Most documents have a few short prefixes, which are compared sooner than they are hashed.
    bindings: BTreeMap<&'a str, u32>,
    /// For each declaration in force, its prefix and the binding that it shadows, if any.
    shadowed: Vec<(&'a str, Option<u32>)>,
    /// The length of `shadowed` when each open element began.
    element_starts: Vec<usize>,
}

impl Default for Scope<'_> {
    fn default() -> Self {
        let indices = [("".into(), NO_NAMESPACE), (XMLNS_NAMESPACE.into(), XMLNS)].into();
        let mut scope =
            Self { indices, bindings: BTreeMap::new(), shadowed: vec![], element_starts: vec![] };
        scope.bind("", "");
        scope.bind("xml", XML_NAMESPACE);
        scope
    }
}

impl<'a> Scope<'a> {
    pub fn enter(&mut self) {
        self.element_starts.push(self.shadowed.len());
    }

    pub fn leave(&mut self) {
        let start = self.element_starts.pop().unwrap_or(self.shadowed.len());
        for (prefix, shadowed) in self.shadowed.drain(start..).rev() {
            match shadowed {
                Some(index) => self.bindings.insert(prefix, index),
                None => self.bindings.remove(prefix),
            };
        }
    }

    /// Binds a prefix if the attribute is a declaration (Namespaces in XML, section 3).
    pub fn note_attribute(&mut self, qname: &'a str, value: &str) -> Result<(), String> {
        let Some(prefix) = qname.strip_prefix("xmlns:").or((qname == "xmlns").then_some("")) else {
            return Ok(());
        };
        let reserved = prefix == "xmlns"
            || value == XMLNS_NAMESPACE
            || (prefix == "xml") != (value == XML_NAMESPACE);
        if reserved || (value.is_empty() && !prefix.is_empty()) {
            return Err(format!("{} cannot be \"{}\"", excerpt(qname), excerpt(value)));
        }
        self.bind(prefix, value);
        Ok(())
    }

    pub fn bind(&mut self, prefix: &'a str, namespace: &str) {
        let next = self.indices.len() as u32;
        let index = *self.indices.entry(namespace.into()).or_insert(next);
        self.shadowed.push((prefix, self.bindings.insert(prefix, index)));
    }

    pub fn of_element(&self, prefix: &str, _local: &str) -> Option<u32> {
        self.bindings.get(prefix).copied()
    }

    pub fn of_attribute(&self, prefix: &str, local: &str) -> Option<u32> {
        match (prefix, local) {
            ("xmlns", _) | ("", "xmlns") => Some(XMLNS),
            ("", _) => Some(NO_NAMESPACE),
            _ => self.of_element(prefix, local),
        }
    }

    pub fn into_namespaces(self) -> Vec<Box<str>> {
        let mut namespaces = vec![Box::default(); self.indices.len()];
        for (namespace, index) in self.indices {
            namespaces[index as usize] = namespace;
        }
        namespaces
    }
}
