//! What all nodes must know of credentials: revocations, shared secrets and used nonces.

use std::collections::HashMap;
use std::time::SystemTime;

use super::statement::{args, sql};
use super::{Error, Store, milliseconds, now, time};

impl Store {
    /// Revokes the tokens of `subject` that exist by now. The record is kept `until`, or for good.
    pub async fn revoke(&self, subject: &str, until: Option<SystemTime>) -> Result<(), Error> {
        let prune = sql!("DELETE FROM revocations WHERE expires_at < $1");
        self.database.change::<()>(prune, args![now()]).await?;
        let sql = sql!(
            "INSERT INTO revocations (subject, revoked_at, expires_at) VALUES ($1, $2, $3)
             ON CONFLICT (subject) DO UPDATE SET revoked_at = $2, expires_at = $3"
        );
        let until = until.map_or(i64::MAX, milliseconds);
        self.database.change::<()>(sql, args![subject, now(), until]).await.map(drop)
    }

    /// When each subject was last revoked.
    pub async fn revocations(&self) -> Result<HashMap<String, SystemTime>, Error> {
        let sql = sql!("SELECT subject, revoked_at FROM revocations");
        let rows: Vec<(String, i64)> = self.database.fetch(sql, args![]).await?;
        Ok(rows.into_iter().map(|(subject, at)| (subject, time(at))).collect())
    }

    /// A random key that is the same on every node.
    pub async fn secret(&self, name: &str) -> Result<Vec<u8>, Error> {
        // Once it exists, a node can start even while the database takes no writes.
        let stored = sql!("SELECT value FROM secrets WHERE name = $1");
        if let Some((secret,)) = self.database.fetch(stored, args![name]).await?.pop() {
            return Ok(secret);
        }
        let sql = sql!(
            "INSERT INTO secrets (name, value) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET name = $1 RETURNING value"
        );
        let proposal: [u8; 32] = rand::random();
        let mut rows: Vec<(Vec<u8>,)> =
            self.database.change(sql, args![name, &proposal[..]]).await?;
        Ok(rows.pop().ok_or(sqlx::Error::RowNotFound)?.0)
    }

    /// Returns `false` if any node has seen `nonce` before. It is remembered `until`.
    pub async fn use_nonce(&self, nonce: &str, until: SystemTime) -> Result<bool, Error> {
        let sql = sql!(
            "INSERT INTO nonce_uses (nonce, expires_at) VALUES ($1, $2)
             ON CONFLICT DO NOTHING RETURNING 1"
        );
        let rows = self.database.change::<()>(sql, args![nonce, milliseconds(until)]).await?;
        Ok(!rows.is_empty())
    }

    pub async fn is_nonce_used(&self, nonce: &str) -> Result<bool, Error> {
        let sql = sql!("SELECT 1 FROM nonce_uses WHERE nonce = $1");
        Ok(!self.database.fetch::<()>(sql, args![nonce]).await?.is_empty())
    }

    pub async fn forget_expired_nonces(&self) -> Result<(), Error> {
        let sql = sql!("DELETE FROM nonce_uses WHERE expires_at < $1");
        self.database.change::<()>(sql, args![now()]).await.map(drop)
    }
}
