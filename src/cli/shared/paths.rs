//! Makes the paths that a user typed absolute and canonical, and checks that they make sense together.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf, absolute};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::disk::Stopwatch;
use crate::fuse;
use crate::text::plain;

const MAX_SYMLINKS: usize = 40;
/// A path on a disk that takes longer is used as it was typed.
const RESOLVE_WAIT: Duration = Duration::from_secs(3);

/// A path within a pool, with or without its first slash. `role` is what the user knows it as.
pub fn names_from_root(path: &Path, role: &str) -> Result<Vec<OsString>> {
    let mut names = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => names.push(name.to_owned()),
            Component::ParentDir => bail!("{role} cannot hold `..`; give it from the pool's root"),
            _ => {}
        }
    }
    Ok(names)
}

/// A directory that has to exist.
pub fn directory(path: &Path) -> Result<PathBuf> {
    let name = plain(path);
    match path.canonicalize() {
        Ok(found) if found.is_dir() => Ok(found),
        Ok(_) => bail!("{name} is not a directory; name a directory instead"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("{name} does not exist; check the path, or make the directory first")
        }
        Err(error) => Err(error).context(format!("cannot reach {name}")),
    }
}

/// The directories of a pool's members, which may be gone or hang.
pub fn members(typed: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let resolved = resolve(&split_lists(typed)?)?;
    check_apart(&resolved)?;
    Ok(resolved)
}

/// The directory of one member, colons and all.
pub fn member(typed: &Path) -> Result<PathBuf> {
    Ok(resolve(&[typed.into()])?.remove(0))
}

/// Takes apart `d0:d1:d2`, which is how fstab lists directories.
pub fn split_lists(typed: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let lists = typed.iter().zip(ask_briefly(typed, as_list)?);
    Ok(lists
        .flat_map(|(path, list)| list.flatten().unwrap_or_else(|| vec![path.clone()]))
        .collect())
}

/// None for a name that merely has colons, as `/mnt/pci-0000:00:1f.2` does, present or not.
fn as_list(path: &Path) -> Option<Vec<PathBuf>> {
    let bytes = path.as_os_str().as_bytes();
    let parts = bytes.split(|&byte| byte == b':').filter(|part| !part.is_empty());
    let parts: Vec<PathBuf> = parts.map(|part| OsStr::from_bytes(part).into()).collect();
    let is_list = bytes.contains(&b':')
        && !parts.is_empty()
        && path.symlink_metadata().is_err()
        && (parts.iter().all(|part| part.is_absolute()) || parts.iter().any(|part| part.is_dir()));
    is_list.then_some(parts)
}

fn resolve(typed: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let tidy = |path: &PathBuf| Ok(make_absolute(path)?.components().collect());
    let paths = typed.iter().map(tidy).collect::<Result<Vec<PathBuf>>>()?;
    let answers = ask_briefly(&paths, resolve_existing_part)?;
    Ok(answers.into_iter().zip(paths).map(|(answer, path)| answer.unwrap_or(path)).collect())
}

/// Asks about all paths at once. One that hangs has no answer.
pub fn ask_briefly<T: Send + 'static>(
    paths: &[PathBuf],
    question: fn(&Path) -> T,
) -> Result<Vec<Option<T>>> {
    let mut pending = Vec::new();
    for path in paths {
        let ((sender, answer), path) = (mpsc::channel(), path.clone());
        std::thread::Builder::new().spawn(move || sender.send(question(&path)).ok())?;
        pending.push(answer);
    }
    let started = Stopwatch::start();
    Ok(pending.into_iter().map(|answer| started.receive(&answer, RESOLVE_WAIT).ok()).collect())
}

/// `path` is absolute.
pub fn resolve_existing_part(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_SYMLINKS {
        match path.canonicalize().map_or_else(|_| follow_once(&path), Step::End) {
            Step::End(resolved) => return resolved,
            Step::Link(next) => path = next,
        }
    }
    path
}

enum Step {
    Link(PathBuf),
    End(PathBuf),
}

/// Resolves as much of `path` as exists, short of its last name, and then reads one link.
fn follow_once(path: &Path) -> Step {
    for ancestor in path.ancestors() {
        let (Some(parent), Some(name)) = (ancestor.parent(), ancestor.file_name()) else {
            continue;
        };
        let Ok(parent) = parent.canonicalize() else {
            continue;
        };
        let rest = path.strip_prefix(ancestor).expect("it is an ancestor");
        let with_rest = |head: PathBuf| head.components().chain(rest.components()).collect();
        return match parent.join(name).read_link() {
            Ok(target) => Step::Link(with_rest(parent.join(target))),
            Err(_) => Step::End(with_rest(parent.join(name))),
        };
    }
    Step::End(path.to_owned())
}

/// Where a mount would be listed. Never looks into a pool's mount, which may be dead or hung.
pub fn mountpoint(path: &Path) -> Result<PathBuf> {
    let mut path: PathBuf = make_absolute(path)?.components().collect();
    for _ in 0..MAX_SYMLINKS {
        if fuse::find_mount(&path).is_some() {
            break;
        }
        if path.file_name().is_none() {
            return Ok(path.canonicalize().unwrap_or(path));
        }
        match follow_once(&path) {
            Step::End(resolved) => return Ok(resolved),
            Step::Link(next) => path = next,
        }
    }
    Ok(path)
}

pub fn make_absolute(path: &Path) -> Result<PathBuf> {
    absolute(path).with_context(|| format!("cannot use the path {:?}", plain(path)))
}

/// Refuses a directory that is listed twice, or lies inside another.
pub fn check_apart(directories: &[PathBuf]) -> Result<()> {
    let mut sorted: Vec<_> = directories.iter().collect();
    sorted.sort();
    for pair in sorted.windows(2) {
        let (outer, inner) = (plain(pair[0]), plain(pair[1]));
        ensure!(pair[0] != pair[1], "{outer} is listed twice; list each directory once");
        ensure!(
            !pair[1].starts_with(pair[0]),
            "{inner} is inside {outer}; give each disk a directory of its own"
        );
    }
    Ok(())
}

/// Refuses two paths to one directory, such as a bind mount gives.
pub fn check_distinct(directories: &[PathBuf]) -> Result<()> {
    let identify = |path: &PathBuf| path.metadata().map(|found| (found.dev(), found.ino()));
    let identities = directories.iter().map(identify).collect::<io::Result<Vec<_>>>()?;
    for (index, identity) in identities.iter().enumerate() {
        if let Some(first) = identities[..index].iter().position(|other| other == identity) {
            let (first, second) = (plain(&directories[first]), plain(&directories[index]));
            bail!("{first} and {second} are the same directory; list each directory once");
        }
    }
    Ok(())
}

/// Refuses a disk that the mount would hide, or that would hold its own mountpoint.
pub fn check_outside(disk: &Path, mountpoint: &Path) -> Result<()> {
    let (disk_name, mountpoint_name) = (plain(disk), plain(mountpoint));
    ensure!(
        disk != mountpoint,
        "{disk_name} is both a disk and the mountpoint; give the mountpoint a directory of its own"
    );
    ensure!(
        !disk.starts_with(mountpoint),
        "{disk_name} is under the mountpoint {mountpoint_name}; a pool cannot be stored in itself, \
         so keep the two apart"
    );
    ensure!(
        !mountpoint.starts_with(disk),
        "the mountpoint {mountpoint_name} is inside the disk {disk_name}; keep the two apart"
    );
    Ok(())
}

/// A new disk that nobody mounted would fill the system's disk instead. Several such disks are
/// warned of already, since they share a device.
pub fn warn_if_on_root_filesystem(new_disks: &[impl AsRef<Path>]) {
    let device = |path: &Path| path.metadata().map(|found| found.dev()).ok();
    let root = device(Path::new("/"));
    let on_root = new_disks.iter().map(AsRef::as_ref).filter(|path| device(path) == root);
    if let [directory] = on_root.collect::<Vec<_>>()[..] {
        super::output::warn(format!(
            "{} is on the root filesystem; if a disk should have been mounted there, mount it \
             elsewhere and move to it with `twillfs replace`",
            plain(directory)
        ));
    }
}
