//! GMOP documents (TS 24.481 7.3).

use bytes::Bytes;

use crate::group::names::{GROUP, REGROUPED};
use crate::group::{self, Group, Policy, regroup};
use crate::validation::{Fault, Report, check_schema};
use crate::xcap::{Conflict, ETag};
use crate::xml::{self, DECLARATION, Document, Name};

const NAMESPACE: &str = "urn:3gpp:ns:mcpttGMOP:1.0";

pub const ROOT: Name<'_> = Name::new(NAMESPACE, "document");

pub enum Request {
    GetExcludingMemberList,
    /// With the temporary group as a document of its own.
    Creation(Document),
    /// With the mark, able to stand alone.
    Marking(MarkRequest, String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MarkRequest {
    Check,
    Notification,
}

impl MarkRequest {
    pub fn name(self) -> &'static str {
        match self {
            Self::Check => "group-regroup-check",
            Self::Notification => "group-regroup-notification",
        }
    }
}

impl Request {
    pub fn is_read(&self) -> bool {
        matches!(self, Self::GetExcludingMemberList)
    }

    pub fn parse(body: Bytes, max_depth: usize) -> Result<Self, Conflict> {
        let document = Document::parse(xml::decode(body)?, max_depth)?;
        let mut report = Report::first_error();
        check_schema(&document, ROOT, &mut report);
        report.into_result(&document)?;
        Self::of(&document)
    }

    fn of(document: &Document) -> Result<Self, Conflict> {
        let unknown = || {
            Conflict::constraint(
                "a GMOP <request> holds one of <get-excluding-memberlist>, \
                 <group-regroup-creation>, <group-regroup-check> and <group-regroup-notification>",
            )
        };
        let request = document.root().child(Name::new(NAMESPACE, "request")).ok_or_else(unknown)?;
        let mut operations = request.children().filter(|child| child.name().namespace == NAMESPACE);
        let (Some(operation), None) = (operations.next(), operations.next()) else {
            return Err(unknown());
        };
        let marking = |step| {
            Ok(Self::Marking(step, operation.child(REGROUPED).ok_or_else(unknown)?.detached()))
        };
        match operation.name().local {
            "get-excluding-memberlist" => Ok(Self::GetExcludingMemberList),
            "group-regroup-creation" => {
                let group = operation.child(GROUP).ok_or_else(unknown)?.detached();
                let text = format!("{DECLARATION}{group}\n");
                Ok(Self::Creation(Document::parse(text.into(), usize::MAX)?))
            }
            "group-regroup-check" => marking(MarkRequest::Check),
            "group-regroup-notification" => marking(MarkRequest::Notification),
            _ => Err(unknown()),
        }
    }
}

/// Finds what would be wrong with a request on any server with this policy.
pub fn check(document: &Document, policy: &Policy, max_constituents: usize, report: &mut Report) {
    group::check(document, ROOT, policy, report);
    if let Err(conflict) = Request::of(document) {
        return report.error(Fault::Constraint, document.root(), || conflict.phrase);
    }
    if let Some(group) = document.root().subtree().find_map(Group::within) {
        let checked = policy
            .admit(&group.uri())
            .and_then(|_| regroup::check_request(group, max_constituents));
        if let Err(why) = checked {
            report.error(Fault::Constraint, group.element(), || why);
        }
    }
}

pub fn request(operation: &str, content: &str) -> String {
    format!(
        "{DECLARATION}<document xmlns=\"{NAMESPACE}\"><request><{operation}>{content}</{operation}>\
         </request></document>\n"
    )
}

/// The element holds the ETag exactly as the header does, quotes and all.
pub fn creation_response(etag: &ETag) -> String {
    format!(
        "{DECLARATION}<document xmlns=\"{NAMESPACE}\">
  <response>
    <group-regroup-creation-response>
      <temporary-group-document-ETag>{etag}</temporary-group-document-ETag>
    </group-regroup-creation-response>
  </response>
</document>
"
    )
}
