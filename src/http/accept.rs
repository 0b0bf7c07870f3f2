//! Accepting connections, and handing each to the version of HTTP that it speaks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::TaskTracker;

use super::connection::Server;
use super::connection_info::ConnectionInfo;
use super::{http1, http2};
use crate::auth::Protocol;
use crate::listen::accept;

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

    /// The handshake and each protocol are boxed, so that a connection holds the memory of only the
    /// one that it is using.
    async fn connect(
        self: &Arc<Self>,
        stream: TcpStream,
        remote: SocketAddr,
    ) -> std::io::Result<()> {
        // A client that stops reading, or is out of coverage, does not keep its answer for ever.
        #[cfg(target_os = "linux")]
        socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(
            self.limits.body_timeout.min(Duration::from_secs(86_400)),
        ))?;
        let connection_info = ConnectionInfo {
            remote,
            local: stream.local_addr()?,
            secure: false,
            certified: None,
            has_been_admitted: false.into(),
            due_back: None.into(),
        };
        let Some(tls) = &self.tls else {
            return Box::pin(http1::serve(self, stream, connection_info.into())).await;
        };
        let handshake = Box::pin(tls.accept(Protocol::Http, stream, self.limits.header_timeout));
        let serving = {
            let (stream, certified) = handshake.await?;
            let connection_info = ConnectionInfo { secure: true, certified, ..connection_info };
            match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => http2::serve(self, Box::new(stream), connection_info.into()).boxed(),
                _ => http1::serve(self, Box::new(stream), connection_info.into()).boxed(),
            }
        };
        serving.await
    }
}
