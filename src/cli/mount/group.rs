//! From the name of a group to its number.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use anyhow::{Context, Result};

/// For the group's entry, which lists all its members.
const ENTRY_BYTES: usize = 4 << 20;

/// As for chgrp, a number stands for itself unless a group has it as its name.
pub fn number(name: &str) -> Result<u32> {
    let as_number = || name.parse().ok().filter(|&gid| gid != u32::MAX);
    look_up(name).or_else(as_number).with_context(|| {
        format!(
            "status-group={name} names no group; give one that `getent group` knows, or a number"
        )
    })
}

fn look_up(name: &str) -> Option<u32> {
    let (name, mut buffer) = (CString::new(name).ok()?, vec![0; ENTRY_BYTES]);
    let (mut entry, mut found) = (MaybeUninit::<libc::group>::uninit(), null_mut());
    // SAFETY: each pointer is valid for the call, and `buffer` for the length given. `found` is then
    // null, or points at `entry`, which has been filled in.
    unsafe {
        let (text, length) = (buffer.as_mut_ptr(), buffer.len());
        libc::getgrnam_r(name.as_ptr(), entry.as_mut_ptr(), text, length, &mut found);
        found.as_ref().map(|group| group.gr_gid)
    }
}
