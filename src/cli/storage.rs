//! The commands that work on a whole store: backup, copy and migrate.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use tempfile::{NamedTempFile, TempDir};

use super::{Result, Storage, folder_of, load, open_existing};
use crate::auth;
use crate::config::{Config, DatabaseUrl};
use crate::store::Store;
use crate::usage::Registry;

#[derive(clap::Args)]
pub struct Backup {
    /// The new file, which is itself a database that gms can serve
    file: PathBuf,
    #[command(flatten)]
    storage: Storage,
}

#[derive(clap::Args)]
pub struct Copy {
    /// An empty PostgreSQL database, as postgres://…
    #[arg(long, env = "GMS_COPY_TO", hide_env_values = true, value_name = "URL")]
    to: String,
    #[command(flatten)]
    storage: Storage,
}

#[derive(clap::Args)]
pub struct Migrate {
    #[command(flatten)]
    storage: Storage,
}

impl Backup {
    pub async fn run(self) -> Result {
        let (store, shown) = (open_existing(&load(self.storage)?).await?, self.file.display());
        // It gets its name only when it is whole and on the disk.
        let draft = NamedTempFile::new_in(folder_of(&self.file))
            .map_err(|why| format!("{shown}: {why}"))?;
        store.back_up(draft.path()).await?;
        store.close().await;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(&self.file).map_err(|why| format!("{shown}: {}", why.error))?;
        writeln!(io::stdout(), "wrote {shown}")?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Copy {
    pub async fn run(self) -> Result {
        let config = load(self.storage)?;
        let Ok(to @ DatabaseUrl::Postgres(_)) = DatabaseUrl::try_from(self.to.clone()) else {
            return Err("--to must be a postgres:// URL".into());
        };
        let mut source = open_existing(&config).await?;
        let scratch = (!source.was_current()).then(TempDir::new).transpose()?;
        if let Some(folder) = &scratch {
            // An older store stays as it is, as the way back. A backup of it is migrated instead.
            let backup = folder.path().join("gms.sqlite");
            source.back_up(&backup).await?;
            source.close().await;
            source = open_and_migrate(&config, DatabaseUrl::Sqlite(backup)).await?;
        }
        open_and_migrate(&config, to).await?.close().await;
        for (table, rows) in source.copy_to(&self.to).await? {
            writeln!(io::stdout(), "{rows:>9} {table}")?;
        }
        source.close().await;
        Ok(ExitCode::SUCCESS)
    }
}

impl Migrate {
    pub async fn run(self) -> Result {
        let config = load(self.storage)?;
        if config.database.is_none() {
            auth::create_folder(&config.data_dir)?;
        }
        let store = open_and_migrate(&config, config.database_url()).await?;
        store.close().await;
        let outcome =
            if store.was_current() { "was up to date already" } else { "has been migrated" };
        writeln!(io::stdout(), "the database {outcome}")?;
        Ok(ExitCode::SUCCESS)
    }
}

async fn open_and_migrate(config: &Config, database: DatabaseUrl) -> Result<Store> {
    let config = Config { database: Some(database), ..config.clone() };
    Ok(Store::open(&config, Registry::new(config.usage_settings())).await?)
}
