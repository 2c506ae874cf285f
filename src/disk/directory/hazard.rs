//! The filesystems and mount options that are known to break what a pool counts on.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// A view of remote objects, which are stored whole and often only once they are closed.
    Uploads(&'static str),
    /// This mount option makes `fsync` return early.
    SkipsFlushes(&'static str),
    NoJournal(&'static str),
    CopiesOnWrite,
}

/// As the mount table names them: by FUSE subtype, or by source.
const UPLOADERS: [&str; 14] = [
    "rclone",
    "s3fs",
    "goofys",
    "mountpoint-s3",
    "gcsfuse",
    "blobfuse",
    "blobfuse2",
    "google-drive-ocamlfuse",
    "onedriver",
    "davfs",
    "curlftpfs",
    "gvfsd-fuse",
    "kio-fuse",
    "cloudfuse",
];
/// Linux's drivers for NTFS and HFS+ write no journal, though those formats have one.
const WITHOUT_JOURNAL: [&str; 13] = [
    "vfat", "msdos", "exfat", "ext2", "ntfs", "ntfs3", "hfs", "hfsplus", "udf", "minix", "ufs",
    "affs", "sysv",
];
/// FUSE subtypes. Most such drivers give none, and are known by serving a disk or an image.
const DRIVERS_WITHOUT_JOURNAL: [&str; 8] =
    ["ntfs", "ntfs-3g", "lowntfs-3g", "exfat", "exfat-fuse", "fusefat", "ext4", "fuse-ext2"];
const UNNAMED_DRIVER: &str = "a FUSE driver such as ntfs-3g or exfat-fuse";
const WITHOUT_FLUSHES: [&str; 6] = [
    "nobarrier",
    "barrier=0",
    "fsync_mode=nobarrier",
    "volatile",
    "fsync=volatile",
    "nostrictsync",
];

impl Hazard {
    /// Takes the last three fields of a line of the mount table.
    pub fn of_mount(kind: &str, source: &str, options: &str) -> Option<Hazard> {
        let program = match kind {
            "fuse" if source.starts_with("http://") || source.starts_with("https://") => {
                Some("davfs")
            }
            "fuse" => source.split('#').next(),
            _ => kind.strip_prefix("fuse.").or(kind.strip_prefix("fuseblk.")),
        };
        let driver = DRIVERS_WITHOUT_JOURNAL.into_iter().find(|name| Some(*name) == program);
        let driver = driver.map(|name| if name == "ext4" { "fuse2fs" } else { name });
        let is_set = |option: &&str| options.split(',').any(|set| set == *option);
        (UPLOADERS.into_iter().find(|name| Some(*name) == program).map(Hazard::Uploads))
            .or(WITHOUT_FLUSHES.into_iter().find(is_set).map(Hazard::SkipsFlushes))
            .or(WITHOUT_JOURNAL.into_iter().find(|name| *name == kind).map(Hazard::NoJournal))
            .or(driver.map(Hazard::NoJournal))
            .or(Hazard::of_disk_driver(kind).filter(|_| kind == "fuseblk"))
    }

    /// For a mount whose source is a block device or an image.
    pub fn of_disk_driver(kind: &str) -> Option<Hazard> {
        matches!(kind, "fuse" | "fuseblk").then_some(Hazard::NoJournal(UNNAMED_DRIVER))
    }

    /// Takes all of its options, among which `data=` is the mode of the journal.
    pub fn of_ext4(options: &str) -> Option<Hazard> {
        let has_journal = options.split(',').any(|option| option.starts_with("data="));
        Hazard::of_mount("ext4", "", options)
            .or((!has_journal).then_some(Hazard::NoJournal("ext4 without a journal")))
    }
}

/// Follows the path of a disk.
impl fmt::Display for Hazard {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Hazard::Uploads(program) => write!(
                out,
                "is on {program}, which cannot be relied on to store a change to an open file, so \
                 synced data can be lost; move to another filesystem with `twillfs replace`"
            ),
            Hazard::SkipsFlushes(option) => write!(
                out,
                "is mounted with {option}, so a power cut can lose synced data; mount it without \
                 that option"
            ),
            Hazard::NoJournal(kind) => write!(
                out,
                "is on {kind}, which a power cut can leave corrupt; move to another filesystem \
                 with `twillfs replace`"
            ),
            Hazard::CopiesOnWrite => write!(
                out,
                "has files that btrfs copies on write, so overwrites can fill it and fault it; \
                 convert them as backing.md in the manual says"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Hazard::{self, *};

    #[test]
    fn hazards_are_known_by_type_source_and_option() {
        for (kind, source, options, hazard) in [
            ("fuse.rclone", "remote:", "rw", Some(Uploads("rclone"))),
            ("fuse", "mountpoint-s3", "rw", Some(Uploads("mountpoint-s3"))),
            ("fuse", "curlftpfs#ftp://host/", "rw", Some(Uploads("curlftpfs"))),
            ("fuse", "https://host/dav", "rw", Some(Uploads("davfs"))),
            ("ext4", "/dev/sdb", "rw,nobarrier", Some(SkipsFlushes("nobarrier"))),
            ("overlay", "overlay", "rw,fsync=volatile", Some(SkipsFlushes("fsync=volatile"))),
            ("exfat", "/dev/sdb", "rw", Some(NoJournal("exfat"))),
            ("ntfs3", "/dev/sdb1", "rw", Some(NoJournal("ntfs3"))),
            ("fuseblk", "/dev/sdb1", "rw", Some(NoJournal(super::UNNAMED_DRIVER))),
            ("fuseblk.ntfs-3g", "/dev/sdb1", "rw", Some(NoJournal("ntfs-3g"))),
            ("fuse.ext4", "/dev/sdb1", "rw", Some(NoJournal("fuse2fs"))),
            ("fuseblk.twillfs", "/dev/loop0", "rw", None),
            ("fuse", "/srv/bound", "rw", None),
            ("fuse.sshfs", "rclone", "rw", None),
            ("zfs", "rclone", "rw", None),
            ("overlay", "overlay", "rw,upperdir=/volatile", None),
        ] {
            assert_eq!(Hazard::of_mount(kind, source, options), hazard, "{kind} {source}");
        }
    }
}
