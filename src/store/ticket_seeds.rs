//! The random seeds from which all nodes derive the same keys for TLS session tickets.

use std::ops::RangeInclusive;

use super::statement::{args, sql};
use super::{Error, Store};

impl Store {
    /// The seed of one numbered period. The first node that asks for it draws it.
    pub async fn ticket_seed(&self, period: u32) -> Result<Vec<u8>, Error> {
        self.secret(&name(period)).await
    }

    /// The seeds that exist for these periods.
    pub async fn ticket_seeds(
        &self,
        periods: RangeInclusive<u32>,
    ) -> Result<Vec<(u32, Vec<u8>)>, Error> {
        let sql = sql!("SELECT name, value FROM secrets WHERE name LIKE 'tls-tickets-%'");
        let rows: Vec<(String, Vec<u8>)> = self.database.fetch(sql, args![]).await?;
        let seed_of = |period| rows.iter().find(|(stored, _)| *stored == name(period));
        Ok(periods.filter_map(|period| Some((period, seed_of(period)?.1.clone()))).collect())
    }

    pub async fn forget_ticket_seeds_before(&self, period: u32) -> Result<(), Error> {
        let sql = sql!("DELETE FROM secrets WHERE name LIKE 'tls-tickets-%' AND name < $1");
        self.database.change::<()>(sql, args![&*name(period)]).await.map(drop)
    }
}

/// The number is padded, so that the names sort by period.
fn name(period: u32) -> String {
    format!("tls-tickets-{period:010}")
}
