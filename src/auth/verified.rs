//! Tokens whose signatures need not be checked again.

use std::sync::Arc;
use std::time::SystemTime;

use quick_cache::sync::Cache;

const CAPACITY: usize = 16 * 1024;

/// What each token said. That holds until it expires, or the set of keys `K` is replaced.
pub struct VerifiedTokens<K, T>(Cache<Box<str>, (Arc<K>, SystemTime, T)>);

impl<K, T: Clone> VerifiedTokens<K, T> {
    pub fn new() -> Self {
        Self(Cache::new(CAPACITY))
    }

    pub fn get(&self, token: &str, keys: &Arc<K>) -> Option<T> {
        let (signers, expires, said) = self.0.get(token)?;
        (Arc::ptr_eq(&signers, keys) && SystemTime::now() < expires).then_some(said)
    }

    pub fn insert(&self, token: &str, keys: Arc<K>, expires: SystemTime, said: T) {
        self.0.insert(token.into(), (keys, expires, said));
    }
}
