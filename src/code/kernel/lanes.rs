//! The loop that every kernel shares, generic over the register it works in.

/// The most sources that `sum` is fast for. Cells often lie a power of two apart, and more of
/// them, with the target, would evict each other from an eight-way cache.
pub(super) const MAX_SOURCES: usize = 7;

/// A register's worth of bytes. Every bit pattern must be a valid value.
pub(super) trait Lane: Copy {
    /// # Safety
    /// The processor must have the lane's instruction set.
    unsafe fn xor(self, other: Self) -> Self;
}

/// Unlike `read_unaligned`, access through this stays one instruction in unoptimised builds.
#[repr(C, packed)]
struct Unaligned<T>(T);

/// Sets `target` to the sum of `sources`, or to zero if there are none.
///
/// # Safety
/// The processor must have the lane's instruction set. Every pointer must be valid for
/// `length_bytes`, and each source must be the target itself or not overlap it.
#[inline(always)]
pub(super) unsafe fn sum<L: Lane>(target: *mut u8, sources: &[*const u8], length_bytes: usize) {
    // A loop for each count gives every source load instructions of its own, whose steady stride
    // the processor's prefetcher can follow. Macros, because test builds would not unroll loops.
    macro_rules! pass {
        ($first:ident $($rest:ident)*) => {{
            macro_rules! at {
                ($offset:expr) => {{
                    let offset = $offset;
                    let sum = load::<L>($first, offset)$(.xor(load($rest, offset)))*;
                    store(target, offset, sum);
                }};
            }
            let (lane_bytes, mut offset) = (size_of::<L>(), 0);
            while length_bytes - offset >= 4 * lane_bytes {
                at!(offset);
                at!(offset + lane_bytes);
                at!(offset + 2 * lane_bytes);
                at!(offset + 3 * lane_bytes);
                offset += 4 * lane_bytes;
            }
            offset
        }};
    }
    // SAFETY: every access lies within the length, and reads a lane before writing it.
    unsafe {
        let done_bytes = match *sources {
            [] => return target.write_bytes(0, length_bytes),
            [a] => pass!(a),
            [a, b] => pass!(a b),
            [a, b, c] => pass!(a b c),
            [a, b, c, d] => pass!(a b c d),
            [a, b, c, d, e] => pass!(a b c d e),
            [a, b, c, d, e, f] => pass!(a b c d e f),
            [a, b, c, d, e, f, g] => pass!(a b c d e f g),
            _ => 0,
        };
        for offset in done_bytes..length_bytes {
            let bytes = sources.iter().map(|&source| load::<u8>(source, offset));
            store(target, offset, bytes.fold(0, |sum, byte| sum ^ byte));
        }
    }
}

#[inline(always)]
pub(super) unsafe fn load<L: Copy>(start: *const u8, offset: usize) -> L {
    // SAFETY: the caller keeps the lane in bounds.
    unsafe { (*start.wrapping_add(offset).cast::<Unaligned<L>>()).0 }
}

#[inline(always)]
pub(super) unsafe fn store<L: Copy>(start: *mut u8, offset: usize, lane: L) {
    // SAFETY: the caller keeps the lane in bounds.
    unsafe { (*start.wrapping_add(offset).cast::<Unaligned<L>>()).0 = lane }
}
