//! Writing a new version of the index and switching the labels to it, in a file of limited length.

use super::bound::{LARGE_BYTES, NODE_BYTES, stripe_leaf_bytes, widest_node_bytes};
use super::free::FreePages;
use super::node::Pointer;
use super::pages::PAGE_BYTES;
use super::records::Change;
use super::rewrite::Rewrite;
use super::store::{Root, Tail};
use super::{Key, Store, pages};
use crate::codec;
use crate::disk::Writes;
use crate::error::{Error, Result};
use crate::runs::Runs;
use crate::sabotage::Omit;

/// The most that one step of squeezing or shrinking rewrites.
const STEP_BYTES: u64 = 4 << 20;

pub struct Slice {
    /// How many pages of old leaves may be rewritten.
    pub budget_pages: u64,
    pub leaf_bytes: u64,
    /// A larger result is given up.
    pub most_used_bytes: u64,
    /// No node goes past here for the sake of being in one piece.
    pub end_bytes: u64,
    pub ends_journal: bool,
}

impl Slice {
    pub const PART: Slice = Slice {
        budget_pages: u64::MAX,
        leaf_bytes: NODE_BYTES,
        most_used_bytes: u64::MAX,
        end_bytes: u64::MAX,
        ends_journal: false,
    };
    pub const LAST: Slice = Slice { ends_journal: true, ..Slice::PART };
}

pub struct Slicer<'a> {
    pub store: &'a Store,
    /// What the disks seemed to have for the index file. It may be more than is allocated.
    limit_bytes: u64,
    /// The size of leaf that squeezing has come to, and how many bytes it has yet to try with that.
    squeezing: (u64, u64),
    /// What was spare when the last round with the widest leaves ended.
    squeezed_spare_bytes: Option<u64>,
}

impl<'a> Slicer<'a> {
    pub fn new(store: &'a Store, limit_bytes: u64) -> Slicer<'a> {
        let squeezing = (NODE_BYTES, store.sizes().index_used_bytes);
        Slicer { store, limit_bytes, squeezing, squeezed_spare_bytes: None }
    }

    /// The size of leaf that does not undo what squeezing has won.
    pub fn leaf_bytes(&self) -> u64 {
        self.squeezing.0
    }

    pub fn limit_bytes(&self) -> u64 {
        let sizes = self.store.sizes();
        self.limit_bytes.max(sizes.allocated.index_bytes).max(sizes.index_file_bytes)
    }

    pub fn used_bytes(&self) -> u64 {
        self.store.sizes().index_used_bytes
    }

    pub fn spare_bytes(&self) -> u64 {
        self.limit_bytes() - self.used_bytes()
    }

    /// Packs leaves more tightly until so many bytes are free, in wider ones if need be.
    pub fn squeeze_until(&mut self, spare_bytes: u64) -> Result<()> {
        while self.spare_bytes() < spare_bytes {
            let (leaf_bytes, left_bytes) = self.squeezing;
            let widest_bytes = widest_node_bytes(self.used_bytes());
            self.squeezing = match left_bytes {
                0 if leaf_bytes >= widest_bytes => {
                    // Slices pad leaves anew, and another round needs room to work in.
                    let now_bytes = self.spare_bytes();
                    if now_bytes * 4 >= *self.squeezed_spare_bytes.get_or_insert(now_bytes) * 3 {
                        break;
                    }
                    self.squeezed_spare_bytes = None;
                    (leaf_bytes, self.used_bytes())
                }
                0 => ((leaf_bytes * 4).min(widest_bytes), self.used_bytes()),
                _ => (leaf_bytes, left_bytes.saturating_sub(self.squeeze(leaf_bytes)?)),
            };
        }
        Ok(())
    }

    /// Packs the next leaves anew, if that frees a page. Returns how many bytes of index it tried.
    pub fn squeeze(&mut self, leaf_bytes: u64) -> Result<u64> {
        let (root, from) = (self.store.root(), *self.store.squeeze_from.lock());
        let budget_bytes = (self.spare_bytes() / 2).min(STEP_BYTES);
        let picked = self.store.tree.pick(root.tree.as_ref(), from, budget_bytes, |_| true)?;
        *self.store.squeeze_from.lock() = picked.next.unwrap_or(Key::FIRST);
        if picked.changes.len() > 1 {
            let most_used_bytes = self.used_bytes() - PAGE_BYTES;
            self.write(&picked.changes, Slice { leaf_bytes, most_used_bytes, ..Slice::PART })?;
        }
        Ok(picked.bytes.max(PAGE_BYTES))
    }

    /// Moves the next nodes that lie past `end_bytes` to the lowest free pages. Returns where to go on.
    pub fn shrink(&mut self, from: Key, end_bytes: u64) -> Result<Option<Key>> {
        let root = self.store.root();
        let is_past_end = |pointer: &Pointer| {
            pointer.pages.iter().any(|&page| u64::from(page) >= end_bytes / PAGE_BYTES)
        };
        let budget_bytes = (end_bytes.saturating_sub(self.used_bytes()) / 2).min(STEP_BYTES);
        let picked = self.store.tree.pick(root.tree.as_ref(), from, budget_bytes, is_past_end)?;
        // The list of free pages moves with any slice.
        if !picked.changes.is_empty() || picked.next.is_none() {
            self.write(&picked.changes, Slice { end_bytes, ..Slice::PART })?;
        }
        Ok(picked.next)
    }

    /// Applies changes from the first on, and returns how many. None if the result does not fit.
    pub fn write(&mut self, changes: &[Change], slice: Slice) -> Result<Option<usize>> {
        let (store, disks) = (self.store, &*self.store.tree.disks);
        // Until the labels have the last root, the pages that it freed are not free.
        disks.publish()?;
        let (old, filling) = (store.root(), store.tail.lock().filling);
        let most_pages = (self.limit_bytes() / PAGE_BYTES).min(u32::MAX.into()) as u32;
        let end_page = slice.end_bytes / PAGE_BYTES;
        let mut free = FreePages::new(self.free_pages(&old)?, old.page_count, most_pages, end_page);
        if self.used_bytes() > LARGE_BYTES {
            free.allocated_pages = store.sizes().allocated.index_bytes / PAGE_BYTES;
        }
        let mut rewrite = Rewrite {
            tree: &store.tree,
            writes: Writes::new(disks),
            targets: disks.holders().into_iter().chain(filling).collect(),
            generation: old.generation + 1,
            free,
            released: Runs::default(),
            leaf_bytes: slice.leaf_bytes,
            stripe_leaf_bytes: slice.leaf_bytes.max(stripe_leaf_bytes(self.used_bytes())),
            budget_pages: slice.budget_pages,
            stopped_at: None,
        };
        let tree = rewrite.apply(old.tree.as_ref(), changes);
        let (tree, (free_list, page_count)) = match tree
            .and_then(|tree| Ok((tree, rewrite.save_free_list(old.free_list.as_ref())?)))
        {
            Err(Error::NoSpace) => return Ok(None),
            written => written?,
        };
        let free_page_count = rewrite.free.runs.total() as u32;
        if u64::from(page_count - free_page_count) * PAGE_BYTES > slice.most_used_bytes {
            return Ok(None);
        }
        let failed = store.sabotage.flush(Omit::IndexFlush, rewrite.writes);
        let filling = filling.filter(|id| !failed.contains(id));
        store.tail.lock().filling = filling;
        let (allocated, reached_bytes) =
            (store.sizes().allocated, u64::from(rewrite.free.page_count) * PAGE_BYTES);
        if rewrite.free.page_count > old.page_count
            && reached_bytes > allocated.index_bytes
            && !failed.is_disjoint(&disks.holders())
        {
            // Something else has taken the room since it was measured.
            self.limit_bytes = 0;
            return Ok(None);
        }
        store.end_write(&failed)?;
        store.allocated.lock().index_bytes = allocated.index_bytes.max(reached_bytes);

        let mut journal_id = old.journal_id;
        if slice.ends_journal {
            journal_id = store.host.random() | 1;
            *store.tail.lock() = Tail { filling, ..Tail::default() };
        }
        store.install(Root {
            generation: rewrite.generation,
            tree,
            free_list: Some(free_list),
            page_count,
            free_page_count,
            journal_id,
            journal_bytes: old.journal_bytes,
        });
        store.watchers.tell(&rewrite.released);
        disks.publish()?;
        let is_applied = |(key, _): &Change| rewrite.stopped_at.is_none_or(|at| *key < at);
        Ok(Some(changes.partition_point(is_applied)))
    }

    fn free_pages(&self, root: &Root) -> Result<Runs> {
        let Some(pointer) = &root.free_list else { return Ok(Runs::default()) };
        let within_file = |free: Runs| {
            let is_outside = free.within(root.page_count.into()..u64::MAX).next().is_some();
            if is_outside {
                Err(Error::inconsistent("a free page lies outside the index"))
            } else {
                Ok(free)
            }
        };
        let bytes = pages::read(&self.store.tree.disks, pointer).0;
        match bytes.and_then(|bytes| codec::decode(&bytes)).and_then(within_file) {
            Err(Error::Damaged(_)) => {}
            other => return other,
        }
        log::warn!("the index's list of free pages is lost, and is worked out from its branches");
        let mut free = Runs::from(0..root.page_count.into());
        let mut take = |pointer: &Pointer| pointer.page_runs().for_each(|run| free.remove(run));
        take(pointer);
        match root.tree.iter().try_for_each(|top| self.store.tree.visit_pointers(top, &mut take)) {
            // An absent disk may have the lost branch, whose leaves must then still be there.
            Err(Error::Damaged(_)) => Ok(Runs::default()),
            walked => walked.map(|()| free),
        }
    }
}

impl Store {
    /// Packs the next part of the index more tightly. Returns how many bytes of it were tried.
    pub fn squeeze(&self) -> Result<u64> {
        Slicer::new(self, 0).squeeze(NODE_BYTES)
    }

    /// Does a step towards an index with no page past `end_bytes`. Returns where to go on.
    pub fn shrink(&self, from: Key, end_bytes: u64) -> Result<Option<Key>> {
        Slicer::new(self, 0).shrink(from, end_bytes)
    }
}
