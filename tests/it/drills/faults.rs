//! The soak's faults: how each is caused, and how it is mended.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep;

use super::installation::{Installation, start_node};
use super::limit_files;
use crate::support::traffic::Traffic;
use crate::support::{Cluster, eventually};

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    NodeKilled,
    NodeStopped,
    NodeFrozen,
    NetworkCut,
    PrimaryKilled,
    PrimaryFrozen,
    PrimaryRestarted,
    PrimaryMadeReadOnly,
    StandbyAway,
    AddressLeadsToStandby,
    Failover,
    /// `synchronous_commit` is `local` for a while, and `on` again before the failover.
    FailoverAfterReload,
    CrashWithAsynchronousCommits,
    SequenceBehind,
    DiskFullForTables,
    DiskFullForWal,
    FailoverThatLosesCommits,
    RestoreInPlace,
    RestoreInNewCluster,
    PartnerDownBehindGateway(u16),
    PartnersDiskFull,
}

pub const FAULTS: [Fault; 22] = [
    Fault::NodeKilled,
    Fault::NodeStopped,
    Fault::NodeFrozen,
    Fault::NetworkCut,
    Fault::PrimaryKilled,
    Fault::PrimaryFrozen,
    Fault::PrimaryRestarted,
    Fault::PrimaryMadeReadOnly,
    Fault::StandbyAway,
    Fault::AddressLeadsToStandby,
    Fault::Failover,
    Fault::FailoverAfterReload,
    Fault::CrashWithAsynchronousCommits,
    Fault::SequenceBehind,
    Fault::DiskFullForTables,
    Fault::DiskFullForWal,
    Fault::FailoverThatLosesCommits,
    Fault::RestoreInPlace,
    Fault::RestoreInNewCluster,
    Fault::PartnerDownBehindGateway(404),
    Fault::PartnerDownBehindGateway(502),
    Fault::PartnersDiskFull,
];

/// Stands in for a full disk under the tables, with the error that PostgreSQL gives for one.
const REFUSE_CHANGES: &str = "
    CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
    CREATE TRIGGER refuse BEFORE INSERT ON changes EXECUTE FUNCTION refuse()";

/// A dump, or a standby that has stopped following.
struct Backup {
    taken: Range<Instant>,
    joint_group: usize,
}

impl Fault {
    /// A crash counts, since it may give out again the IDs of transactions that it has lost.
    fn may_change_history(self) -> bool {
        let is_crash = matches!(
            self,
            Self::PrimaryKilled | Self::CrashWithAsynchronousCommits | Self::DiskFullForWal
        );
        is_crash || self.changes_history()
    }

    fn changes_history(self) -> bool {
        matches!(
            self,
            Self::Failover
                | Self::FailoverAfterReload
                | Self::FailoverThatLosesCommits
                | Self::RestoreInPlace
                | Self::RestoreInNewCluster
        )
    }
}

impl Installation {
    /// Causes the fault, lets it last, mends it, and waits until requests succeed again.
    pub async fn suffer(
        &mut self,
        fault: Fault,
        node: usize,
        duration: Duration,
        traffic: &mut Traffic,
    ) {
        let listeners = [self.heard_by_sip.clone(), self.heard_by_stream.clone()];
        let fresh_starts = listeners.each_ref().map(|heard| heard.fresh_starts());
        if fault.may_change_history() {
            self.era.advance();
        }
        self.cause_and_mend(fault, node, duration, traffic).await;
        traffic.flows().await;
        if fault.changes_history() {
            for (heard, before) in listeners.iter().zip(fresh_starts) {
                eventually("a listener starts afresh", async || heard.fresh_starts() > before)
                    .await;
            }
        }
        if fault.may_change_history() {
            self.era.advance();
        }
    }

    async fn cause_and_mend(
        &mut self,
        fault: Fault,
        node: usize,
        duration: Duration,
        traffic: &mut Traffic,
    ) {
        match fault {
            Fault::NodeKilled | Fault::NodeStopped => {
                if matches!(fault, Fault::NodeStopped) {
                    self.nodes[node].terminate();
                    assert!(self.nodes[node].exit_status().await.success());
                }
                self.nodes[node].kill();
                sleep(duration).await;
                self.nodes[node] = start_node(&self.site, self.addresses[node], None).await;
            }
            Fault::NodeFrozen => {
                let pid = Pid::from_raw(self.nodes[node].pid() as i32).unwrap();
                kill_process(pid, Signal::STOP).unwrap();
                sleep(duration).await;
                kill_process(pid, Signal::CONT).unwrap();
            }
            Fault::NetworkCut => {
                self.relay.cut();
                sleep(duration).await;
                self.relay.lead_to(&self.primary.socket());
            }
            Fault::PrimaryKilled => {
                self.primary.kill();
                sleep(duration).await;
                self.primary.start().await;
            }
            Fault::PrimaryFrozen => {
                self.primary.freeze();
                sleep(duration).await;
                self.primary.thaw();
            }
            Fault::PrimaryRestarted => {
                self.primary.stop();
                sleep(duration).await;
                self.primary.start().await;
            }
            Fault::PrimaryMadeReadOnly => {
                self.primary.set("default_transaction_read_only", "on").await;
                sleep(duration).await;
                self.primary.set("default_transaction_read_only", "off").await;
            }
            Fault::StandbyAway => {
                self.standby.stop();
                sleep(duration).await;
                self.standby.start().await;
            }
            Fault::AddressLeadsToStandby => {
                // It still confirms commits, but shows an old state.
                self.standby.sql("SELECT pg_wal_replay_pause()");
                sleep(duration / 2).await;
                self.relay.lead_to(&self.standby.socket());
                sleep(duration / 2).await;
                self.relay.lead_to(&self.primary.socket());
                self.standby.sql("SELECT pg_wal_replay_resume()");
            }
            Fault::Failover => {
                self.primary.freeze();
                sleep(duration).await;
                self.promote_standby().await;
            }
            Fault::FailoverAfterReload => {
                self.primary.set("synchronous_commit", "local").await;
                // The nodes open new sessions under that setting.
                self.relay.lead_to(&self.primary.socket());
                traffic.flows().await;
                self.primary.set("synchronous_commit", "on").await;
                // The standby confirms commits in order, so it now has all the earlier ones.
                traffic.flows().await;
                self.standby.stop();
                sleep(duration).await;
                self.primary.kill();
                self.standby.start().await;
                self.promote_standby().await;
            }
            Fault::CrashWithAsynchronousCommits => {
                self.primary.set("synchronous_commit", "off").await;
                sleep(duration).await;
                self.primary.kill();
                self.primary.start().await;
                self.primary.set("synchronous_commit", "on").await;
            }
            Fault::SequenceBehind => {
                let ahead = self.primary.sql("SELECT nextval('documents_id_seq') + 1000");
                self.primary.sql("SELECT setval('documents_id_seq', 1, false)");
                sleep(duration).await;
                self.primary.sql(&format!("SELECT setval('documents_id_seq', {ahead})"));
            }
            Fault::DiskFullForTables => {
                self.primary.sql(REFUSE_CHANGES);
                sleep(duration).await;
                self.primary.sql("DROP FUNCTION refuse CASCADE");
            }
            Fault::DiskFullForWal => {
                // PostgreSQL panics at the next commit, and cannot recover until there is room.
                self.primary.fill_disk();
                sleep(duration).await;
                self.primary.kill();
                self.primary.start().await;
            }
            Fault::FailoverThatLosesCommits => {
                let mut backup = self.begin_backup();
                self.standby.stop();
                backup.taken.end = Instant::now();
                self.primary.set("synchronous_standby_names", "").await;
                self.lose_all_after(backup, duration, traffic).await;
                self.primary.kill();
                self.standby.start().await;
                self.promote_standby().await;
            }
            Fault::RestoreInPlace | Fault::RestoreInNewCluster => {
                let mut backup = self.begin_backup();
                let options = ["-h", self.primary.host(), "--clean", "--if-exists", "postgres"];
                let dump = self.primary.run("pg_dump", &options);
                backup.taken.end = Instant::now();
                self.lose_all_after(backup, duration, traffic).await;
                if matches!(fault, Fault::RestoreInNewCluster) {
                    self.primary = Cluster::new().await;
                    self.standby = self.primary.synchronous_standby().await;
                }
                let (host, dump) = (self.primary.host(), self.primary.write("dump", &dump));
                let options = ["-h", host, "-v", "ON_ERROR_STOP=1", "-X1f", &dump, "postgres"];
                self.primary.run("psql", &options);
                self.relay.lead_to(&self.primary.socket());
            }
            Fault::PartnerDownBehindGateway(status) => self.partner.restart(status, duration).await,
            Fault::PartnersDiskFull => {
                limit_files(&self.partner.gms, Some(4096));
                sleep(duration).await;
                limit_files(&self.partner.gms, None);
            }
        }
    }

    /// Connections to an old primary that is frozen stay open until the new one has a standby.
    async fn promote_standby(&mut self) {
        self.standby.promote();
        self.relay.divert_to(&self.standby.socket());
        let new_standby = self.standby.synchronous_standby().await;
        self.primary.kill();
        self.primary = std::mem::replace(&mut self.standby, new_standby);
    }

    fn begin_backup(&self) -> Backup {
        Backup { taken: Instant::now()..Instant::now(), joint_group: self.partner.current_group() }
    }

    /// Lets the nodes commit what the backup lacks, and then cuts them off from the database.
    async fn lose_all_after(&self, backup: Backup, duration: Duration, traffic: &mut Traffic) {
        tokio::join!(sleep(duration), traffic.flows());
        self.relay.cut();
        traffic.rewind_to(backup.taken).await;
        self.partner.note_undone(backup.joint_group);
    }
}
