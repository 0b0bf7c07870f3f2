//! Reading a request's body, within the limits.

use axum::body::{Body, HttpBody};
use axum::http::HeaderMap;
use bytes::Bytes;
use http_body_util::BodyExt;

use super::capacity::Reserved;
use super::coding::Coding;
use super::inflate::inflate;
use super::{App, Error};
use crate::auth::Caller;

/// Returns the body, inflated if it came in gzip, with the memory reserved for it. That must be held
/// until the request is done.
pub async fn read(
    headers: &HeaderMap,
    mut body: Body,
    app: &App,
    caller: &Caller,
) -> Result<(Bytes, Reserved), Error> {
    let coding = Coding::of_body(headers)?;
    let (limits, mut memory) = (&app.service.limits, app.capacity.upload(caller));
    let mut admit = |size: usize| {
        if size > limits.body_bytes() {
            return Err(Error::BodyTooLarge(limits.body));
        }
        memory.grow_to(size)
    };
    // `Content-Length` is checked before the first read, which is what sends `100 Continue`.
    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    admit(declared)?;
    let collect = async {
        let _place = app.capacity.await_body(caller)?;
        let mut bytes = Vec::with_capacity(declared);
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| Error::Malformed(format!("bad body: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            admit(bytes.len() + data.len())?;
            bytes.extend_from_slice(&data);
        }
        // These bytes may live on in the cache, which counts their length and not their capacity.
        bytes.shrink_to_fit();
        Ok(Bytes::from(bytes))
    };
    let bytes =
        tokio::time::timeout(limits.body_timeout, collect).await.unwrap_or(Err(Error::SlowBody))?;
    match coding {
        Coding::Gzip if !bytes.is_empty() => inflate(bytes, memory, *limits).await,
        _ => Ok((bytes, memory)),
    }
}
