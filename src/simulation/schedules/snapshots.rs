//! Snapshots and clones in a schedule. The model keeps a plain copy for each snapshot, and no crash
//! may change a byte of one.

use std::collections::{BTreeMap, BTreeSet};

use super::model::Model;
use super::work::LARGEST_FILE_BYTES;
use super::world::{Check, Violation, World, require};
use crate::error::Error as PoolError;
use crate::fs::{self, Filesystem, InodeId, Kind, ROOT, SNAPSHOT_DIRECTORY, in_snapshot};
use crate::volume::{BLOCK_BYTES, Interval, SnapshotId};

const MOST_SNAPSHOTS: usize = 5;

/// By name.
#[derive(Default)]
pub struct Snapshots {
    kept: BTreeMap<String, Model>,
    /// Taking or deleting these failed, so a restart may find them or not.
    in_doubt: BTreeSet<String>,
}

impl Snapshots {
    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    /// The pool may come to have a snapshot of this name.
    pub fn expect(&mut self, name: &str, model: Model) {
        self.kept.insert(name.to_owned(), model);
        self.in_doubt.insert(name.to_owned());
    }

    /// The pool has said that it has this one.
    pub fn confirm(&mut self, name: &str) -> &Model {
        self.in_doubt.remove(name);
        &self.kept[name]
    }

    pub fn has(&self, model: &Model) -> bool {
        self.kept.values().any(|kept| kept == model)
    }

    /// Requires that the pool has these and no others, each exactly as it was.
    pub fn judge(&self, filesystem: &Filesystem) -> fs::Result<Option<String>> {
        let listed = filesystem.read_directory(SNAPSHOT_DIRECTORY, 0, usize::MAX)?;
        for name in self.kept.keys().filter(|name| !self.in_doubt.contains(*name)) {
            if !listed.iter().any(|entry| entry.name == **name) {
                return Ok(Some(format!("lacks the snapshot {name}")));
            }
        }
        for entry in listed {
            let name = entry.name.to_string_lossy();
            let Some(kept) = self.kept.get(&*name) else {
                return Ok(Some(format!("has a snapshot {name} that it should not")));
            };
            let found = Model::observe_from(filesystem, entry.inode)?;
            if let Some(difference) = found.difference(std::slice::from_ref(kept)) {
                return Ok(Some(format!("has a snapshot {name} that {difference}")));
            }
        }
        Ok(None)
    }

    /// What a writable mount has shown must stay.
    pub fn settle(&mut self, filesystem: &Filesystem) {
        self.in_doubt.clear();
        self.kept.retain(|name, _| filesystem.volume().snapshot_named(name).is_some());
    }
}

impl World {
    pub fn choose_snapshot(&mut self) -> Option<(SnapshotId, Model)> {
        let snapshot = self.rng.choice(self.rig.pool.volume().snapshots())?;
        Some((snapshot.id, self.snapshots.kept[&snapshot.label.name].clone()))
    }

    pub fn take_snapshot(&mut self) -> Check {
        if self.rig.pool.volume().snapshot_count() >= MOST_SNAPSHOTS {
            return self.delete_snapshot();
        }
        let name = format!("{:x}", self.rng.u64(..));
        self.note("take a snapshot", &name);
        let taken = self.rig.fs.take_snapshot(self.rig.fs.new_label(&name, None));
        if taken.is_ok() || self.is_excused() {
            self.snapshots.kept.insert(name.clone(), self.model().clone());
        }
        if taken.is_ok() {
            self.acknowledge();
            return Ok(());
        }
        self.snapshots.in_doubt.insert(name);
        self.mirror(taken, |_, _| ())
    }

    pub fn delete_snapshot(&mut self) -> Check {
        let Some(snapshot) = self.rng.choice(self.rig.pool.volume().snapshots()) else {
            return Ok(());
        };
        self.note("delete a snapshot", &snapshot.label.name);
        match self.rig.fs.delete_snapshot(snapshot.id) {
            Ok(()) => drop(self.snapshots.kept.remove(&snapshot.label.name)),
            Err(fs::Error::Pool(PoolError::ReadOnly)) if self.is_sealed() => {}
            Err(error) => {
                require!(Conduct, self.is_excused(), "cannot delete a snapshot: {error:?}");
                self.snapshots.in_doubt.insert(snapshot.label.name.clone());
            }
        }
        Ok(())
    }

    pub fn delete_snapshots(&mut self) -> Check {
        (0..self.rig.pool.volume().snapshot_count()).try_for_each(|_| self.delete_snapshot())?;
        self.snapshots.settle(&self.rig.fs);
        Ok(())
    }

    /// Copies from a live file or out of a snapshot, as a rule so that blocks are shared.
    pub fn copy(&mut self) -> Check {
        let snapshot = self.choose_snapshot().filter(|_| self.one_in(3));
        let model = snapshot.as_ref().map_or(self.model(), |(_, model)| model).clone();
        let Some(id) = self.rng.choice(model.of_kind(Kind::File)) else { return Ok(()) };
        let (source, original) =
            (snapshot.map_or(id, |(at, _)| in_snapshot(id, at)), &model.0[&id]);
        let Some(target) = self.choose(Kind::File) else { return Ok(()) };
        let (size, target_size) = (original.bytes.len(), self.model().0[&target].bytes.len());
        let (mut from, mut length) =
            if self.rng.bool() { (0, LARGEST_FILE_BYTES) } else { self.choose_range(size) };
        let mut to = if self.rng.bool() { from } else { self.choose_range(target_size).0 };
        if !self.one_in(8) {
            to = to - to % BLOCK_BYTES + from % BLOCK_BYTES;
        }
        length = length.min(size.saturating_sub(from)).min(LARGEST_FILE_BYTES.saturating_sub(to));
        if source == target && from.abs_diff(to) < length {
            return Ok(());
        }
        self.note(
            if source == id { "copy" } else { "copy from a snapshot" },
            (source, from, target, to, length),
        );
        while length > 0 {
            let spots = ((source, from as u64), (target, to as u64));
            let copied = self.rig.fs.copy_step(spots.0, spots.1, length as u64, &mut Vec::new());
            let count = copied.as_ref().map_or(length, |&count| count as usize);
            require!(Conduct, count > 0, "a copy stopped {length} bytes short");
            self.mirror(copied, |model, _| {
                let bytes = &mut model.edit(target).bytes;
                bytes.resize(bytes.len().max(to + count), 0);
                bytes[to..to + count].copy_from_slice(&original.bytes[from..from + count]);
            })?;
            (from, to, length) = (from + count, to + count, length - count);
        }
        Ok(())
    }

    /// Whatever differs between two snapshots must be among the changes that the pool lists.
    pub fn compare_snapshots(&mut self) -> Check {
        let Some((one, other)) = self.choose_snapshot().zip(self.choose_snapshot()) else {
            return Ok(());
        };
        let ((from, old), (to, new)) = if one.0 < other.0 { (one, other) } else { (other, one) };
        self.note("compare snapshots", (from, to));
        let (from, old) = if from == to { (None, Model::default()) } else { (Some(from), old) };
        let limit = self.rng.usize(1..20);
        match self.unlisted_change(Interval { from, to: Some(to) }, &old, &new, limit) {
            Ok(missed) => require!(Data, missed.is_none(), "a change is not listed: {missed:?}"),
            Err(error) => require!(Data, self.is_excused(), "cannot list changes: {error:?}"),
        }
        Ok(())
    }

    fn unlisted_change(
        &self,
        interval: Interval,
        old: &Model,
        new: &Model,
        limit: usize,
    ) -> Result<Option<(InodeId, Option<usize>)>, PoolError> {
        let (volume, mut files) = (self.rig.pool.volume(), vec![ROOT - 1]);
        while let page @ [_, ..] =
            &volume.changed_files(interval, files[files.len() - 1] + 1, limit)?[..]
        {
            files.extend(page);
        }
        for id in BTreeSet::from_iter(old.0.keys().chain(new.0.keys()).copied()) {
            let (old, new) = (old.0.get(&id), new.0.get(&id));
            if old != new && files.binary_search(&id).is_err() {
                return Ok(Some((id, None)));
            }
            let Some(new) = new.filter(|new| new.shape.kind == Kind::File) else { continue };
            let mut runs = vec![0..0; 1];
            while let page @ [_, ..] =
                &volume.changed_blocks(interval, id, runs[runs.len() - 1].end, limit)?[..]
            {
                runs.extend_from_slice(page);
            }
            let old = old.map_or(&[][..], |old| &old.bytes);
            // Past its old end, a file is zeros.
            for (index, block) in new.bytes.chunks(BLOCK_BYTES).enumerate() {
                let was = old.iter().skip(index * BLOCK_BYTES).chain(std::iter::repeat(&0));
                let is_listed = runs.iter().any(|run| run.contains(&(index as u64)));
                if !is_listed && !block.iter().eq(was.take(block.len())) {
                    return Ok(Some((id, Some(index))));
                }
            }
        }
        Ok(None)
    }

    /// In a pool at rest, deleting a snapshot frees just what was said.
    pub fn weigh_snapshot(&mut self) -> Check {
        let rig = self.rig.clone();
        let Some(snapshot) = self.rng.choice(rig.pool.volume().snapshots()) else { return Ok(()) };
        let live_bytes = || {
            rig.settle();
            rig.pool.volume().ledger().live_blocks * BLOCK_BYTES as u64
        };
        let (volume, _) = (rig.pool.volume(), rig.fs.sync());
        let (before, said) = (live_bytes(), volume.bytes_only_in(snapshot.id));
        if self.is_excused() || self.is_sealed() || volume.has_shared_to_free() {
            return Ok(());
        }
        let is_deleted = rig.fs.delete_snapshot(snapshot.id).is_ok() && !self.is_excused();
        self.snapshots.in_doubt.insert(snapshot.label.name.clone());
        let freed = before.saturating_sub(live_bytes());
        if is_deleted && !self.is_excused() && !volume.has_shared_to_free() {
            self.note("weigh a snapshot", (&said, freed));
            // Repacking may free more.
            let is_more = self.compresses && said.as_ref().is_ok_and(|&said| said < freed);
            require!(
                Conduct,
                said == Ok(freed) || is_more,
                "{freed} bytes were freed, not {said:?}"
            );
        }
        Ok(())
    }
}
