//! Moving, replacing and exchanging names.

use std::collections::BTreeSet;
use std::ffi::OsStr;

use super::records::Target;
use super::transaction::Transaction;
use super::{Error, Filesystem, InodeId, Kind, ROOT, RenameMode, Result};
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
        self.volume.admit(Effect::Alters)?;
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
            return match other {
                Some(other) if mode == RenameMode::Exchange => {
                    transaction.move_to(other, parent, name)?;
                    transaction.apply()
                }
                Some(other) => {
                    self.apply_dropping_link(transaction, guards, other, is_directory(source))
                }
                None => transaction.apply(),
            };
        }
    }
}

impl Transaction<'_> {
    fn move_to(&mut self, target: Target, parent: InodeId, name: &OsStr) -> Result<()> {
        self.add_entry(parent, name, target)?;
        let mut inode = self.inode(target.inode)?;
        if inode.kind == Kind::Directory {
            inode.parent = parent;
        }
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
                return Err(PoolError::Damaged.into());
            }
            directory = self.directory(directory)?.parent;
        }
        Ok(false)
    }
}
