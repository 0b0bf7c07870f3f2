//! Collecting what is wrong with a document.

use crate::xcap::{Conflict, ConflictKind};
use crate::xml::{Document, Element, Position};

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
    Uniqueness {
        field: String,
    },
}

#[derive(Debug, Clone)]
pub struct Finding {
    pub severity: Severity,
    pub fault: Fault,
    pub message: String,
    pub offset: usize,
}

#[derive(Debug)]
pub struct Report {
    findings: Vec<Finding>,
    exhaustive: bool,
}

impl Report {
    /// Keeps only the first error, which is all that a conflict report has room for. So a
    /// document with a million faults costs no more than a good one.
    pub fn first_error() -> Self {
        Self { findings: Vec::new(), exhaustive: false }
    }

    pub fn everything() -> Self {
        Self { findings: Vec::new(), exhaustive: true }
    }

    /// Whether further findings would be dropped.
    pub fn is_full(&self) -> bool {
        !self.exhaustive && !self.findings.is_empty()
    }

    pub fn add(
        &mut self,
        severity: Severity,
        fault: Fault,
        element: Element<'_>,
        message: impl FnOnce() -> String,
    ) {
        if self.exhaustive || (severity == Severity::Error && !self.is_full()) {
            let offset = element.span().start;
            self.findings.push(Finding { severity, fault, message: message(), offset });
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
            Fault::Phrase(phrase) => {
                Conflict { detail: Some(message), ..Conflict::constraint(phrase) }
            }
            Fault::Uniqueness { field } => {
                let kind = ConflictKind::UniquenessFailure { field, alternatives: Vec::new() };
                Conflict::new(kind, message)
            }
        })
    }
}
