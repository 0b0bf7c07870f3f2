//! Seeing which keys a group has, and replacing them. No operator ever sees a key itself.

use super::Manager;
use crate::auth::Caller;
use crate::group::GroupId;
use crate::keys::{KeySummary, Keys, NO_KEYS};
use crate::service::{Access, Error};

impl Manager {
    /// For whoever may read the group. For a partner's temporary group, only callers with a role.
    pub async fn list_keys(&self, caller: &Caller, id: &GroupId) -> Result<Vec<KeySummary>, Error> {
        let target = self.group_target(caller, id)?;
        if caller.role.is_none() {
            self.service.version_and_visibility(caller, &target).await?;
        }
        self.keys()?.distribution(id).await?.summaries().ok_or_else(Error::no_document)
    }

    /// For whoever may write the group. Returns the new keys.
    pub async fn rekey(&self, caller: &Caller, id: &GroupId) -> Result<Vec<KeySummary>, Error> {
        let (keys, target) = (self.keys()?, self.group_target(caller, id)?);
        let (version, _) = self.service.version_and_visibility(caller, &target).await?;
        if target.access(caller, version.owner.as_ref()) != Access::Write {
            return Err(Error::Forbidden("only its owner or an admin may rekey a group".into()));
        }
        keys.replace(Some(id)).await?;
        tracing::info!("{} has had the keys of {id} replaced", caller.identity);
        self.list_keys(caller, id).await
    }

    /// With `new_storage_key`, even if the stored keys cannot be decrypted.
    pub async fn rekey_all(&self, caller: &Caller, new_storage_key: bool) -> Result<(), Error> {
        if !caller.is_admin() {
            return Err(Error::Forbidden("only an admin may rekey all groups".into()));
        }
        match new_storage_key {
            true => self.keys()?.replace_storage_key().await?,
            false => self.keys()?.replace(None).await?,
        }
        tracing::warn!("{} has had the keys of every group replaced", caller.identity);
        Ok(())
    }

    fn keys(&self) -> Result<&Keys, Error> {
        self.keys.as_deref().ok_or_else(|| Error::not_found(format!("{NO_KEYS}; see [keys]")))
    }
}
