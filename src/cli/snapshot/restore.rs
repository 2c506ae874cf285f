//! `twillfs snapshot restore`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish};

use super::bare_name;
use super::{named, snapshots};
use crate::cli::EXIT_OK;
use crate::cli::shared::output::{count, say};
use crate::cli::shared::paths::names_from_root;
use crate::cli::shared::target::{self, Target};
use crate::control::{Part, Reply, Request, SnapshotInfo, SnapshotRequest};
use crate::fs::Kind;
use crate::text::plain;
use crate::volume::SnapshotId;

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
    /// What to bring back, from the pool's root or with the mountpoint; / is everything, and needs --to
    path: PathBuf,
    /// The new path that it gets, from the pool's root, or DIR/ to put it in that directory; the default is its old path
    #[arg(long, value_name = "PATH")]
    to: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<u8> {
    let mut target = Target::mounted(&args.mountpoint)?;
    let (mountpoint, _) = target::find_mount(&args.mountpoint)?;
    let all = snapshots(&mut target, false)?;
    let snapshot = named(&all, &args.name)?;
    let from = source_of(&mut target, &mountpoint, snapshot, &args.path)?;
    let snapshot = snapshot.id;
    let to = match &args.to {
        Some(to) => destination_of(&mut target, snapshot, &from, to)?,
        None => from.clone(),
    };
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

    let (spinner, mut made) = (ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear), 0);
    let request = Request::Snapshot(SnapshotRequest::Restore { snapshot, from, to });
    let restored = target.call_in_parts(request, &mut |part| {
        if let Part::Restored { names } = part {
            made = names;
            spinner.set_message(format!("restore: {}", count(names, "file")));
        }
        Ok(())
    });
    drop(spinner);
    restored.with_context(|| format!("{} was not restored", plain(&place)))?;
    say(format!("Restored {} to {}.", count(made, "file"), plain(place)))?;
    Ok(EXIT_OK)
}

/// The path within the snapshot. A pool can hold its own mountpoint's path, so the path as typed
/// comes first, and only then what is left of it without `MNT` or `MNT/.snapshots/NAME`.
fn source_of(
    target: &mut Target,
    mountpoint: &Path,
    snapshot: &SnapshotInfo,
    typed: &Path,
) -> Result<Vec<OsString>> {
    let literal = names_from_root(typed, "the path")?;
    let is_mountpoint = |above: &&Path| above.canonicalize().is_ok_and(|it| it == mountpoint);
    let is_this_snapshot = |above: &&Path| {
        let is_named =
            |it: &str| it.contains('/') && bare_name(it, Some(mountpoint)) == snapshot.name;
        above.to_str().is_some_and(is_named)
    };
    let start = typed.ancestors().find(is_this_snapshot);
    let start = start
        .or_else(|| typed.ancestors().filter(|it| it.is_absolute()).filter(is_mountpoint).last());
    match start.and_then(|start| typed.strip_prefix(start).ok()) {
        Some(inside) if kind_at(target, Some(snapshot.id), &literal)?.is_none() => {
            names_from_root(inside, "the path")
        }
        _ => Ok(literal),
    }
}

/// As for `cp`, `DIR/` means into that directory, unless it is to be the copy of one.
fn destination_of(
    target: &mut Target,
    snapshot: SnapshotId,
    from: &[OsString],
    typed: &Path,
) -> Result<Vec<OsString>> {
    let mut to = names_from_root(typed, "--to")?;
    let bytes = typed.as_os_str().as_encoded_bytes();
    if (bytes.ends_with(b"/") || bytes.ends_with(b"/.") || bytes == b".")
        && (kind_at(target, None, &to)?.is_some()
            || kind_at(target, Some(snapshot), from)? != Some(Kind::Directory))
    {
        to.extend(from.last().cloned());
    }
    Ok(to)
}

fn kind_at(
    target: &mut Target,
    snapshot: Option<SnapshotId>,
    path: &[OsString],
) -> Result<Option<Kind>> {
    let request = SnapshotRequest::KindAt { snapshot, path: path.to_vec() };
    match target.call(Request::Snapshot(request))? {
        Reply::Kind(kind) => Ok(kind),
        _ => bail!("the daemon did not look at the path; is it another version of twillfs?"),
    }
}
