//! Who is asking, and the default authorisation policy (RFC 4825 5.7).

use std::sync::Arc;
use std::time::SystemTime;

use crate::group::GroupId;
use crate::xcap::Identity;

/// An authenticated sender of requests.
#[derive(Clone)]
pub struct Caller {
    pub identity: Identity,
    pub role: Option<Role>,
    /// What a token from an identity server is good for. Other credentials have no such limit.
    pub scopes: Option<Vec<Scope>>,
    /// If the caller is known by a token, that token: what outlasts a request must check it again.
    pub token: Option<Token>,
    /// Whether another GMS sent the request on the caller's behalf.
    pub relayed: bool,
    /// Groups of that GMS in which, it says, the caller is a member.
    pub member_of: Vec<GroupId>,
}

#[derive(Clone)]
pub struct Token {
    pub text: Arc<str>,
    pub expires: SystemTime,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Admin,
    /// An MCPTT server.
    Server,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    GroupManagement,
    ConfigurationManagement,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    None,
    Read,
    Write,
}

impl Caller {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            role: None,
            scopes: None,
            token: None,
            relayed: false,
            member_of: Vec::new(),
        }
    }

    pub fn is_admin(&self) -> bool {
        self.role == Some(Role::Admin)
    }

    pub fn has_scope(&self, needed: Option<Scope>) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| match needed {
            Some(scope) => scopes.contains(&scope),
            None => !scopes.is_empty(),
        })
    }

    /// Documents in the global tree have no owner.
    pub fn default_access(&self, owner: Option<&Identity>) -> Access {
        match (self.role, owner) {
            (Some(Role::Admin), _) => Access::Write,
            (Some(Role::Server), _) | (None, None) => Access::Read,
            (None, Some(owner)) if *owner == self.identity => Access::Write,
            (None, Some(_)) => Access::None,
        }
    }
}

/// The policy for documents that are made for a user, not by them: only admins write.
pub fn provisioned(caller: &Caller, owner: Option<&Identity>) -> Access {
    let most = if caller.is_admin() { Access::Write } else { Access::Read };
    caller.default_access(owner).min(most)
}
