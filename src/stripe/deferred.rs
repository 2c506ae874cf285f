//! Overwrites that are durable as records, and have yet to reach their stripes.
//!
//! On t+1 disks, the new contents are safe by themselves, and the old stripe stays whole. So a commit
//! need not seek to read it. Updates in place follow later, many at a time and in disk order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;

use super::encryption::Stored;
use super::record::is_zero_block;
use super::{Address, Edit, Overwrites, Span, Stripes};
use crate::crypt::Origin;
use crate::error::Result;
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
    pub fn deferred_in(&self, span: Span, origin: Origin) -> Result<Vec<(u32, Bytes)>> {
        let decode = |(key, record): (Key, Bytes)| {
            let (at, stored) = (key.minor as u32 - span.start.block, self.decode_stored(record)?);
            Ok((at, self.decrypt_block(span.start.plus(at), origin.plus(at.into()), stored)?))
        };
        self.scan_deferred(&*self.store, span)?.into_iter().map(decode).collect()
    }

    /// The first `limit` from `from` on, in disk order.
    pub fn next_deferred(&self, from: Key, limit: usize) -> Result<BTreeMap<Address, Stored>> {
        let found = self.store.scan(from.to_end_of_table(), limit)?.into_iter();
        found.map(|(key, block)| Ok((Address::from_key(key), self.decode_stored(block)?))).collect()
    }

    fn scan_deferred(&self, records: &impl Records, span: Span) -> Result<Vec<(Key, Bytes)>> {
        if self.deferred_count() == 0 || span.blocks == 0 {
            return Ok(Vec::new());
        }
        let last = span.start.plus(span.blocks - 1);
        records.scan(span.start.key(Table::Deferred)..=last.key(Table::Deferred), usize::MAX)
    }
}

impl Edit<'_> {
    /// Records new contents for blocks in use. Like an update, each may be committed by itself.
    pub fn defer(&mut self, blocks: Overwrites) -> Result<()> {
        let mut intake = self.stripes.intake()?;
        for (address, (origin, block)) in blocks {
            // A record has no way to say that it is not stored, so its zeros are like any bytes.
            let block = if is_zero_block(&block) { Bytes::copy_from_slice(&block) } else { block };
            let record = intake.block(address, origin, block).encode();
            self.make_log_room(record.len() as u64)?;
            self.logged_bytes += record.len() as u64;
            self.records.put(address.key(Table::Deferred), record);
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
