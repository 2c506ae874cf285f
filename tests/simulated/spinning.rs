//! Sequential work on six spinning disks of 4 TB, as shares of what the disks can do.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::fs::InodeId;
use crate::machine::{MEMBERS, Machine, Running};
use crate::pool::PoolState;
use crate::spindle::BYTES_PER_SECOND;

pub const MIB: usize = 1 << 20;
/// Twelve bands, so that the parity has been on every disk twice.
pub const FILE_MIB: usize = 3072;
const WRITERS: usize = 4;

fn bytes_per_second(mib: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work()?;
    Ok((mib * MIB) as f64 / started.elapsed().as_secs_f64())
}

pub fn write(running: &Running, file: InodeId, mib: usize) -> Result<()> {
    let mut chunk = vec![0; MIB];
    fastrand::Rng::with_seed(file).fill(&mut chunk);
    for number in 0..mib {
        chunk[..8].copy_from_slice(&(number as u64).to_le_bytes());
        running.fs.write(file, (number * MIB) as u64, &chunk)?;
    }
    Ok(running.fs.sync()?)
}

/// One request at a time, which is less than the kernel's readahead would keep in flight.
pub fn read(running: &Running, file: InodeId, mib: usize) -> Result<f64> {
    let mut buffer = Vec::new();
    bytes_per_second(mib, || {
        for number in 0..mib {
            let range = running.fs.read_into(file, (number * MIB) as u64, MIB, &mut buffer)?;
            let stamp = (number as u64).to_le_bytes();
            ensure!(range.len() == MIB && buffer[range].starts_with(&stamp), "a wrong read");
        }
        Ok(())
    })
}

pub fn await_health(running: &Running) {
    while running.pool.status().state != PoolState::Healthy || !running.repair.jobs().is_empty() {
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn report(work: &str, rate: f64, whole: f64, of: &str) {
    println!("{work:<38} {:>4.0} MB/s, {:>3.0}% of {of}", rate / 1e6, rate / whole * 100.0);
}

pub fn run() -> Result<()> {
    let four_disks = 4.0 * BYTES_PER_SECOND;
    let machine = Machine::new(4_000_000_000_000, true)?;
    let running = machine.mount()?;
    let file = running.create("big")?;
    let rate = bytes_per_second(FILE_MIB, || write(&running, file, FILE_MIB))?;
    report("write", rate, four_disks, "four disks");
    running.pool.volume().checkpoint()?;
    report("read", read(&running, file, FILE_MIB)?, four_disks, "four disks");

    // A disk without metadata, so that no copy of the index is made meanwhile.
    let (disk, spare) = (&machine.paths[1], &machine.paths[MEMBERS]);
    machine.slow_down(1, 10);
    let (at_first, later) = (read(&running, file, FILE_MIB)?, read(&running, file, FILE_MIB)?);
    machine.slow_down(1, 1);
    running.pool.offline(disk.as_os_str())?;
    let without_disk = read(&running, file, FILE_MIB)?;
    report("read with a disk missing", without_disk, four_disks, "four disks");
    report("read as a disk turns ten times slower", at_first, without_disk, "that");
    report("read again with the slow disk", later, without_disk, "that");

    let rate = bytes_per_second(FILE_MIB / 4, || {
        running.pool.replace(disk.as_os_str(), spare)?;
        await_health(&running);
        Ok(())
    })?;
    report("rebuild", rate, BYTES_PER_SECOND, "one disk");
    drop((running, machine));

    let running = Machine::new(4_000_000_000_000, true)?.mount()?;
    let files = (0..WRITERS).map(|number| running.create(&number.to_string()));
    let (files, mib) = (files.collect::<Result<Vec<_>>>()?, FILE_MIB / WRITERS);
    std::thread::scope(|scope| {
        let running = &running;
        let writers: Vec<_> =
            files.iter().map(|&file| scope.spawn(move || write(running, file, mib))).collect();
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer panicked"))
    })?;
    running.pool.volume().checkpoint()?;
    let rates = files.iter().map(|&file| read(&running, file, mib)).collect::<Result<Vec<_>>>()?;
    let slowest = rates.into_iter().fold(f64::INFINITY, f64::min);
    report("slowest file of four written at once", slowest, four_disks, "four disks");
    Ok(())
}
