//! TLS to the database, and a pooler in front of it.

use std::process::Command;

use super::{refusal_to_start, site_on};
use crate::support::fixtures::*;
use crate::support::traffic::Traffic;
use crate::support::{Authority, Backend, Cluster, Site, free_port, text};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn pgbouncer_works_in_session_mode_and_is_refused_in_transaction_mode() {
    let cluster = Cluster::new().await;
    let (_pooler, url) = cluster.pgbouncer("session").await;
    let gms = site_on(&url, "").await.start().await;
    Traffic::start(vec![gms.admin()]).await.finish().await;

    let (_pooler, url) = cluster.pgbouncer("transaction").await;
    let refusal = refusal_to_start(&site_on(&url, "").await);
    assert!(refusal.contains("pool_mode = session"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn each_sslmode_connects_just_when_psql_does() {
    let (mut cluster, authority, port) = (Cluster::new().await, Authority::new(), free_port());
    let certificate = cluster.write("server.pem", &authority.issue(ADMIN));
    for setting in [
        "ssl = on".into(),
        format!("ssl_cert_file = '{certificate}'"),
        format!("ssl_key_file = '{certificate}'"),
    ] {
        cluster.sql(&format!("ALTER SYSTEM SET {setting}"));
    }
    cluster.write("data/pg_hba.conf", "local all all trust\nhostssl all all 127.0.0.1/32 trust\n");
    cluster.restart_on_tcp(port).await;
    let ours = cluster.write("ours.pem", &authority.pem());
    let other = cluster.write("other.pem", &Authority::new().pem());

    let mut connected = 0;
    for mode in ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] {
        // The certificate is for 127.0.0.1, and not for the name.
        for (host, root) in [
            ("127.0.0.1", &*ours),
            ("localhost", &ours),
            ("127.0.0.1", &other),
            ("127.0.0.1", "/absent"),
        ] {
            let url =
                format!("postgres://gms@{host}:{port}/postgres?sslmode={mode}&sslrootcert={root}");
            let psql = Command::new("psql").args(["-Xc", "", &url]).output().unwrap();
            let outcome = refusal_to_start(&site_on(&url, "").await);
            assert_eq!(
                outcome.contains("cannot listen"),
                psql.status.success(),
                "{url}: {outcome}"
            );
            connected += usize::from(psql.status.success());
        }
    }
    assert_eq!(connected, 12);
}

#[tokio::test]
async fn no_database_secret_reaches_the_log() {
    let site = Site::new(Backend::Sqlite, "").await;
    site.write("pgpass", "hunter2\n");
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o600);
    std::fs::set_permissions(site.path("pgpass"), private).unwrap();
    for user in ["gms", "gms:hunter2"] {
        let url = format!(
            "postgres://{user}@localhost/gms?host={}&sslpassword=hunter2",
            site.path("").display()
        );
        let mut command = site.command(&["--database", &url]);
        let log = text(
            &command.env("GMS_LOG", "trace").env("PGPASSFILE", "pgpass").output().unwrap().stderr,
        );
        assert!(log.contains("sslpassword") && !log.contains("hunter2"), "{log}");
    }
}
