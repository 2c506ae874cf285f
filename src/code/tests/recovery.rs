//! Whatever can be recovered is, byte for byte, and nothing else.

use super::*;
use crate::code::bits::{Basis, Bits};
use crate::code::{CellKind, Located, xor_into};

#[test]
fn every_tolerated_loss_up_to_20_disks_is_recovered() {
    let mut random = fastrand::Rng::with_seed(1);
    // Past 12 disks, four or more parities have too many sets. `cauchy.rs` samples them.
    for code in codes_on(2..=20).filter(|code| code.tolerance() <= 3 || code.columns() <= 12) {
        let stripe = random_stripe(&code, 8, &mut random);
        for lost in (1..=code.tolerance()).flat_map(|size| subsets(code.columns(), size)) {
            let missing = cells_of(&code, &lost);
            assert!(code.survives(&lost), "{code:?} without {lost:?}");
            assert!(recover(&code, &stripe, &missing, &missing).is_some(), "{code:?} {lost:?}");
        }
    }
}

#[test]
fn the_widest_stripes_are_recovered() {
    let mut random = fastrand::Rng::with_seed(2);
    for code in codes_on([126, 127, 128]) {
        let stripe = random_stripe(&code, 4, &mut random);
        for size in [1, code.tolerance()] {
            let mut lost = random.choose_multiple(0..code.columns(), size);
            lost.sort_unstable();
            let missing = cells_of(&code, &lost);
            assert!(recover(&code, &stripe, &missing, &missing).is_some(), "{code:?} {lost:?}");
        }
    }
}

/// Whether the surviving cells determine each cell, from the generator matrix alone.
fn determined(code: &Code, missing: &[Cell]) -> Vec<bool> {
    let data_count = code.data_cells().len();
    let mut stripe = vec![vec![0; data_count]; code.rows() * code.columns()];
    for (index, &cell) in code.data_cells().iter().enumerate() {
        stripe[cell][index] = 1;
    }
    run(code.encode(), &mut stripe);
    let vector = |cell: Cell| {
        Bits::with_ones(data_count, (0..data_count).filter(|&index| stripe[cell][index] == 1))
    };
    let mut survivors = Basis::default();
    for cell in (0..stripe.len()).filter(|cell| !missing.contains(cell)) {
        survivors.insert(vector(cell));
    }
    let is_in_span = |cell: Cell| {
        let mut rest = vector(cell);
        for (pivot, survivor) in survivors.vectors() {
            if rest.get(*pivot) {
                rest.add(survivor);
            }
        }
        rest.weight() == 0
    };
    (0..stripe.len()).map(is_in_span).collect()
}

#[test]
fn scattered_cells_are_recovered_exactly_when_linear_algebra_can() {
    let mut random = fastrand::Rng::with_seed(3);
    let (mut recovered_count, mut refused_count) = (0, 0);
    for code in codes_on(2..=12) {
        let stripe = random_stripe(&code, 8, &mut random);
        for _ in 0..60 {
            let lost_count = random.usize(..=code.tolerance());
            let mut missing =
                cells_of(&code, &random.choose_multiple(0..code.columns(), lost_count));
            let scattered_count = random.usize(..=code.parity_cells().len() + 2);
            missing.extend(random.choose_multiple(0..stripe.len(), scattered_count));
            missing.sort_unstable();
            missing.dedup();
            let determined = determined(&code, &missing);
            let (solvable, lost): (Vec<Cell>, Vec<Cell>) =
                missing.iter().partition(|&&cell| determined[cell]);
            let column = random.usize(..code.columns());
            let subset = |keep: &mut dyn FnMut(&Cell) -> bool| -> Vec<Cell> {
                solvable.iter().copied().filter(keep).collect()
            };
            let in_column = subset(&mut |cell| cell / code.rows() == column);
            for wanted in [&solvable, &in_column, &subset(&mut |_| random.bool())] {
                assert!(
                    recover(&code, &stripe, &missing, wanted).is_some(),
                    "{code:?} {missing:?}"
                );
            }
            for &cell in lost.iter().take(4) {
                assert!(code.decode(&missing, &[cell]).is_none(), "{code:?} {missing:?}");
            }
            recovered_count += solvable.len();
            refused_count += lost.len();
        }
    }
    assert!(recovered_count > 10_000 && refused_count > 10_000);
}

#[test]
fn a_grid_recovers_every_solvable_set_of_disks() {
    let mut random = fastrand::Rng::with_seed(4);
    for code in [code("grid:3x3", 15), code("grid:3x3", 16), code("grid:3x2", 12)] {
        let stripe = random_stripe(&code, 8, &mut random);
        for lost in (3..=5).flat_map(|size| subsets(code.columns(), size)) {
            let is_solvable = determined(&code, &lost).iter().all(|&cell| cell);
            assert_eq!(code.survives(&lost), is_solvable);
            assert_eq!(recover(&code, &stripe, &lost, &lost).is_some(), is_solvable);
        }
        assert!(!code.survives(&code.metadata_columns().unwrap()));
    }
}

#[test]
fn cells_of_any_length_are_recovered() {
    let mut random = fastrand::Rng::with_seed(5);
    for code in [code("evenodd", 6), code("star", 14)] {
        let missing = cells_of(&code, &[0, 1, 3][..code.tolerance()]);
        for cell_bytes in [0, 1, 255, 4096, 3 * 4096 + 289] {
            let stripe = random_stripe(&code, cell_bytes, &mut random);
            recover(&code, &stripe, &missing, &missing).unwrap();
            recover(&code, &stripe, &missing, &missing[2..3]).unwrap();
        }
    }
}

#[test]
fn a_delta_on_the_touched_parity_equals_encoding_afresh() {
    let mut random = fastrand::Rng::with_seed(6);
    for code in codes_on(2..=13) {
        let mut stripe = random_stripe(&code, 8, &mut random);
        for &cell in code.data_cells() {
            let delta = random.u64(1..).to_le_bytes();
            for &changed in code.touched_parity(cell).iter().chain([&cell]) {
                xor_into(&mut stripe[changed], &delta);
            }
            let mut afresh = stripe.clone();
            run(code.encode(), &mut afresh);
            assert!(afresh == stripe, "{code:?}, cell {cell}");
        }
    }
}

pub(super) fn locate(code: &Code, stripe: &Stripe) -> Located {
    code.locate_error(&stripe.iter().map(Vec::as_slice).collect::<Vec<_>>())
}

#[test]
fn one_wrong_column_is_located() {
    let mut random = fastrand::Rng::with_seed(7);
    for code in codes_on(2..=13) {
        let stripe = random_stripe(&code, 16, &mut random);
        assert_eq!(locate(&code, &stripe), Located::Consistent);
        for column in 0..code.columns() {
            let expected = match code.tolerance() {
                1 => Located::Unknown,
                _ => Located::Column(column),
            };
            let used =
                code.shape.column(column).filter(|&cell| code.kind(cell) != CellKind::Unused);
            let mut damaged = stripe.clone();
            damaged[random.choice(used.collect::<Vec<_>>()).unwrap()][random.usize(..16)] ^= 4;
            assert_eq!(locate(&code, &damaged), expected, "{code:?}, one bit");
            code.shape.column(column).for_each(|cell| random.fill(&mut damaged[cell]));
            assert_eq!(locate(&code, &damaged), expected, "{code:?}, a whole column");
            let neighbour = (column + 1) % code.columns();
            code.shape.column(neighbour).for_each(|cell| random.fill(&mut damaged[cell]));
            assert_eq!(locate(&code, &damaged), Located::Unknown, "{code:?}, two columns");
        }
    }
}
