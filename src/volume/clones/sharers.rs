//! From files to the container's blocks, and back.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use super::CONTAINER;
use crate::error::{Error, Result};
use crate::meta::{Key, Records, Table};
use crate::runs::Runs;
use crate::volume::Volume;
use crate::volume::extents::{self, Extent};

const EXTENTS_AT_ONCE: usize = 4096;

impl Volume {
    /// Where the committed blocks of a file, live or in a snapshot, really are.
    pub(in crate::volume) fn locate(&self, file: u64, blocks: Range<u64>) -> Result<Vec<Extent>> {
        let (store, mut located) = (&*self.store, Vec::new());
        for (_, extent) in self.holdings(store, file, blocks, usize::MAX)?.extents {
            let Some(shared) = extent.shared() else {
                located.push(extent);
                continue;
            };
            let parts = extents::find(store, CONTAINER, shared.clone())?;
            if parts.iter().map(|part| u64::from(part.blocks)).sum::<u64>() != extent.held_blocks()
            {
                return Err(Error::inconsistent("a shared block has no extent"));
            }
            let in_file =
                |part: Extent| Extent { first: extent.first + (part.first - shared.start), ..part };
            located.extend(parts.into_iter().map(in_file));
        }
        Ok(located)
    }

    /// Up to `limit` files and shadows that have one of `blocks` as an extent's `target`, each with
    /// the blocks that they are to it. Reads every extent of `files`.
    pub(in crate::volume) fn pointers_at(
        &self,
        files: RangeInclusive<u64>,
        blocks: &Runs,
        target: fn(&Extent) -> Option<Range<u64>>,
        limit: usize,
    ) -> Result<BTreeMap<u64, Runs>> {
        let mut sharers = BTreeMap::<u64, Runs>::new();
        let mut next = Some(Key::new(Table::Extent, *files.start(), 0));
        let last = Key::new(Table::Extent, *files.end(), u64::MAX);
        while let Some(from) = next.filter(|_| sharers.len() < limit) {
            let found = self.store.scan(from..=last, EXTENTS_AT_ONCE)?;
            next = found.get(EXTENTS_AT_ONCE - 1).and_then(|(key, _)| key.next());
            for (key, value) in found {
                let extent = Extent::decode(key, &value)?;
                let Some(shared) = target(&extent) else { continue };
                let in_file = |block: u64| extent.first + (block - shared.start);
                for run in blocks.within(shared.clone()) {
                    sharers
                        .entry(key.major)
                        .or_default()
                        .insert(in_file(run.start)..in_file(run.end));
                }
            }
        }
        Ok(sharers)
    }
}
