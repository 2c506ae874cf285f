//! Replacements that overlap, fail, or lose the old disk on the way.

use super::site::*;
use crate::disk::label::{self, Found};
use crate::disk::sim::{Loss, SimHost};
use crate::disk::{BandId, Feature, Host};
use crate::pool::{DiskState, Options, PoolState};
use crate::repair::{JobKind, JobRequest};

/// More disks are being replaced than the code survives, and the old ones miss a mount.
fn without_its_old_disks() -> (Site, [usize; 3], [usize; 3]) {
    let (mut site, old) = (Site::usual(), [1, 3, 5]);
    let new = old.map(|disk| site.replace(disk));
    site.close();
    old.iter().for_each(|&disk| site.pull(disk));
    site.open();
    site.settle();
    assert_eq!(site.pool.status().state, PoolState::Failed);
    (site, old, new)
}

#[test]
fn old_disks_finish_their_replacement_however_they_return() {
    let ways: [fn(&mut Site, usize); 3] = [
        |site, _| site.remount(),
        |site, disk| site.pool.online(&site.path(disk)).unwrap(),
        |site, _| site.host.advance(std::time::Duration::from_secs(2)),
    ];
    for way in ways {
        let (mut site, old, _) = without_its_old_disks();
        site.plug(&old);
        way(&mut site, old[0]);
        site.settle();
        site.assert_whole();
        assert!(site.pool.disks().select(|member, _| member.predecessor.is_some()).is_empty());
    }
}

#[test]
fn a_restripe_gives_up_on_nothing_that_an_absent_old_disk_has() {
    let (mut site, old, _) = without_its_old_disks();
    site.repair.start(JobRequest::Restripe { code: Some("star".parse().unwrap()) }).unwrap();
    site.settle();
    let failure = site.repair.outcome(JobKind::Restripe).unwrap().failure.unwrap();
    assert!(failure.contains("a disk that is absent"), "{failure}");
    site.plug(&old);
    site.remount();
    site.settle();
    site.assert_whole();
}

#[test]
fn a_replacement_that_alone_has_some_data_is_not_replaced_present_or_absent() {
    for is_absent in [false, true] {
        let mut site = Site::usual();
        site.lose(&[1, 3]);
        site.rest();
        let first = site.replace(5);
        site.put("new", 300_000);
        site.sync();
        if is_absent {
            site.lose(&[first]);
            site.bring_back(&[1, 3]);
            site.settle();
        }
        let second = site.new_disk(SMALL_DISK);
        assert_refused(site.pool.replace(&site.name(first), &site.path(second)), "cannot rebuild");
        site.bring_back(&[1, 3, first]);
        site.settle();
        site.assert_whole();
    }
}

#[test]
fn a_second_replace_does_not_forget_an_old_disk_that_is_absent_or_unread() {
    let (mut site, old, new) = without_its_old_disks();
    let second = site.new_disk(SMALL_DISK);
    let replace = || site.pool.replace(&site.name(new[0]), &site.path(second));
    assert_refused(replace(), "damaged files");
    site.bring_back(&old[..1]);
    assert_refused(replace(), "damaged files");
    site.settle();
    site.assert_whole();
}

#[test]
fn old_disks_that_return_in_the_middle_of_a_repair_step_are_read_before_they_go() {
    let (site, old, _) = without_its_old_disks();
    site.bring_back(&old);
    assert_eq!(site.pool.release_predecessors(), Ok(false));
    site.settle();
    site.assert_whole();
}

#[test]
fn a_replacement_that_is_away_when_the_old_disks_return_catches_up() {
    let (site, old, new) = without_its_old_disks();
    site.lose(&new[..1]);
    site.bring_back(&old);
    site.settle();
    site.bring_back(&new[..1]);
    site.settle();
    site.assert_whole();
}

#[test]
fn a_replacement_that_faults_can_be_put_online() {
    let mut site = Site::usual();
    site.lose(&[1]);
    let new = site.replace(1);
    site.drive(new, |drive| drive.ailments.failing_writes = 1);
    site.settle();
    site.pool.online(&site.path(new)).unwrap();
    site.settle();
    site.assert_whole();
}

#[test]
fn new_bands_leave_room_for_a_rebuild() {
    let mut site = Site::usual();
    site.put("old", 16 * MIB);
    site.rest();
    site.lose(&[1]);
    let new = site.new_disk(SMALL_DISK);
    site.drive(new, |drive| drive.foreign_bytes = SMALL_DISK / 8);
    site.pool.replace(&site.name(1), &site.path(new)).unwrap();
    site.fill_with_zeros();
    site.settle();
    assert_eq!(site.pool.status().state, PoolState::Healthy);
}

#[test]
fn a_band_on_which_a_needed_disk_fails_waits_for_the_others() {
    let mut site = Site::usual();
    site.put("more", MIB);
    site.lose(&[1, 3]);
    site.rest();
    let new = site.replace(1);
    let step_until_backlog_changes = || {
        let before = site.status_of(new).behind_bytes;
        assert!((0..100).any(|_| {
            site.repair.step();
            site.status_of(new).behind_bytes != before
        }));
    };
    step_until_backlog_changes();
    site.drive(5, |drive| drive.ailments.dead = true);
    site.settle();
    assert_eq!(site.state_of(5), DiskState::Faulted);
    site.drive(5, |drive| drive.ailments.dead = false);
    site.pool.online(&site.path(5)).unwrap();
    step_until_backlog_changes();
    let (band, marks) = site.pool.volume().layers().2.next_stale(BandId(0)).unwrap().unwrap();
    assert!(band == BandId(0) && marks.keys().any(|&id| site.disk_of(id) == new));
    site.bring_back(&[3]);
    site.settle();
    site.assert_whole();
}

/// Every way to lose t disks, of those that hold the metadata and the new one.
#[track_caller]
fn assert_survives_any_t_of(site: &Site, host: &SimHost, suspects: &[usize]) {
    for subset in subsets(suspects.len(), site.pool.status().tolerance) {
        let mut cut = site.after_cut(host, Some(Loss::Everything));
        subset.iter().for_each(|&index| cut.pull(suspects[index]));
        let options = Options { salvage: true, ..read_only() };
        assert_eq!(cut.open_with(options), Ok(()), "without {subset:?} of {suspects:?}");
        assert_eq!(cut.difference(), None, "without {subset:?} of {suspects:?}");
    }
}

#[test]
fn a_replaced_disks_copy_of_the_metadata_counts_and_stays_current_until_its_successors_does() {
    for (code, disks) in [("evenodd", 6), ("evenodd", 3), ("xor", 2), ("grid:2x2", 8)] {
        let mut site = Site::new(code, disks).stocked();
        let mut suspects = site.holders();
        let (old, copies) = (suspects[0], suspects.len());
        suspects.push(site.replace(old));
        let status = site.pool.status();
        assert_eq!((status.disks.len(), status.metadata_copies), (disks, copies), "{code}");
        assert_eq!(status.features, ["metadata-disks", "outgoing-disks"]);

        // Too small for a band, whose share on the new disk would be at stake too.
        site.put("later", 900);
        site.sync();
        assert_survives_any_t_of(&site, &site.host, &suspects);
        // Recovery deletes the band files that belong to no band of their disk.
        site.cut_power();
        site.open();
        site.put("last", 900);
        site.sync();
        let moments = site.host.moments_of(|| while site.pool.volume().tend_copies().unwrap() {});
        moments.iter().step_by(4).for_each(|host| assert_survives_any_t_of(&site, host, &suspects));

        site.settle();
        site.assert_whole();
        assert!(site.pool.status().features.is_empty() && !site.host.is_in_use(site.drives[old]));
        let left = label::read(&*site.host.open(&site.path(old)).unwrap());
        assert!(
            matches!(left, Found::Label(it) if !it.roster.flags().has(Feature::OUTGOING_DISKS))
        );
    }
}

#[test]
fn the_pool_goes_on_with_the_outgoing_disk_as_its_only_copy() {
    let mut site = Site::usual();
    let holders = site.holders();
    site.replace(holders[0]);
    site.lose(&holders[1..]);
    site.put("later", 900);
    site.sync();
    site.lose(&holders[..1]);
    assert!(!site.pool.disks().is_available());
    site.bring_back(&holders[..1]);
    site.settle();
    site.verify();
    site.bring_back(&holders[1..]);
    site.settle();
    site.assert_whole();
}

#[test]
fn an_unfinished_replacement_keeps_its_copy_too_and_an_outgoing_disk_that_dies_is_let_go() {
    let mut site = Site::usual();
    let holders = site.holders();
    let first = site.replace(holders[0]);
    while site.pool.volume().tend_copies().unwrap() {}
    let second = site.replace(first);
    assert_survives_any_t_of(&site, &site.host, &[first, second, holders[1], holders[2]]);
    site.drive(first, |drive| drive.ailments.dead = true);
    site.work();
    site.settle();
    site.assert_whole();
    assert!(site.pool.disks().outgoing().is_empty());
}

#[test]
fn an_outgoing_disk_that_was_away_for_a_moment_catches_up_first() {
    let mut site = Site::new("xor", 4).stocked();
    let holders = site.holders();
    let new = site.replace(holders[0]);
    site.lose(&holders[..1]);
    site.put("later", 900);
    site.sync();
    assert!(site.pool.volume().tend_copies().unwrap());
    site.bring_back(&holders[..1]);
    while site.holders().len() < 2 {
        assert!(site.pool.volume().tend_copies().unwrap());
    }
    assert!(!site.holders().contains(&new));
    site.assert_survives(&holders[1..]);
    site.settle();
    site.assert_whole();
}
