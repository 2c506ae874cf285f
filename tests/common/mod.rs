//! The harness of the real-mount tests: a sandbox, scratch disks, and the `twillfs` binary.
//!
//! A test's body goes in [`sandboxed`], and usually starts with [`Pool::mounted`].

// Each test binary uses its own part of the harness.
#![allow(dead_code, unused_imports)]

mod files;
mod pool;
mod process;
mod sandbox;

pub use files::{Files, MIB, assert_holds, noise, snapshot, write_synced};
pub use pool::{Backing, Pool, job};
pub use process::{Finished, Run, command, drop_caches, eventually, is_mountpoint, twillfs};
pub use sandbox::{effort, kernel_is_at_least, sandboxed, skip};
