//! The `xcap-diff` document in a NOTIFY, and the ways to make it smaller when it is too large.

use bytestring::ByteString;

use super::encoding::Encoding;
use super::entity_tag::{Condition, EntityTag};
use super::notify::Content;
use crate::xcap::GKTP_NAMESPACE;
use crate::xml::syntax::escape;
use crate::xml::{Document, Element};

#[derive(Debug, Clone)]
pub struct Report {
    pub scope: Scope,
    text: ByteString,
    /// The text as it is sent, which may be compressed.
    content: Content,
    /// For the whole state. It stays the same when the report is made smaller.
    state_tag: Option<EntityTag>,
    /// The subscriber has this state already, so the NOTIFY has no body.
    is_suppressed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// All that the subscriber may see, as the answer to a SUBSCRIBE.
    WholeState,
    /// What has changed since the report before.
    Changes,
}

impl Report {
    pub fn new(scope: Scope, media_type: &'static str, text: String) -> Self {
        let text = ByteString::from(text);
        let content = Content { media_type, encoding: None, bytes: text.as_bytes().clone() };
        let state_tag = (scope == Scope::WholeState).then(|| EntityTag::of(&text));
        Self { scope, text, content, state_tag, is_suppressed: false }
    }

    pub fn suppress_if(&mut self, condition: Condition) {
        self.is_suppressed = self.state_tag.is_some() && condition.is_met(self.state_tag);
    }

    /// The tag of the state in which this report leaves a subscriber that was in state `before`.
    pub fn entity_tag(&self, before: EntityTag) -> EntityTag {
        self.state_tag.unwrap_or_else(|| before.followed_by(&self.text))
    }

    pub fn content(&self) -> Option<Content> {
        (!self.is_suppressed).then(|| self.content.clone())
    }

    /// In bytes, as it is sent.
    pub fn size(&self) -> usize {
        if self.is_suppressed { 0 } else { self.content.bytes.len() }
    }

    /// One or two smaller reports that can be sent instead, or `None` if there is no way left.
    ///
    /// The first way is compression, if the subscriber accepts an `encoding`. The second is to
    /// leave out patches and the content of elements. The third is to split the report, but the
    /// whole state must come in one NOTIFY (RFC 5875 4.7). Keys are never left out, since a
    /// subscriber cannot fetch them.
    pub fn shrink(&self, encoding: Option<Encoding>) -> Option<Vec<Self>> {
        if self.is_suppressed {
            return None;
        }
        if self.content.encoding.is_none() && encoding.is_some() {
            return Some(vec![self.with_text(self.text.clone(), encoding)?]);
        }
        let document = Document::parse(self.text.clone(), usize::MAX).ok()?;
        let inside = document.root().content_span()?;
        let with_entries = |entries: &[String]| {
            let (before, after) = (&self.text[..inside.start], &self.text[inside.end..]);
            let text = format!("{before}{}{after}", entries.concat());
            self.with_text(text.into(), self.content.encoding)
        };
        let entries = Vec::from_iter(document.root().children());
        let brief = without_detail(&entries);
        if entries.iter().any(|&entry| entry.children().next().is_some() && !has_keys(entry)) {
            Some(vec![with_entries(&brief)?])
        } else if self.scope == Scope::Changes && brief.len() > 1 {
            let (first, second) = brief.split_at(brief.len() / 2);
            Some(vec![with_entries(first)?, with_entries(second)?])
        } else {
            None
        }
    }

    fn with_text(&self, text: ByteString, encoding: Option<Encoding>) -> Option<Self> {
        let bytes = match encoding {
            Some(encoding) => encoding.compress(text.as_bytes()).ok()?.into(),
            None => text.as_bytes().clone(),
        };
        let content = Content { media_type: self.content.media_type, encoding, bytes };
        Some(Self { text, content, ..*self })
    }
}

fn has_keys(entry: Element<'_>) -> bool {
    entry.qname() == "element"
        && entry.children().any(|child| child.name().namespace == GKTP_NAMESPACE)
}

/// The entries without patches and without the content of elements. Several steps of one document
/// become one step. An attribute cannot be reported without its content.
fn without_detail(entries: &[Element<'_>]) -> Vec<String> {
    let is_document = |entry: &Element<'_>| entry.qname() == "document";
    let runs = entries.chunk_by(|a, b| is_document(a) && a.value_of("sel") == b.value_of("sel"));
    let attribute = |entry: Element<'_>, name: &str| {
        let value = entry.value_of(name);
        value.map(|value| format!(" {name}=\"{}\"", escape(&value))).unwrap_or_default()
    };
    runs.filter_map(|run| {
        let (&first, &last) = (run.first()?, run.last()?);
        let sel = attribute(first, "sel");
        Some(match first.qname() {
            "document" => {
                let (previous, new) =
                    (attribute(first, "previous-etag"), attribute(last, "new-etag"));
                format!("<document{sel}{previous}{new}/>\n")
            }
            "element" if !has_keys(first) => {
                format!("<element{sel}{}/>\n", attribute(first, "exists"))
            }
            _ => format!("{}\n", first.source()),
        })
    })
    .collect()
}

#[cfg(test)]
impl Report {
    pub fn example(scope: Scope, entries: &str) -> Self {
        Self::new(scope, "application/x", format!("<xcap-diff>{entries}</xcap-diff>"))
    }
}

#[cfg(test)]
mod tests {
    use std::io::read_to_string;

    use flate2::read::ZlibDecoder;

    use super::*;

    fn shrunk(scope: Scope, entries: &str) -> Option<Vec<String>> {
        let reports = Report::example(scope, entries).shrink(None)?;
        let entries =
            |report: &Report| report.text.replace("<xcap-diff>", "").replace("</xcap-diff>", "");
        Some(
            reports
                .iter()
                .map(|report| entries(report).replace('\n', "").replace('"', "'"))
                .collect(),
        )
    }

    #[test]
    fn patches_and_elements_are_left_out_but_attributes_are_not() {
        let detailed = "<document sel='a&amp;' previous-etag='1' new-etag='2'><add/></document>\
                        <document sel='a&amp;' previous-etag='2' new-etag='3'><add/></document>\
                        <element sel='b' exists='true'><list/></element>\
                        <attribute sel='c' exists='true'>d</attribute>";
        let brief = "<document sel='a&amp;' previous-etag='1' new-etag='3'/>\
                     <element sel='b' exists='true'/><attribute sel='c' exists='true'>d</attribute>";
        assert_eq!(shrunk(Scope::Changes, detailed).unwrap(), [brief]);
    }

    #[test]
    fn changes_are_split_but_the_whole_state_is_not() {
        let entries = ["<document sel='a' new-etag='1'/>", "<document sel='b' previous-etag='2'/>"];
        assert_eq!(shrunk(Scope::Changes, &entries.concat()).unwrap(), entries);
        assert_eq!(shrunk(Scope::Changes, entries[0]), None);
        assert_eq!(shrunk(Scope::WholeState, &entries.concat()), None);
    }

    #[test]
    fn compression_comes_first_because_it_loses_nothing() {
        let report = Report::example(Scope::WholeState, "<element sel='a'><list/></element>");
        let content = report.shrink(Some(Encoding::Deflate)).unwrap()[0].content().unwrap();
        assert_eq!(content.encoding, Some(Encoding::Deflate));
        assert_eq!(read_to_string(ZlibDecoder::new(&content.bytes[..])).unwrap(), &*report.text);
    }
}
