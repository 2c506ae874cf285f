//! Full pools, disks of mixed sizes, and space taken by something else.

mod damaged;

use super::harm::is_band;
use super::site::*;
use crate::disk::FileId;
use crate::disk::sim::SimHost;
use crate::fs::Allocation;
use crate::pool::{CreateOptions, PoolState};
use crate::simulation::rig::encryption;

const TINY_DISK: u64 = 4 << 20;

#[track_caller]
fn assert_holds_what_df_promises(site: &mut Site, at_least_bytes: u64) {
    site.host.advance(std::time::Duration::from_secs(2));
    let promised = site.pool.volume().usage().available_bytes;
    let held = site.fill_with_zeros();
    println!("promised {promised}, held {held}, wanted {at_least_bytes}");
    assert!(promised >= at_least_bytes && (promised..=promised + promised / 20).contains(&held));
    assert!(site.pool.volume().usage().available_bytes <= promised / 20);
}

#[test]
fn six_disks_of_512_mib_hold_85_percent_of_the_ideal() {
    assert_holds_what_df_promises(
        &mut Site::sized("evenodd", &[512 << 20; 6]),
        (2 << 30) / 100 * 85,
    );
}

#[test]
fn mixed_sizes_hold_90_percent_of_all_but_the_two_largest() {
    let mut site = Site::sized("evenodd", &[1, 1, 2, 4, 4, 4].map(|units| units << 27));
    assert_holds_what_df_promises(&mut site, (8 << 27) / 10 * 9);
}

#[test]
fn all_that_df_offers_can_be_allocated_in_one_call() {
    let shapes: [(&str, &[u64]); 9] = [
        ("xor", &[32; 2]),
        ("xor", &[64; 4]),
        ("evenodd", &[64; 3]),
        ("evenodd", &[256; 6]),
        ("evenodd", &[16, 16, 32, 64, 64, 64]),
        ("evenodd", &[32; 14]),
        ("star", &[48; 7]),
        ("cauchy:4", &[48; 9]),
        ("grid:2x2", &[48; 8]),
    ];
    for ((code, sizes_mib), is_encrypted) in shapes.iter().flat_map(|it| [(it, false), (it, true)])
    {
        let options = CreateOptions { encryption: is_encrypted.then(encryption), ..creation(code) };
        let sizes = Vec::from_iter(sizes_mib.iter().map(|mib| mib << 20));
        let mut site = Site::on(SimHost::new(1), &options, &sizes).stocked();
        let file = site.try_create("all").unwrap();
        let offered = site.pool.volume().usage().available_bytes;
        let allocated =
            site.fs.allocate(file, 0, offered, Allocation::Reserve { keep_size: false });
        let more = allocated.map(|()| site.fill_with_zeros()).map_err(|error| error.errno());
        println!("{code} on {sizes_mib:?}, {is_encrypted}: {offered} and then {more:?}");
        assert!(more.is_ok_and(|more| more <= offered / 20));
    }
}

#[test]
fn narrow_bands_keep_the_tolerance_and_give_way_to_the_default_code() {
    let mut site = Site::sized("hdp", &[1, 1, 1, 2, 2, 2].map(|units| units * TINY_DISK / 2));
    let last = site.fill("file", 256 * KIB) as usize / (256 * KIB) - 1;
    let shape = |name: &str| {
        let band = site.seat(name, 0).band;
        (band.code.name().to_string(), band.disks.len())
    };
    assert_eq!(shape("file0"), ("hdp".into(), 6));
    assert_eq!(shape(&format!("file{last}")), ("evenodd".into(), 3));
    site.assert_whole();
}

#[test]
fn df_is_true_when_directories_share_a_filesystem() {
    let host = SimHost::new(1);
    let first = host.add_drive(384 << 20);
    let drives = (0..6).map(|index| if index == 0 { first } else { host.add_directory_on(first) });
    let mut site = Site::on_drives(host.clone(), &creation("evenodd"), drives.collect()).stocked();
    assert_holds_what_df_promises(&mut site, (256 << 20) / 100 * 85);
    site.assert_whole();
}

#[test]
fn df_is_true_when_something_else_takes_space() {
    let mut site = Site::sized("evenodd", &[64 << 20; 6]).stocked();
    site.drive(1, |drive| drive.foreign_bytes = 48 << 20);
    assert_holds_what_df_promises(&mut site, (208 << 20) / 100 * 85);
}

#[test]
fn space_freed_by_small_files_can_be_filled_with_large_ones() {
    let mut site = Site::sized("evenodd", &[TINY_DISK; 6]);
    let count = site.fill("small", 3 * BLOCK) as usize / (3 * BLOCK);
    (0..count).step_by(2).for_each(|index| site.delete(&format!("small{index}")));
    let freed = (count / 2 * 3 * BLOCK) as u64;
    let refilled = site.fill("large", 256 * KIB);
    assert!(freed > 5 << 20 && refilled >= freed / 10 * 9, "{refilled} of {freed}");
    site.assert_survives(&[0, 3]);
}

#[test]
fn a_full_pool_promises_no_gap_that_is_damaged_beyond_repair() {
    for damaged_share in [1, 2] {
        let mut site = Site::sized("evenodd", &[TINY_DISK; 6]);
        let count = site.fill("small", 3 * BLOCK) as usize / (3 * BLOCK);
        (0..count).step_by(2).for_each(|index| site.delete(&format!("small{index}")));
        site.rest();
        let last = site.seat(&format!("small{}", (count / damaged_share - 2) | 1), 0).band.id;
        let is_damaged = |file| matches!(file, FileId::Band(band) if band <= last);
        (0..3).for_each(|disk| _ = site.rot_files(disk, is_damaged));
        let refilled = site.fill("large", 256 * KIB);
        let sound_bytes = ((count - count / damaged_share) / 2 * 3 * BLOCK) as u64;
        assert!(refilled >= sound_bytes / 10 * 8, "{refilled} of {sound_bytes}");
        (1..count).step_by(2).for_each(|index| site.delete(&format!("small{index}")));
        site.rest();
        site.assert_survives(&[4, 5]);
    }
}

#[test]
fn a_full_pool_refuses_an_overwrite_that_a_damaged_stripe_cannot_take() {
    let mut site = Site::sized("evenodd", &[TINY_DISK; 6]);
    let count = site.fill("file", STRIPE) as usize / STRIPE;
    site.fill("crumb", BLOCK);
    site.rest();
    (0..3).for_each(|disk| _ = site.rot_files(disk, is_band));
    let refused = (0..count).filter(|index| {
        let inode = site.inode(&format!("file{index}"));
        let written = site.fs.write(inode, 0, &[7; 8 * BLOCK]);
        written.inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC)).is_err()
    });
    assert!(refused.count() > count / 2);
    site.sync();
    site.files.clone().keys().for_each(|name| site.delete(name));
    site.put("again", MIB);
    site.rest();
    site.assert_whole();
}

#[test]
fn a_full_pool_mounts_overwrites_truncates_and_deletes() {
    let mut site = Site::sized("evenodd", &[TINY_DISK; 6]).stocked();
    site.fill("file", 256 * KIB);
    site.fill("crumb", BLOCK);
    (0..6).for_each(|disk| site.fill_disk(disk));
    site.cut_power();
    site.open();
    site.put("file0", 256 * KIB);
    site.resize("large", 100_000);
    site.delete("file1");
    site.rest();
    (0..6).for_each(|disk| site.drive(disk, |drive| drive.foreign_bytes = 0));
    site.put("again", 256 * KIB);
    site.remount();
    assert_eq!(site.pool.status().state, PoolState::Healthy);
    site.assert_survives(&[2, 5]);
}

#[test]
fn what_a_write_accepted_is_stored_though_the_disks_fill_before_its_commit() {
    let mut site = Site::usual();
    site.put("accepted", 2 * MIB);
    (0..6).for_each(|disk| site.fill_disk(disk));
    site.rest();
    site.assert_whole();
}

#[test]
fn a_disk_filled_by_something_else_leaves_the_pool_working_and_redundant() {
    for disks in [&[0][..], &[1], &[0, 2]] {
        let mut site = Site::usual();
        disks.iter().for_each(|&disk| site.fill_disk(disk));
        site.put("more", MIB);
        // Enough to outgrow the room that the index has.
        (0..600).for_each(|index| site.put(&format!("{index:0200}"), 0));
        site.settle();
        site.work();
        site.delete("tiny");
        site.resize("more", 300_000);
        site.rest();
        site.remount();
        site.settle();
        site.assert_whole();
    }
}

#[test]
fn a_pool_full_of_names_can_still_delete_them() {
    let mut site = Site::sized("evenodd", &[TINY_DISK; 6]).stocked();
    site.fill("file", 256 * KIB);
    let name = |index| format!("{index:0250}");
    let count = site.fill_with(1, |site, index| site.try_create(&name(index)).map(drop));
    assert_eq!(site.pool.status().state, PoolState::Healthy);
    site.cut_power();
    site.open();
    (0..count as usize).for_each(|index| site.delete(&name(index)));
    site.rest();
    site.try_create("again").unwrap();
    site.sync();
    site.assert_survives(&[0, 2]);
}

#[test]
fn deleting_everything_gives_the_space_back_to_the_disks() {
    let mut site = Site::new("evenodd", 6);
    let used = |site: &Site| site.drive(1, |drive| drive.used_bytes());
    let empty = used(&site);
    site.put("file", 4 * MIB);
    site.rest();
    assert!(used(&site) >= empty + MIB as u64);
    site.delete("file");
    site.rest();
    assert_eq!(used(&site), empty);
}

#[test]
fn full_metadata_disks_refuse_new_names_and_allow_deletes() {
    let mut site = Site::usual();
    site.holders().into_iter().for_each(|disk| site.fill_disk(disk));
    let name = |index| format!("{index:0200}");
    // The copies may move to the other disks in time, or else the names must be refused.
    let create = |index: &usize| {
        site.beat();
        let created = site.try_create(&name(*index));
        created.inspect_err(|error| assert_eq!(error.errno(), libc::ENOSPC)).is_ok()
    };
    let count = (0..2000).take_while(create).count();
    site.sync();
    (0..count).for_each(|index| site.delete(&name(index)));
    site.delete("large");
    site.rest();
    site.assert_whole();
}

#[test]
fn bands_leave_room_on_an_absent_disk_that_must_take_on_a_copy() {
    let mut site =
        Site::sized("star", &[TINY_DISK, TINY_DISK, TINY_DISK / 2, TINY_DISK, TINY_DISK]);
    assert_eq!(site.holders(), [0, 1, 3, 4]);
    site.lose(&[2]);
    site.run(crate::repair::JobRequest::Remove { disk: site.name(4) });
    site.fill_with_zeros();
    site.rest();
    site.bring_back(&[2]);
    site.settle();
    assert_eq!(site.holders(), [0, 1, 2, 3]);
    assert_eq!(site.pool.status().state, PoolState::Healthy);
}
