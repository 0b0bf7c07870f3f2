//! Why a group's keys cannot be had.

use crate::xcap::Conflict;
use crate::{service, store};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the stored group keys cannot be decrypted: {0}. Copy that file from another node or a \
         backup. If it is lost, `gms rekey --all --new-storage-key` draws new keys for every group"
    )]
    NoStorageKey(String),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl From<Error> for service::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Store(error) => error.into(),
            Error::NoStorageKey(_) => Conflict::constraint(error.to_string()).into(),
        }
    }
}
