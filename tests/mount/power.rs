//! Real power cuts: ext4 on loop devices, shut down under load with its log unflushed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::Signal;

use crate::common::*;
use crate::support::*;

const TABLE_BLOCKS: u64 = 509;

fn file_contents(step: u64) -> Vec<u8> {
    noise(step, fastrand::Rng::with_seed(step).usize(..300_000))
}

/// Where a step overwrites the table, and with what.
fn patch(step: u64) -> (usize, Vec<u8>) {
    ((step * 101 % TABLE_BLOCKS) as usize * BLOCK, noise(!step, BLOCK))
}

/// Each step overwrites a block in place and makes a file as backup tools do. Ends with the power.
fn work(pool: &Pool, acknowledged: &AtomicU64) -> io::Result<()> {
    let table = File::options().write(true).open(pool.path("table"))?;
    loop {
        let step = acknowledged.load(SeqCst);
        let (offset, block) = patch(step);
        table.write_all_at(&block, offset as u64)?;
        table.sync_data()?;
        let mut file = File::create(pool.path("partial"))?;
        file.write_all(&file_contents(step))?;
        file.sync_all()?;
        fs::rename(pool.path("partial"), pool.path(step.to_string()))?;
        File::open(&pool.mountpoint)?.sync_all()?;
        acknowledged.store(step + 1, SeqCst);
    }
}

/// Keeps unacknowledged writes in flight.
fn churn(pool: &Pool) -> io::Result<()> {
    let contents = noise(0, 700_000);
    loop {
        fs::write(pool.path("churn"), &contents)?;
    }
}

fn verify(pool: &Pool, steps: u64) {
    let mut expected = noise(1, TABLE_BLOCKS as usize * BLOCK);
    for step in 0..steps {
        assert_holds(&pool.path(step.to_string()), &file_contents(step));
        let (offset, block) = patch(step);
        expected[offset..][..BLOCK].copy_from_slice(&block);
    }
    // The overwrite that was cut off may have landed, but only whole.
    let (offset, block) = patch(steps);
    if fs::read(pool.path("table")).unwrap()[offset..][..BLOCK] == block {
        expected[offset..][..BLOCK].copy_from_slice(&block);
    }
    assert_holds(&pool.path("table"), &expected);
}

#[test]
fn what_fsync_acknowledged_outlives_a_cut_and_two_lost_disks() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(256 * effort()); 6], "");
        write_synced(&pool.path("table"), &noise(1, TABLE_BLOCKS as usize * BLOCK));
        let (acknowledged, mut random) = (AtomicU64::new(0), fastrand::Rng::with_seed(1));
        for _ in 0..3 * effort() {
            let (daemon, goal) = (pool.daemon(), acknowledged.load(SeqCst) + random.u64(5..25));
            std::thread::scope(|scope| {
                let worker = scope.spawn(|| work(&pool, &acknowledged));
                scope.spawn(|| churn(&pool));
                eventually("there is work to lose", || {
                    acknowledged.load(SeqCst) >= goal || worker.is_finished()
                });
                // Stopped first, so that to the daemon all disks go at one instant.
                stop(daemon);
                pool.disks.iter().for_each(|disk| cut_power(disk));
                signal(daemon, Signal::KILL);
            });
            let steps = acknowledged.load(SeqCst);
            assert!(steps >= goal, "the work failed before the cut");
            pool.unmount();
            (0..6).for_each(|disk| pool.unplug(disk));
            eventually("the kernel has let go of the disks", || {
                let mut loops = command("losetup");
                let loops = loops.args(["--output", "BACK-FILE"]).succeeds().stdout;
                !loops.contains(pool.mountpoint.parent().unwrap().to_str().unwrap())
            });

            let mut order = [0, 1, 2, 3, 4, 5];
            random.shuffle(&mut order);
            let (withheld, present) = order.split_at(2);
            println!("cut after {steps} steps; withholding {withheld:?}");
            present.iter().for_each(|&disk| pool.plug(disk));
            pool.mount("").says("degraded");
            verify(&pool, steps);
            withheld.iter().for_each(|&disk| pool.plug(disk));
            pool.await_state("healthy");
            pool.command("scrub").succeeds();
        }
    });
}
