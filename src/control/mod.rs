//! The Unix socket between a command and the running mount.
//!
//! The daemon greets each caller, then answers its requests one at a time.

mod address;
mod client;
mod message;
mod server;
mod wire;

pub(crate) use client::Client;
pub(crate) use message::{DamagedFiles, Identity, Progress, Reply, Report, Request};
pub(crate) use server::{Handler, Server};

#[cfg(test)]
mod tests;
