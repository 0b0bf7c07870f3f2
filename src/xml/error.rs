//! Why some bytes are not a document.

use super::Position;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{position}: {message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    pub position: Position,
    pub offset: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    NotUtf8,
    Malformed,
    /// Possibly good XML, but with a DOCTYPE or past a limit.
    Refused,
}

/// An [`Error`] whose line and column are not worked out yet.
#[derive(Debug)]
pub struct Fault {
    pub kind: ErrorKind,
    pub message: String,
    pub offset: usize,
}

impl Fault {
    pub fn new(kind: ErrorKind, offset: usize, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), offset }
    }

    pub fn malformed(offset: usize, message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Malformed, offset, message)
    }

    pub fn locate(self, text: &str) -> Error {
        let Self { kind, message, offset } = self;
        Error { kind, message, position: Position::of(offset, text), offset }
    }
}
