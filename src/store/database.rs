//! One way to run a statement on either database, so that all logic above it is shared.

use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgArguments, PgRow};
use sqlx::sqlite::{SqliteArguments, SqliteRow};
use sqlx::{Arguments, AssertSqlSafe, Executor, FromRow, Sqlite, SqlitePool};

use super::Error;
use super::durability::with_durable_commit;
use super::pool::{Lease, Pool, Purpose};
use super::statement::{Arg, NamedRow, Parameters, Sql, args, sql};

/// SQLite prepares a statement for each number of rows up to this.
const ROWS_AT_ONCE: usize = 16;

/// Rows that go together are copied together, so large ones go by themselves.
const BYTES_AT_ONCE: usize = 4 << 20;

/// What both databases can fill: a struct with a field for each column, or a tuple of one or two.
pub trait Row: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin {}

impl<T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin> Row for T {}

#[derive(Clone)]
pub struct Database {
    pub pools: Pools,
    pub timeout: Duration,
}

#[derive(Clone)]
pub enum Pools {
    /// SQLite takes one writer at a time. A queue for one connection is fairer than its polling.
    Sqlite {
        readers: SqlitePool,
        writer: SqlitePool,
    },
    Postgres(Arc<Pool>),
}

/// Rolls back unless it is committed.
pub enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>),
    Postgres(Lease),
}

impl Database {
    /// Runs a query that only reads.
    pub async fn fetch<R: Row>(&self, sql: Sql, args: &[Arg<'_>]) -> Result<Vec<R>, Error> {
        self.run(sql, args, Purpose::Read).await
    }

    /// Runs an `INSERT`, `UPDATE` or `DELETE` as a transaction of its own. If it has a `RETURNING`
    /// anywhere, it must end with one.
    pub async fn change<R: Row>(&self, sql: Sql, args: &[Arg<'_>]) -> Result<Vec<R>, Error> {
        self.run(sql, args, Purpose::Write).await
    }

    async fn run<R: Row>(
        &self,
        sql: Sql,
        args: &[Arg<'_>],
        purpose: Purpose,
    ) -> Result<Vec<R>, Error> {
        self.in_time(async {
            Ok(match &self.pools {
                Pools::Sqlite { readers, writer } => {
                    let pool = if purpose == Purpose::Write { writer } else { readers };
                    sqlx::query_as_with(sql.for_sqlite(), for_sqlite(args)?).fetch_all(pool).await?
                }
                Pools::Postgres(pool) => {
                    let sql = match purpose {
                        Purpose::Read => sql.for_postgres(),
                        Purpose::Write => with_durable_commit(sql.for_postgres()),
                    };
                    decode(pool.lease(purpose).await?.fetch(sql, for_postgres(args)?).await?)?
                }
            })
        })
        .await
    }

    pub fn connections_in_use(&self) -> usize {
        let in_use = |pool: &SqlitePool| (pool.size() as usize).saturating_sub(pool.num_idle());
        match &self.pools {
            Pools::Sqlite { readers, writer } => in_use(readers) + in_use(writer),
            Pools::Postgres(pool) => pool.in_use(),
        }
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.pools, Pools::Postgres(_))
    }

    pub fn parameters<'a>(&self) -> Parameters<'a> {
        Parameters::new(self.is_postgres())
    }

    pub async fn begin(&self) -> Result<Transaction, Error> {
        Ok(match &self.pools {
            Pools::Sqlite { writer, .. } => {
                Transaction::Sqlite(writer.begin_with("BEGIN IMMEDIATE").await?)
            }
            Pools::Postgres(pool) => {
                let mut lease = pool.lease(Purpose::Write).await?;
                lease.begin().await?;
                Transaction::Postgres(lease)
            }
        })
    }

    /// Has SQLite fold its journal into the database in the background. Otherwise whichever commit
    /// fills the journal does that, and its writer waits.
    pub fn start_checkpoint(&self) {
        if let Pools::Sqlite { writer, .. } = &self.pools {
            let writer = writer.clone();
            tokio::spawn(async move { writer.execute("PRAGMA wal_checkpoint(PASSIVE)").await });
        }
    }

    /// Gives up on a database that has stopped answering.
    pub async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::time::timeout(self.timeout, work).await.unwrap_or(Err(Error::TimedOut))
    }

    pub async fn close(&self) {
        match &self.pools {
            Pools::Sqlite { readers, writer } => {
                readers.close().await;
                writer.close().await;
            }
            Pools::Postgres(pool) => pool.close().await,
        }
    }
}

impl Transaction {
    pub async fn fetch<R: Row>(&mut self, sql: Sql, args: &[Arg<'_>]) -> Result<Vec<R>, Error> {
        Ok(match self {
            Self::Sqlite(tx) => {
                sqlx::query_as_with(sql.for_sqlite(), for_sqlite(args)?)
                    .fetch_all(&mut **tx)
                    .await?
            }
            Self::Postgres(tx) => decode(tx.fetch(sql.for_postgres(), for_postgres(args)?).await?)?,
        })
    }

    pub async fn execute(&mut self, sql: Sql, args: &[Arg<'_>]) -> Result<(), Error> {
        self.fetch::<()>(sql, args).await.map(drop)
    }

    pub fn parameters<'a>(&self) -> Parameters<'a> {
        Parameters::new(matches!(self, Self::Postgres(_)))
    }

    /// Runs `statement`, which finds `rows` in a table of the name `table`, and counts the rows that
    /// it changes. They go together, since each trip to the database costs more than a row does.
    pub async fn execute_with_rows<R: NamedRow>(
        &mut self,
        table: &str,
        rows: &[R],
        statement: &str,
    ) -> Result<usize, Error> {
        let (columns, width) = (R::COLUMNS.join(", "), R::COLUMNS.len());
        let with =
            |source| AssertSqlSafe(format!("WITH {table} ({columns}) AS ({source}) {statement}"));
        let rows = Vec::from_iter(rows.iter().map(R::values));
        let largest = rows.iter().map(|row| row.iter().map(Arg::size).sum()).max().unwrap_or(0);
        let at_once = BYTES_AT_ONCE.div_ceil(1 + largest);
        let mut count = 0;
        match self {
            Self::Sqlite(tx) => {
                let row = format!("({})", vec!["?"; width].join(", "));
                for rows in rows.chunks(at_once.min(ROWS_AT_ONCE)) {
                    let sql = with(format!("VALUES {}", vec![&*row; rows.len()].join(", ")));
                    let query = sqlx::query_with(sql, for_sqlite(&rows.concat())?);
                    count += query.execute(&mut **tx).await?.rows_affected() as usize;
                }
            }
            Self::Postgres(tx) => {
                let arrays =
                    Vec::from_iter((1..=width).map(|column| format!("${column}"))).join(", ");
                for rows in rows.chunks(at_once) {
                    let sql = with(format!("SELECT * FROM unnest({arrays})"));
                    let query = sqlx::query_with(sql, as_arrays(rows, width)?);
                    count += tx.execute(query).await?.rows_affected() as usize;
                }
            }
        }
        Ok(count)
    }

    /// Waits for other transactions that have locked `name`. In SQLite there can be none.
    pub async fn lock(&mut self, name: &str) -> Result<(), Error> {
        let sql = sql!(sqlite: "SELECT $1", postgres: "SELECT pg_advisory_xact_lock(hashtext($1))");
        self.execute(sql, args![name]).await
    }

    pub async fn commit(self) -> Result<(), Error> {
        match self {
            Self::Sqlite(tx) => tx.commit().await?,
            Self::Postgres(tx) => tx.commit().await?,
        }
        Ok(())
    }
}

fn decode<R: Row>(rows: Vec<PgRow>) -> sqlx::Result<Vec<R>> {
    rows.iter().map(R::from_row).collect()
}

fn for_sqlite(args: &[Arg<'_>]) -> sqlx::Result<SqliteArguments> {
    let mut bound = SqliteArguments::default();
    for arg in args {
        match *arg {
            Arg::Text(text) => bound.add(text),
            Arg::Integer(integer) => bound.add(integer),
            Arg::Bytes(bytes) => bound.add(bytes),
            Arg::List(list) => bound.add(serde_json::Value::from(list).to_string()),
        }
        .map_err(sqlx::Error::Encode)?;
    }
    Ok(bound)
}

fn for_postgres(args: &[Arg<'_>]) -> sqlx::Result<PgArguments> {
    let mut bound = PgArguments::default();
    for arg in args {
        match *arg {
            Arg::Text(text) => bound.add(text),
            Arg::Integer(integer) => bound.add(integer),
            Arg::Bytes(bytes) => bound.add(bytes),
            Arg::List(list) => bound.add(list),
        }
        .map_err(sqlx::Error::Encode)?;
    }
    Ok(bound)
}

/// One array for each column.
fn as_arrays(rows: &[Vec<Arg<'_>>], width: usize) -> sqlx::Result<PgArguments> {
    let mut bound = PgArguments::default();
    for column in 0..width {
        let (mut texts, mut integers, mut blobs) = (Vec::new(), Vec::new(), Vec::new());
        for row in rows {
            match row[column] {
                Arg::Text(text) => texts.push(text),
                Arg::Integer(integer) => integers.push(integer),
                Arg::Bytes(bytes) => blobs.push(bytes),
                Arg::List(_) => return Err(sqlx::Error::Encode("a row cannot hold a list".into())),
            }
        }
        match (texts.is_empty(), integers.is_empty()) {
            (false, _) => bound.add(texts),
            (_, false) => bound.add(integers),
            _ => bound.add(blobs),
        }
        .map_err(sqlx::Error::Encode)?;
    }
    Ok(bound)
}
