//! Sends an edit of a group down the one write path, and keeps the versions before and after it.

use std::sync::{Arc, Mutex};

use super::{Manager, field_errors};
use crate::auth::Caller;
use crate::group::{Group, GroupId, compose, refusal};
use crate::offload::offload;
use crate::service::{Change, Error, Target};
use crate::sync::lock;
use crate::xcap::{Conflict, ConflictKind, ETag, Preconditions};
use crate::xml::{self, Document};

/// An edit that has been committed.
pub(super) struct Revision {
    pub before: Document,
    pub after: Document,
    pub etag: ETag,
    pub created: bool,
}

impl Manager {
    /// Applies `edit` to the stored group, or to an empty one if the write creates it. A refusal is
    /// given in the terms of the JSON fields, since the caller has seen no XML.
    pub(super) async fn revise(
        &self,
        caller: &Caller,
        id: &GroupId,
        target: &Target,
        preconditions: &Preconditions,
        edit: impl Fn(&Document) -> Result<Document, xml::Error> + Send + Sync + 'static,
    ) -> Result<Revision, Error> {
        // The write path edits again after losing a race, so it is the last attempt that counts.
        let last_attempt = Arc::new(Mutex::new(None));
        let (own_id, attempt) = (id.clone(), last_attempt.clone());
        let edit = move |stored: Option<&Document>| {
            *lock(&attempt) = None;
            let before = stored.map_or_else(|| compose::new_group(&own_id), |s| Ok(s.clone()))?;
            check_is_group(&before, &own_id)?;
            let after = edit(&before)?;
            *lock(&attempt) = Some((before, after.clone()));
            Ok(after)
        };
        let change = Change::Revise { edit: Arc::new(edit), owner: None, is_restore: false };
        let outcome = self.service.write(caller, target, preconditions, change).await;
        let attempt = lock(&last_attempt).take();
        match outcome {
            Ok(written) => {
                let ((before, after), etag) =
                    attempt.zip(written.etag).ok_or_else(Error::no_document)?;
                Ok(Revision { before, after, etag, created: written.created })
            }
            Err(Error::Conflict(Conflict { kind: ConflictKind::NoParent { .. }, .. })) => {
                Err(no_such_group(id))
            }
            Err(error) => Err(in_field_terms(error, target, attempt.map(|(_, after)| after)).await),
        }
    }
}

/// `refused` is the document that the write would have stored.
pub(super) async fn in_field_terms(
    error: Error,
    target: &Target,
    refused: Option<Document>,
) -> Error {
    let Error::Conflict(conflict) = error else { return error };
    let (usage, size) = (target.usage.clone(), refused.as_ref().map_or(0, |d| d.text().len()));
    offload(size, move || field_errors::reword(conflict, &*usage, refused.as_ref())).await.into()
}

pub(super) fn no_such_group(id: &GroupId) -> Error {
    Error::not_found(format!("there is no group {id}"))
}

/// An XCAP client may have stored another group under the name that we give a new one.
fn check_is_group(document: &Document, id: &GroupId) -> Result<(), xml::Error> {
    match Group::of(document).filter(|group| group.id().as_ref() != Some(id)) {
        Some(other) => {
            let why =
                format!("the document named {id} in your tree holds the group {}", other.uri());
            Err(refusal(other.element(), why))
        }
        None => Ok(()),
    }
}
