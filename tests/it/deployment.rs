//! The files in `deploy/` and the compose file, checked by the programs that will read them.

use std::process::Command;

use crate::support::fixtures::*;
use crate::support::{Backend, Radio, Site, text};

const UNIT: &str = include_str!("../../deploy/gms.service");
const ALERTS: &str = include_str!("../../deploy/alerts.yml");

on_both_stores!(the_settings_start_a_server_that_has_the_metrics_of_the_alerts);

/// Runs a program in the project's folder. It must succeed. Returns all that it printed.
fn succeed(command: &mut Command) -> String {
    let output = command.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    let printed = text(&output.stdout) + &text(&output.stderr);
    assert!(output.status.success(), "{command:?}: {printed}");
    printed
}

#[test]
#[ignore = "needs systemd-analyze; use tests/run"]
fn systemd_accepts_the_unit() {
    // It looks for the program, which is not installed here.
    let folder = tempfile::tempdir().unwrap();
    let unit = folder.path().join("gms.service");
    std::fs::write(&unit, UNIT.replace("/usr/local/bin/gms", env!("CARGO_BIN_EXE_gms"))).unwrap();
    let printed = succeed(Command::new("systemd-analyze").arg("verify").arg(&unit));
    // A misspelt key is only a warning.
    assert!(!printed.contains("gms.service"), "{printed}");
}

#[test]
#[ignore = "needs promtool; use tests/run"]
fn the_alerts_are_valid_and_fire_when_they_should() {
    let checked = succeed(Command::new("promtool").args(["check", "rules", "deploy/alerts.yml"]));
    assert!(checked.contains(&format!("{} rules found", ALERTS.matches("- alert:").count())));
    succeed(Command::new("promtool").args(["test", "rules", "deploy/alerts.test.yml"]));
}

#[test]
#[ignore = "needs docker-compose; use tests/run"]
fn the_compose_file_mounts_the_settings_and_publishes_sip() {
    let config = succeed(Command::new("docker-compose").arg("config").env("GMS_DB_PASSWORD", "x"));
    for expected in ["deploy/gms.toml", "GMS_CONFIG: /etc/gms/gms.toml", "GMS_SIP_LISTEN", "udp"] {
        assert!(config.contains(expected), "no {expected} in {config}");
    }
}

async fn the_settings_start_a_server_that_has_the_metrics_of_the_alerts(backend: Backend) {
    let site = Site::new(backend, include_str!("../../deploy/gms.toml")).await;
    let command =
        site.command(&["serve", "--listen", "127.0.0.1:0", "--sip-listen", "127.0.0.1:0"]);
    let gms = site.start_with(command).await;
    gms.owner().create("north", &[]).await;
    Radio::new(&gms, OWNER).await.subscribe(&[&by_id("north")]).await;

    let metrics = gms.anonymous().get("/metrics").await.is(200).body;
    let words = ALERTS.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("gms_")) {
        // These appear only once a partner has failed, or with `[keys]`.
        let is_known = match name {
            "gms_partner_subscribe_failures_total" => {
                include_str!("../../docs/operations.md").contains(name)
            }
            _ if name.contains("_key") => include_str!("../../docs/keys.md").contains(name),
            _ => metrics.contains(&format!("# TYPE {name} ")),
        };
        assert!(is_known, "the server has no metric {name}");
    }
}
