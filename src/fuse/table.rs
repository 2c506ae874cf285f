//! Finds our mounts in the kernel's table, without touching one that may be dead or hung.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::{MountOptions, SUBTYPE};

#[derive(Debug, PartialEq)]
pub struct MountEntry {
    pub device: u64,
    pub owner_uid: u32,
    pub owner_gid: u32,
    pub is_fuseblk: bool,
    pub options: MountOptions,
}

/// The mount on top at exactly this canonical path, if it is a twillfs mount.
pub fn find_mount(mountpoint: &Path) -> Option<MountEntry> {
    find(&read_table(), mountpoint)
}

/// The mountpoint of the pool that this canonical path is on, if it is on one.
pub fn mountpoint_above(path: &Path) -> Option<&Path> {
    above(&read_table(), path)
}

/// A mountpoint of each pool, in the order they were mounted.
pub fn mountpoints() -> Vec<PathBuf> {
    list(&read_table())
}

fn read_table() -> Vec<u8> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default()
}

fn above<'a>(table: &[u8], path: &'a Path) -> Option<&'a Path> {
    let nearest = path.ancestors().find(|ancestor| line_of(table, ancestor).is_some());
    nearest.filter(|mountpoint| find(table, mountpoint).is_some())
}

fn list(table: &[u8]) -> Vec<PathBuf> {
    // A bind mount shows a pool a second time.
    let mut devices = BTreeSet::new();
    let ours = lines(table).filter(|line| parse(line).is_some());
    let paths = ours.filter_map(escaped_mountpoint).map(unescape);
    paths.filter(|path| find(table, path).is_some_and(|top| devices.insert(top.device))).collect()
}

fn find(table: &[u8], mountpoint: &Path) -> Option<MountEntry> {
    parse(line_of(table, mountpoint)?)
}

fn lines(table: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    table.split(|byte| *byte == b'\n')
}

fn escaped_mountpoint(line: &[u8]) -> Option<&[u8]> {
    line.split(|byte| *byte == b' ').nth(4)
}

fn line_of<'a>(table: &'a [u8], mountpoint: &Path) -> Option<&'a [u8]> {
    let escaped = escape(mountpoint);
    lines(table).rfind(|line| escaped_mountpoint(line) == Some(&escaped))
}

fn parse(line: &[u8]) -> Option<MountEntry> {
    let line = String::from_utf8_lossy(line);
    let (mount, filesystem) = line.split_once(" - ")?;
    let (mount, filesystem): (Vec<_>, Vec<_>) =
        (mount.split(' ').collect(), filesystem.split(' ').collect());
    let (&[_, _, device, _, _, flags, ..], &[kind, _, options]) = (&*mount, &*filesystem) else {
        return None;
    };
    if !matches!(kind.split_once('.'), Some(("fuse" | "fuseblk", SUBTYPE))) {
        return None;
    }
    let (major, minor) = device.split_once(':')?;
    let id = |key| options.split(',').find_map(|option| option.strip_prefix(key)?.parse().ok());
    let mut in_force = MountOptions::default();
    // The mount and its filesystem each have a `ro` or `rw`, and either `ro` counts.
    for word in flags.split(',').chain(options.split(',')).filter(|word| *word != "rw") {
        in_force.accept(word);
    }
    Some(MountEntry {
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        owner_uid: id("user_id=")?,
        owner_gid: id("group_id=").unwrap_or(0),
        is_fuseblk: kind.starts_with("fuseblk"),
        options: in_force,
    })
}

/// A path as the table spells it.
pub fn escape(path: &Path) -> Vec<u8> {
    let spell = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    path.as_os_str().as_bytes().iter().flat_map(spell).collect()
}

fn unescape(escaped: &[u8]) -> PathBuf {
    let mut parts = escaped.split(|byte| *byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for (octal, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        path.push(octal.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn only_our_mount_on_top_is_found() {
        let table = b"\
            30 1 7:2 / /a\\040-\\040\xff ro,noatime shared:4 - fuseblk.twillfs /dev/loop2 ro,user_id=0\n\
            31 1 0:50 / /b rw - fuse.twillfs twillfs rw,user_id=1000,group_id=5\n\
            32 1 0:51 / /c rw - fuse.twillfs twillfs rw,user_id=0\n\
            33 32 0:52 / /c rw - fuse.sshfs host rw,user_id=0\n\
            34 31 0:53 / /b/other rw - tmpfs tmpfs rw\n\
            35 1 0:50 /inner /bound rw - fuse.twillfs twillfs rw,user_id=1000\n";
        assert_eq!(list(table), [Path::new(OsStr::from_bytes(b"/a - \xff")), Path::new("/b")]);
        let pools = ["/b/x/y", "/b/other/x", "/c/x"].map(|path| above(table, Path::new(path)));
        assert_eq!(pools, [Some(Path::new("/b")), None, None]);
        let find = |path: &[u8]| {
            let entry = find(table, Path::new(OsStr::from_bytes(path)))?;
            Some((rustix::fs::minor(entry.device), entry.owner_uid, entry.options.read_only))
        };
        assert_eq!(find(b"/a - \xff"), Some((2, 0, true)));
        assert_eq!(find(b"/b"), Some((50, 1000, false)));
        assert_eq!(find(b"/c"), None);
        assert_eq!(find(b"/"), None);
    }
}
