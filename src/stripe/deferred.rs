//! Overwrites that are durable as records, and have yet to reach their stripes.
//!
//! On t+1 disks, the new contents are safe by themselves, and the old stripe stays whole. So a commit
//! need not seek to read it. Updates in place follow later, many at a time and in disk order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;

use super::{Address, Edit, Span, Stripes};
use crate::disk::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::meta::{Changes, Key, Records, Store, Table};

const COUNTED_AT_ONCE: usize = 1024;

/// How many there are. Never too few, so that a reader can trust a zero.
#[derive(Default)]
pub(super) struct Count(AtomicU64);

impl Count {
    pub fn load(store: &Store) -> Result<Count> {
        let (mut count, mut from) = (0, Some(Table::Deferred.only()));
        while let Some(start) = from {
            let found = store.scan(start.to_end_of_table(), COUNTED_AT_ONCE)?;
            count += found.len() as u64;
            from = found.last().and_then(|(key, _)| key.next());
        }
        Ok(Count(count.into()))
    }

    /// Commits `changes`, and keeps the count.
    pub fn commit(&self, store: &Store, changes: Changes) -> Result<()> {
        let (mut added, mut removed) = (0, 0);
        for (key, value) in changes.range(Table::Deferred.all()) {
            added += u64::from(value.is_some());
            removed += u64::from(store.get(*key)?.is_some());
        }
        self.0.fetch_add(added, SeqCst);
        let committed = store.commit(changes);
        self.0.fetch_sub(if committed.is_ok() { removed } else { added }, SeqCst);
        committed
    }
}

impl Stripes {
    pub fn deferred_count(&self) -> u64 {
        self.deferred.0.load(SeqCst)
    }

    /// The newer contents that some blocks of `span` have, each with its place in the span.
    pub fn deferred_in(&self, span: Span) -> Result<Vec<(u32, Bytes)>> {
        let found = self.scan_deferred(&*self.store, span)?.into_iter();
        found.map(|(key, block)| Ok((key.minor as u32 - span.start.block, whole(block)?))).collect()
    }

    /// The first `limit` from `from` on, in disk order.
    pub fn next_deferred(&self, from: Key, limit: usize) -> Result<BTreeMap<Address, Bytes>> {
        let found = self.store.scan(from.to_end_of_table(), limit)?.into_iter();
        found.map(|(key, block)| Ok((Address::from_key(key), whole(block)?))).collect()
    }

    fn scan_deferred(&self, records: &impl Records, span: Span) -> Result<Vec<(Key, Bytes)>> {
        if self.deferred_count() == 0 || span.blocks == 0 {
            return Ok(Vec::new());
        }
        let last = span.start.plus(span.blocks - 1);
        records.scan(span.start.key(Table::Deferred)..=last.key(Table::Deferred), usize::MAX)
    }
}

fn whole(block: Bytes) -> Result<Bytes> {
    if block.len() == BLOCK_BYTES { Ok(block) } else { Err(Error::Damaged) }
}

impl Edit<'_> {
    /// Records new contents for blocks in use. Like an update, each may be committed by itself.
    pub fn defer(&mut self, blocks: BTreeMap<Address, Bytes>) -> Result<()> {
        for (address, block) in blocks {
            self.make_log_room(BLOCK_BYTES as u64)?;
            // The record must not keep a large write buffer alive.
            self.records.put(address.key(Table::Deferred), Bytes::copy_from_slice(&block));
            self.logged_bytes += BLOCK_BYTES as u64;
        }
        Ok(())
    }

    /// For blocks that have newer contents in their stripes, or are freed.
    pub(super) fn forget_deferred(&mut self, span: Span) -> Result<()> {
        let found = self.stripes.scan_deferred(&self.records, span)?;
        found.into_iter().for_each(|(key, _)| self.records.delete(key));
        Ok(())
    }
}
