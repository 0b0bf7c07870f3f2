//! The keys that encrypt TLS session tickets. They are the same on all nodes, and change with time.
//!
//! A key is derived from `token.key` and from a random seed in the database, so neither a dump nor
//! the data folder alone reveals it. Each period has its own seed. Old seeds are deleted, so that
//! a later theft of both cannot open tickets that were recorded long before.
//!
//! We passed over rustls's ticketer, since its keys are known to only one process.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aes_gcm::aead::Aead;
use aes_gcm::{Aes256Gcm, KeyInit};
use hmac::{Hmac, Mac};
use rustls::RootCertStore;
use sha2::Sha256;

use super::SetupError;
use crate::store::{self, Store};
use crate::sync::lock;

/// How long one key is used for new tickets.
const PERIOD: Duration = Duration::from_secs(6 * 3600);

/// For how many further periods its tickets are accepted.
const PERIODS_KEPT: u32 = 2;

/// Every ticket is good for at least this long.
pub const LIFETIME: Duration = PERIOD.saturating_mul(PERIODS_KEPT);

/// How often the seeds are read again, since a restore may have changed them.
const REFRESH: Duration = Duration::from_secs(60);

/// How long a starting node waits for the seeds, before it serves without them.
const FIRST_WAIT: Duration = Duration::from_secs(1);

/// The seeds that this node knows, each with the number of its period.
#[derive(Default)]
pub struct Seeds(Mutex<Vec<(u32, Vec<u8>)>>);

/// The keys of one listener.
pub struct TicketKeys {
    /// Has taken in all that a key depends on, except the seed.
    derivation: Hmac<Sha256>,
    seeds: Arc<Seeds>,
}

impl Seeds {
    /// Reads the seeds, and keeps them up to date in the background.
    pub async fn follow(self: Arc<Self>, store: Store) {
        let (report, first_outcome) = tokio::sync::oneshot::channel();
        let mut report = Some(report);
        tokio::spawn(async move {
            loop {
                if let Err(error) = self.refresh(&store).await {
                    tracing::warn!("cannot renew the keys for resuming TLS sessions: {error}");
                }
                report.take().map(|report| report.send(()));
                tokio::time::sleep(REFRESH).await;
            }
        });
        _ = tokio::time::timeout(FIRST_WAIT, first_outcome).await;
    }

    /// Reads before it writes, so that sessions resume even while the database takes no writes.
    async fn refresh(&self, store: &Store) -> Result<(), store::Error> {
        let periods = accepted_periods(SystemTime::now());
        let (oldest, next) = (*periods.start(), *periods.end());
        let stored = store.ticket_seeds(periods).await?;
        let is_missing = |period: &u32| stored.iter().all(|(known, _)| known != period);
        let missing = Vec::from_iter((next - 1..=next).filter(is_missing));
        *lock(&self.0) = stored;
        for period in missing {
            store.forget_ticket_seeds_before(oldest).await?;
            let seed = store.ticket_seed(period).await?;
            lock(&self.0).push((period, seed));
        }
        Ok(())
    }
}

impl TicketKeys {
    /// The keys differ for each `listener`, and for each set of authorities for clients.
    pub fn new(
        token_key: &str,
        listener: &str,
        client_authorities: Option<&RootCertStore>,
        seeds: Arc<Seeds>,
    ) -> Result<Self, SetupError> {
        let mut derivation =
            Hmac::<Sha256>::new_from_slice(token_key.as_bytes()).map_err(SetupError::other)?;
        derivation.update(format!("TLS tickets for {listener}\n").as_bytes());
        for authority in client_authorities.iter().flat_map(|store| &store.roots) {
            derivation.update(&authority.subject_public_key_info);
        }
        Ok(Self { derivation, seeds })
    }

    /// A ticket is its period, a nonce and the encrypted `content`. `None` without a seed for `now`.
    pub fn seal(&self, content: &[u8], now: SystemTime) -> Option<Vec<u8>> {
        let (period, nonce) = (period_at(now), rand::random::<[u8; 12]>());
        let sealed = self.cipher(period)?.encrypt(&nonce.into(), content).ok()?;
        Some([&period.to_be_bytes()[..], &nonce, &sealed].concat())
    }

    pub fn open(&self, ticket: &[u8], now: SystemTime) -> Option<Vec<u8>> {
        let (period, rest) = ticket.split_first_chunk()?;
        let (nonce, sealed) = rest.split_first_chunk::<12>()?;
        let period = u32::from_be_bytes(*period);
        if !accepted_periods(now).contains(&period) {
            return None;
        }
        self.cipher(period)?.decrypt(&(*nonce).into(), sealed).ok()
    }

    fn cipher(&self, period: u32) -> Option<Aes256Gcm> {
        let mut derivation = self.derivation.clone();
        derivation.update(&lock(&self.seeds.0).iter().find(|(known, _)| *known == period)?.1);
        Aes256Gcm::new_from_slice(&derivation.finalize().into_bytes()).ok()
    }
}

fn period_at(time: SystemTime) -> u32 {
    (time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() / PERIOD.as_secs()) as u32
}

/// They include the next one, since another node's clock may be ahead of ours.
fn accepted_periods(now: SystemTime) -> RangeInclusive<u32> {
    let current = period_at(now);
    current.saturating_sub(PERIODS_KEPT)..=current.saturating_add(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(token_key: &str, listener: &str) -> TicketKeys {
        let seeds = Seeds(Mutex::new((8..16).map(|period| (period, vec![period as u8])).collect()));
        TicketKeys::new(token_key, listener, None, seeds.into()).unwrap()
    }

    fn during(period: u32) -> SystemTime {
        UNIX_EPOCH + PERIOD * period + PERIOD / 2
    }

    #[test]
    fn a_ticket_is_good_until_two_more_periods_have_passed() {
        let ticket = keys("k", "http").seal(b"session", during(10)).unwrap();
        let opens = |period: &u32| keys("k", "http").open(&ticket, during(*period)).is_some();
        assert_eq!(Vec::from_iter((8..16).filter(opens)), [9, 10, 11, 12]);
        assert_eq!(keys("k", "http").seal(b"session", during(16)), None, "it has no seed");
    }

    #[test]
    fn only_the_same_keys_open_a_ticket_and_only_if_it_is_intact() {
        let (own, now) = (keys("k", "http"), during(10));
        let ticket = own.seal(b"session", now).unwrap();
        assert_eq!(own.open(&ticket, now).unwrap(), b"session");
        assert_eq!(keys("k", "sip").open(&ticket, now), None);
        assert_eq!(keys("other", "http").open(&ticket, now), None);
        for position in 0..ticket.len() {
            let mut changed = ticket.clone();
            changed[position] ^= 1;
            assert_eq!(own.open(&changed, now), None);
            assert_eq!(own.open(&ticket[..position], now), None);
        }
    }
}
