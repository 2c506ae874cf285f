//! Metadata: an ordered map of records, made of a journal and an index on several disks.

mod bound;
mod cache;
mod checkpoint;
mod copies;
mod files;
mod journal;
mod key;
mod node;
mod pages;
mod records;
mod rewrite;
mod slice;
mod store;
mod tree;

pub use bound::{index_floor_bytes, record_bytes};
pub use copies::Progress;
pub use files::Allocation;
pub use key::{Key, Table};
pub use records::{Changes, Records, Transaction, merged_scan, upper_part};
pub use store::{Sizes, Store};
