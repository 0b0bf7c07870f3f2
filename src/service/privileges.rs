//! What a user's profile allows. It is read anew each time, so a withdrawn right ends at once.

use futures_util::future::try_join_all;

use super::{Error, Service};
use crate::usage::{Address, Caller, PROFILES_AUID, Privilege};

impl Service {
    /// Admins have every privilege.
    pub async fn require(&self, caller: &Caller, privileges: &[Privilege]) -> Result<(), Error> {
        if privileges.is_empty() || caller.is_admin() {
            return Ok(());
        }
        let mut missing = privileges.to_vec();
        for user in caller.identities() {
            let listed = self.store.list(&user).await?.into_iter();
            let addresses: Vec<Address> = listed
                .filter(|listed| listed.selector.auid == PROFILES_AUID)
                .map(|listed| Address::Path(listed.selector))
                .collect();
            let versions =
                try_join_all(addresses.iter().map(|address| self.store.read(address))).await?;
            let profiles = || versions.iter().flatten().map(|version| &version.document);
            missing.retain(|privilege| !privilege.is_granted(&user, profiles()));
        }
        match missing.first() {
            Some(Privilege(name)) => Err(Error::Forbidden(format!(
                "this takes <{name}> in the profile of {}",
                caller.identity
            ))),
            None => Ok(()),
        }
    }
}
