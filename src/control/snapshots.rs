//! What commands and daemons say to each other about snapshots.

use std::ffi::OsString;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fs::{Fate, Kind};
use crate::volume::SnapshotId;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum SnapshotRequest {
    /// With no name, it is named after the time.
    Create {
        name: Option<String>,
        lock: Option<Duration>,
    },
    /// Answered in parts, the oldest first. Sizes take a look at all that has changed.
    List {
        with_sizes: bool,
    },
    Delete(SnapshotId),
    /// Answered in parts, in no order. Without `to`, it compares with the live files.
    Diff {
        from: SnapshotId,
        to: Option<SnapshotId>,
    },
    /// Paths are names from the root. It tells of its progress, and is undone if the caller leaves.
    Restore {
        snapshot: SnapshotId,
        from: Vec<OsString>,
        to: Vec<OsString>,
    },
}

/// Times count from 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    pub id: SnapshotId,
    /// Exact, so not yet plain text.
    pub name: String,
    pub taken: Duration,
    /// None once the lock has run out.
    pub locked_until: Option<Duration>,
    /// The next stream to or from another pool may build on it.
    #[serde(default)]
    pub is_anchored: bool,
    /// What deleting it alone would free. None if not asked for, or unreadable.
    pub exclusive_bytes: Option<u64>,
}

/// Paths are plain text.
#[derive(Serialize, Deserialize)]
pub(crate) struct DiffLine {
    pub fate: Fate,
    pub kind: Kind,
    pub path: String,
    pub old_path: Option<String>,
}

/// What snapshots and clones hold. None is unknown.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Retained {
    pub snapshots: Option<u64>,
    pub held_bytes: Option<u64>,
    pub shared_bytes: Option<u64>,
    pub saved_bytes: Option<u64>,
}
