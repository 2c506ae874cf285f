//! What commands and daemons say to each other.
//!
//! Paths on their way to the daemon are absolute and exact. Those coming back are plain text.

use std::ffi::OsString;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::transfer::TransferRequest;
use super::{DiffLine, Retained, SnapshotInfo, SnapshotRequest};
use crate::disk::Role;
use crate::fs::Kind;
use crate::fs::transfer::Incoming;
use crate::pool::Status;
use crate::repair::{JobKind, JobRequest, JobStatus, Outcome};
use crate::volume::{Compression, Replica};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Unless `patient`, the answer does not wait long for the names of damaged files.
    Status {
        patient: bool,
    },
    Sync,
    SetReadOnly(bool),
    Offline {
        disk: OsString,
    },
    Online {
        path: OsString,
    },
    Add {
        path: OsString,
    },
    /// Not a field of `Add`, which an older daemon would ignore.
    AddMetadata {
        path: OsString,
    },
    AddSpare {
        path: OsString,
        role: Role,
    },
    RemoveSpare {
        disk: OsString,
    },
    Replace {
        old: OsString,
        new: OsString,
    },
    /// Of one member, or of all.
    ClearErrors {
        disk: Option<OsString>,
    },
    Unseal,
    SetCompression(Compression),
    SetReplica(bool),
    /// Asks for the wrapped key, as any label has it.
    Envelope,
    /// Answered with the paths of the disks that keep an old one.
    ChangeEnvelope {
        old: Bytes,
        new: Bytes,
    },
    Start(JobRequest),
    Cancel(JobKind),
    Progress(JobKind),
    Snapshot(SnapshotRequest),
    /// Answered with `Done`, and then as `transfer.rs` says.
    Transfer(TransferRequest),
    /// The caller has unmounted the pool. Answered once the disks are released.
    Close,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Greeting(Identity),
    Done,
    Notes(Vec<String>),
    Status(Box<Report>),
    Progress(Progress),
    Envelope {
        pool: u64,
        envelope: Bytes,
    },
    Snapshot {
        taken: SnapshotInfo,
        warning: Option<String>,
    },
    Bytes(u64),
    Kind(Option<Kind>),
    /// More replies follow.
    Part(Part),
    Refused(String),
}

/// What comes ahead of an answer that is too large for one message, or is long in coming.
#[derive(Serialize, Deserialize)]
pub(crate) enum Part {
    Snapshots(Vec<SnapshotInfo>),
    Differences(Vec<DiffLine>),
    Restored { names: u64 },
}

/// Hands the caller a part. Fails if it has left, and waits for as long as it does not read.
pub(crate) type Tell<'a> = &'a mut dyn FnMut(Part) -> anyhow::Result<()>;

/// Which daemon answered.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub pid: u32,
    pub mountpoint: String,
    /// False from the unmount on, while the daemon finishes writing.
    pub mounted: bool,
    pub disks: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub status: Status,
    #[serde(flatten, with = "super::jobs")]
    pub jobs: Vec<JobStatus>,
    pub damaged_files: DamagedFiles,
    pub incoming: Option<Incoming>,
    #[serde(default)]
    pub retained: Retained,
    #[serde(default)]
    pub replicas: Vec<Replica>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DamagedFiles {
    /// From the pool's root.
    pub paths: Vec<String>,
    /// Some are left out: there are too many, or the search for their names goes on.
    pub partial: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Progress {
    Running(JobStatus),
    /// With no outcome if no job of this kind has run since the mount.
    Finished(Option<Outcome>),
}
