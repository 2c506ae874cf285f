//! Turning inode numbers back into paths, for lists of damaged files.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::records::{Bucket, Target, keys_of};
use super::transaction::for_each_record;
use super::{Filesystem, InodeId, ROOT, SNAPSHOT_DIRECTORY};
use crate::codec;
use crate::meta::Table;

const ENTRY_BATCH: usize = 256;

/// One name of an inode.
struct Link {
    inode: InodeId,
    parent: InodeId,
    name: OsString,
}

impl Filesystem {
    /// Every path of these inodes, sorted. Reads all entries, and leaves out what it cannot read.
    pub fn paths_of(&self, inodes: &[InodeId]) -> Vec<PathBuf> {
        if inodes.is_empty() {
            return Vec::new();
        }
        let links = self.links_to(&inodes.iter().copied().collect(), 0..=SNAPSHOT_DIRECTORY - 1);

        // Directories know their parents, so only those need reading again.
        let mut ancestors = BTreeSet::new();
        let mut parents = BTreeSet::new();
        for link in &links {
            let mut directory = link.parent;
            while directory != ROOT && ancestors.insert(directory) {
                let Ok(inode) = self.begin().inode(directory) else { break };
                directory = inode.parent;
                parents.insert(directory);
            }
        }
        let directories: BTreeMap<InodeId, Link> = parents
            .into_iter()
            .flat_map(|parent| self.links_to(&ancestors, parent..=parent))
            .map(|link| (link.inode, link))
            .collect();

        let mut paths: Vec<_> = links.iter().filter_map(|link| path(link, &directories)).collect();
        paths.sort();
        paths.dedup();
        paths
    }

    fn links_to(&self, wanted: &BTreeSet<InodeId>, within: RangeInclusive<InodeId>) -> Vec<Link> {
        let (mut first, last) = within.into_inner();
        let mut links = Vec::new();
        let mut stride: u64 = 1;
        loop {
            let keys = keys_of(Table::Entry, first..=last);
            let scanned = for_each_record(&self.volume, keys, ENTRY_BATCH, |key, value| {
                (first, stride) = (key.major, 1);
                let bucket: Bucket<Target> = codec::decode(value)?;
                for (name, Target { inode, .. }) in bucket {
                    if wanted.contains(&inode) {
                        let name = OsString::from_vec(name.into_vec());
                        links.push(Link { inode, parent: key.major, name });
                    }
                }
                Ok(())
            });
            // Where damage ends is unknown, so step over it in growing strides.
            match first.checked_add(stride) {
                Some(next) if scanned.is_err() && next <= last => first = next,
                _ => return links,
            }
            stride = stride.saturating_mul(2);
        }
    }
}

fn path<'a>(mut link: &'a Link, directories: &'a BTreeMap<InodeId, Link>) -> Option<PathBuf> {
    let mut names = vec![&link.name];
    while link.parent != ROOT {
        // Directories that moved during the scan can seem to form a cycle.
        link = directories.get(&link.parent).filter(|_| names.len() <= directories.len())?;
        names.push(&link.name);
    }
    Some(PathBuf::from("/").join(names.into_iter().rev().collect::<PathBuf>()))
}
