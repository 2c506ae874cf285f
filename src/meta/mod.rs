//! Metadata: an ordered map of records, made of a journal and an index on several disks.

mod ahead;
mod batch;
mod bound;
mod cache;
mod checkpoint;
mod copies;
mod encryption;
mod files;
mod free;
mod journal;
mod key;
mod node;
mod pages;
mod records;
mod rewrite;
mod slice;
mod store;
mod sweep;
mod tree;
mod verify;

pub use bound::{index_floor_bytes, record_bytes};
pub use copies::Copying;
pub use files::Allocation;
pub use key::{Key, Table};
pub use records::{Changes, Records, Transaction, merged_scan, upper_part};
pub use store::{Sizes, Store};
pub use sweep::Sweep;
