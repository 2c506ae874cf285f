//! Moves root's daemon out of the login session that started it.
//!
//! systemd freezes `user.slice` before a suspend. The kernel then syncs every filesystem, and on a
//! `fuseblk` mount would wait for ever for the frozen daemon.

use std::fs::read_to_string;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};

use crate::text::plain;

const START_UNIT: [&str; 7] = [
    "--timeout=10",
    "call",
    "org.freedesktop.systemd1",
    "/org/freedesktop/systemd1",
    "org.freedesktop.systemd1.Manager",
    "StartTransientUnit",
    "ssa(sv)a(sa(sv))",
];

/// Does nothing unless the daemon is root's and in a session.
pub fn leave_session(pool_id: &str) -> Result<()> {
    // In a container with the host's bus, our process id would name somebody else.
    let is_under_systemd = read_to_string("/proc/1/comm").is_ok_and(|name| name == "systemd\n");
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    if !(rustix::process::geteuid().is_root() && is_under_systemd && is_in_session(&groups)) {
        return Ok(());
    }
    ask_for_scope(pool_id).map_err(|error| {
        anyhow!(
            "the daemon stays in this login session ({error:#}), so a suspend may hang; mount the \
             pool from fstab with systemctl, or with -o nofuseblk"
        )
    })
}

/// A service is left where it is, since its manager knows it by its cgroup.
fn is_in_session(groups: &str) -> bool {
    let mut paths = groups.lines().filter_map(|line| line.splitn(3, ':').nth(2));
    paths.any(|path| path.starts_with("/user.slice/") && path.ends_with(".scope"))
}

fn ask_for_scope(pool_id: &str) -> Result<()> {
    let pid = std::process::id().to_string();
    let description = format!("twillfs pool {pool_id}");
    let properties: [&[&str]; 4] = [
        &["PIDs", "au", "1", &pid],
        &["Slice", "s", "system.slice"],
        &["Description", "s", &description],
        // Or a shutdown would end the daemon while services still write to the pool.
        &["DefaultDependencies", "b", "false"],
    ];
    let output = Command::new("busctl")
        .args(START_UNIT)
        .args([&format!("twillfs-{pid}.scope"), "fail", &properties.len().to_string()])
        .args(properties.concat())
        // No auxiliary units.
        .arg("0")
        .stdin(Stdio::null())
        .output()
        .context("cannot run busctl")?;
    ensure!(output.status.success(), plain(String::from_utf8_lossy(&output.stderr).trim()));
    Ok(())
}
