//! Files that grow a little with each commit. Placed as they come, several would lie in small pieces
//! among each other.
//!
//! So each gets a window of free stripes, and only whole stripes of it go there. What does not yet
//! fill one is stored with other new blocks, and is written again once it does.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::compression::Batch;
use super::extents::{self, EXTENT_BYTES};
use super::group::{DirtyFile, Group};
use super::{BLOCK_BYTES, Committer, Effect};
use crate::error::Result;
use crate::runs::Runs;
use crate::stripe::{Edit, Taken, Window};

const MOST_STREAMS: usize = 256;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);
/// Any file may straddle two commits, so it takes this many appends to be a stream.
const APPENDS_TO_COUNT: u32 = 2;
/// An append of this many blocks is a long run by itself.
const LONG_BLOCKS: u64 = 1024;
/// A window is as long as its file, within these bounds.
const WINDOW_BLOCKS: Range<u64> = 512..4096;
/// A longer rest is left where it is.
const MOST_TAIL_BLOCKS: u64 = 1024;

#[derive(Default)]
pub(super) struct Streams(BTreeMap<u64, Stream>);

#[derive(Default)]
struct Stream {
    /// The first block that is not in its final place, and the block after the last.
    unsettled: Range<u64>,
    appends: u32,
    window: Option<Window>,
    last_append: Duration,
}

/// The appends of one commit that may go to windows, by file.
#[derive(Default)]
pub(super) struct Appends {
    /// The blocks before each append that are written again with it.
    tails: BTreeMap<u64, Range<u64>>,
    /// What is set aside for those.
    pub blocks: u64,
    pub record_bytes: u64,
}

/// Whole stripes of one file, for `write_windows`.
pub(super) struct Placed {
    file: u64,
    first: u64,
    blocks: Vec<Bytes>,
    taken: Taken,
}

impl Stream {
    fn window_blocks(&self) -> u64 {
        self.unsettled.end.clamp(WINDOW_BLOCKS.start, WINDOW_BLOCKS.end)
    }
}

impl Streams {
    /// Follows a file through one commit. Returns its tail, if it is a stream.
    fn note(&mut self, file: u64, dirty: &DirtyFile, now: Duration) -> Option<Range<u64>> {
        let (old, runs) = (self.0.remove(&file), dirty.all_runs());
        let run = runs.iter().next().filter(|run| run.end - run.start == runs.total())?;
        let is_at_end = run.end == dirty.size_bytes.div_ceil(BLOCK_BYTES as u64);
        if run.start == 0 || !is_at_end || !dirty.punched.is_empty() || dirty.has_pinned() {
            return None;
        }
        // The last block is written again if it was not full.
        let follows = |old: &Stream| {
            old.unsettled.end.checked_sub(run.start).is_some_and(|overlap| overlap <= 1)
        };
        let mut stream = old.filter(follows).unwrap_or_default();
        (stream.appends, stream.last_append) = (stream.appends + 1, now);
        let is_stream = stream.appends >= APPENDS_TO_COUNT && run.end - run.start < LONG_BLOCKS;
        let tail = Some(stream.unsettled.start.min(run.start)..run.start)
            .filter(|tail| is_stream && tail.end - tail.start <= MOST_TAIL_BLOCKS);
        stream.unsettled = tail.as_ref().map_or(run.end, |tail| tail.start)..run.end;
        if self.0.len() < MOST_STREAMS {
            self.0.insert(file, stream);
        }
        tail
    }

    fn forget_idle(&mut self, now: Duration) {
        // Those that never became streams go soon, or they would keep out those that do.
        let patience =
            |stream: &Stream| FORGOTTEN_AFTER / if stream.window.is_some() { 1 } else { 10 };
        self.0.retain(|_, stream| now < stream.last_append + patience(stream));
    }
}

impl Committer<'_> {
    /// Finds a group's appends to streams, and makes room for them. None in a pool that is short of it.
    pub(super) fn plan_appends(&self, group: &Group, chunks: &Batch) -> Result<Appends> {
        let (volume, mut streams) = (self.volume, self.volume.streams.lock());
        let (space, now) = (&volume.space, volume.host.uptime());
        if group.is_short || space.is_exhausted() || volume.has_damaged_files() != Ok(false) {
            streams.0.clear();
            return Ok(Appends::default());
        }
        if !volume.may_pack() {
            return Ok(Appends::default());
        }
        streams.forget_idle(now);
        let noted = group
            .files
            .iter()
            .filter(|&(&file, _)| !chunks.has(file))
            .filter_map(|(&file, dirty)| Some((file, streams.note(file, dirty, now)?)));
        let mut tails: BTreeMap<u64, Range<u64>> = noted.collect();
        // Space from `fallocate` stays where it was put.
        let has_more = |file, end: u64| {
            extents::list(&*volume.store, file, end + 1, 1).map(|found| !found.is_empty())
        };
        for (file, _) in tails.extract_if(.., |&file, tail| has_more(file, tail.end) != Ok(false)) {
            streams.0.remove(&file);
        }
        let blocks: u64 = tails.values().map(|tail| tail.end - tail.start).sum();
        let kept = streams.0.iter().map(|(file, stream)| {
            let left_blocks = stream.window.as_ref().map_or(0, Window::blocks);
            let runs_out = left_blocks < stream.unsettled.end - stream.unsettled.start;
            left_blocks
                + if runs_out && tails.contains_key(file) { stream.window_blocks() } else { 0 }
        });
        let kept_blocks: u64 = kept.sum();
        if kept_blocks > 0 {
            space.grow_ahead(blocks + kept_blocks)?;
        }
        let record_bytes =
            blocks * space.placed_block_bytes() + tails.len() as u64 * 4 * EXTENT_BYTES;
        if tails.is_empty() || !space.reserve_records(record_bytes, Effect::Adds, false) {
            return Ok(Appends::default());
        }
        if space.unpromised_blocks().1 < blocks || !space.try_reserve(blocks) {
            space.unreserve_records(record_bytes);
            return Ok(Appends::default());
        }
        Ok(Appends { tails, blocks, record_bytes })
    }

    /// Takes stripes from the windows for as much of each append as fills them, its tail first.
    /// Those blocks become holes for now, and are listed in `settled`.
    pub(super) fn take_windows(
        &self,
        edit: &mut Edit<'_>,
        group: &Group,
        appends: &Appends,
        settled: &mut BTreeMap<u64, Runs>,
    ) -> Result<Vec<Placed>> {
        let (mut streams, mut placed) = (self.volume.streams.lock(), Vec::new());
        streams.0.values().flat_map(|stream| &stream.window).for_each(|window| edit.avoid(window));
        for (&file, tail) in &appends.tails {
            let Some(stream) = streams.0.get_mut(&file) else { continue };
            // A last block that is not full would soon be overwritten.
            let dirty = &group.files[&file];
            let end = (dirty.size_bytes / BLOCK_BYTES as u64).max(tail.end);
            let mut blocks: Option<Vec<Bytes>> = None;
            let (mut first, scope) = (tail.start, &self.desk.scope);
            loop {
                if stream.window.as_ref().is_none_or(|window| window.blocks() == 0) {
                    stream.window = edit.open_window(stream.window_blocks(), scope)?;
                }
                let Some(window) =
                    stream.window.as_mut().filter(|window| end - first >= window.stripe_blocks())
                else {
                    break;
                };
                if blocks.is_none() {
                    let Some(old) = self.read_tail(file, tail.clone()) else {
                        first = stream.unsettled.end;
                        break;
                    };
                    let new = dirty.blocks.range(tail.end..end).map(|(_, block)| block.clone());
                    blocks = Some(old.into_iter().chain(new).collect());
                }
                let Some(taken) = edit.take_from(window, end - first, scope)? else {
                    stream.window = None;
                    continue;
                };
                let range = first..first + taken.blocks();
                extents::remove(edit, file, range.clone())?;
                settled.entry(file).or_default().insert(range.clone());
                let blocks = blocks
                    .iter_mut()
                    .flat_map(|all| all.drain(..taken.blocks() as usize))
                    .collect();
                placed.push(Placed { file, first, blocks, taken });
                first = range.end;
            }
            stream.unsettled.start = first;
        }
        Ok(placed)
    }

    /// None unless every block is there and can be read.
    fn read_tail(&self, file: u64, tail: Range<u64>) -> Option<Vec<Bytes>> {
        let stored = extents::find(&*self.volume.store, file, tail.clone()).ok()?;
        let mut bytes = vec![0; (tail.end - tail.start) as usize * BLOCK_BYTES];
        let count: u64 = stored.iter().map(|extent| u64::from(extent.blocks)).sum();
        if count * BLOCK_BYTES as u64 != bytes.len() as u64
            || self.read(file, tail.start, &mut bytes).is_err()
        {
            return None;
        }
        let mut bytes = Bytes::from(bytes);
        Some(tail.map(|_| bytes.split_to(BLOCK_BYTES)).collect())
    }
}

/// Writes and maps what `take_windows` placed.
pub(super) fn write_windows(edit: &mut Edit<'_>, placed: Vec<Placed>) -> Result<()> {
    placed.into_iter().try_for_each(|Placed { file, first, blocks, taken }| {
        let runs = [(file, first..first + blocks.len() as u64)];
        let span = edit.write_taken(taken, &runs, &Vec::from_iter(&blocks))?;
        extents::insert_stored(edit, &runs, vec![span])
    })
}
