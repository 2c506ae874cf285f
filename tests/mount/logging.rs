//! What is logged, and where.

use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::common::*;
use crate::support::*;

/// A pool that lacks a disk, so that each mount has a warning.
fn degraded_pool() -> Pool {
    let pool = Pool::blank("pool", &[DISK; 4]);
    pool.create("");
    pool.unplug(0);
    pool
}

#[test]
fn either_variable_chooses_what_is_logged() {
    sandboxed(|| {
        let pool = degraded_pool();
        // Whether there is a warning, a notice and one of fuser's requests.
        for (rust_log, twillfs_log, expected) in [
            ("", "", [true, true, false]),
            ("warn", "", [true, false, false]),
            ("fuser=debug", "", [false, false, true]),
            ("info,twillfs::daemon=warn", "", [true, false, false]),
            ("info/mounted pool", "", [false, true, false]),
            ("off", "", [false, false, false]),
            ("", "error", [false, false, false]),
            ("", "trace", [true, true, true]),
            ("off", "debug", [true, true, false]),
        ] {
            let mut mount = pool.mount_command("-f -o nofuseblk");
            mount.env("RUST_LOG", rust_log).env("TWILLFS_LOG", twillfs_log);
            let mut daemon = mount.stderr(File::create("log").unwrap()).spawn().unwrap();
            eventually("it is mounted", || is_mountpoint(&pool.mountpoint));
            pool.available_bytes();
            pool.unmount();
            assert!(daemon.wait().unwrap().success());
            let log = fs::read_to_string("log").unwrap();
            let found = ["twillfs: warning: the pool", "twillfs: mounted pool", "STATFS"];
            assert_eq!(found.map(|text| log.contains(text)), expected, "{mount:?}\n{log}");
        }
    });
}

#[test]
fn another_command_logs_only_if_rust_log_asks() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        let scrub = |name| twillfs("scrub").args(&pool.disks).env(name, "info").succeeds().stderr;
        assert_eq!(scrub("TWILLFS_LOG"), "");
        assert!(scrub("RUST_LOG").contains("twillfs: the scrub is done"));
    });
}

#[test]
fn in_the_background_each_record_goes_to_syslog_with_its_priority() {
    sandboxed(|| {
        let pool = degraded_pool();
        keep_few_devices();
        let syslog = UnixDatagram::bind("/dev/log").unwrap();
        syslog.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        pool.mount_command("-o nofuseblk").env("RUST_LOG", "twillfs::daemon=info").succeeds();
        for (priority, text) in [(28, "the pool is degraded"), (30, "mounted pool")] {
            let mut buffer = [0; 2000];
            let length = syslog.recv(&mut buffer).unwrap();
            let record = String::from_utf8_lossy(&buffer[..length]);
            let start = format!("<{priority}>twillfs[{}]: {text}", pool.daemon());
            assert!(record.starts_with(&start) && !record.contains('\n'), "{record}");
        }
    });
}
