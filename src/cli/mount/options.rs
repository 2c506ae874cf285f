//! The words after `mount -o`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Access, access};

use super::group;
use crate::cli::shared::{duration, paths};
use crate::daemon::Settings;
use crate::fs::MAX_NAME_BYTES;
use crate::fuse::MountOptions;
use crate::pool::DEFAULT_SPARE_AFTER;
use crate::text::plain;

pub const HELP: &str = "\
Mount options:
  ro                    Change nothing on any disk
  allow_other           Let other users in, as far as permissions allow
  wait=TIME             Wait this long for late disks, such as 30, 30s or 2min (default 0)
  force                 Write even if these disks may not be the newest
  disk-timeout=TIME     Give up on a disk that hangs this long (default 2min)
  spare-after=TIME      Put a spare in the place of a disk missing this long (default 30min)
  on-event=PROGRAM      Run this when redundancy or room is lost or regained, or damage is found
  status-group=GROUP    Let this group's members run `twillfs status`, and nothing else
  snapdir=NAME          Show the snapshots under this name in the root (default .snapshots)
  key-file=FILE         Read the passphrase of an encrypted pool from this file, and do not ask
  nofuseblk             Mount as plain FUSE, where `sync` never waits for the daemon
  remount               Change the flags of a mounted pool
  The usual flags, such as noatime, nodev, nosuid and noexec, work too.";

/// Meant for mount(8) or systemd, which pass them along.
const IGNORED: [&str; 12] = [
    "", "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group",
    "silent", "loud",
];
const IGNORED_PREFIXES: [&str; 4] = ["x-", "X-", "comment=", "user="];
/// Longer is a slip, and could overflow a deadline.
const MAX_SECONDS: f64 = 366.0 * 86_400.0;

pub struct Options {
    pub settings: Settings,
    pub remount: bool,
    pub key_file: Option<PathBuf>,
}

impl Options {
    /// A flag that the words leave alone is as in `kernel`.
    pub fn parse(lists: &[OsString], kernel: MountOptions) -> Result<Options> {
        let mut settings = Settings { kernel, ..Settings::default() };
        settings.pool.spare_after = Some(DEFAULT_SPARE_AFTER);
        let mut options = Options { settings, remount: false, key_file: None };
        for word in lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b',')) {
            let word = word.trim_ascii_start();
            if let Some(name) = word.strip_prefix(b"snapdir=") {
                options.settings.snapshot_directory = Some(one_name(name.trim_ascii_end())?);
                continue;
            }
            if let Some(path) =
                [b"key-file=", b"key_file="].iter().find_map(|name| word.strip_prefix(*name))
            {
                ensure!(!path.trim_ascii_end().is_empty(), "key-file= needs the path of a file");
                options.key_file = Some(OsStr::from_bytes(path.trim_ascii_end()).into());
                continue;
            }
            match [b"on-event=", b"on_event="].iter().find_map(|name| word.strip_prefix(*name)) {
                Some(program) => {
                    options.settings.on_event = Some(find_program(OsStr::from_bytes(program))?);
                }
                None => options.accept(&plain(OsStr::from_bytes(word.trim_ascii_end())))?,
            }
        }
        options.settings.pool.read_only = options.settings.kernel.read_only;
        Ok(options)
    }

    fn accept(&mut self, word: &str) -> Result<()> {
        let Settings { pool, kernel, status_gid, .. } = &mut self.settings;
        match word.split_once('=').unwrap_or((word, "")) {
            _ if word == "remount" => self.remount = true,
            _ if word == "force" => pool.force = true,
            ("wait", value) => pool.wait = seconds("wait", value)?,
            ("disk-timeout" | "disk_timeout", value) => {
                let timeout = seconds("disk-timeout", value)?;
                ensure!(!timeout.is_zero(), "disk-timeout=0 would drop every disk; give it time");
                pool.disk_timeout = Some(timeout);
            }
            ("spare-after" | "spare_after", value) => {
                pool.spare_after = Some(seconds("spare-after", value)?);
            }
            ("status-group" | "status_group", name) => *status_gid = Some(group::number(name)?),
            _ if kernel.accept(word) || IGNORED.contains(&word) => {}
            _ if IGNORED_PREFIXES.iter().any(|prefix| word.starts_with(prefix)) => {}
            _ => bail!("there is no mount option `{word}`; `twillfs mount --help` lists them"),
        }
        Ok(())
    }
}

/// The shell splits `-o ro, nodev`, and `nodev` would pass for an absent disk. Moves it back.
pub fn gather_strays(lists: &mut Vec<OsString>, paths: &mut Vec<PathBuf>) {
    if !lists.iter().any(|list| list.as_bytes().ends_with(b",")) {
        return;
    }
    let is_stray = |path: &mut PathBuf| {
        let word = path.as_os_str();
        let name = word.as_bytes().split(|&byte| byte == b'/').next().unwrap_or_default();
        let is_option = name.contains(&b'=')
            || name.ends_with(b",")
            || Options::parse(&[word.into()], MountOptions::default()).is_ok();
        is_option && path.symlink_metadata().is_err()
    };
    lists.extend(paths.extract_if(.., is_stray).map(OsString::from));
}

fn seconds(option: &str, value: &str) -> Result<Duration> {
    let seconds =
        duration::parse(value, 1.0).filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).with_context(|| {
        format!(
            "`{value}` is not a usable number of seconds; write, say, {option}=30 or {option}=2min"
        )
    })
}

fn one_name(bytes: &[u8]) -> Result<OsString> {
    let name = OsStr::from_bytes(bytes);
    ensure!(
        Path::new(name).file_name() == Some(name) && name.len() <= MAX_NAME_BYTES,
        "`{}` cannot be a name in the pool's root; write, say, snapdir=.history",
        plain(name)
    );
    Ok(name.into())
}

/// Checked now, because the day a disk dies is too late to learn of a typo.
fn find_program(typed: &OsStr) -> Result<OsString> {
    let runnable = |path: &Path| path.is_file() && access(path, Access::EXEC_OK).is_ok();
    let search_path = std::env::var_os("PATH").filter(|_| !typed.as_bytes().contains(&b'/'));
    let directories = search_path.iter().flat_map(std::env::split_paths);
    let mut candidates = directories.map(|directory| directory.join(typed)).chain([typed.into()]);
    let Some(program) = candidates.find(|path| runnable(path)) else {
        bail!(
            "on-event={} names no program that can be run; give the path of an executable file, \
             with no arguments",
            plain(typed)
        );
    };
    Ok(paths::make_absolute(&program)?.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options> {
        Options::parse(&[list.into()], MountOptions::default())
    }

    #[test]
    fn what_fstab_passes_is_ignored() {
        let list = "defaults,nofail,_netdev,noauto,users,x-systemd.automount,comment=a,,wait=1.5";
        let Options { settings, remount, .. } = parse(list).unwrap();
        assert_eq!(settings.pool.wait, Duration::from_millis(1500));
        assert!(!remount && !settings.pool.read_only && !settings.pool.force);
    }

    #[test]
    fn spaces_units_and_either_dash_are_taken() {
        let settings = parse("ro, wait=30s ,\tdisk_timeout=2min, allow-other").unwrap().settings;
        assert!(settings.pool.read_only && settings.kernel.allow_other);
        assert_eq!(settings.pool.wait, Duration::from_secs(30));
        assert_eq!(settings.pool.disk_timeout, Some(Duration::from_secs(120)));
    }

    #[test]
    fn a_group_goes_by_name_or_number() {
        let gid = |list| parse(list).unwrap().settings.status_gid;
        assert_eq!(
            ["ro", "status-group=root", "status_group=7"].map(gid),
            [None, Some(0), Some(7)]
        );
    }

    #[test]
    fn the_last_of_ro_and_rw_wins() {
        assert!(parse("rw,ro").unwrap().settings.pool.read_only);
        assert!(!parse("ro,rw").unwrap().settings.pool.read_only);
    }

    #[test]
    fn slips_are_refused() {
        let slips = "wait wait= wait=-1 wait=nan wait=1e30 disk-timeout=0 force=no ro=1 on-event= \
                     on-event=/ allow_others wait=2y disk-timeout=0s snapdir snapdir= snapdir=. \
                     snapdir=.. snapdir=a/b snapdir=/a snapdir=a/ spare-after=-1 key-file key-file= \
                     status-group status-group= status-group=-1";
        for word in slips.split(' ') {
            assert!(parse(word).is_err(), "{word}");
        }
    }
}
