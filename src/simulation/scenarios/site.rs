//! A pool on its own machine, beside a plain record of what its files should hold.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;

use crate::disk::Host;
use crate::disk::sim::{Counts, DriveId, Loss, SimHost};
use crate::error::Error;
pub use crate::fs::tests::errno;
use crate::fs::{self, InodeId, Kind, NewInode, Owner, ROOT, SetAttributes};
use crate::pool::{CreateOptions, DiskState, Options, PoolState};
use crate::repair::{JobRequest, Outcome};
use crate::simulation::rig::Rig;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const BLOCK: usize = 4 * KIB;
/// What a stripe of `evenodd` on six disks holds.
pub const STRIPE: usize = 16 * BLOCK;
/// Disks on which bands and the journal are short, so that a little data crosses their ends.
pub const SMALL_DISK: u64 = 16 << 20;
pub const LARGE_DISK: u64 = 256 << 20;

/// Every family of codes, on a count of disks that fits it.
pub const CODES: [(&str, usize); 12] = [
    ("xor", 4),
    ("evenodd", 3),
    ("evenodd", 6),
    ("dh1", 5),
    ("dh2", 6),
    ("hdp", 6),
    ("cyclic", 7),
    ("rdp", 6),
    ("xcode", 5),
    ("star", 7),
    ("grid:2x2", 8),
    ("cauchy:4", 6),
];

/// Disks are numbered from 0 in the order of `drives`.
pub struct Site {
    pub host: Arc<SimHost>,
    pub drives: Vec<DriveId>,
    pub files: BTreeMap<String, Bytes>,
    rig: Option<Rig>,
}

impl Deref for Site {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        self.rig.as_ref().expect("the pool is open")
    }
}

pub fn creation(code: &str) -> CreateOptions {
    CreateOptions::new(code.parse().unwrap())
}

pub fn read_only() -> Options {
    Options { read_only: true, ..Options::default() }
}

pub fn forced() -> Options {
    Options { force: true, ..Options::default() }
}

/// Every way to choose `count` of `disks`.
pub fn subsets(disks: usize, count: usize) -> Vec<Vec<usize>> {
    let Some(fewer) = count.checked_sub(1) else { return vec![Vec::new()] };
    let ending_in =
        |last| subsets(last, fewer).into_iter().map(move |rest| [rest, vec![last]].concat());
    (0..disks).flat_map(ending_in).collect()
}

#[track_caller]
pub fn assert_refused<T>(result: Result<T, Error>, words: &str) {
    let message = result.err().expect("it should be refused").to_string();
    assert!(message.contains(words), "{message:?} lacks {words:?}");
}

/// Making, opening and copying.
impl Site {
    pub fn new(code: &str, disks: usize) -> Site {
        Site::sized(code, &vec![SMALL_DISK; disks])
    }

    pub fn sized(code: &str, sizes: &[u64]) -> Site {
        Site::on(SimHost::new(1), &creation(code), sizes)
    }

    pub fn on(host: Arc<SimHost>, options: &CreateOptions, sizes: &[u64]) -> Site {
        let drives = sizes.iter().map(|&size| host.add_drive(size)).collect();
        Site::on_drives(host, options, drives)
    }

    pub fn on_drives(host: Arc<SimHost>, options: &CreateOptions, drives: Vec<DriveId>) -> Site {
        let rig = Some(Rig::create(&host, &drives, options));
        Site { host, drives, files: BTreeMap::new(), rig }
    }

    /// Six disks of `evenodd` with a few files, all in their final places.
    pub fn usual() -> Site {
        Site::new("evenodd", 6).stocked()
    }

    /// Adds a file of each sort: in the index, sharing a stripe, and crossing bands.
    pub fn stocked(mut self) -> Site {
        for (name, length) in [("tiny", 700), ("small", 10_000), ("large", 300_000)] {
            self.put(name, length);
        }
        self.rest();
        self
    }

    pub fn open_with(&mut self, options: Options) -> Result<(), Error> {
        self.rig = None;
        self.rig = Some(Rig::open(&self.host, &self.drives, options)?);
        Ok(())
    }

    #[track_caller]
    pub fn open(&mut self) {
        self.open_with(Options::default()).unwrap();
        assert!(self.pool.volume().may_write(), "{:?}", self.pool.warnings());
    }

    pub fn close(&mut self) {
        self.rig.take().expect("the pool is open").pool.close().unwrap();
    }

    #[track_caller]
    pub fn remount(&mut self) {
        self.close();
        self.open();
    }

    pub fn cut_power(&mut self) {
        self.host.cut_power(Some(Loss::Everything));
        self.rig = None;
    }

    /// The same disks and files on a copy of `host` that has lost its power. Not open.
    pub fn after_cut(&self, host: &SimHost, loss: Option<Loss>) -> Site {
        let host = host.copy();
        host.cut_power(loss);
        Site { host, drives: self.drives.clone(), files: self.files.clone(), rig: None }
    }

    /// A copy that has lost its power and some disks. Not open.
    pub fn without(&self, disks: &[usize]) -> Site {
        let copy = self.after_cut(&self.host, Some(Loss::Everything));
        disks.iter().for_each(|&disk| copy.pull(disk));
        copy
    }

    /// Plugs in an empty disk, and returns its number.
    pub fn new_disk(&mut self, size_bytes: u64) -> usize {
        self.drives.push(self.host.add_drive(size_bytes));
        self.drives.len() - 1
    }

    pub fn path(&self, disk: usize) -> PathBuf {
        SimHost::home(self.drives[disk])
    }

    pub fn name(&self, disk: usize) -> OsString {
        self.path(disk).into()
    }

    /// Starts to rebuild a disk onto a new one of its size, and returns that.
    pub fn replace(&mut self, disk: usize) -> usize {
        let new = self.new_disk(self.drive(disk, |drive| drive.capacity_bytes));
        self.pool.replace(&self.name(disk), &self.path(new)).unwrap();
        new
    }
}

/// Files.
impl Site {
    pub fn inode(&self, name: &str) -> InodeId {
        self.fs.lookup(ROOT, OsStr::new(name)).unwrap().inode
    }

    pub fn try_create(&mut self, name: &str) -> fs::Result<InodeId> {
        let new = NewInode::new(Kind::File, 0o644, Owner::default());
        let inode = self.fs.create(ROOT, OsStr::new(name), new)?.inode;
        self.files.insert(name.to_owned(), Bytes::new());
        Ok(inode)
    }

    /// Writes random bytes, making the file if need be.
    pub fn try_write(&mut self, name: &str, offset: usize, length: usize) -> fs::Result<()> {
        self.try_write_shaped(name, offset, length, |_| {})
    }

    /// The same, after `shape` has changed the bytes.
    pub fn try_write_shaped(
        &mut self,
        name: &str,
        offset: usize,
        length: usize,
        shape: fn(&mut [u8]),
    ) -> fs::Result<()> {
        let inode =
            if self.files.contains_key(name) { self.inode(name) } else { self.try_create(name)? };
        let mut data = vec![0; length];
        Rng::with_seed(self.host.random()).fill(&mut data);
        shape(&mut data);
        self.fs.write(inode, offset as u64, &data)?;
        let mut contents = Vec::from(self.files.remove(name).unwrap());
        contents.resize(contents.len().max(offset + length), 0);
        contents[offset..][..length].copy_from_slice(&data);
        self.files.insert(name.to_owned(), contents.into());
        Ok(())
    }

    #[track_caller]
    pub fn write(&mut self, name: &str, offset: usize, length: usize) {
        self.try_write(name, offset, length).unwrap();
    }

    #[track_caller]
    pub fn put(&mut self, name: &str, length: usize) {
        self.write(name, 0, length);
    }

    pub fn resize(&mut self, name: &str, length: usize) {
        let size = SetAttributes { size_bytes: Some(length as u64), ..SetAttributes::default() };
        self.fs.set_attributes(self.inode(name), &size).unwrap();
        let mut contents = self.files[name].to_vec();
        contents.resize(length, 0);
        self.files.insert(name.to_owned(), contents.into());
    }

    pub fn delete(&mut self, name: &str) {
        self.fs.unlink(ROOT, OsStr::new(name)).unwrap();
        self.files.remove(name);
    }

    pub fn read(&self, name: &str) -> fs::Result<Bytes> {
        self.fs.read(self.fs.lookup(ROOT, OsStr::new(name))?.inode, 0, usize::MAX)
    }

    /// A new file, an overwrite in place, one that moves, and an append. All are synced.
    pub fn work(&mut self) {
        self.put(&format!("new{}", self.files.len()), 90_000);
        self.write("large", 5 * BLOCK + 100, 2 * BLOCK);
        self.write("large", 30 * BLOCK, 40 * BLOCK);
        self.write("small", self.files["small"].len(), 3000);
        self.sync();
    }

    #[track_caller]
    pub fn sync(&self) {
        self.fs.sync().unwrap();
    }

    /// Syncs, and waits until the pool has done all that it does by itself.
    #[track_caller]
    pub fn rest(&self) {
        self.sync();
        self.settle();
    }

    /// Runs a job to its end.
    #[track_caller]
    pub fn run(&self, job: JobRequest) -> Outcome {
        let kind = job.kind();
        self.repair.start(job).unwrap();
        self.settle();
        assert!(self.repair.jobs().is_empty(), "{:?}", self.repair.jobs());
        let outcome = self.repair.outcome(kind).unwrap();
        assert_eq!(outcome.failure, None);
        outcome
    }

    #[track_caller]
    pub fn scrub(&self) -> Outcome {
        self.run(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None })
    }

    /// The I/O that `action` causes.
    pub fn cost(&mut self, action: impl FnOnce(&mut Site)) -> Counts {
        self.host.take_counts();
        action(self);
        self.host.take_counts()
    }
}

/// Checks.
impl Site {
    /// How the pool's files differ from the record, if they do.
    pub fn difference(&self) -> Option<String> {
        match self.fs.read_directory(ROOT, 0, self.files.len() + 1) {
            Ok(entries) if entries.len() == self.files.len() => {}
            other => return Some(format!("the listing is {other:?}")),
        }
        self.files.iter().find_map(|(name, contents)| match self.read(name) {
            Ok(found) => (found != *contents).then(|| format!("{name} has the wrong bytes")),
            Err(error) => Some(format!("{name}: {error}")),
        })
    }

    #[track_caller]
    pub fn verify(&self) {
        assert_eq!(self.difference(), None);
        assert!(self.host.mountpoints_are_bare());
    }

    #[track_caller]
    pub fn assert_survives(&self, lost: &[usize]) {
        let mut copy = self.without(lost);
        assert_eq!(copy.open_with(read_only()), Ok(()), "without {lost:?}");
        assert_eq!(copy.difference(), None, "without {lost:?}");
    }

    /// The pool says that it is healthy, and does survive a power cut with any loss that it claims to.
    #[track_caller]
    pub fn assert_whole(&self) {
        let status = self.pool.status();
        assert_eq!(status.state, PoolState::Healthy, "{status:#?}");
        assert_eq!(status.can_lose, status.tolerance);
        self.verify();
        let members: Vec<usize> = self
            .pool
            .disks()
            .roster()
            .members
            .iter()
            .map(|member| self.disk_of(member.id))
            .collect();
        for subset in subsets(members.len(), status.tolerance) {
            self.assert_survives(&Vec::from_iter(subset.iter().map(|&index| members[index])));
        }
    }

    pub fn status_of(&self, disk: usize) -> crate::pool::DiskStatus {
        let mut disks = self.pool.status().disks.into_iter();
        disks.find(|status| self.name(disk) == *status.path).expect("it is a member")
    }

    pub fn state_of(&self, disk: usize) -> DiskState {
        self.status_of(disk).state
    }

    /// The disks against which an error is counted.
    pub fn blamed(&self) -> Vec<usize> {
        let members = self.pool.disks().roster().members;
        let blamed = members.iter().filter(|member| member.errors != Default::default());
        blamed.map(|member| self.disk_of(member.id)).collect()
    }

    /// The disks with a current copy of the metadata.
    pub fn holders(&self) -> Vec<usize> {
        self.pool.disks().holders().into_iter().map(|id| self.disk_of(id)).collect()
    }
}
