//! The Unix socket between a command and the running mount.
//!
//! The daemon greets each caller, then answers its requests one at a time.

mod address;
mod client;
mod jobs;
mod message;
mod rights;
mod server;
mod snapshots;
pub(crate) mod transfer;
mod wire;

pub(crate) use address::is_half_dead;
pub(crate) use client::Client;
pub(crate) use message::{DamagedFiles, Identity, Part, Progress, Reply, Report, Request, Tell};
pub(crate) use server::{Handler, Server};
pub(crate) use snapshots::{
    ClockInfo, DiffLine, Retained, SnapshotInfo, SnapshotRequest, SnapshotTimes,
};

#[cfg(test)]
mod tests;
