//! One schedule: its machine, what has been done to it, and the choice of each next step.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::model::Model;
use super::snapshots::Snapshots;
use crate::disk::sim::{Digest, DriveId, Files, SimHost};
use crate::pool::{CreateOptions, Options, Pool};
use crate::sabotage::Omit;
use crate::simulation::rig::{Rig, encryption, homes};

/// Codes with a number of disks that fits each.
const LAYOUTS: [(&str, usize); 23] = [
    ("evenodd", 6),
    ("evenodd", 6),
    ("evenodd", 6),
    ("evenodd", 3),
    ("evenodd", 4),
    ("evenodd", 5),
    ("evenodd", 8),
    ("xor", 2),
    ("xor", 4),
    ("star", 5),
    ("star", 7),
    ("rdp", 6),
    ("xcode", 5),
    ("hdp", 6),
    ("dh1", 5),
    ("dh2", 6),
    ("cyclic", 6),
    ("grid:2x2", 8),
    ("grid:2x2", 9),
    ("grid:2x3", 12),
    ("cauchy:4", 9),
    ("cauchy:5", 7),
    ("cauchy:6", 10),
];

#[derive(Debug, PartialEq)]
pub enum Violation {
    /// Something was lost, unreadable or wrong.
    Data(String),
    /// The pool failed to heal, blamed the wrong disk, leaked, or refused what it should do.
    Conduct(String),
}

pub type Check<T = ()> = Result<T, Violation>;
pub type Action = fn(&mut World) -> Check;

/// Returns a `Violation` of the given kind unless a condition holds.
macro_rules! require {
    ($kind:ident, $condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err(Violation::$kind(format!($($message)*)));
        }
    };
}
pub(super) use require;

/// How often each kind of thing happened.
#[derive(Debug, Default, PartialEq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, other: Tally) {
        other.0.into_iter().for_each(|(event, count)| self.add_to(event, count));
    }

    pub fn add_to(&mut self, event: &'static str, count: u64) {
        *self.0.entry(event).or_default() += count;
    }

    pub fn count(&self, event: &str) -> u64 {
        self.0.get(event).copied().unwrap_or(0)
    }
}

pub struct World {
    pub rng: Rng,
    pub host: Arc<SimHost>,
    pub rig: Rc<Rig>,
    pub omit: Option<Omit>,
    pub tally: Tally,
    /// Every state from the last acknowledged one on. A crash may leave any of them.
    pub history: Vec<Model>,
    /// The drives that may be members, each with its place. A replacement shares a place.
    pub places: BTreeMap<DriveId, DriveId>,
    /// The places harmed since the pool was last whole, and how many there may be.
    pub hurt: BTreeSet<DriveId>,
    pub budget: usize,
    /// Those of them that are worse than full, and so may have lost their copy of the metadata.
    pub unsound: BTreeSet<DriveId>,
    /// The tolerance below which the pool has never been asked to go.
    pub least_tolerance: usize,
    pub ever_hurt: BTreeSet<DriveId>,
    /// Harm was done that only a scrub is sure to find.
    pub needs_scrub: bool,
    /// More drives are away than the pool survives.
    pub outage: bool,
    pub old_copies: BTreeMap<DriveId, Files>,
    /// Space may run out.
    pub is_tight: bool,
    /// Metadata disks may come and go.
    pub uses_fast_disks: bool,
    pub snapshots: Snapshots,
    /// Whether snapshots are taken, and whether files are cloned.
    pub shares: (bool, bool),
    /// Whether data compresses, and the pool is at times set to do so.
    pub compresses: bool,
    /// Set if spares may.
    pub spare_after: Option<Duration>,
}

impl World {
    pub fn new(seed: u64, omit: Option<Omit>) -> World {
        World::build(seed, omit, false)
    }

    /// With the smallest disks.
    pub fn tight(seed: u64) -> World {
        World::build(seed, None, true)
    }

    fn build(seed: u64, omit: Option<Omit>, is_tight: bool) -> World {
        let (mut rng, host) = (Rng::with_seed(seed), SimHost::new(!seed));
        let (code, count) = LAYOUTS[rng.usize(..LAYOUTS.len())];
        let (is_tight, mixed) = (rng.u8(..4) == 0 || is_tight, rng.u8(..3) == 0);
        let least_bytes = if is_tight { 2 << 20 } else { 24 << 20 };
        let mut size = || least_bytes * if mixed { rng.u64(2..=6) } else { 2 } / 2;
        let mut drives: Vec<DriveId> = (0..count).map(|_| host.add_drive(size())).collect();
        // From none at first to more than there are copies.
        let uses_fast_disks = seed % 3 == 2;
        let fast_count = if uses_fast_disks { seed / 3 % 5 } else { 0 };
        drives.extend((0..fast_count).map(|_| host.add_drive(size())));
        let live_superparity = code.starts_with("grid") && count != 8 && rng.u8(..4) == 0;
        log::debug!("{code} on {count} + {fast_count} drives; tight: {is_tight}, mixed: {mixed}");

        let (paths, metadata_paths) = (homes(&drives[..count]), homes(&drives[count..]));
        let encryption = matches!(seed % 7, 4 | 5).then(encryption);
        let options = CreateOptions {
            code: code.parse().unwrap(),
            live_superparity,
            metadata_paths,
            encryption,
        };
        let tolerance = Pool::create(host.clone(), &paths, &options).unwrap().tolerance;
        let spare_after = super::spares::patience(seed);
        let options = Options { omit, spare_after, ..Options::default() };
        let rig = Rig::open(&host, &drives, options).unwrap();
        World {
            history: vec![Model::observe(&rig.fs).unwrap()],
            rng,
            host,
            rig: Rc::new(rig),
            omit,
            tally: Tally::default(),
            places: drives.iter().map(|&drive| (drive, drive)).collect(),
            hurt: BTreeSet::new(),
            unsound: BTreeSet::new(),
            budget: tolerance,
            least_tolerance: tolerance,
            ever_hurt: BTreeSet::new(),
            needs_scrub: false,
            outage: false,
            old_copies: BTreeMap::new(),
            is_tight,
            uses_fast_disks,
            snapshots: Snapshots::default(),
            shares: (seed % 4 >= 2, seed % 8 >= 5),
            compresses: seed % 7 >= 5,
            spare_after,
        }
    }

    pub fn run(mut self) -> Check<Tally> {
        let usual: [(u32, Action); 12] = [
            (40, World::change_contents),
            (16, World::change_names),
            (8, World::read),
            (10, World::sync),
            (10, World::pass_time),
            (8, World::harm),
            (3, World::bring_back),
            (4, World::start_job),
            (3, World::mend),
            (6, World::plan_crash),
            (1, World::remount),
            (1, World::lose_too_many),
        ];
        self.tend_spares()?;
        self.take_steps(&usual, 30..=130)?;
        self.finish()?;
        Ok(self.tally)
    }

    pub fn take_steps(&mut self, usual: &[(u32, Action)], steps: RangeInclusive<u32>) -> Check {
        // Each schedule has its own mix, since some faults hide others.
        let (mut actions, snapshots, clones) =
            (Vec::new(), u32::from(self.shares.0), u32::from(self.shares.1));
        let sharing: [(u32, Action); 6] = [
            (7 * snapshots, World::take_snapshot),
            (3 * snapshots, World::delete_snapshot),
            (2 * snapshots, World::compare_snapshots),
            (snapshots, World::weigh_snapshot),
            (14 * clones, World::copy),
            (2 * u32::from(self.compresses), World::change_compression),
        ];
        for &(weight, action) in
            usual.iter().chain(sharing.iter().filter(|(weight, _)| *weight > 0))
        {
            actions.extend((0..weight * self.rng.u32(1..=4)).map(|_| action));
        }
        self.begin_compressing()?;
        for _ in 0..self.rng.u32(steps) {
            actions[self.rng.usize(..actions.len())](self)?;
            if self.host.has_stopped() {
                self.crash()?;
            }
            require!(Conduct, self.host.mountpoints_are_bare(), "wrote to a bare mountpoint");
        }
        Ok(())
    }

    /// Crashes, heals, proves the healing by losing other disks, and looks for leaks.
    pub fn finish(&mut self) -> Check {
        self.crash()?;
        self.host.cancel_stop();
        self.mend()?;
        self.check_chunks()?;
        while self.hurt.len() < self.budget {
            if let Some(drive) = self.choose_victim() {
                self.host.pull(drive);
            }
        }
        self.check_all()?;
        self.delete_everything()?;
        self.count_io();
        self.tally.add_to("nonce", self.host.nonce_count());
        Ok(())
    }

    pub fn note(&mut self, event: &'static str, detail: impl std::fmt::Debug) {
        log::debug!("{event} {detail:?}");
        Digest::note((event, detail));
        self.tally.add_to(event, 1);
    }

    pub fn count_io(&mut self) {
        self.count_spares_used();
        let io = self.rig.pool.status().io;
        self.tally.add_to("degraded read", io.degraded_reads);
        self.tally.add_to("delta update", io.delta_updates);
    }

    pub fn model(&self) -> &Model {
        self.history.last().expect("there is always a state")
    }

    pub fn acknowledge(&mut self) {
        self.history.drain(..self.history.len() - 1);
    }

    /// Whether the pool has a right to fail.
    pub fn is_excused(&self) -> bool {
        self.outage || self.host.has_stopped()
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.rng.u32(..chances) == 0
    }
}
