//! `twillfs send`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::EXIT_OK;
use super::replicate::{Daemon, serve};
use super::shared::transfer;
use crate::control::transfer::{Sending, TransferRequest};
use crate::text::plain;

/// Write a snapshot to standard output, as a stream for `twillfs receive`
///
/// With no NAME it is the far end of `twillfs replicate HOST:SOURCE MNT`.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The snapshot
    name: Option<String>,
    /// Only what differs from this older snapshot, which the receiver must have
    #[arg(long, value_name = "BASE", requires = "name")]
    since: Option<String>,
}

pub fn run(Args { mountpoint, name, since }: Args) -> Result<u8> {
    ensure!(
        !io::stdout().is_terminal(),
        "a stream is not for a terminal; pipe it to `twillfs receive`, or redirect it to a file"
    );
    // Standard output itself would look for the ends of lines.
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let Some(name) = name else {
        let mut source = Daemon(|request| transfer::ask(&mountpoint, request));
        let is_pulled =
            !io::stdin().is_terminal() && serve(&mut source, io::stdin().lock(), output)?;
        ensure!(is_pulled, "name the snapshot to send; `twillfs snapshot list` has the names");
        return Ok(EXIT_OK);
    };
    let all = transfer::snapshots(&mountpoint)?;
    let find = |name: &String| {
        let name = super::snapshot::bare_name(name, Some(&mountpoint));
        all.iter().find(|one| one.name == name).map(|one| one.id).with_context(|| {
            format!(
                "there is no snapshot named {}; `twillfs snapshot list` has the names",
                plain(name)
            )
        })
    };
    let (snapshot, base) = (find(&name)?, since.as_ref().map(find).transpose()?);
    let request = TransferRequest::Send(Sending { snapshot, base, bookmark: None, suspects: None });
    transfer::ask(&mountpoint, request)?
        .copy_stream(&mut output)
        .with_context(|| format!("cannot send {}", plain(&name)))?
        .context("cannot write the stream")?;
    Ok(EXIT_OK)
}
