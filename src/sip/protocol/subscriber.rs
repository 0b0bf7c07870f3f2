//! Keeping up a subscription at a partner (RFC 6665 4.1): when to subscribe, and what each NOTIFY
//! means.
//!
//! We never refresh a dialog, but replace it with a new one. A report does not say whether it is
//! the whole state, and after a refresh it could be either. In a new dialog, it is the first.

use std::time::{Duration, Instant};

use super::backoff::Backoff;
use super::client_transaction::Outcome;
use super::report::Scope;
use super::request::Request;
use super::syntax::{seconds, split_parameters};
use super::timers::TRANSACTION_TIMEOUT;

/// What we ask for. It bounds how long we can be unaware that the partner has lost the dialog.
const EXPIRES: Duration = Duration::from_secs(360);

const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// A dialog that ends sooner than this counts as a failed attempt, so that a partner that accepts
/// and then ends each one is asked ever more rarely.
const STABLE_AFTER: Duration = Duration::from_secs(10);

/// How long a partner may go on refusing before our own subscriber must be told. That subscriber
/// starts again at once, so this is also the shortest time between its attempts.
const LONGEST_REFUSAL: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub struct Subscriber {
    phase: Phase,
    backoff: Backoff,
    /// What to ask for: [`EXPIRES`], unless the partner wants more.
    pub expires: Duration,
    /// The first and the latest refusal since the partner last gave us its state. An outage is no
    /// refusal, and nor is the answer that the user may not read the groups.
    refusals: Option<(Instant, Instant)>,
}

#[derive(Debug)]
enum Phase {
    /// There is no dialog, or none that we still want.
    Idle,
    Subscribed {
        since: Instant,
        /// When to give up on the first report (timer N), or else to replace the dialog.
        until: Instant,
        last_cseq: Option<u32>,
        has_state: bool,
    },
}

/// The `Subscription-State` of a NOTIFY.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ReceivedState {
    pub is_terminated: bool,
    /// The partner has ended the subscription because the user may not have it.
    pub is_denied: bool,
    /// The partner has ended it because it cannot serve it, for example because of its size.
    pub is_on_probation: bool,
    expires: Option<Duration>,
    retry_after: Option<Duration>,
}

impl ReceivedState {
    pub fn of(notify: &Request) -> Self {
        let (state, parameters) =
            split_parameters(notify.headers.first("Subscription-State").unwrap_or_default());
        let reason = parameters.get("reason").map(str::to_ascii_lowercase);
        Self {
            is_terminated: state.eq_ignore_ascii_case("terminated"),
            is_denied: matches!(reason.as_deref(), Some("rejected" | "noresource")),
            is_on_probation: reason.as_deref() == Some("probation"),
            expires: parameters.get("expires").and_then(seconds),
            retry_after: parameters.get("retry-after").and_then(seconds),
        }
    }
}

impl Subscriber {
    pub fn new() -> Self {
        Self {
            phase: Phase::Idle,
            backoff: Backoff::up_to(LONGEST_PAUSE),
            expires: EXPIRES,
            refusals: None,
        }
    }

    /// Whether to give up the present dialog, if there is one, and send a SUBSCRIBE for a new one.
    pub fn poll_subscribe(&mut self, now: Instant) -> bool {
        match self.phase {
            Phase::Subscribed { until, .. } if now < until => return false,
            _ if self.is_stable(now) => self.backoff = Backoff::up_to(LONGEST_PAUSE),
            Phase::Subscribed { .. } => self.handle_loss(now, None),
            Phase::Idle => {}
        }
        if self.backoff.must_wait(now) {
            return false;
        }
        let until = now + TRANSACTION_TIMEOUT;
        self.phase = Phase::Subscribed { since: now, until, last_cseq: None, has_state: false };
        true
    }

    /// When to poll again.
    pub fn poll_timeout(&self, now: Instant) -> Instant {
        match self.phase {
            Phase::Subscribed { until, .. } => until,
            Phase::Idle => self.backoff.next_attempt().unwrap_or(now),
        }
    }

    /// How the SUBSCRIBE ended. A NOTIFY may have come before that.
    pub fn handle_outcome(&mut self, outcome: &Outcome, now: Instant) {
        match (outcome, &self.phase) {
            (_, Phase::Idle | Phase::Subscribed { has_state: true, .. }) => {}
            (outcome, _) if outcome.is_success() => {}
            (Outcome::Answered(answer), _) => {
                self.expires = self.expires.max(answer.min_expires.unwrap_or_default());
                if answer.status != 403 && !answer.is_temporary_failure() {
                    self.note_refusal(now);
                }
                self.handle_loss(now, answer.retry_after);
            }
            _ => self.handle_loss(now, None),
        }
    }

    /// Returns what the NOTIFY's report covers. `None` if it has none, or is a repeat.
    pub fn handle_notify(
        &mut self,
        cseq: u32,
        state: &ReceivedState,
        has_report: bool,
        now: Instant,
    ) -> Option<Scope> {
        let Phase::Subscribed { since, until, last_cseq, has_state } = &mut self.phase else {
            return None;
        };
        if last_cseq.is_some_and(|last| cseq <= last) {
            return None;
        }
        *last_cseq = Some(cseq);
        let scope = if *has_state { Scope::Changes } else { Scope::WholeState };
        if has_report && !*has_state {
            (*has_state, *until) = (true, *since + renew_after(EXPIRES));
            self.refusals = None;
        }
        if let Some(expires) = state.expires {
            *until = (*until).min(now + renew_after(expires.min(EXPIRES)));
        }
        if state.is_on_probation && !*has_state {
            self.note_refusal(now);
        }
        if state.is_terminated {
            let pause = state.retry_after.or(state.is_denied.then_some(LONGEST_PAUSE));
            self.handle_loss(now, pause);
        }
        has_report.then_some(scope)
    }

    /// Whether the partner has refused for so long that trying again is unlikely to help.
    pub fn is_refused_for_good(&self) -> bool {
        self.refusals.is_some_and(|(first, latest)| latest >= first + LONGEST_REFUSAL)
    }

    fn note_refusal(&mut self, now: Instant) {
        self.refusals = Some((self.refusals.map_or(now, |(first, _)| first), now));
    }

    /// What we told the partner no longer holds, so the dialog must be replaced at once.
    pub fn handle_new_terms(&mut self) {
        self.phase = Phase::Idle;
    }

    /// The dialog is gone, or could not be made.
    pub fn handle_loss(&mut self, now: Instant, retry_after: Option<Duration>) {
        if self.is_stable(now) {
            self.backoff = Backoff::up_to(LONGEST_PAUSE);
        }
        self.backoff.handle_failure(now, retry_after.map(|pause| pause.min(LONGEST_RETRY_AFTER)));
        self.phase = Phase::Idle;
    }

    /// Whether the dialog has worked for long enough that earlier failures no longer count.
    fn is_stable(&self, now: Instant) -> bool {
        match self.phase {
            Phase::Subscribed { since, has_state, .. } => has_state && now >= since + STABLE_AFTER,
            Phase::Idle => false,
        }
    }
}

fn renew_after(expires: Duration) -> Duration {
    expires * 5 / 6
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sip::protocol::answer::Answer;
    use crate::sip::protocol::timers::{T1, test_clock};

    const ACTIVE: ReceivedState = ReceivedState {
        is_terminated: false,
        is_denied: false,
        is_on_probation: false,
        expires: None,
        retry_after: None,
    };
    const ENDED: ReceivedState = ReceivedState { is_terminated: true, ..ACTIVE };

    fn subscribed(now: Instant) -> Subscriber {
        let mut subscriber = Subscriber::new();
        assert!(subscriber.poll_subscribe(now));
        subscriber.handle_outcome(&Outcome::answered(200, None), now);
        assert_eq!(subscriber.handle_notify(1, &ACTIVE, true, now), Some(Scope::WholeState));
        subscriber
    }

    /// Advances to the next SUBSCRIBE, and returns how long that took.
    fn next_subscribe(subscriber: &mut Subscriber, now: &mut Instant) -> Duration {
        let start = *now;
        while !subscriber.poll_subscribe(*now) {
            assert!(subscriber.poll_timeout(*now) > *now);
            *now = subscriber.poll_timeout(*now);
        }
        *now - start
    }

    #[test]
    fn only_the_first_report_of_a_dialog_is_the_whole_state() {
        let mut now = test_clock()(0);
        let mut subscriber = subscribed(now);
        assert_eq!(subscriber.handle_notify(3, &ACTIVE, true, now), Some(Scope::Changes));
        for repeated in [1, 3] {
            assert_eq!(subscriber.handle_notify(repeated, &ACTIVE, true, now), None);
        }
        assert_eq!(next_subscribe(&mut subscriber, &mut now), Duration::from_secs(300));
        assert_eq!(subscriber.handle_notify(1, &ACTIVE, false, now), None);
        assert_eq!(subscriber.handle_notify(2, &ACTIVE, true, now), Some(Scope::WholeState));
    }

    #[test]
    fn a_dialog_is_replaced_before_a_shorter_expiry() {
        let mut now = test_clock()(0);
        let mut subscriber = subscribed(now);
        let short = ReceivedState { expires: Some(Duration::from_secs(60)), ..ACTIVE };
        subscriber.handle_notify(2, &short, false, now);
        assert_eq!(next_subscribe(&mut subscriber, &mut now), Duration::from_secs(50));
    }

    #[test]
    fn an_accepted_subscribe_without_a_notify_is_tried_again() {
        let (mut subscriber, mut now) = (Subscriber::new(), test_clock()(0));
        assert!(subscriber.poll_subscribe(now));
        subscriber.handle_outcome(&Outcome::answered(200, None), now);
        assert_eq!(next_subscribe(&mut subscriber, &mut now), TRANSACTION_TIMEOUT + T1);
    }

    #[test]
    fn a_partner_that_ends_each_dialog_at_once_is_asked_ever_more_rarely() {
        let mut now = test_clock()(0);
        let (mut subscriber, mut pauses) = (subscribed(now), Vec::new());
        for _ in 0..40 {
            subscriber.handle_notify(2, &ENDED, true, now);
            pauses.push(next_subscribe(&mut subscriber, &mut now));
        }
        assert!(pauses.is_sorted());
        assert_eq!((pauses[0], pauses[39]), (T1, LONGEST_PAUSE));

        subscriber.handle_notify(1, &ACTIVE, true, now);
        now += STABLE_AFTER;
        subscriber.handle_notify(2, &ENDED, false, now);
        assert_eq!(next_subscribe(&mut subscriber, &mut now), T1);
    }

    #[test]
    fn only_a_refusal_that_lasts_is_given_up_on() {
        for (status, gives_up) in [(401, true), (489, true), (403, false), (503, false)] {
            let (mut subscriber, mut now) = (Subscriber::new(), test_clock()(0));
            let start = now;
            while now < start + LONGEST_REFUSAL {
                assert!(!subscriber.is_refused_for_good());
                next_subscribe(&mut subscriber, &mut now);
                subscriber.handle_outcome(&Outcome::answered(status, None), now);
            }
            assert_eq!(subscriber.is_refused_for_good(), gives_up, "{status}");
        }
    }

    #[test]
    fn probation_is_a_refusal_only_if_it_comes_instead_of_the_state() {
        let retry_after = Some(Duration::from_secs(60));
        let probation = ReceivedState { is_on_probation: true, retry_after, ..ENDED };
        for has_report in [true, false] {
            let (mut subscriber, mut now) = (Subscriber::new(), test_clock()(0));
            for _ in 0..2 {
                next_subscribe(&mut subscriber, &mut now);
                subscriber.handle_notify(1, &probation, has_report, now);
            }
            assert_eq!(subscriber.is_refused_for_good(), !has_report);
        }
    }

    #[test]
    fn a_longer_subscription_is_asked_for_if_the_partner_wants_that() {
        let (mut subscriber, now) = (Subscriber::new(), test_clock()(0));
        assert!(subscriber.poll_subscribe(now));
        let min_expires = Some(Duration::from_secs(600));
        let too_brief = Answer { status: 423, retry_after: None, min_expires };
        subscriber.handle_outcome(&Outcome::Answered(too_brief), now);
        assert_eq!(Some(subscriber.expires), min_expires);
    }

    #[test]
    fn a_pause_that_the_partner_asks_for_is_kept_even_if_the_terms_change() {
        let (mut subscriber, mut now) = (Subscriber::new(), test_clock()(0));
        assert!(subscriber.poll_subscribe(now));
        subscriber.handle_outcome(&Outcome::answered(503, Some(90)), now);
        subscriber.handle_new_terms();
        assert_eq!(next_subscribe(&mut subscriber, &mut now), Duration::from_secs(90));
        subscriber.handle_notify(1, &ACTIVE, true, now);
        subscriber.handle_new_terms();
        assert_eq!(next_subscribe(&mut subscriber, &mut now), Duration::ZERO);
    }
}
