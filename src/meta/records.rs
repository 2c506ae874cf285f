//! Reading records through layers of changes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Key, Store};
use crate::codec;
use crate::error::Result;

/// A key's new value; None deletes.
pub type Change = (Key, Option<Bytes>);
/// New values by key.
pub type Changes = BTreeMap<Key, Option<Bytes>>;

pub trait Records {
    fn get(&self, key: Key) -> Result<Option<Bytes>>;

    /// The first `limit` records of a range within one table, in order.
    fn scan(&self, range: RangeInclusive<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>>;

    fn first(&self, range: RangeInclusive<Key>) -> Result<Option<(Key, Bytes)>> {
        Ok(self.scan(range, 1)?.pop())
    }

    fn load<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>> {
        self.get(key)?.map(|bytes| codec::decode(&bytes)).transpose()
    }
}

/// Changes that are being put together, readable as if they were committed.
pub struct Transaction<'a> {
    store: &'a Store,
    pub changes: Changes,
}

impl<'a> Transaction<'a> {
    pub fn new(store: &'a Store) -> Transaction<'a> {
        Transaction { store, changes: Changes::new() }
    }

    pub fn put(&mut self, key: Key, value: Bytes) {
        self.changes.insert(key, Some(value));
    }

    pub fn save<T: Serialize>(&mut self, key: Key, value: &T) {
        self.put(key, codec::encode(value));
    }

    pub fn delete(&mut self, key: Key) {
        self.changes.insert(key, None);
    }
}

impl Records for Transaction<'_> {
    fn get(&self, key: Key) -> Result<Option<Bytes>> {
        match self.changes.get(&key) {
            Some(value) => Ok(value.clone()),
            None => self.store.get(key),
        }
    }

    fn scan(&self, range: RangeInclusive<Key>, limit: usize) -> Result<Vec<(Key, Bytes)>> {
        merged_scan(
            range,
            limit,
            |range, limit| (upper_part(&self.changes, range, limit), ()),
            |(), range, limit| self.store.scan(range, limit),
        )
    }
}

/// A layer's changes from the start of `range`, as far as its `limit`th live record.
pub fn upper_part(
    changes: &Changes,
    range: RangeInclusive<Key>,
    limit: usize,
) -> Vec<(Key, Option<Bytes>)> {
    let mut live = 0;
    let wanted = changes.range(range).take_while(|(_, value)| {
        let more = live < limit;
        live += usize::from(value.is_some());
        more
    });
    wanted.map(|(key, value)| (*key, value.clone())).collect()
}

/// Scans a layer of changes over the records below it.
///
/// `upper` gives an `upper_part` and whatever `lower` needs to see the same moment.
pub fn merged_scan<S>(
    range: RangeInclusive<Key>,
    limit: usize,
    upper: impl FnOnce(RangeInclusive<Key>, usize) -> (Vec<(Key, Option<Bytes>)>, S),
    lower: impl FnOnce(S, RangeInclusive<Key>, usize) -> Result<Vec<(Key, Bytes)>>,
) -> Result<Vec<(Key, Bytes)>> {
    if range.is_empty() || limit == 0 {
        return Ok(Vec::new());
    }
    let (above, snapshot) = upper(range.clone(), limit);
    let hidden = above.iter().filter(|(_, value)| value.is_none()).count();
    let end = match above.last() {
        Some((key, _)) if above.len() - hidden == limit => *key,
        _ => *range.end(),
    };
    let below = lower(snapshot, *range.start()..=end, limit.saturating_add(hidden))?;
    if above.is_empty() {
        return Ok(below);
    }
    Ok(merge(below, above).take(limit).collect())
}

/// Applies sorted changes to sorted records.
pub fn merge(
    records: impl IntoIterator<Item = (Key, Bytes)>,
    changes: impl IntoIterator<Item = (Key, Option<Bytes>)>,
) -> impl Iterator<Item = (Key, Bytes)> {
    let (mut records, mut changes) =
        (records.into_iter().peekable(), changes.into_iter().peekable());
    std::iter::from_fn(move || {
        loop {
            let Some(&(changed, _)) = changes.peek() else { return records.next() };
            if let Some(record) = records.next_if(|(key, _)| *key < changed) {
                return Some(record);
            }
            records.next_if(|(key, _)| *key == changed);
            if let Some((key, Some(value))) = changes.next() {
                return Some((key, value));
            }
        }
    })
}
