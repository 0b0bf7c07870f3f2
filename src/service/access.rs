//! Who may do what with a document, before looking at what it says (RFC 4825 5.7).

use super::{Error, Target};
use crate::auth::{Caller, Role};
use crate::store::Version;
use crate::usage::{Address, Home};
use crate::xcap::{Conflict, ConflictKind, DeviceId, Identity};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    None,
    Read,
    Write,
}

impl Target {
    /// What `caller` may do with the document if it is `owner`'s. The global tree has no owner.
    pub fn access(&self, caller: &Caller, owner: Option<&Identity>) -> Access {
        let usage = self.usage.descriptor();
        let is_device =
            |owner| matches!(usage.home, Home::Radio { .. }) && DeviceId::of_xui(owner).is_some();
        match (caller.role, owner) {
            (Some(Role::Admin), _) => Access::Write,
            (Some(Role::Server), _) => Access::Read,
            (None, None) if usage.users_read_global => Access::Read,
            (None, Some(owner)) if caller.is(owner) && usage.owner_writes => Access::Write,
            // We cannot tell who is using a device, so its documents are for all who have signed in.
            (None, Some(owner)) if caller.is(owner) || is_device(owner) => Access::Read,
            (None, _) => Access::None,
        }
    }

    /// Who would own a document that `caller` created here.
    pub fn future_owner(&self, caller: &Caller) -> Option<Identity> {
        let xui = self.document.xui()?;
        let is_shared = self.usage.write_rules().is_some_and(|rules| rules.is_shared_tree(xui));
        let owner = if is_shared { &caller.identity } else { xui };
        Some(owner.clone())
    }

    /// Refuses a caller who may not write here. Returns the document's owner, present or future.
    pub(super) fn authorise_write(
        &self,
        caller: &Caller,
        current: Option<&Version>,
    ) -> Result<Option<Identity>, Error> {
        let owner = match (current, self.writable()) {
            (Some(version), _) => version.owner.clone(),
            // No group has this ID, so there is no owner to compare with. The caller passes here,
            // and is told later that the group does not exist.
            (None, Some(Address::GroupId(_))) => Some(caller.identity.clone()),
            (None, _) => self.future_owner(caller),
        };
        if self.access(caller, owner.as_ref()) == Access::Write {
            return Ok(owner);
        }
        let why = if caller.role == Some(Role::Server) { ": MCPTT servers only read" } else { "" };
        Err(Error::Forbidden(format!("{} may not write this document{why}", caller.identity)))
    }

    /// Whether `caller` can create a document here (RFC 4825 8.2.1).
    pub(super) fn check_creation(&self, caller: &Caller) -> Result<(), Error> {
        let no_parent = |ancestor, phrase| {
            Err(Conflict::new(ConflictKind::NoParent { ancestor }, phrase).into())
        };
        let directory = || Some(format!("{}/{}", self.root, self.document.directory()));
        if matches!(self.writable(), Some(Address::GroupId(_))) {
            return no_parent(None, "no group has this ID; create one at users/<XUI>/<name>");
        }
        if self.node.is_some() {
            return no_parent(directory(), "the document does not exist");
        }
        if self.document.name().is_none() {
            return no_parent(directory(), "there are no subdirectories");
        }
        let rules = self.usage.write_rules().filter(|_| !caller.is_admin());
        if rules.is_some_and(|rules| !rules.may_create(&caller.identities())) {
            return Err(Error::Forbidden(format!(
                "{} may not create such documents",
                caller.identity
            )));
        }
        Ok(())
    }
}
