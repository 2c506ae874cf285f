//! The kernel for 64-bit Arm.

use std::arch::aarch64::{uint8x16_t, veorq_u8};

use super::Kernel;
use super::lanes::{self, Lane};
use super::staged::{self, Staged};

pub(super) fn detect() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(Kernel { sum, staged })
}

#[target_feature(enable = "neon")]
unsafe fn sum(target: *mut u8, sources: &[*const u8], length_bytes: usize) {
    // SAFETY: `detect` found the instruction set, and the caller vouches for the pointers.
    unsafe { lanes::sum::<uint8x16_t>(target, sources, length_bytes) }
}

#[target_feature(enable = "neon")]
unsafe fn staged(program: &Staged, cells: &[*mut u8], slots: *mut u8, length_bytes: usize) {
    // SAFETY: as above.
    unsafe { staged::run::<uint8x16_t>(program, cells, slots, length_bytes) }
}

impl Lane for uint8x16_t {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has the instruction set.
        unsafe { veorq_u8(self, other) }
    }
}
