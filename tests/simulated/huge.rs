//! Memory and mount time with 100 TB of bands, and what the index takes for each TB of data.
//!
//! Preallocated blocks stand in for data: they have the same records, and nothing in the bands.

use std::time::Instant;

use anyhow::{Context, Result};

use crate::fs::Allocation;
use crate::machine::{Machine, Running};
use crate::volume::BLOCK_BYTES;

pub const TB: u64 = 1_000_000_000_000;
const FILLED_BYTES: u64 = TB / 4;
pub const RESERVE: Allocation = Allocation::Reserve { keep_size: false };

fn index_bytes(running: &Running) -> Result<u64> {
    running.pool.volume().checkpoint()?;
    Ok(running.pool.status().metadata_bytes)
}

fn peak_memory_mib() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let mut words = status.split_whitespace().skip_while(|word| *word != "VmHWM:");
    Ok(words.nth(1).context("the kernel gives no VmHWM")?.parse::<u64>()? / 1024)
}

pub fn run() -> Result<()> {
    let machine = Machine::new(30 * TB, false)?;
    let running = machine.mount()?;
    let (pool, block) = (running.pool.clone(), BLOCK_BYTES as u64);
    running.fs.allocate(running.create("filled")?, 0, FILLED_BYTES, RESERVE)?;
    let per_tb = index_bytes(&running)? * (TB / FILLED_BYTES);
    println!("index for each TB of data: {:.2} GB a copy", per_tb as f64 / 1e9);

    // One block in each band keeps it from being given back.
    let (file, mut offset) = (running.create("spread")?, 0);
    while pool.volume().ledger().capacity_blocks * block < 100 * TB {
        pool.volume().lock()?.skip_old_bands();
        running.fs.allocate(file, offset, block, RESERVE)?;
        running.fs.sync()?;
        offset += block;
    }
    drop((pool, running));

    let started = Instant::now();
    let running = machine.mount()?;
    let (seconds, ledger) = (started.elapsed().as_secs_f64(), running.pool.volume().ledger());
    println!(
        "{:.0} TB in {} bands: peak memory {} MiB, mount after a kill {seconds:.2} s",
        (ledger.capacity_blocks * block) as f64 / TB as f64,
        ledger.bands_by_tolerance.values().sum::<u64>(),
        peak_memory_mib()?
    );
    Ok(())
}
