//! The ioctls that read and change inode flags, in each of their forms.

use fuser::{Errno, IoctlFlags, ReplyIoctl};
use linux_raw_sys::general::{
    FS_APPEND_FL, FS_IMMUTABLE_FL, FS_NOATIME_FL, FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE,
    FS_XFLAG_NOATIME, fsxattr,
};
use linux_raw_sys::ioctl::{
    FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_SETFLAGS, FS_IOC32_GETFLAGS,
    FS_IOC32_SETFLAGS,
};

use super::adapter::Adapter;
use super::caller::Caller;
use super::kernel;
use crate::fs::{Flags, InodeId, require_live};

/// The argument of an ioctl. It begins with a word of flags.
#[derive(Clone, Copy)]
struct Form {
    bytes: usize,
    immutable: u32,
    append_only: u32,
    /// It holds for every file. An overlay cannot copy up a file that has it unless it is accepted.
    no_atime: u32,
}

/// An `int`, though the number of the ioctl says `long` and old kernels pass on that much.
const WORD: Form = Form {
    bytes: size_of::<u32>(),
    immutable: FS_IMMUTABLE_FL,
    append_only: FS_APPEND_FL,
    no_atime: FS_NOATIME_FL,
};
const FSXATTR: Form = Form {
    bytes: size_of::<fsxattr>(),
    immutable: FS_XFLAG_IMMUTABLE,
    append_only: FS_XFLAG_APPEND,
    no_atime: FS_XFLAG_NOATIME,
};

impl Form {
    fn encode(self, flags: Flags) -> Vec<u8> {
        let word = (u32::from(flags.immutable) * self.immutable)
            | (u32::from(flags.append_only) * self.append_only);
        let mut bytes = word.to_ne_bytes().to_vec();
        bytes.resize(self.bytes, 0);
        bytes
    }

    fn decode(self, argument: &[u8]) -> Result<Flags, Errno> {
        let parts = argument.get(..self.bytes).and_then(<[u8]>::split_first_chunk);
        let (word, rest) = parts.ok_or(Errno::EINVAL)?;
        let word = u32::from_ne_bytes(*word);
        let others = word & !(self.immutable | self.append_only | self.no_atime);
        if others != 0 || rest.iter().any(|byte| *byte != 0) {
            return Err(Errno::EOPNOTSUPP);
        }
        Ok(Flags {
            immutable: word & self.immutable != 0,
            append_only: word & self.append_only != 0,
        })
    }
}

pub struct Ioctl<'a> {
    pub caller: Caller,
    pub inode: InodeId,
    pub command: u32,
    pub how: IoctlFlags,
    pub argument: &'a [u8],
}

impl Ioctl<'_> {
    /// Whether the kernel has checked the caller's rights. It passes on unseen the number that is
    /// meant for a word size other than its own.
    fn is_vetted(&self) -> bool {
        kernel::checks_inode_flags()
            && self.command != FS_IOC32_SETFLAGS
            && !self.how.contains(IoctlFlags::FUSE_IOCTL_32BIT)
    }
}

impl Adapter {
    pub fn answer_ioctl(&self, ioctl: &Ioctl<'_>, reply: ReplyIoctl) {
        match ioctl.command {
            FS_IOC_GETFLAGS | FS_IOC32_GETFLAGS => self.show_flags(ioctl.inode, WORD, reply),
            FS_IOC_FSGETXATTR => self.show_flags(ioctl.inode, FSXATTR, reply),
            FS_IOC_SETFLAGS | FS_IOC32_SETFLAGS => self.change_flags(ioctl, WORD, reply),
            FS_IOC_FSSETXATTR => self.change_flags(ioctl, FSXATTR, reply),
            _ => reply.error(Errno::ENOTTY),
        }
    }

    fn show_flags(&self, inode: InodeId, form: Form, reply: ReplyIoctl) {
        match self.filesystem.flags(inode) {
            Ok(flags) => reply.ioctl(0, &form.encode(flags)),
            Err(error) => reply.error(error.into()),
        }
    }

    fn change_flags(&self, ioctl: &Ioctl<'_>, form: Form, reply: ReplyIoctl) {
        let (inode, wanted) = (ioctl.inode, self.wanted_flags(ioctl, form));
        let flags = match wanted {
            Ok(Some(flags)) => flags,
            Ok(None) => return reply.ioctl(0, &[]),
            Err(errno) => return reply.error(errno),
        };
        let set = move |this: &Adapter, is_mapped: bool| {
            if is_mapped {
                this.fetch_mapped_pages(inode)?;
            }
            this.with_room(|| this.filesystem.set_flags(inode, flags))?;
            this.connection.expire_attributes(inode);
            Ok(())
        };
        let answer = move |result: Result<(), Errno>| match result {
            Ok(()) => reply.ioctl(0, &[]),
            Err(errno) => reply.error(errno),
        };
        self.changes.run(self, 0, move |this| {
            if this.cache.writers.may_be_mapped(inode) {
                this.evictions.run(this, 0, move |this| answer(set(this, true)));
            } else {
                answer(set(this, false));
            }
        });
    }

    /// None if the inode has those already.
    fn wanted_flags(&self, ioctl: &Ioctl<'_>, form: Form) -> Result<Option<Flags>, Errno> {
        require_live(ioctl.inode)?;
        let (old, new) = (self.filesystem.flags(ioctl.inode)?, form.decode(ioctl.argument)?);
        if old == new {
            return Ok(None);
        }
        let file = self.filesystem.attributes(ioctl.inode)?;
        let has_right = ioctl.is_vetted() || ioctl.caller.may_change_flags(&file);
        // As on ext4, the one change that an immutable file takes is to be so no longer.
        if has_right && !(old.immutable && new.immutable) {
            Ok(Some(new))
        } else {
            Err(Errno::EPERM)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_old_kernel_passes_on_after_the_int_is_ignored() {
        let long = [FS_APPEND_FL, u32::MAX].map(u32::to_ne_bytes);
        let append_only = Flags { immutable: false, append_only: true };
        assert_eq!(WORD.decode(long.as_flattened()).ok(), Some(append_only));
        assert_eq!(WORD.encode(append_only), long[0]);
        assert_eq!(WORD.decode(&[0; 3]).map_err(i32::from), Err(libc::EINVAL));
    }
}
