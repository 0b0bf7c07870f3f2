//! OMA's XCAP directory: the list of a user's documents.

use super::{Descriptor, DocumentSummary, Home, Inventory, Source, Usage};
use crate::xcap::{DocumentSelector, NodeSelector, Tree};
use crate::xml::syntax::escape;
use crate::xml::{DECLARATION, Name};

const NAMESPACE: &str = "urn:oma:xml:xdm:xcap-directory";

pub struct Directory;

impl Usage for Directory {
    fn descriptor(&self) -> &'static Descriptor {
        &const {
            Descriptor {
                home: Home::Generated,
                ..Descriptor::new(
                    "org.openmobilealliance.xcap-directory",
                    "application/vnd.oma.xcap-directory+xml",
                    Name::new(NAMESPACE, "xcap-directory"),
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
            (Tree::User(_), Some("directory.xml")) => Ok(Source::Generated),
            _ => Err("a user's directory is at users/<XUI>/directory.xml"),
        }
    }

    fn generate(&self, inventory: &Inventory<'_>) -> Option<String> {
        let mut folders = String::new();
        let has_folder =
            |usage: &&&Descriptor| matches!(usage.home, Home::User | Home::Radio { .. });
        for Descriptor { auid, .. } in inventory.usages.iter().filter(has_folder) {
            let documents = inventory.documents.iter().filter(|d| d.selector.auid == *auid);
            let entries: String = documents.map(|listed| entry(inventory.root, listed)).collect();
            folders += &format!("  <folder auid=\"{auid}\">\n{entries}  </folder>\n");
        }
        Some(format!(
            "{DECLARATION}<xcap-directory xmlns=\"{NAMESPACE}\">\n{folders}</xcap-directory>\n"
        ))
    }
}

fn entry(root: &str, listed: &DocumentSummary) -> String {
    format!(
        "    <entry uri=\"{}\" etag=\"{}\" last-modified=\"{}\" size=\"{}\"/>\n",
        escape(&format!("{root}/{}", listed.selector)),
        escape(listed.etag.as_str()),
        humantime::format_rfc3339_seconds(listed.modified),
        listed.size,
    )
}
