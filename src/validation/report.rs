//! Collecting what is wrong with a document.

use std::ops::Range;

use crate::xcap::{Conflict, ConflictKind};
use crate::xml::{Document, Element, ElementId, Position};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

/// Which conflict report a finding becomes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fault {
    Schema,
    Constraint,
    /// A constraint whose phrase clients compare, so that it cannot carry the detail.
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
    exhaustive: bool,
    excused: Vec<Range<usize>>,
}

impl Report {
    /// Keeps only the first error, which is all that a conflict report has room for. So a
    /// document with a million faults costs no more than a good one.
    pub fn first_error() -> Self {
        Self { findings: Vec::new(), exhaustive: false, excused: Vec::new() }
    }

    pub fn everything() -> Self {
        Self { exhaustive: true, ..Self::first_error() }
    }

    /// Does not hold these parts of the text, given in order, to policy.
    pub fn excusing(self, excused: Vec<Range<usize>>) -> Self {
        Self { excused, ..self }
    }

    /// Whether further findings would be dropped.
    pub fn is_full(&self) -> bool {
        !self.exhaustive && !self.findings.is_empty()
    }

    pub fn wants_warnings(&self) -> bool {
        self.exhaustive
    }

    /// A fault that other settings would allow.
    pub fn by_policy(
        &mut self,
        severity: Severity,
        fault: Fault,
        element: Element<'_>,
        message: impl FnOnce() -> String,
    ) {
        let offset = element.span().start;
        let nearest = self.excused.get(self.excused.partition_point(|span| span.end <= offset));
        if !nearest.is_some_and(|span| span.contains(&offset)) {
            self.add(severity, fault, element, message);
        }
    }

    pub fn error(&mut self, fault: Fault, element: Element<'_>, message: impl FnOnce() -> String) {
        self.add(Severity::Error, fault, element, message);
    }

    pub fn warning(&mut self, element: Element<'_>, message: impl FnOnce() -> String) {
        self.add(Severity::Warning, Fault::Constraint, element, message);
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
        let message =
            format!("{}: {}", Position::of(finding.offset, document.text()), finding.message);
        Err(match finding.fault {
            Fault::Schema => Conflict::new(ConflictKind::SchemaValidationError, message),
            Fault::Constraint => Conflict::constraint(message),
            Fault::Phrase(phrase) => Conflict::phrased(phrase, message),
            Fault::Uniqueness(attribute) => {
                let field = format!("{}/@{attribute}", path_to(document.element(finding.element)));
                let kind = ConflictKind::UniquenessFailure { field, alternatives: Vec::new() };
                Conflict::new(kind, message)
            }
        })
    }

    fn add(
        &mut self,
        severity: Severity,
        fault: Fault,
        element: Element<'_>,
        message: impl FnOnce() -> String,
    ) {
        if self.exhaustive || (severity == Severity::Error && !self.is_full()) {
            let (offset, element) = (element.span().start, element.id());
            self.findings.push(Finding { severity, fault, message: message(), offset, element });
        }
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
