//! The codes, one file of equations each. Throughout, `prime` is the papers' p.

pub(super) mod cauchy;
pub(super) mod cyclic;
pub(super) mod dh1;
pub(super) mod dh2;
pub(super) mod evenodd;
pub(super) mod grid;
pub(super) mod hdp;
pub(super) mod rdp;
pub(super) mod star;
pub(super) mod xcode;
pub(super) mod xor;

fn is_odd_prime(number: usize) -> bool {
    number >= 3 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

fn odd_prime_from(least: usize) -> usize {
    (least..=2 * least + 3)
        .find(|&number| is_odd_prime(number))
        .expect("there is a prime between any number and its double")
}
