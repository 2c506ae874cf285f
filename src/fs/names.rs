//! Making inodes, and giving and taking their names.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use bytes::Bytes;

use super::records::{Inode, Target, orphan_key, symlink_key};
use super::snapshots::require_live;
use super::transaction::Transaction;
use super::{
    Act, Attributes, Error, Filesystem, InodeId, Kind, NewInode, Owner, Result, SET_GROUP_ID,
};
use crate::error::Error as PoolError;
use crate::meta::Records;
use crate::volume::Effect;

pub const MAX_SYMLINK_BYTES: usize = 4095;

impl Filesystem {
    /// Makes a file, a directory or a special file.
    pub fn create(&self, parent: InodeId, name: &OsStr, new: NewInode) -> Result<Attributes> {
        if new.kind == Kind::Symlink {
            return Err(Error::Invalid);
        }
        self.make(parent, new, |transaction, id, _| {
            transaction.add_entry(parent, name, Target { inode: id, kind: new.kind })
        })
    }

    /// Makes a file with no name, for `O_TMPFILE`. It starts out held.
    pub fn create_unnamed(&self, parent: InodeId, new: NewInode) -> Result<Attributes> {
        if new.kind != Kind::File {
            return Err(Error::Invalid);
        }
        let attributes = self.make(parent, new, |transaction, id, inode| {
            transaction.permit(parent, Act::Append)?;
            inode.links = 0;
            transaction.set(orphan_key(id), Some(Bytes::new()));
            Ok(())
        })?;
        self.hold(attributes.inode)?;
        self.note_orphan(attributes.inode, true);
        Ok(attributes)
    }

    pub fn symlink(
        &self,
        parent: InodeId,
        name: &OsStr,
        target: &OsStr,
        owner: Owner,
    ) -> Result<Attributes> {
        if target.is_empty() {
            return Err(Error::NotFound);
        }
        if target.len() > MAX_SYMLINK_BYTES {
            return Err(Error::NameTooLong);
        }
        self.make(parent, NewInode::new(Kind::Symlink, 0o777, owner), |transaction, id, inode| {
            inode.size_bytes = target.len() as u64;
            transaction.set(symlink_key(id), Some(Bytes::copy_from_slice(target.as_bytes())));
            transaction.add_entry(parent, name, Target { inode: id, kind: Kind::Symlink })
        })
    }

    pub fn read_link(&self, id: InodeId) -> Result<OsString> {
        match self.volume.get(symlink_key(id))? {
            Some(target) => Ok(OsString::from_vec(target.to_vec())),
            None if self.begin().inode(id)?.kind == Kind::Symlink => {
                Err(PoolError::inconsistent("a symbolic link has no target").into())
            }
            None => Err(Error::Invalid),
        }
    }

    pub fn link(&self, id: InodeId, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        self.volume.admit()?;
        require_live(parent)?;
        require_live(id).map_err(|_| Error::CrossDevice)?;
        let _guards = self.locks.write_all([id, parent]);
        let mut transaction = self.begin();
        transaction.permit(id, Act::Alter)?;
        let mut inode = transaction.inode(id)?;
        transaction.add_entry(parent, name, Target { inode: id, kind: inode.kind })?;
        if inode.kind == Kind::Directory {
            return Err(Error::NotPermitted);
        }
        if inode.links == 0 {
            transaction.set(orphan_key(id), None);
        }
        inode.add_link()?;
        inode.parent = parent;
        inode.changed = transaction.now;
        transaction.put_inode(id, &inode);
        transaction.apply(Effect::Adds)?;
        self.note_orphan(id, false);
        Ok(inode.attributes(id))
    }

    pub fn unlink(&self, parent: InodeId, name: &OsStr) -> Result<()> {
        self.remove(parent, name, false)
    }

    pub fn remove_directory(&self, parent: InodeId, name: &OsStr) -> Result<()> {
        self.remove(parent, name, true)
    }

    fn remove(&self, parent: InodeId, name: &OsStr, is_directory: bool) -> Result<()> {
        self.volume.admit()?;
        let guards = self.lock_entries(&[(parent, name)])?;
        let mut transaction = self.begin();
        let target = transaction.remove_entry(parent, name)?;
        self.apply_dropping_link(transaction, guards, target, is_directory, Effect::Frees)
    }

    /// Makes an inode; `place` gives it its name.
    fn make(
        &self,
        parent: InodeId,
        new: NewInode,
        place: impl FnOnce(&mut Transaction<'_>, InodeId, &mut Inode) -> Result<()>,
    ) -> Result<Attributes> {
        self.volume.admit()?;
        require_live(parent)?;
        let id = self.next_inode()?;
        // Nobody else knows the new inode yet, so it needs no lock.
        let _guard = self.locks.write(parent);
        let mut transaction = self.begin();
        let mut inode = self.new_inode(&mut transaction, parent, id, &new)?;
        place(&mut transaction, id, &mut inode)?;
        transaction.put_inode(id, &inode);
        transaction.apply(Effect::Adds)?;
        Ok(inode.attributes(id))
    }

    /// An inode with what it inherits from `parent`, for the caller to name and to put.
    pub(super) fn new_inode(
        &self,
        transaction: &mut Transaction<'_>,
        parent: InodeId,
        id: InodeId,
        new: &NewInode,
    ) -> Result<Inode> {
        self.require_unreceived(id)?;
        let directory = transaction.directory(parent)?;
        let mut inode = Inode::new(new, parent, self.generation, transaction.now);
        if directory.permissions & SET_GROUP_ID != 0 {
            inode.gid = directory.gid;
            if inode.kind == Kind::Directory {
                inode.permissions |= SET_GROUP_ID;
            }
        }
        if inode.kind != Kind::Symlink {
            transaction.inherit_acls(parent, &directory, id, &mut inode, new.umask)?;
        }
        Ok(inode)
    }
}
