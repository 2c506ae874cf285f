//! Killing the daemon, its invalidator or both, while an invalidation waits for pages to be written.

use std::fs;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;
use crate::support::chmod;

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

/// Each thread's line of `/proc/PID/stat`.
fn threads(process: Pid) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    tasks.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok()).collect()
}

fn is_invalidating(process: Pid) -> bool {
    threads(process).iter().any(|state| state.contains("(inval") && state.contains(") D "))
}

fn has_ended(process: Pid) -> bool {
    threads(process).iter().all(|state| state.contains(") Z "))
}

fn invalidator(daemon: Pid) -> Option<Pid> {
    let mut pgrep = command("pgrep");
    let found = pgrep.args(["--newest", "--parent", &daemon.to_string(), "^inval-"]).finish();
    Pid::from_raw(found.stdout.trim().parse().ok()?)
}

fn kill(process: Pid) {
    kill_process(process, Signal::KILL).unwrap();
}

/// Returns a program once `process` is invalidating for it.
fn catch_invalidating(pool: &Pool, process: Pid) -> Child {
    for _ in 0..50 {
        let mut python = command("python3");
        python.args(["-c", DIRTY_AND_PROTECT]).arg(pool.path(fastrand::u64(..).to_string()));
        let mut program = python.stderr(Stdio::null()).spawn().unwrap();
        while program.try_wait().unwrap().is_none() {
            if is_invalidating(process) {
                return program;
            }
        }
    }
    panic!("no invalidation was seen");
}

/// `prepare` gives the process that invalidates. Returns the program that then hangs.
fn half_kill(pool: &Pool, prepare: impl Fn() -> Pid) -> Child {
    for _ in 0..50 {
        let (process, daemon) = (prepare(), pool.daemon());
        let mut program = catch_invalidating(pool, process);
        kill_process(daemon, Signal::STOP).unwrap();
        sleep(Duration::from_millis(20));
        kill(process);
        let _ = kill_process(daemon, Signal::KILL);
        sleep(Duration::from_millis(300));
        if is_invalidating(process) {
            return program;
        }
        program.wait().unwrap();
        pool.mount("");
    }
    panic!("it ended each time");
}

#[test]
fn a_killed_daemon_ends_and_so_do_the_calls_that_wait_for_it() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let _rescue = Rescue(&pool);
        for round in 0..4 {
            let (daemon, invalidator) = (pool.daemon(), invalidator(pool.daemon()).unwrap());
            let mut program = catch_invalidating(&pool, invalidator);
            // The request that is waited for may have been read, or still be the kernel's.
            if round % 2 == 0 {
                kill_process(daemon, Signal::STOP).unwrap();
                sleep(Duration::from_millis(20));
            }
            kill(daemon);
            eventually("all have ended", || {
                has_ended(daemon) && has_ended(invalidator) && program.try_wait().unwrap().is_some()
            });
            pool.mount("");
        }
    });
}

#[test]
fn a_killed_invalidator_is_replaced_and_its_work_is_done_again() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let (_rescue, first) = (Rescue(&pool), invalidator(pool.daemon()).unwrap());
        let mut program = catch_invalidating(&pool, first);
        kill(first);
        assert!(program.wait().unwrap().success());
        pool.command("snapshot create").arg("one").succeeds();
        assert!(invalidator(pool.daemon()).is_some_and(|second| second != first));
        pool.remount();
        for file in fs::read_dir(&pool.mountpoint).unwrap() {
            assert!(
                fs::read(file.unwrap().path()).unwrap().chunks(4096).all(|page| page[0] == b'x')
            );
        }
    });
}

#[test]
fn mount_and_unmount_end_what_cannot_end_by_itself() {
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
        let mut program = half_kill(&pool, || invalidator(pool.daemon()).unwrap());
        within_a_minute("mount").args(&pool.disks).arg(&pool.mountpoint).succeeds().says("cleared");
        assert!(!program.wait().unwrap().success());

        // The way that is open to a user other than root, for a daemon that can start no process.
        cover_connections("fusectl");
        let mut program = half_kill(&pool, || {
            pool.unmount();
            let copy = format!("./twillfs-{}", fastrand::u64(..));
            fs::copy(env!("CARGO_BIN_EXE_twillfs"), &copy).unwrap();
            command(&copy).arg("mount").args(&pool.disks).arg(&pool.mountpoint).succeeds();
            chmod(copy.as_ref(), 0o600);
            kill(invalidator(pool.daemon()).unwrap());
            pool.daemon()
        });
        within_a_minute("unmount").arg(&pool.mountpoint).succeeds().says("had died");
        assert!(!program.wait().unwrap().success());
        pool.mount("");
        assert_holds(&pool.path("kept"), b"synced");
    });
}
