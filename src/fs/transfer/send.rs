//! Writing a snapshot as a stream: files by number, and in each its attributes, names and blocks.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;
use siphasher::sip::SipHasher13;

use super::Onlooker;
use super::failure::{Failure, Result};
use super::frames::Writer;
use super::pair::{Pair, Side, for_each_pair};
use super::stream::*;
use crate::codec;
use crate::error::Error as PoolError;
use crate::fs::data::BLOCK;
use crate::fs::records::{Bucket, name_key};
use crate::fs::{Error, Filesystem, InodeId, Kind, ROOT};
use crate::meta::Table;
use crate::text::plain;
use crate::volume::{BLOCK_BYTES, Interval, SnapshotId};

const RUNS_AT_ONCE: usize = 256;
/// About what a file's facts and its name take.
const FILE_BYTES: u64 = 80;

/// What to send.
pub struct Order {
    pub snapshot: SnapshotId,
    /// An older one.
    pub base: Option<SnapshotId>,
    /// What the receiver has. Ignored if that is of another stream.
    pub bookmark: Option<Bookmark>,
}

impl Order {
    fn interval(&self) -> Interval {
        Interval { from: self.base, to: Some(self.snapshot) }
    }
}

impl Header {
    /// Whether the two differ in names alone, if at all.
    fn is_same_stream(&self, other: &Header) -> bool {
        let identity = |it: &Header| {
            (it.guid, it.taken, it.base.as_ref().map(|base| base.0), it.watermark, it.origin)
        };
        identity(self) == identity(other)
    }
}

struct Sender<'a> {
    filesystem: &'a Filesystem,
    out: Writer<'a>,
}

impl Filesystem {
    /// `emit` is as for a [`Writer`]. A stream that fails has no end, so nobody takes it.
    pub fn send(
        &self,
        order: &Order,
        emit: &mut dyn FnMut(Vec<u8>, usize) -> std::io::Result<Vec<u8>>,
    ) -> Result<()> {
        let (header, position) = self.start_of(order)?;
        let mut sender = Sender { filesystem: self, out: Writer::begin(emit, &header, &position)? };
        self.for_each_left(order, &position, |pair, done| {
            sender.file(pair, done).map_err(|failure| self.blame(pair, failure))
        })?;
        sender.out.push(&Item::End);
        sender.out.flush()
    }

    /// Fails as `send` would on any of these files, and writes nothing.
    pub fn try_sending(
        &self,
        order: &Order,
        files: &[InodeId],
        onlooker: &dyn Onlooker,
    ) -> Result<()> {
        let ((header, position), interval) = (self.start_of(order)?, order.interval());
        let mut discard = |buffer, _| match onlooker.has_left() {
            true => Err(ErrorKind::BrokenPipe.into()),
            false => Ok(buffer),
        };
        let mut sender =
            Sender { filesystem: self, out: Writer::begin(&mut discard, &header, &position)? };
        for &file in
            files.iter().filter(|file| (position.file.max(ROOT)..header.watermark).contains(file))
        {
            let pair = Pair::of(&self.volume, interval, file)?;
            let done = (file == position.file).then_some(&position.part);
            sender.file(&pair, done).map_err(|failure| self.blame(&pair, failure))?;
        }
        Ok(())
    }

    /// About how long the stream is. It reads no data.
    pub fn measure_stream(&self, order: &Order, onlooker: &dyn Onlooker) -> Result<u64> {
        let mut bytes = 0;
        self.for_each_left(order, &self.start_of(order)?.1, |pair, done| {
            if onlooker.has_left() {
                return Err(Failure::Cut);
            }
            bytes += FILE_BYTES;
            let Some(newer) = &pair.newer else { return Ok(()) };
            let (first, mut blocks) = (first_block(done), 0);
            if pair.older.is_none() && first == 0 {
                blocks = newer.inode.blocks;
            } else {
                pair.for_each_run(first, |run| {
                    blocks += self.begin().count_mapped(newer.number, &newer.inode, run)?;
                    Ok(())
                })?;
            }
            bytes += newer.inode.size_bytes.min(blocks * BLOCK);
            Ok(())
        })?;
        Ok(bytes)
    }

    fn start_of(&self, order: &Order) -> Result<(Header, Position)> {
        let snapshot = self.volume.snapshot(order.snapshot)?;
        let base = order.base.map(|base| self.volume.snapshot(base)).transpose()?;
        if let Some(base) = base.as_ref().filter(|base| base.id >= snapshot.id) {
            let [base, name] = [base, &snapshot].map(|one| plain(&one.label.name));
            return Err(Failure::Refused(format!(
                "{base} is not older than {name}; give --since an earlier snapshot"
            )));
        }
        let header = Header {
            guid: snapshot.label.guid,
            name: snapshot.label.name.clone(),
            taken: snapshot.label.taken,
            base: base.map(|base| (base.label.guid, base.label.name.clone())),
            watermark: snapshot.watermark,
            origin: SipHasher13::new().hash(&self.volume.salt().to_le_bytes()),
        };
        // A receiver resumes only under the header that it has, which is from before any renaming.
        Ok(
            match order.bookmark.clone().filter(|bookmark| bookmark.header.is_same_stream(&header))
            {
                Some(Bookmark { header, position }) => (header, position),
                None => (header, Position::default()),
            },
        )
    }

    /// Visits the files from `position` on, each with the last part of it that the receiver has.
    fn for_each_left(
        &self,
        order: &Order,
        position: &Position,
        mut visit: impl FnMut(&Pair<'_>, Option<&Part>) -> Result<()>,
    ) -> Result<()> {
        for_each_pair(&self.volume, order.interval(), position.file.max(ROOT), |pair| {
            visit(&pair, (pair.file == position.file).then_some(&position.part))
        })
    }

    fn blame(&self, pair: &Pair<'_>, failure: Failure) -> Failure {
        let (Failure::Pool(error @ Error::Pool(PoolError::Damaged(_))), Some(newer)) =
            (&failure, &pair.newer)
        else {
            return failure;
        };
        let path = self.paths_of(&[newer.number, pair.file]).first().map(plain);
        let path = path.unwrap_or(format!("inode {}", pair.file));
        Failure::Unreadable { path, file: pair.file, cause: error.clone() }
    }
}

fn first_block(done: Option<&Part>) -> u64 {
    if let Some(&Part::Blocks(next)) = done { next.min(END_BLOCK) } else { 0 }
}

impl Sender<'_> {
    fn file(&mut self, pair: &Pair<'_>, done: Option<&Part>) -> Result<()> {
        if done.is_none() {
            let facts =
                pair.newer.as_ref().map(|newer| self.facts(pair.file, newer)).transpose()?;
            self.out.put(&Item::File { number: pair.file, facts })?;
        }
        let xattr = |name, value| Item::Xattr { name, value };
        let entry = |name, target| Item::Entry { name, target };
        match done {
            None | Some(Part::Facts) => self.names(pair, Table::Xattr, None, xattr)?,
            Some(Part::Xattr(last)) => self.names(pair, Table::Xattr, Some(last), xattr)?,
            Some(Part::Entry(_) | Part::Blocks(_)) => {}
        }
        match done {
            Some(Part::Entry(last)) => self.names(pair, Table::Entry, Some(last), entry)?,
            Some(Part::Blocks(_)) => {}
            _ => self.names(pair, Table::Entry, None, entry)?,
        }
        self.blocks(pair, first_block(done))
    }

    fn facts(&self, file: u64, Side { number, inode }: &Side) -> Result<Facts> {
        let flags = self.filesystem.flags(*number)?;
        let link = match inode.kind {
            Kind::Symlink => self.filesystem.read_link(*number)?.into_encoded_bytes(),
            _ => Vec::new(),
        };
        Ok(Facts {
            kind: inode.kind,
            permissions: inode.permissions,
            uid: inode.uid,
            gid: inode.gid,
            names: inode.names(file),
            size_bytes: if inode.kind == Kind::File { inode.size_bytes } else { 0 },
            device: inode.device,
            parent: inode.parent,
            generation: inode.generation,
            flags: u32::from(flags.immutable) * IMMUTABLE
                + u32::from(flags.append_only) * APPEND_ONLY,
            accessed: inode.accessed,
            modified: inode.modified,
            changed: inode.changed,
            link: link.into(),
        })
    }

    /// Sends the entries or attributes that differ, by their hash and then their name.
    fn names<T: DeserializeOwned + PartialEq>(
        &mut self,
        pair: &Pair<'_>,
        table: Table,
        after: Option<&ByteBuf>,
        item: impl Fn(ByteBuf, Option<T>) -> Item,
    ) -> Result<()> {
        let volume = &self.filesystem.volume;
        let after = after.map(|name| (name_key(table, pair.file, name, volume).minor, name));
        pair.for_each_record(table, after.map_or(0, |(hash, _)| hash), |hash, older, newer| {
            let bucket = |record: Option<Bytes>| -> Result<Bucket<T>> {
                Ok(record.map(|bytes| codec::decode(&bytes)).transpose()?.unwrap_or_default())
            };
            let mut both: BTreeMap<ByteBuf, (Option<T>, Option<T>)> = BTreeMap::new();
            for (name, value) in bucket(older)? {
                both.entry(name).or_default().0 = Some(value);
            }
            for (name, value) in bucket(newer)? {
                both.entry(name).or_default().1 = Some(value);
            }
            for (name, (old, new)) in both {
                if old != new && after < Some((hash, &name)) {
                    self.out.put(&item(name, new))?;
                }
            }
            Ok(())
        })
    }

    fn blocks(&mut self, pair: &Pair<'_>, first: u64) -> Result<()> {
        let is_file = |side: &&Side| side.inode.kind == Kind::File;
        let (older, newer) = (pair.older.as_ref().filter(is_file), pair.newer.as_ref());
        let Some(newer) = newer.filter(is_file) else {
            return if older.is_some() { self.hole(first..END_BLOCK) } else { Ok(()) };
        };
        let Some(older) = older else {
            return pair.for_each_run(first, |run| self.contents(newer, run));
        };
        // Past the old end, the last block may hold one thing here and another there.
        let old_bytes = older.inode.size_bytes;
        let has_grown = old_bytes % BLOCK > 0 && newer.inode.size_bytes > old_bytes;
        let mut tail = Some(old_bytes / BLOCK).filter(|&tail| has_grown && tail >= first);
        pair.for_each_run(first, |run| {
            if let Some(tail) = tail.take_if(|tail| *tail < run.end).filter(|at| *at < run.start) {
                self.contents(newer, tail..tail + 1)?;
            }
            self.contents(newer, run)
        })?;
        tail.map_or(Ok(()), |tail| self.contents(newer, tail..tail + 1))
    }

    fn contents(&mut self, file: &Side, mut blocks: Range<u64>) -> Result<()> {
        while !blocks.is_empty() {
            let runs = self.filesystem.volume.mapped(file.number, blocks.clone(), RUNS_AT_ONCE)?;
            let is_all = runs.len() < RUNS_AT_ONCE;
            for run in runs {
                self.hole(blocks.start..run.start)?;
                for first in run.clone().step_by(ITEM_BLOCKS as usize) {
                    self.stored(file, first..run.end.min(first + ITEM_BLOCKS))?;
                }
                blocks.start = run.end;
            }
            if is_all {
                break;
            }
        }
        self.hole(blocks)
    }

    fn hole(&mut self, blocks: Range<u64>) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        self.out.put(&Item::Hole { first: blocks.start, blocks: blocks.end - blocks.start })
    }

    /// Reads blocks into the frame, and squeezes out those that are zeros.
    fn stored(&mut self, file: &Side, blocks: Range<u64>) -> Result<()> {
        let room = self.out.room((blocks.end - blocks.start) as usize * BLOCK_BYTES)?;
        self.filesystem.volume.read(file.number, blocks.start, room)?;
        let size_bytes = file.inode.size_bytes;
        if !size_bytes.is_multiple_of(BLOCK) && blocks.contains(&(size_bytes / BLOCK)) {
            // What was truncated stays here.
            let end = (size_bytes - blocks.start * BLOCK) as usize;
            room[end..end.next_multiple_of(BLOCK_BYTES)].fill(0);
        }
        let are_zeros = Vec::from_iter(room.chunks(BLOCK_BYTES).map(is_zeros));
        let (mut items, mut read, mut kept) = (Vec::new(), 0, 0);
        for alike in are_zeros.chunk_by(|one, other| one == other) {
            let first = blocks.start + (read / BLOCK_BYTES) as u64;
            let part = read..read + alike.len() * BLOCK_BYTES;
            read = part.end;
            if alike[0] {
                items.push(Item::Zeros { first, blocks: alike.len() as u64 });
                continue;
            }
            let padding = room[part.clone()].iter().rev().take_while(|&&byte| byte == 0).count();
            let bytes = part.len() - padding;
            if kept < part.start {
                room.copy_within(part.start..part.start + bytes, kept);
            }
            kept += bytes;
            items.push(Item::Data { first, bytes: bytes as u64 });
        }
        self.out.keep(kept);
        items.iter().for_each(|item| self.out.push(item));
        self.out.flush_if_full()
    }
}

fn is_zeros(block: &[u8]) -> bool {
    block.chunks(64).all(|part| part.iter().fold(0, |any, byte| any | byte) == 0)
}
