//! Two listeners for the soak, one on SIP and one on the stream of changes. Each follows a group,
//! and checks that every change that it hears of starts from the ETag that it heard last.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::changes::Stream;
use crate::support::Radio;
use crate::support::fixtures::*;

pub const GROUP: &str = "north";

const PAUSE: Duration = Duration::from_millis(100);

/// The group's ETag as a listener last heard it.
#[derive(Clone, Default)]
pub struct Heard {
    etag: Arc<Mutex<Option<String>>>,
    fresh_starts: Arc<AtomicUsize>,
}

/// Counts the beginning and the end of each fault that may change the database's history. So it is
/// odd during one.
#[derive(Clone, Default)]
pub struct Era(Arc<AtomicUsize>);

impl Era {
    pub fn advance(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    fn now(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// The faults that have been under way at any time since `earlier`.
    fn faults_since(&self, earlier: usize) -> usize {
        self.now().div_ceil(2) - earlier / 2
    }
}

impl Heard {
    /// How often the listener has been given the whole state, or been told to read it.
    pub fn fresh_starts(&self) -> usize {
        self.fresh_starts.load(SeqCst)
    }

    pub fn is(&self, etag: &str) -> bool {
        self.etag.lock().unwrap().as_deref() == Some(etag.trim_matches('"'))
    }

    fn step(&self, previous: &str, new: &str) {
        let last = self.etag.lock().unwrap().replace(new.into());
        assert!(
            last.as_ref().is_none_or(|last| last == previous),
            "{last:?} was followed by {previous}"
        );
    }

    fn start_afresh(&self) {
        *self.etag.lock().unwrap() = None;
        self.fresh_starts.fetch_add(1, SeqCst);
    }
}

/// Subscribes again only when it is told that its subscription has ended.
pub async fn subscribe_by_sip(nodes: Vec<SocketAddr>, token: String, era: Era, heard: Heard) {
    for node in nodes.into_iter().cycle() {
        sleep(PAUSE).await;
        let mut radio = Radio::bound("127.0.0.1", node, Some(token.clone())).await;
        let answer = timeout(Duration::from_secs(3), radio.ask(&[&path(GROUP)])).await;
        if !answer.is_ok_and(|answer| answer.status() == Some(200)) {
            continue;
        }
        let (subscribed, mut whole_states) = (era.now(), 0);
        loop {
            let notify = radio.notified().await;
            if notify.state().starts_with("terminated") {
                break;
            }
            for document in notify.documents() {
                let [_, previous, new] = Vec::from_iter(document.split(' '))[..] else {
                    unreachable!()
                };
                if previous == "-" {
                    // One is for the SUBSCRIBE, and one for a fault that was noticed only after it.
                    whole_states += 1;
                    assert!(whole_states <= 2 + era.faults_since(subscribed), "{notify:?}");
                    heard.start_afresh();
                }
                heard.step(previous, new);
            }
        }
    }
}

/// Resumes from its last event ID on any node. Only a change of history may make that fail.
pub async fn follow_changes(nodes: Vec<SocketAddr>, token: String, era: Era, heard: Heard) {
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
    let (mut last_id, mut last_opened) = (None::<String>, 0);
    for node in nodes.iter().cycle() {
        sleep(PAUSE).await;
        let mut request = http.get(format!("http://{node}/api/v1/changes")).bearer_auth(&token);
        if let Some(id) = &last_id {
            request = request.header("Last-Event-ID", id);
        }
        let asked = era.now();
        let Ok(response) = request.send().await else { continue };
        match response.status().as_u16() {
            503 => continue,
            400 => {
                assert!(era.faults_since(last_opened) > 0, "{last_id:?} was refused");
                last_id = None;
                heard.start_afresh();
                continue;
            }
            status => assert_eq!(status, 200),
        }
        let mut stream = Stream::of(response);
        while let Some(event) = stream.next().await {
            (last_id, last_opened) = (Some(stream.last_id.clone()), asked);
            if event["group"] == uri(GROUP) {
                heard.step(
                    event["previous_etag"].as_str().unwrap(),
                    event["new_etag"].as_str().unwrap(),
                );
            }
        }
    }
}
