//! Lets the simulator compare what each commit uses with what was reserved for it.
//!
//! An overdraft harms only a pool that happens to be at the brim. This finds it in any pool.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::Stripes;
use crate::meta::{Changes, Key, Records, Table, record_bytes};

/// The tables that `Account::need` keeps room for unasked, and the log, which has none in the index.
const UNASKED: [Table; 10] = [
    Table::Settings,
    Table::Ledger,
    Table::Job,
    Table::Backlog,
    Table::Stale,
    Table::Doomed,
    Table::Logged,
    Table::EmptyBand,
    Table::Band,
    Table::BandUse,
];

thread_local! {
    static AUDIT: RefCell<Option<Audit>> = const { RefCell::new(None) };
}

/// What has been seen of one thread's commits.
#[derive(Default)]
pub struct Audit {
    pub commits: u64,
    pub overdrafts: Vec<String>,
    others: Others,
}

/// What is reserved for changes that are not being committed.
#[derive(Clone, Copy, Default)]
pub struct Others {
    pub blocks: u64,
    pub record_bytes: u64,
    /// The commit is of accepted changes, and so may not count on the blocks that it frees.
    pub is_group: bool,
}

impl Audit {
    /// Audits the commits that `work` makes on this thread. No other may change those pools.
    pub fn of<T>(work: impl FnOnce() -> T) -> (T, Audit) {
        AUDIT.set(Some(Audit::default()));
        let result = work();
        (result, AUDIT.take().expect("audits do not nest"))
    }

    pub fn set_aside(others: impl FnOnce() -> Others) {
        AUDIT.with_borrow_mut(|audit| {
            if let Some(audit) = audit {
                audit.others = others();
            }
        });
    }
}

impl Stripes {
    pub(super) fn audit_blocks(&self, placed_blocks: u64, live_blocks: u64) {
        AUDIT.with_borrow_mut(|audit| {
            let Some(Audit { commits, overdrafts, others }) = audit else { return };
            let grown = live_blocks.saturating_sub(self.space.ledger().live_blocks);
            let used = if others.is_group { placed_blocks } else { grown };
            let reserved = self.space.reserved().0 - others.blocks;
            *commits += 1;
            if used > reserved {
                overdrafts.push(format!("a commit took {used} blocks, with {reserved} reserved"));
            }
        });
    }

    pub(super) fn audit_records(&self, changes: &Changes) {
        AUDIT.with_borrow_mut(|audit| {
            let Some(Audit { overdrafts, others, .. }) = audit else { return };
            let reserved = (self.space.reserved().1 - others.record_bytes) as i64;
            let Some(growth) = self.growth_by_table(changes) else { return };
            let used: i64 = growth.values().sum();
            if used > reserved + self.space.loose_stripe_bytes() as i64 {
                overdrafts.push(format!(
                    "a commit added {used} bytes of records, with {reserved} reserved: {growth:?}"
                ));
            }
        });
    }

    /// None if the old records cannot be read.
    fn growth_by_table(&self, changes: &Changes) -> Option<BTreeMap<Table, i64>> {
        let bytes = |key: Key, value: &Option<_>| {
            value.as_ref().map_or(0, |value| record_bytes(key, Some(value)) as i64)
        };
        let mut growth = BTreeMap::new();
        for (&key, new) in changes.iter().filter(|(key, _)| !UNASKED.contains(&key.table)) {
            let old = self.store.get(key).ok()?;
            *growth.entry(key.table).or_default() += bytes(key, new) - bytes(key, &old);
        }
        Some(growth)
    }
}
