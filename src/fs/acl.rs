//! POSIX access control lists: inheritance, and keeping a list and the mode in step.
//!
//! A list is an extended attribute in the kernel's own format. The kernel enforces it.

use super::records::Inode;
use super::transaction::Transaction;
use super::{Error, InodeId, Kind, Result};

pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// An entry is a 16-bit tag, 16 bits of rights and a 32-bit user or group, little endian.
const ENTRY_BYTES: usize = 8;
const RIGHTS_OFFSET: usize = 2;

const OWNER_TAG: u8 = 0x01;
const NAMED_USER_TAG: u8 = 0x02;
const GROUP_TAG: u8 = 0x04;
const NAMED_GROUP_TAG: u8 = 0x08;
const MASK_TAG: u8 = 0x10;
const OTHER_TAG: u8 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// Where the rights are that the mode shows for owner, group and others.
    mode_offsets: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Acl> {
        let entries = bytes.strip_prefix(&HEADER).ok_or(Error::Invalid)?;
        let (entries, []) = entries.as_chunks::<ENTRY_BYTES>() else {
            return Err(Error::Invalid);
        };
        let find = |tag| {
            let index = entries.iter().position(|entry| entry[..2] == [tag, 0]);
            Ok(HEADER.len() + index.ok_or(Error::Invalid)? * ENTRY_BYTES + RIGHTS_OFFSET)
        };
        let group: Result<usize> = find(MASK_TAG).or(find(GROUP_TAG));
        let mode_offsets = [find(OWNER_TAG)?, group?, find(OTHER_TAG)?];
        Ok(Acl { bytes, mode_offsets })
    }

    fn mode(&self) -> u16 {
        let rights = self.mode_offsets.map(|offset| u16::from(self.bytes[offset] & 0o7));
        rights[0] << 6 | rights[1] << 3 | rights[2]
    }

    fn set_mode(&mut self, mode: u16) {
        for (offset, shift) in self.mode_offsets.into_iter().zip([6, 3, 0]) {
            self.bytes[offset] = (mode >> shift & 0o7) as u8;
        }
    }

    /// Whether the list holds more than the mode can say.
    fn is_extended(&self) -> bool {
        self.bytes.len() > HEADER.len() + self.mode_offsets.len() * ENTRY_BYTES
    }
}

/// For a list that did not come from the kernel, which shuts even root out over one it cannot read.
pub fn is_valid(value: &[u8]) -> bool {
    let is_known = |entry: &[u8]| match entry {
        [OWNER_TAG | GROUP_TAG | MASK_TAG | OTHER_TAG, 0, ..] => true,
        [NAMED_USER_TAG | NAMED_GROUP_TAG, 0, _, _, id @ ..] => id != [u8::MAX; 4],
        _ => false,
    };
    Acl::parse(value.to_vec()).is_ok() && value[HEADER.len()..].chunks(ENTRY_BYTES).all(is_known)
}

impl Transaction<'_> {
    pub fn set_acl(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
        name: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let acl = Acl::parse(value.to_vec())?;
        match (name, inode.kind) {
            (_, Kind::Symlink) => Err(Error::Unsupported),
            (ACCESS_ACL, _) => self.set_access_acl(id, inode, &acl),
            (_, Kind::Directory) => self.set_xattr(id, inode, name, Some(value)).map(drop),
            _ => Err(Error::Invalid),
        }
    }

    /// Gives a new inode its parent's default list, or applies the umask where there is none.
    pub fn inherit_acls(
        &mut self,
        parent_id: InodeId,
        parent: &Inode,
        id: InodeId,
        inode: &mut Inode,
        umask: u16,
    ) -> Result<()> {
        let Some(default) = self.xattr(parent_id, parent, DEFAULT_ACL)? else {
            inode.permissions &= !(umask & 0o777);
            return Ok(());
        };
        if inode.kind == Kind::Directory {
            self.set_xattr(id, inode, DEFAULT_ACL, Some(&default))?;
        }
        let mut acl = Acl::parse(default)?;
        acl.set_mode(acl.mode() & inode.permissions);
        self.set_access_acl(id, inode, &acl)
    }

    /// Brings the access list, if there is one, into line after `chmod`.
    pub fn copy_mode_to_acl(&mut self, id: InodeId, inode: &mut Inode) -> Result<()> {
        let Some(access) = self.xattr(id, inode, ACCESS_ACL)? else {
            return Ok(());
        };
        let mut acl = Acl::parse(access)?;
        acl.set_mode(inode.permissions);
        self.set_access_acl(id, inode, &acl)
    }

    fn set_access_acl(&mut self, id: InodeId, inode: &mut Inode, acl: &Acl) -> Result<()> {
        inode.permissions = inode.permissions & !0o777 | acl.mode();
        self.set_xattr(id, inode, ACCESS_ACL, acl.is_extended().then_some(&acl.bytes)).map(drop)
    }
}
