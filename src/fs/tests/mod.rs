//! The filesystem's rules, tested without a mount on simulated disks.

mod contents;
mod diff;
mod flags;
mod format;
mod frozen;
mod lifetime;
mod names;
mod restore;
mod transfer;
mod xattrs;

use std::ffi::OsStr;
use std::ops::Deref;
use std::path::PathBuf;

use super::*;
use crate::disk::sim::SimHost;
use crate::meta::Table;
use crate::pool::{CreateOptions, Options, Pool};

const OWNER: Owner = Owner { uid: 1000, gid: 100 };

struct Fixture {
    host: Arc<SimHost>,
    paths: Vec<PathBuf>,
    filesystem: Filesystem,
}

impl Deref for Fixture {
    type Target = Filesystem;

    fn deref(&self) -> &Filesystem {
        &self.filesystem
    }
}

impl Fixture {
    fn new() -> Fixture {
        let host = SimHost::new(1);
        let paths: Vec<_> = (0..6).map(|_| SimHost::home(host.add_drive(128 << 20))).collect();
        let options = CreateOptions::new("evenodd".parse().unwrap());
        Pool::create(host.clone(), &paths, &options).unwrap();
        Fixture::open(host, paths)
    }

    fn open(host: Arc<SimHost>, paths: Vec<PathBuf>) -> Fixture {
        let pool = Pool::open(host.clone(), &paths, Options::default()).unwrap();
        Fixture { host, paths, filesystem: Filesystem::open(pool.volume().clone()).unwrap() }
    }

    /// Syncs, cuts the power, and opens the pool again.
    fn restart(self) -> Fixture {
        self.sync().unwrap();
        self.host.cut_power(None);
        drop(self.filesystem);
        Fixture::open(self.host, self.paths)
    }

    fn add(&self, parent: InodeId, name: &str, kind: Kind) -> InodeId {
        self.create(parent, os(name), NewInode::new(kind, 0o755, OWNER)).unwrap().inode
    }

    fn names(&self, directory: InodeId) -> Vec<String> {
        let entries = self.read_directory(directory, 0, 1000).unwrap();
        let mut names: Vec<_> =
            entries.iter().map(|entry| entry.name.display().to_string()).collect();
        names.sort();
        names
    }

    /// Asserts that the index holds nothing of any inode but the root.
    #[track_caller]
    fn assert_empty(&self) {
        let tables = [Table::Inode, Table::Entry, Table::Xattr, Table::Symlink, Table::Orphan];
        let counts = tables.map(|table| self.volume().scan(table.all(), 10).unwrap().len());
        assert_eq!(counts, [1, 0, 0, 0, 0]);
    }
}

fn os(name: &str) -> &OsStr {
    OsStr::new(name)
}

/// Zero for success.
pub fn errno<T>(result: Result<T>) -> i32 {
    result.map_or_else(|error| error.errno(), |_| 0)
}
