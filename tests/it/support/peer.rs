//! Another agency's GMS, which does as it is told at each step.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};

use super::fixtures::{group_with, mark};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Step {
    Check,
    Notification,
    Delete,
    Read,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Behaviour {
    /// Does what was asked, after this long.
    Late(Duration),
    /// Answers with this status, and does nothing.
    Status(u16),
    /// The same, with this text.
    Says(u16, &'static str),
    /// Does what was asked, and answers 500.
    Crash,
    /// Does what was asked, and never answers.
    Hang,
    /// Does what was asked, and breaks off in the middle of its answer.
    Garbage,
    /// Neither does nor answers until [`ScriptedPeer::land`].
    Held,
}

#[derive(Debug, Clone)]
pub struct Seen {
    pub step: Step,
    pub method: String,
    pub target: String,
    pub headers: HeaderMap,
    pub body: String,
    pub group: String,
}

#[derive(Default)]
pub struct Script {
    pub seen: Vec<Seen>,
    /// Each constituent with the temporary group that has marked it.
    pub marks: BTreeSet<(String, String)>,
    pub most_at_once: usize,
    at_once: usize,
    behaviours: HashMap<(Step, String), Behaviour>,
    held: Vec<Seen>,
}

#[derive(Clone)]
pub struct ScriptedPeer {
    pub root: String,
    script: Arc<Mutex<Script>>,
}

impl ScriptedPeer {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let root = format!("http://{}/theirs", listener.local_addr().unwrap());
        let peer = Self { root, script: Arc::default() };
        let router = axum::Router::new().fallback(handle).with_state(peer.clone());
        let listener =
            axum::serve::ListenerExt::tap_io(listener, |stream| stream.set_nodelay(true).unwrap());
        tokio::spawn(axum::serve(listener, router).into_future());
        peer
    }

    /// Settings for a server that has this peer for `fire.example`.
    pub fn config(&self, regroup: &str) -> String {
        format!(
            "identity = 'sip:gms@police.example'\n[regroup]\n{regroup}\n[[peer]]\n\
             domains = ['fire.example']\nidentity = 'sip:gms@fire.example'\nxcap_root = '{}'\n",
            self.root
        )
    }

    pub fn script(&self) -> MutexGuard<'_, Script> {
        self.script.lock().unwrap()
    }

    pub fn on(&self, step: Step, group: &str, behaviour: Behaviour) {
        self.script().behaviours.insert((step, group.into()), behaviour);
    }

    pub fn behave_at(&self, step: Step, group: &str) {
        self.script().behaviours.remove(&(step, group.into()));
    }

    pub fn behave(&self) {
        self.script().behaviours.clear();
    }

    /// Carries out the requests that were held.
    pub fn land(&self) {
        let mut script = self.script();
        for request in std::mem::take(&mut script.held) {
            script.apply(&request);
        }
    }

    pub fn count(&self, step: Step) -> usize {
        self.script().seen.iter().filter(|seen| seen.step == step).count()
    }
}

impl Script {
    fn enter(&mut self) {
        self.at_once += 1;
        self.most_at_once = self.most_at_once.max(self.at_once);
    }

    /// A GET of a whole group shows its marks.
    fn body_for(&self, request: &Seen) -> String {
        if request.method != "GET" || request.target.contains("/~~/") {
            return "<group/>".into();
        }
        let marks = self.marks.iter().filter(|(group, _)| *group == request.group);
        let marks = String::from_iter(marks.map(|(group, temporary)| mark(temporary, &[group])));
        group_with(&request.group, &[], &marks)
    }

    fn apply(&mut self, request: &Seen) -> StatusCode {
        let temporary = request.target.split("%22").nth(1).unwrap_or_default();
        let mark = (request.group.clone(), temporary.to_owned());
        match request.step {
            Step::Notification => _ = self.marks.insert(mark),
            Step::Delete if !self.marks.remove(&mark) => return StatusCode::NOT_FOUND,
            _ => {}
        }
        StatusCode::OK
    }
}

async fn handle(State(peer): State<ScriptedPeer>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let body = super::text(&axum::body::to_bytes(body, 1 << 20).await.unwrap_or_default());
    let step = match head.method.as_str() {
        "DELETE" => Step::Delete,
        _ if body.contains("group-regroup-check") => Step::Check,
        _ if body.contains("group-regroup-notification") => Step::Notification,
        _ => Step::Read,
    };
    let (method, target) = (head.method.to_string(), head.uri.to_string());
    let group = target.split('/').nth(5).unwrap_or_default().to_owned();
    let seen = Seen { step, method, target, headers: head.headers, body, group };
    peer.script().seen.push(seen.clone());

    let behaviour = peer.script().behaviours.get(&(step, seen.group.clone())).copied();
    let apply = {
        let (peer, seen) = (peer.clone(), seen.clone());
        move || {
            let status = peer.script().apply(&seen);
            (status, [("etag", "\"theirs\"")], peer.script().body_for(&seen)).into_response()
        }
    };
    match behaviour {
        None => apply(),
        Some(Behaviour::Status(code)) => {
            let elsewhere = [("location", format!("{}/elsewhere", peer.root))];
            (StatusCode::from_u16(code).unwrap(), elsewhere, "not\0\ntoday").into_response()
        }
        Some(Behaviour::Says(code, text)) => {
            (StatusCode::from_u16(code).unwrap(), text).into_response()
        }
        // In a task of its own, so that it happens even if the sender has given up.
        Some(Behaviour::Late(delay)) => tokio::spawn(async move {
            peer.script().enter();
            tokio::time::sleep(delay).await;
            peer.script().at_once -= 1;
            apply()
        })
        .await
        .unwrap(),
        Some(Behaviour::Crash) => (StatusCode::INTERNAL_SERVER_ERROR, apply()).into_response(),
        Some(Behaviour::Garbage) => {
            apply();
            let pieces = [Ok(&b"\xFF\xFE"[..]), Err(std::io::Error::other("broken"))];
            Body::from_stream(futures_util::stream::iter(pieces)).into_response()
        }
        Some(Behaviour::Hang) => {
            apply();
            std::future::pending().await
        }
        Some(Behaviour::Held) => {
            peer.script().held.push(seen);
            std::future::pending().await
        }
    }
}
