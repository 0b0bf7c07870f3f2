//! Getting reports to a subscriber, one NOTIFY at a time (RFC 6665 4.2.2, RFC 5875 4.7).
//!
//! A report is kept until the subscriber has acknowledged it. After a failure it is sent again,
//! later or smaller. If that cannot help, the subscription ends with a reason that tells the
//! subscriber what to do.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::answer::Answer;
use super::backoff::Backoff;
use super::client_transaction::Outcome;
use super::encoding::Encoding;
use super::entity_tag::{Condition, EntityTag};
use super::notify::{Notify, Reason, SubscriptionState, Termination};
use super::report::{Report, Scope};

/// With a longer `Retry-After`, the subscriber is better off knowing that it hears nothing.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// How long a subscriber should stay away if a new subscription would fail in the same way.
const PROBATION: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Delivery {
    /// The first is being sent. There are several only after a report has been split.
    reports: VecDeque<Report>,
    last_cseq: u32,
    /// Of the last NOTIFY that was acknowledged.
    acknowledged_tag: EntityTag,
    /// The compression that the subscriber accepts.
    encoding: Option<Encoding>,
    has_proxy: bool,
    backoff: Backoff,
    /// How often the connection has closed on the first report.
    lost_connections: u32,
    /// A report of this size has proved too large since the last SUBSCRIBE.
    refused_size: Option<usize>,
    /// A SUBSCRIBE has come since the last NOTIFY was sent.
    was_refreshed: bool,
}

/// How a subscription ends because a report cannot be delivered.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The subscriber knows nothing of the dialog, so a last NOTIFY would be of no use.
    SubscriberGone,
    Terminate(Termination),
}

impl Delivery {
    pub fn new(has_proxy: bool) -> Self {
        Self {
            reports: VecDeque::new(),
            last_cseq: 0,
            acknowledged_tag: EntityTag::default(),
            encoding: None,
            has_proxy,
            backoff: Backoff::default(),
            lost_connections: 0,
            refused_size: None,
            was_refreshed: false,
        }
    }

    /// Whether every report has been acknowledged. Only then may changes be reported.
    pub fn is_idle(&self) -> bool {
        self.reports.is_empty()
    }

    /// Whether a subscriber that sent this condition is still in the state that it names. It is
    /// not, if a report of changes has crossed its SUBSCRIBE.
    pub fn is_current(&self, condition: Condition) -> bool {
        self.last_cseq == 0 || (self.is_idle() && condition.is_met(Some(self.acknowledged_tag)))
    }

    /// Whether a report has been split, and more parts follow the one that is being sent.
    pub fn has_more_parts(&self) -> bool {
        self.reports.len() > 1
    }

    pub fn last_cseq(&self) -> u32 {
        self.last_cseq
    }

    /// The subscriber is alive, perhaps at a new address, so earlier failures no longer count.
    pub fn handle_subscribe(&mut self, encoding: Option<Encoding>) {
        self.encoding = encoding;
        self.was_refreshed = true;
        self.refused_size = None;
        self.forget_failures();
    }

    pub fn handle_report(&mut self, report: Report) {
        if report.scope == Scope::WholeState {
            self.reports.clear();
        }
        self.reports.push_back(report);
    }

    /// The NOTIFY to send now, if any. `remaining` is the time that the subscription has left.
    pub fn poll_transmit(&mut self, now: Instant, remaining: Duration) -> Option<Notify> {
        if self.backoff.must_wait(now) {
            return None;
        }
        while self.refused_size.is_some_and(|refused| self.size() >= refused) && self.shrink() {}
        let report = self.reports.front()?;
        self.was_refreshed = false;
        self.last_cseq += 1;
        Some(Notify {
            cseq: self.last_cseq,
            state: SubscriptionState::Active { remaining },
            entity_tag: Some(report.entity_tag(self.acknowledged_tag)),
            content: report.content(),
        })
    }

    /// When [`Self::poll_transmit`] must next be called, if a report is waiting for another
    /// attempt.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.backoff.next_attempt()
    }

    /// Takes the outcome of the last NOTIFY.
    pub fn handle_outcome(&mut self, outcome: &Outcome, now: Instant) -> Result<(), Failure> {
        if !outcome.was_sent() {
            self.last_cseq -= 1;
        }
        match outcome {
            Outcome::Answered(answer) => self.handle_answer(answer, now),
            Outcome::TooLarge { limit } => self.shrink_or_end(probation(format!(
                "the report does not fit in a NOTIFY of {limit} bytes (sip.max_notify_size)"
            ))),
            // The subscriber may have moved, so the next attempt is made at once.
            _ if self.was_refreshed => Ok(()),
            Outcome::TooLargeForUdp if self.has_proxy => self.shrink_or_end(probation(
                "the report is too large for UDP, and the proxy takes no TCP connection",
            )),
            Outcome::TooLargeForUdp => self.shrink_or_end(
                Reason::Rejected.because("the report is too large for UDP; subscribe over TCP"),
            ),
            Outcome::TimedOut => Err(deactivate("a NOTIFY was not answered")),
            Outcome::ConnectionLost => self.handle_lost_connection(now),
            Outcome::Unreachable(_) => {
                self.backoff.handle_failure(now, None);
                Ok(())
            }
        }
    }

    fn handle_answer(&mut self, answer: &Answer, now: Instant) -> Result<(), Failure> {
        let cause = || format!("a NOTIFY was answered with {}", answer.status);
        match (answer.status, answer.retry_after) {
            (200..300, _) => {
                if let Some(report) = self.reports.pop_front() {
                    // Most subscriptions are idle, and should hold no room for reports.
                    self.reports.shrink_to_fit();
                    self.acknowledged_tag = report.entity_tag(self.acknowledged_tag);
                }
                self.forget_failures();
                Ok(())
            }
            (404 | 405 | 410 | 416 | 481..=485 | 489 | 501 | 604, _) => {
                Err(Failure::SubscriberGone)
            }
            (408, _) if self.was_refreshed => Ok(()),
            // These end the subscription too. But they come from a proxy that cannot reach the
            // subscriber, who still believes in it.
            (408 | 480, _) => Err(deactivate(cause())),
            (413 | 513, _) => self.handle_too_large(&cause()),
            (_, Some(wait)) if wait <= LONGEST_WAIT => {
                self.backoff.handle_failure(now, Some(wait));
                Ok(())
            }
            (_, Some(retry_after)) => {
                Err(Failure::Terminate(Reason::Probation { retry_after }.because(cause())))
            }
            _ if answer.is_temporary_failure() => Err(deactivate(cause())),
            _ => Err(Failure::Terminate(probation(cause()))),
        }
    }

    /// A proxy may close the connection on a message that overflows its buffer, with no response.
    /// The larger the report, the sooner we assume that this is what happens.
    fn handle_lost_connection(&mut self, now: Instant) -> Result<(), Failure> {
        self.lost_connections += 1;
        match (self.size(), self.lost_connections) {
            (12_000.., 2..) | (1000.., 8..) => {
                self.handle_too_large("the connection closed each time")
            }
            _ => {
                self.backoff.handle_failure(now, None);
                Ok(())
            }
        }
    }

    fn handle_too_large(&mut self, evidence: &str) -> Result<(), Failure> {
        let size = self.size();
        self.refused_size = Some(size);
        self.shrink_or_end(probation(format!("a report of {size} bytes is too large: {evidence}")))
    }

    fn shrink_or_end(&mut self, termination: Termination) -> Result<(), Failure> {
        if self.shrink() { Ok(()) } else { Err(Failure::Terminate(termination)) }
    }

    /// Returns `false` if the first report cannot be made any smaller.
    fn shrink(&mut self) -> bool {
        let Some(smaller) = self.reports.front().and_then(|first| first.shrink(self.encoding))
        else {
            return false;
        };
        self.reports.pop_front();
        smaller.into_iter().rev().for_each(|report| self.reports.push_front(report));
        self.lost_connections = 0;
        true
    }

    /// Of the first report.
    fn size(&self) -> usize {
        self.reports.front().map_or(0, Report::size)
    }

    fn forget_failures(&mut self) {
        self.backoff = Backoff::default();
        self.lost_connections = 0;
    }
}

fn deactivate(cause: impl ToString) -> Failure {
    Failure::Terminate(Reason::Deactivated.because(cause))
}

pub fn probation(cause: impl ToString) -> Termination {
    Reason::Probation { retry_after: PROBATION }.because(cause)
}

#[cfg(test)]
mod tests {
    use super::super::timers::test_clock;
    use super::*;

    /// A delivery with a report on `documents` documents, each of which takes about 100 bytes.
    fn delivering(scope: Scope, documents: usize) -> Delivery {
        let entries = (0..documents).map(|n| format!("<document sel=\"{n:080}\"/>"));
        let mut delivery = Delivery::new(true);
        delivery.handle_report(Report::example(scope, &String::from_iter(entries)));
        delivery
    }

    /// The CSeq of the NOTIFY that is due, and how many documents it reports.
    fn transmit(delivery: &mut Delivery, now: Instant) -> Option<(u32, usize)> {
        let notify = delivery.poll_transmit(now, Duration::ZERO)?;
        let text = String::from_utf8(notify.content.unwrap().bytes.into()).unwrap();
        Some((notify.cseq, text.matches("<document").count()))
    }

    fn attempt(delivery: &mut Delivery, outcome: &Outcome, now: Instant) -> Result<(), Failure> {
        transmit(delivery, now).unwrap();
        delivery.handle_outcome(outcome, now)
    }

    fn reason(result: Result<(), Failure>) -> Option<Reason> {
        match result.unwrap_err() {
            Failure::SubscriberGone => None,
            Failure::Terminate(termination) => Some(termination.reason),
        }
    }

    const ON_PROBATION: Option<Reason> = Some(Reason::Probation { retry_after: PROBATION });

    #[test]
    fn a_report_is_kept_until_the_next_hop_is_back() {
        let (mut delivery, at) = (delivering(Scope::Changes, 1), test_clock());
        attempt(&mut delivery, &Outcome::Unreachable("refused".into()), at(0)).unwrap();
        assert_eq!(delivery.poll_timeout(), Some(at(500)));
        assert_eq!(transmit(&mut delivery, at(499)), None);

        // Only an attempt that may have arrived uses up a CSeq.
        assert_eq!(transmit(&mut delivery, at(500)), Some((1, 1)));
        delivery.handle_outcome(&Outcome::ConnectionLost, at(600)).unwrap();
        assert_eq!(transmit(&mut delivery, at(1100)), Some((2, 1)));
        delivery.handle_outcome(&Outcome::answered(200, None), at(1200)).unwrap();
        assert!(delivery.is_idle());
        assert_eq!(delivery.poll_timeout(), None);
    }

    #[test]
    fn a_short_retry_after_is_waited_out() {
        let (mut delivery, at) = (delivering(Scope::Changes, 1), test_clock());
        attempt(&mut delivery, &Outcome::answered(503, Some(7)), at(0)).unwrap();
        assert_eq!(transmit(&mut delivery, at(6999)), None);
        assert_eq!(transmit(&mut delivery, at(7000)), Some((2, 1)));
    }

    #[test]
    fn a_refresh_ends_the_wait_and_its_state_replaces_the_waiting_changes() {
        let (mut delivery, at) = (delivering(Scope::Changes, 2), test_clock());
        attempt(&mut delivery, &Outcome::answered(503, Some(60)), at(0)).unwrap();
        delivery.handle_subscribe(None);
        delivery.handle_report(Report::example(Scope::WholeState, ""));
        assert_eq!(transmit(&mut delivery, at(1)), Some((2, 0)));
    }

    #[test]
    fn a_time_out_is_forgiven_if_the_subscriber_has_refreshed_meanwhile() {
        let (mut delivery, at) = (delivering(Scope::Changes, 1), test_clock());
        transmit(&mut delivery, at(0));
        delivery.handle_subscribe(None);
        delivery.handle_outcome(&Outcome::TimedOut, at(32_000)).unwrap();
        let again = attempt(&mut delivery, &Outcome::TimedOut, at(32_000));
        assert_eq!(reason(again), Some(Reason::Deactivated));
    }

    #[test]
    fn each_failure_that_ends_a_subscription_has_its_reason() {
        let hour = Some(Reason::Probation { retry_after: Duration::from_secs(3600) });
        for (outcome, expected) in [
            (Outcome::answered(481, Some(1)), None),
            (Outcome::answered(408, None), Some(Reason::Deactivated)),
            (Outcome::answered(480, Some(1)), Some(Reason::Deactivated)),
            (Outcome::answered(503, None), Some(Reason::Deactivated)),
            (Outcome::answered(503, Some(3600)), hour),
            (Outcome::answered(415, None), ON_PROBATION),
            (Outcome::answered(513, None), ON_PROBATION),
            (Outcome::TooLarge { limit: 1 }, ON_PROBATION),
            (Outcome::TooLargeForUdp, ON_PROBATION),
        ] {
            let result = attempt(&mut delivering(Scope::WholeState, 2), &outcome, test_clock()(0));
            assert_eq!(reason(result), expected, "{outcome:?}");
        }
    }

    #[test]
    fn a_refused_size_is_not_tried_again() {
        let (mut delivery, now) = (delivering(Scope::Changes, 8), test_clock()(0));
        attempt(&mut delivery, &Outcome::answered(413, None), now).unwrap();
        attempt(&mut delivery, &Outcome::answered(413, None), now).unwrap();
        for cseq in 3..7 {
            assert_eq!(transmit(&mut delivery, now), Some((cseq, 2)));
            delivery.handle_outcome(&Outcome::answered(200, None), now).unwrap();
        }
        assert!(delivery.is_idle());
    }

    #[test]
    fn a_report_that_closes_every_connection_counts_as_too_large_unless_it_is_small() {
        for (documents, attempts) in [(150, Some(2)), (20, Some(8)), (1, None)] {
            let (mut delivery, at) = (delivering(Scope::WholeState, documents), test_clock());
            let last = (1..100).find(|_| {
                let now = delivery.poll_timeout().unwrap_or(at(0));
                attempt(&mut delivery, &Outcome::ConnectionLost, now).is_err()
            });
            assert_eq!(last, attempts);
        }
    }

    #[test]
    fn a_condition_is_outdated_by_any_later_report() {
        let (mut delivery, now) = (delivering(Scope::WholeState, 1), test_clock()(0));
        let tag = delivery.poll_transmit(now, Duration::ZERO).unwrap().entity_tag.unwrap();
        delivery.handle_outcome(&Outcome::answered(200, None), now).unwrap();
        assert!(delivery.is_current(Condition::Tag(tag)));
        delivery.handle_report(Report::example(Scope::Changes, ""));
        assert!(!delivery.is_current(Condition::Tag(tag)));
        attempt(&mut delivery, &Outcome::answered(200, None), now).unwrap();
        assert!(!delivery.is_current(Condition::Tag(tag)));
    }
}
