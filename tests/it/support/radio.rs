//! A SIP user agent that does only what a test tells it to, over UDP, TCP or TLS.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::fixtures::resource_lists;
use super::{Gms, text};

pub struct Radio {
    pub address: SocketAddr,
    pub token: Option<String>,
    /// These replace the usual headers of the same name. An empty one is left out.
    pub headers: Vec<(&'static str, String)>,
    pub cseq: u32,
    pub last_request: String,
    out: UnboundedSender<String>,
    protocol: &'static str,
    arrivals: UnboundedSender<Message>,
    inbox: UnboundedReceiver<Message>,
    early: VecDeque<Message>,
    call_id: String,
    to: String,
    last_notify: u32,
    listening: Option<tokio::task::AbortHandle>,
}

#[derive(Debug, Clone)]
pub struct Message {
    pub head: String,
    pub body: String,
    pub protocol: &'static str,
    back: UnboundedSender<String>,
}

impl Radio {
    /// A radio of `user`'s, which sends by UDP and also listens on TCP.
    pub async fn new(gms: &Gms, user: &str) -> Self {
        Self::bound("127.0.0.1", gms.sip_address(), Some(gms.succeed(&["token", user]))).await
    }

    pub async fn bound(host: &str, server: SocketAddr, token: Option<String>) -> Self {
        let (udp, tcp) = loop {
            let tcp = TcpListener::bind((host, 0)).await.unwrap();
            if let Ok(udp) = UdpSocket::bind(tcp.local_addr().unwrap()).await {
                break (Arc::new(udp), tcp);
            }
        };
        let (address, (arrivals, inbox)) = (udp.local_addr().unwrap(), unbounded_channel());
        let (out, accepted, received) =
            (datagrams(&udp, server), arrivals.clone(), arrivals.clone());
        let listening = tokio::spawn(async move {
            while let Ok((stream, _)) = tcp.accept().await {
                attach(stream, "TCP", accepted.clone());
            }
        });
        tokio::spawn(async move {
            let mut buffer = vec![0; 65_535];
            while let Ok((length, from)) = udp.recv_from(&mut buffer).await {
                let whole = text(&buffer[..length]);
                let (head, body) = whole.split_once("\r\n\r\n").unwrap();
                let back = datagrams(&udp, from);
                _ = received.send(Message {
                    head: head.into(),
                    body: body.into(),
                    protocol: "UDP",
                    back,
                });
            }
        });
        Self {
            address,
            token,
            headers: Vec::new(),
            cseq: 0,
            last_request: String::new(),
            out,
            protocol: "UDP",
            arrivals,
            inbox,
            early: VecDeque::new(),
            call_id: format!("{:x}", rand::random::<u64>()),
            to: "<sip:gms@police.example>".into(),
            last_notify: 0,
            listening: Some(listening.abort_handle()),
        }
    }

    pub async fn over_tcp(self, gms: &Gms) -> Self {
        self.over(TcpStream::connect(gms.sip_address()).await.unwrap(), "TCP")
    }

    pub fn over(
        self,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        protocol: &'static str,
    ) -> Self {
        Self { out: attach(stream, protocol, self.arrivals.clone()), protocol, ..self }
    }

    pub fn without_tcp(mut self) -> Self {
        self.listening.take().unwrap().abort();
        self
    }

    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.set(name, value);
        self
    }

    pub fn set(&mut self, name: &'static str, value: impl Into<String>) {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value.into()));
    }

    /// Subscribes or refreshes, and returns the response. With no URIs, there is no list.
    pub async fn ask(&mut self, uris: &[&str]) -> Message {
        let (kind, body) = subscribe_body(uris, self.token.as_deref());
        self.request("SUBSCRIBE", &kind, &body).await
    }

    /// Returns the first NOTIFY.
    pub async fn subscribe(&mut self, uris: &[&str]) -> Message {
        self.ask(uris).await.is(200);
        self.notified().await
    }

    pub async fn request(&mut self, method: &str, content_type: &str, body: &str) -> Message {
        self.cseq += 1;
        let Self { address, protocol, call_id, cseq, .. } = self;
        let usual = [
            ("Via", format!("SIP/2.0/{protocol} {address};branch=z9hG4bK{call_id}-{cseq}")),
            ("From", "\"Radio\" <sip:radio@ims.example>;tag=radio".into()),
            ("To", self.to.clone()),
            ("Call-ID", call_id.clone()),
            ("CSeq", format!("{cseq} {method}")),
            ("Contact", format!("<sip:radio@{address}>")),
            ("Event", "xcap-diff".into()),
            ("Content-Type", content_type.into()),
            ("Content-Length", body.len().to_string()),
        ];
        let kept = usual.iter().filter(|(name, _)| self.headers.iter().all(|(own, _)| own != name));
        let lines = kept.chain(&self.headers).filter(|(_, value)| !value.is_empty());
        let head: String = lines.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        self.last_request = format!("{method} sip:gms@police.example SIP/2.0\r\n{head}\r\n{body}");
        let response = self.repeat().await;
        if method == "SUBSCRIBE" && response.status() == Some(200) {
            self.to = response.header("To").into();
        }
        response
    }

    /// Sends the last request again.
    pub async fn repeat(&mut self) -> Message {
        self.send(&self.last_request);
        loop {
            match self.arrival().await {
                response if response.status().is_some() => return response,
                request => self.early.push_back(request),
            }
        }
    }

    pub fn send(&self, text: &str) {
        self.out.send(text.into()).unwrap();
    }

    /// The next NOTIFY, not yet answered. Retransmissions are passed over.
    pub async fn next(&mut self) -> Message {
        loop {
            let notify = self.next_or_repeat().await;
            assert!(notify.cseq() >= self.last_notify, "{notify:?}");
            if std::mem::replace(&mut self.last_notify, notify.cseq()) < notify.cseq() {
                return notify;
            }
        }
    }

    pub async fn next_or_repeat(&mut self) -> Message {
        let notify = match self.early.pop_front() {
            Some(notify) => notify,
            None => self.arrival().await,
        };
        assert!(notify.head.starts_with("NOTIFY "), "{notify:?}");
        assert_eq!((notify.header("Call-ID"), notify.header("From")), (&*self.call_id, &*self.to));
        notify
    }

    pub async fn notified(&mut self) -> Message {
        let notify = self.next().await;
        notify.answer(200);
        notify
    }

    /// Whether nothing has come so far.
    pub fn is_undisturbed(&self) -> bool {
        self.early.is_empty() && self.inbox.is_empty()
    }

    async fn arrival(&mut self) -> Message {
        let arrival = tokio::time::timeout(Duration::from_secs(60), self.inbox.recv()).await;
        arrival.expect("no SIP message came").unwrap()
    }
}

/// The content type and body of a SUBSCRIBE, as an MCPTT client or server sends them.
pub fn subscribe_body(uris: &[&str], token: Option<&str>) -> (String, String) {
    let entries: String =
        uris.iter().map(|uri| format!("<entry uri='{}'/>", uri.replace('\'', "&apos;"))).collect();
    let list = (!uris.is_empty()).then(|| {
        ("application/resource-lists+xml", resource_lists(&format!("<list>{entries}</list>")))
    });
    let Some(token) = token else {
        let (kind, list) = list.unwrap_or_default();
        return (kind.into(), list);
    };
    let info = format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params><mcptt-access-token>\
         <mcpttString>{token}</mcpttString></mcptt-access-token></mcptt-Params></mcpttinfo>"
    );
    let parts = list.into_iter().chain([("application/vnd.3gpp.mcptt-info+xml", info)]);
    let parts: String = parts
        .map(|(kind, content)| format!("--=b\r\nContent-Type: {kind}\r\n\r\n{content}\r\n"))
        .collect();
    ("multipart/mixed;boundary==b".into(), parts + "--=b--\r\n")
}

impl Message {
    pub fn status(&self) -> Option<u16> {
        self.head.strip_prefix("SIP/2.0 ")?[..3].parse().ok()
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status(), Some(status), "{}", self.head);
        self
    }

    pub fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    pub fn cseq(&self) -> u32 {
        self.header("CSeq").split(' ').next().unwrap().parse().unwrap()
    }

    pub fn state(&self) -> &str {
        self.header("Subscription-State")
    }

    pub fn answer(&self, status: u16) {
        _ = self.back.send(answer_to(&self.head, status));
    }

    /// Each document as `sel previous new`, with `-` for an ETag that is absent.
    pub fn documents(&self) -> Vec<String> {
        let diff = roxmltree::Document::parse(&self.body).unwrap();
        let documents = diff.root_element().children().filter(|node| node.has_tag_name("document"));
        documents
            .map(|node| {
                ["sel", "previous-etag", "new-etag"]
                    .map(|a| node.attribute(a).unwrap_or("-"))
                    .join(" ")
            })
            .collect()
    }
}

pub fn answer_to(head: &str, status: u16) -> String {
    let is_echoed = |line: &&str| {
        ["Via:", "From:", "To:", "Call-ID:", "CSeq:"].iter().any(|name| line.starts_with(name))
    };
    let echoed: String = head.lines().filter(is_echoed).map(|line| format!("{line}\r\n")).collect();
    format!("SIP/2.0 {status} So it is\r\n{echoed}Content-Length: 0\r\n\r\n")
}

fn datagrams(socket: &Arc<UdpSocket>, to: SocketAddr) -> UnboundedSender<String> {
    let (socket, (sender, mut queue)) = (socket.clone(), unbounded_channel::<String>());
    tokio::spawn(async move {
        while let Some(message) = queue.recv().await {
            _ = socket.send_to(message.as_bytes(), to).await;
        }
    });
    sender
}

fn attach(
    stream: impl AsyncRead + AsyncWrite + Send + 'static,
    protocol: &'static str,
    arrivals: UnboundedSender<Message>,
) -> UnboundedSender<String> {
    let ((reader, mut writer), (sender, mut queue)) =
        (tokio::io::split(stream), unbounded_channel::<String>());
    tokio::spawn(async move {
        while let Some(message) = queue.recv().await {
            _ = writer.write_all(message.as_bytes()).await.and(writer.flush().await);
        }
    });
    let (mut reader, back) = (BufReader::new(reader), sender.clone());
    tokio::spawn(async move {
        let mut head = String::new();
        while reader.read_line(&mut head).await.unwrap_or(0) > 0 {
            if head == "\r\n" {
                head.clear();
            } else if head.ends_with("\r\n\r\n") {
                let mut message = Message {
                    head: std::mem::take(&mut head),
                    body: String::new(),
                    protocol,
                    back: back.clone(),
                };
                let length = message.header("Content-Length").parse().unwrap();
                _ = (&mut reader).take(length).read_to_string(&mut message.body).await;
                _ = arrivals.send(message);
            }
        }
    });
    sender
}
