//! What commands and daemons say to each other about snapshots.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::fs::{Fate, Kind};
use crate::volume::{Jump, SnapshotId, time_in_name};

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
    /// Deletes it unless a reason to keep it has come up, which is then the answer's one note.
    Prune {
        id: SnapshotId,
        name: String,
    },
    Lock {
        id: SnapshotId,
        length: Duration,
    },
    Rename {
        id: SnapshotId,
        name: String,
    },
    /// The answer's one note is the snapshot that has the files from before, unless none differed.
    RollBack(SnapshotId),
    /// Asks what deleting all of these would free.
    Weigh(BTreeSet<SnapshotId>),
    /// Asks what is at a path of a snapshot, or of the live files.
    KindAt {
        snapshot: Option<SnapshotId>,
        path: Vec<OsString>,
    },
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
    /// The time in its name, if that is a default one and the daemon tells.
    pub date: Option<Duration>,
    /// None once the lock has run out.
    pub locked_until: Option<Duration>,
    /// The next stream to or from another pool may build on it.
    #[serde(default)]
    pub is_anchored: bool,
    /// What deleting it alone would free. None if not asked for, or unreadable.
    pub exclusive_bytes: Option<u64>,
    /// As it was when this was written. None from a daemon of an older release.
    pub clock: Option<ClockInfo>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct ClockInfo {
    pub now: Duration,
    pub last_jump: Option<Jump>,
}

impl SnapshotInfo {
    pub fn date_in_name(&self) -> Option<Duration> {
        self.date.or_else(|| time_in_name(&self.name))
    }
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
    #[serde(default)]
    pub times: SnapshotTimes,
}

/// Times count from 1970.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct SnapshotTimes {
    pub newest_taken: Option<Duration>,
    pub locked_count: u64,
    pub first_unlocked: Option<Duration>,
}
