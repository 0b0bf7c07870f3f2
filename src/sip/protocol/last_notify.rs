//! The NOTIFY that ends a subscription.
//!
//! Until it arrives, the subscriber believes that it would hear of any change. So it is repeated
//! until it is answered, or until the subscription would have expired anyway.

use std::time::Instant;

use super::backoff::Backoff;
use super::client_transaction::Outcome;
use super::encoding::Encoding;
use super::entity_tag::EntityTag;
use super::notify::{Notify, SubscriptionState, Termination};
use super::report::Report;

pub struct LastNotify {
    termination: Termination,
    /// The state, for a fetch or an unsubscription.
    report: Option<Report>,
    encoding: Option<Encoding>,
    cseq: u32,
    expires: Instant,
    backoff: Backoff,
    is_finished: bool,
}

impl LastNotify {
    /// `expires` is when the subscriber expects the subscription to end.
    pub fn new(termination: Termination, cseq: u32, expires: Instant) -> Self {
        let backoff = Backoff::default();
        Self {
            termination,
            report: None,
            encoding: None,
            cseq,
            expires,
            backoff,
            is_finished: false,
        }
    }

    /// `encoding` is the compression that the subscriber accepts.
    pub fn with_report(self, report: Option<Report>, encoding: Option<Encoding>) -> Self {
        Self { report, encoding, ..self }
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// The NOTIFY, if it is to be sent now.
    pub fn poll_transmit(&self, now: Instant) -> Option<Notify> {
        (!self.is_finished && !self.backoff.must_wait(now)).then(|| Notify {
            cseq: self.cseq,
            state: SubscriptionState::Terminated(self.termination.clone()),
            entity_tag: self.report.as_ref().map(|report| report.entity_tag(EntityTag::default())),
            content: self.report.as_ref().and_then(Report::content),
        })
    }

    /// When [`Self::poll_transmit`] must next be called, if an attempt has failed.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.backoff.next_attempt()
    }

    pub fn handle_outcome(&mut self, outcome: &Outcome, now: Instant) {
        if outcome.was_sent() {
            self.cseq += 1;
        }
        let may_be_too_large = match outcome {
            Outcome::Answered(answer) => matches!(answer.status, 413 | 513),
            Outcome::TooLarge { .. } | Outcome::TooLargeForUdp | Outcome::ConnectionLost => true,
            Outcome::TimedOut | Outcome::Unreachable(_) => false,
        };
        if may_be_too_large && let Some(report) = self.report.take() {
            self.report = report.shrink(self.encoding).and_then(|mut smaller| smaller.pop());
            if self.report.is_none() {
                self.termination.cause = Some("the report is too large to deliver".into());
            }
            return;
        }
        match outcome {
            Outcome::Answered(answer) if answer.is_temporary_failure() => {
                self.backoff.handle_failure(now, answer.retry_after);
            }
            Outcome::Answered(_) => self.is_finished = true,
            _ => self.backoff.handle_failure(now, None),
        }
        self.is_finished |= self.backoff.must_wait(self.expires);
    }
}

#[cfg(test)]
mod tests {
    use super::super::notify::Reason;
    use super::super::report::Scope;
    use super::super::timers::test_clock;
    use super::*;

    #[test]
    fn it_is_repeated_until_the_subscriber_answers() {
        let at = test_clock();
        let mut last = LastNotify::new(Reason::Deactivated.into(), 5, at(3_600_000));
        for (now, cseq, outcome) in [
            (0, 5, Outcome::Unreachable("refused".into())),
            (500, 5, Outcome::answered(480, None)),
            (1000, 6, Outcome::answered(503, Some(9))),
            (10_000, 7, Outcome::TimedOut),
            (12_500, 8, Outcome::answered(481, None)),
        ] {
            assert_eq!(last.poll_timeout().unwrap_or(at(0)), at(now));
            assert_eq!(last.poll_transmit(at(now)).unwrap().cseq, cseq);
            last.handle_outcome(&outcome, at(now));
            assert!(last.poll_transmit(at(now)).is_none());
        }
        assert!(last.is_finished());
    }

    #[test]
    fn it_is_given_up_when_the_subscription_would_have_expired() {
        let at = test_clock();
        let mut last = LastNotify::new(Reason::Deactivated.into(), 1, at(900));
        last.handle_outcome(&Outcome::ConnectionLost, at(0));
        assert!(!last.is_finished());
        last.handle_outcome(&Outcome::ConnectionLost, at(500));
        assert!(last.is_finished());
    }

    #[test]
    fn a_state_that_is_too_large_gives_way_to_the_cause() {
        let now = test_clock()(0);
        let report = Report::example(Scope::WholeState, "<document sel='a'/>");
        let mut last =
            LastNotify::new(Reason::Timeout.into(), 1, now).with_report(Some(report), None);
        last.handle_outcome(&Outcome::answered(513, None), now);
        let notify = last.poll_transmit(now).unwrap();
        let termination = Reason::Timeout.because("the report is too large to deliver");
        assert_eq!(
            (notify.state, notify.content),
            (SubscriptionState::Terminated(termination), None)
        );
    }
}
