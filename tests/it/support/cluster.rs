use std::fs::Permissions;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use super::{Running, eventually, free_port, text};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

/// Each copy for a standby takes at least one whole segment.
const SMALL_WAL: &str = "--wal-segsize=2";

/// A standby that has lost its primary tries again soon, and still finds the WAL that it needs.
const REPLICATION: [&str; 2] = ["--wal_retrieve_retry_interval=100ms", "--wal_keep_size=64MB"];

/// A PostgreSQL server of a test's own, which it may mistreat.
pub struct Cluster {
    folder: TempDir,
    postmaster: Option<Child>,
    /// Its port on 127.0.0.1, if it listens there as well as on its Unix socket.
    tcp_port: Option<u16>,
}

impl Cluster {
    pub async fn new() -> Self {
        let mut cluster = Self::empty();
        cluster.run(
            "initdb",
            &["-D", "data", "-U", "gms", "-E", "UTF8", "--locale", "C", "--no-sync", SMALL_WAL],
        );
        cluster.start().await;
        cluster
    }

    pub async fn standby(&self) -> Self {
        let mut standby = Self::empty();
        standby.run(
            "pg_basebackup",
            &["-D", "data", "-h", self.host(), "-R", "-c", "fast", "--no-sync"],
        );
        standby.start().await;
        standby
    }

    /// A standby that must confirm each commit before this server does.
    pub async fn synchronous_standby(&self) -> Self {
        let standby = self.standby().await;
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("SELECT pg_reload_conf()");
        let state = "SELECT sync_state FROM pg_stat_replication";
        eventually("it is in step", async || self.sql(state).trim() == "sync").await;
        standby
    }

    /// Changes a setting for the whole cluster, and waits until the reload has taken effect.
    pub async fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
        eventually("it has reloaded", async || self.sql(&format!("SHOW {name}")).trim() == value)
            .await;
    }

    /// Writes a file that only the server can read, and returns its path.
    pub fn write(&self, name: &str, content: &str) -> String {
        let path = format!("{}/{name}", self.host());
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        if geteuid().is_root() {
            std::os::unix::fs::chown(&path, Some(NOBODY), None).unwrap();
        }
        path
    }

    /// Starts PgBouncer in front of this server, with stock settings. Returns its URL.
    pub async fn pgbouncer(&self, pool_mode: &str) -> (Running, String) {
        let (port, users) = (free_port(), self.write("users", "\"gms\" \"\"\n"));
        let settings = format!(
            "[databases]\n* = host={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = {users}\npool_mode = {pool_mode}\n",
            self.host()
        );
        let mut command = self.command("pgbouncer", &[&self.write("pgbouncer.ini", &settings)]);
        let running = Running(command.stderr(Stdio::null()).spawn().unwrap());
        eventually("PgBouncer listens", async || TcpStream::connect(("127.0.0.1", port)).is_ok())
            .await;
        (running, format!("postgres://gms@127.0.0.1:{port}/postgres"))
    }

    pub fn url(&self) -> String {
        format!("postgres://gms@localhost/postgres?host={}", self.host())
    }

    pub fn socket(&self) -> String {
        format!("{}/.s.PGSQL.{}", self.host(), self.port())
    }

    pub async fn start(&mut self) {
        eventually("PostgreSQL is ready", async || {
            // It will not start while a process of its last run is still on the way out.
            if self.postmaster.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
                let address = if self.tcp_port.is_some() { "127.0.0.1" } else { "" };
                let mut postgres =
                    self.command("postgres", &["-D", "data", "-h", address, "-k", self.host()]);
                self.postmaster =
                    Some(postgres.args(REPLICATION).stderr(Stdio::null()).spawn().unwrap());
            }
            self.command("pg_isready", &["-h", self.host()]).output().unwrap().status.success()
        })
        .await;
    }

    pub async fn restart_on_tcp(&mut self, port: u16) {
        self.stop();
        self.tcp_port = Some(port);
        self.start().await;
    }

    /// An orderly shutdown.
    pub fn stop(&mut self) {
        if let Some(mut postmaster) = self.postmaster.take() {
            kill_process(Pid::from_child(&postmaster), Signal::INT).unwrap();
            postmaster.wait().unwrap();
        }
    }

    pub fn promote(&self) {
        self.sql("SELECT pg_promote()");
    }

    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub fn kill(&mut self) {
        self.freeze();
        self.signal(Signal::KILL);
        self.postmaster.take().map(|mut child| child.wait());
    }

    /// No process of it can grow a file any more, until it is started again.
    pub fn fill_disk(&self) {
        let postmaster = self.postmaster.as_ref().unwrap().id();
        let limit = |pid: &str| self.command("prlimit", &["--fsize=0", "--pid", pid]).output();
        assert!(limit(&postmaster.to_string()).unwrap().status.success());
        // A child may have ended since it was listed.
        children_of(postmaster).lines().for_each(|child| _ = limit(child));
    }

    /// To the postmaster and all its children.
    fn signal(&self, signal: Signal) {
        let Some(pid) = self.postmaster.as_ref().map(Child::id) else { return };
        let send = |pid: i32| _ = kill_process(Pid::from_raw(pid).unwrap(), signal);
        if signal == Signal::STOP {
            send(pid as i32);
        }
        children_of(pid).lines().for_each(|child| send(child.parse().unwrap()));
        send(pid as i32);
    }

    fn empty() -> Self {
        let folder = TempDir::with_prefix_in("gms-drill.", "/tmp").unwrap();
        if geteuid().is_root() {
            std::os::unix::fs::chown(&folder, Some(NOBODY), None).unwrap();
        }
        Self { folder, postmaster: None, tcp_port: None }
    }

    fn port(&self) -> u16 {
        self.tcp_port.unwrap_or(5432)
    }

    pub fn host(&self) -> &str {
        self.folder.path().to_str().unwrap()
    }

    pub fn sql(&self, statement: &str) -> String {
        self.run("psql", &["-h", self.host(), "-XAtc", statement, "postgres"])
    }

    pub fn run(&self, program: &str, args: &[&str]) -> String {
        let output = self.command(program, args).output().unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
        text(&output.stdout)
    }

    fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(args).current_dir(&self.folder).env("PGUSER", "gms");
        command.env("PGPORT", self.port().to_string());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

fn children_of(pid: u32) -> String {
    text(&Command::new("pgrep").args(["-P", &pid.to_string()]).output().unwrap().stdout)
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // Unlike a kill, this frees its shared memory.
        self.thaw();
        if let Some(mut postmaster) = self.postmaster.take() {
            _ = kill_process(Pid::from_child(&postmaster), Signal::QUIT);
            _ = postmaster.wait();
        }
    }
}
