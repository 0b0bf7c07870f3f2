//! What a user's profile may allow its user to do on this server.

/// The name of an action in the profile's rule set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Privilege(pub &'static str);

impl Privilege {
    pub const REGROUP: Self = Self("allow-regroup");
    pub const GROUP_BROADCAST: Self = Self("allow-create-group-broadcast-group");
    pub const USER_BROADCAST: Self = Self("allow-create-user-broadcast-group");
}
