//! A year of a backup server and two sets of off-site disks that take turns: timers on both sides,
//! wrong clocks, cut links, failovers and rollbacks. It runs the real `prune` and `replicate`.

mod machine;
mod promises;

use std::collections::HashSet;
use std::time::Duration;

use fastrand::Rng;

use self::machine::{Edition, Machine};
use crate::cli::parts::{Outcome, Retention};
use crate::control::SnapshotRequest;
use crate::disk::Host;
use crate::fs::transfer::{Guid, Terms};

const DAY: Duration = Duration::from_secs(86_400);
const RETENTION: Retention = Retention {
    keep_last: 2,
    keep_hourly: 4,
    keep_daily: 7,
    keep_weekly: 3,
    keep_monthly: 6,
    keep_yearly: 2,
};
/// In days. A clock that is fast by less than five years cannot be told from time that has passed.
const CLOCK_ERRORS: [i64; 4] = [-50 * 365, -90, 7 * 365, 20 * 365];
/// The server comes first.
const SERVER: usize = 0;

struct Year {
    rng: Rng,
    machines: [Machine; 3],
    /// The set of disks that is plugged in, and the machine that people work on.
    plugged: usize,
    active: usize,
    /// Each clock's error in seconds.
    clock_errors: [i64; 3],
    /// The snapshots that a wrong clock has dated.
    misdated: HashSet<Guid>,
    /// Whether each machine's files may differ from those of its base.
    has_diverged: [bool; 3],
    last_edition: Edition,
    /// The days until the link is back.
    outage_days: u32,
    /// What has happened, so that a run can show that it met each.
    events: HashSet<&'static str>,
}

impl Year {
    fn new(seed: u64) -> Year {
        Year {
            rng: Rng::with_seed(seed),
            machines: [1, 2, 3].map(|index| Machine::new(seed * 4 + index)),
            plugged: 1,
            active: SERVER,
            clock_errors: [0; 3],
            misdated: HashSet::new(),
            has_diverged: [false; 3],
            last_edition: 0,
            outage_days: 0,
            events: HashSet::new(),
        }
    }

    /// The true time, from 1970.
    fn now(&self) -> Duration {
        let shown = self.machines[SERVER].host.wall_clock().duration_since(std::time::UNIX_EPOCH);
        Duration::from_secs(
            shown.unwrap().as_secs().saturating_add_signed(-self.clock_errors[SERVER]),
        )
    }

    fn pass(&self, time: Duration) {
        self.machines.iter().for_each(|machine| machine.host.advance(time));
    }

    fn happens(&mut self, event: &'static str, once_in_days: u32) -> bool {
        let happens = self.rng.u32(..once_in_days) == 0;
        if happens {
            println!("{}: {event}", crate::text::utc(self.now()));
            self.events.insert(event);
        }
        happens
    }

    fn write_on(&mut self, machine: usize) {
        self.last_edition += 1;
        self.machines[machine].write(self.last_edition);
    }

    fn fire_timer(&mut self, machine: usize, lock: Option<Duration>) {
        let guid = self.machines[machine].fire_timer(&RETENTION, lock);
        if self.clock_errors[machine] != 0 {
            self.misdated.insert(guid);
        }
        if let Some(lock) = lock {
            let until = self.now() + lock;
            self.machines[machine].promises.insert(guid, until);
        }
        self.check(machine);
    }

    /// Work, both timers, and the replication that follows them.
    fn tick(&mut self) {
        self.write_on(self.active);
        // As a rule the names clash, and otherwise the replica's own is the later.
        let lock = (self.rng.u8(..40) == 0).then_some(20 * DAY);
        self.fire_timer(SERVER, lock);
        let lag = Duration::from_secs(self.rng.u64(..3) / 2);
        self.pass(lag);
        self.fire_timer(self.plugged, None);
        self.pass(Duration::from_secs(1));
        if self.active == SERVER && self.outage_days == 0 {
            let most_bytes =
                if self.happens("cut link", 15) { self.rng.usize(..30_000) } else { usize::MAX };
            self.replicate(SERVER, self.plugged, most_bytes);
        }
    }

    fn replicate(&mut self, from: usize, to: usize, most_bytes: usize) {
        let lock = (self.rng.u8(..40) == 0).then_some(10 * DAY);
        let terms = Terms { rolls_back: self.has_diverged[to], lock, is_resumable: false };
        let (before, known) = (self.machines[to].live_edition(), self.machines[to].history.len());
        let (lines, outcome) =
            self.machines[from].replicate_to(&self.machines[to], terms, most_bytes);
        let newest = self.machines[from].history.last().unwrap().clone();
        let now = self.now();
        let replica = &mut self.machines[to];
        replica.take_note();
        for entry in replica.history[known..].iter().filter(|entry| entry.date.is_some()) {
            replica.promises.extend(lock.map(|lock| (entry.guid, now + lock)));
        }
        for name in lines.iter().filter_map(|line| Some(line.split_once("from before are in ")?.1))
        {
            let keeper = replica.fs().volume().snapshot_named(name).unwrap();
            assert_eq!(replica.edition_in(&keeper), before, "{lines:?}");
            replica.promises.insert(keeper.label.guid, Duration::MAX);
            self.has_diverged[to] = false;
        }
        match outcome {
            Ok(outcome) => {
                assert!(
                    outcome == Outcome::Whole && lines.last().unwrap().contains("up to date"),
                    "{lines:?}"
                );
                assert_eq!(replica.live_edition(), newest.edition);
                self.has_diverged[to] = false;
            }
            // Any other refusal would mean that a base was pruned.
            Err(error) => assert!(format!("{error:#}").contains("the link was cut"), "{error:#}"),
        }
    }

    fn begin_day(&mut self) {
        self.outage_days = self.outage_days.saturating_sub(1);
        for machine in [SERVER, self.plugged] {
            let is_right = self.clock_errors[machine] == 0;
            let error = if is_right && self.happens("wrong clock", 60) {
                self.rng.choice(CLOCK_ERRORS).unwrap() * 86_400 + self.rng.i64(100..3000)
            } else if !is_right && self.happens("clock set right", 5) {
                0
            } else {
                continue;
            };
            println!("the clock of machine {machine} is off by {error} s");
            self.clock_errors[machine] = error;
            self.machines[machine].reboot(error);
        }
        if self.active != SERVER {
            if self.happens("failback", 4) {
                self.fire_timer(self.active, None);
                self.pass(Duration::from_secs(1));
                self.has_diverged[SERVER] = true;
                self.replicate(self.active, SERVER, usize::MAX);
                self.active = SERVER;
            }
        } else if self.machines[self.plugged].live_edition().is_some()
            && self.happens("failover", 70)
        {
            // The server's last work has got nowhere.
            self.write_on(SERVER);
            (self.active, self.has_diverged[self.plugged]) = (self.plugged, false);
        } else if self.happens("rotation", 25) {
            self.plugged = 3 - self.plugged;
        } else if self.happens("outage", 60) {
            self.outage_days = self.rng.u32(1..20);
        } else if self.happens("stray write", 60) {
            self.write_on(self.plugged);
            self.has_diverged[self.plugged] = true;
        }
        if let Some(chosen) = self.rng.choice(self.machines[self.active].snapshots()) {
            self.use_snapshot(chosen.id, chosen.label.guid);
        }
    }

    /// What people do with an old snapshot now and then.
    fn use_snapshot(&mut self, id: crate::volume::SnapshotId, guid: Guid) {
        let (active, now) = (self.active, self.now());
        let (request, until) = if self.happens("rename", 80) {
            (SnapshotRequest::Rename { id, name: format!("mine-{}", now.as_secs()) }, Duration::MAX)
        } else if self.happens("lock", 40) {
            (SnapshotRequest::Lock { id, length: 30 * DAY }, now + 30 * DAY)
        } else if self.happens("rollback", 60) {
            self.write_on(active);
            let (machine, edition) = (&mut self.machines[active], Some(self.last_edition));
            let kept_in = machine.roll_back(id);
            let keeper = machine.fs().volume().snapshot_named(&kept_in).unwrap();
            assert_eq!(machine.edition_in(&keeper), edition);
            assert_eq!(
                machine.live_edition(),
                machine.edition_in(&machine.fs().volume().snapshot(id).unwrap())
            );
            machine.promises.insert(keeper.label.guid, Duration::MAX);
            return;
        } else {
            return;
        };
        let machine = &mut self.machines[active];
        machine.request(request);
        let promise = machine.promises.entry(guid).or_default();
        *promise = until.max(*promise);
    }
}

/// `TWILLFS_SEEDS` runs other years, with a timer that fires four times a day.
#[test]
fn a_year_loses_nothing_that_was_promised_and_piles_nothing_up() {
    let (seeds, ticks) = super::chosen_seeds().map_or((0..1, 1), |seeds| (seeds, 4));
    let mut events = HashSet::new();
    for seed in seeds {
        println!("TWILLFS_SEEDS={seed}");
        let mut year = Year::new(seed);
        for _ in 0..365 {
            year.begin_day();
            for _ in 0..ticks {
                year.tick();
                year.pass(DAY / ticks);
            }
        }
        (0..3).for_each(|machine| year.check_contents(machine));
        println!("snapshots left: {:?}", year.machines.each_ref().map(|it| it.snapshots().len()));
        events.extend(year.events);
    }
    assert!(ticks > 1 || events.len() == 11, "the usual year has only {events:?}");
}
