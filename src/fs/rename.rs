//! Moving, replacing and exchanging names.

use std::collections::BTreeSet;
use std::ffi::OsStr;

use super::records::Target;
use super::transaction::Transaction;
use super::{Error, Filesystem, InodeId, Kind, NewInode, Owner, ROOT, RenameMode, Result};
use crate::error::Error as PoolError;
use crate::volume::Effect;

impl Filesystem {
    pub fn rename(
        &self,
        parent: InodeId,
        name: &OsStr,
        new_parent: InodeId,
        new_name: &OsStr,
        mode: RenameMode,
    ) -> Result<()> {
        self.volume.admit()?;
        self.move_entry((parent, name), (new_parent, new_name), mode, None)
    }

    /// Renames, and in the same change gives the old name to the character device 0:0, with which
    /// an overlay hides that name in its lower layers.
    pub fn rename_leaving_whiteout(
        &self,
        from: (InodeId, &OsStr),
        to: (InodeId, &OsStr),
        mode: RenameMode,
        owner: Owner,
    ) -> Result<()> {
        if mode == RenameMode::Exchange {
            return Err(Error::Invalid);
        }
        self.volume.admit()?;
        let whiteout = (self.next_inode()?, NewInode::new(Kind::CharacterDevice, 0, owner));
        self.move_entry(from, to, mode, Some(whiteout))
    }

    fn move_entry(
        &self,
        (parent, name): (InodeId, &OsStr),
        (new_parent, new_name): (InodeId, &OsStr),
        mode: RenameMode,
        whiteout: Option<(InodeId, NewInode)>,
    ) -> Result<()> {
        let effect = if whiteout.is_some() { Effect::Adds } else { Effect::Alters };
        let mut moving_directory = None;
        loop {
            let guards = self.lock_entries(&[(parent, name), (new_parent, new_name)])?;
            let mut transaction = self.begin();
            let source = transaction.existing_entry(parent, name)?;
            let other = transaction.entry(new_parent, new_name)?;
            match (mode, other) {
                (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
                (RenameMode::Exchange, None) => return Err(Error::NotFound),
                (_, Some(other)) if other == source => return Ok(()),
                _ => {}
            }

            let is_directory = |target: Target| target.kind == Kind::Directory;
            if parent != new_parent && (is_directory(source) || other.is_some_and(is_directory)) {
                if moving_directory.is_none() {
                    // That lock comes before the inode locks.
                    drop(guards);
                    moving_directory = Some(self.moving_directory.lock());
                    continue;
                }
                if transaction.is_within(new_parent, source)? {
                    return Err(Error::Invalid);
                }
                if let Some(other) = other
                    && transaction.is_within(parent, other)?
                {
                    let is_exchange = mode == RenameMode::Exchange;
                    return Err(if is_exchange { Error::Invalid } else { Error::NotEmpty });
                }
            }

            transaction.remove_entry(parent, name)?;
            if other.is_some() {
                transaction.remove_entry(new_parent, new_name)?;
            }
            transaction.move_to(source, new_parent, new_name)?;
            if let Some((id, new)) = whiteout {
                let inode = self.new_inode(&mut transaction, parent, id, &new)?;
                transaction.add_entry(parent, name, Target { inode: id, kind: new.kind })?;
                transaction.put_inode(id, &inode);
            }
            return match other {
                Some(other) if mode == RenameMode::Exchange => {
                    transaction.move_to(other, parent, name)?;
                    transaction.apply(effect)
                }
                Some(other) => self.apply_dropping_link(
                    transaction,
                    guards,
                    other,
                    is_directory(source),
                    effect,
                ),
                None => transaction.apply(effect),
            };
        }
    }
}

impl Transaction<'_> {
    fn move_to(&mut self, target: Target, parent: InodeId, name: &OsStr) -> Result<()> {
        self.add_entry(parent, name, target)?;
        let mut inode = self.inode(target.inode)?;
        inode.parent = parent;
        inode.changed = self.now;
        self.put_inode(target.inode, &inode);
        Ok(())
    }

    /// Whether `directory` is `ancestor` or lies below it.
    fn is_within(&self, mut directory: InodeId, ancestor: Target) -> Result<bool> {
        let mut seen = BTreeSet::new();
        while ancestor.kind == Kind::Directory && directory != ROOT {
            if directory == ancestor.inode {
                return Ok(true);
            }
            if !seen.insert(directory) {
                return Err(PoolError::inconsistent("a directory is its own ancestor").into());
            }
            directory = self.directory(directory)?.parent;
        }
        Ok(false)
    }
}
