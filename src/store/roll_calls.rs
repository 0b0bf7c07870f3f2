//! Asking all nodes which subscribers are up to date with a group, and their answers.

use std::time::Duration;

use super::statement::{args, sql};
use super::{Error, Store, now};
use crate::group::GroupId;

/// In milliseconds.
const KEPT_FOR: i64 = 60_000;

/// One call for a group's subscribers. A later one replaces it.
pub struct Call {
    pub group: GroupId,
    called_at: i64,
}

impl Store {
    /// Joins a call that was made less than `max_age` ago, or else makes a new one.
    pub async fn call_roll(&self, group: &GroupId, max_age: Duration) -> Result<Call, Error> {
        let (id, now) = (group.as_str(), now());
        let recent = sql!(
            "SELECT called_at FROM roll_calls WHERE group_id = $1 AND called_at BETWEEN $2 AND $3"
        );
        let oldest = now - max_age.as_millis() as i64;
        if let Some((called_at,)) = self.database.fetch(recent, args![id, oldest, now]).await?.pop()
        {
            return Ok(Call { group: group.clone(), called_at });
        }
        // The time never goes back, so that an earlier answer cannot pass for one to this call.
        let sql = sql!(
            "INSERT INTO roll_calls (group_id, called_at) VALUES ($1, $2) ON CONFLICT (group_id)
             DO UPDATE SET called_at = CASE WHEN roll_calls.called_at < $2 THEN $2
                                            ELSE roll_calls.called_at + 1 END
             RETURNING called_at"
        );
        let mut rows: Vec<(i64,)> = self.database.change(sql, args![id, now]).await?;
        Ok(Call { group: group.clone(), called_at: rows.pop().ok_or(sqlx::Error::RowNotFound)?.0 })
    }

    /// How many nodes that hold subscriptions have not answered yet.
    pub async fn count_silent_nodes(&self, call: &Call) -> Result<usize, Error> {
        let sql = sql!(
            "SELECT 1 FROM nodes WHERE id NOT IN
             (SELECT node FROM roll_call_answers WHERE group_id = $1 AND called_at >= $2)"
        );
        Ok(self.database.fetch::<()>(sql, args![call.group.as_str(), call.called_at]).await?.len())
    }

    pub async fn answers_to(&self, call: &Call) -> Result<Vec<String>, Error> {
        let sql =
            sql!("SELECT answer FROM roll_call_answers WHERE group_id = $1 AND called_at >= $2");
        let rows: Vec<(String,)> =
            self.database.fetch(sql, args![call.group.as_str(), call.called_at]).await?;
        Ok(rows.into_iter().map(|(answer,)| answer).collect())
    }

    pub async fn calls_unanswered_by(&self, node: &str) -> Result<Vec<Call>, Error> {
        let sql = sql!(
            "SELECT group_id, called_at FROM roll_calls WHERE (group_id, called_at) NOT IN
             (SELECT group_id, called_at FROM roll_call_answers WHERE node = $1)"
        );
        let rows: Vec<(String, i64)> = self.database.fetch(sql, args![node]).await?;
        let call =
            |(id, called_at): (String, i64)| Some(Call { group: id.parse().ok()?, called_at });
        Ok(rows.into_iter().filter_map(call).collect())
    }

    pub async fn answer_call(&self, call: &Call, node: &str, answer: &str) -> Result<(), Error> {
        let sql = sql!(
            "INSERT INTO roll_call_answers (group_id, node, called_at, answer) VALUES ($1, $2, $3, $4)
             ON CONFLICT (group_id, node) DO UPDATE SET called_at = $3, answer = $4"
        );
        let values = args![call.group.as_str(), node, call.called_at, answer];
        self.database.change::<()>(sql, values).await.map(drop)
    }

    pub(super) async fn forget_old_roll_calls(&self) -> Result<(), Error> {
        for sql in [
            sql!("DELETE FROM roll_calls WHERE called_at < $1"),
            sql!("DELETE FROM roll_call_answers WHERE called_at < $1"),
        ] {
            self.database.change::<()>(sql, args![now() - KEPT_FOR]).await?;
        }
        Ok(())
    }
}
