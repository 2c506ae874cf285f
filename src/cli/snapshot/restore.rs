//! `twillfs snapshot restore`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish};

use super::{named, snapshots};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::{count, say};
use crate::cli::shared::paths::names_from_root;
use crate::cli::shared::target::{self, Target};
use crate::control::{Part, Request, SnapshotRequest};
use crate::text::plain;

/// Bring a file or a tree back from a snapshot, as clones that take no space for data
///
/// It overwrites nothing, and what it makes appears only once it is whole.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's mountpoint
    #[arg(value_name = "MNT")]
    mountpoint: PathBuf,
    /// The snapshot
    name: String,
    /// What to bring back, from the pool's root; / is everything, and needs --to
    path: PathBuf,
    /// The new path that it gets, also from the pool's root; the default is its old one
    #[arg(long, value_name = "PATH")]
    to: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let (mountpoint, _) = target::find_mount(&args.mountpoint)?;
    let from = names_from_root(&args.path, "the path")?;
    let to = args.to.as_ref().map_or(Ok(from.clone()), |to| names_from_root(to, "--to"))?;
    ensure!(
        !to.is_empty(),
        "the pool's root cannot be replaced; name a new directory in it, as in --to /restored"
    );
    if let Some(inside) = args.to.as_ref().and_then(|to| to.strip_prefix(&mountpoint).ok()) {
        ensure!(
            mountpoint == Path::new("/"),
            "--to counts from the pool's root, so leave the mountpoint out: --to /{}",
            plain(inside)
        );
    }
    let place = mountpoint.join(to.iter().collect::<PathBuf>());
    let snapshot = named(&snapshots(&mut target, false)?, &args.name)?.id;

    let (spinner, mut made) = (ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear), 0);
    let request = Request::Snapshot(SnapshotRequest::Restore { snapshot, from, to });
    target.call_in_parts(request, &mut |part| {
        if let Part::Restored { names } = part {
            made = names;
            spinner.set_message(format!("restore: {}", count(names, "file")));
        }
        Ok(())
    })?;
    drop(spinner);
    say(format!("Restored {} to {}.", count(made, "file"), plain(place)))?;
    Ok(EXIT_OK)
}
