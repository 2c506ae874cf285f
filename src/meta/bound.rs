//! How long the index file must be for a checkpoint to succeed, whatever the changes are.
//!
//! A node takes whole pages, so a few more bytes in each can cost a page in each. But that waste can
//! be won back: packed into nodes of `widest_node_bytes`, records lose at most a page for every half
//! of such a node. So the bound is on bytes, which are known when a change is accepted.

use bytes::Bytes;

use super::Key;
use super::pages::PAGE_BYTES;

/// The size of a node while there is room to spare.
pub const NODE_BYTES: u64 = 16 << 10;
/// The longest record, the branches above it and a short list of free pages.
const PATH_BYTES: u64 = 128 << 10;

/// An index larger than this is laid out for few seeks, since the cache will not hold it for long.
pub const LARGE_BYTES: u64 = 16 << 20;

/// Stripe records are nearly all of a large index, and long reads, scrubs and rebuilds need them in
/// order. A hard disk takes hardly longer over a wide leaf than over a narrow one. In an index
/// this large, the bound has room for leaves four times as wide again.
pub fn stripe_leaf_bytes(content_bytes: u64) -> u64 {
    if content_bytes > LARGE_BYTES { 4 * NODE_BYTES } else { NODE_BYTES }
}

/// What a record takes in a node.
pub fn record_bytes(key: Key, value: Option<&Bytes>) -> u64 {
    let number_bytes = |number: u64| match number {
        ..251 => 1,
        251..0x1_0000 => 3,
        0x1_0000..0x1_0000_0000 => 5,
        _ => 9,
    };
    let length = value.map_or(0, Bytes::len) as u64;
    1 + [key.major, key.minor, length].into_iter().map(number_bytes).sum::<u64>() + length
}

/// Wider nodes waste less, and need more room to be rewritten. This balances the two.
pub fn widest_node_bytes(content_bytes: u64) -> u64 {
    (content_bytes * PAGE_BYTES).isqrt().next_power_of_two().clamp(NODE_BYTES, 1 << 20)
}

/// Old and new nodes coexist until the labels switch, so some pages must always be free.
pub fn scratch_bytes(content_bytes: u64) -> u64 {
    (content_bytes + NODE_BYTES).min(3 * widest_node_bytes(content_bytes) + PATH_BYTES)
}

/// The length of index file that is enough for records of this many bytes.
pub fn index_floor_bytes(content_bytes: u64) -> u64 {
    let padding_bytes = content_bytes * 2 * PAGE_BYTES / widest_node_bytes(content_bytes);
    // Branches, whose pointers grow with the numbers in them, and two lists of free pages.
    let overhead_bytes = content_bytes / 128;
    content_bytes + padding_bytes + overhead_bytes + scratch_bytes(content_bytes)
}
