//! The values that callers pass to the filesystem and get back.

use std::ffi::OsString;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// An inode's number, which is also its file number in the pool. Never used twice.
pub type InodeId = u64;

pub const ROOT: InodeId = 1;
pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

pub const SET_USER_ID: u16 = 0o4000;
pub const SET_GROUP_ID: u16 = 0o2000;

const NANOSECONDS_PER_SECOND: i128 = 1_000_000_000;

/// Time since 1970. The nanoseconds count forward, also from negative seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Timestamp {
        let nanoseconds = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Timestamp {
            seconds: nanoseconds.div_euclid(NANOSECONDS_PER_SECOND) as i64,
            nanoseconds: nanoseconds.rem_euclid(NANOSECONDS_PER_SECOND) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> SystemTime {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
        whole.checked_add(Duration::from_nanos(time.nanoseconds.into())).unwrap_or(whole)
    }
}

/// The order of the variants is part of the disk format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharacterDevice,
    BlockDevice,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub inode: InodeId,
    /// With `inode`, names this file in a handle for all time.
    pub generation: u32,
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// For a directory, the number of its entries.
    pub size_bytes: u64,
    /// The 4 KiB blocks that are not holes.
    pub blocks: u64,
    /// A device node's number, in the kernel's 32-bit form.
    pub device: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct NewInode {
    pub kind: Kind,
    pub permissions: u16,
    /// Ignored where the parent has a default ACL.
    pub umask: u16,
    pub owner: Owner,
    pub device: u32,
}

impl NewInode {
    pub fn new(kind: Kind, permissions: u16, owner: Owner) -> NewInode {
        NewInode { kind, permissions, umask: 0, owner, device: 0 }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum SetTime {
    Now,
    At(Timestamp),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct SetAttributes {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size_bytes: Option<u64>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
    /// Clears setuid and setgid, as `chown` or an ordinary user's write does.
    pub drop_privileges: bool,
    /// The caller is not in the file's group, so setgid goes even if the group cannot execute it.
    pub by_outsider: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: OsString,
    pub inode: InodeId,
    pub kind: Kind,
    /// Where to go on from. Valid for ever, whatever is added or removed.
    pub cookie: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    Reserve { keep_size: bool },
    PunchHole,
    ZeroRange { keep_size: bool },
}
