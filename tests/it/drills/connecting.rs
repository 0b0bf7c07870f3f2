//! TLS to the database, and a pooler in front of it.

use std::process::Command;

use super::{refusal_to_start, site_on};
use crate::support::fixtures::*;
use crate::support::traffic::Traffic;
use crate::support::{Authority, Backend, Cluster, Site, eventually, free_port, text};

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

/// A server with a certificate for 127.0.0.1, which lets in only TLS clients that pass `method`.
async fn cluster_with_tls(authority: &Authority, method: &str) -> (Cluster, u16) {
    let (mut cluster, port) = (Cluster::new().await, free_port());
    let certificate = cluster.write("server.pem", &authority.issue(ADMIN));
    for setting in [
        "ssl = on".into(),
        format!("ssl_cert_file = '{certificate}'"),
        format!("ssl_key_file = '{certificate}'"),
        format!("ssl_ca_file = '{}'", cluster.write("clients.pem", &authority.pem())),
    ] {
        cluster.sql(&format!("ALTER SYSTEM SET {setting}"));
    }
    let rules = format!("local all all trust\nhostssl all all 127.0.0.1/32 {method}\n");
    cluster.write("data/pg_hba.conf", &rules);
    cluster.restart_on_tcp(port).await;
    (cluster, port)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn each_sslmode_connects_just_when_psql_does() {
    let authority = Authority::new();
    let (cluster, port) = cluster_with_tls(&authority, "trust").await;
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

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_root_certificate_replaces_the_public_authorities() {
    let public = Authority::new();
    let (_cluster, port) = cluster_with_tls(&public, "trust").await;
    let site = Site::new(Backend::Sqlite, "").await;
    site.write("public.pem", public.pem());
    site.write("private.pem", Authority::new().pem());
    let migrate = |host: &str, parameters: &str| {
        let url = format!("postgres://gms@{host}:{port}/postgres?{parameters}");
        let mut command = site.command(&["migrate", "--database", &url]);
        let output = command.env("SSL_CERT_FILE", "public.pem").env("HOME", site.path("")).output();
        output.map(|output| (output.status.success(), text(&output.stderr))).unwrap()
    };
    let assert_connects = |parameters: &str| {
        let (has_connected, log) = migrate("127.0.0.1", parameters);
        assert!(has_connected, "{parameters}: {log}");
    };
    let assert_distrusts = |parameters: &str| {
        let (has_connected, log) = migrate("127.0.0.1", parameters);
        assert!(!has_connected && log.contains("UnknownIssuer"), "{parameters}: {log}");
    };
    assert_connects("sslrootcert=system");
    assert_connects("sslmode=verify-full");
    assert!(migrate("localhost", "sslrootcert=system").1.contains("not valid for name"));
    assert!(migrate("localhost", "sslrootcert=system&sslmode=require").1.contains("verify-full"));
    assert!(migrate("db.invalid", "hostaddr=127.0.0.1&sslrootcert=public.pem&sslmode=verify-ca").0);

    for mode in ["require", "verify-ca", "verify-full"] {
        assert_distrusts(&format!("sslmode={mode}&sslrootcert=private.pem"));
    }
    std::fs::create_dir(site.path(".postgresql")).unwrap();
    std::fs::rename(site.path("private.pem"), site.path(".postgresql/root.crt")).unwrap();
    for mode in ["require", "verify-ca", "verify-full"] {
        assert_distrusts(&format!("sslmode={mode}"));
    }
    assert_connects("sslrootcert=system");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; use tests/run"]
async fn a_node_works_over_tls_and_takes_up_a_new_client_certificate() {
    let authority = Authority::new();
    let method = "scram-sha-256 clientcert=verify-ca";
    let (cluster, port) = cluster_with_tls(&authority, method).await;
    cluster.sql("ALTER ROLE gms PASSWORD 'secret'");
    for (name, mode) in [("north", "verify-full&sslrootcert=ca.pem"), ("south", "require")] {
        let url = format!(
            "postgres://gms:secret@127.0.0.1:{port}/postgres?sslcert=own.pem&sslkey=own.pem&sslmode={mode}"
        );
        let site = site_on(&url, "store.connection_lifetime = '200ms'").await;
        site.write("ca.pem", authority.pem());
        site.write("own.pem", authority.issue(OWNER));
        let (writer, reader) = (site.start().await, site.start().await);
        let admin = writer.admin();
        let large = group_with(name, &[], &format!("<!--{}-->", "x".repeat(900_000)));
        admin.put(&path(name), &large).await.is(201);
        assert!(admin.at(&reader).get(&path(name)).await.is(200).body == large);

        for (issuer, status) in [(&Authority::new(), 503), (&authority, 200)] {
            site.write("own.pem", issuer.issue(OWNER));
            eventually("it is used", async || admin.get("/readyz").await.status == status).await;
        }
    }
}

#[tokio::test]
async fn no_database_secret_reaches_the_log() {
    let site = Site::new(Backend::Sqlite, "").await;
    site.write("pgpass", "hunter2\n");
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o600);
    std::fs::set_permissions(site.path("pgpass"), private).unwrap();
    for user in ["gms", "gms:hunter2"] {
        let url = format!(
            "postgres://{user}@localhost/gms?host={}&sslpassword=hunter2&hunter2",
            site.path("").display()
        );
        let mut command = site.command(&["--database", &url]);
        let log = text(
            &command.env("GMS_LOG", "trace").env("PGPASSFILE", "pgpass").output().unwrap().stderr,
        );
        assert!(log.contains("sslpassword") && !log.contains("hunter2"), "{log}");
    }
}
