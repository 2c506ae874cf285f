//! Times every code on one core, beside Intel ISA-L on strips of the same size.
//!
//! `cargo bench --bench kernels -- [--strip-kib N]... [CODE]...`

// The layer is compiled in here because the crate does not export it. Only part of it is timed.
#[allow(unused)]
#[path = "../../src/code/mod.rs"]
mod code;
mod isal;

use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Parser;
use code::{Buffer, Cell, CellKind, Code, CodeName, MAX_DISKS, Schedule};
use isal::Isal;

const BLOCK_BYTES: usize = 4096;
const ROUNDS: usize = 25;
const SAMPLE: Duration = Duration::from_micros(500);

#[derive(Parser)]
struct Args {
    /// Strip size, rounded for each code to a whole number of 4 KiB blocks in a cell
    #[arg(long, default_values_t = [64, 256, 1024])]
    strip_kib: Vec<usize>,
    /// Codes to time; all by default
    codes: Vec<CodeName>,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let Some(isal) = Isal::load() else {
        anyhow::bail!("libisal.so.2 was not found; install ISA-L (libisal-dev on Debian)");
    };
    println!("GB/s of data, best of {ROUNDS} interleaved rounds.");
    let is_chosen = |name: &CodeName| args.codes.is_empty() || args.codes.contains(name);
    let strips_bytes = Vec::from_iter(args.strip_kib.iter().map(|kib| kib << 10));
    let mut few_parities = Vec::from_iter([4, 8, 12].into_iter().flat_map(codes_for));
    few_parities.retain(|code| is_chosen(code.name()));
    if !few_parities.is_empty() {
        println!("\nA rebuild is of two disks, one for xor.");
        println!(
            "code       data disks strip KiB  xor_gen  encode  pq_gen  ratio  rebuild ec_encode_data  ratio"
        );
        for &strip_bytes in &strips_bytes {
            few_parities.iter().for_each(|code| compare(&isal, code, strip_bytes));
            println!();
        }
    }
    let many_parities = Vec::from_iter((4..=6).map(CodeName::Cauchy).filter(is_chosen));
    if !many_parities.is_empty() {
        println!(
            "\nA rebuild is of a disk for each parity, data first. The first strips are a pool's."
        );
        println!("code       data disks strip KiB ec_encode_data  encode  ratio  rebuild  ratio");
        for strip_bytes in [0].into_iter().chain(strips_bytes) {
            for name in &many_parities {
                let parity = Code::get(name, MAX_DISKS)?.tolerance();
                for data_disks in [4, 8, 12, 24] {
                    compare_at_parity(&isal, &*Code::get(name, data_disks + parity)?, strip_bytes);
                }
            }
            println!();
        }
    }
    Ok(())
}

fn data_disks(code: &Code) -> usize {
    code.data_cells().len().div_ceil(code.rows())
}

/// Each kind of code with up to three parities, on the fewest disks that give it this many disks of data.
fn codes_for(least_data_disks: usize) -> Vec<Arc<Code>> {
    let mut codes: Vec<Arc<Code>> = Vec::new();
    for disks in least_data_disks..=MAX_DISKS.min(2 * least_data_disks) {
        for name in CodeName::fitting(disks).expect("the count is in range") {
            let code = Code::get(&name, disks).expect("it fits");
            let is_same_kind = |other: &Arc<Code>| {
                std::mem::discriminant(other.name()) == std::mem::discriminant(&name)
            };
            if code.tolerance() <= 3
                && data_disks(&code) >= least_data_disks
                && !codes.iter().any(is_same_kind)
            {
                codes.push(code);
            }
        }
    }
    codes
}

fn cell_bytes(code: &Code, strip_bytes: usize) -> usize {
    ((strip_bytes / code.rows() + BLOCK_BYTES / 2) / BLOCK_BYTES).max(1) * BLOCK_BYTES
}

/// Random bytes that start on a page.
fn random_stripe(memory: &mut Vec<u8>, stripe_bytes: usize) -> &mut [u8] {
    memory.resize(stripe_bytes + BLOCK_BYTES, 0);
    fastrand::Rng::with_seed(1).fill(memory);
    let padding = memory.as_ptr().align_offset(BLOCK_BYTES);
    &mut memory[padding..padding + stripe_bytes]
}

/// The schedule that rebuilds some columns, once it has been seen to.
fn checked_rebuild(
    code: &Code,
    lost_columns: &[usize],
    stripe: &mut [u8],
    cell_bytes: usize,
) -> Arc<Schedule> {
    let missing: Vec<Cell> = (0..code.rows() * code.columns())
        .filter(|&cell| {
            lost_columns.contains(&(cell / code.rows())) && code.kind(cell) != CellKind::Unused
        })
        .collect();
    let rebuild = code.decode(&missing, &missing).expect("the loss is tolerated");
    runner(code.encode(), stripe, cell_bytes)();
    let encoded = stripe.to_vec();
    missing.iter().for_each(|cell| stripe[cell * cell_bytes..][..cell_bytes].fill(0));
    runner(&rebuild, stripe, cell_bytes)();
    assert!(*stripe == *encoded, "{code:?} rebuilds the wrong bytes");
    rebuild
}

/// Prints one line, beside Reed-Solomon with as many parities on the same memory.
fn compare_at_parity(isal: &Isal, code: &Code, strip_bytes: usize) {
    let (cell_bytes, parity) = (cell_bytes(code, strip_bytes), code.tolerance());
    let (strip_bytes, mut memory) = (cell_bytes * code.rows(), Vec::new());
    let stripe = random_stripe(&mut memory, strip_bytes * code.columns());
    let rebuild = checked_rebuild(code, &Vec::from_iter(0..parity), stripe, cell_bytes);
    let mut best_seconds = [f64::INFINITY; 3];
    for _ in 0..ROUNDS {
        let seconds = [
            time(isal.ec_encode_data(strips(stripe, strip_bytes, code.columns()), parity)),
            time(runner(code.encode(), stripe, cell_bytes)),
            time(runner(&rebuild, stripe, cell_bytes)),
        ];
        best_seconds = std::array::from_fn(|index| best_seconds[index].min(seconds[index]));
    }
    let data_bytes = (data_disks(code) * strip_bytes) as f64;
    let [ec_encode_data, encode, rebuild] = best_seconds.map(|seconds| data_bytes / seconds / 1e9);
    println!(
        "{:9} {:5} {:5} {:9} {ec_encode_data:14.1} {encode:7.1} {:6.2} {rebuild:8.1} {:6.2}",
        code.name(),
        data_disks(code),
        code.columns(),
        strip_bytes >> 10,
        encode / ec_encode_data,
        rebuild / ec_encode_data,
    );
}

/// Prints one line, beside RAID 5 and RAID 6. Every contender works on the same memory.
fn compare(isal: &Isal, code: &Code, strip_bytes: usize) {
    let (cell_bytes, data_disks) = (cell_bytes(code, strip_bytes), data_disks(code));
    let (strip_bytes, mut memory) = (cell_bytes * code.rows(), Vec::new());
    let stripe = random_stripe(&mut memory, strip_bytes * code.columns().max(data_disks + 2));
    let rebuild = checked_rebuild(code, &[0, 2][..code.tolerance().min(2)], stripe, cell_bytes);
    let mut best_seconds = [f64::INFINITY; 5];
    for _ in 0..ROUNDS {
        let seconds = [
            time(isal.xor_gen(strips(stripe, strip_bytes, data_disks + 1))),
            time(runner(code.encode(), stripe, cell_bytes)),
            time(isal.pq_gen(strips(stripe, strip_bytes, data_disks + 2))),
            time(runner(&rebuild, stripe, cell_bytes)),
            time(isal.ec_encode_data(strips(stripe, strip_bytes, data_disks + 2), 2)),
        ];
        best_seconds = std::array::from_fn(|index| best_seconds[index].min(seconds[index]));
    }
    let (ours, theirs) = (code.data_cells().len() * cell_bytes, data_disks * strip_bytes);
    let data_bytes = [theirs, ours, theirs, ours, theirs];
    let [xor_gen, encode, pq_gen, rebuild, ec_encode_data] =
        std::array::from_fn(|index| data_bytes[index] as f64 / best_seconds[index] / 1e9);
    println!(
        "{:9} {data_disks:5} {:5} {:9} {xor_gen:8.1} {encode:7.1} {pq_gen:7.1} {:6.2} {rebuild:8.1} {ec_encode_data:14.1} {:6.2}",
        code.name(),
        code.columns(),
        strip_bytes >> 10,
        encode / pq_gen,
        rebuild / ec_encode_data,
    );
}

fn strips(stripe: &mut [u8], strip_bytes: usize, count: usize) -> Vec<&mut [u8]> {
    stripe.chunks_mut(strip_bytes).take(count).collect()
}

fn runner(schedule: &Schedule, stripe: &mut [u8], cell_bytes: usize) -> impl FnMut() {
    let mut cells: Vec<Buffer> = stripe.chunks_mut(cell_bytes).map(Buffer::Output).collect();
    move || schedule.run(&mut cells)
}

/// Seconds for one call, after one to warm the caches.
fn time(mut work: impl FnMut()) -> f64 {
    work();
    let start = Instant::now();
    let mut calls = 0;
    while start.elapsed() < SAMPLE {
        (0..4).for_each(|_| work());
        calls += 4;
    }
    start.elapsed().as_secs_f64() / f64::from(calls)
}
