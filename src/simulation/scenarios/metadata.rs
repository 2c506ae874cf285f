//! Labels, journal and index: their copies are checked, mended and moved.

use super::site::*;
use crate::disk::label::{self, Found, LABEL_FILES, Label};
use crate::disk::sim::{Loss, SimHost};
use crate::disk::{FileId, Host};
use crate::error::{Damage, Error};
use crate::events::EventKind;
use crate::meta::{Changes, Table};
use crate::pool::Options;

/// A pool whose index has many nodes, none of them in memory.
fn with_many_names() -> Site {
    let mut site = Site::usual();
    (0..400).for_each(|index| site.put(&format!("name{index}"), 200));
    site.remount();
    site
}

#[test]
fn a_scrub_mends_either_label() {
    for (rotten, other) in [(0, 1), (1, 0)] {
        let site = Site::usual();
        site.rot_files(3, |file| file == LABEL_FILES[rotten]);
        assert_eq!(site.scrub().repaired_blocks, 1);
        assert_eq!(site.blamed(), [3]);
        site.rot_files(3, |file| file == LABEL_FILES[other]);
        site.assert_survives(&[0, 1]);
    }
}

#[test]
fn a_scrub_mends_the_journal() {
    let mut site = Site::usual();
    site.put("recent", 100);
    site.sync();
    let holders = site.holders();
    site.rot_files(holders[0], |file| file == FileId::Journal);
    assert_eq!(site.scrub().repaired_blocks, 1);
    assert_eq!(site.blamed(), holders[..1]);
    site.assert_survives(&holders[1..]);
}

#[test]
fn a_scrub_mends_the_unused_part_of_the_journal() {
    let mut site = Site::usual();
    let holders = site.holders();
    let past_one_frame = (FileId::Journal, BLOCK as u64);
    site.drive(holders[0], |drive| drive.ailments.bad_pages.insert(past_one_frame));
    assert_eq!(site.scrub().repaired_blocks, 1);
    site.put("recent", 100);
    site.sync();
    // The last copy must be able to show where the journal ends, or the mount is read-only.
    let mut site = site.without(&holders[1..]);
    site.open();
    site.verify();
}

#[test]
fn a_kill_and_then_a_cut_spare_one_label() {
    // Long enough to tear, and each time different in every sector.
    let mut roster = Site::new("evenodd", 60).pool.disks().roster();
    let machine = SimHost::new(1);
    let path = SimHost::home(machine.add_drive(SMALL_DISK));
    let mut write_next = |host: &SimHost| {
        roster.epoch += 1;
        roster.members.iter_mut().for_each(|member| member.errors.read += 1);
        let label = Label { serial: roster.members[0].identity.serial, roster: roster.clone() };
        label.write(&*host.open(&path).unwrap())
    };
    write_next(&machine).unwrap();
    for calls in 0..6 {
        let host = machine.copy();
        host.stop_after(calls);
        let _ = write_next(&host);
        host.kill();
        for moment in host.moments_of(|| write_next(&host).unwrap()) {
            for _ in 0..1000 {
                let cut = moment.copy();
                cut.cut_power(Some(Loss::Sectors));
                let found = label::read(&*cut.open(&path).unwrap());
                assert!(matches!(found, Found::Label(_)), "killed after {calls} calls");
            }
        }
    }
}

#[test]
fn a_scrub_mends_every_copy_of_the_index() {
    let site = with_many_names();
    let holders = site.holders();
    for &rotten in &holders {
        site.rot_files(rotten, |file| file == FileId::Index);
        assert!(site.scrub().repaired_blocks > 5);
        assert_eq!(site.blamed().last(), Some(&rotten));
        site.assert_survives(&Vec::from_iter(holders.iter().copied().filter(|&d| d != rotten)));
    }
}

#[test]
fn a_read_heals_the_index_nodes_that_it_finds_bad() {
    let site = with_many_names();
    let holders = site.holders();
    let mut site = site.without(&[]);
    site.rot_files(holders[0], |file| file == FileId::Index);
    site.open();
    site.verify();
    site.settle();
    assert_eq!(site.blamed(), holders[..1]);
    site.assert_survives(&holders[1..]);
}

/// Three acknowledged frames, and the disks that hold them.
fn with_three_frames() -> (Site, Vec<usize>) {
    let mut site = Site::usual();
    for name in ["a", "b", "c"] {
        site.put(name, 100);
        site.sync();
    }
    let holders = site.holders();
    site.cut_power();
    (site, holders)
}

fn rot_frame(site: &Site, disk: usize, frame: usize) {
    site.drive(disk, |drive| drive.rot(FileId::Journal, (frame * BLOCK + 40) as u64));
}

#[test]
fn a_journal_is_put_together_from_copies_that_each_have_one_good_frame() {
    let (mut site, holders) = with_three_frames();
    for (good, &disk) in holders.iter().enumerate() {
        (0..3).filter(|&frame| frame != good).for_each(|frame| rot_frame(&site, disk, frame));
    }
    site.open();
    site.assert_whole();
}

#[test]
fn a_frame_lost_on_every_copy_is_not_passed_over_in_silence() {
    let (mut site, holders) = with_three_frames();
    holders.iter().for_each(|&disk| rot_frame(&site, disk, 1));
    site.open_with(Options::default()).unwrap();
    assert!(site.pool.volume().is_read_only());
    assert!(site.pool.warnings().concat().contains("journal is damaged"));
    site.open_with(forced()).unwrap();
    site.files.retain(|name, _| name != "b" && name != "c");
    site.assert_whole();
}

#[test]
fn other_disks_take_on_the_copies_of_lost_ones() {
    let site = with_many_names();
    let lost = site.holders()[..2].to_vec();
    site.lose(&lost);
    site.settle();
    assert_eq!(site.holders().len(), 3);
    site.plug(&lost);
    site.settle();
    let has_index = |&disk: &usize| site.image(disk).contains_key(&FileId::Index);
    assert_eq!(Vec::from_iter((0..6).filter(has_index)), site.holders());
    for lost in subsets(3, 2) {
        site.assert_survives(&[site.holders()[lost[0]], site.holders()[lost[1]]]);
    }
}

#[test]
fn a_copy_from_a_disk_that_vanishes_is_not_trusted() {
    let mut site = with_many_names();
    let holders = site.holders();
    site.lose(&holders[1..]);
    (0..400).for_each(|index| site.put(&format!("later{index}"), 200));
    site.close();
    site.plug(&holders[1..]);
    site.open();
    site.repair.step();
    site.pool.volume().tick().unwrap();
    site.pull(holders[0]);
    (0..10).for_each(|_| _ = site.repair.step());
    site.plug(&holders[..1]);
    site.settle();
    site.remount();
    site.assert_whole();
}

#[test]
fn the_largest_disks_hold_the_metadata() {
    let sizes = [1, 4, 1, 4, 2, 4].map(|units| units * SMALL_DISK);
    let site = Site::on(SimHost::new(1), &creation("evenodd"), &sizes);
    assert_eq!(site.holders(), [1, 3, 5]);
}

#[test]
fn a_returning_disk_that_has_lost_its_index_gets_all_of_it() {
    let mut site = with_many_names();
    let holders = site.holders();
    site.lose(&holders[2..]);
    site.write("small", 0, 1);
    site.sync();
    site.drive(holders[2], |drive| drive.files.remove(&FileId::Index));
    site.bring_back(&holders[2..]);
    site.settle();
    site.assert_survives(&holders[..2]);
}

/// The cause of a commit's failure, and whether the user is told that the index is ruined.
fn failed_overwrite(
    site: &mut Site,
    offset: usize,
    harm: impl FnOnce(&Site),
) -> (Option<Error>, bool) {
    site.write("large", offset, BLOCK);
    harm(site);
    assert_eq!(errno(site.fs.sync()), libc::EIO);
    let is_told = site.pool.take_events().iter().any(|event| event.kind == EventKind::DamageFound);
    assert_eq!(site.pool.status().damaged_metadata, is_told);
    (site.pool.volume().stall(), is_told)
}

#[test]
fn a_commit_that_finds_records_at_odds_says_so_and_does_not_call_the_index_ruined() {
    let mut site = Site::usual();
    let seat = site.seat("large", 0);
    let found = failed_overwrite(&mut site, 0, |site| {
        let lost = Changes::from([(seat.band.id.key(Table::Stripe, seat.stripe), None)]);
        site.pool.volume().lock().unwrap().save(lost).unwrap();
    });
    assert_eq!(found, (Some(Error::inconsistent("a stripe in use has no record")), false));
}

#[test]
fn a_commit_that_finds_no_good_copy_of_a_node_says_that() {
    let mut site = Site::sized("evenodd", &[LARGE_DISK; 6]);
    // So many stripes that their records have leaves of their own, which a mount does not read.
    site.put("large", 24 * MIB);
    site.remount();
    let found = failed_overwrite(&mut site, 12 * MIB, |site| {
        site.holders().iter().for_each(|&disk| _ = site.rot_files(disk, |it| it == FileId::Index));
    });
    assert_eq!(found, (Some(Error::Damaged(Damage::Index)), true));
}
