//! Kamailio's XCAP server, and nginx serving files.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Running, eventually, free_port};

pub struct Kamailio {
    pub origin: String,
    folder: String,
}

pub struct Nginx {
    pub origin: String,
    _process: Running,
    folder: TempDir,
}

impl Kamailio {
    pub fn start() -> Self {
        let port = free_port().to_string();
        let peer = Self {
            origin: format!("http://127.0.0.1:{port}"),
            folder: format!("/tmp/gms-kamailio.{port}"),
        };
        assert!(peer.script(&["start", &port]));
        peer
    }

    fn script(&self, arguments: &[&str]) -> bool {
        let mut script =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/kamailio-peer"));
        script
            .args(arguments)
            .env("KAMAILIO_PEER_DIR", &self.folder)
            .stdout(std::process::Stdio::null());
        script.status().unwrap().success()
    }
}

impl Drop for Kamailio {
    fn drop(&mut self) {
        self.script(&["stop"]);
    }
}

impl Nginx {
    pub async fn start() -> Self {
        let (folder, address) = (TempDir::new().unwrap(), format!("127.0.0.1:{}", free_port()));
        std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o755)).unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path t;"));
        let config = format!(
            "daemon off; pid pid; worker_processes 2; events {{}}
             http {{ access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000000; {}
                     open_file_cache max=1000;
                     server {{ listen {address} reuseport; root .; }} }}",
            temporary.concat()
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let process = Command::new("nginx")
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder.path())
            .spawn();
        let process = Running(process.unwrap());
        eventually("nginx listens", async || std::net::TcpStream::connect(&address).is_ok()).await;
        Self { origin: format!("http://{address}"), _process: process, folder }
    }

    pub fn publish(&self, name: &str, content: &str) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }
}
