//! The mount options that are the kernel's business.

use fuser::MountOption;
use rustix::mount::MountFlags;

use super::SUBTYPE;

/// By default devices and setuid programs work, as far as the user's rights allow.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MountOptions {
    pub read_only: bool,
    pub allow_other: bool,
    pub(super) no_fuseblk: bool,
    no_dev: bool,
    no_suid: bool,
    no_exec: bool,
    sync: bool,
    dirsync: bool,
}

impl MountOptions {
    /// Takes one word of `-o`. False if it is not one of these.
    pub fn accept(&mut self, option: &str) -> bool {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "nodev" | "dev" => self.no_dev = option == "nodev",
            "nosuid" | "suid" => self.no_suid = option == "nosuid",
            "noexec" | "exec" => self.no_exec = option == "noexec",
            "sync" | "async" => self.sync = option == "sync",
            "dirsync" => self.dirsync = true,
            "allow_other" | "allow-other" => self.allow_other = true,
            "nofuseblk" => self.no_fuseblk = true,
            "defaults" | "default_permissions" => {}
            // Reading never changes a time, whichever of these is asked for.
            _ => {
                let name = option.strip_prefix("no").unwrap_or(option);
                return ["atime", "diratime", "relatime", "strictatime", "lazytime"]
                    .contains(&name);
            }
        }
        true
    }

    /// Whether a change to a directory must be durable before it is answered.
    pub fn syncs_names(&self) -> bool {
        self.sync || self.dirsync
    }

    pub(super) fn flags(&self) -> MountFlags {
        self.chosen().map(|(flag, _)| flag).collect()
    }

    pub(super) fn for_fusermount(&self) -> Vec<MountOption> {
        let fixed = [
            MountOption::DefaultPermissions,
            MountOption::Subtype(SUBTYPE.into()),
            MountOption::FSName(SUBTYPE.into()),
        ];
        self.chosen().map(|(_, option)| option).chain(fixed).collect()
    }

    fn chosen(&self) -> impl Iterator<Item = (MountFlags, MountOption)> {
        [
            (true, MountFlags::NOATIME, MountOption::NoAtime),
            (self.read_only, MountFlags::RDONLY, MountOption::RO),
            (self.no_dev, MountFlags::NODEV, MountOption::NoDev),
            (self.no_suid, MountFlags::NOSUID, MountOption::NoSuid),
            (self.no_exec, MountFlags::NOEXEC, MountOption::NoExec),
            (self.sync, MountFlags::SYNCHRONOUS, MountOption::Sync),
            (self.dirsync, MountFlags::DIRSYNC, MountOption::DirSync),
        ]
        .into_iter()
        .filter_map(|(is_chosen, flag, option)| is_chosen.then_some((flag, option)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_wins_and_others_are_left_alone() {
        let mut options = MountOptions::default();
        for word in ["defaults", "ro", "nodev", "nosuid", "relatime", "nodiratime", "rw", "suid"] {
            assert!(options.accept(word), "{word}");
        }
        for word in ["force", "no", "", "nonoatime", "wait=3"] {
            assert!(!options.accept(word), "{word}");
        }
        assert_eq!(options.flags(), MountFlags::NODEV | MountFlags::NOATIME);
    }
}
