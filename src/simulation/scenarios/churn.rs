//! Seeded runs through two states that the schedules seldom reach: a pool that stays full, and one
//! from which any number of disks come and go.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fastrand::Rng;

use super::site::*;
use crate::disk::sim::SimHost;
use crate::repair::{JobKind, JobRequest};
use crate::simulation::chosen_seeds;

pub fn for_each_seed(usual: Range<u64>, run: impl Fn(u64, &mut Rng)) {
    let fails = |&seed: &u64| {
        catch_unwind(AssertUnwindSafe(|| run(seed, &mut Rng::with_seed(seed)))).is_err()
    };
    let failed_seeds: Vec<u64> = chosen_seeds().unwrap_or(usual).filter(fails).collect();
    assert_eq!(failed_seeds, [0; 0]);
}

#[test]
fn a_full_pool_commits_and_deletes_under_the_mover() {
    for_each_seed(60..80, |seed, random| {
        let mut site = Site::on(SimHost::new(seed), &creation("evenodd"), &[4 << 20; 6]);
        site.fill("f", [3, 6, 20][seed as usize % 3] * BLOCK + 100);
        let names = Vec::from_iter(site.files.keys().cloned());
        names.iter().step_by([3, 4, 10, 40][seed as usize % 4]).for_each(|name| site.delete(name));
        site.rest();
        for turn in 0..400 {
            let name = random.choice(site.files.keys()).unwrap().clone();
            let (offset, length) = (random.usize(..30_000), random.usize(1..200_000));
            let mut write = |name: &str, offset, length| {
                let errno = site.try_write(name, offset, length).err().map(|error| error.errno());
                assert!(matches!(errno, None | Some(libc::ENOSPC)), "{errno:?}");
            };
            match random.u32(..40) {
                0..8 => write(&format!("new{turn}"), 0, length),
                8..14 => write(&name, offset, length / 20 + 1),
                14..16 => site.delete(&name),
                16..19 => site.sync(),
                19..22 => {
                    // Codes whose stripe fits the journal of such small disks: see `docs/internals/design.md`.
                    let code = random.choice(["rdp", "xor", "cyclic", "evenodd", "star"]).unwrap();
                    _ = site.repair.start(match random.u8(..3) {
                        0 => JobRequest::Remove { disk: site.name(random.usize(..6)) },
                        1 => JobRequest::Restripe { code: None },
                        _ => JobRequest::Restripe { code: Some(code.parse().unwrap()) },
                    });
                }
                22 if turn % 2 == 0 => {
                    _ = [JobKind::Remove, JobKind::Restripe].map(|kind| site.repair.cancel(kind));
                }
                23 if turn % 4 == 0 => {
                    site.sync();
                    site.cut_power();
                    site.open();
                }
                24 if seed % 2 == 1 && turn > 200 => (0..6).for_each(|disk| site.fill_disk(disk)),
                _ => (0..random.u32(1..4)).for_each(|_| _ = site.repair.step()),
            }
        }
        site.rest();
        site.verify();
    });
}

/// No disk is ever lost, so nothing may be, whatever is started while they are away.
#[test]
fn disks_that_return_one_by_one_bring_everything_back() {
    for_each_seed(0..200, |seed, random| {
        let (code, count) =
            [("evenodd", 6), ("xor", 4), ("grid:2x2", 9), ("hdp", 6)][seed as usize % 4];
        let sizes = vec![SMALL_DISK; count];
        let mut site = Site::on(SimHost::new(seed), &creation(code), &sizes).stocked();
        let mut away: Vec<usize> = Vec::new();
        for turn in 0..70 {
            let name = random.choice(site.files.keys()).unwrap().clone();
            let disk = site.disk_of(random.choice(site.pool.disks().roster().members).unwrap().id);
            let is_up = site.pool.disks().is_available() && site.read(&name).is_ok();
            match random.u32(..30) {
                0..2 if is_up => {
                    _ = site.try_write(&format!("new{turn}"), 0, random.usize(1..99_000));
                }
                2..6 if is_up => {
                    _ = site.try_write(&name, random.usize(..60_000), random.usize(1..30_000));
                }
                6..9 => _ = site.fs.sync(),
                9..13 => {
                    let disk = random.usize(..site.drives.len());
                    if !away.contains(&disk) {
                        away.push(disk);
                        site.lose(&[disk]);
                    }
                }
                13..17 if !away.is_empty() => {
                    site.bring_back(&[away.swap_remove(random.usize(..away.len()))]);
                }
                17..19 => {
                    let code = random.choice(["rdp", "xor", "star"]).unwrap();
                    _ = site.repair.start(match random.u8(..3) {
                        0 => {
                            JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent: None }
                        }
                        _ if site.pool.volume().settings().is_grid() => JobRequest::Seal,
                        1 => JobRequest::Remove { disk: site.name(disk) },
                        _ => JobRequest::Restripe { code: Some(code.parse().unwrap()) },
                    });
                }
                19 => _ = site.pool.volume().unseal(),
                20..22 => {
                    let new = site.new_disk(SMALL_DISK);
                    _ = site.pool.replace(&site.name(disk), &site.path(new));
                }
                22..25 => site.settle(),
                25 if site.fs.sync().is_ok() => {
                    site.cut_power();
                    if site.open_with(Default::default()).is_err()
                        || !site.pool.volume().may_write()
                    {
                        site.plug(&std::mem::take(&mut away));
                        site.open();
                    }
                }
                _ => (0..random.u32(1..8)).for_each(|_| _ = site.beat()),
            }
        }
        for disk in away {
            site.bring_back(&[disk]);
            site.settle();
        }
        // Longer than any disk is left alone.
        site.host.advance(Duration::from_secs(700));
        site.settle();
        site.rest();
        site.assert_whole();
    });
}
