//! Staging a stream's items. Each is one change, which also moves the position that a sender
//! resumes from. Counts in inodes are worked out here, from the base, and never taken on trust.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::check::{Balance, check_facts};
use super::failure::{Failure, Result, require};
use super::frames::Frame;
use super::pair::Side;
use super::stream::*;
use crate::codec;
use crate::fs::data::BLOCK;
use crate::fs::flags::{Flags, flags_key};
use crate::fs::records::{Bucket, Inode, MAX_LINKS, Target, inode_key, name_key, symlink_key};
use crate::fs::{Filesystem, InodeId, Kind, ROOT, directory, in_snapshot, xattr};
use crate::meta::{Key, Table};
use crate::runs::Runs;
use crate::text::plain;
use crate::volume::{BLOCK_BYTES, Change, Compression, DataChange, Note, SnapshotId, hidden_file};

/// By chance no three names share a hash. More would make a record too large to commit.
const MOST_IN_A_BUCKET: usize = 2;

/// Part of the disk format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Progress {
    pub position: Position,
    pub data_bytes: u64,
    balance: Balance,
    /// The file at `position`, unless that is before the first or after the last.
    open: Option<Open>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Open {
    /// Without its counts. None if the file goes.
    inode: Option<Inode>,
    entries: i64,
    subdirectories: i64,
    xattr_list_bytes: i64,
    blocks: i64,
    /// Where the last staged run starts.
    run_start: u64,
}

pub struct Stager<'a> {
    filesystem: &'a Filesystem,
    base: Option<SnapshotId>,
    watermark: u64,
    progress: Progress,
    /// The file at the position, as the base has it.
    older: Option<Side>,
    change: Change,
}

impl Progress {
    pub fn new(key: (u64, u64)) -> Progress {
        let balance = Balance::new(key);
        Progress { position: Position::default(), data_bytes: 0, balance, open: None }
    }
}

impl<'a> Stager<'a> {
    pub fn new(
        filesystem: &'a Filesystem,
        base: Option<SnapshotId>,
        watermark: u64,
        progress: Progress,
    ) -> Result<Stager<'a>> {
        let mut stager = Stager {
            filesystem,
            base,
            watermark,
            progress,
            older: None,
            change: Change::default(),
        };
        if stager.progress.open.is_some() {
            stager.older = stager.in_base(stager.progress.position.file)?;
        }
        Ok(stager)
    }

    /// Returns whether that was the last. After a failure, only what is stored counts.
    pub fn frame(&mut self, Frame { items, mut data }: Frame) -> Result<bool> {
        let (volume, mut has_ended) = (&self.filesystem.volume, false);
        for item in items {
            require(!has_ended, "items after its end")?;
            has_ended = item == Item::End;
            volume.admit()?;
            self.item(item, &mut data)?;
            self.change.put(Note::Progress.key(), codec::encode(&self.progress));
            volume.apply(std::mem::take(&mut self.change))?;
        }
        require(data.is_empty(), "data of no file").map(|()| has_ended)
    }

    fn item(&mut self, item: Item, data: &mut Bytes) -> Result<()> {
        match item {
            Item::File { number, facts } => self.open(number, facts),
            Item::Xattr { name, value } => self.xattr(name, value),
            Item::Entry { name, target } => self.entry(name, target),
            Item::Data { first, bytes } => {
                require(bytes <= data.len() as u64, "less data than it says")?;
                self.progress.data_bytes += bytes;
                let mut whole = data.split_to(bytes as usize);
                if !whole.len().is_multiple_of(BLOCK_BYTES) {
                    let padding = vec![0; BLOCK_BYTES - whole.len() % BLOCK_BYTES];
                    whole = [&whole[..], &padding].concat().into();
                }
                let blocks = self.replace(first, bytes.div_ceil(BLOCK))?;
                self.store(
                    blocks,
                    DataChange { writes: vec![(first, whole)], ..Default::default() },
                )
            }
            Item::Zeros { first, blocks } => {
                require(blocks <= ITEM_BLOCKS, "blocks out of range")?;
                let blocks = self.replace(first, blocks)?;
                let data = self.zeros(blocks.clone());
                self.store(blocks, data)
            }
            Item::Hole { first, blocks } => self.replace(first, blocks).map(drop),
            Item::End => {
                require(self.base.is_some() || self.progress.position.file > 0, "no root")?;
                self.close()?;
                self.progress.position = Position { file: u64::MAX, part: Part::Facts };
                self.progress.balance.check()
            }
        }
    }

    fn open(&mut self, file: InodeId, facts: Option<Facts>) -> Result<()> {
        let last = self.progress.position.file;
        require(last < file, "files out of order")?;
        require(file < self.watermark, "an inode number out of range")?;
        let has_root = if file == ROOT { facts.is_some() } else { self.base.is_some() || last > 0 };
        require(has_root, "no root")?;
        facts.iter().try_for_each(|facts| check_facts(file, facts, self.watermark))?;
        self.close()?;
        self.older = self.in_base(file)?;
        self.progress.position = Position { file, part: Part::Facts };

        let link = facts.as_ref().filter(|facts| facts.kind == Kind::Symlink);
        self.stage_if_changed(symlink_key(file), link.map(|facts| facts.link.to_vec().into()))?;
        let flags = facts.as_ref().map_or(0, |facts| facts.flags);
        let flags =
            Flags { immutable: flags & IMMUTABLE > 0, append_only: flags & APPEND_ONLY > 0 };
        self.stage_if_changed(
            flags_key(file),
            (flags != Flags::NONE).then(|| codec::encode(&flags)),
        )?;

        let inode = facts.map(inode_of);
        let older = self.older.as_ref().map(|older| &older.inode);
        older.inspect(|older| self.progress.balance.count_inode(file, older, -1));
        inode.iter().for_each(|inode| self.progress.balance.count_inode(file, inode, 1));
        let directory = older.filter(|older| older.kind == Kind::Directory);
        self.progress.open = Some(Open {
            inode,
            entries: directory.map_or(0, |older| older.size_bytes as i64),
            subdirectories: directory.map_or(0, |older| i64::from(older.links) - 2),
            xattr_list_bytes: older.map_or(0, |older| older.xattr_list_bytes.into()),
            blocks: older.map_or(0, |older| older.blocks as i64),
            run_start: 0,
        });
        Ok(())
    }

    /// Stages the open file's inode, now that its counts are known.
    fn close(&mut self) -> Result<()> {
        let Some(open) = self.progress.open.take() else { return Ok(()) };
        let kind = open.inode.as_ref().map(|inode| inode.kind);
        let has_no_entries = (open.entries, open.subdirectories) == (0, 0);
        require(kind == Some(Kind::Directory) || has_no_entries, "names in no directory")?;
        require(kind == Some(Kind::File) || open.blocks == 0, "blocks of no regular file")?;
        require(kind.is_some() || open.xattr_list_bytes == 0, "attributes of no file")?;
        let within = |count: i64, most: u64| match u64::try_from(count) {
            Ok(count) if count <= most => Ok(count),
            _ => Err(Failure::Unsound("a count out of range")),
        };
        let mut inode = open.inode;
        if let Some(inode) = &mut inode {
            inode.blocks = within(open.blocks, END_BLOCK)?;
            inode.xattr_list_bytes =
                within(open.xattr_list_bytes, xattr::MAX_LIST_BYTES.into())? as u32;
            if inode.kind == Kind::Directory {
                inode.size_bytes = within(open.entries, u64::MAX)?;
                inode.links = within(open.subdirectories, u64::from(MAX_LINKS) - 2)? as u32 + 2;
            }
        }
        let key = inode_key(self.progress.position.file);
        self.stage_if_changed(key, inode.as_ref().map(codec::encode))
    }

    fn xattr(&mut self, name: ByteBuf, value: Option<ByteBuf>) -> Result<()> {
        let kind = self.advance(Part::Xattr(name.clone()))?.inode.as_ref().map(|inode| inode.kind);
        let is_valid = xattr::is_storable(&name, value.as_ref().map(|value| &value[..]), kind);
        require(is_valid, "an attribute that is none")?;
        let (listed_bytes, is_set) = (name.len() as i64 + 1, value.is_some());
        let was_set = self.set_named(Table::Xattr, name, value)?.is_some();
        self.file().xattr_list_bytes += listed_bytes * (i64::from(is_set) - i64::from(was_set));
        Ok(())
    }

    fn entry(&mut self, name: ByteBuf, target: Option<Target>) -> Result<()> {
        self.advance(Part::Entry(name.clone()))?;
        let (file, typed) = (self.progress.position.file, OsStr::from_bytes(&name));
        require(directory::checked(typed).is_ok(), "a name that is none")?;
        if file == ROOT && target.is_some() && typed == self.filesystem.snapshot_directory_name() {
            return Err(Failure::Refused(format!(
                "the snapshot has its own /{}, which would hide this pool's snapshots; mount this \
                 pool with -o snapdir=ANOTHER_NAME",
                plain(typed)
            )));
        }
        let old = self.set_named(Table::Entry, name, target)?;
        for (target, sign) in old.map(|old| (old, -1)).into_iter().chain(target.map(|at| (at, 1))) {
            self.progress.balance.count_entry(file, target, sign);
            self.file().entries += sign;
            self.file().subdirectories += sign * i64::from(target.kind == Kind::Directory);
        }
        Ok(())
    }

    /// Stages that these blocks of the open file are holes, unless they are then stored.
    fn replace(&mut self, first: u64, count: u64) -> Result<Range<u64>> {
        let end = first.checked_add(count).filter(|&end| first < end && end <= END_BLOCK);
        let blocks = first..end.ok_or(Failure::Unsound("blocks out of range"))?;
        let Position { file, ref part } = self.progress.position;
        let done = if let Part::Blocks(done) = *part { Some(done) } else { None };
        require(done <= Some(first), "blocks out of order")?;
        self.advance(Part::Blocks(blocks.end))?;
        if done == Some(first) {
            self.change.unstage_run(file, first);
        } else {
            self.file().run_start = first;
        }
        let run = self.file().run_start..blocks.end;
        self.change.stage_run(file, run);
        if let Some(Side { number, inode }) = &self.older {
            let replaced = self.filesystem.begin().count_mapped(*number, inode, blocks.clone())?;
            self.file().blocks -= replaced as i64;
        }
        Ok(blocks)
    }

    /// A stream does not say whether zeros were written or preallocated. They count as written where
    /// that takes less room: if they will be compressed, or are a last block that the index keeps.
    fn zeros(&mut self, blocks: Range<u64>) -> DataChange {
        let size_bytes = self.file().inode.as_ref().map_or(0, |inode| inode.size_bytes);
        let end = size_bytes.div_ceil(BLOCK).clamp(blocks.start, blocks.end);
        let written = match self.filesystem.volume.compression() {
            Compression::Zstd(_) => blocks.start..end,
            // Space past the file's end can only have been preallocated.
            Compression::Off if end == blocks.end => {
                (size_bytes / BLOCK).clamp(blocks.start, end)..end
            }
            Compression::Off => end..end,
        };
        let mut zeros = Runs::from(blocks);
        zeros.remove(written.clone());
        let pinned = zeros.iter().next().unwrap_or_default();
        let bytes = Bytes::from(vec![0; (written.end - written.start) as usize * BLOCK_BYTES]);
        DataChange {
            writes: Vec::from_iter((!written.is_empty()).then_some((written.start, bytes))),
            pinned,
            zeros: zeros.into(),
            ..DataChange::default()
        }
    }

    fn store(&mut self, blocks: Range<u64>, data: DataChange) -> Result<()> {
        let (file, open) = (hidden_file(self.progress.position.file), self.file());
        let inode = open.inode.as_ref().filter(|inode| inode.kind == Kind::File);
        let inode = inode.ok_or(Failure::Unsound("blocks of no regular file"))?;
        // As if it grew, so that a slow stream's blocks are placed together.
        let size_bytes = inode.size_bytes.min(blocks.end * BLOCK);
        open.blocks += (blocks.end - blocks.start) as i64;
        self.change.data = Some(DataChange { file, size_bytes, ..data });
        Ok(())
    }

    /// Moves the position within the open file, which there must be.
    fn advance(&mut self, part: Part) -> Result<&mut Open> {
        let Progress { position, open, .. } = &mut self.progress;
        require(position.part.rank() <= part.rank(), "items out of order")?;
        position.part = part;
        open.as_mut().ok_or(Failure::Unsound("items of no file"))
    }

    fn file(&mut self) -> &mut Open {
        self.progress.open.as_mut().expect("`advance` has found it")
    }

    /// Stages the bucket for one of the open file's names, and returns the old value.
    fn set_named<T: Serialize + DeserializeOwned>(
        &mut self,
        table: Table,
        name: ByteBuf,
        value: Option<T>,
    ) -> Result<Option<T>> {
        let volume = &self.filesystem.volume;
        let key = name_key(table, self.progress.position.file, &name, volume);
        let record = volume.staged(key)?.map_or_else(|| self.in_older(key), Ok)?;
        let mut bucket: Bucket<T> =
            record.map(|bytes| codec::decode(&bytes)).transpose()?.unwrap_or_default();
        let index = bucket.iter().position(|(other, _)| *other == name);
        let old = index.map(|index| bucket.remove(index).1);
        bucket.extend(value.map(|value| (name, value)));
        require(bucket.len() <= MOST_IN_A_BUCKET, "names that were made to collide")?;
        self.change.stage(key, (!bucket.is_empty()).then(|| codec::encode(&bucket)));
        Ok(old)
    }

    fn stage_if_changed(&mut self, key: Key, value: Option<Bytes>) -> Result<()> {
        if self.in_older(key)? != value {
            self.change.stage(key, value);
        }
        Ok(())
    }

    fn in_base(&self, file: InodeId) -> Result<Option<Side>> {
        Side::at(&self.filesystem.volume, self.base.map(|base| in_snapshot(file, base)))
    }

    fn in_older(&self, key: Key) -> Result<Option<Bytes>> {
        let record = |older: &Side| older.record(&self.filesystem.volume, key.table, key.minor);
        self.older.as_ref().map_or(Ok(None), record)
    }
}

fn inode_of(facts: Facts) -> Inode {
    Inode {
        kind: facts.kind,
        permissions: facts.permissions,
        uid: facts.uid,
        gid: facts.gid,
        links: facts.names,
        size_bytes: facts.size_bytes + facts.link.len() as u64,
        blocks: 0,
        device: facts.device,
        parent: facts.parent,
        generation: facts.generation,
        xattr_list_bytes: 0,
        accessed: facts.accessed,
        modified: facts.modified,
        changed: facts.changed,
    }
}
