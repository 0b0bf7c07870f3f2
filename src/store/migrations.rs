//! Bringing a database's tables up to date, and finding out whether they are.

use sqlx::migrate::{Migrate, MigrateError, Migrator};
use sqlx::{Executor, PgConnection, Row, SqliteConnection};

use super::{OpenError, is_permission_denied};

pub static SQLITE: Migrator = sqlx::migrate!("migrations/sqlite");
static POSTGRES: Migrator = sqlx::migrate!("migrations/postgres");

/// Where sqlx records the migrations that it has applied.
const TABLE: &str = "_sqlx_migrations";

pub async fn is_sqlite_current(connection: &mut SqliteConnection) -> Result<bool, OpenError> {
    let table = connection
        .fetch_optional("SELECT 1 FROM sqlite_schema WHERE name = '_sqlx_migrations'")
        .await?;
    Ok(table.is_some() && has_all(&SQLITE, connection).await?)
}

pub async fn is_postgres_current(connection: &mut PgConnection) -> Result<bool, OpenError> {
    let table = connection.fetch_one("SELECT to_regclass('_sqlx_migrations') IS NOT NULL").await?;
    Ok(table.try_get(0)? && has_all(&POSTGRES, connection).await?)
}

/// This needs the right to create tables, even if there is nothing to do.
pub async fn migrate_postgres(connection: &mut PgConnection) -> Result<(), OpenError> {
    // sqlx holds an advisory lock while it migrates, so nodes may start together.
    POSTGRES.run(connection).await.map_err(|error| match error {
        MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _)
            if is_permission_denied(&cause) =>
        {
            OpenError::MayNotMigrate(cause)
        }
        error => error.into(),
    })
}

/// Only reads. Fails if the database has a migration that this release does not.
async fn has_all(migrator: &Migrator, connection: &mut impl Migrate) -> Result<bool, OpenError> {
    let applied = connection.list_applied_migrations(TABLE).await?;
    for theirs in &applied {
        let ours = migrator.iter().find(|ours| ours.version == theirs.version);
        if ours.ok_or(OpenError::Newer(theirs.version))?.checksum != theirs.checksum {
            return Err(MigrateError::VersionMismatch(theirs.version).into());
        }
    }
    Ok(applied.len() == migrator.iter().len())
}
