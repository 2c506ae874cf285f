//! The kernel for x86-64 with AVX-512.

use std::arch::x86_64::{__m512i, _mm512_xor_si512};

use super::Kernel;
use super::lanes::{self, Lane};
use super::staged::{self, Staged};

pub(super) fn detect() -> Option<Kernel> {
    std::arch::is_x86_feature_detected!("avx512f").then_some(Kernel { sum, staged })
}

#[target_feature(enable = "avx512f")]
unsafe fn sum(target: *mut u8, sources: &[*const u8], length_bytes: usize) {
    // SAFETY: `detect` found the instruction set, and the caller vouches for the pointers.
    unsafe { lanes::sum::<__m512i>(target, sources, length_bytes) }
}

#[target_feature(enable = "avx512f")]
unsafe fn staged(program: &Staged, cells: &[*mut u8], slots: *mut u8, length_bytes: usize) {
    // SAFETY: as above.
    unsafe { staged::run::<__m512i>(program, cells, slots, length_bytes) }
}

impl Lane for __m512i {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has the instruction set.
        unsafe { _mm512_xor_si512(self, other) }
    }
}
