//! Finding the next hop through NAPTR, SRV and address records, and failing over to the next one.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hickory_resolver::proto::op::{Message, OpCode};
use hickory_resolver::proto::rr::rdata::{NAPTR, SRV};
use hickory_resolver::proto::rr::{Name, RData, Record};
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::subscriptions::SIP;
use crate::support::fixtures::*;
use crate::support::radio::answer_to;
use crate::support::{Backend, Gms, Radio, Relay, text};

on_both_stores!(
    naptr_chooses_the_transport_and_a_dead_server_is_passed_over,
    a_server_that_answers_503_gives_way_to_the_next,
    a_port_in_the_uri_leaves_only_the_address_to_look_up,
);

/// A DNS server on loopback. From the start, it knows that `proxy.ims.example` is 127.0.0.1.
struct Dns {
    address: SocketAddr,
    records: Arc<Mutex<Vec<Record>>>,
}

impl Dns {
    async fn start() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let dns = Self { address: socket.local_addr().unwrap(), records: Arc::default() };
        dns.add("proxy.ims.example.", RData::A(Ipv4Addr::LOCALHOST.into()));
        let records = dns.records.clone();
        tokio::spawn(async move {
            let mut buffer = [0; 1500];
            while let Ok((length, client)) = socket.recv_from(&mut buffer).await {
                let request = Message::from_vec(&buffer[..length]).unwrap();
                let query = &request.queries[0];
                let is_asked_for = |record: &&Record| {
                    record.name == query.name && record.record_type() == query.query_type
                };
                let mut response = Message::response(request.metadata.id, OpCode::Query);
                response.add_query(query.clone());
                response.add_answers(records.lock().unwrap().iter().filter(is_asked_for).cloned());
                socket.send_to(&response.to_vec().unwrap(), client).await.unwrap();
            }
        });
        dns
    }

    /// A GMS that asks only this server.
    async fn start_gms(&self, backend: Backend) -> Gms {
        Gms::with(backend, &format!("{SIP}sip.dns_servers = ['{}']", self.address)).await
    }

    fn add(&self, owner: &str, data: RData) {
        self.records.lock().unwrap().push(Record::from_rdata(name(owner), 60, data));
    }

    fn add_srv(&self, owner: &str, priority: u16, port: u16) {
        self.add(owner, RData::SRV(SRV::new(priority, 0, port, name("proxy.ims.example."))));
    }
}

fn name(text: &str) -> Name {
    Name::from_ascii(text).unwrap()
}

async fn naptr_chooses_the_transport_and_a_dead_server_is_passed_over(backend: Backend) {
    let dns = Dns::start().await;
    let gms = dns.start_gms(backend).await;
    let mut proxy = Radio::new(&gms, OWNER).await.with("Record-Route", "<sip:ims.example;lr>");
    let dead = Relay::new().await;
    for (order, service, servers) in
        [(2, "SIP+D2U", "udp.ims.example."), (1, "SIP+D2T", "tcp.ims.example.")]
    {
        let naptr = NAPTR::new(
            order,
            0,
            (*b"s").into(),
            service.as_bytes().into(),
            [].into(),
            name(servers),
        );
        dns.add("ims.example.", RData::NAPTR(naptr));
        dns.add_srv(servers, 2, proxy.address.port());
    }
    dns.add_srv("tcp.ims.example.", 1, dead.port);
    let notify = proxy.subscribe(&[CAPS]).await;
    assert_eq!((notify.protocol, notify.cseq()), ("TCP", 1));
}

async fn a_server_that_answers_503_gives_way_to_the_next(backend: Backend) {
    let dns = Dns::start().await;
    let gms = dns.start_gms(backend).await;
    let mut busy = Radio::new(&gms, OWNER).await.with("Record-Route", "<sip:ims.example;lr>");
    let spare = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    dns.add_srv("_sip._udp.ims.example.", 2, spare.local_addr().unwrap().port());
    dns.add_srv("_sip._udp.ims.example.", 1, busy.address.port());
    let answer_at_spare = async |cseq: &str| {
        let mut buffer = [0; 1500];
        loop {
            let receiving = timeout(Duration::from_secs(60), spare.recv_from(&mut buffer));
            let (length, sender) = receiving.await.expect("no NOTIFY came").unwrap();
            let notify = text(&buffer[..length]);
            spare.send_to(answer_to(&notify, 200).as_bytes(), sender).await.unwrap();
            if notify.contains(cseq) {
                return notify;
            }
        }
    };

    busy.ask(&[&by_id("north")]).await.is(200);
    let refused = busy.next().await;
    refused.answer(503);
    let repeated = answer_at_spare("CSeq: 1 NOTIFY").await;
    assert!(repeated.ends_with(&refused.body) && !repeated.contains(refused.header("Via")));

    // The next NOTIFY goes straight to the server that worked.
    gms.owner().create("north", &[]).await;
    answer_at_spare("CSeq: 2 NOTIFY").await;
    busy.request("OPTIONS", "", "").await.is(200);
    while !busy.is_undisturbed() {
        assert_eq!(busy.next_or_repeat().await.cseq(), 1);
    }
}

async fn a_port_in_the_uri_leaves_only_the_address_to_look_up(backend: Backend) {
    let dns = Dns::start().await;
    let gms = dns.start_gms(backend).await;
    let (mut radio, bystander) = (Radio::new(&gms, OWNER).await, Radio::new(&gms, OWNER).await);
    dns.add_srv("_sip._udp.proxy.ims.example.", 1, bystander.address.port());
    radio.set("Contact", format!("<sip:radio@proxy.ims.example:{}>", radio.address.port()));
    assert_eq!(radio.subscribe(&[CAPS]).await.documents().len(), 1);
    assert!(bystander.is_undisturbed());
}
