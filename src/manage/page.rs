//! One page of a long listing.

pub struct Page<T, K> {
    pub items: Vec<T>,
    /// The key of the last item, if more follow it.
    pub next: Option<K>,
}

impl<T, K> Page<T, K> {
    pub(super) fn empty() -> Self {
        Self { items: Vec::new(), next: None }
    }

    /// `items` comes from a query for `limit + 1`. The extra one shows that there is a next page.
    pub(super) fn of(mut items: Vec<T>, limit: usize, key: impl Fn(&T) -> K) -> Self {
        let has_more = items.len() > limit;
        items.truncate(limit);
        Self { next: items.last().filter(|_| has_more).map(key), items }
    }
}
