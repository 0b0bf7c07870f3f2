//! Who is asking, and the default authorisation policy (RFC 4825 5.7).

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::group::GroupId;
use crate::xcap::Identity;

/// An authenticated sender of requests.
#[derive(Clone)]
pub struct Caller {
    pub identity: Identity,
    pub role: Option<Role>,
    /// What a token from an identity server is good for. Other credentials have no such limit.
    pub scopes: Option<Vec<Scope>>,
    pub proof: Proof,
    /// Whether another GMS sent the request on the caller's behalf.
    pub relayed: bool,
    /// Groups of that GMS in which, it says, the caller is a member.
    pub member_of: Vec<GroupId>,
}

/// How a caller is known. Whatever outlasts a request must check this again.
#[derive(Clone)]
pub enum Proof {
    Token {
        text: Arc<str>,
        expires: SystemTime,
    },
    Password {
        name: String,
        hash: String,
    },
    /// A certificate or a proxy's word, given at this time. Neither can be asked again.
    Witnessed(SystemTime),
}

impl Proof {
    const WITNESSED_FOR: Duration = Duration::from_secs(24 * 3600);

    pub fn expires(&self) -> Option<SystemTime> {
        match *self {
            Self::Token { expires, .. } => Some(expires),
            Self::Password { .. } => None,
            Self::Witnessed(at) => Some(at + Self::WITNESSED_FOR),
        }
    }

    pub fn is_token(&self) -> bool {
        matches!(self, Self::Token { .. })
    }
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
            proof: Proof::Witnessed(SystemTime::now()),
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
