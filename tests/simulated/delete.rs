//! What deleting a huge file costs a program that is syncing small writes, on spinning disks.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::fs::ROOT;
use crate::huge::{RESERVE, TB};
use crate::machine::{Machine, Running};
use crate::volume::BLOCK_BYTES;

const SPELL: Duration = Duration::from_secs(10);

/// Appends and syncs a block again and again. Returns how long each took, in ascending order.
fn sync_times(running: &Running, name: &str, go_on: impl Fn() -> bool) -> Result<Vec<Duration>> {
    let (file, first) = (running.create(name)?, Instant::now());
    let mut times = Vec::new();
    while times.is_empty() || (first.elapsed() < SPELL && go_on()) {
        let started = Instant::now();
        running.fs.write(file, (times.len() * BLOCK_BYTES) as u64, &[1; BLOCK_BYTES])?;
        running.fs.sync()?;
        times.push(started.elapsed());
    }
    times.sort_unstable();
    Ok(times)
}

fn report(when: &str, times: &[Duration]) -> f64 {
    let ms = |time: Duration| time.as_secs_f64() * 1e3;
    let mean = ms(times.iter().sum()) / times.len() as f64;
    let (median, longest) = (ms(times[times.len() / 2]), ms(times[times.len() - 1]));
    println!("fsync {when}: mean {mean:.1} ms, median {median:.1} ms, longest {longest:.0} ms");
    mean
}

/// Deletes the file of this name.
pub fn measure(running: &Running, name: &str) -> Result<()> {
    let volume = running.pool.volume();
    let before = report("before the delete", &sync_times(running, "before", || true)?);
    let (live_blocks, started) = (volume.ledger().live_blocks, Instant::now());
    running.fs.unlink(ROOT, name.as_ref())?;
    running.fs.sync()?;
    let after = report("after it", &sync_times(running, "after", || volume.has_garbage())?);
    let freed_bytes = live_blocks.saturating_sub(volume.ledger().live_blocks) * BLOCK_BYTES as u64;
    let rate = freed_bytes as f64 / 1e9 / started.elapsed().as_secs_f64();
    println!("that is {:.2} times as long, while {rate:.1} GB/s are freed", after / before);
    Ok(())
}

pub fn run() -> Result<()> {
    let machine = Machine::new(4 * TB, true)?;
    let running = machine.untimed(|| {
        let running = machine.mount()?;
        running.fs.allocate(running.create("huge")?, 0, TB, RESERVE)?;
        machine.remount(running)
    })?;
    println!("deleting 1 TB");
    measure(&running, "huge")
}
