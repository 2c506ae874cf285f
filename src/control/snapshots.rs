//! What commands and daemons say to each other about snapshots.

use std::time::Duration;

use serde::{Deserialize, Serialize};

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
    /// What deleting it alone would free. None if not asked for, or unreadable.
    pub exclusive_bytes: Option<u64>,
}
