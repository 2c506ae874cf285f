//! The kernel for any processor, in machine words.

use super::lanes::{self, Lane};
use super::{Kernel, staged};

pub(super) const KERNEL: Kernel = Kernel { sum: lanes::sum::<u64>, staged: staged::run::<u64> };

impl Lane for u64 {
    #[inline(always)]
    unsafe fn xor(self, other: u64) -> u64 {
        self ^ other
    }
}
