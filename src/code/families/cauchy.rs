//! Cauchy Reed-Solomon as XOR equations, for four to six parity disks.
//!
//! The rows of a column are the bits of a number in GF(2^rows), so multiplying it by a constant
//! is a sum of cells for each row. Every square part of a Cauchy matrix has an inverse, which is
//! why any lost columns, up to the number of parities, can be solved for.

use std::ops::RangeInclusive;

use crate::code::definition::{Definition, Shape};

pub const PARITIES: RangeInclusive<usize> = 4..=6;

/// Polynomials over GF(2) as bits, modulo an irreducible one.
struct Field {
    bits: usize,
    modulus: usize,
    /// For 4, 5 and 6 parities: the point and the scale of each but the first.
    parities: [&'static [(usize, usize)]; 3],
}

/// Part of the disk format. Any distinct points and non-zero scales would give a code; these
/// came from a search for the fewest ones, over the disk counts that each field serves.
#[rustfmt::skip]
const FIELDS: [Field; 5] = [
    Field { bits: 3, modulus: 11, parities: [
        &[(0, 3), (1, 7), (3, 5)],
        &[(0, 7), (1, 6), (2, 7), (3, 6)],
        &[(0, 3), (1, 1), (5, 6), (2, 4), (7, 4)],
    ] },
    Field { bits: 4, modulus: 19, parities: [
        &[(0, 11), (1, 5), (15, 11)],
        &[(0, 11), (1, 5), (14, 10), (15, 11)],
        &[(0, 14), (1, 14), (9, 7), (8, 7), (5, 11)],
    ] },
    Field { bits: 5, modulus: 37, parities: [
        &[(0, 7), (1, 21), (6, 18)],
        &[(0, 17), (1, 21), (6, 18), (5, 17)],
        &[(0, 25), (1, 30), (5, 28), (8, 28), (29, 4)],
    ] },
    Field { bits: 6, modulus: 73, parities: [
        &[(0, 57), (1, 58), (6, 52)],
        &[(0, 58), (1, 57), (2, 57), (3, 58)],
        &[(0, 61), (1, 26), (6, 61), (2, 59), (4, 59)],
    ] },
    Field { bits: 7, modulus: 131, parities: [
        &[(0, 26), (1, 53), (24, 66)],
        &[(0, 35), (1, 28), (53, 29), (27, 29)],
        &[(0, 35), (1, 7), (27, 79), (53, 29), (123, 58)],
    ] },
];

pub fn fits(parity: usize, disks: usize) -> bool {
    PARITIES.contains(&parity) && disks > parity
}

pub fn define(parity: usize, disks: usize) -> Definition {
    let data_disks = disks - parity;
    if data_disks == 1 {
        return mirror(disks);
    }
    // The smallest field has the shortest stripes and the fewest ones.
    let field = FIELDS.iter().find(|field| disks <= field.size() + 1).expect("the last has room");
    let columns = field.lightest_columns(parity);
    let shape = Shape { rows: field.bits, columns: disks };
    let mut code = Definition { is_dense: true, ..Definition::new(shape, parity) };
    for index in 0..parity {
        let mut sums = vec![Vec::new(); shape.rows];
        for (column, factors) in columns[..data_disks].iter().enumerate() {
            for (row, product) in field.shifts(factors[index]).enumerate() {
                let fed = sums.iter_mut().enumerate().filter(|(bit, _)| product >> bit & 1 == 1);
                fed.for_each(|(_, sum)| sum.push(shape.at(row, column)));
            }
        }
        for (row, sum) in sums.into_iter().enumerate() {
            code.parity(shape.at(row, data_disks + index), sum);
        }
    }
    code
}

fn mirror(disks: usize) -> Definition {
    let mut code = Definition::new(Shape { rows: 1, columns: disks }, disks - 1);
    (1..disks).for_each(|copy| code.parity(copy, [0]));
    code
}

impl Field {
    fn size(&self) -> usize {
        1 << self.bits
    }

    /// `number` times each power of x below the field's degree: the columns of its bit matrix.
    fn shifts(&self, number: usize) -> impl Iterator<Item = usize> {
        let double = |&last: &usize| Some((last << 1).min((last << 1) ^ self.modulus));
        std::iter::successors(Some(number), double).take(self.bits)
    }

    fn multiply(&self, a: usize, b: usize) -> usize {
        let terms = self.shifts(a).enumerate().filter(|(bit, _)| b >> bit & 1 == 1);
        terms.fold(0, |sum, (_, term)| sum ^ term)
    }

    /// None for a division by zero.
    fn divide(&self, dividend: usize, divisor: usize) -> Option<usize> {
        // The inverse is the power 2 + 4 + ... + size / 2.
        let (mut quotient, mut power) = (dividend, divisor);
        for _ in 1..self.bits {
            power = self.multiply(power, power);
            quotient = self.multiply(quotient, power);
        }
        (divisor != 0).then_some(quotient)
    }

    /// For each possible data column, its factor in each parity; those with the fewest ones first.
    ///
    /// The first parity stands at the point at infinity, where every factor is 1. So one lost
    /// disk is rebuilt by plain XOR, and the field serves one disk more than it has numbers.
    fn lightest_columns(&self, parity: usize) -> Vec<Vec<usize>> {
        let others = self.parities[parity - PARITIES.start()];
        let column = |place: usize| -> Option<Vec<usize>> {
            let factors = others.iter().map(|&(point, scale)| self.divide(scale, point ^ place));
            [Some(1)].into_iter().chain(factors).collect()
        };
        let mut columns: Vec<Vec<usize>> = (0..self.size()).filter_map(column).collect();
        // Stable, so that equals stay in the order of their places.
        columns.sort_by_cached_key(|factors| {
            let products = factors.iter().flat_map(|&factor| self.shifts(factor));
            products.map(usize::count_ones).sum::<u32>()
        });
        columns
    }
}
