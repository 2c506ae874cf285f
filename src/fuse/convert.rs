//! Translates between the kernel's flags and structures and those of `fs`.

use fuser::{Errno, FileAttr, FileType, INodeNo, RenameFlags, TimeOrNow};

use crate::fs::{
    Allocation, Attributes, Error, Kind, NewInode, Owner, RenameMode, Result, SetTime, XattrMode,
    serial_number,
};
use crate::volume::BLOCK_BYTES;

/// Programs size their buffers by `st_blksize`, and every call costs a round trip.
const PREFERRED_IO_BYTES: u32 = 64 << 10;
const SECTOR_BYTES: u64 = 512;

const KINDS: [(Kind, FileType, u32); 7] = [
    (Kind::File, FileType::RegularFile, libc::S_IFREG),
    (Kind::Directory, FileType::Directory, libc::S_IFDIR),
    (Kind::Symlink, FileType::Symlink, libc::S_IFLNK),
    (Kind::Fifo, FileType::NamedPipe, libc::S_IFIFO),
    (Kind::Socket, FileType::Socket, libc::S_IFSOCK),
    (Kind::CharacterDevice, FileType::CharDevice, libc::S_IFCHR),
    (Kind::BlockDevice, FileType::BlockDevice, libc::S_IFBLK),
];

impl From<Error> for Errno {
    fn from(error: Error) -> Errno {
        Errno::from_i32(error.errno())
    }
}

pub fn file_type(kind: Kind) -> FileType {
    KINDS[kind as usize].1
}

/// The part of `st_mode` that gives the kind.
pub fn type_bits(kind: Kind) -> u32 {
    KINDS[kind as usize].2
}

/// The `d_type` of a directory entry.
pub fn entry_type(kind: Kind) -> u32 {
    type_bits(kind) >> libc::S_IFMT.trailing_zeros()
}

pub fn file_attr(attributes: &Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(serial_number(attributes.inode)),
        size: attributes.size_bytes,
        blocks: attributes.blocks * (BLOCK_BYTES as u64 / SECTOR_BYTES),
        atime: attributes.accessed.into(),
        mtime: attributes.modified.into(),
        ctime: attributes.changed.into(),
        perm: attributes.permissions,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        crtime: std::time::UNIX_EPOCH,
        kind: file_type(attributes.kind),
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub fn owner(owner: fuser::Owner) -> Owner {
    Owner { uid: owner.uid, gid: owner.gid }
}

/// A `mode` with no type bits means a regular file, as for `mknod`.
pub fn new_inode(mode: u32, umask: u32, creator: fuser::Owner) -> NewInode {
    let known = KINDS.iter().find(|(_, _, bits)| mode & libc::S_IFMT == *bits);
    let kind = known.map_or(Kind::File, |(kind, _, _)| *kind);
    NewInode { umask: umask as u16, ..NewInode::new(kind, mode as u16 & 0o7777, owner(creator)) }
}

pub fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::At(time.into()),
    }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Error::Invalid),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Error::Invalid),
    }
}

pub fn allocation(mode: i32) -> Result<Allocation> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation::Reserve { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation::ZeroRange { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(Allocation::PunchHole),
        _ => Err(Error::Unsupported),
    }
}
