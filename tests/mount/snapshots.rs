//! Taking, listing, comparing, locking, pruning and deleting snapshots.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use serde_json::{Value, json};

use crate::common::*;
use crate::support::*;

pub fn take(pool: &Pool, name: &str) {
    assert_eq!(pool.command("snapshot create").arg(name).succeeds().stdout.trim_end(), name);
}

/// Runs a script in the pool's root.
#[track_caller]
pub fn shell(pool: &Pool, script: &str) -> String {
    command("bash").args(["-ec", script]).current_dir(&pool.mountpoint).succeeds().stdout
}

fn listed(pool: &Pool, key: &str) -> Value {
    let all = pool.command("snapshot list --json").succeeds().json();
    all.as_array().unwrap().iter().map(|snapshot| snapshot[key].clone()).collect()
}

#[test]
fn snapshots_come_and_go_whatever_the_kernel_has_cached() {
    sandboxed(|| {
        let pool = Pool::mounted();
        shell(&pool, "echo one >file; test ! -e .snapshots");
        take(&pool, "a");
        shell(&pool, "test ! -e .snapshots/b; ls -l .snapshots; echo two >file");
        take(&pool, "b");
        let look = "ls -A . .snapshots | xargs; stat -c %h .snapshots; cat .snapshots/*/file";
        assert_eq!(shell(&pool, look), ".: file .snapshots: a b\n4\none\ntwo\n");
        pool.command("snapshot delete").arg("a").succeeds();
        shell(&pool, "test ! -e .snapshots/a");
        assert_eq!(shell(&pool, look), ".: file .snapshots: b\n3\ntwo\n");
        shell(&pool, "echo three >file");
        take(&pool, "a");
        pool.kill();
        pool.mount("");
        assert_eq!(shell(&pool, "cat .snapshots/[ab]/file"), "three\ntwo\n");

        let [first, second] = [(); 2].map(|()| pool.command("snapshot create").succeeds().stdout);
        assert!(first < second && first.len() == second.len() && !first.contains(':'));
        pool.command("snapshot create").arg("a").is_refused("already");
        pool.command("snapshot create").args(["--", "-f"]).is_refused("dash");
        pool.command("snapshot create").arg("x\ny").is_refused(r"x\ny");
        twillfs_as(1000, "snapshot delete").arg(&pool.mountpoint).arg("a").is_refused("only root");
        pool.unmount();
        twillfs("snapshot list").args(&pool.disks).succeeds().says(second.trim_end());
        twillfs("snapshot diff").arg(&pool.disks[0]).arg("b").succeeds().says("changed /file");
        pool.mount("-o ro");
        pool.command("snapshot create").is_refused("read-only");
        pool.command("snapshot delete").arg("a").is_refused("read-only");
    });
}

#[test]
fn a_snapshot_has_what_was_written_through_a_map() {
    sandboxed(|| {
        let pool = Pool::mounted();
        fs::write(pool.path("file"), "old").unwrap();
        let file = File::options().read(true).write(true).open(pool.path("file")).unwrap();
        // SAFETY: three bytes are written to a new map of as many, which lasts until the exit.
        unsafe {
            let (place, descriptor) = (std::ptr::null_mut(), file.as_raw_fd());
            let map = libc::mmap(place, 3, libc::PROT_WRITE, libc::MAP_SHARED, descriptor, 0);
            assert_ne!(map, libc::MAP_FAILED);
            map.cast::<[u8; 3]>().write(*b"new");
        }
        take(&pool, "a");
        assert_holds(&pool.path(".snapshots/a/file"), b"new");
    });
}

#[test]
fn no_program_changes_a_snapshot() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        shell(&pool, "mkdir empty; echo old >f; setfattr -n user.a -v 1 f");
        take(&pool, "a");
        let changes = "echo >>f; echo >f; echo >new; truncate -s 1 f; touch f; chmod 0 f; chown 1 f; \
            rm f; mv f g; ln f g; ln -s f g; mkdir g; rmdir empty; mkfifo g; fallocate -l 9999 f; \
            fallocate -p -l 1 f; setfattr -n user.b f; setfattr -x user.a f; setfacl -m u:1:r f; \
            cp ../../f f; mv ../../f g; mkdir ../b; mv ../a ../b; rmdir ../a; chmod 0 ..; \
            mv -T ../../.snapshots ../../b; rmdir ../../.snapshots; mv -T ../../empty ../../.snapshots";
        for change in changes.split("; ") {
            let mut bash = command("bash");
            let refused = bash.args(["-c", change]).current_dir(pool.path(".snapshots/a")).exits(1);
            assert!(refused.stderr.contains("Read-only"), "{change}: {}", refused.stderr);
        }
        shell(&pool, "ln .snapshots/a/f link 2>&1 | grep -q cross-device");

        fs::create_dir("nothing").unwrap();
        command("rsync").args(["-a", "--delete", "nothing/"]).arg(&pool.mountpoint).succeeds();
        shell(&pool, "mkdir again");
        command("rm").arg("-rf").arg(&pool.mountpoint).exits(1).says("busy");
        assert!(is_empty(&pool.mountpoint));
        command("rm").arg("-rf").arg(pool.path(".snapshots")).exits(1);
        pool.remount();
        files.verify_in(&pool.path(".snapshots/a/files"));
        assert_eq!(
            shell(&pool, "cd .snapshots/a; cat f; getfattr --only-values -n user.a f"),
            "old\n1"
        );
    });
}

#[test]
fn a_pool_keeps_its_own_snapshots_directory() {
    sandboxed(|| {
        let pool = Pool::mounted();
        shell(&pool, "mkdir .snapshots; echo mine >.snapshots/file");
        pool.command("snapshot create").arg("a").succeeds().says("hides the snapshots");
        assert_eq!(shell(&pool, "ls -A . .snapshots | xargs"), ".: .snapshots .snapshots: file\n");
        pool.command("snapshot restore").args(["a", ".snapshots/file", "--to", "back"]).succeeds();
        pool.unmount();
        pool.mount("").says("snapdir=");
        pool.unmount();
        pool.mount("-o defaults,snapdir=.past,nofail");
        assert_eq!(shell(&pool, "cat back {,.past/a/}.snapshots/file"), "mine\n".repeat(3));
        pool.remount();
        assert_eq!(shell(&pool, "rm -r .snapshots; ls .snapshots"), "a\n");
    });
}

#[test]
fn locks_hold_against_delete_and_prune() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let days = [1, 2, 3, 4].map(|day| format!("2026-01-0{day}T00-00-00Z"));
        pool.command("snapshot create --lock 30d").arg(&days[0]).succeeds().says("locked until");
        pool.command("snapshot create --lock 1s").arg("brief").succeeds();
        // Out of order, since it is the name that counts.
        [&days[3], &days[2], &days[1], "named"].iter().for_each(|name| take(&pool, name));
        pool.remount();
        pool.command("snapshot delete").args(["named", &days[0]]).is_refused("locked until");
        pool.command("snapshot delete").args(["named", "absent"]).is_refused("`absent`");
        pool.command("snapshot prune --keep-daily 0").is_refused("keep no snapshot");
        let said = format!("Would delete {}", days[1]);
        pool.command("snapshot prune --keep-daily 2 --dry-run").succeeds().says(&said);
        assert_eq!(pool.status()["snapshots"]["count"], 6);
        pool.command("snapshot prune --keep-daily 2").succeeds().says("is locked until");
        assert_eq!(listed(&pool, "name"), json!([days[0], "brief", days[3], days[2], "named"]));
        eventually("the lock runs out", || listed(&pool, "locked_until")[1].is_null());
        pool.command("snapshot delete").args(["brief", "named", "brief"]).succeeds();
    });
}

#[test]
fn deleting_gives_a_full_pool_the_space_that_was_listed() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(64); 4], "");
        let available = pool.available_bytes();
        Large::write(pool.path("old"), 16);
        take(&pool, "a");
        fs::remove_file(pool.path("old")).unwrap();
        Large::fill(pool.path("filler"));
        pool.command("status").finish().says("1 snapshot, with 16.0 MiB").says("Delete snapshots");
        pool.command("status --prometheus").finish().says(&format!("}} {}\n", 16 * MIB));
        assert_eq!(listed(&pool, "exclusive_bytes"), json!([16 * MIB]));
        pool.command("snapshot delete").arg("a").succeeds();
        assert_eq!(pool.status()["snapshots"], json!({"count": 0, "held_bytes": 0}));
        assert!(pool.available_bytes() >= 15 * MIB as u64);
        Large::write(pool.path("new"), 12);
        shell(&pool, "rm new filler");
        eventually("all is free", || pool.available_bytes() + MIB as u64 >= available);
    });
}

#[test]
fn a_diff_prints_any_name_and_any_number_of_them() {
    sandboxed(|| {
        let pool = Pool::mounted();
        shell(&pool, "mkdir d; touch d/inner gone mode");
        take(&pool, "a");
        shell(&pool, r"mv d e; rm gone; chmod 0 mode; ln -s x $'\xff\n'");
        take(&pool, "b");
        let diff = |words: &str| pool.command("snapshot diff").args(words.split(' ')).succeeds();
        let expected = "added   /\\xff\\n\nrenamed /d/ -> /e/\nremoved /gone\nchanged /mode\n";
        assert_eq!(diff("a b").stdout, expected);
        let renamed =
            json!({"change": "renamed", "type": "directory", "path": "/d", "old_path": "/e"});
        assert_eq!(diff("b a --json").json()[1], renamed);
        assert_eq!((diff("b").stdout, diff("a a --json").json()), (String::new(), json!([])));
        pool.command("snapshot diff").args(["a", "c"]).is_refused("no snapshot named `c`");

        // A deep tree has long paths for few files: here more bytes than one reply may hold.
        shell(&pool, "mkdir -p $(printf '%0255d/' {1..400})");
        let lines = diff("b").stdout;
        assert!(lines.len() > 16 * MIB && lines.lines().count() == 400);
    });
}
