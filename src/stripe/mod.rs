//! Blocks kept in parity-protected stripes: placing, writing, updating, reading and mending them.
//!
//! Any thread may read and reserve space. Everything else is for the pool's one committer.

mod ahead;
mod allocate;
#[cfg(test)]
mod audit;
mod band;
mod catch_up;
mod checkpoint;
mod deferred;
mod edit;
mod encryption;
mod fetch;
mod mend;
mod read;
mod record;
mod scatter;
mod sources;
mod space;
mod stale;
mod sweep;
mod update;
mod vet;
mod window;
mod write;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use ahead::District;
pub use allocate::Scope;
#[cfg(test)]
pub use audit::{Audit, Others};
pub use band::{Address, Band, Span};
pub use catch_up::Arrears;
pub use edit::Edit;
pub use fetch::Load;
pub use mend::Mended;
pub use record::ZERO_BLOCK;
pub use space::{Claim, Effect, Lack, Ledger, Placement, Space, Usage};
pub use stale::Backlog;
pub use update::Overwrites;
pub use window::{Taken, Window};

use self::stale::Backlogs;
use self::write::Incoming;
use crate::disk::{BandId, DiskSet, Feature};
use crate::error::Result;
use crate::meta::{Key, Store, Table};

pub struct Stripes {
    disks: Arc<DiskSet>,
    store: Arc<Store>,
    space: Arc<Space>,
    backlogs: Arc<Backlogs>,
    counters: Counters,
    deferred: deferred::Count,
    bands: Mutex<HashMap<BandId, Arc<Band>>>,
    /// Stripes in which a read met a bad block, and whether that was counted against its disk.
    suspects: Mutex<BTreeMap<(BandId, u32), bool>>,
    /// The half-empty stripe written last, which small commits go on filling.
    open_stripe: Mutex<Option<(BandId, u32)>>,
    /// No run of free stripes has a lower key. A search from the table's start would walk over the
    /// deletions of all that were taken since the last checkpoint.
    free_from: Mutex<Key>,
}

#[derive(Default)]
struct Counters {
    full_stripe_writes: AtomicU64,
    delta_updates: AtomicU64,
    degraded_reads: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct IoCounts {
    pub full_stripe_writes: u64,
    pub delta_updates: u64,
    pub degraded_reads: u64,
}

impl Stripes {
    /// The stripes that `store` describes, and the space that they are made in.
    pub fn open(
        disks: Arc<DiskSet>,
        store: Arc<Store>,
        placement: Placement,
    ) -> Result<(Stripes, Arc<Space>)> {
        let backlogs = Arc::new(Backlogs::load(&store)?);
        let space =
            Arc::new(Space::new(disks.clone(), store.clone(), backlogs.clone(), placement)?);
        let has_deferred = disks.roster().features.has(Feature::DEFERRED_OVERWRITES);
        let stripes = Stripes {
            deferred: has_deferred
                .then(|| deferred::Count::load(&store))
                .transpose()?
                .unwrap_or_default(),
            disks,
            store,
            space: space.clone(),
            backlogs,
            counters: Counters::default(),
            bands: Mutex::default(),
            suspects: Mutex::default(),
            open_stripe: Mutex::default(),
            free_from: Mutex::new(Table::FreeStripes.only()),
        };
        Ok((stripes, space))
    }

    pub fn io_counts(&self) -> IoCounts {
        IoCounts {
            full_stripe_writes: self.counters.full_stripe_writes.load(Relaxed),
            delta_updates: self.counters.delta_updates.load(Relaxed),
            degraded_reads: self.counters.degraded_reads.load(Relaxed),
        }
    }
}
