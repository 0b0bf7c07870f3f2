//! One HTTP/2 connection. Each of its requests is a task, which `http2_stream` describes.
//!
//! We use h2 without hyper. hyper drops a request's handler when the client resets its stream,
//! which would stop a regroup halfway. It also has no time limit for an idle connection, or for a
//! client that stops reading one stream.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use h2::Reason;
use h2::server::{Builder, Connection};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::{LINGER, Server};
use super::connection_info::ConnectionInfo;
use super::http2_stream;
use crate::config::Limits;

/// The least that RFC 9113 6.5.2 recommends.
const MAX_STREAMS: u32 = 100;

/// A stream that has been reset no longer counts as open, but its request still runs to its end.
const MAX_UNFINISHED_REQUESTS: usize = 2 * MAX_STREAMS as usize;

/// The room for a request's headers, on top of `limits.request_target`.
const MAX_HEADERS: u32 = 64 * 1024;

/// How much of its bodies a client may send before we have read them.
const STREAM_WINDOW: u32 = 256 * 1024;
const CONNECTION_WINDOW: u32 = 2 * STREAM_WINDOW;

/// How much of one answer may wait for the socket.
const SEND_BUFFER: usize = 64 * 1024;

pub async fn serve(
    server: &Arc<Server>,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    connection_info: Arc<ConnectionInfo>,
) -> io::Result<()> {
    let mut requests = JoinSet::new();
    let outcome = accept_requests(server, &mut stream, &connection_info, &mut requests).await;
    let closed = server.close(stream, &[]).await;
    // Dropping the set would cancel them, and a server that is stopping waits only for this task.
    while requests.join_next().await.is_some() {}
    outcome.and(closed)
}

/// Returns when the connection has ended or failed, or its client has not left when asked to.
async fn accept_requests(
    server: &Arc<Server>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    connection_info: &Arc<ConnectionInfo>,
    requests: &mut JoinSet<()>,
) -> io::Result<()> {
    let Server { limits, stopping, .. } = &**server;
    let preface = timeout(limits.header_timeout, settings(limits).handshake(stream));
    let Some(preface) = stopping.run_until_cancelled(preface).await else { return Ok(()) };
    let mut connection: Connection<_, Bytes> = preface?.map_err(io::Error::other)?;

    let mut stop = std::pin::pin!(stopping.cancelled());
    let (mut has_been_used, mut is_going_away, mut is_stopping) = (false, false, false);
    loop {
        // The client confirms our GOAWAY only after it has read the end of its last answer.
        let patience = match is_going_away {
            false => limits.header_timeout.saturating_add(connection_info.time_until_due_back()),
            true if has_been_used && !is_stopping => limits.body_timeout,
            true => LINGER,
        };
        tokio::select! {
            accepted = connection.accept() => {
                let Some(accepted) = accepted else { return Ok(()) };
                let (request, mut reply) = accepted.map_err(io::Error::other)?;
                while requests.try_join_next().is_some() {}
                if requests.len() >= MAX_UNFINISHED_REQUESTS {
                    reply.send_reset(Reason::REFUSED_STREAM);
                    continue;
                }
                has_been_used = true;
                let (server, connection_info) = (server.clone(), connection_info.clone());
                requests.spawn(http2_stream::answer(server, connection_info, request, reply));
            }
            Some(_) = requests.join_next() => {}
            () = &mut stop, if !is_stopping => {
                (is_going_away, is_stopping) = (true, true);
                connection.graceful_shutdown();
            }
            () = sleep(patience), if requests.is_empty() => {
                if is_going_away {
                    return Ok(());
                }
                is_going_away = true;
                connection.graceful_shutdown();
            }
        }
    }
}

fn settings(limits: &Limits) -> Builder {
    let request_target = u32::try_from(limits.request_target.as_u64()).unwrap_or(u32::MAX);
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADERS.saturating_add(request_target))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER);
    builder
}
