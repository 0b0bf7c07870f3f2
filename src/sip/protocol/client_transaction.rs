//! A request that we have sent and whose answer we wait for: the non-INVITE client transaction of
//! RFC 3261 17.1.2.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::answer::Answer;
use super::endpoint::Transport;
use super::timers::{T1, T2, TRANSACTION_TIMEOUT};

pub struct ClientTransaction {
    request: Bytes,
    must_transmit: bool,
    /// Timer E. Only UDP has it.
    retransmit_at: Option<Instant>,
    retransmit_interval: Duration,
    /// Timer F, or an earlier time once the connection has closed.
    give_up_at: Instant,
    connection_closed: bool,
    had_provisional_response: bool,
    outcome: Option<Outcome>,
}

/// How the attempt to send a request ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outcome {
    /// With a final response.
    Answered(Answer),
    /// No response came at all.
    TimedOut,
    /// The connection closed before the answer came. The request may or may not have arrived.
    ConnectionLost,
    /// Nothing was sent, for the given reason.
    Unreachable(String),
    /// Nothing was sent, because no datagram can hold the request and no connection can be made.
    TooLargeForUdp,
    /// Nothing was sent, because the request is longer than our configuration allows.
    TooLarge { limit: usize },
}

impl Outcome {
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Answered(Answer { status: 200..300, .. }))
    }

    /// Whether the fault lies with this server, so that the next one is tried (RFC 3263 4.3).
    pub fn calls_for_failover(&self) -> bool {
        match self {
            Self::Answered(answer) => answer.status == 503,
            Self::TooLarge { .. } => false,
            _ => true,
        }
    }

    /// Whether the request has left this host, and so may have arrived.
    pub fn was_sent(&self) -> bool {
        matches!(self, Self::Answered(_) | Self::TimedOut | Self::ConnectionLost)
    }

    #[cfg(test)]
    pub fn answered(status: u16, retry_after: Option<u64>) -> Self {
        let retry_after = retry_after.map(Duration::from_secs);
        Self::Answered(Answer { status, retry_after, min_expires: None })
    }
}

impl ClientTransaction {
    pub fn new(request: Bytes, transport: Transport, now: Instant) -> Self {
        Self {
            request,
            must_transmit: true,
            retransmit_at: (!transport.is_reliable()).then_some(now + T1),
            retransmit_interval: T1,
            give_up_at: now + TRANSACTION_TIMEOUT,
            connection_closed: false,
            had_provisional_response: false,
            outcome: None,
        }
    }

    pub fn handle_response(&mut self, answer: Answer) {
        if answer.status >= 200 {
            self.outcome.get_or_insert(Outcome::Answered(answer));
        } else {
            // The next hop has the request, so retransmissions slow down at once.
            self.retransmit_interval = T2;
            self.had_provisional_response = true;
        }
    }

    /// An answer that arrived just before the connection closed may still be on its way from the
    /// reader, so the transaction waits a little longer.
    pub fn handle_connection_closed(&mut self, now: Instant) {
        self.connection_closed = true;
        self.give_up_at = self.give_up_at.min(now + T1);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if now >= self.give_up_at {
            let failure = if self.connection_closed {
                Outcome::ConnectionLost
            } else if self.had_provisional_response {
                // The next hop works, and the silence lies beyond it (RFC 3261 8.1.3.1).
                Outcome::Answered(Answer { status: 408, ..Answer::default() })
            } else {
                Outcome::TimedOut
            };
            self.outcome.get_or_insert(failure);
        } else if self.retransmit_at.is_some_and(|at| now >= at) {
            self.must_transmit = true;
            self.retransmit_interval = (self.retransmit_interval * 2).min(T2);
            self.retransmit_at = Some(now + self.retransmit_interval);
        }
    }

    /// The request, if it is to be sent now.
    pub fn poll_transmit(&mut self) -> Option<Bytes> {
        std::mem::take(&mut self.must_transmit).then(|| self.request.clone())
    }

    /// When [`Self::handle_timeout`] must next be called.
    pub fn poll_timeout(&self) -> Instant {
        self.retransmit_at.map_or(self.give_up_at, |at| at.min(self.give_up_at))
    }

    /// `Some` once the transaction is over.
    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcome.take()
    }
}

#[cfg(test)]
mod tests {
    use super::super::timers::test_clock;
    use super::*;

    enum Event {
        Response(u16),
        ConnectionClosed,
    }

    /// Runs a transaction in which the events happen at the given times. Returns when each copy of
    /// the request was sent, the outcome, and when that came. All times are in milliseconds.
    fn run(transport: Transport, events: &[(u64, Event)]) -> (Vec<u128>, Outcome, u128) {
        let at = test_clock();
        let mut events = events.iter().peekable();
        let mut now = at(0);
        let mut transaction = ClientTransaction::new("NOTIFY".into(), transport, now);
        let mut sent = Vec::new();
        loop {
            let elapsed = (now - at(0)).as_millis();
            if let Some(outcome) = transaction.poll_outcome() {
                return (sent, outcome, elapsed);
            }
            sent.extend(transaction.poll_transmit().map(|_| elapsed));
            now = transaction.poll_timeout();
            let Some((time, event)) = events.next_if(|(time, _)| at(*time) < now) else {
                transaction.handle_timeout(now);
                continue;
            };
            now = at(*time);
            match event {
                Event::Response(status) => {
                    transaction.handle_response(Answer { status: *status, ..Answer::default() })
                }
                Event::ConnectionClosed => transaction.handle_connection_closed(now),
            }
        }
    }

    #[test]
    fn a_datagram_is_repeated_until_timer_f() {
        let copies = vec![0, 500, 1500, 3500, 7500, 11500, 15500, 19500, 23500, 27500, 31500];
        assert_eq!(run(Transport::Udp, &[]), (copies, Outcome::TimedOut, 32_000));
    }

    #[test]
    fn a_request_on_a_connection_is_sent_once() {
        assert_eq!(run(Transport::Tcp, &[]), (vec![0], Outcome::TimedOut, 32_000));
    }

    #[test]
    fn a_provisional_response_only_slows_the_retransmissions() {
        let events = [(100, Event::Response(100)), (5000, Event::Response(481))];
        assert_eq!(
            run(Transport::Udp, &events),
            (vec![0, 500, 4500], Outcome::answered(481, None), 5000)
        );
    }

    #[test]
    fn a_closed_connection_fails_the_transaction_unless_the_answer_was_already_read() {
        let events = [(100, Event::ConnectionClosed), (101, Event::Response(200))];
        assert_eq!(run(Transport::Tls, &events[..1]), (vec![0], Outcome::ConnectionLost, 600));
        assert_eq!(run(Transport::Tls, &events), (vec![0], Outcome::answered(200, None), 101));
    }

    #[test]
    fn silence_after_a_provisional_response_is_not_the_fault_of_the_next_hop() {
        let (_, outcome, at) = run(Transport::Tcp, &[(100, Event::Response(100))]);
        assert!(!outcome.calls_for_failover());
        assert_eq!((outcome, at), (Outcome::answered(408, None), 32_000));
    }
}
