//! Sending snapshots from one machine to another.

mod cache;
mod costs;
mod cuts;
mod faithful;
mod hostile;
mod jobs;
mod refills;
mod refusals;
mod tree;

use std::ffi::OsStr;

use self::tree::{Picture, picture};
use super::site::*;
use crate::fs::transfer::parts::Bookmark;
use crate::fs::transfer::{Failure, Order, Receipt, Terms};
use crate::fs::{InodeId, Kind, NewInode, Owner, ROOT, in_snapshot};
use crate::volume::SnapshotId;

const PLAIN: Terms = Terms { rolls_back: false, lock: None, is_resumable: false };
const RESUMABLE: Terms = Terms { is_resumable: true, ..PLAIN };
const ROLLBACK: Terms = Terms { rolls_back: true, ..RESUMABLE };

/// An empty pool of another shape, whose machine draws other random numbers.
fn replica() -> Site {
    Site::on(crate::disk::sim::SimHost::new(2), &creation("xor"), &[SMALL_DISK; 3])
}

#[track_caller]
fn assert_fails<T>(result: Result<T, Failure>, words: &str) {
    let message = result.err().expect("it should fail").to_string();
    assert!(message.contains(words), "{message:?} lacks {words:?}");
}

impl Site {
    fn take(&self, name: &str) -> SnapshotId {
        self.fs.take_snapshot(self.fs.new_label(name, None)).unwrap().id
    }

    fn id_of(&self, name: &str) -> SnapshotId {
        self.pool.volume().snapshot_named(name).unwrap().id
    }

    fn names(&self) -> Vec<String> {
        self.pool.volume().snapshots().iter().map(|one| one.label.name.clone()).collect()
    }

    fn make(&self, parent: InodeId, name: &str, kind: Kind) -> InodeId {
        let new = NewInode::new(kind, 0o750, Owner { uid: 5, gid: 6 });
        self.fs.create(parent, OsStr::new(name), new).unwrap().inode
    }

    fn order(&self, name: &str, base: Option<&str>, bookmark: Option<Bookmark>) -> Order {
        Order { snapshot: self.id_of(name), base: base.map(|base| self.id_of(base)), bookmark }
    }

    /// As much as was written, and how it ended.
    fn try_send(&self, order: &Order) -> (Vec<u8>, Result<(), Failure>) {
        let mut stream = Vec::new();
        let sent = self.fs.send(order, &mut |buffer, length| {
            stream.extend_from_slice(&buffer[..length]);
            Ok(buffer)
        });
        (stream, sent)
    }

    fn stream(&self, name: &str, base: Option<&str>) -> Vec<u8> {
        let (stream, sent) = self.try_send(&self.order(name, base, None));
        sent.map(|()| stream).unwrap()
    }

    /// What `replicate` would send now.
    fn rest_for(&self, replica: &Site, name: &str, base: Option<&str>) -> Vec<u8> {
        let bookmark = replica.fs.bookmark().unwrap();
        let (stream, sent) = self.try_send(&self.order(name, base, bookmark));
        sent.map(|()| stream).unwrap()
    }

    fn receive(&self, stream: &[u8], terms: Terms) -> Result<Receipt, Failure> {
        self.fs.receive(stream, terms, &())
    }

    fn live(&self) -> Picture {
        picture(&self.fs, ROOT)
    }

    fn at(&self, name: &str) -> Picture {
        picture(&self.fs, in_snapshot(ROOT, self.id_of(name)))
    }

    /// Sends a snapshot, and checks that it and the live files are then the same.
    #[track_caller]
    fn pass(&self, to: &Site, name: &str, base: Option<&str>) {
        to.receive(&self.stream(name, base), PLAIN).unwrap();
        to.assert_mirrors(self, name);
    }

    #[track_caller]
    fn assert_mirrors(&self, source: &Site, name: &str) {
        let expected = source.at(name);
        assert_eq!(self.at(name), expected);
        assert_eq!(self.live(), expected);
    }

    /// The blocks in use once all is tidy, when nothing may be staged.
    #[track_caller]
    fn blocks_at_rest(&self) -> u64 {
        self.rest();
        assert!(!self.pool.status().features.contains(&"replicas".into()));
        self.pool.volume().ledger().live_blocks
    }

    /// Deletes everything, which must leave no block behind.
    #[track_caller]
    fn assert_no_leak(&self) {
        tree::empty_out(&self.fs, ROOT);
        self.pool
            .volume()
            .snapshots()
            .iter()
            .for_each(|at| self.fs.delete_snapshot(at.id).unwrap());
        assert_eq!(self.blocks_at_rest(), 0);
        assert!(self.pool.volume().anchored().unwrap().is_empty());
    }
}
