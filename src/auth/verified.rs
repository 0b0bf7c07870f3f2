//! Tokens whose signatures need not be checked again.

use std::sync::Arc;
use std::time::SystemTime;

use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};

/// Each takes about 300 bytes. No memory is set aside in advance.
const CAPACITY: usize = 128 * 1024;

/// Stands for a token, which may be several kilobytes long.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TokenDigest([u8; 32]);

/// The result `T` of verifying each token. It holds until the token expires, or the set of keys `K`
/// that verified it is replaced.
pub struct VerifiedTokens<K, T>(Cache<TokenDigest, (Arc<K>, SystemTime, T)>);

impl TokenDigest {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token).into())
    }
}

impl<K, T: Clone> VerifiedTokens<K, T> {
    pub fn new() -> Self {
        Self(Cache::new(CAPACITY))
    }

    /// The result, and when the token expires. `keys` are those that are in force now.
    pub fn get(&self, token: &TokenDigest, keys: &Arc<K>) -> Option<(T, SystemTime)> {
        let (verified_with, expires, result) = self.0.get(token)?;
        let still_holds = Arc::ptr_eq(&verified_with, keys) && SystemTime::now() < expires;
        still_holds.then_some((result, expires))
    }

    pub fn insert(&self, token: TokenDigest, keys: Arc<K>, expires: SystemTime, result: T) {
        self.0.insert(token, (keys, expires, result));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_fleet_is_remembered_until_its_tokens_expire_or_the_keys_change() {
        let (tokens, keys) = (VerifiedTokens::new(), Arc::new("keys"));
        let (past, future) =
            (SystemTime::UNIX_EPOCH, SystemTime::now() + Duration::from_secs(3600));
        let digest = |radio: u32| TokenDigest::of(&radio.to_string());
        (0..50_000).for_each(|radio| tokens.insert(digest(radio), keys.clone(), future, radio));
        assert!(
            (0..50_000).all(|radio| tokens.get(&digest(radio), &keys) == Some((radio, future)))
        );

        assert_eq!(tokens.get(&digest(0), &Arc::new("keys")), None);
        tokens.insert(digest(0), keys.clone(), past, 0);
        assert_eq!(tokens.get(&digest(0), &keys), None);
    }
}
