//! Schedules whose snapshots go to a second machine, while both are harmed and both crash.

use std::sync::Arc;

use super::model::Model;
use super::world::{Action, Check, Tally, Violation, World, require};
use crate::disk::sim::{DriveId, SimHost};
use crate::fs::transfer::{Order, Terms};
use crate::fs::{Owner, ROOT, in_snapshot};
use crate::pool::{CreateOptions, Options};
use crate::simulation::rig::{Rig, encryption};
use crate::volume::Snapshot;

const TERMS: Terms = Terms { rolls_back: true, lock: None, is_resumable: true };

struct Replica {
    host: Arc<SimHost>,
    drives: Vec<DriveId>,
    rig: Rig,
    /// Each snapshot that it has had, which it must have for ever.
    had: Vec<(String, Model)>,
}

pub fn run(seed: u64) -> Check<Tally> {
    let (mut world, host) = (World::new(seed, None), SimHost::new(seed));
    world.shares.0 = true;
    let drives = Vec::from_iter((0..4).map(|_| host.add_drive(64 << 20)));
    let mut options = CreateOptions::new("evenodd".parse().unwrap());
    options.encryption = seed.is_multiple_of(3).then(encryption);
    let rig = Rig::create(&host, &drives, &options);
    let mut replica = Replica { host, drives, rig, had: Vec::new() };
    let usual: [(u32, Action); 6] = [
        (40, World::change_contents),
        (20, World::change_names),
        (6, World::pass_time),
        (6, World::harm),
        (3, World::start_job),
        (6, World::plan_crash),
    ];
    for _ in 0..8 {
        // With no steps between, a transfer that was cut finds the same snapshots again.
        let steps = if world.one_in(3) { 0..=0 } else { 5..=25 };
        world.take_steps(&usual, steps)?;
        world.replicate(&mut replica)?;
    }
    Ok(world.tally)
}

fn observe(rig: &Rig, snapshot: Option<&Snapshot>) -> Check<Model> {
    let root = snapshot.map_or(ROOT, |snapshot| in_snapshot(ROOT, snapshot.id));
    Model::observe_from(&rig.fs, root).map_err(|error| Violation::Data(format!("{error:?}")))
}

impl World {
    fn replicate(&mut self, replica: &mut Replica) -> Check {
        let (source, all) = (self.rig.clone(), self.rig.pool.volume().snapshots());
        let shared =
            all.iter().rposition(|at| replica.rig.fs.snapshot_with(at.label.guid).is_some());
        let Some(next) = all.get(shared.map_or(0, |index| index + 1)) else { return Ok(()) };
        if self.one_in(8) {
            let (name, owner) = (format!("{:x}", self.rng.u64(..)), Owner::default());
            replica.rig.fs.symlink(ROOT, name.as_ref(), "stray".as_ref(), owner).unwrap();
            replica.rig.fs.sync().unwrap();
        }
        let (expected, before) = (observe(&source, Some(next))?, observe(&replica.rig, None)?);
        let bookmark = replica.rig.fs.bookmark().unwrap();
        if bookmark
            .as_ref()
            .is_some_and(|at| at.header.guid == next.label.guid && at.position.file > 0)
        {
            self.note("resume a transfer", ());
        }
        let order = Order { snapshot: next.id, base: shared.map(|index| all[index].id), bookmark };
        let mut stream = Vec::new();
        let sent = source.fs.send(&order, &mut |buffer, length| {
            stream.extend_from_slice(&buffer[..length]);
            Ok(buffer)
        });
        require!(Data, sent.is_ok(), "cannot send: {sent:?}");
        drop(source);

        let is_cut = self.one_in(3);
        if is_cut {
            self.note("crash of a sender", ());
            stream.truncate(self.rng.usize(..stream.len()));
            self.crash()?;
        }
        if self.rng.bool() {
            replica.host.stop_after(self.rng.u64(..70));
        }
        let received = replica.rig.fs.receive(&stream[..], TERMS, &());
        let is_excused = is_cut || replica.host.has_stopped();
        require!(Conduct, received.is_ok() || is_excused, "cannot receive: {:?}", received.err());
        if received.as_ref().is_ok_and(|receipt| receipt.kept_in.is_some()) {
            self.note("roll a replica back", ());
        }
        self.restart_replica(replica);

        let arrived = replica.rig.fs.snapshot_with(next.label.guid);
        require!(Data, arrived.is_some() || received.is_err(), "a received snapshot is gone");
        let live = if arrived.is_some() { &expected } else { &before };
        require!(Data, observe(&replica.rig, None)? == *live, "the replica's files are wrong");
        replica.had.extend(arrived.map(|arrived| (arrived.label.name.clone(), expected)));
        for (name, model) in &replica.had {
            let snapshot = replica.rig.pool.volume().snapshot_named(name);
            let is_right =
                snapshot.is_some() && observe(&replica.rig, snapshot.as_deref())? == *model;
            require!(Data, is_right, "the replica's snapshot {name} is wrong");
        }
        Ok(())
    }

    fn restart_replica(&mut self, replica: &mut Replica) {
        if replica.rig.pool.volume().is_landing() {
            self.note("crash in a landing", ());
        }
        loop {
            replica.host.cut_power(None);
            if self.one_in(4) {
                replica.host.stop_after(self.rng.u64(..60));
            }
            let rig = Rig::open(&replica.host, &replica.drives, Options::default());
            if !replica.host.has_stopped() {
                replica.host.cancel_stop();
                replica.rig = rig.unwrap();
                return;
            }
        }
    }
}
