//! An admin's control over marks that are still to be removed from peers' groups.

use super::Manager;
use crate::auth::Caller;
use crate::service::Error;
use crate::store::Cleanup;
use crate::xcap::Conflict;

impl Manager {
    pub async fn list_cleanups(&self, caller: &Caller) -> Result<Vec<Cleanup>, Error> {
        if !caller.is_admin() {
            return Err(Error::Forbidden("only admins may manage clean-ups".into()));
        }
        Ok(self.service.store.cleanups().await?)
    }

    pub async fn retry_cleanup(&self, caller: &Caller, id: i64) -> Result<(), Error> {
        let temporary =
            self.find_cleanup(caller, id).await?.temporary.parse().map_err(Error::not_found)?;
        if !self.service.store.make_cleanup_due(id, &temporary).await? {
            return Err(
                Conflict::constraint(format!("{temporary} is in use or being formed")).into()
            );
        }
        self.cleanups.wake();
        Ok(())
    }

    pub async fn abandon_cleanup(&self, caller: &Caller, id: i64) -> Result<(), Error> {
        let Cleanup { temporary, constituent, .. } = self.find_cleanup(caller, id).await?;
        if !self.service.store.abandon_cleanup(id).await? {
            return Err(Conflict::constraint(format!("{temporary} is being formed")).into());
        }
        tracing::warn!(
            "{} gave up removing the mark of {temporary} from {constituent}",
            caller.identity
        );
        Ok(())
    }

    async fn find_cleanup(&self, caller: &Caller, id: i64) -> Result<Cleanup, Error> {
        let found = self.list_cleanups(caller).await?.into_iter().find(|cleanup| cleanup.id == id);
        found.ok_or_else(|| Error::not_found("there is no such clean-up"))
    }
}
