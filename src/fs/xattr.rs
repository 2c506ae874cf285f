//! Extended attributes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde_bytes::ByteBuf;

use super::acl::{self, ACCESS_ACL, DEFAULT_ACL};
use super::records::{Bucket, Inode, keys_of};
use super::transaction::{Transaction, for_each_record};
use super::{Act, Error, Filesystem, InodeId, Kind, MAX_NAME_BYTES, Result, XattrMode};
use crate::codec;
use crate::error::Error as PoolError;
use crate::meta::Table;
use crate::volume::Effect;

/// Records per scan. Few, because each may be large.
pub const XATTR_BATCH: usize = 32;

/// Linux passes no longer value or list of names through its system calls.
const MAX_VALUE_BYTES: usize = 65536;
pub const MAX_LIST_BYTES: u32 = 65536;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
const CAPABILITIES: &[u8] = b"security.capability";

impl Filesystem {
    pub fn get_xattr(&self, id: InodeId, name: &OsStr) -> Result<Vec<u8>> {
        let name = checked(name)?;
        let transaction = self.begin();
        transaction.xattr(id, &transaction.inode(id)?, name)?.ok_or(Error::NoAttribute)
    }

    /// The names, sorted.
    pub fn list_xattrs(&self, id: InodeId) -> Result<Vec<OsString>> {
        let inode = self.begin().inode(id)?;
        if inode.xattr_list_bytes == 0 {
            return Ok(Vec::new());
        }
        // `ls -l` asks, so try without the lock, which a writer may hold while it waits for a disk.
        let names = self.xattr_names(id)?;
        if self.begin().inode(id)? == inode {
            return Ok(names);
        }
        let _guard = self.locks.read(id);
        self.xattr_names(id)
    }

    fn xattr_names(&self, id: InodeId) -> Result<Vec<OsString>> {
        let mut names = Vec::new();
        for_each_record(&self.volume, keys_of(Table::Xattr, id..=id), XATTR_BATCH, |_, value| {
            let bucket: Bucket<ByteBuf> = codec::decode(value)?;
            names.extend(bucket.into_iter().map(|(name, _)| OsString::from_vec(name.into_vec())));
            Ok(())
        })?;
        names.sort();
        Ok(names)
    }

    pub fn set_xattr(
        &self,
        id: InodeId,
        name: &OsStr,
        value: &[u8],
        mode: XattrMode,
    ) -> Result<()> {
        let name = checked(name)?;
        if value.len() > MAX_VALUE_BYTES {
            return Err(Error::ValueTooLarge);
        }
        self.volume.admit()?;
        self.change_xattrs(id, Effect::Adds, |transaction, inode| {
            match (mode, transaction.xattr(id, inode, name)?) {
                (XattrMode::Create, Some(_)) => Err(Error::Exists),
                (XattrMode::Replace, None) => Err(Error::NoAttribute),
                _ if is_acl(name) => transaction.set_acl(id, inode, name, value),
                _ => transaction.set_xattr(id, inode, name, Some(value)).map(drop),
            }
        })
    }

    pub fn remove_xattr(&self, id: InodeId, name: &OsStr) -> Result<()> {
        let name = checked(name)?;
        self.volume.admit()?;
        self.change_xattrs(id, Effect::Frees, |transaction, inode| {
            // As on ext4, removing an ACL that is not there succeeds.
            let existed = transaction.set_xattr(id, inode, name, None)?;
            if existed || is_acl(name) { Ok(()) } else { Err(Error::NoAttribute) }
        })
    }

    fn change_xattrs(
        &self,
        id: InodeId,
        effect: Effect,
        change: impl FnOnce(&mut Transaction<'_>, &mut Inode) -> Result<()>,
    ) -> Result<()> {
        let _guard = self.locks.write(id);
        let mut transaction = self.begin();
        transaction.permit(id, Act::Alter)?;
        let mut inode = transaction.inode(id)?;
        change(&mut transaction, &mut inode)?;
        inode.changed = transaction.now;
        transaction.put_inode(id, &inode);
        transaction.apply(effect)
    }
}

impl Transaction<'_> {
    pub fn xattr(&self, id: InodeId, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if inode.xattr_list_bytes == 0 {
            return Ok(None);
        }
        Ok(self.named(Table::Xattr, id, name)?.map(ByteBuf::into_vec))
    }

    /// Sets or removes an attribute, and says whether it existed. The caller stores `inode`.
    pub fn set_xattr(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result<bool> {
        if value.is_none() && inode.xattr_list_bytes == 0 {
            return Ok(false);
        }
        let existed = self.set_named(Table::Xattr, id, name, value.map(ByteBuf::from))?.is_some();
        let listed_bytes = name.len() as u32 + 1;
        match (existed, value) {
            (true, None) => inode.xattr_list_bytes -= listed_bytes,
            (false, Some(_)) => inode.xattr_list_bytes += listed_bytes,
            _ => {}
        }
        if inode.xattr_list_bytes > MAX_LIST_BYTES {
            return Err(PoolError::NoSpace.into());
        }
        Ok(existed)
    }

    /// A program loses its file capabilities when its contents or its owner change.
    pub fn drop_capabilities(&mut self, id: InodeId, inode: &mut Inode) -> Result<()> {
        self.set_xattr(id, inode, CAPABILITIES, None).map(drop)
    }
}

/// Whether `set_xattr` could have given this to an inode of that kind. Any name may be removed.
pub fn is_storable(name: &[u8], value: Option<&[u8]>, kind: Option<Kind>) -> bool {
    let fits = |value: &[u8]| {
        value.len() <= MAX_VALUE_BYTES
            && (!is_acl(name) || acl::is_valid(value))
            && (name != DEFAULT_ACL || kind == Some(Kind::Directory))
    };
    checked(OsStr::from_bytes(name)).is_ok() && value.is_none_or(fits)
}

fn is_acl(name: &[u8]) -> bool {
    name == ACCESS_ACL || name == DEFAULT_ACL
}

/// The bytes of a name in a namespace that is supported.
fn checked(name: &OsStr) -> Result<&[u8]> {
    let name = name.as_bytes();
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(Error::Invalid),
        None if !is_acl(name) => Err(Error::Unsupported),
        _ => Ok(name),
    }
}
