//! Why the server, or a command, cannot start with the settings that it has.

use std::fmt::Display;
use std::path::Path;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);

impl SetupError {
    /// For `map_err`: blames the file at `path`.
    pub fn about<E: Display>(path: &Path) -> impl FnOnce(E) -> Self {
        move |why| Self(format!("{}: {why}", path.display()))
    }

    pub fn other(why: impl Display) -> Self {
        Self(why.to_string())
    }
}
