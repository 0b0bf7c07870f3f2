//! `xcap-caps`: what this server supports (RFC 4825 section 12).

use super::{Descriptor, Home, Inventory, Source, Usage};
use crate::validation::Catalogue;
use crate::xcap::{DocumentSelector, NodeSelector, Tree};
use crate::xml::{DECLARATION, Name};

const NAMESPACE: &str = "urn:ietf:params:xml:ns:xcap-caps";

pub struct Capabilities;

impl Usage for Capabilities {
    fn descriptor(&self) -> &'static Descriptor {
        &const {
            Descriptor {
                home: Home::Generated,
                ..Descriptor::new(
                    "xcap-caps",
                    "application/xcap-caps+xml",
                    Name::new(NAMESPACE, "xcap-caps"),
                )
            }
        }
    }

    fn source(
        &self,
        document: &DocumentSelector,
        _node: Option<&NodeSelector>,
    ) -> Result<Source, &'static str> {
        match (&document.tree, document.name()) {
            (Tree::Global, Some("index")) => Ok(Source::Generated),
            _ => Err("the capabilities are at xcap-caps/global/index"),
        }
    }

    fn generate(&self, inventory: &Inventory<'_>) -> Option<String> {
        let line = |name: &str, text: &str| format!("    <{name}>{text}</{name}>\n");
        let auids: String = inventory.usages.iter().map(|usage| line("auid", usage.auid)).collect();
        let namespaces: String =
            Catalogue::get().namespaces().map(|name| line("namespace", name)).collect();
        Some(format!(
            "{DECLARATION}<xcap-caps xmlns=\"{NAMESPACE}\">\n  <auids>\n{auids}  </auids>\n  \
             <extensions/>\n  <namespaces>\n{namespaces}  </namespaces>\n</xcap-caps>\n"
        ))
    }
}
