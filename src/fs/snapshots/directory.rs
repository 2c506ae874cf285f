//! The directory that lists the snapshots. It has no record, and the root's listing leaves it out.

use std::ffi::{OsStr, OsString};
use std::time::UNIX_EPOCH;

use super::in_snapshot;
use crate::fs::records::{Inode, inode_key};
use crate::fs::{Error, Filesystem, InodeId, Kind, NewInode, Owner, ROOT, Result};
use crate::meta::Records;
use crate::volume::{SnapshotId, Version, Volume};

pub const SNAPSHOT_DIRECTORY: InodeId = Version { file: 0, snapshot: 0 }.number();

const USUAL_NAME: &str = ".snapshots";
/// The cookies up to here are those of "." and "..".
const DOTS: u64 = 2;

/// The name that a mount chose for it.
#[derive(Default)]
pub struct Naming(Option<OsString>);

pub fn inode(volume: &Volume) -> Result<Inode> {
    let root: Inode = volume.load(inode_key(ROOT))?.ok_or(Error::Stale)?;
    let new = NewInode::new(Kind::Directory, 0o555, Owner { uid: root.uid, gid: root.gid });
    let taken = volume.newest_snapshot().map(|newest| newest.label.taken).unwrap_or_default();
    let (inode, count) =
        (Inode::new(&new, ROOT, 0, (UNIX_EPOCH + taken).into()), volume.snapshot_count());
    Ok(Inode { links: 2 + count as u32, size_bytes: count as u64, ..inode })
}

impl Filesystem {
    /// Gives the directory another name than `.snapshots`, under which it is always there.
    pub fn name_snapshot_directory(&mut self, name: OsString) {
        self.naming = Naming(Some(name));
    }

    pub fn snapshot_directory_name(&self) -> &OsStr {
        self.naming.0.as_deref().unwrap_or(USUAL_NAME.as_ref())
    }

    /// What a name that has no entry stands for. A pool without snapshots may use the usual one.
    pub(in crate::fs) fn unlisted(&self, parent: InodeId, name: &OsStr) -> Option<InodeId> {
        if parent == SNAPSHOT_DIRECTORY {
            return Some(in_snapshot(ROOT, self.volume.snapshot_named(name.to_str()?)?.id));
        }
        let is_named = parent == ROOT && name == self.snapshot_directory_name();
        (is_named && (self.naming.0.is_some() || self.volume.has_had_snapshots()))
            .then_some(SNAPSHOT_DIRECTORY)
    }

    /// As `visit_directory`.
    pub(in crate::fs) fn visit_snapshots(
        &self,
        after: u64,
        limit: usize,
        mut visit: impl FnMut(&OsStr, InodeId, Kind, u64),
    ) {
        let after = SnapshotId::try_from(after.saturating_sub(DOTS)).unwrap_or(SnapshotId::MAX);
        for snapshot in self.volume.snapshots_after(after, limit) {
            let (root, cookie) = (in_snapshot(ROOT, snapshot.id), u64::from(snapshot.id) + DOTS);
            visit(snapshot.label.name.as_ref(), root, Kind::Directory, cookie);
        }
    }
}
