//! Spares: when one steps in and when none does, and what becomes of the disk that it replaced.

use std::time::Duration;

use super::site::*;
use crate::disk::sim::{Loss, SimHost};
use crate::disk::{FileId, Role};
use crate::events::EventKind;
use crate::pool::{DEFAULT_SPARE_AFTER, DiskState, Options, PoolState, SpareState};
use crate::repair::JobRequest;
use crate::simulation::rig::Rig;

const PATIENCE: u64 = DEFAULT_SPARE_AFTER.as_secs();

fn mounted() -> Options {
    Options { spare_after: Some(DEFAULT_SPARE_AFTER), ..Options::default() }
}

impl Site {
    /// Mounts again as a daemon would, with a spare of each size after the other disks.
    fn with_spares(mut self, sizes: &[u64]) -> Site {
        self.close();
        self.open_with(mounted()).unwrap();
        sizes.iter().for_each(|&size| _ = self.add_spare(size, Role::Data));
        self
    }

    fn add_spare(&mut self, size_bytes: u64, role: Role) -> usize {
        let disk = self.new_disk(size_bytes);
        self.pool.add_spare(&self.path(disk), role).unwrap();
        disk
    }

    fn wait(&self, seconds: u64) {
        self.pool.watch_disks();
        self.host.advance(Duration::from_secs(seconds));
        self.settle();
    }

    fn fault(&mut self, disk: usize) {
        self.drive(disk, |drive| drive.ailments.read_only = true);
        self.work();
        assert_eq!(self.state_of(disk), DiskState::Faulted);
    }

    fn is_member(&self, disk: usize) -> bool {
        self.pool.find_member(&self.name(disk)).is_ok()
    }

    fn spare_states(&self) -> Vec<SpareState> {
        self.pool.status().spares.iter().map(|spare| spare.state).collect()
    }

    fn told(&self, kind: EventKind) -> Vec<String> {
        let events = self.pool.take_events().into_iter();
        events.filter(|event| event.kind == kind).map(|event| event.message).collect()
    }
}

fn usual() -> Site {
    Site::usual().with_spares(&[SMALL_DISK])
}

#[test]
fn a_faulted_member_is_replaced_at_once_and_the_flag_goes_with_the_last_spare() {
    let mut site = usual();
    assert_eq!(site.pool.status().features, ["spares"]);
    site.fault(2);
    site.settle();
    assert!(site.is_member(6) && !site.is_member(2));
    assert!(site.told(EventKind::SpareUsed)[0].contains("/disks/7 takes the place of /disks/3"));
    assert!(!site.host.is_in_use(site.drives[2]));
    site.assert_whole();
    site.close();
    assert_eq!(site.drive(6, |drive| drive.files[&FileId::Label(0)].bytes(24, 8)), [0; 8]);
}

#[test]
fn a_missing_member_has_its_time_afresh_whenever_it_leaves() {
    let site = usual();
    for _ in 0..2 {
        site.lose(&[1]);
        let duty = site.pool.status().spares[0].duty.clone().unwrap();
        assert_eq!((duty.member, duty.in_seconds), (site.status_of(1).id, PATIENCE));
        site.wait(PATIENCE - 30);
        site.bring_back(&[1]);
        site.wait(PATIENCE);
        assert_eq!(site.spare_states(), [SpareState::Ready]);
    }
    site.lose(&[1]);
    site.wait(PATIENCE);
    assert!(site.is_member(6));
    site.assert_whole();
}

#[test]
fn an_idle_spare_is_not_touched() {
    let mut site = usual();
    site.host.take_counts();
    site.work();
    site.lose(&[1]);
    site.wait(100);
    site.bring_back(&[1]);
    site.wait(PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.close();
    assert_eq!(site.drive(6, |drive| drive.counts.calls), 0);
    assert!(!site.host.is_in_use(site.drives[6]));
    site.open_with(mounted()).unwrap();
    site.work();
    assert_eq!(site.drive(6, |drive| drive.counts.changes), 0);
}

#[test]
fn no_spare_replaces_a_disk_that_is_offline_or_being_removed() {
    let mut site = usual();
    site.pool.offline(&site.name(1)).unwrap();
    site.wait(2 * PATIENCE);
    site.close();
    site.pull(1);
    site.open_with(mounted()).unwrap();
    site.wait(2 * PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Ready]);

    site.fault(2);
    site.run(JobRequest::Remove { disk: site.name(2) });
    assert_eq!(site.spare_states(), [SpareState::Ready]);
}

#[test]
fn an_outage_uses_no_spare_and_neither_do_its_stragglers() {
    let mut site = usual();
    site.fault(0);
    site.lose(&[1, 2, 3]);
    site.wait(2 * PATIENCE);
    site.bring_back(&[1, 2]);
    site.wait(20);
    assert!(site.pool.disks().is_available());
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.wait(60);
    assert!(site.is_member(6) && site.is_member(3));
    site.bring_back(&[3]);
    site.settle();
    site.assert_whole();
}

#[test]
fn no_spare_starts_while_the_disks_present_could_not_rebuild_it() {
    let mut site = usual();
    site.lose(&[0, 1]);
    site.work();
    site.bring_back(&[0]);
    site.lose(&[3]);
    site.wait(2 * PATIENCE);
    assert!(site.pool.disks().is_available());
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.bring_back(&[3]);
    site.wait(PATIENCE);
    assert!(site.is_member(6) && !site.is_member(1));
    site.assert_whole();
}

#[test]
fn a_spare_is_found_by_its_label_listed_or_not_moved_or_late() {
    let mut site = usual();
    site.close();
    let rig = Rig::open(&site.host, &site.drives[..1], mounted()).unwrap();
    assert_eq!(rig.pool.status().spares[0].state, SpareState::Ready);
    rig.pool.close().unwrap();
    // Its label is long outdated, and still leads to the others.
    let rig = Rig::open(&site.host, &site.drives[6..], mounted()).unwrap();
    assert_eq!(rig.pool.status().state, PoolState::Healthy);
    rig.pool.close().unwrap();

    site.host.mount(site.drives[6], &site.path(0));
    site.host.mount(site.drives[0], &site.path(6));
    site.open();
    assert_eq!(site.name(0), *site.pool.status().spares[0].path);
    site.close();
    site.plug(&[0, 6]);
    site.pull(6);
    site.open();
    assert!(site.pool.warnings().concat().contains("spare"));
    assert_eq!(site.spare_states(), [SpareState::Missing]);
    site.assert_whole();
    site.bring_back(&[6]);
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.lose(&[6]);
    assert_eq!(site.told(EventKind::SpareUnusable).len(), 2);
    site.assert_whole();
}

#[test]
fn spares_have_no_vote() {
    let mut site = Site::new("evenodd", 4).stocked().with_spares(&[SMALL_DISK; 5]);
    site.close();
    (4..9).for_each(|disk| site.pull(disk));
    site.open();
    site.close();
    site.plug(&[4, 5, 6, 7, 8]);
    (0..2).for_each(|disk| site.pull(disk));
    site.host.take_counts();
    site.open_with(mounted()).unwrap();
    site.wait(2 * PATIENCE);
    assert!(!site.pool.volume().may_write());
    assert_eq!(site.host.take_counts().changes, 0);
}

#[test]
fn spares_that_are_too_small_or_broken_are_passed_over_with_a_reason() {
    let mut site = Site::usual().with_spares(&[3 << 20]);
    site.put("more", 16 * MIB);
    site.rest();
    assert!(site.pool.status().spares[0].warning.as_ref().unwrap().contains("too small"));
    site.fault(1);
    (0..3).for_each(|_| site.wait(100));
    let told = site.told(EventKind::SpareUnusable);
    assert!(told.len() == 1 && told[0].contains("too small"), "{told:?}");

    let sizes = [4 * SMALL_DISK, SMALL_DISK, SMALL_DISK, 2 * SMALL_DISK, SMALL_DISK / 2];
    let [_, wiped, read_only, fitting, _] = sizes.map(|size| site.add_spare(size, Role::Data));
    site.restore(wiped, Default::default());
    site.drive(read_only, |drive| drive.ailments.read_only = true);
    site.settle();
    assert!(site.is_member(fitting));
    assert_eq!(site.told(EventKind::SpareUnusable).len(), 2);
    assert!(site.drive(wiped, |drive| drive.files.is_empty()));
    assert_eq!(site.pool.status().state, PoolState::Healthy);
}

#[test]
fn a_broken_spare_that_came_late_is_not_tried_again_and_again() {
    let mut site = usual();
    site.close();
    [1, 6].into_iter().for_each(|disk| site.pull(disk));
    site.open_with(mounted()).unwrap();
    site.plug(&[6]);
    site.wait(10);
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.drive(6, |drive| drive.ailments.read_only = true);
    site.told(EventKind::SpareUnusable);
    site.wait(PATIENCE);
    site.wait(10);
    assert_eq!(site.spare_states(), [SpareState::Faulted]);
    assert_eq!(site.told(EventKind::SpareUnusable).len(), 1);
}

#[test]
fn a_scrub_mends_a_spares_label_and_finds_a_dead_spare() {
    let mut site = usual();
    for copy in [0, 1] {
        site.rot_files(6, |file| file == FileId::Label(copy));
        site.scrub();
    }
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    let break_it = |site: &Site| {
        site.drive(6, |drive| drive.ailments.dead = true);
        site.scrub();
        site.drive(6, |drive| drive.ailments.dead = false);
    };
    break_it(&site);
    site.wait(PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Faulted]);
    site.assert_whole();
    site.pool.online(&site.path(6)).unwrap();
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    // It gets another chance once it is needed.
    break_it(&site);
    site.fault(1);
    site.wait(700);
    assert!(site.is_member(6));
}

#[test]
fn a_spare_that_fails_in_its_rebuild_is_followed_by_the_next() {
    let mut site = Site::usual().with_spares(&[SMALL_DISK; 2]);
    site.fault(1);
    site.beat();
    assert_eq!(site.state_of(6), DiskState::Rebuilding);
    site.drive(6, |drive| drive.ailments.dead = true);
    site.settle();
    assert!(site.is_member(7) && !site.is_member(6));
    site.assert_whole();
}

#[test]
fn a_member_that_returns_too_late_is_left_as_it_is() {
    let mut site = usual();
    site.lose(&[1]);
    site.wait(PATIENCE);
    site.host.take_counts();
    site.bring_back(&[1]);
    site.work();
    site.close();
    site.open_with(mounted()).unwrap();
    assert!(site.pool.warnings().concat().contains("no longer a member"));
    assert_refused(site.pool.add_spare(&site.path(1), Role::Data), "already belongs");
    assert_eq!(site.drive(1, |drive| drive.counts.changes), 0);
    site.assert_whole();
    site.restore(1, Default::default());
    site.pool.add_spare(&site.path(1), Role::Data).unwrap();
}

#[test]
fn a_member_that_returns_during_the_rebuild_is_read_if_others_have_died() {
    let site = usual();
    site.lose(&[1]);
    site.host.advance(DEFAULT_SPARE_AFTER);
    site.beat();
    assert_eq!(site.state_of(6), DiskState::Rebuilding);
    site.lose(&[3, 5]);
    site.settle();
    assert!(site.read("large").is_err());
    site.bring_back(&[1]);
    site.settle();
    site.verify();
    assert_eq!(site.state_of(6), DiskState::Online);
}

#[test]
fn a_member_that_two_spares_have_followed_is_still_read_if_others_have_died() {
    let mut site = Site::usual().with_spares(&[SMALL_DISK; 2]);
    for (absent, spare) in [(1, 6), (6, 7)] {
        site.lose(&[absent]);
        site.host.advance(DEFAULT_SPARE_AFTER);
        site.beat();
        assert_eq!(site.state_of(spare), DiskState::Rebuilding);
    }
    site.lose(&[3, 5]);
    site.settle();
    assert!(site.read("large").is_err());
    site.close();
    site.plug(&[1, 6]);
    site.open();
    site.settle();
    assert!(site.read("large").is_err());
    let changes = site.drive(1, |drive| drive.counts.changes);
    // The two old disks take turns.
    [1, 6, 1].iter().for_each(|&old| site.pool.online(&site.path(old)).unwrap());
    assert!(site.pool.warnings().concat().contains("`twillfs online` lets it read"));
    site.settle();
    site.verify();
    assert_eq!(site.state_of(7), DiskState::Online);
    assert_eq!(site.drive(1, |drive| drive.counts.changes), changes);
    assert_refused(site.pool.online(&site.path(6)), "no longer a member");
}

#[test]
fn replace_takes_a_spare_at_once_and_other_commands_leave_it_alone() {
    let site = usual();
    assert_refused(site.pool.add(&site.path(6)), "has a spare at");
    assert_refused(site.pool.add_spare(&site.path(6), Role::Data), "has a spare at");
    assert_refused(site.pool.offline(&site.name(6)), "is a spare");
    assert_refused(site.pool.add_spare(&site.path(0), Role::Data), "already belongs");
    site.pool.online(&site.path(6)).unwrap();
    site.pool.replace(&site.name(0), &site.path(6)).unwrap();
    site.settle();
    assert_eq!(site.spare_states(), []);
    site.assert_whole();
}

#[test]
fn a_spare_is_removed_present_or_absent() {
    let mut site = Site::usual().with_spares(&[SMALL_DISK; 2]);
    site.lose(&[7]);
    [6, 7].iter().for_each(|&disk| site.pool.remove_spare(&site.name(disk)).unwrap());
    assert!(site.drive(6, |drive| drive.files.is_empty()) && !site.host.is_in_use(site.drives[6]));
    site.cut_power();
    site.plug(&[7]);
    site.open();
    assert!(site.pool.status().features.is_empty() && site.spare_states().is_empty());
    site.pool.add(&site.path(7)).unwrap();
}

#[test]
fn each_kind_of_spare_stands_in_for_its_own_kind_of_disk() {
    let mut site = usual();
    let fast = site.new_disk(SMALL_DISK);
    assert_refused(site.pool.add_spare(&site.path(fast), Role::Metadata), "no metadata disk");
    site.pool.add_metadata_disk(&site.path(fast)).unwrap();
    site.settle();
    site.lose(&[fast]);
    site.wait(2 * PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    let spares = [(); 2].map(|()| site.add_spare(SMALL_DISK, Role::Metadata));
    site.pool.remove_spare(&site.name(6)).unwrap();
    site.close();
    site.open_with(mounted()).unwrap();
    site.lose(&[1]);
    site.wait(2 * PATIENCE);
    assert!(site.status_of(spares[0]).is_metadata_disk && site.holders().contains(&spares[0]));
    assert_eq!((site.spare_states().len(), site.state_of(1)), (1, DiskState::Missing));
}

#[test]
fn a_superparity_disk_gets_a_spare_only_for_a_seal_and_a_sealed_pool_uses_spares() {
    let site = Site::new("grid:2x2", 9).stocked().with_spares(&[SMALL_DISK; 2]);
    site.run(JobRequest::Seal);
    site.lose(&[0]);
    site.wait(PATIENCE);
    assert!(site.is_member(9) && site.pool.status().sealed);
    site.assert_survives(&[9, 4, 6]);
    site.pool.volume().unseal().unwrap();
    site.lose(&[8]);
    site.wait(2 * PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.pool.replace(&site.name(8), &site.path(10)).unwrap();
    site.run(JobRequest::Seal);
    site.assert_survives(&[9, 4, 6]);
}

#[test]
fn a_pool_that_is_read_only_or_opened_by_a_command_uses_no_spare() {
    let mut site = usual();
    site.pool.volume().set_read_only(true).unwrap();
    site.lose(&[1]);
    site.wait(2 * PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Ready]);
    site.close();
    for options in [Options { read_only: true, ..mounted() }, Options::default()] {
        site.open_with(options).unwrap();
        site.wait(2 * PATIENCE);
        assert_eq!(site.spare_states(), [SpareState::Ready]);
        site.close();
    }
}

#[test]
fn a_spare_that_served_one_half_of_a_forced_pool_is_not_taken_by_the_other() {
    let mut site = Site::new("evenodd", 4).stocked().with_spares(&[SMALL_DISK]);
    site.lose(&[2, 3]);
    site.wait(PATIENCE);
    site.cut_power();
    [0, 1, 4].iter().for_each(|&disk| site.pull(disk));
    site.plug(&[2, 3]);
    site.open_with(Options { force: true, ..mounted() }).unwrap();
    site.host.take_counts();
    site.bring_back(&[4]);
    site.wait(2 * PATIENCE);
    assert_eq!(site.spare_states(), [SpareState::Missing]);
    assert_eq!(site.drive(4, |drive| drive.counts.changes), 0);
}

/// Cuts the power at each moment, and mounts without each of `lost` in turn before it returns.
fn after_each_cut(site: &Site, moments: &[std::sync::Arc<SimHost>], check: impl Fn(Site)) {
    let losses = [Some(Loss::Everything), Some(Loss::Nothing), Some(Loss::Sectors)];
    assert!(moments.len() > 20);
    for (index, moment) in moments.iter().enumerate() {
        // Either the spare is away, or one of the others.
        for lost in [6, 1 + index % 5] {
            println!("cut {index} of {}, without {lost}", moments.len());
            let mut cut = site.after_cut(moment, losses[(index + lost) % 3]);
            cut.pull(lost);
            cut.open_with(mounted()).unwrap();
            assert!(cut.pool.volume().may_write());
            cut.verify();
            cut.bring_back(&[lost]);
            check(cut);
        }
    }
}

#[test]
fn a_cut_step_in_is_finished_or_done_again() {
    let site = usual();
    site.lose(&[0]);
    site.settle();
    let moments = site.host.moments_of(|| site.wait(PATIENCE));
    after_each_cut(&site, &moments, |site| {
        site.wait(PATIENCE);
        assert!(site.is_member(6) && site.spare_states().is_empty());
        assert_eq!(site.pool.status().state, PoolState::Healthy);
        site.assert_survives(&[2, 4]);
    });
}

#[test]
fn a_cut_add_or_remove_leaves_a_spare_or_a_disk_that_can_become_one() {
    let mut site = Site::usual();
    let moments = site.host.clone().moments_of(|| {
        site.add_spare(SMALL_DISK, Role::Data);
        site.pool.remove_spare(&site.name(6)).unwrap();
    });
    after_each_cut(&site, &moments, |site| {
        if site.spare_states().is_empty() {
            site.pool.add_spare(&site.path(6), Role::Data).unwrap();
        }
        assert_eq!(site.spare_states(), [SpareState::Ready]);
    });
}
