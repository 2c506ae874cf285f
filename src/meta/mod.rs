//! Metadata: an ordered map of records, made of a journal and an index on several disks.

mod cache;
mod checkpoint;
mod copies;
mod journal;
mod key;
mod node;
mod pages;
mod records;
mod rewrite;
mod store;
mod tree;

pub use copies::Progress;
pub use key::{Key, Table};
pub use records::{Changes, Records, Transaction, merged_scan, upper_part};
pub use store::Store;
