//! Who is asking, and how we know.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::group::GroupId;
use crate::usage::Scope;
use crate::xcap::Identity;

/// An authenticated sender of requests.
#[derive(Clone)]
pub struct Caller {
    /// The one that is recorded, and that owns what the caller creates.
    pub identity: Identity,
    /// A token may give its holder other IDs for MCVideo and MCData. The caller is each of them.
    pub other_identities: Vec<Identity>,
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
    Vouched(SystemTime),
}

impl Proof {
    const VOUCHED_FOR: Duration = Duration::from_secs(24 * 3600);

    pub fn expires(&self) -> Option<SystemTime> {
        match *self {
            Self::Token { expires, .. } => Some(expires),
            Self::Password { .. } => None,
            Self::Vouched(at) => Some(at + Self::VOUCHED_FOR),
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

impl Caller {
    pub fn new(identity: Identity) -> Self {
        Self {
            identity,
            other_identities: Vec::new(),
            role: None,
            scopes: None,
            proof: Proof::Vouched(SystemTime::now()),
            relayed: false,
            member_of: Vec::new(),
        }
    }

    /// All of them, the main one first.
    pub fn identities(&self) -> Vec<Identity> {
        self.each_identity().cloned().collect()
    }

    pub fn each_identity(&self) -> impl Iterator<Item = &Identity> {
        std::iter::once(&self.identity).chain(&self.other_identities)
    }

    pub fn is(&self, identity: &Identity) -> bool {
        self.identity == *identity || self.other_identities.contains(identity)
    }

    /// The same for an identity that is still text, as the store gives it.
    pub fn is_named(&self, identity: Option<&str>) -> bool {
        identity.and_then(|text| text.parse().ok()).is_some_and(|identity| self.is(&identity))
    }

    /// The users whose documents the caller may list. `None` is everyone, for a caller with a role.
    pub fn listable_owners(&self) -> Option<Vec<Identity>> {
        self.role.is_none().then(|| self.identities())
    }

    /// Whether the caller may know more of a document than what it says now, such as its history.
    pub fn is_owner_or_has_role(&self, owner: Option<&Identity>) -> bool {
        self.role.is_some() || owner.is_some_and(|owner| self.is(owner))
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
}
