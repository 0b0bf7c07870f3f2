//! Reading a document: ask the database for its ETag, and the cache for that version.
//!
//! Versions never change, so the cache needs no invalidation to be right.

use std::sync::Arc;

use quick_cache::{OptionsBuilder, Weighter};

use super::queries::{identity, selector};
use super::sql::{args, sql};
use super::{Error, Store, Version};
use crate::offload::offload;
use crate::usage::Address;
use crate::xcap::ETag;
use crate::xml::{self, Document};

pub struct Cache(quick_cache::sync::Cache<ETag, Arc<Version>, Bytes>);

#[derive(Clone)]
struct Bytes;

impl Weighter<ETag, Arc<Version>> for Bytes {
    fn weight(&self, _etag: &ETag, version: &Arc<Version>) -> u64 {
        let members: usize = version.index.members.keys().map(|m| m.as_str().len() + 64).sum();
        (1024 + version.document.weight() + members) as u64
    }
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        // An item must fit in one shard, and a single group may take much of the whole.
        let options = OptionsBuilder::new().shards(1).weight_capacity(capacity).build();
        Self(match options {
            Ok(options) => quick_cache::sync::Cache::with_options(
                options,
                Bytes,
                Default::default(),
                Default::default(),
            ),
            Err(_) => quick_cache::sync::Cache::with_weighter(1024, capacity, Bytes),
        })
    }

    pub fn replace(&self, old: Option<&Version>, new: Option<&Arc<Version>>) {
        if let Some(old) = old {
            self.0.remove(&old.etag);
        }
        if let Some(new) = new {
            self.0.insert(new.etag.clone(), new.clone());
        }
    }
}

impl Store {
    /// The document at `address`: never older than a write that any node has acknowledged.
    pub async fn read(&self, address: &Address) -> Result<Option<Arc<Version>>, Error> {
        let Some(etag) = self.current_etag(address).await? else { return Ok(None) };
        // While one reader holds the guard and loads, the others wait for it.
        let guard = match self.cache.0.get_value_or_guard_async(&etag).await {
            Ok(version) => return Ok(Some(version)),
            Err(guard) => guard,
        };
        let loaded = self.load(address).await?.map(Arc::new);
        match &loaded {
            Some(version) if version.etag == etag => _ = guard.insert(version.clone()),
            newer => self.cache.replace(None, newer.as_ref()),
        }
        Ok(loaded)
    }

    pub async fn current_etag(&self, address: &Address) -> Result<Option<ETag>, Error> {
        self.database.in_time(self.heads.current(address)).await
    }

    async fn load(&self, address: &Address) -> Result<Option<Version>, Error> {
        let sql =
            sql!("SELECT path, owner, etag, body FROM documents WHERE path = $1 OR group_id = $1");
        let mut rows = self.database.fetch(sql, args![address.to_string().as_str()]).await?;
        let Some::<(String, Option<String>, String, Vec<u8>)>((path, owner, etag, body)) =
            rows.pop()
        else {
            return Ok(None);
        };
        let (selector, owner) = (selector(&path)?, identity(&path, owner)?);
        let usage = self.registry.get(&selector.auid).cloned();
        offload(body.len(), move || {
            // The limits may have been lowered since the document was stored.
            let document = xml::decode(body.into())
                .and_then(|text| Document::parse(text, usize::MAX))
                .map_err(|error| Error::damaged(path, error))?;
            let index = usage.map(|usage| usage.index(&document)).unwrap_or_default();
            Ok(Some(Version { selector, owner, etag: ETag::new(etag), document, index }))
        })
        .await
    }
}
