//! What keeps the daemon running when the machine is short of memory or goes to sleep.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::process::Signal;
use rustix::thread::{CapabilitySet, capabilities};

use crate::common::*;
use crate::support::*;

/// PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE.
const IO_FLUSHER_FLAGS: u64 = 0x18_0000;

fn write_script(path: &str, body: &str) {
    fs::write(path, format!("#!/bin/sh\n{body}\n")).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
}

/// From a task's directory in `/proc`, or a copy: whether it is an I/O flusher, and its OOM score.
fn standing(task: &Path) -> Option<(bool, i32)> {
    let stat = fs::read_to_string(task.join("stat")).ok()?;
    let flags: u64 = stat.rsplit_once(") ")?.1.split(' ').nth(6)?.parse().unwrap();
    let score = fs::read_to_string(task.join("oom_score_adj")).ok()?.trim().parse().ok()?;
    Some((flags & IO_FLUSHER_FLAGS == IO_FLUSHER_FLAGS, score))
}

#[test]
fn the_daemon_takes_the_standing_that_it_is_allowed_and_the_hook_gets_none_of_it() {
    sandboxed(|| {
        fs::write("/proc/self/oom_score_adj", "300").unwrap();
        write_script("hook", r#"cp /proc/$$/stat /proc/$$/oom_score_adj "${0%/*}""#);
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        pool.unplug(0);
        pool.mount("-o on-event=./hook");
        eventually("the hook has run", || standing(".".as_ref()).is_some());
        assert_eq!(standing(".".as_ref()), Some((false, 300)));

        let may = capabilities(None).unwrap().effective.contains(CapabilitySet::SYS_RESOURCE);
        let tasks = fs::read_dir(format!("/proc/{}/task", pool.daemon())).unwrap();
        let standings: Vec<_> = tasks.filter_map(|task| standing(&task.unwrap().path())).collect();
        assert!(standings.len() > 1);
        for (is_io_flusher, score) in standings {
            assert_eq!(is_io_flusher, may);
            // Without the capability, only a floor that was set with it allows less than 0.
            assert!(score == -900 || (score == 0 && !may), "{score}");
        }
    });
}

#[test]
fn sync_does_not_wait_for_the_stopped_daemon_of_a_plain_mount() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        pool.mount("-o nofuseblk");
        fs::write(pool.path("file"), "text").unwrap();
        let (daemon, root) = (pool.daemon(), File::open(&pool.mountpoint).unwrap());
        stop(daemon);
        let syncing = std::thread::spawn(move || rustix::fs::syncfs(&root).map(|()| root));
        eventually("syncfs has returned", || syncing.is_finished());
        signal(daemon, Signal::CONT);
        syncing.join().unwrap().unwrap();
    });
}

#[test]
fn only_a_daemon_in_a_login_session_asks_systemd_for_a_scope() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        // The daemon sees these in place of the machine's own.
        fs::create_dir("bin").unwrap();
        write_script("bin/busctl", r#"echo "$*" >"${0%/*}/asked"; echo no bus >&2; exit $CODE"#);
        fs::write("init", "").unwrap();
        command("mount").args(["--bind", "init", "/proc/1/comm"]).succeeds();
        let script = r#"mount --bind cgroup /proc/$$/cgroup; PATH=$PWD/bin exec "$@" 2>log"#;
        let mount = |init: &str, cgroup: &str, busctl_code: &str| {
            fs::write("init", format!("{init}\n")).unwrap();
            fs::write("cgroup", format!("0::{cgroup}\n")).unwrap();
            fs::write("bin/asked", "").unwrap();
            let mut shell = command("sh");
            shell.args(["-ec", script, "sh", env!("CARGO_BIN_EXE_twillfs")]);
            shell.args(pool.mount_command("-f").get_args()).env("CODE", busctl_code);
            let mut daemon = shell.spawn().unwrap();
            eventually("it is mounted", || is_mountpoint(&pool.mountpoint));
            pool.unmount();
            assert!(daemon.wait().unwrap().success());
            let asked = fs::read_to_string("bin/asked").unwrap();
            let has_warned = fs::read_to_string("log").unwrap().contains("session (no bus)");
            (asked.replace(&format!(" {} ", daemon.id()), " PID "), has_warned)
        };
        let session = "/user.slice/user-1000.slice/session-2.scope";
        let (asked, has_warned) = mount("systemd", session, "0");
        assert!(asked.contains(".scope fail 4 PIDs au 1 PID Slice s system.slice "), "{asked}");
        assert!(asked.ends_with(" DefaultDependencies b false 0\n") && !has_warned, "{asked}");
        assert_eq!(mount("systemd", session, "1").1, kernel_is_at_least([6, 18, 0]));
        for (init, cgroup) in [
            ("systemd", "/system.slice/srv-backup.mount"),
            ("systemd", "/user.slice/user-0.slice/user@0.service/app.slice/pool.service"),
            ("bash", session),
        ] {
            assert_eq!(mount(init, cgroup, "0"), (String::new(), false), "{init} {cgroup}");
        }
    });
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.create("");
        let mut shell = command("bash");
        shell.args(["-ec", r#"exec 3>lock 77>&3; flock 3; "$@""#, "bash"]);
        shell.arg(env!("CARGO_BIN_EXE_twillfs")).args(pool.mount_command("").get_args()).succeeds();
        command("flock").args(["--nonblock", "lock", "true"]).succeeds();
    });
}
