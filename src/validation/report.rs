//! Collecting what is wrong with a document.

use std::ops::Range;

use crate::xcap::{Conflict, ConflictKind};
use crate::xml::{Document, Element, ElementId, Position};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

/// Whether faults that other MCPTT software is known to commit are errors or only warnings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Strictness {
    #[default]
    Strict,
    Lenient,
}

/// Which conflict report a finding becomes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    Schema,
    Constraint,
    /// A constraint failure whose phrase the standard fixes. Clients compare the phrase, so the
    /// detail goes beside it.
    Phrase(&'static str),
    /// The attribute of this name is not unique.
    Uniqueness(&'static str),
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub severity: Severity,
    pub fault: Fault,
    pub message: String,
    pub offset: usize,
    element: ElementId,
}

#[derive(Debug)]
pub struct Report {
    findings: Vec<Finding>,
    /// Whether it keeps every finding, or only one error.
    keeps_everything: bool,
    /// Whether it has an error that lenient validation would find too.
    has_unconditional_error: bool,
    exempt: Vec<Range<usize>>,
}

impl Report {
    /// Keeps only one error, which is all that a conflict report has room for. So a document with
    /// a million faults costs no more than a good one.
    pub fn first_error() -> Self {
        Self {
            findings: Vec::new(),
            keeps_everything: false,
            has_unconditional_error: false,
            exempt: Vec::new(),
        }
    }

    pub fn everything() -> Self {
        Self { keeps_everything: true, ..Self::first_error() }
    }

    /// In these parts of the text, faults that depend on the settings are not reported.
    pub fn exempting(self, mut exempt: Vec<Range<usize>>) -> Self {
        exempt.sort_by_key(|span| span.start);
        // Drop each span that lies inside another, since `is_exempt` needs their ends in order too.
        exempt.dedup_by(|later, earlier| later.end <= earlier.end);
        Self { exempt, ..self }
    }

    /// Whether further findings would be dropped, so that checking can stop.
    pub fn is_full(&self) -> bool {
        !self.keeps_everything && self.has_unconditional_error
    }

    pub fn has_error(&self) -> bool {
        self.findings.iter().any(|finding| finding.severity == Severity::Error)
    }

    pub fn wants_warnings(&self) -> bool {
        self.keeps_everything
    }

    pub fn error(&mut self, fault: Fault, element: Element<'_>, message: impl FnOnce() -> String) {
        if self.is_full() {
            return;
        }
        // This replaces an error that only strict validation finds. That one's message suggests
        // lenient validation, which would not get the document accepted.
        if !self.keeps_everything {
            self.findings.clear();
        }
        self.has_unconditional_error = true;
        self.add(Severity::Error, fault, element, message());
    }

    /// An error that depends on a configured limit, so that it is not reported in an exempt span.
    pub fn over_limit(
        &mut self,
        fault: Fault,
        element: Element<'_>,
        message: impl FnOnce() -> String,
    ) {
        if !self.is_exempt(element) {
            self.error(fault, element, message);
        }
    }

    /// An error under strict validation, and a warning under lenient.
    pub fn error_if_strict(
        &mut self,
        strictness: Strictness,
        fault: Fault,
        element: Element<'_>,
        message: impl FnOnce() -> String,
    ) {
        if self.is_exempt(element) {
            return;
        }
        match strictness {
            Strictness::Lenient if self.keeps_everything => {
                self.add(Severity::Warning, fault, element, message());
            }
            Strictness::Strict if self.keeps_everything || self.findings.is_empty() => {
                self.add(Severity::Error, fault, element, message());
            }
            Strictness::Lenient | Strictness::Strict => {}
        }
    }

    pub fn warning(&mut self, element: Element<'_>, message: impl FnOnce() -> String) {
        if self.keeps_everything {
            self.add(Severity::Warning, Fault::Constraint, element, message());
        }
    }

    /// The findings in document order.
    pub fn into_findings(mut self) -> Vec<Finding> {
        self.findings.sort_by_key(|finding| finding.offset);
        self.findings
    }

    /// The first error that was found in `document`, if any.
    pub fn into_result(self, document: &Document) -> Result<(), Conflict> {
        let mut findings = self.findings.into_iter();
        let Some(finding) = findings.find(|finding| finding.severity == Severity::Error) else {
            return Ok(());
        };
        let mut message =
            format!("{}: {}", Position::of(finding.offset, document.text()), finding.message);
        if !self.has_unconditional_error {
            message += " (lenient validation would accept this: see groups.validation)";
        }
        Err(match finding.fault {
            Fault::Schema => Conflict::new(ConflictKind::SchemaValidationError, message),
            Fault::Constraint => Conflict::constraint(message),
            Fault::Phrase(phrase) => Conflict::with_fixed_phrase(phrase, message),
            Fault::Uniqueness(attribute) => {
                let field = format!("{}/@{attribute}", path_to(document.element(finding.element)));
                let kind = ConflictKind::UniquenessFailure { field, alternatives: Vec::new() };
                Conflict::new(kind, message)
            }
        })
    }

    fn is_exempt(&self, element: Element<'_>) -> bool {
        let offset = element.span().start;
        let nearest = self.exempt.get(self.exempt.partition_point(|span| span.end <= offset));
        nearest.is_some_and(|span| span.contains(&offset))
    }

    fn add(&mut self, severity: Severity, fault: Fault, element: Element<'_>, message: String) {
        let (offset, element) = (element.span().start, element.id());
        self.findings.push(Finding { severity, fault, message, offset, element });
    }
}

/// A percent-encoded node selector for an element of the default document namespace.
fn path_to(mut element: Element<'_>) -> String {
    let mut path = String::new();
    while let Some(parent) = element.parent() {
        let namesakes = parent.children_named(element.name());
        let position = 1 + namesakes.take_while(|other| other.id() != element.id()).count();
        path = format!("/{}%5B{position}%5D{path}", element.name().local);
        element = parent;
    }
    format!("{}{path}", element.name().local)
}
