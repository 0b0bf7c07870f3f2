//! Requests that we have received, so that a retransmission is not acted on twice: the non-INVITE
//! server transactions of RFC 3261 17.2.2.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;

use super::timers::TRANSACTION_TIMEOUT;

#[derive(Default)]
pub struct ServerTransactions {
    /// By transaction key. The response is `None` while we are working on the request.
    responses: HashMap<String, Option<Bytes>>,
    /// When each response may be forgotten (timer J), earliest first.
    expiries: VecDeque<(Instant, String)>,
}

/// What a request turns out to be.
#[derive(Debug, PartialEq, Eq)]
pub enum Arrival {
    New,
    /// A retransmission of a request that we are still working on.
    InProgress,
    /// A retransmission, which gets this response again.
    Answered(Bytes),
}

impl ServerTransactions {
    /// A new request must be followed by [`Self::handle_acceptance`] or [`Self::handle_refusal`].
    pub fn handle_request(&mut self, key: &str) -> Arrival {
        match self.responses.get(key) {
            Some(Some(response)) => Arrival::Answered(response.clone()),
            Some(None) => Arrival::InProgress,
            None => {
                self.responses.insert(key.to_owned(), None);
                Arrival::New
            }
        }
    }

    /// The request has changed something, so its response is kept for retransmissions.
    pub fn handle_acceptance(&mut self, key: &str, response: Bytes, now: Instant) {
        self.responses.insert(key.to_owned(), Some(response));
        self.expiries.push_back((now + TRANSACTION_TIMEOUT, key.to_owned()));
    }

    /// The request has changed nothing, so a retransmission can be answered from scratch. This way
    /// a sender without credentials cannot make us keep anything.
    pub fn handle_refusal(&mut self, key: &str) {
        self.responses.remove(key);
    }

    pub fn contains(&self, key: &str) -> bool {
        self.responses.contains_key(key)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((_, key)) = self.expiries.pop_front_if(|(at, _)| *at <= now) {
            self.responses.remove(&key);
        }
    }

    /// When [`Self::handle_timeout`] must next be called.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.front().map(|(at, _)| *at)
    }
}

#[cfg(test)]
mod tests {
    use super::super::timers::test_clock;
    use super::*;

    #[test]
    fn an_acceptance_is_repeated_until_timer_j() {
        let at = test_clock();
        let mut transactions = ServerTransactions::default();
        assert_eq!(transactions.handle_request("a"), Arrival::New);
        assert_eq!(transactions.handle_request("a"), Arrival::InProgress);
        transactions.handle_acceptance("a", "200".into(), at(1000));
        assert_eq!(transactions.poll_timeout(), Some(at(33_000)));

        transactions.handle_timeout(at(32_999));
        assert_eq!(transactions.handle_request("a"), Arrival::Answered("200".into()));
        transactions.handle_timeout(at(33_000));
        assert_eq!(transactions.poll_timeout(), None);
        assert_eq!(transactions.handle_request("a"), Arrival::New);
    }

    #[test]
    fn nothing_is_kept_of_a_refused_request() {
        let mut transactions = ServerTransactions::default();
        transactions.handle_request("a");
        transactions.handle_refusal("a");
        assert_eq!(transactions.poll_timeout(), None);
        assert_eq!(transactions.handle_request("a"), Arrival::New);
    }
}
