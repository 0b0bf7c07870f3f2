//! The checks on a valid document that need other documents from the store: what the writer's
//! profile allows, and what must be unique.

use futures_util::future::try_join_all;

use super::{Error, Service, Target};
use crate::auth::Caller;
use crate::store::Version;
use crate::usage::{Address, OnePerDirectory, PROFILES_AUID, Privilege, profiles_grant};
use crate::xcap::{Conflict, ConflictKind};
use crate::xml::Document;

impl Service {
    /// The database enforces uniqueness again at the commit. Checking here gives the better report.
    pub async fn check_against_store(
        &self,
        caller: &Caller,
        target: &Target,
        old: Option<&Version>,
        new: &Version,
    ) -> Result<(), Error> {
        if let Some(rules) = target.usage.write_rules() {
            self.require_privileges(
                caller,
                &rules.privileges(old.map(|old| &old.document), &new.document),
            )
            .await?;
        }
        if let Some(OnePerDirectory { field, phrase }) = new.index.one_per_directory
            && self.store.is_claimed_elsewhere(new).await?
        {
            return Err(not_unique(field, phrase, Vec::new()));
        }
        if let Some((alias, holder)) = self.store.taken_alias(new).await? {
            let phrase = format!("{holder} is {} already", alias.meaning);
            return Err(not_unique(&alias.field, &phrase, Vec::new()));
        }
        if old.is_none() { self.check_new_id(target, &new.document).await } else { Ok(()) }
    }

    /// Refuses a new document whose ID is taken or not allowed, and offers some that would do.
    pub async fn check_new_id(&self, target: &Target, document: &Document) -> Result<(), Error> {
        let Some(rules) = target.usage.write_rules() else { return Ok(()) };
        let phrase = match rules.requested_id(document) {
            Ok(id) if self.store.unused_group_ids(vec![id.clone()]).await?.is_empty() => {
                format!("the group ID {id} is taken, or reserved until a clean-up ends")
            }
            Ok(_) => return Ok(()),
            Err(why) => why,
        };
        let unused = self.store.unused_group_ids(rules.alternative_ids(document)).await?;
        let alternatives = unused.iter().take(3).map(ToString::to_string).collect();
        Err(not_unique(rules.id_field(), &phrase, alternatives))
    }

    /// Refuses a caller whose user profile does not grant all of `privileges`. Admins have them
    /// all. Profiles are read anew each time, so a withdrawn right ends at once.
    pub async fn require_privileges(
        &self,
        caller: &Caller,
        privileges: &[Privilege],
    ) -> Result<(), Error> {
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
            missing.retain(|&privilege| !profiles_grant(profiles(), &user, privilege));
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

fn not_unique(field: &str, phrase: &str, alternatives: Vec<String>) -> Error {
    let kind = ConflictKind::UniquenessFailure { field: field.into(), alternatives };
    Conflict::new(kind, phrase).into()
}
