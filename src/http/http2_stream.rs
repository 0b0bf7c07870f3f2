//! One HTTP/2 request and its answer.
//!
//! The handler always runs to its end, even if the client resets the stream or goes. Only the
//! sending of the answer is given up then.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use axum::body::{Body, HttpBody};
use axum::http::header::{CONTENT_LENGTH, DATE, EXPECT, HOST};
use axum::http::{HeaderValue, Request, Response, StatusCode};
use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http_body_util::BodyExt;
use hyper::body::{Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::connection::{LINGER, Server};
use super::connection_info::ConnectionInfo;
use crate::sync::lock;

struct RequestBody {
    /// Shared, so that what the handler leaves unread can be thrown away afterwards.
    stream: Arc<Mutex<RecvStream>>,
    /// What is left of `Content-Length`, if there is one. h2 holds the client to it.
    remaining: Option<u64>,
    /// Is told of the first read, if the client is waiting for `100 Continue`.
    first_read: Option<oneshot::Sender<()>>,
}

pub async fn answer(
    server: Arc<Server>,
    connection_info: Arc<ConnectionInfo>,
    request: Request<RecvStream>,
    mut reply: SendResponse<Bytes>,
) {
    let (mut head, stream) = request.into_parts();
    // `:authority` takes the place of `Host`, and overrides it (RFC 9113 8.3.1).
    if let Some(Ok(host)) = head.uri.authority().map(|authority| authority.as_str().parse()) {
        head.headers.insert(HOST, host);
    }
    let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
    let remaining = header(CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let expects = header(EXPECT).is_some_and(|value| value.eq_ignore_ascii_case("100-continue"));
    let (first_read, is_read) = expects.then(oneshot::channel).unzip();
    let stream = Arc::new(Mutex::new(stream));
    let body = Body::new(RequestBody { stream: stream.clone(), remaining, first_read });

    let response = {
        let mut responding = pin!(server.respond(Request::from_parts(head, body), connection_info));
        let invite_body = async {
            if let Some(is_read) = is_read
                && is_read.await.is_ok()
            {
                let mut interim = Response::new(());
                *interim.status_mut() = StatusCode::CONTINUE;
                _ = reply.send_informational(interim);
            }
        };
        tokio::select! {
            biased;
            response = &mut responding => response,
            () = invite_body => responding.await,
        }
    };
    if let Err(error) = send(response, reply, server.limits.body_timeout).await {
        return tracing::debug!("an HTTP/2 answer was not sent: {error}");
    }
    // h2 resets a stream whose body is unread. That is allowed, but curl then drops our answer.
    let mut rest = RequestBody { stream, remaining: None, first_read: None };
    _ = timeout(LINGER, async { while let Some(Ok(_)) = rest.frame().await {} }).await;
}

/// Gives up on a client that takes nothing for `stall_timeout`. An error resets the stream.
async fn send(
    response: Response<Body>,
    mut reply: SendResponse<Bytes>,
    stall_timeout: Duration,
) -> Result<(), h2::Error> {
    let (mut head, mut body) = response.into_parts();
    if let Ok(date) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now())) {
        head.headers.insert(DATE, date);
    }
    let mut has_ended = body.is_end_stream();
    if let Some(length) = body.size_hint().exact().filter(|_| !has_ended) {
        head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    if matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        head.headers.remove(CONTENT_LENGTH);
    }
    let mut stream = reply.send_response(Response::from_parts(head, ()), has_ended)?;
    while !has_ended {
        // An event stream may have nothing to say for long, and must end when its client has gone.
        let frame = tokio::select! {
            biased;
            reason = poll_fn(|context| stream.poll_reset(context)) => return Err(reason?.into()),
            frame = body.frame() => frame.transpose().or(Err(Reason::INTERNAL_ERROR))?,
        };
        has_ended = frame.is_none() || body.is_end_stream();
        let data = frame.and_then(|frame| frame.into_data().ok()).unwrap_or_default();
        send_data(&mut stream, data, has_ended, stall_timeout).await?;
    }
    Ok(())
}

/// Hands h2 only what the client has room for, since h2 would keep the rest for any length of time.
async fn send_data(
    stream: &mut SendStream<Bytes>,
    mut data: Bytes,
    is_last: bool,
    stall_timeout: Duration,
) -> Result<(), h2::Error> {
    /// Asking for more would let one answer take the whole connection's window from the others.
    const PIECE: usize = 64 * 1024;
    loop {
        stream.reserve_capacity(data.len().min(PIECE));
        while stream.capacity() == 0 && !data.is_empty() {
            let room = timeout(stall_timeout, poll_fn(|context| stream.poll_capacity(context)));
            room.await.ok().flatten().ok_or(Reason::CANCEL)??;
        }
        let piece = data.split_to(stream.capacity().min(data.len()));
        stream.send_data(piece, is_last && data.is_empty())?;
        if data.is_empty() {
            return Ok(());
        }
    }
}

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        if let Some(first_read) = self.first_read.take() {
            _ = first_read.send(());
        }
        let mut stream = lock(&self.stream);
        let Some(data) = ready!(stream.poll_data(context)?) else { return Poll::Ready(None) };
        stream.flow_control().release_capacity(data.len())?;
        drop(stream);
        self.remaining = self.remaining.map(|bytes| bytes.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map(SizeHint::with_exact).unwrap_or_default()
    }
}
