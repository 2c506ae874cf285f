//! Going through the nodes of the index in the order of their pages, while commits go on.
//!
//! A sweep lists pointers from the branches, a window of pages at a time, and hands them out in
//! batches. It gives every node that is in the index from its start to its end. Of those that a
//! checkpoint writes or gives up meanwhile it may give some, and `is_live` tells which are gone.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::ahead::BATCH_NODES;
use super::batch::GAP_PAGES;
use super::node::Pointer;
use super::pages::PAGE_BYTES;
use super::{Key, Store};
use crate::error::{Error, Result};
use crate::runs::Runs;

/// Bounds a window's memory. Each window takes a walk over the branches.
const MOST_LISTED: usize = 128 << 10;
const BATCH_BYTES: u64 = 8 << 20;
const BATCH_SEEKS: usize = 24;

#[derive(Clone)]
pub struct Sweep {
    /// The nodes that begin in these pages are yet to be given.
    pages: Range<u32>,
    /// Nodes of this checkpoint and older are left out.
    generation: u64,
    most_listed: usize,
    branches_at_once: usize,
    window: Option<Window>,
    /// The checksums of the nodes of which no copy is right, or that have a forged record.
    lost: BTreeSet<u64>,
}

#[derive(Clone)]
struct Window {
    /// By first page.
    listed: BTreeMap<u32, Pointer>,
    end_page: u32,
    /// Where listing goes on; None once it is complete.
    next_key: Option<Key>,
    /// The pages that checkpoints have freed since listing began.
    released: Arc<Mutex<Runs>>,
}

/// The windows that must hear of freed pages.
#[derive(Default)]
pub(super) struct Watchers(Mutex<Vec<Weak<Mutex<Runs>>>>);

impl Watchers {
    /// Call after switching to the root that does without these pages.
    pub fn tell(&self, released: &Runs) {
        self.0.lock().retain(|watcher| {
            watcher.upgrade().map(|pages| pages.lock().extend(released.iter())).is_some()
        });
    }

    fn join(&self) -> Arc<Mutex<Runs>> {
        let released = Arc::default();
        self.0.lock().push(Arc::downgrade(&released));
        released
    }
}

impl Sweep {
    pub fn over(pages: Range<u32>) -> Sweep {
        Sweep {
            pages,
            generation: 0,
            most_listed: MOST_LISTED,
            branches_at_once: BATCH_NODES,
            window: None,
            lost: BTreeSet::new(),
        }
    }

    pub(super) fn younger_than(generation: u64) -> Sweep {
        Sweep { generation, ..Sweep::over(0..u32::MAX) }
    }

    /// Makes a small index take as many windows and steps as a huge one.
    #[cfg(test)]
    pub fn in_windows_of(self, most_listed: usize) -> Sweep {
        Sweep { most_listed, branches_at_once: 1, ..self }
    }

    /// Where to go on; None at the end.
    pub fn next_page(&self) -> Option<u32> {
        self.pages.clone().next()
    }

    /// How many nodes were met of which no copy is right.
    pub fn lost(&self) -> u64 {
        self.lost.len() as u64
    }

    pub(super) fn note_lost(&mut self, pointer: &Pointer) {
        self.lost.insert(pointer.checksum);
    }

    /// Whether a node of the last batch is still in the index. Only the committer can rely on it.
    pub(super) fn is_live(&self, pointer: &Pointer) -> bool {
        self.window.as_ref().is_some_and(|window| window.is_live(pointer))
    }

    /// Does a bounded piece of work, and returns the next nodes if it has come to any.
    pub(super) fn next_batch(&mut self, store: &Store) -> Result<Vec<Pointer>> {
        let unfinished = self.window.take().filter(|window| window.end_page > self.pages.start);
        let mut window = unfinished.unwrap_or_else(|| Window {
            listed: BTreeMap::new(),
            end_page: self.pages.end,
            next_key: Some(Key::FIRST),
            released: store.watchers.join(),
        });
        if let Some(from) = window.next_key {
            window.next_key = self.list(store, &mut window, from)?;
        }
        let mut batch = Vec::new();
        if window.next_key.is_none() {
            // A small pool takes small steps, as its commits do.
            batch = window.take(BATCH_BYTES.min(store.sizes().journal_bytes / 2));
            self.pages.start = window.listed.keys().next().map_or(window.end_page, |&page| page);
        }
        self.window = Some(window);
        Ok(batch)
    }

    /// Lists what one batch of branches points to, from the key `from` on. Returns where to go on.
    fn list(&mut self, store: &Store, window: &mut Window, from: Key) -> Result<Option<Key>> {
        let (root, generation) = (store.root(), self.generation);
        let top = root.tree.iter().filter(|top| top.generation > generation);
        root.free_list.iter().chain(top.clone()).for_each(|node| self.note(window, node.clone()));
        let mut level: Vec<(Key, Pointer)> = top.map(|top| (from, top.clone())).collect();
        let mut next_key = None;
        while !level.is_empty() {
            next_key = level.get(self.branches_at_once).map(|(key, _)| *key).or(next_key);
            level.truncate(self.branches_at_once);
            store.tree.fetch(level.iter().cloned());
            for (_, pointer) in std::mem::take(&mut level) {
                let node = match store.tree.node(&pointer) {
                    Ok(node) if node.height == 0 => continue,
                    // Its pages may have been reused.
                    Err(_) if store.root().generation != root.generation => return Ok(Some(from)),
                    Err(Error::Damaged(_)) => {
                        self.note_lost(&pointer);
                        continue;
                    }
                    node => node?,
                };
                for index in node.child_for(from)..node.len() {
                    let child = node.child(index)?;
                    if child.generation > generation {
                        level.extend((node.height > 1).then(|| (node.key(index), child.clone())));
                        self.note(window, child);
                    }
                }
            }
        }
        Ok(next_key)
    }

    /// Lists a node if it is in the window, which gets shorter when it is full.
    fn note(&self, window: &mut Window, pointer: Pointer) {
        if (self.pages.start..window.end_page).contains(&pointer.first_page()) {
            window.listed.insert(pointer.first_page(), pointer);
        }
        if window.listed.len() > self.most_listed
            && let Some((page, _)) = window.listed.pop_last()
        {
            window.end_page = page;
        }
    }
}

impl Window {
    fn is_live(&self, pointer: &Pointer) -> bool {
        !self.released.lock().contains(pointer.first_page().into())
    }

    /// The first nodes, as many as a disk reads in about `budget_bytes` or a few seeks.
    fn take(&mut self, budget_bytes: u64) -> Vec<Pointer> {
        let (mut batch, mut pages, mut seeks, mut last_page) = (Vec::new(), 0, 0, 0);
        while pages * PAGE_BYTES < budget_bytes.max(1)
            && seeks < BATCH_SEEKS
            && let Some((_, pointer)) = self.listed.pop_first()
        {
            if !self.is_live(&pointer) {
                continue;
            }
            for &page in &pointer.pages {
                match u64::from(page.abs_diff(last_page)) {
                    distance if distance <= GAP_PAGES => pages += distance,
                    _ => seeks += 1,
                }
                last_page = page;
            }
            batch.push(pointer);
        }
        batch
    }
}
