use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use super::{eventually, text};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

/// A PostgreSQL server of a test's own, which it may mistreat.
pub struct Cluster {
    folder: TempDir,
    postmaster: Option<Child>,
}

impl Cluster {
    pub async fn new() -> Self {
        let mut cluster = Self::empty();
        cluster.run(
            "initdb",
            &["-D", "data", "-U", "gms", "-E", "UTF8", "--locale", "C", "--no-sync"],
        );
        cluster.start().await;
        cluster
    }

    /// A standby, without whose word this server confirms no commit.
    pub async fn synchronous_standby(&self) -> Self {
        let mut standby = Self::empty();
        standby.run(
            "pg_basebackup",
            &["-D", "data", "-h", self.host(), "-R", "-c", "fast", "--no-sync"],
        );
        standby.start().await;
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("SELECT pg_reload_conf()");
        let state = "SELECT sync_state FROM pg_stat_replication";
        eventually("it is in step", async || self.sql(state).trim() == "sync").await;
        standby
    }

    pub fn socket(&self) -> String {
        format!("{}/.s.PGSQL.5432", self.host())
    }

    pub async fn start(&mut self) {
        eventually("PostgreSQL is ready", async || {
            // It will not start while a process of its last run is still on the way out.
            if self.postmaster.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
                let mut postgres =
                    self.command("postgres", &["-D", "data", "-h", "", "-k", self.host()]);
                self.postmaster = Some(postgres.stderr(Stdio::null()).spawn().unwrap());
            }
            self.command("pg_isready", &["-h", self.host()]).output().unwrap().status.success()
        })
        .await;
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

    /// To the postmaster and all its children.
    fn signal(&self, signal: Signal) {
        let Some(pid) = self.postmaster.as_ref().map(Child::id) else { return };
        let send = |pid: i32| _ = kill_process(Pid::from_raw(pid).unwrap(), signal);
        if signal == Signal::STOP {
            send(pid as i32);
        }
        let children = Command::new("pgrep").args(["-P", &pid.to_string()]).output().unwrap();
        text(&children.stdout).lines().for_each(|child| send(child.parse().unwrap()));
        send(pid as i32);
    }

    fn empty() -> Self {
        let folder = TempDir::with_prefix_in("gms-drill.", "/tmp").unwrap();
        if geteuid().is_root() {
            std::os::unix::fs::chown(&folder, Some(NOBODY), None).unwrap();
        }
        Self { folder, postmaster: None }
    }

    fn host(&self) -> &str {
        self.folder.path().to_str().unwrap()
    }

    fn sql(&self, statement: &str) -> String {
        self.run("psql", &["-h", self.host(), "-XAtc", statement, "postgres"])
    }

    fn run(&self, program: &str, args: &[&str]) -> String {
        let output = self.command(program, args).output().unwrap();
        assert!(output.status.success(), "{}", text(&output.stderr));
        text(&output.stdout)
    }

    fn command(&self, program: &str, args: &[&str]) -> Command {
        let mut command = Command::new(program);
        command.args(args).current_dir(&self.folder).env("PGUSER", "gms").env("PGPORT", "5432");
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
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
