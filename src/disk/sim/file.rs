//! One file on a simulated drive: sparse pages, and what a power cut may do to the newest.

use std::collections::BTreeMap;
use std::io::IoSliceMut;

use bytes::Bytes;
use fastrand::Rng;

pub const PAGE_BYTES: u64 = 4096;
const SECTOR_BYTES: u64 = 512;

/// Earlier contents of pages, by page number. None is a hole.
type OldPages = BTreeMap<u64, Option<Bytes>>;

#[derive(Clone, Default)]
pub struct SimFile {
    pages: BTreeMap<u64, Bytes>,
    length_bytes: u64,
    allocated_pages: u64,
    /// How many of `pages` lie past the allocated ones.
    further_pages: u64,
    unflushed: Option<Unflushed>,
    /// What the medium holds under pages that a failed flush left in the cache alone.
    stranded: OldPages,
}

#[derive(Clone)]
struct Unflushed {
    old_pages: OldPages,
    old_length_bytes: u64,
    old_allocated_pages: u64,
    writes: Vec<(u64, Vec<Bytes>)>,
}

/// What becomes of unflushed changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Nothing,
    Everything,
    /// Each write lands whole or not at all, so that a later one can overtake an earlier.
    Writes,
    /// As `Writes`, and some land only in part.
    Sectors,
}

impl Loss {
    pub fn random(rng: &mut Rng) -> Self {
        [Self::Nothing, Self::Everything, Self::Writes, Self::Sectors][rng.usize(..4)]
    }

    pub fn spares(self, rng: &mut Rng) -> bool {
        match self {
            Self::Nothing => true,
            Self::Everything => false,
            Self::Writes | Self::Sectors => rng.bool(),
        }
    }
}

impl SimFile {
    pub fn length_bytes(&self) -> u64 {
        self.length_bytes
    }

    pub fn used_bytes(&self) -> u64 {
        (self.allocated_pages + self.further_pages) * PAGE_BYTES
    }

    /// The offsets of the pages that were ever written.
    pub fn written_offsets(&self) -> impl Iterator<Item = u64> {
        self.pages.keys().map(|page| page * PAGE_BYTES)
    }

    /// The space that writing or allocating this range would newly take.
    pub fn growth_bytes(&self, offset: u64, length_bytes: u64) -> u64 {
        let first = (offset / PAGE_BYTES).max(self.allocated_pages);
        let end = (offset + length_bytes).div_ceil(PAGE_BYTES).max(first);
        (end - first - self.pages.range(first..end).count() as u64) * PAGE_BYTES
    }

    pub fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> usize {
        let mut position = offset;
        for buffer in buffers {
            let mut rest = &mut buffer[..];
            while !rest.is_empty() && position < self.length_bytes {
                let within = position % PAGE_BYTES;
                let count = (PAGE_BYTES - within).min(self.length_bytes - position) as usize;
                let (piece, after) = rest.split_at_mut(count.min(rest.len()));
                match self.pages.get(&(position / PAGE_BYTES)) {
                    Some(page) => piece.copy_from_slice(&page[within as usize..][..piece.len()]),
                    None => piece.fill(0),
                }
                position += piece.len() as u64;
                rest = after;
            }
        }
        (position - offset) as usize
    }

    pub fn bytes(&self, offset: u64, length_bytes: usize) -> Vec<u8> {
        let mut bytes = vec![0; length_bytes];
        let found = self.read(offset, &mut [IoSliceMut::new(&mut bytes)]);
        bytes.truncate(found);
        bytes
    }

    pub fn write(&mut self, offset: u64, parts: &[Bytes]) {
        let mut unflushed = self.take_unflushed();
        let end = offset + parts.iter().map(|part| part.len() as u64).sum::<u64>();
        for page in offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES) {
            let on_medium = self.stranded.remove(&page);
            let old = || on_medium.unwrap_or_else(|| self.pages.get(&page).cloned());
            unflushed.old_pages.entry(page).or_insert_with(old);
        }
        unflushed.writes.push((offset, parts.to_vec()));
        self.unflushed = Some(unflushed);
        self.store(offset, parts);
    }

    pub fn allocate(&mut self, length_bytes: u64) {
        self.unflushed = Some(self.take_unflushed());
        self.length_bytes = self.length_bytes.max(length_bytes);
        self.set_allocated(self.allocated_pages.max(length_bytes.div_ceil(PAGE_BYTES)));
    }

    /// A cut is taken to reach the medium at once, before the writes that came first.
    pub fn set_length(&mut self, length_bytes: u64) {
        let mut unflushed = self.take_unflushed();
        if length_bytes < self.length_bytes {
            let stranded = std::mem::take(&mut self.stranded);
            self.truncate(length_bytes);
            let pages = length_bytes.div_ceil(PAGE_BYTES);
            self.stranded = stranded.into_iter().filter(|(page, _)| *page < pages).collect();
            unflushed.old_pages.split_off(&pages);
            unflushed.old_length_bytes = unflushed.old_length_bytes.min(length_bytes);
            unflushed.old_allocated_pages = unflushed.old_allocated_pages.min(pages);
        }
        (self.length_bytes, self.unflushed) = (length_bytes, Some(unflushed));
    }

    pub fn flush(&mut self) {
        self.unflushed = None;
    }

    /// As on Linux, the lost writes can still be read until the cache drops them.
    pub fn fail_flush(&mut self) {
        if let Some(unflushed) = self.unflushed.take() {
            self.stranded.extend(unflushed.old_pages);
        }
    }

    pub fn drop_cache(&mut self, offset: u64, length_bytes: u64) {
        let pages = offset / PAGE_BYTES..offset.saturating_add(length_bytes).div_ceil(PAGE_BYTES);
        let stranded: OldPages = self.stranded.extract_if(pages, |_, _| true).collect();
        self.restore(stranded);
    }

    pub fn lose_power(&mut self, loss: Loss, rng: &mut Rng) {
        self.drop_cache(0, u64::MAX);
        let Some(unflushed) = self.unflushed.take() else {
            return;
        };
        if loss == Loss::Nothing {
            return;
        }
        self.restore(unflushed.old_pages);
        // A file's new size can reach the medium without its new contents.
        if !loss.spares(rng) {
            self.length_bytes = unflushed.old_length_bytes;
            self.set_allocated(unflushed.old_allocated_pages);
        }
        for (offset, parts) in unflushed.writes {
            if loss == Loss::Sectors && rng.bool() {
                self.store_torn(offset, parts.concat().into(), rng);
            } else if loss.spares(rng) {
                self.store(offset, &parts);
            }
        }
    }

    /// Changes the medium directly, as damage does.
    pub fn store(&mut self, offset: u64, parts: &[Bytes]) {
        let mut position = offset;
        for part in parts {
            let mut rest = part.clone();
            while !rest.is_empty() {
                let (number, within) = (position / PAGE_BYTES, (position % PAGE_BYTES) as usize);
                let piece = rest.split_to(rest.len().min(PAGE_BYTES as usize - within));
                position += piece.len() as u64;
                let page = if piece.len() as u64 == PAGE_BYTES {
                    piece
                } else {
                    let old = self.pages.get(&number);
                    let mut page = old.map_or(vec![0; PAGE_BYTES as usize], |old| old.to_vec());
                    page[within..][..piece.len()].copy_from_slice(&piece);
                    page.into()
                };
                self.set_page(number, Some(page));
                self.length_bytes = self.length_bytes.max(position);
            }
        }
    }

    pub fn truncate(&mut self, length_bytes: u64) {
        self.flush();
        self.stranded.clear();
        let length_bytes = length_bytes.min(self.length_bytes);
        let pages = length_bytes.div_ceil(PAGE_BYTES);
        let tail = vec![0; (pages * PAGE_BYTES - length_bytes) as usize];
        self.store(length_bytes, &[tail.into()]);
        self.pages.split_off(&pages);
        self.length_bytes = length_bytes;
        self.set_allocated(self.allocated_pages.min(pages));
    }

    fn store_torn(&mut self, offset: u64, mut bytes: Bytes, rng: &mut Rng) {
        let mut position = offset;
        while !bytes.is_empty() {
            // Runs of a few sectors tear pages; long runs leave whole pages old or new.
            let longest = if rng.bool() { 8 } else { 64 };
            let run_bytes = rng.u64(1..=longest) * SECTOR_BYTES - position % SECTOR_BYTES;
            let run = bytes.split_to(bytes.len().min(run_bytes as usize));
            if rng.bool() {
                self.store(position, &[run]);
            }
            position += run_bytes;
        }
    }

    fn take_unflushed(&mut self) -> Unflushed {
        self.unflushed.take().unwrap_or(Unflushed {
            old_pages: OldPages::new(),
            old_length_bytes: self.length_bytes,
            old_allocated_pages: self.allocated_pages,
            writes: Vec::new(),
        })
    }

    fn restore(&mut self, pages: OldPages) {
        for (number, page) in pages {
            self.set_page(number, page);
        }
    }

    fn set_page(&mut self, number: u64, page: Option<Bytes>) {
        let is_there = page.is_some();
        let old = match page {
            Some(page) => self.pages.insert(number, page),
            None => self.pages.remove(&number),
        };
        if number >= self.allocated_pages {
            self.further_pages += u64::from(is_there);
            self.further_pages -= u64::from(old.is_some());
        }
    }

    fn set_allocated(&mut self, pages: u64) {
        self.allocated_pages = pages;
        self.further_pages = self.pages.range(pages..).count() as u64;
    }
}
