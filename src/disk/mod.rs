//! Disks: what one is, how it is labelled, and how work reaches it.

mod bad_blocks;
mod device;
mod directory;
mod drive;
mod features;
#[cfg(test)]
mod frozen;
mod host;
pub mod label;
mod probe;
mod reading;
mod roles;
mod set;
#[cfg(test)]
pub mod sim;
mod spares;
mod stopwatch;
mod writes;

pub use device::{BANDS_PER_FOLDER, BandId, Disk, FileId, Host, Latency, Space};
pub use directory::{Hardware, Hazard, Rival};
pub use drive::{Drive, Lane, Ticket, hung};
pub use features::{Feature, Features};
pub use host::RealHost;
pub use label::{DiskId, Member, MetadataCopy, Standing};
pub use probe::{Candidate, Probe};
pub use reading::{Blocks, Manner};
pub use roles::Role;
pub use set::{DiskSet, Fault, Link, Redundancy};
pub use spares::Spare;
pub use stopwatch::Stopwatch;
pub use writes::Writes;

/// The unit of checksums, of parity and of all backing I/O.
pub const BLOCK_BYTES: usize = 4096;

/// The fixed-size field at `offset`.
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    *bytes[offset..].first_chunk().expect("the caller checked the length")
}
