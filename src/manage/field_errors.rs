//! Rewords a conflict for someone who sent JSON fields or a form, and has seen no XML.

use crate::group::names::{ENTRY, LIST_SERVICE, gi};
use crate::group::settings::{Kind, Setting};
use crate::group::{Group, Member};
use crate::usage::Usage;
use crate::validation::{Fault, Report, Severity};
use crate::xcap::{Conflict, ConflictKind};
use crate::xml::syntax::excerpt;
use crate::xml::{Document, Element};

/// `refused` is the document that the write would have stored, if it got that far.
pub fn reword(conflict: Conflict, usage: &dyn Usage, refused: Option<&Document>) -> Conflict {
    let message = without_position(conflict.detail.as_deref().unwrap_or(&conflict.phrase));
    let located = refused.and_then(|document| {
        let mut report = Report::everything();
        usage.validate(document, &mut report);
        let mut errors =
            report.into_findings().into_iter().filter(|f| f.severity == Severity::Error);
        let finding = errors.find(|finding| message.starts_with(&finding.message))?;
        describe(document.innermost_at(finding.offset)?, &finding.fault, message)
    });
    let mut phrase = located.unwrap_or_else(|| with_field_names(message));
    if conflict.detail.is_some() {
        phrase = format!("{}: {phrase}", conflict.phrase);
    }
    if let ConflictKind::UniquenessFailure { alternatives, .. } = &conflict.kind {
        let free = alternatives.first().map(|free| format!("; {free} would do"));
        phrase = format!("id: {phrase}{}", free.unwrap_or_default());
    }
    Conflict::new(conflict.kind, phrase)
}

/// `None` if no field stands for `element`.
fn describe(element: Element<'_>, fault: &Fault, message: &str) -> Option<String> {
    let ancestors = || std::iter::successors(Some(element), |element| element.parent());
    let (field, setting) = match ancestors().find(|element| element.is(ENTRY)) {
        Some(entry) if element.is(gi("user-priority")) => {
            (format!("{}: priority", Member::of(entry).uri()), None)
        }
        Some(entry) => return Some(format!("{}: {message}", Member::of(entry).uri())),
        None => {
            let top = ancestors().find(|e| e.parent().is_some_and(|p| p.is(LIST_SERVICE)))?;
            let setting = Setting::ALL.iter().find(|setting| top.is(setting.element))?;
            (format!("settings.{}", setting.field), Some(setting))
        }
    };
    let has_no_service = || {
        Group::of(element.document()).is_some_and(|group| group.declared_services().count() == 0)
    };
    let about_element = message.strip_prefix(&format!("<{}> is ", element.qname()));
    Some(match (setting.map(|setting| setting.kind), about_element) {
        (Some(Kind::Services), _) if has_no_service() => {
            format!("{field} needs at least one of mcptt, mcvideo and mcdata")
        }
        (_, Some(rest)) if rest.contains("groups.max_priority") => format!("{field} is {rest}"),
        (kind, _) if *fault == Fault::Schema && element.children().next().is_none() => {
            let value = excerpt(&element.text());
            match kind.unwrap_or(Kind::Priority) {
                Kind::Priority | Kind::Number => format!("{field}: {value} is out of range"),
                kind => format!("{field}: \"{value}\" is not {}", kind.expected()),
            }
        }
        _ => format!("{field}: {message}"),
    })
}

fn with_field_names(message: &str) -> String {
    Setting::ALL.iter().fold(message.into(), |message, setting| {
        let (element, field) = (setting.element.local, setting.field);
        message.replace(&format!("<{element}>"), &format!("settings.{field}"))
    })
}

/// Takes off a leading "line 3, column 5: ".
fn without_position(message: &str) -> &str {
    let after_position = message.strip_prefix("line ").and_then(|rest| rest.split_once(": "));
    after_position.map_or(message, |(_, rest)| rest)
}
