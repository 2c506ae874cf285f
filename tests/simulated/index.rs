//! Long work on spinning disks when the index is ten times the cache, and scattered.
//!
//! A preallocated file fills the index: it has the records of data, and nothing in the bands.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::delete;
use crate::fs::InodeId;
use crate::huge::{RESERVE, TB};
use crate::machine::{MEMBERS, Machine, Running};
use crate::meta::{Changes, Key, Table};
use crate::repair::{JobKind, JobRequest};
use crate::spindle::{BYTES_PER_SECOND, Tally};
use crate::spinning::{FILE_MIB, MIB, await_health, read, report, write};
use crate::volume::BLOCK_BYTES;

/// The share of the pool that is real data. It comes first, so a slice of this size scrubs it.
const DATA_PERCENT: u8 = 2;
const FILLER_MIB: usize = FILE_MIB * 100 / DATA_PERCENT as usize - FILE_MIB;
/// Less data than a leaf describes.
const AGING_STRIDE_MIB: usize = 2;
const OVERWRITES_IN_A_ROUND: usize = 24;
const SCRUB_POSITION_KEY: Key = Key::new(Table::Job, 0, 1);

/// Overwrites blocks of the two files by turns, with a checkpoint after each few. So every leaf of
/// the data moves, on its own, to where some leaf of the filler was.
fn age(running: &Running, data: InodeId, filler: InodeId) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut places: Vec<usize> = (0..FILE_MIB).step_by(AGING_STRIDE_MIB).collect();
    random.shuffle(&mut places);
    for round in places.chunks(OVERWRITES_IN_A_ROUND) {
        let elsewhere: Vec<usize> = round.iter().map(|_| random.usize(..FILLER_MIB)).collect();
        for (file, mibs) in [(filler, &elsewhere[..]), (data, round)] {
            for mib in mibs {
                running.fs.write(file, (mib * MIB + BLOCK_BYTES) as u64, &[1; BLOCK_BYTES])?;
                // One at a time, so that it is not deferred.
                running.fs.sync()?;
            }
            running.pool.volume().checkpoint()?;
        }
    }
    Ok(())
}

fn wait_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Reports the rate that `work` returns as a share of so many disks', and how it read the index.
fn measure(
    machine: &Machine,
    name: &str,
    disks: usize,
    work: impl FnOnce() -> Result<f64>,
) -> Result<()> {
    let totals = || {
        let sum = |part: fn(Tally) -> u64| -> u64 {
            (0..machine.paths.len()).map(|disk| part(machine.tally(disk))).sum()
        };
        (sum(|tally| tally.index_read_bytes), sum(|tally| tally.index_seeks))
    };
    let (before, rate, after) = (totals(), work()?, totals());
    let (megabytes, seeks) = ((after.0 - before.0) as f64 / 1e6, after.1 - before.1);
    let of = format!("{disks} disks; {megabytes:.0} MB of index read in {seeks} seeks");
    report(name, rate, disks as f64 * BYTES_PER_SECOND, &of);
    Ok(())
}

fn scrub(running: &Running) -> Result<f64> {
    running.pool.volume().lock()?.save(Changes::from([(SCRUB_POSITION_KEY, None)]))?;
    let (started, oldest_percent) = (Instant::now(), Some(DATA_PERCENT));
    running.repair.start(JobRequest::Scrub { limit_bytes_per_second: None, oldest_percent })?;
    wait_until(|| running.repair.outcome(JobKind::Scrub).is_some());
    // The data and its parity.
    Ok((FILE_MIB * MIB / 4 * MEMBERS) as f64 / started.elapsed().as_secs_f64())
}

/// A member of the first six that has a copy of the metadata, or one that has none.
fn member(machine: &Machine, has_copy: bool) -> Result<usize> {
    let fits = |&disk: &usize| (machine.tally(disk).index_written_bytes > 0) == has_copy;
    (0..MEMBERS).find(fits).context("there is no such member")
}

/// From the first block on the new disk to the last of the real data.
fn rebuild(machine: &Machine, running: &Running) -> Result<f64> {
    let (old, bytes) = (member(machine, false)?, (FILE_MIB * MIB / 4) as u64);
    running.pool.replace(machine.paths[old].as_os_str(), &machine.paths[MEMBERS])?;
    wait_until(|| machine.tally(MEMBERS).band_written_bytes > 0);
    let started = Instant::now();
    wait_until(|| machine.tally(MEMBERS).band_written_bytes >= bytes);
    Ok(bytes as f64 / started.elapsed().as_secs_f64())
}

fn replace_a_copy(machine: &Machine, running: &Running) -> Result<()> {
    let (old, new, started) = (member(machine, true)?, MEMBERS + 1, Instant::now());
    let copies = running.pool.disks().holders().len();
    running.pool.replace(machine.paths[old].as_os_str(), &machine.paths[new])?;
    wait_until(|| machine.tally(new).band_written_bytes > 0);
    let seconds = started.elapsed().as_secs_f64();
    wait_until(|| running.pool.disks().holders().len() == copies);
    println!(
        "replacing a disk with metadata: the rebuild starts after {seconds:.1} s, and the copy \
         ends after {:.1} s",
        started.elapsed().as_secs_f64()
    );
    Ok(())
}

pub fn run() -> Result<()> {
    let machine = Machine::new(4 * TB, true)?;
    let (mut running, data, filler) = machine.untimed(|| -> Result<_> {
        let running = machine.mount()?;
        let (data, filler) = (running.create("data")?, running.create("filler")?);
        write(&running, data, FILE_MIB)?;
        running.fs.allocate(filler, 0, (FILLER_MIB * MIB) as u64, RESERVE)?;
        Ok((running, data, filler))
    })?;
    let cold = |running| machine.untimed(|| machine.remount(running));
    for state in ["fresh", "aged"] {
        if state == "aged" {
            machine.untimed(|| age(&running, data, filler))?;
        }
        running = cold(running)?;
        println!("{state} index of {:.0} MB", running.pool.status().metadata_bytes as f64 / 1e6);
        measure(&machine, "read", 4, || read(&running, data, FILE_MIB))?;
        running = cold(running)?;
        measure(&machine, "scrub a slice", MEMBERS, || scrub(&running))?;
    }
    running = cold(running)?;
    measure(&machine, "rebuild", 1, || rebuild(&machine, &running))?;
    machine.untimed(|| await_health(&running));
    replace_a_copy(&machine, &running)?;
    machine.untimed(|| await_health(&running));
    println!("deleting {:.0} GB", (FILLER_MIB * MIB) as f64 / 1e9);
    delete::measure(&running, "filler")
}
