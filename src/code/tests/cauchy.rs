//! The Cauchy codes: as the manual gives them, past the sizes that are tried in full, and their costs.

use super::*;
use crate::code::kernel::Kernel;
use crate::code::{MAX_DISKS, xor_into};

fn cauchy_codes(counts: impl IntoIterator<Item = usize>) -> impl Iterator<Item = Arc<Code>> {
    let with_parities = |disks| (4..=6).map(move |parity| (CodeName::Cauchy(parity), disks));
    let all = counts.into_iter().flat_map(with_parities);
    all.filter_map(|(name, disks)| Code::get(&name, disks).ok())
}

/// The modulus, and the points and scales, from the manual's table.
fn manual_entry(bits: usize, parity: usize) -> (usize, Vec<(usize, usize)>) {
    let manual =
        include_str!("../../../docs/codes.md").split_once("#### Cauchy matrices").unwrap().1;
    let line = manual.lines().find(|line| line.starts_with(&format!("| {bits} |"))).unwrap();
    let fields: Vec<&str> = line.split('|').map(str::trim).collect();
    let pairs = fields[parity].split(' ').map(|pair| pair.split_once(':').unwrap());
    let pairs = pairs.map(|(point, scale)| (point.parse().unwrap(), scale.parse().unwrap()));
    (fields[3].parse().unwrap(), pairs.collect())
}

/// A second reader of the format, which works on numbers and knows only the manual.
#[test]
fn the_manual_is_enough_to_compute_the_parity() {
    let mut random = fastrand::Rng::with_seed(1);
    for code in cauchy_codes((5..=18).chain([33, 34, 65, 66, MAX_DISKS])) {
        let (disks, parity) = (code.columns(), code.tolerance());
        let stripe = random_stripe(&code, 1, &mut random);
        if disks == parity + 1 {
            assert_eq!(stripe, vec![stripe[0].clone(); disks]);
            continue;
        }
        let bits = (3..).find(|bits| disks <= (1 << bits) + 1).unwrap();
        let (modulus, pairs) = manual_entry(bits, parity);
        let times = |a: usize, b: usize| {
            let long = (0..bits).fold(0, |sum, bit| sum ^ ((b >> bit & 1) * (a << bit)));
            (0..bits)
                .rev()
                .fold(long, |rest, bit| rest ^ ((rest >> (bits + bit) & 1) * (modulus << bit)))
        };
        let factors = |y: usize| -> Vec<usize> {
            let over = |&(x, s): &(usize, usize)| (0..1 << bits).find(|&f| times(f, x ^ y) == s);
            [1].into_iter().chain(pairs.iter().map(|pair| over(pair).unwrap())).collect()
        };
        let weight = |y: usize| -> u32 {
            let ones = |f| (0..bits).map(move |row| times(f, 1 << row).count_ones());
            factors(y).into_iter().flat_map(ones).sum()
        };
        let mut places: Vec<usize> = (0..1 << bits).collect();
        places.retain(|&y| pairs.iter().all(|&(x, _)| x != y));
        places.sort_by_cached_key(|&y| (weight(y), y));
        let matrix: Vec<_> = places[..disks - parity].iter().map(|&y| factors(y)).collect();
        for bit in 0..8 {
            let number = |column: usize| -> usize {
                (0..bits)
                    .map(|row| usize::from(stripe[column * bits + row][0] >> bit & 1) << row)
                    .sum()
            };
            for index in 0..parity {
                let terms = matrix.iter().enumerate().map(|(d, f)| times(f[index], number(d)));
                assert_eq!(terms.fold(0, |a, b| a ^ b), number(matrix.len() + index), "{code:?}");
            }
        }
    }
}

#[test]
fn sampled_losses_are_recovered_past_12_disks() {
    let mut random = fastrand::Rng::with_seed(2);
    for code in cauchy_codes((13..=34).chain([48, 65, 66, 100, MAX_DISKS])) {
        let stripe = random_stripe(&code, 2, &mut random);
        // A field is used most fully on its largest count, whose matrix contains all the others.
        let is_fullest = [17, 33, 65, MAX_DISKS].contains(&code.columns());
        for sample in 0..if is_fullest { 200 } else { 1 } {
            let count =
                if sample % 2 == 0 { code.tolerance() } else { random.usize(1..code.tolerance()) };
            let mut lost = random.choose_multiple(0..code.columns(), count);
            lost.sort_unstable();
            assert!(code.survives(&lost), "{code:?} without {lost:?}");
            if sample < 10 {
                let missing = cells_of(&code, &lost);
                assert!(recover(&code, &stripe, &missing, &missing).is_some(), "{code:?} {lost:?}");
            }
        }
    }
}

#[test]
fn every_kernel_computes_the_equations_at_any_length() {
    let mut random = fastrand::Rng::with_seed(3);
    for code in [code("cauchy:4", 7), code("cauchy:6", 30)] {
        for cell_bytes in [0, 1, 63, 64, 511, 512, 4096, 4096 + 700] {
            let mut expected = vec![vec![0; cell_bytes]; code.rows() * code.columns()];
            for &cell in code.data_cells() {
                random.fill(&mut expected[cell]);
                let data = expected[cell].clone();
                code.touched_parity(cell)
                    .iter()
                    .for_each(|&sum| xor_into(&mut expected[sum], &data));
            }
            let missing = cells_of(&code, &Vec::from_iter(1..=code.tolerance()));
            for schedule in [code.encode(), &code.decode(&missing, &missing).unwrap()] {
                for kernel in Kernel::available() {
                    let mut stripe = expected.clone();
                    schedule.outputs().iter().for_each(|&cell| stripe[cell].fill(0xa5));
                    let buffers = stripe.iter_mut().map(|bytes| Buffer::Output(bytes));
                    schedule.run_on(kernel, &mut buffers.collect::<Vec<_>>());
                    assert!(stripe == expected, "{code:?}, cells of {cell_bytes} bytes");
                }
            }
        }
    }
}

#[test]
fn sharing_saves_a_sixth_of_the_xors() {
    for code in cauchy_codes([12, 16, 24, 48, MAX_DISKS]) {
        let ones: usize =
            code.data_cells().iter().map(|&cell| code.touched_parity(cell).len()).sum();
        let (plain, shared) = (ones - code.parity_cells().len(), code.encode().xor_count());
        assert!(shared * 6 <= plain * 5, "{code:?}: {shared} of {plain}");
    }
}

#[test]
fn a_block_of_one_lost_disk_is_the_sum_of_its_row() {
    for code in cauchy_codes([8, 12, 24]) {
        let data_disks = code.columns() - code.tolerance();
        for column in 0..data_disks {
            let missing = cells_of(&code, &[column]);
            for cell in &missing {
                let schedule = code.decode(&missing, &[*cell]).unwrap();
                assert!(schedule.inputs().len() <= data_disks, "{code:?}, cell {cell}");
            }
        }
    }
}

#[test]
fn the_manual_gives_the_real_costs() {
    let manual = include_str!("../../../docs/codes.md");
    for disks in [8, 12, 16, 24, 48] {
        let cost = |code: Arc<Code>| {
            let written = code.profile().small_write_ios / 2.0;
            let alone = 1 + code.touched_parity(0).len();
            format!("{} KiB, {written:.1}, {alone}", code.data_cells().len() * 4)
        };
        let costs: Vec<String> =
            [code("star", disks)].into_iter().chain(cauchy_codes([disks])).map(cost).collect();
        let line = format!("| {disks} | {} |", costs.join(" | "));
        assert!(manual.contains(&line), "{line}");
    }
}
