//! `xcap-diff` documents (RFC 5874). Clients scan them as text, so the names have no prefix.

use std::fmt::Write;

use crate::xcap::{ETag, NodeKind, XCAP_DIFF};
use crate::xml::DECLARATION;
use crate::xml::syntax::escape;

pub const MIME_TYPE: &str = "application/xcap-diff+xml";

#[derive(Default)]
pub struct Diff(String);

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
