//! Detailed conflict reports (RFC 4825 section 11).

use crate::xml::syntax::{comment, escape};
use crate::xml::{self, DECLARATION, ErrorKind};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{phrase}")]
pub struct Conflict {
    pub kind: ConflictKind,
    pub phrase: String,
    /// The explanation that goes with a phrase which the standard fixes. The schema has no place
    /// for it, so it is sent as an XML comment.
    pub detail: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ConflictKind {
    NotWellFormed,
    NotXmlFrag,
    NotXmlAttValue,
    NotUtf8,
    NoParent { ancestor: Option<String> },
    CannotInsert,
    CannotDelete,
    SchemaValidationError,
    UniquenessFailure { field: String, alternatives: Vec<String> },
    ConstraintFailure,
}

impl Conflict {
    pub const MIME_TYPE: &str = "application/xcap-error+xml";

    pub fn new(kind: ConflictKind, phrase: impl Into<String>) -> Self {
        Self { kind, phrase: phrase.into(), detail: None }
    }

    pub fn constraint(phrase: impl Into<String>) -> Self {
        Self::new(ConflictKind::ConstraintFailure, phrase)
    }

    /// A constraint failure whose phrase the standard fixes, so that clients can compare it.
    pub fn with_fixed_phrase(phrase: &'static str, detail: String) -> Self {
        Self { detail: Some(detail), ..Self::constraint(phrase) }
    }

    /// Reports a parse error, as `malformed` if the syntax is at fault.
    pub(super) fn from_xml(error: xml::Error, malformed: ConflictKind) -> Self {
        let kind = match error.kind {
            ErrorKind::NotUtf8 => ConflictKind::NotUtf8,
            ErrorKind::Malformed => malformed,
            ErrorKind::Refused => ConflictKind::ConstraintFailure,
        };
        Self::new(kind, error.to_string())
    }

    pub fn to_xml(&self) -> String {
        let (name, phrase) = (self.kind.name(), escape(&self.phrase));
        let report = match self.kind.content() {
            Some(content) => format!("<{name} phrase=\"{phrase}\">\n    {content}\n  </{name}>"),
            None => format!("<{name} phrase=\"{phrase}\"/>"),
        };
        let detail = self.detail.as_deref().map(|detail| format!("\n  {}", comment(detail)));
        format!(
            "{DECLARATION}<xcap-error xmlns=\"urn:ietf:params:xml:ns:xcap-error\">\n  \
             {report}{}\n</xcap-error>\n",
            detail.unwrap_or_default()
        )
    }
}

impl From<xml::Error> for Conflict {
    fn from(error: xml::Error) -> Self {
        Self::from_xml(error, ConflictKind::NotWellFormed)
    }
}

impl ConflictKind {
    fn name(&self) -> &'static str {
        match self {
            Self::NotWellFormed => "not-well-formed",
            Self::NotXmlFrag => "not-xml-frag",
            Self::NotXmlAttValue => "not-xml-att-value",
            Self::NotUtf8 => "not-utf-8",
            Self::NoParent { .. } => "no-parent",
            Self::CannotInsert => "cannot-insert",
            Self::CannotDelete => "cannot-delete",
            Self::SchemaValidationError => "schema-validation-error",
            Self::UniquenessFailure { .. } => "uniqueness-failure",
            Self::ConstraintFailure => "constraint-failure",
        }
    }

    fn content(&self) -> Option<String> {
        match self {
            Self::NoParent { ancestor } => {
                Some(format!("<ancestor>{}</ancestor>", escape(ancestor.as_ref()?)))
            }
            Self::UniquenessFailure { field, alternatives } => {
                let values: String = alternatives
                    .iter()
                    .map(|value| format!("<alt-value>{}</alt-value>", escape(value)))
                    .collect();
                Some(format!("<exists field=\"{}\">{values}</exists>", escape(field)))
            }
            _ => None,
        }
    }
}
