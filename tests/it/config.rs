//! Settings: where they come from, and what is said of bad ones.

use crate::support::fixtures::*;
use crate::support::{Backend, Gms, Site};

on_both_stores!(the_root_can_be_moved);

async fn the_root_can_be_moved(backend: Backend) {
    for (root, prefix) in [("/services/xcap/", "/services/xcap"), ("/", "")] {
        let gms = Gms::with(backend, &format!("http.root = '{root}'")).await;
        gms.owner().get(&format!("{prefix}/{CAPS}")).await.is(200);
        gms.owner().get(CAPS).await.is(404);
        gms.anonymous().get("/healthz").await.is(200);
    }
}

#[tokio::test]
async fn a_flag_beats_its_variable_which_beats_the_file() {
    let site = Site::new(Backend::Sqlite, "data_dir = 'file'\nhttp.listen = '127.0.0.2:0'").await;
    for (flags, variable, folder, host) in [
        (&[][..], false, "file", "127.0.0.2"),
        (&[], true, "variable", "127.0.0.3"),
        (&["serve", "--data-dir", "flag", "--listen", "127.0.0.4:0"], true, "flag", "127.0.0.4"),
    ] {
        let mut command = site.command(flags);
        command.env_remove("GMS_DATABASE");
        if variable {
            command.env("GMS_DATA_DIR", "variable").env("GMS_LISTEN", "127.0.0.3:0");
        }
        assert!(site.start_with(command).await.address().starts_with(host));
        assert!(site.path(folder).join("gms.sqlite").exists());
    }
}

#[tokio::test]
async fn paths_in_the_file_are_relative_to_it() {
    let site = Site::new(Backend::Sqlite, "").await;
    std::fs::create_dir(site.path("etc")).unwrap();
    site.write("etc/gms.toml", "data_dir = 'state'");
    site.succeed(&["token", OWNER, "--config", "etc/gms.toml"]);
    assert!(site.path("etc/state/token.key").exists());
}

#[tokio::test]
async fn a_bad_setting_is_named() {
    let site = Site::new(Backend::Sqlite, "").await;
    for (config, cause) in [
        ("listn = 1", "unknown field `listn`"),
        ("\n[groups]\nvalidaton = 'strict'", "gms.toml:3: validaton"),
        ("[groups]\nvalidation = 'loose'", "`strict` or `lenient`"),
        ("[auth]\nadmins = ['chief']", "admins: \"chief\" is not a sip:"),
        ("[auth]\ntrusted_proxies = ['proxy']", "not an address"),
        ("[limits]\nbody = 'huge'", "body"),
        ("[limits]\ndepth = 0", "limits.depth must be more than zero"),
        ("domains = ['sip:x']", "not a domain"),
        ("domains = ['a.example']\ngroups.id_pattern = 'tel:*'", "matches no group ID"),
        ("database = 'mysql://root:hunter2@db'", "postgres://"),
        ("database = 'postgres://root:hunter2@db", "gms.toml:1: database"),
        ("[[auth.issuer]]\nissuer = 'idms'\naudience = 'gms'", "needs a jwks_file"),
    ] {
        site.write("gms.toml", config);
        let complaint = site.fail(&["token", OWNER]);
        assert!(complaint.contains(cause) && !complaint.contains("hunter2"), "{complaint}");
    }
    assert!(site.fail(&["--config", "absent.toml"]).contains("absent.toml: No such file"));
}

#[tokio::test]
async fn a_taken_port_is_named() {
    let gms = Gms::start(Backend::Sqlite).await;
    assert!(
        gms.fail(&["--listen", gms.address()]).contains(&format!("listen on {}", gms.address()))
    );
}
