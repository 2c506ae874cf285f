//! `send`, `receive` and `replicate` between real mounts.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::common::*;
use crate::support::*;

/// Its mountpoint is awkward for a shell.
fn replica() -> Pool {
    let pool = Pool::blank("it's a:copy $HOME", &[DISK; 3]);
    pool.create("--code xor");
    pool.mount("");
    pool
}

fn take(pool: &Pool, name: &str) {
    pool.command("snapshot create").arg(name).succeeds();
}

fn send(pool: &Pool, words: &str) -> Command {
    let mut command = pool.command("send");
    command.args(words.split_whitespace());
    command
}

/// Returns the stream's length.
fn save(pool: &Pool, words: &str) -> usize {
    send(pool, words).stdout(File::create("stream").unwrap()).succeeds();
    fs::metadata("stream").unwrap().len() as usize
}

fn receive(pool: &Pool, flags: &str) -> Command {
    let mut command = pool.command(&format!("receive {flags}"));
    command.stdin(File::open("stream").unwrap());
    command
}

fn replicate(source: &Pool, target: &Pool, flags: &str) -> Command {
    let mut command = source.command(&format!("replicate {flags}"));
    command.arg(&target.mountpoint);
    command
}

#[track_caller]
fn assert_same(one: &Path, other: &Path) {
    let list = |root: &Path| {
        let script =
            "find . -printf '%p %y %m %U %n %s %b %T@ %l\\n' | sort; getfattr -hRd . | sort";
        command("sh").args(["-ec", script]).current_dir(root).succeeds().stdout
    };
    assert_eq!(list(one), list(other));
    command("diff").args(["-r", "--no-dereference"]).arg(one).arg(other).succeeds();
}

fn incoming_bytes(pool: &Pool) -> u64 {
    pool.status()["receiving"]["received_bytes"].as_u64().unwrap_or(0)
}

fn start(command: &mut Command) -> Child {
    command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
}

#[test]
fn an_increment_is_the_size_of_the_change_and_shows_through_the_kernels_caches() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        let run = |script: &str| {
            command("sh").args(["-ec", script]).current_dir(&source.mountpoint).succeeds();
        };
        Files::write(source.path("files"), 1);
        run("echo old >gone; echo old >replaced; ln -s gone link; ln gone files/hard; echo 1 >log");
        take(&source, "one");
        assert!(!target.path(".snapshots").exists() && !target.path("files").exists());
        assert!(save(&source, "one") > 5 * MIB);
        receive(&target, "").succeeds().says("received one");
        assert_same(&source.mountpoint, &target.mountpoint);
        assert!(!target.path("moved").exists() && !target.path(".snapshots/two").exists());
        let log = File::open(target.path("log")).unwrap();

        let large = File::options().write(true).open(source.path("files/4194309-bytes"));
        large.unwrap().write_all_at(&noise(2, MIB), 12345).unwrap();
        run(
            "mv files moved; rm gone; echo new >new; mv new replaced; ln -sf log link; echo 2 >>log
             chmod 600 log; setfattr -n user.note -v kept log",
        );
        take(&source, "two");
        assert!((MIB..MIB * 13 / 10).contains(&save(&source, "two --since one")));
        receive(&target, "").succeeds();
        assert_same(&source.mountpoint, &target.mountpoint);
        assert!(!target.path("gone").exists() && !target.path("files").exists());
        assert_eq!(std::io::read_to_string(log).unwrap(), "1\n2\n");
        for name in [".snapshots/one", ".snapshots/two"] {
            assert_same(&source.path(name), &target.path(name));
        }

        // It takes over, and then gives way again.
        write_synced(&target.path("own"), b"the replica's");
        take(&source, "three");
        replicate(&source, &target, "").is_refused("changed since the snapshot two");
        replicate(&source, &target, "--rollback").succeeds().says("are in before-three");
        assert_same(&source.mountpoint, &target.mountpoint);
        assert_holds(&target.path(".snapshots/before-three/own"), b"the replica's");
        target.command("scrub").succeeds();
    });
}

#[test]
fn slips_and_bad_streams_are_refused() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        replicate(&source, &target, "").is_refused("has no snapshot");
        Files::write(source.path("files"), 1);
        ["one", "two"].into_iter().for_each(|name| take(&source, name));
        send(&source, "none").is_refused("no snapshot named none");
        send(&source, "one --since two").is_refused("two is not older than one");
        send(&source, "one").stdout(File::create("/dev/full").unwrap()).is_refused("No space");
        twillfs_on_terminal("send pool/mnt one").exits(3).says("not for a terminal");
        twillfs_on_terminal("receive pool/mnt").exits(3).says("from a terminal");
        target.command("receive").is_refused("is empty");
        replicate(&source, &target, "--rsh true").is_refused("needs a host");
        source.command("replicate").arg("pool").exits(3).says("no pool is mounted");
        let mut chatty = source.command("replicate");
        chatty.args(["far:/mnt", "--rsh", "echo Welcome; true"]).is_refused("must print nothing");

        save(&source, "two --since one");
        receive(&target, "").is_refused("lacks the snapshot one");
        save(&source, "one");
        rot_range("stream".as_ref(), 3 * MIB as u64, 100);
        receive(&target, "").is_refused("damaged");
        File::options().write(true).open("stream").unwrap().set_len(2 * MIB as u64).unwrap();
        receive(&target, "").is_refused("ends too soon");
        fs::write("stream", noise(1, MIB)).unwrap();
        receive(&target, "").is_refused("not a stream");
        assert!(is_empty(&target.mountpoint) && target.status()["receiving"].is_null());

        save(&source, "one");
        receive(&target, "--lock 1h").succeeds();
        target.command("snapshot delete").arg("one").is_refused("locked");
        receive(&target, "").is_refused("already");
    });
}

#[test]
fn replicate_shows_progress_and_resumes_after_either_daemon_is_killed() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        write_synced(&source.path("large"), &noise(1, 24 * MIB));
        take(&source, "one");
        Files::write(source.path("files"), 1);
        take(&source, "two");
        for victim in [&target, &source] {
            let before = incoming_bytes(&target);
            let mut copying = start(&mut replicate(&source, &target, "--limit 4M"));
            eventually("some has come", || incoming_bytes(&target) > before + MIB as u64);
            target.command("sync").succeeds();
            victim.kill();
            assert_eq!(copying.wait().unwrap().code(), Some(3));
            victim.mount("");
            assert!(incoming_bytes(&target) > before && is_empty(&target.mountpoint));
        }
        target.command("status").succeeds().says("of the snapshot one");
        let left_mib = 24 - incoming_bytes(&target) / MIB as u64;

        // In place of ssh: it drops the host, and has a shell read the rest.
        let program = Path::new(env!("CARGO_BIN_EXE_twillfs")).parent().unwrap().display();
        fs::write("rsh", format!("#!/bin/sh\nshift; PATH={program}:$PATH exec sh -c \"$*\""))
            .unwrap();
        fs::set_permissions("rsh", fs::Permissions::from_mode(0o755)).unwrap();
        twillfs_on_terminal("replicate pool/mnt \"far:$COPY\" --rsh ./rsh --limit 30M")
            .env("COPY", &target.mountpoint)
            .succeeds()
            .says(&format!("/{left_mib}.00 MiB"))
            .says(&format!("sent one ({left_mib}.0 MiB)"))
            .says("sent two");
        assert_same(&source.mountpoint, &target.mountpoint);
        let again = replicate(&source, &target, "").succeeds().says("up to date with two");
        assert_eq!(again.stdout.lines().count(), 1);
    });
}

#[test]
fn a_stalled_peer_holds_up_neither_the_pool_nor_an_unmount() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        write_synced(&source.path("large"), &noise(1, 30 * MIB));
        take(&source, "one");
        save(&source, "one");
        let stream = fs::read("stream").unwrap();
        let stall = || {
            let mut receiver = start(target.command("receive").stdin(Stdio::piped()));
            let mut input = receiver.stdin.take().unwrap();
            input.write_all(&stream[..3 * MIB]).unwrap();
            eventually("some has come", || incoming_bytes(&target) > 0);
            (receiver, input)
        };

        let (mut receiver, _input) = stall();
        target.command("receive --abort").succeeds().says("gave up");
        assert_eq!(receiver.wait().unwrap().code(), Some(3));
        assert!(target.status()["receiving"].is_null());

        let (mut receiver, mut input) = stall();
        take(&target, "meanwhile");
        let mut sender = send(&source, "one").stdout(Stdio::piped()).spawn().unwrap();
        let mut output = sender.stdout.take().unwrap();
        std::io::Read::read_exact(&mut output, &mut [0; 8]).unwrap();
        write_synced(&source.path("meanwhile"), b"fine");
        for pool in [&source, &target] {
            let daemon = format!("/proc/{}/exe", pool.daemon());
            pool.unmount();
            eventually("the daemon has ended", || fs::read_link(&daemon).is_err());
        }
        std::io::copy(&mut output, &mut std::io::sink()).unwrap();
        assert_eq!([&mut sender, &mut receiver].map(|it| it.wait().unwrap().code()), [Some(3); 2]);
        assert_eq!(input.write_all(b"more").unwrap_err().kind(), ErrorKind::BrokenPipe);
    });
}

#[test]
fn a_file_that_cannot_be_read_is_named_and_never_sent_as_zeros() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        write_and_ruin(&source, &source.path("ruined"));
        source.mount("");
        take(&source, "one");
        replicate(&source, &target, "").is_refused("ruined cannot be read");
        assert!(is_empty(&target.mountpoint) && !target.path(".snapshots/one").exists());
    });
}

#[test]
fn released_streams_are_received_and_a_released_transfer_resumes() {
    sandboxed(|| {
        for name in ["files", "streams", "partial"] {
            let archive =
                format!("{}/tests/fixtures/replicas/{name}.tar.gz", env!("CARGO_MANIFEST_DIR"));
            command("tar").args(["-xpz", "--xattrs", "-f", &archive]).succeeds();
        }
        let mut partial = Pool::blank("partial", &[]);
        partial.disks = Vec::from_iter((1..=3).map(|disk| format!("disks/{disk}").into()));
        partial.mount("");
        assert!(incoming_bytes(&partial) > 0);
        for (pool, first) in [(replica(), "full"), (partial, "resumed")] {
            let streams =
                [first, "increment"].map(|name| fs::read(format!("streams/{name}")).unwrap());
            fs::write("stream", streams.concat()).unwrap();
            let said = receive(&pool, "").succeeds().stdout;
            let last = match first {
                "full" => "received two",
                _ => r#"{"received":{"name":"two","sent_as":"two","kept_in":null}}"#,
            };
            assert_eq!(said.lines().last(), Some(last));
            let mut rsync = command("rsync");
            rsync.args(["-aHXc", "--delete", "--dry-run", "--itemize-changes", "files"]);
            assert_eq!(rsync.arg(&pool.mountpoint).succeeds().stdout, "");
            assert_eq!(fs::read_dir(pool.path(".snapshots/one/filler")).unwrap().count(), 2000);
        }
    });
}

#[test]
fn no_descriptor_comes_to_reach_another_file_and_no_map_loses_a_change() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        take(&source, "one");
        replicate(&source, &target, "").succeeds();
        (0..3).for_each(|number| write_synced(&source.path(format!("secret{number}")), b"secret"));
        take(&source, "two");
        write_synced(&target.path("log"), b"log");
        let number = |path| std::os::unix::fs::MetadataExt::ino(&fs::metadata(path).unwrap());
        assert_eq!(number(source.path("secret0")), number(target.path("log")));

        let mappable = File::options().read(true).write(true).open(target.path("log")).unwrap();
        replicate(&source, &target, "--rollback").is_refused("open for reading and writing");
        drop(mappable);
        let log = File::open(target.path("log")).unwrap();
        replicate(&source, &target, "--rollback").is_refused("with its inode number");
        assert_eq!(std::io::read_to_string(log).unwrap(), "log");
        // Having been looked up is no obstacle.
        assert_holds(&target.path("log"), b"log");
        replicate(&source, &target, "--rollback").succeeds();
        assert_same(&source.mountpoint, &target.mountpoint);
    });
}

#[test]
fn prune_on_both_sides_leaves_the_snapshot_that_they_share() {
    sandboxed(|| {
        let (source, target) = (Pool::mounted(), replica());
        let at = |second: u8| format!("2025-01-01T03-00-{second:02}Z");
        for second in [0, 10] {
            write_synced(&source.path("file"), &[second]);
            take(&source, &at(second));
            replicate(&source, &target, "").succeeds();
            for pool in [&source, &target] {
                take(pool, &at(second + if pool.disks.len() == 3 { 1 } else { 2 }));
                pool.remount();
                let pruned = pool.command("snapshot prune --keep-hourly 1").succeeds();
                pruned.says(&format!("Kept {}: replication", at(second))).says("has 2 snapshots");
            }
        }
    });
}
