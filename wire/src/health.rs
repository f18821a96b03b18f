//! What a volume reports of its damage, and of its checks.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{
    ArchiveState, Escaped, MirrorInfo, PlainName, ReplicationState, Result, Sanitized, Timestamp, or_default,
};

/// One problem that a volume has, or had.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub location: Location,
    pub problem: String,
    /// What was done about it. It is absent while the problem stands.
    pub remedy: Option<String>,
}

/// Where in a volume a problem is. There is no path if it does not belong to one file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub snapshot: Option<PlainName>,
    pub fork: Option<PlainName>,
    /// The path from the volume's root. It starts with `…` if it cannot be followed all the way up.
    pub path: Option<Vec<u8>>,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{}", Escaped(path)),
            None => f.write_str("the volume"),
        }?;
        self.snapshot.iter().try_for_each(|name| write!(f, " in the snapshot {name}"))?;
        self.fork.iter().try_for_each(|name| write!(f, " in the fork {name}"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.location != Location::default() {
            write!(f, "{}: ", self.location)?;
        }
        Sanitized(&self.problem).fmt(f)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {}", Sanitized(remedy)))
    }
}

/// What a volume has come across since it was opened, or since its last check.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Health {
    pub findings: Vec<Finding>,
    /// There are more findings than fit in the reply.
    pub has_more: bool,
    /// Pages of the index that one copy had lost, and the other gave back.
    pub repaired_pages: u64,
    /// Why the volume has stopped repairing itself.
    pub alarm: Option<String>,
    pub archive: Option<ArchiveState>,
    pub mirrors: Vec<MirrorInfo>,
    /// Objects that the archive should have, and has not.
    #[serde(deserialize_with = "or_default")]
    pub missing_objects: u64,
    #[serde(deserialize_with = "or_default")]
    pub backups: Vec<BackupState>,
    /// Only if the disk is full.
    #[serde(deserialize_with = "or_default")]
    pub full: Option<SpaceUse>,
    #[serde(deserialize_with = "or_default")]
    pub replication: ReplicationState,
}

/// What holds the space of a volume's disk, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpaceUse {
    pub files: u64,
    /// Data that no live file has.
    pub snapshots_and_forks: u64,
    pub index: u64,
    /// Other volumes, and other programs.
    pub others: u64,
}

/// What a volume takes of its disk, in bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskUse {
    /// Its log and its index, with the space that compaction has yet to give back.
    pub stored: u64,
    /// Data that no live file has, and that only snapshots and forks keep. It is absent until it has been counted.
    pub retained: Option<u64>,
    /// By snapshot's number, the data that only that snapshot keeps, where there is any.
    pub exclusive: Vec<(u64, u64)>,
    pub snapshots: u64,
    pub forks: u64,
}

/// How one schedule of backups is doing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupState {
    pub to: String,
    pub latest: Option<Timestamp>,
    /// Why it is failing, or that it is overdue.
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckOptions {
    pub repair: bool,
    /// The most bytes to read in a second.
    pub rate: Option<u64>,
    /// A repair may give up data of which it has found no good copy.
    #[serde(skip)]
    pub accepts_loss: bool,
}

/// A check that is under way, or the last one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckState {
    pub options: CheckOptions,
    pub started: Timestamp,
    pub stage: CheckStage,
    pub read_bytes: u64,
    pub total_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CheckStage {
    Index,
    Blocks,
    Records,
    /// Changes to the volume wait during this stage.
    Repair,
    Ended(Result<CheckSummary>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckSummary {
    pub findings: u64,
    /// The findings that have no remedy.
    pub standing: u64,
}
