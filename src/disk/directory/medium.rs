//! The kind of filesystem under a directory, and the space that it has.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs;
use rustix::io::Errno;

use crate::disk::Space;

pub const XFS: u32 = 0x5846_5342;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Memory,
    /// A filesystem known to honour `RWF_NOWAIT`.
    Local,
    /// Local too, and in need of a flag on each file.
    Btrfs,
    /// NFS or SMB.
    Share,
    /// Any other that a server or a daemon stands behind.
    Served,
    Other,
}

impl Medium {
    pub fn of(directory: &OwnedFd) -> io::Result<Self> {
        const TMPFS: u32 = 0x0102_1994;
        const RAMFS: u32 = 0x8584_58f6;
        const EXT4: u32 = 0xef53;
        const BTRFS: u32 = 0x9123_683e;
        const F2FS: u32 = 0xf2f5_2010;
        const NFS: u32 = 0x6969;
        const CIFS: u32 = 0xff53_4d42;
        const SMB2: u32 = 0xfe53_4d42;
        const FUSE: u32 = 0x6573_5546;
        const CEPH: u32 = 0x00c3_6400;
        const PLAN9: u32 = 0x0102_1997;
        Ok(match fs::fstatfs(directory)?.f_type as u32 {
            TMPFS | RAMFS => Self::Memory,
            EXT4 | XFS | F2FS => Self::Local,
            BTRFS => Self::Btrfs,
            NFS | CIFS | SMB2 => Self::Share,
            FUSE | CEPH | PLAN9 => Self::Served,
            _ => Self::Other,
        })
    }

    pub fn is_remote(self) -> bool {
        matches!(self, Self::Share | Self::Served)
    }

    pub fn may_lack_folder_sync(self) -> bool {
        self.is_remote() || self == Self::Other
    }

    /// Whether an error may mean no more than that the server is, or was, away.
    pub fn is_outage(self, error: &io::Error) -> bool {
        // sshfs and soft NFS mounts say no more than EIO.
        const OUTAGES: [Errno; 10] = [
            Errno::IO,
            Errno::STALE,
            Errno::BADF,
            Errno::NOTCONN,
            Errno::CONNABORTED,
            Errno::CONNRESET,
            Errno::TIMEDOUT,
            Errno::HOSTDOWN,
            Errno::HOSTUNREACH,
            Errno::AGAIN,
        ];
        self.is_remote()
            && Errno::from_io_error(error).is_some_and(|errno| OUTAGES.contains(&errno))
    }

    pub fn space(self, directory: BorrowedFd<'_>, device: u64) -> io::Result<Space> {
        let figures = fs::fstatvfs(directory)?;
        let mut space = Space {
            total_bytes: figures.f_blocks.saturating_mul(figures.f_frsize),
            available_bytes: figures.f_bavail.saturating_mul(figures.f_frsize),
            device,
        };
        if space.total_bytes == 0 && self == Self::Memory {
            // With no size set, the limit is the machine's memory, which all such mounts share.
            let memory = rustix::system::sysinfo();
            let bytes = |units| u64::from(memory.mem_unit).saturating_mul(units);
            space = Space {
                total_bytes: bytes(memory.totalram as _),
                available_bytes: bytes(memory.freeram as _),
                device: 0,
            };
        }
        Ok(space)
    }
}
