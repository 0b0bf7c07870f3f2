use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, LazyLock};

use rustix::process::{Pid, Signal, kill_process};
use sqlx::AnyConnection;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::fixtures::{ADMIN, OWNER};
use super::{Backend, Client, database, eventually};

/// What the nodes of one installation share: a folder with `gms.toml`, and a database.
#[derive(Clone)]
pub struct Site {
    folder: Arc<TempDir>,
    pub database: String,
}

/// A running node. It is killed when dropped, and its log is shown if the test has failed.
pub struct Gms {
    pub site: Site,
    pub origin: String,
    child: Child,
    log: PathBuf,
}

impl Site {
    pub async fn new(backend: Backend, config: &str) -> Self {
        let folder = Arc::new(TempDir::new().unwrap());
        let site = Self { database: backend.create(folder.path()).await, folder };
        site.write("gms.toml", config);
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces a file in one step, as a deployment tool would.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path("next"), content).unwrap();
        std::fs::rename(self.path("next"), self.path(name)).unwrap();
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gms"));
        command.args(args).current_dir(self.folder.path()).env_clear();
        command.env("GMS_CONFIG", "gms.toml").env("GMS_DATABASE", &self.database);
        command
    }

    pub fn run(&self, args: &[&str], input: &str) -> Output {
        let mut command = self.command(args);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let child = command.spawn().unwrap();
        _ = child.stdin.as_ref().unwrap().write_all(input.as_bytes());
        child.wait_with_output().unwrap()
    }

    /// Runs a command that must succeed, and returns what it printed.
    pub fn succeed(&self, args: &[&str]) -> String {
        let output = self.run(args, "");
        assert!(output.status.success(), "{}{}", text(&output.stdout), text(&output.stderr));
        text(&output.stdout).trim_end().to_owned()
    }

    /// Runs a command that must fail, and returns its complaint.
    pub fn fail(&self, args: &[&str]) -> String {
        let output = self.run(args, "");
        assert!(!output.status.success(), "{args:?} succeeded");
        text(&output.stdout) + &text(&output.stderr)
    }

    pub async fn sql(&self) -> AnyConnection {
        database::connect(&self.database).await
    }

    pub async fn start(&self) -> Gms {
        self.start_with(self.command(&["--listen", "127.0.0.1:0"])).await
    }

    pub async fn start_with(&self, mut command: Command) -> Gms {
        let log = self.path(&format!("{:x}.log", rand::random::<u64>()));
        let child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut gms = Gms { site: self.clone(), origin: String::new(), child, log };
        eventually("gms listens", async || {
            assert_eq!(gms.child.try_wait().unwrap(), None, "gms has stopped");
            let log = gms.log();
            let line = log.split_once("listening on http").and_then(|(_, s)| s.split_once('\n'));
            let parts: Vec<&str> =
                line.iter().flat_map(|(url, _)| url.split('/')).take(3).collect();
            gms.origin = format!("http{}", parts.join("/"));
            line.is_some()
        })
        .await;
        gms
    }
}

impl Gms {
    pub async fn start(backend: Backend) -> Self {
        Self::with(backend, "").await
    }

    pub async fn with(backend: Backend, config: &str) -> Self {
        Site::new(backend, config).await.start().await
    }

    pub fn address(&self) -> &str {
        self.origin.split_once("//").unwrap().1
    }

    pub fn sip_address(&self) -> SocketAddr {
        let log = self.log();
        log.split_once("SIP on ")
            .unwrap()
            .1
            .split([',', '"', '\n'])
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    pub fn anonymous(&self) -> Client {
        Client::new(&self.origin)
    }

    pub fn bearer(&self, token: &str) -> Client {
        self.anonymous().with("Authorization", format!("Bearer {token}"))
    }

    pub fn user(&self, identity: &str) -> Client {
        self.bearer(&self.succeed(&["token", identity]))
    }

    /// The user in whose tree the fixtures' paths are.
    pub fn owner(&self) -> Client {
        self.user(OWNER)
    }

    pub fn admin(&self) -> Client {
        self.bearer(&self.succeed(&["token", ADMIN, "--role", "admin"]))
    }

    pub fn mcptt_server(&self) -> Client {
        self.bearer(&self.succeed(&["token", "sip:mcptt@police.example", "--role", "server"]))
    }

    /// Sends the start of a request by hand, as the owner.
    pub async fn begin(&self, request_line: &str, rest: &str) -> TcpStream {
        let token = self.succeed(&["token", OWNER]);
        let mut stream = TcpStream::connect(self.address()).await.unwrap();
        let head =
            format!("{request_line} HTTP/1.1\r\nHost: gms\r\nAuthorization: Bearer {token}\r\n");
        stream.write_all((head + "Connection: close\r\n" + rest).as_bytes()).await.unwrap();
        stream
    }

    /// Sends a request by hand, and returns all that comes back.
    pub async fn raw(&self, request_line: &str, rest: &str) -> String {
        let mut response = String::new();
        self.begin(request_line, rest).await.read_to_string(&mut response).await.unwrap();
        response
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn terminate(&self) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), Signal::TERM).unwrap();
    }

    pub async fn exit_status(&mut self) -> ExitStatus {
        eventually("gms exits", async || self.child.try_wait().unwrap().is_some()).await;
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    /// Kills the process, and starts another with the same data.
    pub async fn restart(mut self) -> Self {
        self.kill();
        self.site.start().await
    }
}

impl Deref for Gms {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Drop for Gms {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.origin,
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

/// Another program, which is asked to stop when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            _ = self.0.wait();
        }
    }
}

/// For a program that cannot be asked to pick one. It is below those that the system hands out.
/// No port is given twice, since the test that has it may not be listening on it yet.
pub fn free_port() -> u16 {
    free_ports(1)
}

/// The first of `count` free ports in a row.
pub fn free_ports(count: u16) -> u16 {
    static NEXT: LazyLock<AtomicU16> =
        LazyLock::new(|| AtomicU16::new(rand::random_range(20_000..30_000)));
    let is_free = |port: u16| {
        let address = ("127.0.0.1", port);
        std::net::TcpListener::bind(address).is_ok() && std::net::UdpSocket::bind(address).is_ok()
    };
    std::iter::repeat_with(|| NEXT.fetch_add(count, Ordering::Relaxed))
        .find(|&first| (first..first + count).all(is_free))
        .unwrap()
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
