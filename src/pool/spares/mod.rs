//! Spares: idle disks that take the place of a member that has failed.
//!
//! Stepping in is an ordinary replacement. This folder only keeps the disks, and decides when.

mod commands;
mod plan;
mod seats;
mod status;
mod step_in;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use self::seats::Seat;
pub use self::status::{SpareState, SpareStatus};

/// Long enough for a reboot of an enclosure or a file server.
pub const DEFAULT_SPARE_AFTER: Duration = Duration::from_secs(1800);

/// What a mount knows of its spares, beyond the labels. Disks go by their serials.
#[derive(Default)]
pub(super) struct Spares {
    /// How long a member may be missing. With None, no spare steps in by itself.
    patience: Option<Duration>,
    seats: BTreeMap<u64, Seat>,
    /// When each absent member was first found absent.
    absent_since: BTreeMap<u64, Duration>,
    /// When too many disks were last gone.
    last_outage: Option<Duration>,
    /// For each member whose place no spare could take, when to try again.
    rests: BTreeMap<u64, Duration>,
    /// Each member and spare of which it has been told that the one cannot replace the other.
    told: BTreeSet<(u64, u64)>,
}

impl Spares {
    pub fn new(patience: Option<Duration>) -> Spares {
        Spares { patience, ..Spares::default() }
    }
}
