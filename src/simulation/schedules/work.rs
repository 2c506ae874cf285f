//! What applications do: each operation goes to the filesystem, and if it succeeds, to the model.

use std::ffi::OsString;
use std::rc::Rc;
use std::time::Duration;

use super::model::{Model, Node};
use super::world::{Check, Violation, World, require};
use crate::disk::sim::Digest;
use crate::error::Error as PoolError;
use crate::fs::{
    self, Allocation, InodeId, Kind, NewInode, Owner, ROOT, RenameMode, SetAttributes, XattrMode,
};
use crate::meta::{Key, Records, Table};
use crate::volume::BLOCK_BYTES;

pub const LARGEST_FILE_BYTES: usize = 1 << 20;

impl World {
    /// Adds the state that `change` makes, if the filesystem has done the same.
    pub fn mirror<T>(
        &mut self,
        result: fs::Result<T>,
        change: impl FnOnce(&mut Model, T),
    ) -> Check {
        Digest::note(result.as_ref().map(|_| ()).map_err(fs::Error::errno));
        match result {
            Ok(value) => {
                let mut model = self.model().clone();
                change(&mut model, value);
                let breach = self.model().breach_in(&model);
                require!(Data, breach.is_none(), "a flag did not protect inode {breach:?}");
                self.history.push(model);
                self.tally.add_to("change", 1);
            }
            Err(_) if self.is_excused() => {}
            Err(fs::Error::NotPermitted) if !self.model().with_flags().is_empty() => {
                self.note("refused by a flag", ())
            }
            Err(fs::Error::Pool(PoolError::NoSpace)) if self.is_tight => self.note("pool full", ()),
            Err(fs::Error::Pool(PoolError::ReadOnly)) if self.is_sealed() => {}
            Err(error @ fs::Error::Pool(PoolError::Damaged(_))) => {
                return Err(Violation::Data(format!("a change failed: {error:?}")));
            }
            Err(error) => return Err(Violation::Conduct(format!("a change failed: {error:?}"))),
        }
        Ok(())
    }

    pub fn is_sealed(&self) -> bool {
        self.rig.pool.volume().settings().superparity.locks_files()
    }

    pub fn choose(&mut self, kind: Kind) -> Option<InodeId> {
        let ids = self.model().of_kind(kind);
        self.rng.choice(ids)
    }

    fn noise(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        if !self.one_in(20) {
            self.rng.fill(&mut bytes);
            self.thin_noise(&mut bytes);
        }
        bytes
    }

    /// An offset and a length, of every size that the write path treats differently.
    pub fn choose_range(&mut self, size: usize) -> (usize, usize) {
        let long = if self.is_tight { 800_000 } else { 300_000 };
        let longest = [1500, 5000, 5000, 30_000, 30_000, long][self.rng.usize(..6)];
        let mut length = self.rng.usize(1..=longest);
        let mut offset = match self.rng.u8(..8) {
            0..2 => size,
            2 => size + self.rng.usize(..40_000),
            _ => self.rng.usize(..=size),
        };
        if self.rng.bool() {
            (offset, length) =
                (offset - offset % BLOCK_BYTES, length.next_multiple_of(BLOCK_BYTES));
        }
        (offset.min(LARGEST_FILE_BYTES - length), length)
    }

    pub fn change_contents(&mut self) -> Check {
        let Some(id) = self.choose(Kind::File) else { return self.create(Kind::File) };
        let (before, changes) = (self.rig.fs.attributes(id).ok(), self.tally.count("change"));
        let refusals = self.tally.count("pool full");
        self.change_file(id)?;
        if self.tally.count("pool full") == refusals || self.tally.count("change") > changes {
            return Ok(());
        }
        let (fs, bytes) = (&self.rig.fs, &self.model().0[&id].bytes);
        let is_unchanged = fs.attributes(id).ok() == before
            && fs.read(id, 0, usize::MAX).is_ok_and(|found| found == bytes);
        require!(Data, is_unchanged || self.is_excused(), "a refused call changed inode {id}");
        Ok(())
    }

    fn change_file(&mut self, id: InodeId) -> Check {
        let (rig, size) = (self.rig.clone(), self.model().0[&id].bytes.len());
        let (offset, length) = self.choose_range(size);
        let end = offset + length;
        match self.rng.u8(..19) {
            0..2 => {
                self.note("truncate", (id, offset));
                let set = SetAttributes { size_bytes: Some(offset as u64), ..Default::default() };
                let result = rig.fs.set_attributes(id, &set);
                self.mirror(result, |model, _| model.edit(id).bytes.resize(offset, 0))
            }
            2 => {
                self.note("punch", (id, offset, length));
                let result =
                    rig.fs.allocate(id, offset as u64, length as u64, Allocation::PunchHole);
                let hole = offset.min(size)..end.min(size);
                self.mirror(result, |model, ()| model.edit(id).bytes[hole].fill(0))
            }
            3 => {
                self.note("preallocate", (id, offset, length));
                let how = Allocation::Reserve { keep_size: false };
                let result = rig.fs.allocate(id, offset as u64, length as u64, how);
                self.mirror(result, |model, ()| model.edit(id).bytes.resize(size.max(end), 0))
            }
            4 => (0..self.rng.u8(2..12)).try_for_each(|_| {
                let offset = self.rng.usize(..=size / BLOCK_BYTES) * BLOCK_BYTES;
                self.write(id, offset, BLOCK_BYTES)
            }),
            5 => {
                self.note("zero", (id, offset, length));
                let how = Allocation::ZeroRange { keep_size: false };
                let result = rig.fs.allocate(id, offset as u64, length as u64, how);
                self.mirror(result, |model, ()| {
                    let bytes = &mut model.edit(id).bytes;
                    bytes.resize(size.max(end), 0);
                    bytes[offset..end].fill(0);
                })
            }
            // All over the pool, which is when overwrites are deferred.
            6 => (0..self.rng.u8(10..40)).try_for_each(|_| {
                let id = self.choose(Kind::File).unwrap_or(id);
                let offset = self.rng.usize(..=self.model().0[&id].bytes.len());
                self.write(id, offset.min(LARGEST_FILE_BYTES - 100), 100)
            }),
            // A little with each commit, which gets a file a window.
            7 => (0..self.rng.u8(2..8)).try_for_each(|_| {
                let (size, length) = (self.model().0[&id].bytes.len(), self.rng.usize(1..60_000));
                self.write(id, size.min(LARGEST_FILE_BYTES - length), length)?;
                self.sync()
            }),
            _ => self.write(id, offset, length),
        }
    }

    pub fn write(&mut self, id: InodeId, offset: usize, length: usize) -> Check {
        self.note("write", (id, offset, length));
        let data = self.noise(length);
        self.mirror(self.rig.fs.write(id, offset as u64, &data), |model, ()| {
            let bytes = &mut model.edit(id).bytes;
            bytes.resize(bytes.len().max(offset + length), 0);
            bytes[offset..offset + length].copy_from_slice(&data);
        })
    }

    /// A directory, and a name that it does not have.
    fn new_name(&mut self) -> (InodeId, OsString) {
        (self.choose(Kind::Directory).unwrap_or(ROOT), format!("{:x}", self.rng.u64(..)).into())
    }

    fn create(&mut self, kind: Kind) -> Check {
        let (parent, name) = self.new_name();
        self.note("create", (parent, &name, kind));
        let mut node = Node::new(kind, 0o777);
        let result = if kind == Kind::Symlink {
            let target = "t".repeat(self.rng.usize(1..4000));
            node.bytes = target.clone().into();
            self.rig.fs.symlink(parent, &name, target.as_ref(), Owner::default())
        } else {
            self.rig.fs.create(parent, &name, NewInode::new(kind, 0o777, Owner::default()))
        };
        let created = result.as_ref().map(|attributes| attributes.inode).ok();
        self.mirror(result, |model, attributes| {
            model.edit(parent).shape.entries.insert(name, attributes.inode);
            model.0.insert(attributes.inode, Rc::new(node));
        })?;
        let Some(id) = created.filter(|_| kind == Kind::File) else { return Ok(()) };
        let (_, length) = self.choose_range(0);
        self.write(id, 0, length)
    }

    pub fn change_names(&mut self) -> Check {
        let (rig, names) = (self.rig.clone(), self.model().names());
        let Some((parent, name, id)) = self.rng.choice(names) else {
            return self.create(Kind::File);
        };
        let kind = self.model().0[&id].shape.kind;
        match self.rng.u8(..14) {
            0 => self.create(Kind::Directory),
            1 => self.create(Kind::Symlink),
            2..5 => self.remove(parent, name, id),
            5..7 => self.rename(parent, name, id),
            7 if kind == Kind::File => {
                let (parent, name) = self.new_name();
                self.note("link", (id, parent, &name));
                self.mirror(rig.fs.link(id, parent, &name), |model, _| {
                    model.edit(parent).shape.entries.insert(name, id);
                })
            }
            8 if kind != Kind::Symlink => {
                let permissions = self.rng.u16(..0o1000);
                self.note("chmod", id);
                let set = SetAttributes { permissions: Some(permissions), ..Default::default() };
                let result = rig.fs.set_attributes(id, &set);
                self.mirror(result, |model, _| model.edit(id).shape.permissions = permissions)
            }
            9..11 if kind != Kind::Symlink => {
                let name = OsString::from(format!("user.{}", self.rng.u8(..3)));
                let length = self.rng.usize(..12_000);
                self.note("set xattr", (id, &name, length));
                self.set_xattr(id, name, length)
            }
            _ => self.create(Kind::File),
        }
    }

    pub fn set_xattr(&mut self, id: InodeId, name: OsString, length: usize) -> Check {
        let value = self.noise(length);
        self.mirror(self.rig.fs.set_xattr(id, &name, &value, XattrMode::Any), |model, ()| {
            model.edit(id).shape.xattrs.insert(name, value);
        })
    }

    pub fn remove(&mut self, parent: InodeId, name: OsString, id: InodeId) -> Check {
        let shape = &self.model().0[&id].shape;
        let result = match shape.kind {
            Kind::Directory if !shape.entries.is_empty() => return Ok(()),
            Kind::Directory => self.rig.fs.remove_directory(parent, &name),
            _ => self.rig.fs.unlink(parent, &name),
        };
        self.note("delete", (parent, &name, id));
        let refused = matches!(result, Err(fs::Error::Pool(PoolError::NoSpace)));
        let may_refuse = self.is_excused() || !self.snapshots.is_empty();
        require!(Conduct, !refused || may_refuse, "a delete failed for lack of space");
        self.mirror(result, |model, ()| {
            model.edit(parent).shape.entries.remove(&name);
            model.drop_if_nameless(id);
        })
    }

    fn rename(&mut self, parent: InodeId, name: OsString, id: InodeId) -> Check {
        let is_file = |id: &InodeId| self.model().0[id].shape.kind == Kind::File;
        let mut victims = self.model().names();
        victims.retain(|(.., other)| *other != id && is_file(other) && is_file(&id));
        let (new_parent, new_name) = match self.rng.choice(victims).filter(|_| self.rng.bool()) {
            Some((parent, name, _)) => (parent, name),
            None => self.new_name(),
        };
        if self.model().is_within(new_parent, id) {
            return Ok(());
        }
        self.note("rename", (parent, &name, new_parent, &new_name));
        let result = self.rig.fs.rename(parent, &name, new_parent, &new_name, RenameMode::Replace);
        self.mirror(result, |model, ()| {
            model.edit(parent).shape.entries.remove(&name);
            if let Some(replaced) = model.edit(new_parent).shape.entries.insert(new_name, id) {
                model.drop_if_nameless(replaced);
            }
        })
    }

    pub fn read(&mut self) -> Check {
        let Some(id) = self.choose(Kind::File) else { return Ok(()) };
        let node = self.model().0[&id].clone();
        let (offset, length) = self.choose_range(node.bytes.len());
        self.note("read", (id, offset, length));
        let size = node.bytes.len();
        let expected = &node.bytes[offset.min(size)..(offset + length).min(size)];
        match self.rig.fs.read(id, offset as u64, length) {
            Ok(bytes) => require!(Data, bytes == expected, "read wrong bytes from inode {id}"),
            Err(error) => require!(Data, self.is_excused(), "cannot read inode {id}: {error:?}"),
        }
        Ok(())
    }

    pub fn check_all(&mut self) -> Check {
        let now = &self.history[self.history.len() - 1..];
        let live = Model::observe(&self.rig.fs).map(|found| found.difference(now));
        match live.and_then(|live| Ok(live.or(self.snapshots.judge(&self.rig.fs)?))) {
            Ok(Some(difference)) => Err(Violation::Data(format!("the open pool {difference}"))),
            Ok(None) => Ok(()),
            Err(_) if self.is_excused() => Ok(()),
            Err(error) => Err(Violation::Data(format!("cannot read everything: {error:?}"))),
        }
    }

    pub fn sync(&mut self) -> Check {
        self.note("sync", ());
        match self.rig.fs.sync() {
            Ok(()) => self.acknowledge(),
            Err(error) => require!(Data, self.is_excused(), "a sync failed: {error:?}"),
        }
        let copies = self.rig.pool.disks().holders().len();
        let has_enough = copies + self.unsound.len() > self.least_tolerance;
        require!(Data, has_enough || self.is_excused(), "a sync left {copies} copies of metadata");
        Ok(())
    }

    pub fn pass_time(&mut self) -> Check {
        let (beats, seconds) = (self.rng.u32(1..12), self.rng.u64(..3));
        self.note("pass time", (beats, seconds));
        self.host.advance(Duration::from_secs(seconds));
        for _ in 0..beats {
            self.rig.beat();
        }
        // A change is durable within two seconds, whether or not anybody asks.
        if seconds == 2 && !self.is_excused() {
            self.acknowledge();
        }
        Ok(())
    }

    /// Empties the filesystem, which must leave no block in use.
    pub fn delete_everything(&mut self) -> Check {
        if self.is_sealed() {
            return Ok(());
        }
        self.delete_snapshots()?;
        self.set_compression(Default::default())?;
        self.model()
            .with_flags()
            .into_iter()
            .try_for_each(|id| self.set_flags(id, fs::Flags::NONE))?;
        while self.model().0.len() > 1 {
            let mut names = self.model().names().into_iter();
            names.try_for_each(|(parent, name, id)| {
                // No crash comes, so no earlier state is needed.
                self.acknowledge();
                self.remove(parent, name, id)
            })?;
        }
        self.sync()?;
        self.rig.settle();
        let ledger = self.rig.pool.volume().ledger();
        require!(Conduct, ledger.capacity_blocks == 0, "space leaked: {ledger:?}");
        use Table::*;
        for table in [
            Stale,
            Damage,
            Recheck,
            Garbage,
            FreeStripes,
            Gap,
            Stripe,
            Owner,
            Extent,
            Entry,
            Deferred,
            Xattr,
            Symlink,
            Orphan,
            Snapshot,
            Changed,
            Share,
            Released,
            Chunk,
        ] {
            // The root may have attributes.
            let from = Key::new(table, if table == Xattr { ROOT + 1 } else { 0 }, 0);
            let left = self.rig.pool.volume().scan(from.to_end_of_table(), 1);
            require!(Conduct, left == Ok(Vec::new()), "a record leaked: {left:?}");
        }
        Ok(())
    }
}
