//! Why a request was not carried out.

use crate::store;
use crate::usage::Scope;
use crate::xcap::{Conflict, EditError, Precondition, SelectorError, UriError};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    Forbidden(String),
    /// Holds the scope that is needed, or `None` if either would do.
    #[error(
        "the token has no scope for this kind of document: its scope or scp claim needs {}",
        .0.unwrap_or(Scope::GroupManagement).name()
    )]
    InsufficientScope(Option<Scope>),
    #[error("{0}")]
    NotFound(String),
    #[error("this resource is read-only")]
    ReadOnly,
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    Precondition(#[from] Precondition),
    #[error("{why}")]
    Peer { timed_out: bool, why: String },
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Error {
    pub fn no_document() -> Self {
        Self::NotFound("there is no such document".into())
    }

    pub fn cannot_regroup(group: impl std::fmt::Display, why: impl std::fmt::Display) -> Self {
        Self::Forbidden(format!("{group} cannot be regrouped: {why}"))
    }

    /// The message, with the detail that a fixed phrase has no room for.
    pub fn explanation(&self) -> String {
        match self {
            Self::Conflict(Conflict { phrase, detail: Some(detail), .. }) => {
                format!("{phrase}: {detail}")
            }
            error => error.to_string(),
        }
    }

    pub fn not_found(why: impl ToString) -> Self {
        Self::NotFound(why.to_string())
    }
}

impl From<UriError> for Error {
    fn from(error: UriError) -> Self {
        match error {
            UriError::Malformed(why) => Self::Malformed(why.into()),
            UriError::NoSuchResource(why) => Self::NotFound(why),
        }
    }
}

impl From<SelectorError> for Error {
    fn from(error: SelectorError) -> Self {
        match error {
            // RFC 4825 section 8 asks for a 404 if a selector has an extension that we do not know.
            SelectorError::UnknownExtension(_) => Self::not_found(error),
            _ => Self::Malformed(error.to_string()),
        }
    }
}

impl From<EditError> for Error {
    fn from(error: EditError) -> Self {
        match error {
            EditError::NotFound(miss) => Self::not_found(miss),
            EditError::Conflict(conflict) => conflict.into(),
        }
    }
}
