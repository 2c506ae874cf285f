//! The numbers under which the volume keeps blocks that belong to no live file. They are part of
//! the disk format.

/// Owns the blocks that clones share.
pub const CONTAINER: u64 = 0;
/// Owns the frames of compressed chunks.
pub const HEAP: u64 = 1 << 60;
/// The number of a file that is being staged is the live one's with this bit.
pub const HIDDEN_BIT: u64 = 1 << 61;
/// Marks a file in a snapshot. Not the top bit, which some programs take for a sign.
pub const VERSION_BIT: u64 = 1 << 62;
