//! Reading a document: ask the database for its ETag, and the cache for that version.
//!
//! Versions never change, so the cache needs no invalidation to be right.

use std::hash::Hash;
use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};

use super::{Error, Store, Version};
use crate::usage::{Address, DocumentSummary, Index};
use crate::xcap::ETag;
use crate::xml::ElementTable;

/// How often a read starts again because the document that it found was deleted meanwhile.
const ATTEMPTS: usize = 8;

/// Versions under some key, up to a number of bytes.
pub type Versions<K> = Cache<K, Arc<Version>, Bytes>;

/// A text above this size is charged for three more copies. Loading and editing it makes as many,
/// and the allocator is slow to give such large blocks back.
const HUGE: usize = 4 << 20;

#[derive(Clone)]
pub struct Bytes {
    /// Keeps the charge for copies from shutting a document out of a small cache.
    max_for_copies: u64,
}

impl<K> Weighter<K, Arc<Version>> for Bytes {
    fn weight(&self, _key: &K, version: &Arc<Version>) -> u64 {
        let Index { members, aliases, .. } = &version.index;
        let index = ElementTable::BYTES_PER_ROW * members.len() + 320 * aliases.len();
        let size = version.text().len();
        let copies = if size > HUGE { self.max_for_copies.min(3 * size as u64) } else { 0 };
        (1024 + version.document.weight() + index) as u64 + copies
    }
}

pub fn versions<K: Eq + Hash>(capacity: u64) -> Versions<K> {
    // An item must fit in one shard, and a single group may take much of the whole.
    let mut options = OptionsBuilder::new();
    options
        .shards(1)
        .estimated_items_capacity((capacity / 16_384) as usize)
        .weight_capacity(capacity);
    let bytes = Bytes { max_for_copies: capacity / 8 };
    match options.build() {
        Ok(options) => Cache::with_options(options, bytes, Default::default(), Default::default()),
        Err(_) => Cache::with_weighter(1024, capacity, bytes),
    }
}

pub enum Found {
    Loaded(Arc<Version>),
    NotLoaded(DocumentSummary),
}

impl Store {
    /// The document at `address`: never older than a write that any node has acknowledged.
    pub async fn read(&self, address: &Address) -> Result<Option<Arc<Version>>, Error> {
        let Some(etag) = self.current_etag(address).await? else { return Ok(None) };
        self.read_at_least(address, etag).await
    }

    /// The same, except that a large document is not loaded if it is not in the cache.
    pub async fn read_unless_costly(&self, address: &Address) -> Result<Option<Found>, Error> {
        let Some(etag) = self.current_etag(address).await? else { return Ok(None) };
        if !self.cache.contains_key(&etag)
            && let Some(summary) = self.summary(address).await?
            && summary.size > Version::LARGE as u64
        {
            return Ok(Some(Found::NotLoaded(summary)));
        }
        Ok(self.read_at_least(address, etag).await?.map(Found::Loaded))
    }

    /// The document at the first of `addresses` that has one.
    pub async fn read_first(&self, addresses: &[&Address]) -> Result<Option<Arc<Version>>, Error> {
        for _ in 0..ATTEMPTS {
            let first = self.database.in_time(self.current_etags.first(addresses)).await?;
            let Some((position, etag)) = first else { return Ok(None) };
            if let Some(version) = self.read_at_least(addresses[position], etag).await? {
                return Ok(Some(version));
            }
        }
        Err(Error::TimedOut)
    }

    /// The version with this ETag, or whatever has replaced it since.
    async fn read_at_least(
        &self,
        address: &Address,
        etag: ETag,
    ) -> Result<Option<Arc<Version>>, Error> {
        // While one reader holds the guard and loads, the others wait for it.
        let guard = match self.cache.get_value_or_guard_async(&etag).await {
            Ok(version) => {
                self.hits.increment(1);
                return Ok(Some(version));
            }
            Err(guard) => guard,
        };
        self.misses.increment(1);
        let loaded = self.load(address).await?.map(Arc::new);
        match &loaded {
            Some(version) if version.etag == etag => _ = guard.insert(version.clone()),
            newer => self.remember(None, newer.as_ref()),
        }
        Ok(loaded)
    }

    pub(super) fn remember(&self, old: Option<&Version>, new: Option<&Arc<Version>>) {
        if let Some(old) = old {
            self.cache.remove(&old.etag);
        }
        if let Some(new) = new {
            self.cache.insert(new.etag.clone(), new.clone());
        }
    }

    pub async fn current_etag(&self, address: &Address) -> Result<Option<ETag>, Error> {
        Ok(self.database.in_time(self.current_etags.first(&[address])).await?.map(|(_, etag)| etag))
    }
}
