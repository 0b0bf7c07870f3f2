//! A place in the change log, and the text of it that clients keep as an event ID.

use std::fmt;

/// It means the same on every node.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor {
    /// All that this snapshot sees has been read.
    pub(super) read: String,
    /// The next snapshot, and how far what it adds has been read.
    pub(super) reading: Option<(String, i64)>,
    /// Of the newer of the two snapshots.
    pub(super) fingerprint: Fingerprint,
}

/// Ties a snapshot to the history that it was taken of. A snapshot is only numbers, and after a
/// restore or a failover the database gives the same numbers to other changes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Fingerprint {
    /// A hash of PostgreSQL's cluster, its timeline, and the identity of our tables in it.
    pub origin: String,
    /// A hash of the last change that the snapshot sees. Empty if the log was empty.
    pub last_change: String,
    /// Once `pruned.through` reaches this, the last change may be gone from the log.
    pub pruned_at: i64,
}

impl Cursor {
    /// Does not check the snapshots, whose form depends on the database.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let [place, origin, last_change, pruned_at] = Vec::from_iter(text.split('.'))[..] else {
            return None;
        };
        let (read, reading) = match Vec::from_iter(place.split('_'))[..] {
            [read] => (read, None),
            [read, next, seq] => (read, Some((next.into(), seq.parse().ok()?))),
            _ => return None,
        };
        let fingerprint = Fingerprint {
            origin: origin.into(),
            last_change: last_change.into(),
            pruned_at: pruned_at.parse().ok()?,
        };
        Some(Self { read: read.into(), reading, fingerprint })
    }

    pub(super) fn newest_snapshot(&self) -> &str {
        self.reading.as_ref().map_or(&self.read, |(next, _)| next)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.read)?;
        if let Some((next, seq)) = &self.reading {
            write!(f, "_{next}_{seq}")?;
        }
        let Fingerprint { origin, last_change, pruned_at } = &self.fingerprint;
        write!(f, ".{origin}.{last_change}.{pruned_at}")
    }
}
