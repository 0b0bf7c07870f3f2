//! Reading a request's body, within the limits.

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::BodyExt;

use super::Error;
use crate::config::Limits;

pub async fn read(mut body: Body, limits: &Limits) -> Result<Bytes, Error> {
    // A declared length that is too great is refused before the client is told to continue.
    if body.size_hint().lower() > limits.body.as_u64() {
        return Err(Error::BodyTooLarge(limits.body));
    }
    let collect = async {
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Error::Malformed(format!("bad body: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            if bytes.len() + data.len() > limits.body_bytes() {
                return Err(Error::BodyTooLarge(limits.body));
            }
            bytes.extend_from_slice(&data);
        }
        // These bytes may live on in the cache, which counts only their length.
        bytes.shrink_to_fit();
        Ok(bytes.into())
    };
    tokio::time::timeout(limits.body_timeout, collect).await.unwrap_or(Err(Error::SlowBody))
}
