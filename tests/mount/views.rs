//! Disks behind FUSE, as network mounts are: their locks, their pauses and their hazards.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::{scope, sleep};
use std::time::Duration;

use rustix::process::{Pid, Signal};

use crate::common::*;
use crate::support::*;

const PASSING_LOCKS: &str = "--multithreaded --enable-lock-forwarding";

pub fn has(program: &str) -> bool {
    let found = command(program).arg("--version").output().is_ok();
    if !found {
        skip(program);
    }
    found
}

/// Runs a FUSE server, which ends with the sandbox.
fn serve(server: &mut Command, at: &Path) -> Pid {
    fs::create_dir_all(at).unwrap();
    #[expect(clippy::zombie_processes)]
    let server = server.arg(at).spawn().unwrap();
    eventually("the server has mounted", || is_mountpoint(at));
    Pid::from_child(&server)
}

fn bindfs(flags: &str, from: &Path, at: &Path) -> Pid {
    serve(command("bindfs").arg("-f").args(flags.split_whitespace()).arg(from), at)
}

/// The same disks, as another machine would see them.
pub fn view(pool: &Pool, name: &str, flags: &str) -> Pool {
    let mut view = Pool::blank(name, &[]);
    for (number, disk) in pool.disks.iter().enumerate() {
        view.disks.push(view.mountpoint.with_file_name(format!("d{number}")));
        bindfs(flags, disk, &view.disks[number]);
    }
    view
}

#[test]
fn a_pool_is_locked_through_every_view() {
    sandboxed(|| {
        if !has("bindfs") {
            return;
        }
        let pool = Pool::blank("pool", &[DISK; 3]);
        let [one, two] = ["one", "two"].map(|name| view(&pool, name, PASSING_LOCKS));
        one.create("");
        one.mount("");
        write_synced(&one.path("file"), b"synced");
        scope(|scope| {
            scope.spawn(|| two.mount_command("").is_refused("in use"));
            scope.spawn(|| two.mount_command("-o ro").is_refused("in use"));
            scope.spawn(|| twillfs("scrub").args(&pool.disks).is_refused("in use"));
        });
        one.unmount();

        let before = snapshot(&media(&pool));
        two.mount("-o ro");
        assert_holds(&two.path("file"), b"synced");
        twillfs("status").args(&one.disks).succeeds();
        two.unmount();
        assert_eq!(snapshot(&media(&pool)), before);
    });
}

#[test]
fn where_neither_locks_nor_claims_reach_the_earlier_mount_gives_way() {
    sandboxed(|| {
        if !has("bindfs") {
            return;
        }
        let pool = Pool::blank("pool", &[DISK; 3]);
        let [one, two] = ["one", "two"].map(|name| view(&pool, name, ""));
        one.create("");
        one.mount("");
        let first = Files::write(one.path("first"), 1);
        crate::claims::delete_claims(&pool);
        two.mount("");
        let second = Files::write(two.path("second"), 2);
        let late = File::create(one.path("late")).and_then(|mut file| {
            file.write_all(&noise(3, MIB))?;
            file.sync_all()
        });
        assert_eq!(late.unwrap_err().raw_os_error(), Some(libc::EIO));
        one.command("status").exits(2).says("another mount has written the pool");
        assert!(one.status()["next_command"].as_str().unwrap().starts_with("twillfs unmount "));
        one.command("online").arg(&one.disks[0]).is_refused("another mount");
        two.unmount();
        one.command("unmount").finish();
        two.mount("");
        first.verify_in(&two.path("first"));
        second.verify();
        two.command("scrub").succeeds();
    });
}

/// A pool whose first disk hangs while the process that is returned is stopped.
fn pool_with_a_served_disk() -> (Pool, Pid) {
    let mut pool = Pool::blank("pool", &[DISK; 3]);
    pool.disks[0].set_file_name("served");
    let server = bindfs("", Path::new("pool/d0"), &pool.disks[0]);
    pool.create("");
    (pool, server)
}

/// Pauses the daemon for longer than a timeout of 3 s, while it waits for the stopped server.
fn pause(daemon: Pid, server: Pid) {
    sleep(Duration::from_millis(700));
    signal(daemon, Signal::STOP);
    sleep(Duration::from_secs(4));
    signal(daemon, Signal::CONT);
    sleep(Duration::from_millis(300));
    signal(server, Signal::CONT);
}

#[test]
fn a_paused_daemon_faults_no_disk() {
    sandboxed(|| {
        if !has("bindfs") {
            return;
        }
        let (pool, server) = pool_with_a_served_disk();
        pool.mount("-o disk-timeout=3");
        let daemon = pool.daemon();
        stop(server);
        scope(|scope| {
            scope.spawn(|| write_synced(&pool.path("file"), &noise(1, MIB)));
            pause(daemon, server);
        });
        assert_eq!(error_counts(&pool), [0; 3]);
        pool.command("status").succeeds();
    });
}

#[test]
fn a_daemon_paused_while_it_mounts_misses_no_disk() {
    sandboxed(|| {
        if !has("bindfs") {
            return;
        }
        let (pool, server) = pool_with_a_served_disk();
        stop(server);
        let mut mount = pool.mount_command("-f -o disk-timeout=3");
        let daemon: Child = mount.stderr(Stdio::piped()).spawn().unwrap();
        eventually("the daemon looks at the disks", || {
            let threads = fs::read_dir(format!("/proc/{}/task", daemon.id())).unwrap().flatten();
            let mut names = threads.flat_map(|thread| fs::read(thread.path().join("comm")));
            names.any(|name| name == b"probe\n")
        });
        pause(Pid::from_child(&daemon), server);
        eventually("the pool is mounted", || is_mountpoint(&pool.mountpoint));
        pool.unmount();
        let log = String::from_utf8(daemon.wait_with_output().unwrap().stderr).unwrap();
        assert!(log.contains("it is healthy"), "{log}");
    });
}

#[test]
fn every_command_warns_of_a_disk_on_rclone() {
    sandboxed(|| {
        if !has("rclone") {
            return;
        }
        let mut pool = Pool::blank("pool", &[DISK; 3]);
        let [created, added, replacing] = ["created", "added", "replacing"].map(|name| {
            let (remote, disk) = (format!("{name}.remote"), pool.mountpoint.with_file_name(name));
            fs::create_dir(&remote).unwrap();
            let flags = "mount --config /dev/null --cache-dir cache --vfs-cache-mode writes";
            serve(command("rclone").args(flags.split(' ')).arg(remote), &disk);
            disk
        });
        let warning = |disk: &Path| format!("{} is on rclone", disk.display());
        pool.disks.push(created.clone());
        pool.create("").says(&warning(&created));
        pool.mount("");
        let told = pool.command("add").arg(&added).succeeds().says(&warning(&added));
        assert!(!told.stderr.contains(&warning(&created)));
        let mut replace = pool.command("replace");
        replace.args([&pool.disks[0], &replacing]).succeeds().says(&warning(&replacing));
        pool.command("status").succeeds().says(&warning(&created)).says(&warning(&added));
        let disks = &pool.status()["disks"];
        assert!(disks[0]["warning"].is_string() && disks[1]["warning"].is_null(), "{disks}");
    });
}
