//! UDP, TCP and TLS (RFC 3261 section 18). Nothing here ever waits for one peer on behalf of another.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use rsipstack::sip::SipMessage;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::framing::{Frame, Framer};
use super::message::Incoming;
use crate::auth::Tls;
use crate::config::{Config, SetupError};
use crate::listen::{accept, listen};
use crate::sync::lock;
use crate::xcap::Identity;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a connection that no dialog uses stays open.
const IDLE: Duration = Duration::from_secs(64);

/// How a message came, and so how to get one back.
#[derive(Clone)]
pub enum Flow {
    Datagram(SocketAddr),
    Stream(Arc<Connection>),
}

pub struct Connection {
    pub remote: SocketAddr,
    pub secure: bool,
    pub certified: Option<Identity>,
    outgoing: mpsc::UnboundedSender<(Bytes, Option<OwnedSemaphorePermit>)>,
    /// For answers, in bytes. Requests need none, since a dialog has only one outstanding.
    room: Arc<Semaphore>,
}

/// Connections that we opened, by their address and, with TLS, the name that was verified.
type Dialled =
    HashMap<(SocketAddr, Option<String>), Arc<tokio::sync::Mutex<std::sync::Weak<Connection>>>>;

pub struct Transport {
    udp: UdpSocket,
    local: SocketAddr,
    tls_port: Option<u16>,
    advertised: Option<(String, Option<u16>)>,
    tls: Option<Arc<Tls>>,
    patience: Duration,
    incoming: mpsc::Sender<(SipMessage, Flow)>,
    dialled: Mutex<Dialled>,
}

impl Flow {
    pub fn remote(&self) -> SocketAddr {
        match self {
            Self::Datagram(remote) => *remote,
            Self::Stream(connection) => connection.remote,
        }
    }

    pub fn connection(&self) -> Option<&Arc<Connection>> {
        match self {
            Self::Datagram(_) => None,
            Self::Stream(connection) => Some(connection),
        }
    }

    pub fn protocol(&self) -> &'static str {
        self.connection().map_or("UDP", |connection| if connection.secure { "TLS" } else { "TCP" })
    }
}

impl Connection {
    pub fn is_open(&self) -> bool {
        !self.outgoing.is_closed()
    }

    pub async fn closed(&self) {
        self.outgoing.closed().await;
    }

    /// An answer for which there is no room is dropped, as the network might drop it.
    fn answer(&self, answer: Bytes) {
        if let Ok(room) = self.room.clone().try_acquire_many_owned(answer.len().max(256) as u32) {
            _ = self.outgoing.send((answer, Some(room)));
        }
    }
}

impl Transport {
    pub async fn bind(
        address: SocketAddr,
        config: &Config,
        tls: Option<Arc<Tls>>,
        incoming: mpsc::Sender<(SipMessage, Flow)>,
    ) -> Result<Arc<Self>, SetupError> {
        let failed = |address| {
            move |error| SetupError::other(format!("cannot listen for SIP on {address}: {error}"))
        };
        let (udp, tcp) = bind_both(address).await.map_err(failed(address))?;
        let secure = config
            .sip
            .tls_listen
            .map(|address| listen(address).map_err(failed(address)))
            .transpose()?;
        let local = udp.local_addr().map_err(failed(address))?;
        let tls_port =
            secure.as_ref().and_then(|listener| Some(listener.local_addr().ok()?.port()));
        tracing::info!(
            "SIP on {local}{}",
            tls_port.map(|port| format!(", with TLS on port {port}")).unwrap_or_default()
        );

        let advertised = config.sip.advertise.as_ref().map(|at| (at.host.clone(), at.port));
        let (patience, dialled) = (config.limits.header_timeout, Mutex::default());
        let transport =
            Arc::new(Self { udp, local, tls_port, advertised, tls, patience, incoming, dialled });
        tokio::spawn(transport.clone().receive_datagrams());
        tokio::spawn(transport.clone().accept_all(tcp, false));
        secure.map(|listener| tokio::spawn(transport.clone().accept_all(listener, true)));
        Ok(transport)
    }

    /// The host and port at which the other end of `flow` can reach us.
    pub fn own_address(&self, flow: &Flow) -> String {
        let tls_port = self.tls_port.filter(|_| flow.connection().is_some_and(|c| c.secure));
        if let Some((host, port)) = &self.advertised {
            return format!("{host}:{}", tls_port.or(*port).unwrap_or(self.local.port()));
        }
        // Connecting a UDP socket sends nothing, but picks the interface.
        let facing = || {
            let probe = std::net::UdpSocket::bind((self.local.ip(), 0)).ok()?;
            probe.connect(flow.remote()).and_then(|()| probe.local_addr()).ok()
        };
        let ip = self.local.ip().is_unspecified().then(facing).flatten().unwrap_or(self.local).ip();
        SocketAddr::new(ip.to_canonical(), tls_port.unwrap_or(self.local.port())).to_string()
    }

    pub fn respond(&self, request: &Incoming, response: Bytes) {
        match &request.flow {
            Flow::Datagram(_) => _ = self.udp.try_send_to(&response, request.reply_address()),
            Flow::Stream(connection) => connection.answer(response),
        }
    }

    pub async fn send(&self, flow: &Flow, message: Bytes) -> io::Result<()> {
        match flow {
            Flow::Datagram(remote) => self.udp.send_to(&message, remote).await.map(drop),
            Flow::Stream(connection) => connection
                .outgoing
                .send((message, None))
                .map_err(|_| io::ErrorKind::BrokenPipe.into()),
        }
    }

    /// An address of `host` that our UDP socket can reach too, if there is one.
    pub async fn resolve(&self, host: &str, port: u16) -> io::Result<SocketAddr> {
        let addresses = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await?;
        let best = addresses.min_by_key(|address| address.is_ipv4() != self.local.is_ipv4());
        best.ok_or_else(|| io::ErrorKind::HostUnreachable.into())
    }

    /// A connection to `remote`, shared with other dialogs. With `tls_name`, it is secure.
    pub async fn dial(
        self: &Arc<Self>,
        remote: SocketAddr,
        tls_name: Option<&str>,
    ) -> io::Result<Flow> {
        let slot = {
            let mut dialled = lock(&self.dialled);
            if dialled.len() == dialled.capacity() {
                let is_used = |slot: &Arc<tokio::sync::Mutex<std::sync::Weak<Connection>>>| {
                    Arc::strong_count(slot) > 1
                        || slot.try_lock().is_ok_and(|c| c.strong_count() > 0)
                };
                dialled.retain(|_, slot| is_used(slot));
            }
            dialled.entry((remote, tls_name.map(String::from))).or_default().clone()
        };
        let dialling = async {
            let mut slot = slot.lock().await;
            if let Some(connection) = slot.upgrade().filter(|connection| connection.is_open()) {
                return Ok(Flow::Stream(connection));
            }
            let stream = TcpStream::connect(remote).await?;
            stream.set_nodelay(true)?;
            let connection = match (tls_name, &self.tls) {
                (None, _) => self.adopt(stream, remote, false, None),
                (Some(name), Some(tls)) => {
                    self.adopt(tls.connect(name, stream).await?, remote, true, None)
                }
                (Some(_), None) => return Err(io::Error::other("TLS is not configured")),
            };
            *slot = Arc::downgrade(&connection);
            Ok(Flow::Stream(connection))
        };
        timeout(CONNECT_TIMEOUT, dialling).await?
    }

    async fn receive_datagrams(self: Arc<Self>) {
        let mut buffer = vec![0; 65_535];
        loop {
            if let Ok((length, source)) = self.udp.recv_from(&mut buffer).await
                && let Some(message) = parse(&buffer[..length])
            {
                _ = self.incoming.send((message, Flow::Datagram(source))).await;
            }
        }
    }

    async fn accept_all(self: Arc<Self>, listener: TcpListener, secure: bool) {
        loop {
            let ((stream, remote), transport) = (accept(&listener).await, self.clone());
            tokio::spawn(async move {
                match transport.tls.as_ref().filter(|_| secure) {
                    None => _ = transport.adopt(stream, remote, false, None),
                    Some(tls) => {
                        if let Ok(Ok((stream, certified))) =
                            timeout(transport.patience, tls.accept(stream)).await
                        {
                            transport.adopt(stream, remote, true, certified);
                        }
                    }
                }
            });
        }
    }

    fn adopt(
        self: &Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        remote: SocketAddr,
        secure: bool,
        certified: Option<Identity>,
    ) -> Arc<Connection> {
        let (outgoing, mut queue) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(ANSWER_ROOM));
        let connection = Arc::new(Connection { remote, secure, certified, outgoing, room });
        let (transport, own) = (self.clone(), connection.clone());
        tokio::spawn(async move {
            let (reader, mut writer) = tokio::io::split(stream);
            let writing = async {
                while let Some((message, _room)) = queue.recv().await {
                    let write =
                        async { writer.write_all(&message).await.and(writer.flush().await) };
                    timeout(transport.patience, write).await??;
                }
                Ok(())
            };
            let ended: io::Result<()> = tokio::select! {
                ended = transport.read_stream(reader, &own) => ended,
                ended = writing => ended,
            };
            tracing::debug!(%remote, "SIP connection closed: {ended:?}");
        });
        connection
    }

    async fn read_stream(
        &self,
        mut reader: impl AsyncRead + Unpin,
        connection: &Arc<Connection>,
    ) -> io::Result<()> {
        let (mut framer, mut deadline) = (Framer::default(), None);
        loop {
            while let Some(frame) = framer.next()? {
                deadline = None;
                match frame {
                    Frame::KeepAlive => connection.answer(Bytes::from_static(b"\r\n")),
                    Frame::Message(bytes) => {
                        let message = parse(&bytes).ok_or(io::ErrorKind::InvalidData)?;
                        _ = self.incoming.send((message, Flow::Stream(connection.clone()))).await;
                    }
                }
            }
            let is_idle = framer.is_empty();
            let until = match is_idle {
                true => Instant::now() + IDLE,
                false => *deadline.get_or_insert_with(|| Instant::now() + self.patience),
            };
            match timeout_at(until, reader.read_buf(framer.space())).await {
                Ok(Ok(0)) => return Ok(()),
                Ok(read) => _ = read?,
                Err(_) if is_idle && Arc::strong_count(connection) > 1 => {}
                Err(elapsed) => return Err(elapsed.into()),
            }
        }
    }
}

/// Enough for the answers to all the requests that one proxy can have with us at once.
const ANSWER_ROOM: usize = 1024 * 1024;

/// UDP and TCP on one port. If any port will do, the first that is free for both.
async fn bind_both(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let mut attempts = if address.port() == 0 { 16 } else { 1 };
    loop {
        let tcp = listen(address)?;
        attempts -= 1;
        match UdpSocket::bind(tcp.local_addr()?).await {
            Ok(udp) => {
                // Thousands of subscribers answer at once. The system may grant less.
                _ = socket2::SockRef::from(&udp).set_recv_buffer_size(8 << 20);
                return Ok((udp, tcp));
            }
            Err(error) if attempts == 0 => return Err(error),
            Err(_) => {}
        }
    }
}

/// A fault in the parser must cost one message, not the listener.
fn parse(bytes: &[u8]) -> Option<SipMessage> {
    std::panic::catch_unwind(|| SipMessage::try_from(bytes).ok()).ok().flatten()
}
