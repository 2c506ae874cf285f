//! Cloning a file or a tree out of a snapshot, in small steps.
//!
//! It is built in a private directory, the scaffold, and gets its name by one rename once it is
//! whole. A crash leaves at most the scaffold, whose name says what it is.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use parking_lot::MutexGuard;

use super::{in_snapshot, require_live};
use crate::error::Error as PoolError;
use crate::fs::{
    Act, Attributes, Entry, Error, Filesystem, InodeId, Kind, NewInode, Owner, ROOT, RenameMode,
    Result, SetAttributes, SetTime, XattrMode,
};
use crate::runs::Runs;
use crate::volume::SnapshotId;

const SCAFFOLD_PREFIX: &str = "twillfs-unfinished-restore-";
const ENTRY_BATCH: usize = 256;

enum Task {
    /// Makes the missing directory at this index of the path, or else the top of the copy.
    Descend {
        depth: usize,
        parent: InodeId,
    },
    Make {
        original: InodeId,
        parent: InodeId,
        name: OsString,
    },
    List {
        original: InodeId,
        copy: InodeId,
        after: u64,
    },
    Fill {
        original: InodeId,
        copy: InodeId,
        offset: u64,
        size_bytes: u64,
    },
    /// Comes last, since filling changes the times and drops file capabilities.
    Dress {
        original: InodeId,
        copy: InodeId,
    },
}

/// Call `build` until it is done, and then `publish`. Whether or not those succeed, end by calling
/// `clear` until it is done.
pub struct Restore<'a> {
    filesystem: &'a Filesystem,
    /// What is to be made: each missing directory, and last the copy. Each has the inode that it
    /// takes after, but for the directories of a path that the snapshot does not have.
    path: Vec<(OsString, Option<InodeId>)>,
    /// The last directory on the way that exists.
    parent: InodeId,
    owner: Owner,
    scaffold: (InodeId, Entry),
    tasks: Vec<Task>,
    /// The copies of the files that have several names.
    copies: BTreeMap<InodeId, InodeId>,
    /// The inodes that it has made, any of which somebody may have looked at half made.
    made: Runs,
    /// What `clear` has yet to remove, each with its directory. A cookie is how far it has listed.
    debris: Vec<(InodeId, Entry)>,
    buffer: Vec<u8>,
    names_made: u64,
    /// How many landings there had been when it began.
    landings: u64,
}

impl<'a> Restore<'a> {
    /// Paths are names from the root. `owner` gets the directories that take after none.
    pub fn begin(
        filesystem: &'a Filesystem,
        snapshot: SnapshotId,
        from: &[OsString],
        to: &[OsString],
        owner: Owner,
    ) -> Result<Restore<'a>> {
        let landings = filesystem.between_landings()?;
        let (mut originals, mut top) = (Vec::new(), in_snapshot(ROOT, snapshot));
        for name in from {
            top = filesystem.lookup(top, name)?.inode;
            originals.push(top);
        }
        let (mut parent, mut existing) = (ROOT, 0);
        loop {
            match filesystem.lookup(parent, to.get(existing).ok_or(Error::Exists)?) {
                Ok(found) => parent = require_live(found.inode).map(|()| found.inode)?,
                Err(Error::NotFound) => break,
                Err(error) => return Err(error),
            }
            existing += 1;
        }
        let model = |depth: usize| match depth + 1 == to.len() {
            true => Some(top),
            false => originals.get(depth).copied().filter(|_| from.starts_with(&to[..=depth])),
        };
        let path = (existing..to.len()).map(|depth| (to[depth].clone(), model(depth))).collect();

        filesystem.flags(parent)?.permit(Act::Append)?;
        // An append-only directory would never let the scaffold go.
        let mut holder = parent;
        while filesystem.flags(holder)?.permit(Act::Alter).is_err() {
            if holder == ROOT {
                return Err(Error::NotPermitted);
            }
            holder = filesystem.lookup(holder, "..".as_ref())?.inode;
        }
        let name = format!("{SCAFFOLD_PREFIX}{:016x}", filesystem.volume.host().random());
        let new = NewInode::new(Kind::Directory, 0o700, owner);
        let inode = filesystem.create(holder, name.as_ref(), new)?.inode;
        filesystem.invalidate(|stale| stale.entry(holder, name.as_ref()));
        let scaffold = (holder, Entry { name: name.into(), inode, kind: new.kind, cookie: 0 });
        Ok(Restore {
            filesystem,
            path,
            parent,
            owner,
            tasks: vec![Task::Descend { depth: 0, parent: inode }],
            copies: BTreeMap::new(),
            made: (inode..inode + 1).into(),
            debris: vec![scaffold.clone()],
            scaffold,
            buffer: Vec::new(),
            names_made: 0,
            landings: *landings,
        })
    }

    /// The name of the directory that `begin` added, and `clear` removes.
    pub fn scaffold(&self) -> &OsStr {
        &self.scaffold.1.name
    }

    pub fn names_made(&self) -> u64 {
        self.names_made
    }

    /// Held for each step. After a landing, the copies' numbers may be those of received files.
    fn undisturbed(&self) -> Result<MutexGuard<'a, u64>> {
        let landings = self.filesystem.between_landings()?;
        if *landings != self.landings {
            let reason = "a received snapshot has replaced the files meanwhile; restore again";
            return Err(PoolError::Refused(reason.into()).into());
        }
        Ok(landings)
    }

    /// Does one step. False if none was left.
    pub fn build(&mut self) -> Result<bool> {
        let (filesystem, _steady) = (self.filesystem, self.undisturbed()?);
        match self.tasks.pop() {
            None => return Ok(false),
            Some(Task::Descend { depth, parent }) => self.descend(depth, parent)?,
            Some(Task::Make { original, parent, name }) => self.make(original, parent, &name)?,
            Some(Task::List { original, copy, after }) => {
                let entries = filesystem.read_directory(original, after, ENTRY_BATCH)?;
                filesystem.prefetch_inodes(&entries);
                let rest = |last: &Entry| Task::List { original, copy, after: last.cookie };
                self.tasks.extend(entries.last().map(rest));
                let make = |entry: Entry| Task::Make {
                    original: entry.inode,
                    parent: copy,
                    name: entry.name,
                };
                self.tasks.extend(entries.into_iter().rev().map(make));
            }
            Some(Task::Fill { size_bytes, offset, .. }) if offset >= size_bytes => {}
            Some(Task::Fill { original, copy, offset, size_bytes }) => {
                let (from, to) = ((original, offset), (copy, offset));
                let offset =
                    match filesystem.copy_step(from, to, size_bytes - offset, &mut self.buffer)? {
                        0 => {
                            return Err(PoolError::inconsistent(
                                "a file in a snapshot ends before its size",
                            )
                            .into());
                        }
                        copied => offset + copied,
                    };
                self.tasks.push(Task::Fill { original, copy, offset, size_bytes });
            }
            Some(Task::Dress { original, copy }) => {
                self.dress(&filesystem.attributes(original)?, copy)?
            }
        }
        Ok(true)
    }

    fn descend(&mut self, depth: usize, parent: InodeId) -> Result<()> {
        let (name, model) = self.path[depth].clone();
        if let Some(original) = model.filter(|_| depth + 1 == self.path.len()) {
            return self.make(original, parent, &name);
        }
        let new = NewInode::new(Kind::Directory, 0o755, self.owner);
        let copy = self.filesystem.create(parent, &name, new)?.inode;
        self.made.insert(copy..copy + 1);
        self.tasks.extend(model.map(|original| Task::Dress { original, copy }));
        self.tasks.push(Task::Descend { depth: depth + 1, parent: copy });
        Ok(())
    }

    fn make(&mut self, original: InodeId, parent: InodeId, name: &OsStr) -> Result<()> {
        let filesystem = self.filesystem;
        self.names_made += 1;
        if let Some(&copy) = self.copies.get(&original) {
            return filesystem.link(copy, parent, name).map(drop);
        }
        let Attributes { kind, device, links, size_bytes, .. } = filesystem.attributes(original)?;
        let made = if kind == Kind::Symlink {
            filesystem.symlink(parent, name, &filesystem.read_link(original)?, self.owner)
        } else {
            filesystem.create(
                parent,
                name,
                NewInode { device, ..NewInode::new(kind, 0o700, self.owner) },
            )
        };
        let copy = made?.inode;
        self.made.insert(copy..copy + 1);
        if kind != Kind::Directory && links > 1 {
            self.copies.insert(original, copy);
        }
        self.tasks.push(Task::Dress { original, copy });
        match kind {
            Kind::Directory => self.tasks.push(Task::List { original, copy, after: 0 }),
            Kind::File => self.tasks.push(Task::Fill { original, copy, offset: 0, size_bytes }),
            _ => {}
        }
        Ok(())
    }

    fn dress(&self, original: &Attributes, copy: InodeId) -> Result<()> {
        let filesystem = self.filesystem;
        for inherited in filesystem.list_xattrs(copy)? {
            filesystem.remove_xattr(copy, &inherited)?;
        }
        let set = SetAttributes {
            permissions: Some(original.permissions),
            uid: Some(original.uid),
            gid: Some(original.gid),
            accessed: Some(SetTime::At(original.accessed)),
            modified: Some(SetTime::At(original.modified)),
            ..SetAttributes::default()
        };
        filesystem.set_attributes(copy, &set)?;
        for name in filesystem.list_xattrs(original.inode)? {
            let value = filesystem.get_xattr(original.inode, &name)?;
            filesystem.set_xattr(copy, &name, &value, XattrMode::Any)?;
        }
        Ok(())
    }

    /// Fails if the name was taken meanwhile.
    pub fn publish(&self) -> Result<()> {
        assert!(self.tasks.is_empty(), "a restore is published only once it is whole");
        let (filesystem, _steady) = (self.filesystem, self.undisturbed()?);
        let (scaffold, parent, name) = (self.scaffold.1.inode, self.parent, &self.path[0].0);
        self.invalidate_made()?;
        let top = filesystem.lookup(scaffold, name)?.inode;
        filesystem.rename(scaffold, name, parent, name, RenameMode::NoReplace)?;
        filesystem.invalidate(|stale| {
            stale.inode(top);
            stale.entry(scaffold, name);
            stale.entry(parent, name);
        });
        Ok(())
    }

    fn invalidate_made(&self) -> Result<()> {
        let filesystem = self.filesystem;
        filesystem.invalidate(|stale| {
            for id in self.made.iter().flatten().filter(|id| stale.inode(*id)) {
                let mut after = 0;
                loop {
                    let entries = match filesystem.read_directory(id, after, ENTRY_BATCH) {
                        Err(Error::NotDirectory | Error::Stale) => break,
                        entries => entries?,
                    };
                    let Some(last) = entries.last() else { break };
                    after = last.cookie;
                    entries.iter().for_each(|entry| stale.name(id, &entry.name));
                }
            }
            Ok(())
        })
    }

    /// Removes a little of the scaffold. False if none was left.
    pub fn clear(&mut self) -> Result<bool> {
        let (filesystem, _steady) = (self.filesystem, self.undisturbed()?);
        let Some((parent, entry)) = self.debris.pop() else { return Ok(false) };
        let id = entry.inode;
        if entry.kind == Kind::Directory {
            let inside = filesystem.read_directory(id, entry.cookie, ENTRY_BATCH)?;
            if let Some(last) = inside.last() {
                self.debris.push((parent, Entry { cookie: last.cookie, ..entry }));
                self.debris.extend(inside.into_iter().map(|one| (id, Entry { cookie: 0, ..one })));
                return Ok(true);
            }
            filesystem.remove_directory(parent, &entry.name)?;
        } else {
            filesystem.unlink(parent, &entry.name)?;
        }
        let cache = filesystem.cache();
        if id == self.scaffold.1.inode || cache.expire_attributes(parent) {
            filesystem.invalidate(|stale| stale.entry(parent, &entry.name));
        }
        // One that the cache has is left for that to forget.
        if !cache.expire_attributes(id) {
            filesystem.forget(id)?;
        }
        Ok(true)
    }
}
