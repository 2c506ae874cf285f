//! Snapshots: what a record or a block was, kept when it first changes after one.
//!
//! Taking a snapshot writes one record. From then on, a commit saves what it replaces under a hidden
//! file number, the file's *shadow* for the newest snapshot. A snapshot is read through the shadows
//! from its own on: the first that has the key or block is right, and failing that the live file is.
//! So every block keeps one owner, and repair and the mover see only ordinary files.

mod anchors;
mod catalog;
mod changes;
mod clock;
mod compare;
mod dates;
mod harm;
mod layers;
mod locks;
mod merge;
mod preserve;
mod refill;
mod replicas;
mod space;
mod take;
mod version;
mod view;

pub use self::anchors::Anchor;
pub(super) use self::catalog::Snapshots;
pub use self::catalog::{Label, Snapshot};
pub use self::changes::Interval;
pub use self::clock::Jump;
pub use self::dates::{name_of_time, time_in_name};
pub use self::refill::{Refill, Trust};
pub use self::replicas::{Bases, Replica};
pub use self::version::{SnapshotId, TABLES as SNAPSHOT_TABLES, Version};
