//! Who made a request.

use fuser::Request;

use crate::fs::{Attributes, SET_GROUP_ID};

#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Caller {
        Caller { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    /// Stands in for the caller's capabilities, which a request does not carry.
    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    pub fn owns(self, file: &Attributes) -> bool {
        self.uid == Some(file.uid)
    }

    /// Whether the file is setgid, to a group that the caller has no right to.
    pub fn may_not_keep_setgid(self, file: &Attributes) -> bool {
        file.permissions & SET_GROUP_ID != 0 && !self.is_root() && !self.is_in_group(file.gid)
    }

    fn is_in_group(self, gid: u32) -> bool {
        let is_supplementary = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).ok()?;
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
            Some(groups.split_whitespace().any(|group| group.parse() == Ok(gid)))
        };
        self.gid == Some(gid) || is_supplementary() == Some(true)
    }
}
