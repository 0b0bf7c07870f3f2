//! What is read, in gzip (RFC 1952). Each text is compressed once, and then kept in a cache.
//!
//! A group has a different view for each member, and there are too many of those to compress or to
//! keep. So the parts before and after the member's own entries are compressed by themselves, and
//! shared. The entries go between them uncompressed. No crate joins parts in this way, so the few
//! bytes of framing are written here.

use std::io::{self, Write};
use std::ops::Range;

use bytes::Bytes;
use flate2::write::{DeflateEncoder, GzEncoder};
use flate2::{Compression, Crc};
use metrics::counter;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};
use sha2::{Digest, Sha256};

use super::{Extent, Representation};
use crate::offload::offload;
use crate::xcap::ETag;

/// The method is deflate, and there is no name, time or operating system.
const GZIP_HEADER: [u8; 10] = [0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 255];

/// An empty deflate block that is marked as the last (RFC 1951 3.2.3).
const LAST_BLOCK: [u8; 2] = [3, 0];

/// Hashing or copying a text is at least this many times as fast as compressing it.
const HASHING_SPEEDUP: usize = 8;

pub struct GzipCache {
    /// `None` stands for a result that is too large to keep.
    entries: Cache<Key, Option<Bytes>, EntrySize>,
    largest_entry: usize,
}

/// Callers see different texts under one ETag. So all but the whole document is found by a digest
/// of the very text that this caller is to get, and nobody can be given another's.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Document(ETag),
    Excerpt(ETag, [u8; 32]),
    /// The value is bare deflate blocks, which others can follow.
    PartOfView(ETag, [u8; 32]),
}

#[derive(Clone)]
struct EntrySize;

impl Weighter<Key, Option<Bytes>> for EntrySize {
    fn weight(&self, _key: &Key, compressed: &Option<Bytes>) -> u64 {
        256 + compressed.as_ref().map_or(0, Bytes::len) as u64
    }
}

impl GzipCache {
    /// `capacity` is in bytes.
    pub fn new(capacity: u64) -> Self {
        // An entry must fit in one shard.
        let items = (capacity / 1024) as usize;
        let mut options = OptionsBuilder::new();
        options.shards(1).estimated_items_capacity(items).weight_capacity(capacity);
        let entries = match options.build() {
            Ok(options) => {
                Cache::with_options(options, EntrySize, Default::default(), Default::default())
            }
            Err(_) => Cache::with_weighter(items, capacity, EntrySize),
        };
        Self { entries, largest_entry: (capacity / 2) as usize }
    }

    /// `None` if the result is too large for the cache. Such a text is better sent as it is than
    /// compressed for each request.
    pub async fn compressed(&self, found: &Representation) -> Option<Bytes> {
        let (etag, text) = (found.etag.clone(), found.body.as_bytes());
        match &found.extent {
            Extent::Document => self.get_or_compress(Key::Document(etag), text).await,
            Extent::Other => {
                self.get_or_compress(Key::Excerpt(etag, digest(text).await), text).await
            }
            Extent::View { own_entries } => self.view(&etag, text, own_entries.clone()).await,
        }
    }

    async fn view(&self, etag: &ETag, text: &Bytes, own_entries: Range<usize>) -> Option<Bytes> {
        let shared = async |part: Bytes| {
            self.get_or_compress(Key::PartOfView(etag.clone(), digest(&part).await), &part).await
        };
        let before = shared(text.slice(..own_entries.start)).await?;
        let after = shared(text.slice(own_entries.end..)).await?;
        let text = text.clone();
        let joining = offload(text.len() / HASHING_SPEEDUP, move || {
            join(&before, &text[own_entries], &after, &text)
        });
        Some(joining.await)
    }

    /// While one caller compresses, the others who want the same wait for it.
    async fn get_or_compress(&self, key: Key, text: &Bytes) -> Option<Bytes> {
        let guard = match self.entries.get_value_or_guard_async(&key).await {
            Ok(compressed) => return compressed,
            Err(guard) => guard,
        };
        counter!("gms_compressions_total").increment(1);
        let compress = if matches!(key, Key::PartOfView(..)) { deflate_blocks } else { gzip };
        let text = text.clone();
        let compressed = offload(text.len(), move || compress(&text)).await.ok();
        let compressed = compressed.filter(|bytes| bytes.len() <= self.largest_entry);
        // The cache counts the length, so no spare capacity may be kept.
        let compressed = compressed.map(|bytes| Bytes::from(bytes.into_boxed_slice()));
        _ = guard.insert(compressed.clone());
        compressed
    }
}

async fn digest(text: &Bytes) -> [u8; 32] {
    let text = text.clone();
    offload(text.len() / HASHING_SPEEDUP, move || Sha256::digest(&text).into()).await
}

fn gzip(text: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text)?;
    encoder.finish()
}

/// Blocks that refer to nothing before them and end on a byte boundary. None is marked as the last.
fn deflate_blocks(text: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(text)?;
    encoder.flush_finish()
}

/// The gzip of `text`, from the deflate blocks of its start and its end, and its plain `middle`.
fn join(before: &[u8], middle: &[u8], after: &[u8], text: &[u8]) -> Bytes {
    let mut gzip = Vec::with_capacity(before.len() + middle.len() + after.len() + 32);
    gzip.extend_from_slice(&GZIP_HEADER);
    gzip.extend_from_slice(before);
    // RFC 1951 3.2.4: an uncompressed block starts with its type, its length, and that inverted.
    for block in middle.chunks(u16::MAX.into()) {
        let length = block.len() as u16;
        gzip.push(0);
        gzip.extend_from_slice(&length.to_le_bytes());
        gzip.extend_from_slice(&(!length).to_le_bytes());
        gzip.extend_from_slice(block);
    }
    gzip.extend_from_slice(after);
    gzip.extend_from_slice(&LAST_BLOCK);
    let mut checksum = Crc::new();
    checksum.update(text);
    gzip.extend_from_slice(&checksum.sum().to_le_bytes());
    gzip.extend_from_slice(&checksum.amount().to_le_bytes());
    gzip.into()
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn found(text: &str, extent: Extent) -> Representation {
        Representation { extent, ..Representation::new(ETag::new("same"), text.into()) }
    }

    fn noise(bytes: usize) -> String {
        hex::encode(Vec::from_iter(std::iter::repeat_with(rand::random::<u8>).take(bytes / 2)))
    }

    #[tokio::test]
    async fn texts_under_one_etag_each_come_back_as_they_were() {
        let (cache, long) = (GzipCache::new(1 << 22), noise(150_000));
        let mut cases = vec![found("whole", Extent::Document), found("node", Extent::Other)];
        for [before, own, after] in [
            ["<a>", "first", "</a>"],
            ["<a>", "other", "</a>"],
            ["<b>", "", "</b>"],
            ["", "node", ""],
            ["node", "", "whole"],
            [&long, &long, &long],
        ] {
            let own_entries = before.len()..before.len() + own.len();
            cases.push(found(&[before, own, after].concat(), Extent::View { own_entries }));
        }
        for case in cases.iter().chain(&cases) {
            let (compressed, mut text) = (cache.compressed(case).await.unwrap(), String::new());
            let mut decoder = flate2::bufread::GzDecoder::new(&compressed[..]);
            decoder.read_to_string(&mut text).unwrap();
            assert!(text == *case.body && decoder.into_inner().is_empty());
        }
    }

    #[tokio::test]
    async fn the_cache_keeps_to_its_size() {
        let cache = GzipCache::new(32_000);
        assert!(cache.compressed(&found(&noise(40_000), Extent::Document)).await.is_none());
        for _ in 0..50 {
            assert!(cache.compressed(&found(&noise(4_000), Extent::Other)).await.is_some());
            assert!(cache.entries.weight() <= 32_000);
        }
    }
}
