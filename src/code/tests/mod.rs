//! Tests of the codes, and the stripes they share.

mod cauchy;
mod names;
mod papers;
mod recovery;
mod reliability;

use std::sync::Arc;

use super::{Buffer, Cell, Code, CodeName, Schedule};

fn code(name: &str, disks: usize) -> Arc<Code> {
    Code::get(&name.parse().unwrap(), disks).unwrap()
}

/// Every built-in code on each of these disk counts.
fn codes_on(counts: impl IntoIterator<Item = usize>) -> impl Iterator<Item = Arc<Code>> {
    counts.into_iter().flat_map(|disks| {
        let names = CodeName::fitting(disks).unwrap();
        names.into_iter().map(move |name| Code::get(&name, disks).unwrap())
    })
}

/// Every ascending choice of `size` numbers below `count`.
fn subsets(count: usize, size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last: usize| {
        subsets(last, size - 1).into_iter().map(move |rest| [rest, vec![last]].concat())
    };
    (0..count).flat_map(ending_in).collect()
}

fn cells_of(code: &Code, columns: &[usize]) -> Vec<Cell> {
    columns.iter().flat_map(|&column| code.shape.column(column)).collect()
}

/// The bytes of each cell.
type Stripe = Vec<Vec<u8>>;

/// Runs a schedule with no other cells than it declares, and rubbish in its outputs.
fn run(schedule: &Schedule, stripe: &mut Stripe) {
    let buffers = stripe.iter_mut().enumerate().map(|(cell, bytes)| {
        if schedule.outputs().binary_search(&cell).is_ok() {
            bytes.fill(0xa5);
            Buffer::Output(bytes)
        } else if schedule.inputs().binary_search(&cell).is_ok() {
            Buffer::Input(bytes)
        } else {
            Buffer::Absent
        }
    });
    schedule.run(&mut buffers.collect::<Vec<_>>());
}

fn random_stripe(code: &Code, cell_bytes: usize, random: &mut fastrand::Rng) -> Stripe {
    let mut stripe = vec![vec![0; cell_bytes]; code.rows() * code.columns()];
    code.data_cells().iter().for_each(|&cell| random.fill(&mut stripe[cell]));
    run(code.encode(), &mut stripe);
    stripe
}

/// Decodes and checks the bytes, or returns None if the code declines.
fn recover(
    code: &Code,
    stripe: &Stripe,
    missing: &[Cell],
    wanted: &[Cell],
) -> Option<Arc<Schedule>> {
    let schedule = code.decode(missing, wanted)?;
    assert_eq!(schedule.outputs(), wanted);
    for &cell in schedule.inputs() {
        assert!(missing.binary_search(&cell).is_err(), "{code:?} reads missing cell {cell}");
        assert_ne!(code.kind(cell), super::CellKind::Unused);
    }
    let mut recovered = stripe.clone();
    run(&schedule, &mut recovered);
    assert!(recovered == *stripe, "{code:?} gets {wanted:?} wrong without {missing:?}");
    Some(schedule)
}
