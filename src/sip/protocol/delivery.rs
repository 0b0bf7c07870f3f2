//! What the outcome of a NOTIFY means for its subscription (RFC 6665 4.2.2).

use super::answer::Answer;
use super::client_transaction::Outcome;
use super::notify::{Reason, Termination};

/// How a subscription ends after a NOTIFY has failed.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// There is nobody to send a last NOTIFY to.
    SubscriberGone,
    Terminate(Termination),
}

/// `was_refreshed` says whether a refresh arrived while the NOTIFY was outstanding.
pub fn check_outcome(outcome: &Outcome, was_refreshed: bool) -> Result<(), Failure> {
    match outcome {
        Outcome::Answered(Answer { status: 200..300 }) => Ok(()),
        Outcome::Answered(Answer {
            status: 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604,
        }) => Err(Failure::SubscriberGone),
        // The subscriber has missed a report, so it must start again.
        Outcome::Answered(_) => Err(Failure::Terminate(Reason::Deactivated.into())),
        // The subscriber is alive, perhaps at a new address, and is about to get the whole state.
        _ if was_refreshed => Ok(()),
        Outcome::TooLargeForUdp => Err(Failure::Terminate(
            Reason::Rejected.because("the report is too large for UDP; subscribe over TCP"),
        )),
        _ => Err(Failure::SubscriberGone),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_out_ends_the_subscription_unless_it_was_refreshed_meanwhile() {
        assert_eq!(check_outcome(&Outcome::TimedOut, false), Err(Failure::SubscriberGone));
        assert_eq!(check_outcome(&Outcome::TimedOut, true), Ok(()));
    }

    #[test]
    fn a_subscriber_that_refuses_a_report_must_subscribe_again() {
        let deactivated = Failure::Terminate(Reason::Deactivated.into());
        assert_eq!(
            check_outcome(&Outcome::Answered(Answer { status: 500 }), true),
            Err(deactivated)
        );
        assert_eq!(
            check_outcome(&Outcome::Answered(Answer { status: 481 }), true),
            Err(Failure::SubscriberGone)
        );
    }
}
