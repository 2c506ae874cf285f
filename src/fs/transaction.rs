//! One operation's view of the records: reads see its own changes, and all are applied at once.

use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;

use super::records::{Bucket, Inode, inode_key, name_key};
use super::{Error, InodeId, Kind, Result, SNAPSHOT_DIRECTORY, Timestamp, snapshots};
use crate::codec;
use crate::meta::{Key, Records, Table};
use crate::volume::{Change, Effect, Volume};

/// The caller holds the lock of every inode that it changes. Dropping this changes nothing.
pub struct Transaction<'a> {
    pub volume: &'a Volume,
    pub change: Change,
    pub now: Timestamp,
    /// Programs may change nothing for now.
    pub is_refused: bool,
}

impl<'a> Transaction<'a> {
    pub fn new(volume: &'a Volume) -> Transaction<'a> {
        Transaction {
            volume,
            change: Change::default(),
            now: volume.host().wall_clock().into(),
            is_refused: false,
        }
    }

    pub fn apply(self, effect: Effect) -> Result<()> {
        Ok(self.volume.apply(Change { effect, ..self.change })?)
    }

    pub fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>> {
        let value = match self.change.records.iter().find(|(own, _)| *own == key) {
            Some((_, value)) => value.clone(),
            None => self.volume.get(key)?,
        };
        Ok(value.map(|bytes| codec::decode(&bytes)).transpose()?)
    }

    pub fn set(&mut self, key: Key, value: Option<Bytes>) {
        match self.change.records.iter_mut().find(|(own, _)| *own == key) {
            Some(record) => record.1 = value,
            None => self.change.records.push((key, value)),
        }
    }

    pub fn inode(&self, id: InodeId) -> Result<Inode> {
        if id == SNAPSHOT_DIRECTORY {
            return snapshots::directory_inode(self.volume);
        }
        snapshots::as_seen(self.volume, id, self.get(inode_key(id))?.ok_or(Error::Stale)?)
    }

    /// The inode of a directory that has not been removed.
    pub fn directory(&self, id: InodeId) -> Result<Inode> {
        match self.inode(id)? {
            inode if inode.kind != Kind::Directory => Err(Error::NotDirectory),
            inode if inode.links == 0 => Err(Error::NotFound),
            inode => Ok(inode),
        }
    }

    /// The inode of a regular file.
    pub fn file(&self, id: InodeId) -> Result<Inode> {
        match self.inode(id)? {
            inode if inode.kind == Kind::File => Ok(inode),
            inode if inode.kind == Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }

    pub fn put_inode(&mut self, id: InodeId, inode: &Inode) {
        self.set(inode_key(id), Some(codec::encode(inode)));
    }

    /// The value under `name` among an inode's entries or extended attributes.
    pub fn named<T: DeserializeOwned>(
        &self,
        table: Table,
        id: InodeId,
        name: &[u8],
    ) -> Result<Option<T>> {
        let key = name_key(table, id, name, self.volume);
        let bucket: Bucket<T> = self.get(key)?.unwrap_or_default();
        Ok(bucket.into_iter().find(|(other, _)| other == name).map(|(_, value)| value))
    }

    /// Sets or removes the value under `name`, and returns the old one.
    pub fn set_named<T: Serialize + DeserializeOwned>(
        &mut self,
        table: Table,
        id: InodeId,
        name: &[u8],
        value: Option<T>,
    ) -> Result<Option<T>> {
        let key = name_key(table, id, name, self.volume);
        let mut bucket: Bucket<T> = self.get(key)?.unwrap_or_default();
        let position = bucket.iter().position(|(other, _)| other == name);
        let old = position.map(|position| bucket.remove(position).1);
        bucket.extend(value.map(|value| (ByteBuf::from(name), value)));
        if old.is_some() || !bucket.is_empty() {
            self.set(key, (!bucket.is_empty()).then(|| codec::encode(&bucket)));
        }
        Ok(old)
    }
}

/// Visits every stored record in `keys`, with only `batch` of them in memory at a time.
pub fn for_each_record(
    volume: &Volume,
    keys: RangeInclusive<Key>,
    batch: usize,
    mut visit: impl FnMut(Key, &[u8]) -> Result<()>,
) -> Result<()> {
    let (mut first, last) = keys.into_inner();
    loop {
        let records = volume.scan(first..=last, batch)?;
        for (key, value) in &records {
            visit(*key, value)?;
        }
        let next = records.get(batch - 1).and_then(|(key, _)| key.next());
        match next {
            Some(next) if next <= last => first = next,
            _ => return Ok(()),
        }
    }
}
