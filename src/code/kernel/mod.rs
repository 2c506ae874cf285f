//! The XOR loops, one for each instruction set, and the choice among them at run time.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod program;
mod staged;
mod tiled;

use std::sync::LazyLock;

pub(super) use program::Program;
pub(super) use staged::Staged;
pub(super) use tiled::Tiled;

const CACHE_LINE_BYTES: usize = 64;

/// One instruction set's loops. Only those that this processor can run are ever constructed.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    /// See `lanes::sum`.
    sum: unsafe fn(target: *mut u8, sources: &[*const u8], length_bytes: usize),
    /// See `staged::run`.
    staged: unsafe fn(program: &Staged, cells: &[*mut u8], slots: *mut u8, length_bytes: usize),
}

impl Kernel {
    /// Fastest first.
    pub fn available() -> impl Iterator<Item = Kernel> {
        let detected = [
            #[cfg(target_arch = "x86_64")]
            avx512::detect(),
            #[cfg(target_arch = "x86_64")]
            avx2::detect(),
            #[cfg(target_arch = "aarch64")]
            neon::detect(),
            Some(portable::KERNEL),
        ];
        detected.into_iter().flatten()
    }

    pub fn best() -> Kernel {
        static BEST: LazyLock<Kernel> =
            LazyLock::new(|| Kernel::available().next().unwrap_or(portable::KERNEL));
        *BEST
    }
}

/// `target ^= source`, for slices of one length.
pub(crate) fn xor_into(target: &mut [u8], source: &[u8]) {
    assert_eq!(target.len(), source.len());
    let start = target.as_mut_ptr();
    // SAFETY: both slices have this length, and a source may be the target itself.
    unsafe { (Kernel::best().sum)(start, &[start.cast_const(), source.as_ptr()], source.len()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_matches_a_bytewise_sum_and_stays_in_bounds() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut buffers = vec![vec![0; 4400]; lanes::MAX_SOURCES + 3];
        buffers.iter_mut().for_each(|buffer| random.fill(buffer));
        let (before, buffers) = buffers.split_first().unwrap();
        for kernel in Kernel::available() {
            for length in [0, 1, 31, 32, 127, 128, 129, 255, 256, 257, 1000, 4096, 4321] {
                for count in 0..=buffers.len() {
                    let unaligned =
                        buffers[..count].iter().map(|buffer| &buffer[random.usize(..64)..]);
                    let sources: Vec<&[u8]> = unaligned.collect();
                    let start = random.usize(..64);
                    let mut expected = before.clone();
                    for (offset, byte) in expected[start..start + length].iter_mut().enumerate() {
                        *byte = sources.iter().fold(0, |sum, source| sum ^ source[offset]);
                    }
                    let mut target = before.clone();
                    let starts: Vec<_> = sources.iter().map(|source| source.as_ptr()).collect();
                    // SAFETY: the buffers are separate, and longer than any start plus length.
                    unsafe { (kernel.sum)(target[start..].as_mut_ptr(), &starts, length) };
                    assert!(target == expected, "{count} sources of {length} bytes");
                }
            }
        }
    }

    #[test]
    fn xor_into_adds_to_the_target() {
        let source: Vec<u8> = (0..1000).map(|index| index as u8).collect();
        let mut target = vec![0xff; 1000];
        xor_into(&mut target, &source);
        assert!(target.iter().zip(&source).all(|(sum, byte)| *sum == !byte));
    }
}
