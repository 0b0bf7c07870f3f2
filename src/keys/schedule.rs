//! Which keys a group should have at a given time. It has no clock: the caller passes the time in.

use crate::mikey::{GroupKey, KeyId, Purpose, Secret};

pub struct Schedule {
    pub now: u64,
    pub lifetime: u64,
    /// How long before it activates a planned key is announced.
    pub notice: u64,
    /// The latest activation that has been announced, even of a key that was then withdrawn.
    pub announced_for: u64,
}

pub struct Plan {
    /// For each purpose the current key, and then its successor if that is announced.
    pub keys: Vec<GroupKey>,
    pub has_new_keys: bool,
    /// When to make a plan again.
    pub next_change: u64,
}

impl Schedule {
    /// `stored` has the keys that have not been withdrawn.
    pub fn plan(&self, stored: &[GroupKey], purposes: &[Purpose]) -> Plan {
        let mut plan = Plan { keys: Vec::new(), has_new_keys: false, next_change: u64::MAX };
        for &purpose in purposes {
            let (current, successor) = self.still_good(stored, purpose);
            plan.has_new_keys |= current.is_none();
            let current = current.cloned().unwrap_or_else(|| self.immediate_key(purpose));
            // The lifetime in the settings may have been shortened since the key was drawn.
            let end = current.expiry.min(current.activation + self.lifetime);
            let announcement = end.saturating_sub(self.notice);
            let successor = successor.cloned().or_else(|| {
                let activation = end.max(self.now + self.notice).min(current.expiry);
                let is_due = self.now >= announcement;
                plan.has_new_keys |= is_due;
                is_due.then(|| draw(purpose, activation, activation + self.lifetime))
            });
            let next_change = successor.as_ref().map_or(announcement, |key| key.activation);
            plan.next_change = plan.next_change.min(next_change);
            plan.keys.extend([current].into_iter().chain(successor));
        }
        plan
    }

    /// The current key and its successor. A key that another node has just drawn is current even
    /// if that node's clock is ahead of ours.
    fn still_good<'a>(
        &self,
        stored: &'a [GroupKey],
        purpose: Purpose,
    ) -> (Option<&'a GroupKey>, Option<&'a GroupKey>) {
        let is_good = |key: &&GroupKey| key.id.purpose() == Some(purpose) && key.expiry > self.now;
        let mut good = stored.iter().filter(is_good);
        match (good.next(), good.next()) {
            (_, Some(successor)) if successor.activation <= self.now => (Some(successor), None),
            both => both,
        }
    }

    /// Radios use the key that has activated last. If we have announced a key and then withdrawn
    /// it, they may still have it. So this one lasts only until its successor can outrank that.
    fn immediate_key(&self, purpose: Purpose) -> GroupKey {
        let is_outranked = self.announced_for > self.now;
        let expiry = if is_outranked { self.announced_for + 1 } else { self.now + self.lifetime };
        draw(purpose, self.now, expiry)
    }
}

fn draw(purpose: Purpose, activation: u64, expiry: u64) -> GroupKey {
    let (id, secret) = (KeyId::random(purpose), Secret::random());
    GroupKey { id, secret, rand: rand::random(), activation, expiry }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan_at(now: u64, stored: &[GroupKey]) -> Plan {
        Schedule { now, lifetime: 100, notice: 25, announced_for: 0 }.plan(stored, &[Purpose::Gmk])
    }

    fn times(plan: &Plan) -> Vec<(u64, u64)> {
        plan.keys.iter().map(|key| (key.activation, key.expiry)).collect()
    }

    #[test]
    fn a_successor_is_announced_in_the_last_quarter_and_then_takes_over() {
        let first = plan_at(1000, &[]);
        assert_eq!((times(&first), first.next_change), (vec![(1000, 1100)], 1075));
        assert!(!plan_at(1074, &first.keys).has_new_keys);

        let both = plan_at(1075, &first.keys);
        assert_eq!((times(&both), both.next_change), (vec![(1000, 1100), (1100, 1200)], 1100));
        assert!(both.has_new_keys && both.keys[0].id == first.keys[0].id);

        let second = plan_at(1100, &both.keys);
        assert!(!second.has_new_keys && second.keys[0].id == both.keys[1].id);
        assert_eq!((times(&second), second.next_change), (vec![(1100, 1200)], 1175));
    }

    #[test]
    fn a_key_that_expired_while_nobody_asked_is_replaced_at_once() {
        let plan = plan_at(5000, &plan_at(1000, &[]).keys);
        assert_eq!(times(&plan), [(5000, 5100)]);
    }

    #[test]
    fn a_withdrawn_announcement_is_outranked() {
        let schedule = Schedule { now: 1080, lifetime: 100, notice: 25, announced_for: 1100 };
        assert_eq!(times(&schedule.plan(&[], &[Purpose::Gmk])), [(1080, 1101), (1101, 1201)]);
    }

    #[test]
    fn a_shortened_lifetime_still_gives_notice() {
        let plan = plan_at(2000, &[draw(Purpose::Gmk, 1000, 9000)]);
        assert_eq!(times(&plan), [(1000, 9000), (2025, 2125)]);
        assert_eq!(times(&plan_at(2025, &plan.keys)), [(2025, 2125)]);
    }

    #[test]
    fn a_key_from_a_faster_clock_is_current() {
        assert!(!plan_at(998, &plan_at(1000, &[]).keys).has_new_keys);
    }

    #[test]
    fn a_further_purpose_leaves_the_other_key_alone() {
        let gmk = plan_at(1000, &[]).keys;
        let schedule = Schedule { now: 1010, lifetime: 100, notice: 25, announced_for: 0 };
        let plan = schedule.plan(&gmk, &[Purpose::Gmk, Purpose::Mkfc]);
        assert_eq!(times(&plan), [(1000, 1100), (1010, 1110)]);
        assert_eq!((plan.keys[0].id, plan.keys[1].id.purpose()), (gmk[0].id, Some(Purpose::Mkfc)));
    }
}
