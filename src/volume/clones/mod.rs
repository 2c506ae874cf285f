//! Clones: blocks that several files read.
//!
//! Such blocks belong to one hidden file, the container, and each sharer has an extent that points
//! into it. So every block keeps one owner. A write to a shared block gives that file a new one.

mod admit;
mod counts;
mod lend;
mod loans;
mod release;
mod sharers;

pub(super) use self::counts::References;
pub use self::counts::Sharing;
pub(super) use self::loans::Loans;
pub use self::loans::Source;
use super::numbers::CONTAINER;
