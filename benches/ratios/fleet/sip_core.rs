//! A SIP core, which carries all the radios' dialogs over one TCP connection.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{mpsc, oneshot};

use super::https::{header, retry_after, split_message};
use super::network::Radio;
use crate::support::radio::{answer_to, subscribe_body};

/// How many documents the first NOTIFY reported, or how long to wait after a 503.
type Outcome = Result<usize, Duration>;

pub struct SipCore {
    address: SocketAddr,
    outgoing: mpsc::UnboundedSender<String>,
    /// By `Call-ID`, which is a number.
    waiting: Mutex<HashMap<usize, oneshot::Sender<Outcome>>>,
    calls: AtomicUsize,
}

impl SipCore {
    pub async fn connect(server: SocketAddr) -> Arc<Self> {
        let stream = TcpStream::connect(server).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (address, (outgoing, queue)) =
            (stream.local_addr().unwrap(), mpsc::unbounded_channel());
        let core = Arc::new(Self { address, outgoing, waiting: Mutex::default(), calls: 0.into() });
        let (reader, writer) = stream.into_split();
        tokio::spawn(write_all(writer, queue));
        tokio::spawn(core.clone().read_all(reader));
        core
    }

    pub async fn subscribe(&self, radio: &Radio, uris: &[&str]) -> Outcome {
        let (call, (sender, outcome)) = (self.calls.fetch_add(1, Relaxed), oneshot::channel());
        self.waiting.lock().unwrap().insert(call, sender);
        let (kind, body) = subscribe_body(uris, Some(&radio.token));
        let (own, user, length) = (self.address, &radio.user, body.len());
        let request = format!(
            "SUBSCRIBE sip:gms@police.example SIP/2.0\r\nVia: SIP/2.0/TCP {own};branch=z9hG4bK{call}\r\n\
             From: <{user}>;tag={call}\r\nTo: <sip:gms@police.example>\r\nCall-ID: {call}\r\n\
             CSeq: 1 SUBSCRIBE\r\nContact: <sip:radio-{call}@{own};transport=tcp>\r\n\
             Event: xcap-diff\r\nExpires: 3600\r\nContent-Type: {kind}\r\n\
             Content-Length: {length}\r\n\r\n{body}"
        );
        self.outgoing.send(request).unwrap();
        let outcome = tokio::time::timeout(Duration::from_secs(32), outcome).await;
        outcome.expect("a SUBSCRIBE has had no NOTIFY").unwrap()
    }

    async fn read_all(self: Arc<Self>, mut reader: OwnedReadHalf) {
        let mut buffer = Vec::with_capacity(256 * 1024);
        while reader.read_buf(&mut buffer).await.unwrap() > 0 {
            let mut used = 0;
            while let Some((head, body)) = split_message(&buffer[used..]) {
                self.handle(head, body);
                used += head.len() + body.len();
            }
            buffer.drain(..used);
        }
    }

    fn handle(&self, head: &str, body: &str) {
        let outcome = match &head[..11] {
            "SIP/2.0 200" => return,
            "SIP/2.0 503" => Err(retry_after(head)),
            _ => {
                assert!(header(head, "Subscription-State").starts_with("active"), "{head}");
                self.outgoing.send(answer_to(head, 200)).unwrap();
                Ok(memchr::memmem::find_iter(body.as_bytes(), "new-etag").count())
            }
        };
        let call = header(head, "Call-ID").parse().unwrap();
        if let Some(radio) = self.waiting.lock().unwrap().remove(&call) {
            _ = radio.send(outcome);
        }
    }
}

async fn write_all(mut writer: OwnedWriteHalf, mut queue: mpsc::UnboundedReceiver<String>) {
    let mut messages = Vec::new();
    while queue.recv_many(&mut messages, 64).await > 0 {
        writer.write_all(messages.concat().as_bytes()).await.unwrap();
        messages.clear();
    }
}
