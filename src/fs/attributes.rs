//! Reading and changing an inode's mode, owner, size and times.

use super::{
    Act, Attributes, Error, Filesystem, InodeId, Kind, MAX_FILE_BYTES, Result, SET_GROUP_ID,
    SET_USER_ID, SetAttributes, SetTime,
};
use crate::volume::Effect;

const GROUP_EXECUTE: u16 = 0o010;

impl Filesystem {
    pub fn attributes(&self, id: InodeId) -> Result<Attributes> {
        Ok(self.begin().inode(id)?.attributes(id))
    }

    pub fn set_attributes(&self, id: InodeId, set: &SetAttributes) -> Result<Attributes> {
        let effect = match set.size_bytes {
            Some(size_bytes) if size_bytes > MAX_FILE_BYTES => return Err(Error::FileTooLarge),
            Some(size_bytes) if size_bytes <= self.begin().file(id)?.size_bytes => {
                self.begin().permit(id, Act::Alter)?;
                let frees_extents = self.approach_size(id, size_bytes)?
                    || (size_bytes == 0 && self.begin().file(id)?.blocks > 0);
                if frees_extents { Effect::Frees } else { Effect::Keeps }
            }
            _ => Effect::Keeps,
        };
        self.volume.admit()?;
        let _guard = self.locks.write(id);
        let mut transaction = self.begin();
        transaction.permit(id, Act::of_setting(set))?;
        let now = transaction.now;
        let mut inode = match set.size_bytes {
            Some(size_bytes) => {
                let mut inode = transaction.file(id)?;
                transaction.truncate(id, &mut inode, size_bytes)?;
                inode
            }
            None => transaction.inode(id)?,
        };
        if inode.kind != Kind::Directory {
            if set.drop_privileges {
                inode.permissions &= !privileges(inode.permissions, set.by_outsider);
            }
            if set.uid.is_some() || set.gid.is_some() {
                transaction.drop_capabilities(id, &mut inode)?;
            }
        }
        if let Some(permissions) = set.permissions {
            inode.permissions = permissions & 0o7777;
            transaction.copy_mode_to_acl(id, &mut inode)?;
        }
        let time = |set: SetTime| match set {
            SetTime::Now => now,
            SetTime::At(time) => time,
        };
        inode.uid = set.uid.unwrap_or(inode.uid);
        inode.gid = set.gid.unwrap_or(inode.gid);
        inode.accessed = set.accessed.map_or(inode.accessed, time);
        inode.modified = set.modified.map_or(inode.modified, time);
        inode.changed = now;
        transaction.put_inode(id, &inode);
        transaction.apply(effect)?;
        Ok(inode.attributes(id))
    }

    /// Clears setuid and setgid before an ordinary user's write. True if it cleared any.
    pub fn drop_privileges(
        &self,
        id: InodeId,
        is_outsider: impl FnOnce(&Attributes) -> bool,
    ) -> Result<bool> {
        let old = self.attributes(id)?;
        let by_outsider = is_outsider(&old);
        if privileges(old.permissions, by_outsider) == 0 {
            return Ok(false);
        }
        let set = SetAttributes { drop_privileges: true, by_outsider, ..Default::default() };
        self.set_attributes(id, &set)?;
        Ok(true)
    }
}

/// The bits that raise the rights of whoever runs the file, or would after one `chmod g+x`.
fn privileges(permissions: u16, by_outsider: bool) -> u16 {
    let group = if by_outsider || permissions & GROUP_EXECUTE != 0 { SET_GROUP_ID } else { 0 };
    permissions & (SET_USER_ID | group)
}
