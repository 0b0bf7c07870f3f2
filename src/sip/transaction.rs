//! Non-INVITE transactions (RFC 3261 17.1.2 and 17.2.2).

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Mutex;
use std::time::Duration;

use bytes::Bytes;
use rsipstack::sip::Response;
use rsipstack::sip::prelude::HeadersExt;
use rsipstack::sip::typed::Via;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::sync::lock;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
const LIFETIME: Duration = Duration::from_secs(32);

/// UDP has no flow control, and a burst of thousands would be lost in some socket's buffer. So
/// only this many datagrams are fresh and unanswered at once, and each is fresh for only so long.
const WINDOW: usize = 96;
const FRESH: Duration = Duration::from_millis(10);

/// The requests that we have sent, by their branch.
pub struct Clients {
    waiting: Mutex<HashMap<String, oneshot::Sender<u16>>>,
    window: Semaphore,
}

/// The requests that we are working on or have accepted, with our answer once there is one.
#[derive(Default)]
pub struct Servers(Mutex<ServerState>);

#[derive(Default)]
struct ServerState {
    answers: HashMap<String, Option<Bytes>>,
    expiries: VecDeque<(Instant, String)>,
}

impl Default for Clients {
    fn default() -> Self {
        Self { waiting: Mutex::default(), window: Semaphore::new(WINDOW) }
    }
}

impl Clients {
    /// Calls `send` and returns the final status. A connection comes with a future that says when
    /// it has `closed`; without one, `send` is called again and again.
    pub async fn run<F>(
        &self,
        branch: &str,
        closed: Option<impl Future<Output = ()>>,
        send: impl Fn() -> F,
    ) -> io::Result<u16>
    where
        F: Future<Output = io::Result<()>>,
    {
        let mut permit = if closed.is_some() { None } else { self.window.acquire().await.ok() };
        let (sender, answer) = oneshot::channel();
        lock(&self.waiting).insert(branch.to_owned(), sender);
        let sending = async {
            if let Some(closed) = closed {
                send().await?;
                closed.await;
                // An answer that came just before the end may still be in the queue.
                sleep(T1).await;
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            let mut interval = T1;
            loop {
                send().await?;
                sleep(FRESH).await;
                permit = None;
                sleep(interval - FRESH).await;
                interval = (interval * 2).min(T2);
            }
        };
        let outcome = tokio::select! {
            status = answer => status.map_err(io::Error::other),
            failed = timeout(LIFETIME, sending) => failed.unwrap_or_else(|elapsed| Err(elapsed.into())),
        };
        lock(&self.waiting).remove(branch);
        outcome
    }

    pub fn receive(&self, response: &Response) {
        let via = response.top_via_header().ok().and_then(|via| Via::parse(via.value()).ok());
        if let Some(branch) = via.as_ref().and_then(Via::branch) {
            self.complete(&branch.to_string(), response.status_code.code());
        }
    }

    fn complete(&self, branch: &str, status: u16) {
        if status >= 200
            && let Some(waiting) = lock(&self.waiting).remove(branch)
        {
            _ = waiting.send(status);
        }
    }
}

impl Servers {
    /// `Some` if the request is a retransmission.
    pub fn earlier(&self, transaction: &str) -> Option<Option<Bytes>> {
        let mut state = lock(&self.0);
        while let Some((_, expired)) = state.expiries.pop_front_if(|(at, _)| *at <= Instant::now())
        {
            state.answers.remove(&expired);
        }
        state.answers.get(transaction).cloned()
    }

    pub fn begin(&self, transaction: &str) {
        lock(&self.0).answers.insert(transaction.to_owned(), None);
    }

    /// Remembers the answer for retransmissions, or with `None` forgets the request.
    pub fn finish(&self, transaction: &str, answer: Option<Bytes>) {
        let mut state = lock(&self.0);
        if answer.is_none() {
            state.answers.remove(transaction);
            return;
        }
        state.answers.insert(transaction.to_owned(), answer);
        state.expiries.push_back((Instant::now() + LIFETIME, transaction.to_owned()));
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    /// Runs a transaction whose answers come at the given times. Returns when each copy was sent,
    /// the outcome, and when that came, all in milliseconds.
    async fn run(reliable: bool, answers: &[(u64, u16)]) -> (Vec<u128>, Option<u16>, u128) {
        let (clients, start, sent) = (Clients::default(), Instant::now(), RefCell::new(Vec::new()));
        let running = async {
            let send = async || {
                sent.borrow_mut().push(start.elapsed().as_millis());
                Ok(())
            };
            (
                clients.run("b", reliable.then(std::future::pending), send).await.ok(),
                start.elapsed().as_millis(),
            )
        };
        let answering = async {
            for &(at, status) in answers {
                tokio::time::sleep_until(start + Duration::from_millis(at)).await;
                clients.complete("b", status);
            }
        };
        let ((outcome, at), ()) = tokio::join!(running, answering);
        assert!(lock(&clients.waiting).is_empty());
        (sent.take(), outcome, at)
    }

    #[tokio::test(start_paused = true)]
    async fn a_datagram_is_repeated_until_timer_f() {
        let copies = vec![0, 500, 1500, 3500, 7500, 11500, 15500, 19500, 23500, 27500, 31500];
        assert_eq!(run(false, &[]).await, (copies, None, 32_000));
        assert_eq!(run(true, &[]).await, (vec![0], None, 32_000));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_final_answer_ends_a_transaction() {
        assert_eq!(run(false, &[(100, 100), (700, 481)]).await, (vec![0, 500], Some(481), 700));
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_remembered_until_timer_j() {
        let servers = Servers::default();
        servers.begin("t");
        assert_eq!(servers.earlier("t"), Some(None));
        servers.finish("t", Some("200".into()));
        sleep(Duration::from_secs(31)).await;
        assert_eq!(servers.earlier("t"), Some(Some("200".into())));
        sleep(Duration::from_secs(1)).await;
        assert_eq!(servers.earlier("t"), None);
    }
}
