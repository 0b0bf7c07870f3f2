//! One TCP or TLS connection: a task that reads messages from it, and writes what is queued for it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::protocol::endpoint::{Endpoint, Transport};
use super::protocol::framing::{Frame, Framer};
use super::protocol::message::Message;
use crate::xcap::Identity;

/// How long a connection that no dialog uses stays open.
const IDLE_TIMEOUT: Duration = Duration::from_secs(64);

/// How many bytes of responses may wait to be written. It is enough for all the requests that one
/// proxy can have with us at once.
const MAX_QUEUED_RESPONSES: usize = 4 * 1024 * 1024;

/// Messages that are waiting share one write, until it is this long.
const WRITE_TOGETHER: usize = 16 * 1024;

/// The way that a message came, and so the way to send one back.
#[derive(Clone)]
pub enum Flow {
    Datagram(SocketAddr),
    Stream(Arc<Connection>),
}

pub struct Received {
    pub message: Message,
    pub flow: Flow,
}

pub struct Connection {
    pub remote: Endpoint,
    /// The identity in the certificate at the other end, if it showed one.
    certified: Option<Identity>,
    queue: mpsc::UnboundedSender<Queued>,
    /// Counts the bytes of queued responses. Requests need no limit, since a dialog has only one
    /// outstanding.
    response_budget: Arc<Semaphore>,
}

struct Queued {
    message: Bytes,
    /// Returns to the budget when the message has been written.
    _budget: Option<OwnedSemaphorePermit>,
}

impl Flow {
    pub fn remote(&self) -> Endpoint {
        match self {
            Self::Datagram(address) => Endpoint { address: *address, transport: Transport::Udp },
            Self::Stream(connection) => connection.remote,
        }
    }

    /// The identity in the certificate at the other end.
    pub fn certified(&self) -> Option<&Identity> {
        self.connection()?.certified.as_ref()
    }

    pub fn connection(&self) -> Option<&Arc<Connection>> {
        match self {
            Self::Datagram(_) => None,
            Self::Stream(connection) => Some(connection),
        }
    }
}

impl Connection {
    /// Starts the connection's task, which passes each message to `received`. It closes the
    /// connection if reading or writing one message takes longer than `stall_timeout`.
    pub fn spawn(
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        remote: Endpoint,
        certified: Option<Identity>,
        received: mpsc::Sender<Received>,
        stall_timeout: Duration,
    ) -> Arc<Self> {
        let (queue, queued) = mpsc::unbounded_channel();
        let response_budget = Arc::new(Semaphore::new(MAX_QUEUED_RESPONSES));
        let connection = Arc::new(Self { remote, certified, queue, response_budget });
        let in_task = connection.clone();
        tokio::spawn(async move {
            let (reader, writer) = tokio::io::split(stream);
            let ended = tokio::select! {
                ended = in_task.read_all(reader, received, stall_timeout) => ended,
                ended = write_all(writer, queued, stall_timeout) => ended,
            };
            tracing::debug!(remote = %remote.address, "SIP connection closed: {ended:?}");
        });
        connection
    }

    pub fn is_open(&self) -> bool {
        !self.queue.is_closed()
    }

    pub async fn closed(&self) {
        self.queue.closed().await;
    }

    pub fn send_request(&self, message: Bytes) -> io::Result<()> {
        let queued = Queued { message, _budget: None };
        self.queue.send(queued).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// If the other end has stopped reading, the response is dropped, as a network might drop it.
    pub fn send_response(&self, message: Bytes) {
        let cost = message.len().max(256) as u32;
        if let Ok(budget) = self.response_budget.clone().try_acquire_many_owned(cost) {
            _ = self.queue.send(Queued { message, _budget: Some(budget) });
        }
    }

    async fn read_all(
        self: &Arc<Self>,
        mut reader: impl AsyncRead + Unpin,
        received: mpsc::Sender<Received>,
        stall_timeout: Duration,
    ) -> io::Result<()> {
        let mut framer = Framer::default();
        let mut message_deadline = None;
        loop {
            while let Some(frame) = framer.poll_frame().map_err(io::Error::other)? {
                message_deadline = None;
                let flow = Flow::Stream(self.clone());
                match frame {
                    Frame::KeepAlive => self.send_response(Bytes::from_static(b"\r\n")),
                    Frame::Message(message) => {
                        _ = received.send(Received { message, flow }).await;
                    }
                }
            }
            let is_idle = framer.is_between_messages();
            let deadline = match is_idle {
                true => Instant::now() + IDLE_TIMEOUT,
                false => *message_deadline.get_or_insert_with(|| Instant::now() + stall_timeout),
            };
            match timeout_at(deadline, reader.read_buf(framer.read_buffer())).await {
                Ok(Ok(0)) => return Ok(()),
                Ok(read) => _ = read?,
                // Any reference besides this task's own means that a dialog uses the connection.
                Err(_) if is_idle && Arc::strong_count(self) > 1 => {}
                Err(elapsed) => return Err(elapsed.into()),
            }
        }
    }
}

async fn write_all(
    mut writer: impl AsyncWrite + Unpin,
    mut queue: mpsc::UnboundedReceiver<Queued>,
    stall_timeout: Duration,
) -> io::Result<()> {
    while let Some(first) = queue.recv().await {
        let (mut length, mut batch) = (first.message.len(), vec![first]);
        while length < WRITE_TOGETHER
            && let Ok(next) = queue.try_recv()
        {
            length += next.message.len();
            batch.push(next);
        }
        let writing = async {
            let messages = Vec::from_iter(batch.iter().map(|queued| &queued.message[..]));
            writer.write_all(&messages.concat()).await?;
            writer.flush().await
        };
        timeout(stall_timeout, writing).await??;
    }
    Ok(())
}
