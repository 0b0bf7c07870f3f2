//! Making PostgreSQL put each of our commits on its disk, even if `synchronous_commit` is `off`.
//!
//! A reload can change that setting at any time, to a stricter value or to `off`. So each
//! transaction looks at it, in a statement that it would have sent anyway, and overrides only `off`.

use sqlx::{AssertSqlSafe, SqlSafeStr, SqlStr};

/// An expression whose effect lasts until the end of its transaction.
macro_rules! override_off {
    () => {
        "set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)"
    };
}

/// One round trip, like a plain `COMMIT`.
pub const COMMIT: &str = concat!("SELECT ", override_off!(), "; COMMIT");

/// For an `INSERT`, `UPDATE` or `DELETE` that is a transaction of its own. The override is an extra
/// column at the end of each row that it returns. With no rows, there is nothing to lose.
pub fn with_durable_commit(statement: SqlStr) -> SqlStr {
    let statement = statement.as_str();
    let separator = if statement.contains("RETURNING") { ", " } else { " RETURNING " };
    AssertSqlSafe([statement, separator, override_off!()].concat()).into_sql_str()
}
