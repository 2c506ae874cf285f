//! Full pools with stripes that are damaged beyond repair, whose blocks and gaps can take no update.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;

use crate::disk::sim::SimHost;
use crate::fs::{self, Allocation};
use crate::repair::JobRequest;
use crate::simulation::scenarios::churn::for_each_seed;
use crate::simulation::scenarios::harm::is_band;
use crate::simulation::scenarios::site::*;
use crate::stripe::Audit;

/// A pool whose only files are ruined, with what they held.
fn ruined(seed: u64, code: &str, (disks, disk_bytes): (usize, u64), lengths: &[usize]) -> Site {
    let mut site = Site::on(SimHost::new(seed), &creation(code), &vec![disk_bytes; disks]);
    lengths
        .iter()
        .enumerate()
        .for_each(|(index, &length)| site.put(&format!("old{index}"), length));
    site.rest();
    (0..disks).for_each(|disk| _ = site.rot_files(disk, is_band));
    assert_no_overdraft(|| assert!(site.scrub().lost_blocks > 0));
    site
}

#[track_caller]
fn assert_no_overdraft(work: impl FnOnce()) {
    let ((), audit) = Audit::of(work);
    assert!(audit.commits > 0);
    assert_eq!(audit.overdrafts, [""; 0]);
}

#[test]
fn a_long_overwrite_does_not_move_into_the_blocks_that_damaged_ones_need() {
    let mut site = ruined(1, "xor", (3, 32 << 20), &[128 * BLOCK]);
    site.put("sound", 64 * BLOCK);
    site.put("room", 64 * BLOCK);
    site.rest();
    site.fill_with_zeros();
    site.delete("room");
    site.rest();
    assert_no_overdraft(|| {
        (0..40).for_each(|stripe| site.write("old0", stripe * 2 * BLOCK, BLOCK));
        site.write("sound", 0, 40 * BLOCK);
        site.sync();
    });
    assert!(site.read("sound").unwrap() == site.files["sound"]);
}

#[test]
fn df_does_not_offer_the_gaps_of_ruined_stripes() {
    for remounts in [false, true] {
        let mut site = ruined(1, "evenodd", (6, 4 << 20), &[4 * BLOCK; 200]);
        (0..200).filter(|index| index % 4 != 0).for_each(|at| site.delete(&format!("old{at}")));
        site.rest();
        if remounts {
            site.remount();
        }
        let offered = site.pool.volume().usage().available_bytes;
        let held = site.fill_with_zeros();
        assert!((offered..offered + offered / 20).contains(&held), "{held} of {offered}");
    }
}

/// Each block reads as it was last written, or not at all if it was ruined and has stayed so.
fn verify(site: &Site, ruined: &BTreeMap<String, Bytes>) {
    for (name, contents) in &site.files {
        for (index, block) in contents.chunks(BLOCK).enumerate() {
            let old = ruined.get(name).and_then(|old| old.chunks(BLOCK).nth(index));
            match site.fs.read(site.inode(name), (index * BLOCK) as u64, BLOCK) {
                Ok(found) => assert!(found == block, "block {index} of {name}"),
                Err(error) => assert!(old == Some(block), "block {index} of {name}: {error}"),
            }
        }
    }
}

fn change(site: &mut Site, random: &mut Rng, new_name: String) -> fs::Result<()> {
    let name = random.choice(site.files.keys()).unwrap().clone();
    let blocks = site.files[&name].len() / BLOCK;
    let most = [1, 3, 20, 80][random.usize(..4)];
    let length = random.usize(1..=most) * BLOCK;
    match random.u8(..10) {
        0..3 => site.try_write(&new_name, 0, length),
        3..6 => site.try_write(&name, random.usize(..=blocks) * BLOCK, length),
        6..8 => (0..blocks)
            .step_by(random.usize(2..20))
            .try_for_each(|block| site.try_write(&name, block * BLOCK, BLOCK)),
        8 => {
            let how = Allocation::Reserve { keep_size: true };
            site.fs.allocate(site.inode(&name), (blocks * BLOCK) as u64, length as u64, how)
        }
        _ if site.files.len() > 10 => {
            site.fs.unlink(fs::ROOT, name.as_ref()).map(|()| drop(site.files.remove(&name)))
        }
        _ => Ok(()),
    }
}

#[test]
fn a_full_pool_with_old_damage_commits_all_that_it_accepts() {
    for_each_seed(0..16, |seed, random| {
        let (code, disks) = [("xor", 3), ("evenodd", 6), ("evenodd", 4)][seed as usize % 3];
        let lengths = Vec::from_iter((0..60).map(|_| [1, 2, 5, 30][random.usize(..4)] * BLOCK));
        let mut site = ruined(seed, code, (disks, 4 << 20), &lengths);
        let (ruined, mut snapshots) = (site.files.clone(), Vec::new());
        if seed % 4 == 3 {
            snapshots.push(site.snapshot());
        }
        (0..20).for_each(|index| site.put(&format!("sound{index}"), lengths[index] * 2));
        let filler = site.try_create("filler").unwrap();
        site.files.remove("filler");
        site.fill_with(BLOCK, |site, index| {
            let (how, step) = (Allocation::Reserve { keep_size: true }, 8 * BLOCK as u64);
            site.fs.allocate(filler, index as u64 * step, step, how)
        });
        if seed % 2 == 1 {
            // Then not even the room for moving bands can cover an overdraft.
            (0..disks).for_each(|disk| site.fill_disk(disk));
        }
        assert_no_overdraft(|| {
            for turn in 0..300 {
                match random.u8(..40) {
                    0..4 => site.sync(),
                    4..7 => (0..random.u8(1..6)).for_each(|_| _ = site.repair.step()),
                    7 => site.rest(),
                    8 if turn % 4 == 0 => site.remount(),
                    9 if turn % 4 == 0 => {
                        _ = site.repair.start(JobRequest::Restripe { code: None })
                    }
                    10 if turn > 200 => snapshots.drain(..).for_each(|kept| site.forget(&kept)),
                    _ => {
                        let changed = change(&mut site, random, format!("new{turn}"));
                        let errno = changed.err().map(|error| error.errno());
                        assert!(matches!(errno, None | Some(libc::ENOSPC)), "{errno:?}");
                    }
                }
                assert_eq!(site.pool.volume().stall(), None);
            }
            site.sync();
        });
        verify(&site, &ruined);
    });
}
