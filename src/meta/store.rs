//! The committed records: the index, and the journal's changes over it.

use std::collections::BTreeSet;
use std::mem::take;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::node::Pointer;
use super::records::{merged_scan, upper_part};
use super::sweep::Watchers;
use super::tree::Tree;
use super::{Allocation, Changes, Key, Records, Table, journal, record_bytes};
use crate::codec;
use crate::crypt::Secrecy;
use crate::disk::{BLOCK_BYTES, DiskId, DiskSet, FileId, Host, Writes};
use crate::error::{Error, Result};
use crate::sabotage::{Omit, Sabotage};

/// Bounds the memory taken by changes that are in the journal alone.
const MOST_RECENT_RECORDS: usize = 150_000;
const LARGEST_JOURNAL_BYTES: u64 = 1 << 30;

/// What the labels say about the metadata. Writing it there is what commits a checkpoint.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Root {
    pub generation: u64,
    pub tree: Option<Pointer>,
    pub free_list: Option<Pointer>,
    pub page_count: u32,
    pub free_page_count: u32,
    /// Marks the frames that follow this checkpoint. Random, so no older bytes can pass for one.
    pub journal_id: u64,
    pub journal_bytes: u64,
}

/// Any thread may read. Only the pool's one committer calls the methods that write.
pub struct Store {
    pub(super) tree: Tree,
    pub(super) host: Arc<dyn Host>,
    view: RwLock<View>,
    version: AtomicU64,
    pub(super) tail: Mutex<Tail>,
    /// What every current copy is known to have. Nothing, until the pool is opened for writing.
    pub(super) allocated: Mutex<Allocation>,
    pub(super) choked: Mutex<BTreeSet<DiskId>>,
    /// Squeezing goes round the index, so that it does not try the same part again and again.
    pub(super) squeeze_from: Mutex<Key>,
    pub(super) watchers: Watchers,
    /// Below `commit`, `checkpoint`, `get` and `scan`, values are as the disks have them.
    pub(super) secrecy: Secrecy,
    pub sabotage: Sabotage,
}

struct View {
    root: Arc<Root>,
    /// What the journal holds.
    recent: Changes,
    recent_bytes: u64,
}

#[derive(Clone, Default)]
pub(super) struct Tail {
    pub sequence: u64,
    pub offset: u64,
    /// A frame that was never acknowledged may lie past the end. Only a checkpoint disowns it.
    pub in_doubt: bool,
    /// A copy that is being brought up to date, and so gets every new node.
    pub filling: Option<DiskId>,
}

#[derive(Clone, Copy)]
pub struct Sizes {
    /// How full the journal may get. Its file can be longer, for the sake of the last frame.
    pub journal_bytes: u64,
    pub index_file_bytes: u64,
    pub index_used_bytes: u64,
    /// The most that the journal's records can add to the index.
    pub recent_bytes: u64,
    pub allocated: Allocation,
}

impl View {
    fn take_on(&mut self, changes: Changes) {
        for (key, value) in changes {
            // Logged blocks go to their stripes, not into the index.
            let bytes = |value: &Option<Bytes>| match value {
                Some(value) if key.table != Table::Logged => record_bytes(key, Some(value)),
                _ => 0,
            };
            self.recent_bytes += bytes(&value);
            self.recent_bytes -= self.recent.insert(key, value).map_or(0, |old| bytes(&old));
        }
    }
}

impl Store {
    /// An empty store, which exists on disk after its first checkpoint.
    pub fn create(disks: Arc<DiskSet>, host: Arc<dyn Host>, journal_bytes: u64) -> Store {
        let root = Root { journal_bytes, ..Root::default() };
        Store::new(disks, host, root, Sabotage::default())
    }

    /// Reads the root and replays the journal into memory. Changes nothing on any disk.
    /// Also tells whether acknowledged records may be missing from the journal.
    pub fn open(
        disks: Arc<DiskSet>,
        host: Arc<dyn Host>,
        sabotage: Sabotage,
    ) -> Result<(Store, bool)> {
        let roster = disks.roster();
        let root: Root = codec::decode(&roster.root)?;
        if root.journal_bytes > LARGEST_JOURNAL_BYTES || root.free_page_count > root.page_count {
            return Err(Error::inconsistent("the root of the index has impossible sizes"));
        }
        let survey = (!roster.clean)
            .then(|| journal::survey(&disks, root.journal_id, root.journal_bytes, u64::MAX));
        let mut store = Store::new(disks, host, root, sabotage);
        let Some(survey) = survey else { return Ok((store, false)) };
        let tail = store.tail.get_mut();
        tail.in_doubt = true;
        for frame in &survey.frames {
            store.view.get_mut().take_on(frame.changes()?);
            tail.sequence += 1;
            tail.offset += frame.bytes.len() as u64;
        }
        Ok((store, survey.has_gap || !survey.end_is_sure))
    }

    fn new(disks: Arc<DiskSet>, host: Arc<dyn Host>, root: Root, sabotage: Sabotage) -> Store {
        Store {
            secrecy: disks.roster().envelope.map_or(Secrecy::Plain, |_| Secrecy::Keyless),
            tree: Tree::new(disks),
            host,
            view: RwLock::new(View {
                root: Arc::new(root),
                recent: Changes::new(),
                recent_bytes: 0,
            }),
            version: AtomicU64::new(0),
            tail: Mutex::default(),
            allocated: Mutex::default(),
            choked: Mutex::default(),
            squeeze_from: Mutex::new(Key::FIRST),
            watchers: Watchers::default(),
            sabotage,
        }
    }

    pub(super) fn root(&self) -> Arc<Root> {
        self.view.read().root.clone()
    }

    #[cfg(test)]
    pub fn free_list_page(&self) -> u64 {
        self.root().free_list.as_ref().expect("there has been a checkpoint").pages[0].into()
    }

    pub(super) fn recent(&self) -> Changes {
        self.view.read().recent.clone()
    }

    /// Switches to a new index. It holds all of the journal if it has a new journal id.
    pub(super) fn install(&self, root: Root) {
        self.tree.disks.edit(|roster| roster.root = codec::encode(&root));
        let mut view = self.view.write();
        let absorbed = (view.root.journal_id != root.journal_id)
            .then(|| (take(&mut view.recent), take(&mut view.recent_bytes)));
        view.root = Arc::new(root);
        self.version.fetch_add(1, SeqCst);
        // Freeing that much takes a while, and readers need not wait for it.
        drop(view);
        drop(absorbed);
    }

    /// Changes with every commit. Reads between two equal versions saw one state.
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub fn sizes(&self) -> Sizes {
        let view = self.view.read();
        let root = &view.root;
        let bytes = |pages: u32| u64::from(pages) * BLOCK_BYTES as u64;
        Sizes {
            journal_bytes: root.journal_bytes,
            index_file_bytes: bytes(root.page_count),
            index_used_bytes: bytes(root.page_count - root.free_page_count),
            recent_bytes: view.recent_bytes,
            allocated: *self.allocated.lock(),
        }
    }

    /// Whether nothing more may be written before a checkpoint.
    pub fn needs_checkpoint(&self) -> bool {
        let tail = self.tail.lock();
        tail.in_doubt || tail.offset >= self.root().journal_bytes
    }

    /// Whether a frame of about this size would run past the space set aside.
    pub fn would_overrun(&self, frame_bytes: u64) -> bool {
        let offset = self.tail.lock().offset;
        offset > 0 && offset + frame_bytes > self.root().journal_bytes
    }

    pub fn wants_checkpoint(&self) -> bool {
        let offset = self.tail.lock().offset;
        let view = self.view.read();
        offset > view.root.journal_bytes / 2 || view.recent.len() > MOST_RECENT_RECORDS
    }

    pub fn journal_is_empty(&self) -> bool {
        let tail = self.tail.lock();
        tail.offset == 0 && !tail.in_doubt
    }

    /// Makes `changes` durable in the journal, and then visible.
    pub fn commit(&self, changes: Changes) -> Result<()> {
        self.commit_stored(self.encrypt(changes)?)
    }

    /// The same for values that are as the disks are to have them.
    pub fn commit_stored(&self, changes: Changes) -> Result<()> {
        let disks = &*self.tree.disks;
        disks.publish()?;
        let tail = self.tail.lock().clone();
        assert!(!tail.in_doubt, "a checkpoint comes between a failed commit and the next");
        let root = self.root();
        let frame = journal::encode_frame(root.journal_id, tail.sequence, tail.offset, &changes);
        let offset = tail.offset + frame.len() as u64;
        self.tail.lock().in_doubt = true;
        // Before any copy has the frame, since recovery must be able to give it to all.
        self.grow(Allocation { journal_bytes: offset, index_bytes: 0 })?;
        let mut writes = Writes::new(disks);
        for id in disks.holders() {
            writes.write(id, FileId::Journal, tail.offset, vec![frame.clone()]);
        }
        let failed = self.sabotage.flush(Omit::JournalFlush, writes);
        self.end_write(&failed)?;
        disks.publish()?;
        *self.tail.lock() = Tail { sequence: tail.sequence + 1, offset, ..tail };

        let mut view = self.view.write();
        view.take_on(changes);
        self.version.fetch_add(1, SeqCst);
        Ok(())
    }

    /// Ends a write within the allocated space, given the disks on which it failed.
    pub(super) fn end_write(&self, failed: &BTreeSet<DiskId>) -> Result<()> {
        let ended = self.require_written(failed);
        *self.choked.lock() = failed & &self.tree.disks.holders();
        ended
    }

    /// Repeats a lookup whose pages were reused by later checkpoints while it ran.
    fn retrying<T>(&self, look_up: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            let version = self.version();
            match look_up() {
                Err(Error::Damaged(_)) if self.version() != version => {}
                result => return result,
            }
        }
    }

    /// A value as the disks have it.
    pub fn get_stored(&self, key: Key) -> Result<Option<Bytes>> {
        self.retrying(|| {
            let view = self.view.read();
            if let Some(value) = view.recent.get(&key) {
                return Ok(value.clone());
            }
            let root = view.root.clone();
            drop(view);
            root.tree.as_ref().map_or(Ok(None), |pointer| self.tree.get(pointer, key))
        })
    }
}

impl Records for Store {
    fn get(&self, key: Key) -> Result<Option<Bytes>> {
        self.get_stored(key)?.map(|stored| self.decrypt_one(key, stored)).transpose()
    }

    fn scan(&self, range: RangeInclusive<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>> {
        let upper = |range, limit| {
            let view = self.view.read();
            (upper_part(&view.recent, range, limit), view.root.clone())
        };
        let lower = |root: Arc<Root>, range, limit| {
            let mut found = Vec::new();
            if let Some(pointer) = &root.tree {
                self.tree.scan(&*self.tree.node(pointer)?, &range, limit, &mut found)?;
            }
            Ok(found)
        };
        self.decrypt_all(self.retrying(|| merged_scan(range.clone(), limit, upper, lower))?)
    }
}
