//! Copies of a whole SQLite store, each from one snapshot.

use std::path::Path;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, PgConnection, SqliteConnection, SqlitePool};

use super::database::Pools;
use super::open::connect_to_postgres;
use super::{LASTING_TABLES, OpenError, Store, TABLES_WITH_SEQUENCES, durability};

const BATCH_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error("the store is not SQLite; for PostgreSQL, use pg_dump")]
    NotSqlite,
    #[error("the destination is in use: it has {0} already")]
    Occupied(&'static str),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
}

impl Store {
    /// `file` must be empty.
    pub async fn back_up(&self, file: &Path) -> Result<(), TransferError> {
        let vacuum = sqlx::query("VACUUM INTO $1").bind(file.to_string_lossy());
        Ok(vacuum.execute(self.sqlite()?).await.map(drop)?)
    }

    /// Fills a database that has the tables and nothing else, in one transaction. Returns how many
    /// rows each table got.
    pub async fn copy_to(&self, url: &str) -> Result<Vec<(&'static str, u64)>, TransferError> {
        let mut source = self.sqlite()?.begin().await?;
        let (_, mut session) = connect_to_postgres(url, self.database.timeout).await?;
        let destination = &mut session.connection;
        sqlx::raw_sql("BEGIN").execute(&mut *destination).await?;
        let mut counts = Vec::new();
        for table in LASTING_TABLES {
            let probe = format!("LOCK {table}; SELECT 1 FROM {table} LIMIT 1");
            if !sqlx::raw_sql(AssertSqlSafe(probe)).fetch_all(&mut *destination).await?.is_empty() {
                return Err(TransferError::Occupied(table));
            }
            counts.push((table, copy_table(table, &mut source, destination).await?));
        }
        for (table, key) in TABLES_WITH_SEQUENCES {
            let resume = format!(
                "SELECT setval(pg_get_serial_sequence('{table}', '{key}'), max({key})) FROM {table}"
            );
            sqlx::raw_sql(AssertSqlSafe(resume)).execute(&mut *destination).await?;
        }
        sqlx::raw_sql(AssertSqlSafe(format!("ANALYZE {}", LASTING_TABLES.join(", "))))
            .execute(&mut *destination)
            .await?;
        sqlx::raw_sql(durability::COMMIT).execute(destination).await?;
        Ok(counts)
    }

    fn sqlite(&self) -> Result<&SqlitePool, TransferError> {
        match &self.database.pools {
            Pools::Sqlite { writer, .. } => Ok(writer),
            Pools::Postgres(_) => Err(TransferError::NotSqlite),
        }
    }
}

/// Rows travel as JSON, so that a column that a migration adds is copied too.
async fn copy_table(
    table: &str,
    source: &mut SqliteConnection,
    destination: &mut PgConnection,
) -> sqlx::Result<u64> {
    let columns: Vec<(String, String)> =
        sqlx::query_as("SELECT name, type FROM pragma_table_info($1)")
            .bind(table)
            .fetch_all(&mut *source)
            .await?;
    let fields = columns.iter().map(|(name, kind)| match kind.as_str() {
        "BLOB" => format!("'{name}', '\\x' || hex({name})"),
        _ => format!("'{name}', {name}"),
    });
    let select = format!("SELECT json_object({}) FROM {table}", Vec::from_iter(fields).join(", "));
    let names = Vec::from_iter(columns.into_iter().map(|(name, _)| name)).join(", ");
    let insert = format!(
        "INSERT INTO {table} ({names}) OVERRIDING SYSTEM VALUE
         SELECT {names} FROM json_populate_recordset(NULL::{table}, $1::json)"
    );

    let mut rows = sqlx::query_scalar::<_, String>(AssertSqlSafe(select)).fetch(source);
    let mut count = 0;
    loop {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(row) = rows.try_next().await?
        {
            bytes += row.len();
            batch.push(row);
        }
        let query =
            sqlx::query(AssertSqlSafe(insert.as_str())).bind(format!("[{}]", batch.join(",")));
        count += query.execute(&mut *destination).await?.rows_affected();
        if bytes < BATCH_BYTES {
            return Ok(count);
        }
    }
}
