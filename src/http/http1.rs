//! One HTTP/1.1 connection.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Request};
use axum::response::Response;
use futures_util::FutureExt;
use hyper::body::{Body as _, Incoming};
use hyper::rt::{Sleep, Timer};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};

use super::connection::Server;
use super::connection_info::ConnectionInfo;

pub async fn serve(
    server: &Server,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    connection_info: Arc<ConnectionInfo>,
) -> std::io::Result<()> {
    let service = service_fn(|request: Request<Incoming>| {
        let has_body = !request.body().is_end_stream();
        let response = server.respond(request.map(Body::new), connection_info.clone());
        Box::pin(
            response
                .map(move |response| Ok::<_, Infallible>(close_if_body_unread(response, has_body))),
        )
    });
    let mut connection = http1::Builder::new()
        .timer(HeaderTimer(connection_info.clone()))
        .header_read_timeout(server.limits.header_timeout)
        // A client may close its side once it has sent the request. This also keeps hyper from
        // cancelling a write whose client has gone.
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    let outcome = tokio::select! {
        biased;
        outcome = &mut connection => outcome,
        () = server.stopping.cancelled() => {
            Pin::new(&mut connection).graceful_shutdown();
            (&mut connection).await
        }
    };

    let parts = connection.into_parts();
    let has_partial_headers =
        outcome.is_err_and(|error| error.is_timeout()) && !parts.read_buf.is_empty();
    let last_words = if has_partial_headers { header_timeout_response() } else { String::new() };
    server.close(parts.io.into_inner(), last_words.as_bytes()).await
}

/// hyper's timer for `limits.header_timeout`. It allows more time to a client that we have told to wait.
struct HeaderTimer(Arc<ConnectionInfo>);

impl Timer for HeaderTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn Sleep>> {
        self.sleep_until(Instant::now() + duration)
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn Sleep>> {
        TokioTimer::new().sleep_until(deadline + self.0.time_until_due_back())
    }

    fn reset(&self, sleep: &mut Pin<Box<dyn Sleep>>, deadline: Instant) {
        TokioTimer::new().reset(sleep, deadline + self.0.time_until_due_back());
    }
}

/// hyper closes the connection after a request whose body was not read, so the client must be told
/// not to reuse it. The statuses 409 to 412 are left out, since as a rule they follow a full read.
fn close_if_body_unread(mut response: Response, has_body: bool) -> Response {
    if has_body && matches!(response.status().as_u16(), 400..409 | 413..) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// When headers are too slow, hyper closes without an answer. So we write the 408 ourselves.
fn header_timeout_response() -> String {
    let body = "the headers did not arrive in time (limits.header_timeout)\n";
    format!(
        "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-type: text/plain\r\n\
         content-length: {}\r\n\r\n{body}",
        body.len()
    )
}
