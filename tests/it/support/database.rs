use std::path::Path;

use sqlx::{AnyConnection, AssertSqlSafe, Connection};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Backend {
    Sqlite,
    Postgres,
}

impl Backend {
    /// The URL of a new, empty database.
    pub async fn create(self, folder: &Path) -> String {
        if self == Self::Sqlite {
            return format!("sqlite:{}/gms.sqlite", folder.display());
        }
        let cluster = std::env::var("GMS_TEST_POSTGRES").expect("tests/run sets GMS_TEST_POSTGRES");
        let name = format!("gms_{:x}", rand::random::<u64>());
        let create = AssertSqlSafe(format!("CREATE DATABASE {name}"));
        sqlx::raw_sql(create).execute(&mut connect(&cluster).await).await.unwrap();
        let mut url = reqwest::Url::parse(&cluster).unwrap();
        url.set_path(&name);
        url.into()
    }
}

pub async fn connect(url: &str) -> AnyConnection {
    sqlx::any::install_default_drivers();
    AnyConnection::connect(url).await.unwrap()
}
