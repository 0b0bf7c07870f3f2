//! The MCPTT group ID.

use std::fmt;
use std::str::FromStr;

use crate::xcap::Identity;

/// A group's URI in canonical form. No two stored groups share one.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(Identity);

impl GroupId {
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub fn as_identity(&self) -> &Identity {
        &self.0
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
