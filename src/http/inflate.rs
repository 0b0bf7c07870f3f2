//! Inflating a gzip body (RFC 1952), no further than the limits allow.

use std::io::{ErrorKind, Read};

use bytes::Bytes;
use flate2::bufread::GzDecoder;

use super::Error;
use super::capacity::Reserved;
use crate::config::Limits;
use crate::offload::offload;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// The limits are checked after each this many bytes.
const STEP: u64 = 32 * 1024;

/// A body that is no larger than this, before and after, is inflated without a change of thread.
const SMALL: usize = 64 * 1024;

/// A body may be several gzip members in a row. Each takes time to set up, even if it is empty.
const MAX_MEMBERS: usize = 1024;

/// `memory` is what has been reserved for `compressed`. It grows with the result.
pub async fn inflate(
    compressed: Bytes,
    mut memory: Reserved,
    limits: Limits,
) -> Result<(Bytes, Reserved), Error> {
    // Only inflating a body tells how large it is. So a small one is tried here first.
    if compressed.len() <= SMALL {
        let outcome = inflate_while(&compressed, |size| {
            let is_small = size <= SMALL.min(limits.body_bytes());
            if is_small { Ok(()) } else { Err(Error::BodyTooLarge(limits.body)) }
        });
        if !matches!(outcome, Err(Error::BodyTooLarge(_))) {
            return Ok((outcome?, memory));
        }
    }
    offload(usize::MAX, move || {
        let plain = inflate_while(&compressed, |size| {
            if size > limits.body_bytes() {
                return Err(Error::BodyTooLarge(limits.body));
            }
            // Both forms are in memory. But the budget may have room for only one largest body.
            memory.grow_to((compressed.len() + size).min(limits.body_bytes()))
        })?;
        Ok((plain, memory))
    })
    .await
}

/// `admit` is told the size so far, and can stop the work.
fn inflate_while(
    mut rest: &[u8],
    mut admit: impl FnMut(usize) -> Result<(), Error>,
) -> Result<Bytes, Error> {
    let malformed = |why: &str| Error::Malformed(why.into());
    let unreadable = |error: std::io::Error| match error.kind() {
        ErrorKind::UnexpectedEof => malformed("the gzip body is cut short"),
        _ => Error::Malformed(format!("the gzip body is corrupt: {error}")),
    };
    if !rest.starts_with(&GZIP_MAGIC) {
        return Err(malformed("the body is not gzip, as its Content-Encoding says"));
    }
    let mut plain = Vec::new();
    for _ in 0..MAX_MEMBERS {
        let mut member = GzDecoder::new(&mut rest);
        while member.by_ref().take(STEP).read_to_end(&mut plain).map_err(unreadable)? > 0 {
            admit(plain.len())?;
        }
        if rest.is_empty() {
            // These bytes may live on in the cache, which counts their length and not their capacity.
            return Ok(plain.into_boxed_slice().into());
        }
        if !rest.starts_with(&GZIP_MAGIC) {
            return Err(malformed("the body has other bytes after the end of its gzip data"));
        }
    }
    Err(Error::Malformed(format!("the gzip body has more than {MAX_MEMBERS} members")))
}
