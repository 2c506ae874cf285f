//! The block device under a mount, and the drives under that, as the kernel and udev know them.
//!
//! Only their own tables are read, so no drive is woken.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use serde::{Deserialize, Serialize};

use crate::text::plain;

/// Keeps the record of a disk short, whatever a drive calls itself.
const LONGEST_NAME_BYTES: usize = 80;
const MOST_DRIVES: usize = 4;

/// What somebody needs to find a disk in the machine. All of it is plain text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hardware {
    /// Such as `/dev/sdb1`. After a restart, or once the disk is gone, it may name another.
    pub device: String,
    /// Of the drive under any partition or mapping. Those of several are joined by commas.
    pub model: Option<String>,
    pub serial: Option<String>,
}

impl fmt::Display for Hardware {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.device)?;
        self.model.iter().try_for_each(|model| write!(out, ", {model}"))?;
        self.serial.iter().try_for_each(|serial| write!(out, ", serial number {serial}"))
    }
}

/// A block device's folder in sysfs.
pub struct BlockDevice {
    root: PathBuf,
    folder: PathBuf,
}

impl BlockDevice {
    pub fn numbered(device: u64) -> Option<BlockDevice> {
        BlockDevice::under(Path::new("/"), device)
    }

    fn under(root: &Path, device: u64) -> Option<BlockDevice> {
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        let folder = root.join(format!("sys/dev/block/{major}:{minor}")).canonicalize().ok()?;
        Some(BlockDevice { root: root.to_owned(), folder })
    }

    /// All options of the ext4 on it. The mount table leaves out those that its superblock sets.
    pub fn ext4_options(&self) -> Option<String> {
        let path = self.root.join("proc/fs/ext4").join(self.folder.file_name()?).join("options");
        Some(fs::read_to_string(path).ok()?.replace('\n', ","))
    }

    pub fn hardware(&self) -> Hardware {
        let device = match attribute(&self.folder, "dm/name") {
            Some(name) => format!("/dev/mapper/{name}"),
            None => format!("/dev/{}", plain(self.folder.file_name().unwrap_or_default())),
        };
        let mut drives = drives_under(&self.folder);
        drives.sort();
        drives.dedup();
        drives.truncate(MOST_DRIVES);
        let of_all = |find: fn(&BlockDevice, &Path) -> Option<String>| {
            let names = Vec::from_iter(drives.iter().filter_map(|drive| find(self, drive)));
            (!names.is_empty()).then(|| names.join(", "))
        };
        Hardware { device, model: of_all(Self::model), serial: of_all(Self::serial) }
    }

    /// udev comes first: it asks the drive behind a USB bridge, and does not cut a model short.
    fn model(&self, drive: &Path) -> Option<String> {
        (self.udev_property(drive, "ID_MODEL").map(|model| model.replace('_', " ")))
            .or_else(|| attribute(drive, "device/model"))
            .or_else(|| attribute(drive, "device/name"))
    }

    fn serial(&self, drive: &Path) -> Option<String> {
        // SCSI's page of the serial number has a header of four bytes.
        let of_scsi = || tidy(fs::read(drive.join("device/vpd_pg80")).ok()?.get(4..)?);
        (self.udev_property(drive, "ID_SERIAL_SHORT"))
            .or_else(|| attribute(drive, "device/serial"))
            .or_else(of_scsi)
            .or_else(|| attribute(drive, "serial"))
    }

    fn udev_property(&self, drive: &Path, name: &str) -> Option<String> {
        let path = self.root.join(format!("run/udev/data/b{}", attribute(drive, "dev")?));
        let (record, start) = (fs::read(path).ok()?, format!("E:{name}="));
        let mut lines = record.split(|&byte| byte == b'\n');
        tidy(lines.find_map(|line| line.strip_prefix(start.as_bytes()))?)
    }
}

/// Goes down through partitions, LUKS, LVM and RAID.
fn drives_under(folder: &Path) -> Vec<PathBuf> {
    if let Some(whole) = folder.parent().filter(|_| folder.join("partition").exists()) {
        return drives_under(whole);
    }
    let links = fs::read_dir(folder.join("slaves")).into_iter().flatten().flatten();
    let lower = links.filter_map(|link| link.path().canonicalize().ok());
    let drives = Vec::from_iter(lower.flat_map(|lower| drives_under(&lower)));
    if drives.is_empty() { vec![folder.to_owned()] } else { drives }
}

fn attribute(folder: &Path, name: &str) -> Option<String> {
    tidy(&fs::read(folder.join(name)).ok()?)
}

/// Drives pad their names with spaces or zeros.
fn tidy(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let name = text.trim_matches(|it: char| it.is_whitespace() || it == '\0');
    (!name.is_empty()).then(|| plain(&name[..name.floor_char_boundary(LONGEST_NAME_BYTES)]))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn drives_are_found_under_partitions_and_mappings() {
        let root = tempfile::tempdir().unwrap();
        let place = |path: &str| {
            let path = root.path().join(path.replace('@', "sys/devices/"));
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        for (path, contents) in [
            ("@sda/device/model", "Spinner 4000    \n"),
            ("@sda/device/vpd_pg80", "\0\x01\0\x0a   AB\x1b12\0\0"),
            ("@sda/sda1/partition", "1\n"),
            ("@sda/sda2/partition", "2\n"),
            ("@sdb/dev", "8:16\n"),
            ("@sdb/device/model", "Bridge\n"),
            (
                "run/udev/data/b8:16",
                "E:ID_MODEL_ID=7\nE:ID_MODEL=Big_One\nE:ID_SERIAL_SHORT=CD34\n",
            ),
            ("@nvme0n1/device/model", "Quick\n"),
            ("@nvme0n1/device/serial", "EF56  \n"),
            ("@mmcblk0/device/name", "SD64G\n"),
            ("@vda/serial", "virtual-7"),
            ("@loop0/dev", "7:0\n"),
            ("@dm-0/dm/name", "vault\n"),
        ] {
            fs::write(place(path), contents).unwrap();
        }
        for (upper, lower) in
            [("dm-0", "md0"), ("md0", "sda/sda1"), ("md0", "sda/sda2"), ("md0", "sdb")]
        {
            let link = format!("@{upper}/slaves/{}", lower.replace('/', "-"));
            symlink(place(&format!("@{lower}")), place(&link)).unwrap();
        }
        let devices = [
            ("sda/sda1", "/dev/sda1", Some("Spinner 4000"), Some(r"AB\u{1b}12")),
            ("sdb", "/dev/sdb", Some("Big One"), Some("CD34")),
            ("nvme0n1", "/dev/nvme0n1", Some("Quick"), Some("EF56")),
            ("mmcblk0", "/dev/mmcblk0", Some("SD64G"), None),
            ("vda", "/dev/vda", None, Some("virtual-7")),
            ("loop0", "/dev/loop0", None, None),
            ("dm-0", "/dev/mapper/vault", Some("Spinner 4000, Big One"), Some(r"AB\u{1b}12, CD34")),
        ];
        for (minor, (folder, device, model, serial)) in (0..).zip(devices) {
            symlink(place(&format!("@{folder}")), place(&format!("sys/dev/block/9:{minor}")))
                .unwrap();
            let found = BlockDevice::under(root.path(), rustix::fs::makedev(9, minor));
            let [model, serial] = [model, serial].map(|name| name.map(String::from));
            assert_eq!(
                found.unwrap().hardware(),
                Hardware { device: device.into(), model, serial }
            );
        }
        assert!(BlockDevice::under(root.path(), rustix::fs::makedev(0, 31)).is_none());
    }
}
