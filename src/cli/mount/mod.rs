//! `twillfs mount`.

mod group;
mod options;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::EXIT_OK;
use super::shared::target::{self, Target};
use super::shared::{output, passphrase, paths};
use crate::control::Request;
use crate::daemon::{self, Forked};
use crate::fuse::{self, MountOptions};
use crate::pool::Unlock;
use crate::text::plain;
use options::Options;

/// Mount a pool, degraded if need be
///
/// Returns once the mount is usable. The directories may come in any order, and members that are
/// not listed are looked for where they were last seen.
#[derive(clap::Args)]
#[command(override_usage = "twillfs mount [-f] [-o OPTS] <DIR>... <MNT>", after_help = options::HELP)]
pub struct Args {
    /// Stay in the foreground and log to standard error, not to syslog
    #[arg(short, long)]
    foreground: bool,
    /// Mount options, joined by commas
    #[arg(short, long, value_name = "OPTS")]
    options: Vec<OsString>,
    /// The pool's directories, and last its mountpoint
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(mut args: Args) -> Result<u8> {
    options::gather_strays(&mut args.options, &mut args.paths);
    let Options { mut settings, remount, key_file } =
        Options::parse(&args.options, MountOptions::default())?;
    let (typed_mountpoint, directories) = args.paths.split_last().context("name a mountpoint")?;
    if remount {
        change_flags(typed_mountpoint, &args.options)?;
        return Ok(EXIT_OK);
    }
    ensure!(
        !directories.is_empty(),
        "name the pool's directories and then the mountpoint: twillfs mount DIR... MNT"
    );
    fuse::check_available()?;
    // The file is read now, since the daemon closes inherited pipes. It asks while it has the terminal.
    let ask = Unlock::Ask(|| passphrase::ask(passphrase::PROMPT, "-o key-file=FILE"));
    settings.pool.unlock = passphrase::unlock(key_file.as_deref(), ask)?;
    let parent = match (!args.foreground).then(daemon::fork).transpose()? {
        None => None,
        Some(Forked::Child(parent)) => Some(parent),
        Some(Forked::Ready) => return Ok(EXIT_OK),
        // It has said why.
        Some(Forked::Ended(Some(code))) if code != EXIT_OK => return Ok(code),
        Some(Forked::Ended(_)) => bail!("the daemon was killed before the pool was mounted"),
    };
    let mountpoint = free_mountpoint(typed_mountpoint)?;
    let disks = paths::members(directories)?;
    for disk in &disks {
        paths::check_outside(disk, &mountpoint)?;
    }
    // Forgetting the mountpoint makes the last disk look like it.
    if let Some(disk) = mountpoint.ancestors().find(|path| daemon::label_path(path).exists()) {
        bail!(
            "{} is a disk of a pool, so nothing is mounted on or in it; name the mountpoint last: \
             twillfs mount DIR... MNT",
            plain(disk)
        );
    }
    daemon::serve(&disks, &mountpoint, &mut settings, parent)?;
    Ok(EXIT_OK)
}

fn free_mountpoint(typed: &Path) -> Result<PathBuf> {
    let mountpoint = paths::mountpoint(typed)?;
    let name = plain(&mountpoint);
    if let Some(entry) = fuse::find_mount(&mountpoint) {
        target::end_half_dead_daemon(&mountpoint, &entry);
    }
    if fuse::clear_dead_mount(&mountpoint)? {
        output::warn(format!("cleared the mount that a dead daemon left at {name}"));
    }
    ensure!(
        fuse::find_mount(&mountpoint).is_none(),
        "a pool is already mounted at {name}; unmount it first, or choose another mountpoint"
    );
    paths::directory(&mountpoint)
}

/// In each direction, the kernel never sends writes to a pool that would refuse them.
fn change_flags(typed: &Path, words: &[OsString]) -> Result<()> {
    let mut target = Target::mounted(typed)?;
    let (mountpoint, entry) = target::find_mount(typed)?;
    ensure!(
        rustix::process::geteuid().is_root(),
        "only root can remount; unmount the pool and mount it with the new options"
    );
    let flags = &Options::parse(words, entry.options.clone())?.settings.kernel;
    ensure!(
        entry.options.syncs_names() || !flags.syncs_names(),
        "a remount cannot turn on sync or dirsync; unmount the pool and mount it with that option"
    );
    if flags.read_only {
        // Pages can be on their way even after `munmap`. What fails here fails again below.
        let _ = fuse::fetch_pages(&mountpoint, || target.call(Request::Sync).map(drop));
        fuse::remount(&mountpoint, flags)?;
        target.call(Request::SetReadOnly(true)).map(drop)
    } else {
        target.call(Request::SetReadOnly(false))?;
        fuse::remount(&mountpoint, flags)
    }
}
