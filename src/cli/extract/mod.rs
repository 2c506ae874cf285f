//! `twillfs extract`.

mod attributes;
mod contents;
mod directory;
mod file;
mod links;
mod listing;
mod partial;
mod tree;

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::shared::output::{self, count, say};
use super::shared::passphrase::KeyFile;
use super::shared::paths;
use super::{EXIT_DATA_UNAVAILABLE, EXIT_OK};
use crate::daemon;
use crate::fs::{self, Filesystem};
use crate::pool::{Options, Pool};
use crate::text::{plain, size};

/// Copy files out of an unmounted pool, with no FUSE and no root
///
/// Changes nothing in the pool, and overwrites nothing. If too many disks are gone, it saves every
/// file that it still can, lists the rest, and exits 2.
#[derive(clap::Args)]
pub struct Args {
    /// The pool's directories
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
    /// Where the files go: a new or empty directory, unless --path is given
    #[arg(long, value_name = "DEST")]
    to: PathBuf,
    /// Copy only this file or directory, to DEST/P
    #[arg(long, value_name = "P")]
    path: Option<PathBuf>,
    /// Copy the files as this snapshot has them
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Also save what is left of damaged files, as NAME.twillfs-partial, with holes for the ranges
    /// that NAME.twillfs-lost lists
    #[arg(long)]
    partial: bool,
    #[command(flatten)]
    key: KeyFile,
}

pub fn run(args: Args) -> Result<u8> {
    let names = paths::names_from_root(args.path.as_deref().unwrap_or(Path::new("/")), "--path")?;
    let disks = paths::members(&args.directories)?;
    let unlock = args.key.or_ask()?;
    let options = Options { read_only: true, salvage: true, unlock, ..Options::default() };
    let pool = daemon::open_pool(&disks, &options)?;
    let wanted: PathBuf = [OsString::from("/")].iter().chain(&names).collect();
    let root = args.snapshot.as_ref().map_or(Ok(fs::ROOT), |name| root_of(&pool, name))?;
    let found = Filesystem::open(pool.volume().clone())
        .and_then(|filesystem| Ok((filesystem.resolve_from(root, &wanted)?, filesystem)));
    let (top, filesystem) = match found {
        Ok(found) => found,
        Err(fs::Error::Pool(error)) => {
            output::complain(format!("cannot read {}: {error}", plain(&wanted)));
            return Ok(EXIT_DATA_UNAVAILABLE);
        }
        Err(_) => {
            let source = if root == fs::ROOT { "pool" } else { "snapshot" };
            bail!("the {source} has no {}; give --path from the pool's root", plain(&wanted))
        }
    };
    let destination = open_destination(&args.to, &pool, names.is_empty())?;
    pool.warnings().iter().chain(&filesystem.landing_warning()).for_each(output::warn);

    let totals = tree::copy(&filesystem, &destination, root, &names, top, args.partial)?;
    rustix::fs::syncfs(&destination).context("cannot make the copies durable")?;
    totals.shortfalls.describe().for_each(output::warn);
    let (entries, bytes) = (count(totals.files, "file"), size(totals.bytes));
    say(format!("Extracted {entries} ({bytes}) to {}.", plain(&args.to)))?;
    if totals.partial > 0 {
        let files = count(totals.partial, "more file");
        say(format!("{files} came out in part; each .twillfs-lost lists the gaps of its file."))?;
    }
    if totals.lost > 0 {
        say(format!("{}, listed above, could not be saved.", count(totals.lost, "path")))?;
    }
    if totals.lost > 0 && !args.partial {
        say("With --partial, extract also saves what is left of damaged files.")?;
    }
    if root == fs::ROOT && pool.volume().snapshot_count() > 0 {
        let snapshots = count(pool.volume().snapshot_count(), "snapshot");
        say(format!(
            "The pool also has {snapshots}; see `twillfs snapshot list DIR...` and --snapshot NAME."
        ))?;
    }
    let is_whole = totals.lost + totals.partial == 0 && totals.shortfalls.damaged_xattrs == 0;
    Ok(if is_whole { EXIT_OK } else { EXIT_DATA_UNAVAILABLE })
}

fn root_of(pool: &Pool, name: &str) -> Result<fs::InodeId> {
    let snapshot = pool
        .volume()
        .snapshot_named(super::snapshot::bare_name(name, None))
        .with_context(|| {
            let name = plain(name);
            format!(
                "there is no snapshot named `{name}`; `twillfs snapshot list DIR...` shows them"
            )
        })?;
    Ok(fs::in_snapshot(fs::ROOT, snapshot.id))
}

fn open_destination(typed: &Path, pool: &Pool, must_be_empty: bool) -> Result<OwnedFd> {
    let path = paths::resolve_existing_part(&paths::make_absolute(typed)?);
    let name = plain(&path);
    ensure!(
        !path.components().any(|component| component == Component::ParentDir),
        "cannot tell where {name} is; write it without `..`"
    );
    for disk in pool.status().paths() {
        ensure!(
            !Path::new(&name).starts_with(disk),
            "{name} is inside the pool's disk {disk}; extract to somewhere else"
        );
    }
    std::fs::create_dir_all(&path).with_context(|| format!("cannot make the directory {name}"))?;
    let mut entries = path.read_dir().with_context(|| format!("cannot read {name}"))?;
    ensure!(
        !must_be_empty
            || entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")),
        "{name} is not empty, and extract overwrites nothing; choose a new or empty directory"
    );
    Ok(File::open(&path)?.into())
}
