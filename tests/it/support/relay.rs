use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::watch;

/// A TCP relay on loopback that a test can cut.
pub struct Relay {
    pub port: u16,
    /// `HOST:PORT`, or the path of a Unix socket. `None` while the relay is cut.
    upstream: watch::Sender<Option<Arc<str>>>,
}

impl Relay {
    /// Starts out cut, so that its port is known before what it leads to.
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (upstream, receiver) = watch::channel(None::<Arc<str>>);
        let port = listener.local_addr().unwrap().port();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut receiver = receiver.clone();
                let Some(target) = receiver.borrow_and_update().clone() else { continue };
                tokio::spawn(async move {
                    tokio::select! {
                        _ = connect(client, &target) => {}
                        _ = receiver.changed() => {}
                    }
                });
            }
        });
        Self { port, upstream }
    }

    pub fn lead_to(&self, upstream: &str) {
        self.upstream.send_replace(Some(upstream.into()));
    }

    /// Sends new connections elsewhere, and leaves the old ones be.
    pub fn divert_to(&self, upstream: &str) {
        self.upstream.send_if_modified(|target| {
            *target = Some(upstream.into());
            false
        });
    }

    pub fn cut(&self) {
        self.upstream.send_replace(None);
    }
}

async fn connect(client: TcpStream, target: &str) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    if target.starts_with('/') {
        pipe(client, UnixStream::connect(target).await?).await
    } else {
        pipe(client, TcpStream::connect(target).await?).await
    }
}

async fn pipe(mut a: TcpStream, mut b: impl AsyncRead + AsyncWrite + Unpin) -> std::io::Result<()> {
    tokio::io::copy_bidirectional(&mut a, &mut b).await.map(drop)
}
