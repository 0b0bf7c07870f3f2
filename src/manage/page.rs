//! One page of a long listing.

pub struct Page<T, K> {
    pub items: Vec<T>,
    /// The key of the last item, if more follow it.
    pub next: Option<K>,
}

impl<T, K> Page<T, K> {
    /// From the answer to a query for one more than `limit`.
    pub(super) fn of(mut items: Vec<T>, limit: usize, key: impl Fn(&T) -> K) -> Self {
        let has_more = items.len() > limit;
        items.truncate(limit);
        Self { next: items.last().filter(|_| has_more).map(key), items }
    }
}
