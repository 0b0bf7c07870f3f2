//! Why a database could not be opened.

use std::path::PathBuf;

use sqlx::migrate::MigrateError;

use super::Error;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot open {}: {source}", path.display())]
    File { path: PathBuf, source: std::io::Error },
    #[error("cannot open the database: {0}")]
    Database(#[from] sqlx::Error),
    #[error("cannot open the database: it does not answer")]
    TimedOut,
    #[error("the database URL is wrong: {0}")]
    Url(String),
    #[error("cannot open the database: {0}")]
    Unreachable(#[from] Error),
    #[error("cannot use the database: {0}")]
    Unsuitable(&'static str),
    #[error(
        "the database was written by a newer release of gms (it has migration {0}); upgrade gms, \
         or restore a backup made by this release"
    )]
    Newer(i64),
    #[error(
        "the database must be migrated, and this role may not do that; run `gms migrate` as the \
         owner of the tables ({0})"
    )]
    MayNotMigrate(sqlx::Error),
    #[error("cannot use the database: this role lacks the right {0}")]
    MissingRight(String),
    #[error("cannot migrate the database: {0}")]
    Migration(MigrateError),
}

impl From<MigrateError> for OpenError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(version) => Self::Newer(version),
            error => Self::Migration(error),
        }
    }
}
