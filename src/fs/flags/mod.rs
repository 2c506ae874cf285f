//! The inode flags of `chattr +i` and `+a`. The kernel enforces neither for FUSE, so each operation
//! asks [`Transaction::permit`] with the inode locked.
//!
//! An inode with flags cannot lose a name and one with no name cannot get flags, so deleting an
//! inode never has to think of them.

use serde::{Deserialize, Serialize};

use super::snapshots::{SNAPSHOT_DIRECTORY, require_live};
use super::transaction::Transaction;
use super::{Allocation, Error, Filesystem, InodeId, Kind, Result, SetAttributes, SetTime};
use crate::codec;
use crate::error::Error as PoolError;
use crate::meta::{Key, Table};
use crate::volume::Effect;

/// The order of the fields is part of the disk format. An inode with neither has no record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flags {
    pub immutable: bool,
    pub append_only: bool,
}

/// What an operation does to an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Act {
    /// It keeps all that is there.
    Append,
    Alter,
}

impl Flags {
    pub const NONE: Flags = Flags { immutable: false, append_only: false };

    pub fn permit(self, act: Act) -> Result<()> {
        let is_refused = self.immutable || (self.append_only && act == Act::Alter);
        if is_refused { Err(Error::NotPermitted) } else { Ok(()) }
    }
}

impl Act {
    pub(super) fn of_write(offset: u64, size_bytes: u64) -> Act {
        if offset >= size_bytes { Act::Append } else { Act::Alter }
    }

    pub(super) fn of_allocation(how: Allocation) -> Act {
        if matches!(how, Allocation::Reserve { .. }) { Act::Append } else { Act::Alter }
    }

    /// A plain `touch`, and the clearing of setuid, are no more than an append does.
    pub(super) fn of_setting(set: &SetAttributes) -> Act {
        let keeps_times = matches!(
            (set.accessed, set.modified),
            (None, None) | (Some(SetTime::Now), Some(SetTime::Now))
        );
        let keeps_rest =
            (set.permissions, set.uid, set.gid, set.size_bytes) == (None, None, None, None);
        if keeps_times && keeps_rest { Act::Append } else { Act::Alter }
    }
}

impl Filesystem {
    /// Of a live inode, or of one in a snapshot.
    pub fn flags(&self, id: InodeId) -> Result<Flags> {
        if self.volume.may_have_flags() { self.begin().flags(id) } else { Ok(Flags::NONE) }
    }

    /// The caller has checked the right to. A full pool still lets flags be cleared.
    pub fn set_flags(&self, id: InodeId, flags: Flags) -> Result<()> {
        require_live(id)?;
        self.volume.admit()?;
        let _guard = self.locks.write(id);
        let mut transaction = self.begin();
        transaction.require_writable(id)?;
        let (mut inode, old) = (transaction.inode(id)?, transaction.flags(id)?);
        let effect = match (old, flags) {
            _ if old == flags => return Ok(()),
            _ if !matches!(inode.kind, Kind::File | Kind::Directory) => {
                return Err(Error::Unsupported);
            }
            _ if inode.links == 0 => return Err(Error::NotFound),
            (_, Flags::NONE) => Effect::Frees,
            (Flags::NONE, _) => Effect::Adds,
            _ => Effect::Keeps,
        };
        self.volume.expect_flags();
        transaction.set(flags_key(id), (flags != Flags::NONE).then(|| codec::encode(&flags)));
        inode.changed = transaction.now;
        transaction.put_inode(id, &inode);
        transaction.apply(effect)
    }
}

impl Transaction<'_> {
    /// Fails if the inode's flags forbid `act`. A snapshot's inode fails as read-only first.
    pub fn permit(&self, id: InodeId, act: Act) -> Result<()> {
        self.require_writable(id)?;
        self.flags(id)?.permit(act)
    }

    fn require_writable(&self, id: InodeId) -> Result<()> {
        if self.is_refused { Err(PoolError::ReadOnly.into()) } else { require_live(id) }
    }

    fn flags(&self, id: InodeId) -> Result<Flags> {
        if !self.volume.may_have_flags() || id == SNAPSHOT_DIRECTORY {
            return Ok(Flags::NONE);
        }
        Ok(self.get(flags_key(id))?.unwrap_or_default())
    }
}

pub fn flags_key(id: InodeId) -> Key {
    Key::new(Table::Flags, id, 0)
}
