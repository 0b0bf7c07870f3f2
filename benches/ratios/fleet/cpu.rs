//! Who has used the processors, as Linux counts it.

use std::time::Duration;

use crate::support::Gms;

/// The unit of the times in `/proc`.
const TICK: Duration = Duration::from_millis(10);

pub struct CpuTime {
    pub node: Duration,
    pub kernel_for_node: Duration,
    pub database: Duration,
    pub generator: Duration,
    pub idle: Duration,
}

struct Process {
    id: u32,
    parent: u32,
    user: Duration,
    kernel: Duration,
    ended_children: Duration,
}

impl CpuTime {
    /// PostgreSQL must be on this machine.
    pub async fn so_far(gms: &Gms) -> Self {
        let mut sql = gms.sql().await;
        let backend: i32 =
            sqlx::query_scalar("SELECT pg_backend_pid()").fetch_one(&mut sql).await.unwrap();
        let postmaster = Process::read(backend as u32).unwrap().parent;
        let database = std::fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| Process::read(entry.ok()?.file_name().to_str()?.parse().ok()?))
            .filter(|process| process.id == postmaster || process.parent == postmaster)
            .map(|process| process.user + process.kernel + process.ended_children)
            .sum();
        let [node, own] = [gms.pid(), std::process::id()].map(|id| Process::read(id).unwrap());
        let machine = std::fs::read_to_string("/proc/stat").unwrap();
        let idle_and_waiting_for_disk = machine.split_whitespace().skip(4).take(2);
        Self {
            node: node.user,
            kernel_for_node: node.kernel,
            database,
            generator: own.user + own.kernel,
            idle: idle_and_waiting_for_disk.map(|ticks| TICK * ticks.parse().unwrap()).sum(),
        }
    }

    pub fn since(&self, earlier: &Self) -> Self {
        Self {
            node: self.node - earlier.node,
            kernel_for_node: self.kernel_for_node - earlier.kernel_for_node,
            database: self.database.saturating_sub(earlier.database),
            generator: self.generator - earlier.generator,
            idle: self.idle.saturating_sub(earlier.idle),
        }
    }
}

impl Process {
    fn read(id: u32) -> Option<Self> {
        let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
        let after_name = Vec::from_iter(stat.rsplit_once(')')?.1.split_whitespace());
        // The fields are numbered as in proc_pid_stat(5).
        let field = |number: usize| after_name[number - 3].parse::<u32>().unwrap();
        Some(Self {
            id,
            parent: field(4),
            user: TICK * field(14),
            kernel: TICK * field(15),
            ended_children: TICK * (field(16) + field(17)),
        })
    }
}
