//! Schedules that also roll back, restore, compare snapshots by name and set inode flags.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::model::Model;
use super::world::{Action, Check, Tally, Violation, World, require};
use crate::disk::sim::SimHost;
use crate::error::Error as PoolError;
use crate::fs::transfer::Failure;
use crate::fs::{self, Cache, Flags, InodeId, Kind, Owner, ROOT, Restore};

pub fn run(seed: u64) -> Check<Tally> {
    let mut world = World::new(seed, None);
    world.shares = (true, seed % 2 == 1);
    let actions: [(u32, Action); 13] = [
        (30, World::change_contents),
        (20, World::change_names),
        (4, World::sync),
        (4, World::pass_time),
        (4, World::harm),
        (2, World::bring_back),
        (2, World::start_job),
        (2, World::mend),
        (3, World::plan_crash),
        (6, World::roll_back),
        (4, World::restore),
        (4, World::diff),
        (5, World::change_flags),
    ];
    world.take_steps(&actions, 30..=90)?;
    world.finish()?;
    Ok(world.tally)
}

/// Stops the machine so many calls after a landing has begun.
struct StopInLanding(Arc<SimHost>, u64);

impl Cache for StopInLanding {
    fn expect_landing(&self, _: bool) {
        self.0.stop_after(self.1);
    }
}

impl World {
    fn roll_back(&mut self) -> Check {
        let Some((id, wanted)) = self.choose_snapshot() else { return Ok(()) };
        self.sync()?;
        if self.is_excused() {
            return Ok(());
        }
        let (before, keeper) = (self.model().clone(), format!("{:x}", self.rng.u64(..)));
        self.note("roll back", (id, &keeper));
        self.snapshots.expect(&keeper, before.clone());
        let calls = self.rng.u64(..25);
        match self.rng.u8(..3) {
            0 => self.plan_crash()?,
            1 => self.rig.fs.attach_cache(Arc::new(StopInLanding(self.host.clone(), calls))),
            _ => {}
        }
        let rolled_back = self.rig.fs.roll_back(id, &keeper, &());
        self.rig.fs.attach_cache(Arc::new(()));
        match rolled_back {
            Ok(kept_in) => {
                let kept = kept_in.map_or(&wanted, |name| self.snapshots.confirm(&name));
                require!(Data, *kept == before, "a rollback did not keep the files from before");
                self.history = vec![wanted];
            }
            Err(_) if self.is_excused() => {
                let is_landing = self.rig.pool.volume().is_landing();
                self.note(if is_landing { "crash in a rollback" } else { "crash before one" }, ());
                self.history.push(wanted.clone());
                self.crash()?;
                let is_kept = self.snapshots.has(&before);
                let is_whole = *self.model() == before || (*self.model() == wanted && is_kept);
                require!(
                    Data,
                    is_whole,
                    "a rollback is half done, or has lost the files from before"
                );
            }
            Err(Failure::Pool(fs::Error::Pool(PoolError::NoSpace))) if self.is_tight => {}
            Err(Failure::Pool(fs::Error::Pool(PoolError::ReadOnly))) if self.is_sealed() => {}
            Err(failure) => return Err(Violation::Conduct(format!("no rollback: {failure:?}"))),
        }
        self.check_all()
    }

    /// A crash may leave the state after any step, and only the last but one has the copy's name.
    fn restore(&mut self) -> Check {
        let Some((snapshot, old)) = self.choose_snapshot() else { return Ok(()) };
        let Some((name, &original)) = self.rng.choice(&old.0[&ROOT].shape.entries) else {
            return Ok(());
        };
        let (rig, copy) = (self.rig.clone(), OsString::from(format!("{:x}", self.rng.u64(..))));
        let (from, to, before) = ([name.clone()], [copy.clone()], self.model().clone());
        self.host.cancel_stop();
        self.note("restore", (snapshot, &from, &to));
        let mut restore = match Restore::begin(&rig.fs, snapshot, &from, &to, Owner::default()) {
            Ok(restore) => restore,
            Err(error) => return self.mirror::<()>(Err(error), |_, _| ()),
        };
        let mut has_more = self.follow(Ok(true))?;
        while has_more == Some(true) {
            let is_early = self.model().0[&ROOT].shape.entries.contains_key(&copy);
            require!(Data, !is_early, "a restore has its name before it is whole");
            has_more = self.follow(restore.build())?;
        }
        let is_published = has_more.is_some() && self.follow(restore.publish())?.is_some();
        while !self.host.has_stopped() {
            match self.follow(restore.clear())? {
                Some(true) => {}
                Some(false) => {
                    return self
                        .judge_restore(&before, is_published.then_some((&copy, &old, original)));
                }
                None => break,
            }
        }
        self.note("crash in a restore", ());
        Ok(())
    }

    /// Takes the state after a step into the history, and at times commits it. The machine stops
    /// only then, since a state can be read only while it runs.
    fn follow<T>(&mut self, step: fs::Result<T>) -> Check<Option<T>> {
        let observed = Model::observe(&self.rig.fs);
        self.mirror(observed, |model, found| *model = found)?;
        if self.one_in(6) {
            if self.rng.bool() {
                self.host.stop_after(self.rng.u64(..12));
            }
            self.sync()?;
            if !self.host.has_stopped() {
                self.host.cancel_stop();
            }
        }
        match step {
            Ok(value) => Ok(Some(value)),
            Err(error) => self.mirror::<()>(Err(error), |_, _| ()).map(|()| None),
        }
    }

    fn judge_restore(&self, before: &Model, copy: Option<(&OsString, &Model, InodeId)>) -> Check {
        let mut rest = self.model().clone();
        if let Some((name, old, original)) = copy.filter(|_| !self.is_excused()) {
            let id = rest.edit(ROOT).shape.entries.remove(name);
            let is_whole = id.is_some_and(|id| rest.is_copy(id, old, original));
            require!(Data, is_whole, "a restored tree differs from the snapshot's");
        }
        let is_kept = before.0.iter().all(|(id, node)| rest.0.get(id) == Some(node));
        require!(Data, is_kept || self.is_excused(), "a restore changed other files");
        Ok(())
    }

    /// Each file that came, went or has other contents is listed under one of its paths.
    fn diff(&mut self) -> Check {
        let Some((from, old)) = self.choose_snapshot() else { return Ok(()) };
        self.sync()?;
        let other = self.choose_snapshot().filter(|_| self.rng.bool());
        let (to, new) = other.map_or((None, self.model().clone()), |(id, model)| (Some(id), model));
        self.note("diff", (from, to));
        let mut listed = BTreeSet::new();
        let done = self.rig.fs.diff(from, to, |difference| {
            listed.extend(difference.old_path.into_iter().chain([difference.path]));
            true
        });
        if self.is_excused() {
            return Ok(());
        }
        require!(Data, done.is_ok(), "no diff: {done:?}");
        let paths = [paths(&old, ROOT, Path::new("/")), paths(&new, ROOT, Path::new("/"))].concat();
        let bytes = |model: &Model, id| model.0.get(id).map(|node| node.bytes.clone());
        for (id, path) in paths.iter().filter(|(id, _)| bytes(&old, id) != bytes(&new, id)) {
            let is_listed = paths.iter().any(|(other, path)| other == id && listed.contains(path));
            require!(Data, is_listed, "diff leaves out {path:?}: {listed:?}");
        }
        let is_known = |path: &PathBuf| paths.iter().any(|(_, other)| other == path);
        require!(Data, listed.iter().all(is_known), "diff makes up a path: {listed:?}");
        Ok(())
    }

    fn change_flags(&mut self) -> Check {
        let kind = if self.one_in(4) { Kind::Directory } else { Kind::File };
        let Some(id) = self.choose(kind) else { return Ok(()) };
        let has_flags = self.model().0[&id].shape.flags != Flags::NONE;
        let flags = Flags { immutable: self.rng.bool(), append_only: self.rng.bool() };
        self.set_flags(id, if has_flags { Flags::NONE } else { flags })
    }

    pub fn set_flags(&mut self, id: InodeId, flags: Flags) -> Check {
        self.note("chattr", (id, flags));
        self.mirror(self.rig.fs.set_flags(id, flags), |model, ()| {
            model.edit(id).shape.flags = flags
        })
    }
}

/// `id` and all below it.
fn paths(model: &Model, id: InodeId, path: &Path) -> Vec<(InodeId, PathBuf)> {
    let below = model.0[&id].shape.entries.iter();
    let below = below.flat_map(|(name, &child)| paths(model, child, &path.join(name)));
    below.chain([(id, path.to_owned())]).collect()
}
