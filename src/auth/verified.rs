//! Tokens whose signatures need not be checked again.

use std::sync::Arc;
use std::time::SystemTime;

use quick_cache::sync::Cache;

const CAPACITY: usize = 16 * 1024;

/// The result `T` of verifying each token. It holds until the token expires, or the set of keys `K`
/// that verified it is replaced.
pub struct VerifiedTokens<K, T>(Cache<Box<str>, (Arc<K>, SystemTime, T)>);

impl<K, T: Clone> VerifiedTokens<K, T> {
    pub fn new() -> Self {
        Self(Cache::new(CAPACITY))
    }

    pub fn get(&self, token: &str, keys: &Arc<K>) -> Option<T> {
        let (verified_with, expires, result) = self.0.get(token)?;
        (Arc::ptr_eq(&verified_with, keys) && SystemTime::now() < expires).then_some(result)
    }

    pub fn insert(&self, token: &str, keys: Arc<K>, expires: SystemTime, result: T) {
        self.0.insert(token.into(), (keys, expires, result));
    }
}
