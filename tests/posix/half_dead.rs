//! A daemon that is killed while one of its threads waits for a page to be written cannot end.

use std::fs;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;

/// Setting a flag makes the daemon wait for each dirty page of the map.
const DIRTY_AND_PROTECT: &str = r#"
import fcntl, mmap, os, struct, sys
file = os.open(sys.argv[1], os.O_CREAT | os.O_RDWR)
os.ftruncate(file, 16 << 20)
pages = mmap.mmap(file, 0)
pages[::4096] = b"x" * 4096
fcntl.ioctl(file, 0x40086602, struct.pack("I", 0x10))
"#;

/// Frees the daemon if the test fails, or its sandbox could not end either.
struct Rescue<'a>(&'a Pool);

impl Drop for Rescue<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            command("umount").arg("-icf").arg(&self.0.mountpoint).finish();
        }
    }
}

fn has_thread_in_the_kernel(daemon: Pid) -> bool {
    let tasks = fs::read_dir(format!("/proc/{daemon}/task")).into_iter().flatten().flatten();
    let mut states = tasks.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
    states.any(|state| state.contains("(fuser-") && state.contains(") D "))
}

/// Returns the program that then waits for the daemon.
fn half_kill(pool: &Pool, name: &str) -> Child {
    for attempt in 0..50 {
        let (daemon, mut python) = (pool.daemon(), command("python3"));
        python.args(["-c", DIRTY_AND_PROTECT]).arg(pool.path(format!("{name}{attempt}")));
        let mut program = python.stderr(Stdio::null()).spawn().unwrap();
        while !has_thread_in_the_kernel(daemon) && program.try_wait().unwrap().is_none() {}
        kill_process(daemon, Signal::KILL).unwrap();
        sleep(Duration::from_millis(300));
        if has_thread_in_the_kernel(daemon) {
            return program;
        }
        program.wait().unwrap();
        pool.mount("");
    }
    panic!("the daemon ended each time");
}

#[test]
fn mount_and_unmount_end_it() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let _rescue = Rescue(&pool);
        fs::write(pool.path("kept"), "synced").unwrap();
        pool.command("sync").succeeds();
        let cover_connections = |kind| {
            command("mount").args(["-t", kind, kind, "/sys/fs/fuse/connections"]).succeeds();
        };
        let within_a_minute = |words: &str| {
            let mut timeout = command("timeout");
            timeout.args(["-sKILL", "60", env!("CARGO_BIN_EXE_twillfs"), words]);
            timeout
        };

        cover_connections("tmpfs");
        let mut program = half_kill(&pool, "first");
        within_a_minute("mount").args(&pool.disks).arg(&pool.mountpoint).succeeds().says("cleared");
        assert!(!program.wait().unwrap().success());

        // The way that is open to a user other than root.
        cover_connections("fusectl");
        let mut program = half_kill(&pool, "second");
        within_a_minute("unmount").arg(&pool.mountpoint).succeeds().says("had died");
        assert!(!program.wait().unwrap().success());
        pool.mount("");
        assert_holds(&pool.path("kept"), b"synced");
    });
}
