//! Conditional notification (RFC 5839). Each NOTIFY has a `SIP-ETag` for the state that it leaves
//! the subscriber in. A SUBSCRIBE can name that in `Suppress-If-Match`, to be spared the same
//! state.

use std::fmt;

use sha2::{Digest, Sha256};

/// The tag of a whole state is a digest of its report, so it is the same in any dialog and on any
/// node. After changes it is a digest of the tag before and those changes, which only the same
/// dialog can recognise.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct EntityTag([u8; 12]);

/// The value of `Suppress-If-Match`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// `*`, which is always met.
    Any,
    Tag(EntityTag),
}

impl EntityTag {
    pub fn of(text: &str) -> Self {
        Self::default().followed_by(text)
    }

    pub fn followed_by(self, text: &str) -> Self {
        let digest = Sha256::new().chain_update(self.0).chain_update(text).finalize();
        Self(std::array::from_fn(|index| digest[index]))
    }
}

impl fmt::Display for EntityTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl Condition {
    /// `None` for a tag that cannot be one of ours, and so can never match.
    pub fn parse(header: &str) -> Option<Self> {
        if header == "*" {
            return Some(Self::Any);
        }
        Some(Self::Tag(EntityTag(hex::decode(header).ok()?.try_into().ok()?)))
    }

    /// `current` is `None` if the tag of the present state is not known.
    pub fn is_met(self, current: Option<EntityTag>) -> bool {
        self == Self::Any || Some(self) == current.map(Self::Tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_matches_only_the_state_that_it_was_made_for() {
        let tag = EntityTag::of("state").followed_by("change");
        let condition = Condition::parse(&tag.to_string()).unwrap();
        assert!(condition.is_met(Some(tag)));
        assert!(!condition.is_met(Some(EntityTag::of("other").followed_by("change"))));
        assert!(!condition.is_met(None));
        assert!(Condition::parse("*").unwrap().is_met(None));
        assert_eq!(Condition::parse("dx200xyz"), None);
    }
}
