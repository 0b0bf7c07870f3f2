//! Accepting connections, and ending them in good order.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONNECTION;
use axum::http::{HeaderValue, Request};
use axum::response::Response;
use futures_util::FutureExt;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::observe;
use crate::auth::Tls;
use crate::config::Limits;
use crate::listen::accept;
use crate::xcap::Identity;

/// How long the rest of a refused request is read and thrown away. Closing with it unread would
/// reset the connection, and the client might never see why it was refused.
const LINGER: Duration = Duration::from_secs(2);

pub struct Server {
    pub router: Router,
    pub tls: Option<Arc<Tls>>,
    pub limits: Limits,
    pub stopping: CancellationToken,
}

/// What is known of a connection.
pub struct ConnectionInfo {
    pub remote: SocketAddr,
    pub local: SocketAddr,
    pub secure: bool,
    /// The identity in the client's TLS certificate.
    pub certified: Option<Identity>,
}

impl Server {
    /// Serves until `stopping`. The result can be waited on for the requests still in flight.
    pub async fn run(self, listener: TcpListener) -> TaskTracker {
        let (server, connections) = (Arc::new(self), TaskTracker::new());
        while let Some((stream, remote)) =
            server.stopping.run_until_cancelled(accept(&listener)).await
        {
            let server = server.clone();
            connections.spawn(async move {
                if let Err(error) = server.connect(stream, remote).await {
                    tracing::debug!(%remote, "connection failed: {error}");
                }
            });
        }
        connections.close();
        connections
    }

    async fn connect(&self, stream: TcpStream, remote: SocketAddr) -> std::io::Result<()> {
        // A client that stops reading, or is out of coverage, does not keep its answer for ever.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(
            self.limits.body_timeout.min(Duration::from_secs(86_400)),
        ))?;
        let connection_info =
            ConnectionInfo { remote, local: stream.local_addr()?, secure: false, certified: None };
        match &self.tls {
            None => self.serve(stream, connection_info).await,
            Some(tls) => {
                let (stream, certified) =
                    timeout(self.limits.header_timeout, tls.accept(stream)).await??;
                self.serve(stream, ConnectionInfo { secure: true, certified, ..connection_info })
                    .await
            }
        }
    }

    async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        connection_info: ConnectionInfo,
    ) -> std::io::Result<()> {
        let (router, connection_info) =
            (TowerToHyperService::new(self.router.clone()), Arc::new(connection_info));
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(connection_info.clone());
            let router = router.clone();
            let has_body = !request.body().is_end_stream();
            let serve = move |request| {
                router
                    .call(request)
                    .map(move |Ok(response)| close_if_body_unread(response, has_body))
            };
            Box::pin(observe::around(request, serve).map(Ok::<_, Infallible>))
        });
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.limits.header_timeout)
            // A client may close its side once it has sent the request. This also keeps hyper from
            // cancelling a write whose client has gone.
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service);
        let outcome = tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = self.stopping.cancelled() => {
                std::pin::Pin::new(&mut connection).graceful_shutdown();
                (&mut connection).await
            }
        };

        let parts = connection.into_parts();
        let mut stream = parts.io.into_inner();
        let has_partial_headers =
            outcome.is_err_and(|error| error.is_timeout()) && !parts.read_buf.is_empty();
        let close = async {
            if has_partial_headers {
                stream.write_all(header_timeout_response().as_bytes()).await?;
            }
            stream.shutdown().await?;
            let mut sink = tokio::io::sink();
            let rest = tokio::io::copy(&mut stream, &mut sink);
            self.stopping.run_until_cancelled(rest).await.transpose().map(drop)
        };
        timeout(LINGER, close).await.unwrap_or(Ok(()))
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
