//! `xcap-diff` documents (RFC 5874). Clients scan them as text, so the names have no prefix.

use std::fmt::Write;

use crate::xcap::{ETag, NodeKind, XCAP_DIFF};
use crate::xml::syntax::escape;
use crate::xml::{DECLARATION, Document, Element};

pub const MIME_TYPE: &str = "application/xcap-diff+xml";

#[derive(Default)]
pub struct Diff(String);

/// What a report says of one document or node.
pub enum Reported {
    Gone,
    Document {
        etag: String,
    },
    /// The content is XML that can stand alone. A report may leave an element's out.
    Node {
        kind: NodeKind,
        content: Option<String>,
    },
}

/// Each entry of a partner's report, in order, with its `sel`.
pub fn read(report: &Document) -> impl Iterator<Item = (String, Reported)> {
    let entries = report.root().children().filter(|entry| entry.name().namespace == XCAP_DIFF);
    entries.filter_map(|entry| Some((entry.value_of("sel")?.into_owned(), read_entry(entry)?)))
}

fn read_entry(entry: Element<'_>) -> Option<Reported> {
    let is_gone = matches!(entry.value_of("exists").as_deref(), Some("false" | "0"));
    Some(match (entry.name().local, entry.value_of("new-etag")) {
        ("document", Some(etag)) => Reported::Document { etag: etag.trim_matches('"').into() },
        ("document", None) => Reported::Gone,
        ("element" | "attribute", _) if is_gone => Reported::Gone,
        ("element", _) => {
            let content =
                entry.children().next().map(|child| child.declaring(&child.needed_bindings()));
            Reported::Node { kind: NodeKind::Element, content }
        }
        ("attribute", _) => {
            Reported::Node { kind: NodeKind::Attribute, content: Some(escape(&entry.text())) }
        }
        _ => return None,
    })
}

impl Diff {
    pub fn document(
        &mut self,
        sel: &str,
        previous: Option<&ETag>,
        new: Option<&ETag>,
        patch: &str,
    ) {
        let etags = [("previous-etag", previous), ("new-etag", new)].into_iter();
        let etags: String = etags
            .filter_map(|(name, etag)| Some(format!(" {name}=\"{}\"", escape(etag?.as_str()))))
            .collect();
        self.entry("document", sel, &etags, patch);
    }

    /// `content` is `None` for a node that is gone.
    pub fn node(&mut self, sel: &str, kind: NodeKind, content: Option<&str>) {
        let name = if kind == NodeKind::Attribute { "attribute" } else { "element" };
        self.entry(
            name,
            sel,
            &format!(" exists=\"{}\"", content.is_some()),
            content.unwrap_or_default(),
        );
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn finish(self, root: &str) -> String {
        format!(
            "{DECLARATION}<xcap-diff xmlns=\"{XCAP_DIFF}\" xcap-root=\"{}/\">\n{}</xcap-diff>\n",
            escape(root),
            self.0
        )
    }

    fn entry(&mut self, name: &str, sel: &str, attributes: &str, content: &str) {
        _ = write!(self.0, "<{name} sel=\"{}\"{attributes}", escape(sel));
        _ = match content {
            "" => writeln!(self.0, "/>"),
            _ => writeln!(self.0, ">{content}</{name}>"),
        };
    }
}
