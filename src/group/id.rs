//! The MCPTT group ID.

use std::fmt;
use std::str::FromStr;

use super::names::GROUPS_AUID;
use crate::xcap::{Identity, encode_segment};

/// A group's URI in canonical form. No two stored groups share one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Deserialize)]
pub struct GroupId(Identity);

impl GroupId {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn as_identity(&self) -> &Identity {
        &self.0
    }

    pub fn global_path(&self) -> String {
        format!("{GROUPS_AUID}/global/byGroupID/{}", encode_segment(self.as_str()))
    }

    /// A path in `user`'s tree for this group. The document is named after the ID, so that no other
    /// group has the same path.
    pub fn path_for(&self, user: &Identity) -> String {
        let (user, id) = (encode_segment(user.as_str()), encode_segment(self.as_str()));
        format!("{GROUPS_AUID}/users/{user}/{id}")
    }
}

impl FromStr for GroupId {
    type Err = <Identity as FromStr>::Err;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
