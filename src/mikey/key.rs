//! A group's key, and what identifies it.

use std::fmt;

use rand::Rng;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// All that members must share to use a key.
#[derive(Clone)]
pub struct GroupKey {
    pub id: KeyId,
    pub secret: Secret,
    /// MIKEY's RAND. Media keys derive from it, so every member must get the same one.
    pub rand: [u8; 16],
    pub activation: u64,
    /// Zero means never.
    pub expiry: u64,
}

/// The 16 octets of a key. It is wiped when dropped, and cannot be printed.
#[derive(Clone)]
pub struct Secret(Zeroizing<[u8; 16]>);

/// What a key protects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Purpose {
    /// The group master key, for media.
    Gmk,
    /// The key for multicast floor control.
    Mkfc,
}

/// A tag of 4 bits for the key's purpose, then 28 random bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyId(u32);

impl Secret {
    pub fn random() -> Self {
        let mut secret = Self::from_bytes([0; 16]);
        rand::rng().fill_bytes(&mut *secret.0);
        secret
    }

    pub fn from_bytes(octets: [u8; 16]) -> Self {
        Self(Zeroizing::new(octets))
    }

    pub fn expose(&self) -> &[u8; 16] {
        &self.0
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose().ct_eq(other.expose()).into()
    }
}

impl Eq for Secret {}

impl Purpose {
    fn tag(self) -> u8 {
        match self {
            Self::Gmk => 0,
            Self::Mkfc => 4,
        }
    }
}

impl KeyId {
    const RANDOM_BITS: u32 = 28;
    const RANDOM_MASK: u32 = (1 << Self::RANDOM_BITS) - 1;

    pub fn random(purpose: Purpose) -> Self {
        Self(u32::from(purpose.tag()) << Self::RANDOM_BITS).salted(rand::random())
    }

    /// `None` for a kind of key that a GMS does not hand out.
    pub fn purpose(self) -> Option<Purpose> {
        [Purpose::Gmk, Purpose::Mkfc].into_iter().find(|purpose| purpose.tag() == self.tag())
    }

    pub(super) fn tag(self) -> u8 {
        (self.0 >> Self::RANDOM_BITS) as u8
    }

    /// This ID xor the low 28 bits of `salt`, which leaves the tag alone.
    pub(super) fn salted(self, salt: u32) -> Self {
        Self(self.0 ^ (salt & Self::RANDOM_MASK))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:08x}", self.0)
    }
}

impl From<u32> for KeyId {
    fn from(id: u32) -> Self {
        Self(id)
    }
}

impl From<KeyId> for u32 {
    fn from(id: KeyId) -> Self {
        id.0
    }
}
