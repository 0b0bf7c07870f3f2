//! What connections of both versions of HTTP share: the way to a handler, and an orderly end.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::response::Response;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::connection_info::ConnectionInfo;
use super::{Routes, observe};
use crate::auth::Tls;
use crate::config::Limits;

/// How long the rest of a refused request is read and thrown away. Closing with it unread would
/// reset the connection, and the client might never see why it was refused.
pub(super) const LINGER: Duration = Duration::from_secs(2);

pub struct Server {
    pub routes: Routes,
    pub tls: Option<Arc<Tls>>,
    pub limits: Limits,
    pub stopping: CancellationToken,
}

impl Server {
    /// The way of every request, whichever version of HTTP has brought it.
    pub(super) fn respond(
        &self,
        mut request: Request,
        connection_info: Arc<ConnectionInfo>,
    ) -> impl Future<Output = Response> + use<> {
        request.extensions_mut().insert(connection_info);
        observe::around(request, &self.routes)
    }

    /// Writes `last_words`, closes our side, and lingers until the client has closed its own.
    pub(super) async fn close(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        last_words: &[u8],
    ) -> std::io::Result<()> {
        let close = async {
            stream.write_all(last_words).await?;
            stream.shutdown().await?;
            let mut sink = tokio::io::sink();
            let rest = tokio::io::copy(&mut stream, &mut sink);
            self.stopping.run_until_cancelled(rest).await.transpose().map(drop)
        };
        timeout(LINGER, close).await.unwrap_or(Ok(()))
    }
}
