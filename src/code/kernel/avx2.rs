//! The kernel for x86-64 with AVX2.

use std::arch::x86_64::{__m256i, _mm256_xor_si256};

use super::Kernel;
use super::lanes::{self, Lane};
use super::staged::{self, Staged};

pub(super) fn detect() -> Option<Kernel> {
    std::arch::is_x86_feature_detected!("avx2").then_some(Kernel { sum, staged })
}

#[target_feature(enable = "avx2")]
unsafe fn sum(target: *mut u8, sources: &[*const u8], length_bytes: usize) {
    // SAFETY: `detect` found the instruction set, and the caller vouches for the pointers.
    unsafe { lanes::sum::<__m256i>(target, sources, length_bytes) }
}

#[target_feature(enable = "avx2")]
unsafe fn staged(program: &Staged, cells: &[*mut u8], slots: *mut u8, length_bytes: usize) {
    // SAFETY: as above.
    unsafe { staged::run::<__m256i>(program, cells, slots, length_bytes) }
}

impl Lane for __m256i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has the instruction set.
        unsafe { _mm256_xor_si256(self, other) }
    }
}
