//! Finds our mounts in the kernel's table, without touching one that may be dead or hung.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{MountOptions, SUBTYPE};

#[derive(Debug, PartialEq)]
pub struct MountEntry {
    pub device: u64,
    pub owner_uid: u32,
    pub is_fuseblk: bool,
    pub options: MountOptions,
}

/// The mount on top at exactly this canonical path, if it is a twillfs mount.
pub fn find_mount(mountpoint: &Path) -> Option<MountEntry> {
    find(&std::fs::read("/proc/self/mountinfo").ok()?, mountpoint)
}

fn find(table: &[u8], mountpoint: &Path) -> Option<MountEntry> {
    let escaped = escape(mountpoint);
    let line = table
        .split(|byte| *byte == b'\n')
        .rfind(|line| line.split(|byte| *byte == b' ').nth(4) == Some(&escaped))?;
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
    let owner = options.split(',').find_map(|option| option.strip_prefix("user_id="))?;
    let mut in_force = MountOptions::default();
    // The mount and its filesystem each have a `ro` or `rw`, and either `ro` counts.
    for word in flags.split(',').chain(options.split(',')).filter(|word| *word != "rw") {
        in_force.accept(word);
    }
    Some(MountEntry {
        device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
        owner_uid: owner.parse().ok()?,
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
            33 32 0:52 / /c rw - fuse.sshfs host rw,user_id=0\n";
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
