//! The sockets for UDP, TCP and TLS (RFC 3261 section 18). A slow peer never delays another one.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::connection::{Connection, Flow, Received};
use super::protocol::endpoint::{Endpoint, Transport};
use super::protocol::message::Message;
use super::protocol::request::Request;
use crate::auth::{PeerTls, Protocol, Tls};
use crate::config::{Config, SetupError};
use crate::listen::{accept, listen};
use crate::sync::lock;
use crate::xcap::Identity;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Sockets {
    udp: UdpSocket,
    local: SocketAddr,
    tls_port: Option<u16>,
    /// The host and port of `sip.advertise`.
    advertised: Option<(String, Option<u16>)>,
    tls: Option<Arc<Tls>>,
    stall_timeout: Duration,
    received: mpsc::Sender<Received>,
    /// Connections that we opened.
    outgoing: Mutex<HashMap<ConnectionKey, ConnectionSlot>>,
}

/// How to secure a connection that we open.
#[derive(Clone, Copy)]
pub struct Security<'a> {
    /// The name that the certificate of the other end must have.
    pub name: &'a str,
    /// A peer has authorities of its own, and may be shown another certificate than `[tls]`'s.
    pub peer: Option<&'a PeerTls>,
}

/// The address and, with TLS, the name that was verified and the address in memory of the peer.
type ConnectionKey = (SocketAddr, Option<(String, Option<usize>)>);

/// It is locked while a connection is being made, so that all who need one share the same.
type ConnectionSlot = Arc<tokio::sync::Mutex<Weak<Connection>>>;

impl Sockets {
    /// Starts listening, and passes each message that arrives to `received`.
    pub async fn bind(
        address: SocketAddr,
        config: &Config,
        tls: Option<Arc<Tls>>,
        received: mpsc::Sender<Received>,
    ) -> Result<Arc<Self>, SetupError> {
        let failed = |address| {
            move |error| SetupError::other(format!("cannot listen for SIP on {address}: {error}"))
        };
        let (udp, tcp_listener) = bind_udp_and_tcp(address).await.map_err(failed(address))?;
        let tls_listener = match config.sip.tls_listen {
            Some(address) => Some(listen(address).map_err(failed(address))?),
            None => None,
        };
        let local = udp.local_addr().map_err(failed(address))?;
        let tls_port =
            tls_listener.as_ref().and_then(|listener| Some(listener.local_addr().ok()?.port()));
        match tls_port {
            Some(port) => tracing::info!("SIP on {local}, with TLS on port {port}"),
            None => tracing::info!("SIP on {local}"),
        }

        let sockets = Arc::new(Self {
            udp,
            local,
            tls_port,
            advertised: config.sip.advertise.as_ref().map(|at| (at.host.clone(), at.port)),
            tls: tls.clone(),
            stall_timeout: config.limits.header_timeout,
            received,
            outgoing: Mutex::default(),
        });
        tokio::spawn(sockets.clone().receive_datagrams());
        tokio::spawn(sockets.clone().accept_tcp(tcp_listener));
        if let Some((listener, tls)) = tls_listener.zip(tls) {
            tokio::spawn(sockets.clone().accept_tls(listener, tls));
        }
        Ok(sockets)
    }

    /// The host and port at which `remote` can reach us.
    pub fn own_address(&self, remote: Endpoint) -> String {
        let tls_port = self.tls_port.filter(|_| remote.transport == Transport::Tls);
        if let Some((host, port)) = &self.advertised {
            return format!("{host}:{}", tls_port.or(*port).unwrap_or(self.local.port()));
        }
        // Connecting a UDP socket sends nothing, but makes the system pick the interface.
        let interface = || {
            let probe = std::net::UdpSocket::bind((self.local.ip(), 0)).ok()?;
            probe.connect(self.for_udp(remote.address)).and_then(|()| probe.local_addr()).ok()
        };
        let own = self.local.ip().is_unspecified().then(interface).flatten().unwrap_or(self.local);
        SocketAddr::new(own.ip().to_canonical(), tls_port.unwrap_or(self.local.port())).to_string()
    }

    /// Our `Contact` header for `remote`.
    pub fn contact(&self, remote: Endpoint, uses_sips: bool) -> String {
        let address = self.own_address(remote);
        match remote.transport {
            Transport::Udp => format!("<sip:gms@{address}>"),
            Transport::Tcp => format!("<sip:gms@{address};transport=tcp>"),
            Transport::Tls if uses_sips => format!("<sips:gms@{address}>"),
            Transport::Tls => format!("<sip:gms@{address};transport=tls>"),
        }
    }

    pub fn send_response(&self, request: &Request, flow: &Flow, response: Bytes) {
        match flow {
            Flow::Datagram(_) => {
                _ = self.udp.try_send_to(&response, self.for_udp(request.reply_address))
            }
            Flow::Stream(connection) => connection.send_response(response),
        }
    }

    pub async fn send_request(&self, flow: &Flow, request: Bytes) -> io::Result<()> {
        match flow {
            Flow::Datagram(remote) => {
                self.udp.send_to(&request, self.for_udp(*remote)).await.map(drop)
            }
            Flow::Stream(connection) => connection.send_request(request),
        }
    }

    /// A connection to `address`, shared with other dialogs. With `security` it uses TLS.
    pub async fn connect(
        &self,
        address: SocketAddr,
        security: Option<Security<'_>>,
    ) -> io::Result<Flow> {
        let slot = self.slot_for(address, security);
        let connecting = async {
            let mut slot = slot.lock().await;
            if let Some(connection) = slot.upgrade().filter(|connection| connection.is_open()) {
                return Ok(Flow::Stream(connection));
            }
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            let connection = match (security, &self.tls) {
                (None, _) => self.serve(stream, address, Transport::Tcp, None),
                (Some(Security { name, peer: Some(peer) }), _) => {
                    self.serve(peer.connect(name, stream).await?, address, Transport::Tls, None)
                }
                (Some(Security { name, peer: None }), Some(tls)) => {
                    let (stream, certified) = tls.connect(name, stream).await?;
                    self.serve(stream, address, Transport::Tls, certified)
                }
                (Some(_), None) => return Err(io::Error::other("TLS is not configured")),
            };
            *slot = Arc::downgrade(&connection);
            Ok(Flow::Stream(connection))
        };
        timeout(CONNECT_TIMEOUT, connecting).await?
    }

    /// An IPv6 socket reaches an IPv4 host by its mapped address.
    fn for_udp(&self, address: SocketAddr) -> SocketAddr {
        match address {
            SocketAddr::V4(v4) if self.local.is_ipv6() => {
                (v4.ip().to_ipv6_mapped(), v4.port()).into()
            }
            _ => address,
        }
    }

    fn slot_for(&self, address: SocketAddr, security: Option<Security<'_>>) -> ConnectionSlot {
        let mut outgoing = lock(&self.outgoing);
        // Before the table has to grow, drop the slots of connections that have closed.
        if outgoing.len() == outgoing.capacity() {
            outgoing.retain(|_, slot| {
                Arc::strong_count(slot) > 1
                    || slot.try_lock().is_ok_and(|connection| connection.strong_count() > 0)
            });
        }
        let tls = security.map(|Security { name, peer }| {
            (name.into(), peer.map(|peer| std::ptr::from_ref(peer).addr()))
        });
        outgoing.entry((address, tls)).or_default().clone()
    }

    async fn receive_datagrams(self: Arc<Self>) {
        let mut buffer = vec![0; 65_535];
        loop {
            if let Ok((length, source)) = self.udp.recv_from(&mut buffer).await
                && let Some(message) = Message::parse(&buffer[..length])
            {
                _ = self
                    .received
                    .send(Received { message, flow: Flow::Datagram(canonical(source)) })
                    .await;
            }
        }
    }

    async fn accept_tcp(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (stream, address) = accept(&listener).await;
            self.serve(stream, address, Transport::Tcp, None);
        }
    }

    async fn accept_tls(self: Arc<Self>, listener: TcpListener, tls: Arc<Tls>) {
        loop {
            let (stream, address) = accept(&listener).await;
            let (sockets, tls) = (self.clone(), tls.clone());
            tokio::spawn(async move {
                let handshake = tls.accept(Protocol::Sip, stream, sockets.stall_timeout).await;
                if let Ok((stream, certified)) = handshake {
                    sockets.serve(stream, address, Transport::Tls, certified);
                }
            });
        }
    }

    fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        address: SocketAddr,
        transport: Transport,
        certified: Option<Identity>,
    ) -> Arc<Connection> {
        let remote = Endpoint { address: canonical(address), transport };
        Connection::spawn(stream, remote, certified, self.received.clone(), self.stall_timeout)
    }
}

/// An IPv6 listener sees an IPv4 peer as `::ffff:a.b.c.d`. That peer calls itself `a.b.c.d`.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Binds both to one port. If any port will do, it is the first that is free for both.
async fn bind_udp_and_tcp(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let mut attempts = if address.port() == 0 { 16 } else { 1 };
    loop {
        let tcp = listen(address)?;
        attempts -= 1;
        match UdpSocket::bind(tcp.local_addr()?).await {
            Ok(udp) => {
                // Thousands of subscribers answer at once. The system may grant a smaller buffer.
                _ = socket2::SockRef::from(&udp).set_recv_buffer_size(8 << 20);
                return Ok((udp, tcp));
            }
            Err(error) if attempts == 0 => return Err(error),
            Err(_) => {}
        }
    }
}
