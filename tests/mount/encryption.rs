//! Encrypted pools through the command line: passphrases, and what the disks show.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Stdio;

use rustix::fs::{XattrFlags, setxattr};

use crate::common::*;
use crate::support::*;

const DISKS: [Backing; 4] = [Backing::Memory(32); 4];

fn encrypted(name: &str) -> Pool {
    fs::write("key", "caf\u{e9} au lait\n").unwrap();
    let pool = Pool::blank(name, &DISKS);
    pool.create("--encrypt --key-file key").says("A lost passphrase is a lost pool");
    pool.mount("-o key-file=key");
    pool
}

/// Those of `words` that are in any backing file.
fn shown<'a>(pool: &Pool, words: &[&'a str]) -> Vec<&'a str> {
    let is_there = |word: &&str| {
        command("grep").args(["-rqaF", word]).args(media(pool)).finish().code == Some(0)
    };
    words.iter().copied().filter(is_there).collect()
}

/// Runs a command on a terminal, and types each answer at a prompt. Returns its code and output.
fn converse(words: &str, answers: &[impl AsRef<[u8]>]) -> (Option<i32>, String) {
    let mut script = twillfs_on_terminal(words);
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut keyboard, mut screen) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let mut seen = Vec::new();
    for answer in answers {
        let start = seen.len();
        while !seen[start..].ends_with(b": ") {
            seen.push(0);
            screen.read_exact(seen.last_chunk_mut::<1>().unwrap()).unwrap();
        }
        keyboard.write_all(&[answer.as_ref(), b"\n"].concat()).unwrap();
    }
    screen.read_to_end(&mut seen).unwrap();
    (child.wait().unwrap().code(), String::from_utf8(seen).unwrap())
}

#[test]
fn no_backing_file_shows_contents_names_targets_attributes_or_snapshots() {
    sandboxed(|| {
        let words = [
            "whisper-name",
            "whisper-tiny",
            "whisper-long",
            "whisper-over",
            "whisper-apart",
            "whisper-target",
            "whisper-attribute",
            "whisper-value",
            "whisper-snapshot",
        ];
        let fill = |pool: &Pool| {
            let (tiny, long) = (pool.path("whisper-name"), pool.path("long"));
            fs::write(&tiny, "whisper-tiny").unwrap();
            symlink("whisper-target", pool.path("link")).unwrap();
            setxattr(&tiny, "user.whisper-attribute", b"whisper-value", XattrFlags::empty())
                .unwrap();
            pool.command("snapshot create").arg("whisper-snapshot").succeeds();
            write_synced(&long, "whisper-long".repeat(100_000).as_bytes());
            // One overwrite goes through the log, and those in many stripes are deferred.
            let file = fs::File::options().write(true).open(&long).unwrap();
            for (word, count) in [("whisper-over", 1), ("whisper-apart", 16)] {
                for index in 0..count {
                    rustix::io::pwrite(&file, word.as_bytes(), index * 70_000 + count).unwrap();
                }
                file.sync_all().unwrap();
            }
        };
        let plain = Pool::mounted_on(&DISKS, "");
        fill(&plain);
        assert_eq!(shown(&plain, &words), words);

        let pool = encrypted("secret");
        fill(&pool);
        assert_eq!(shown(&pool, &["whisper", "au lait"]), [""; 0]);
        let replica = encrypted("replica");
        twillfs("replicate").arg(&pool.mountpoint).arg(&replica.mountpoint).succeeds();
        assert_holds(&replica.path(".snapshots/whisper-snapshot/whisper-name"), b"whisper-tiny");
        for pool in [pool, replica] {
            pool.unmount();
            assert_eq!(shown(&pool, &["whisper", "au lait"]), [""; 0]);
        }
    });
}

#[test]
fn an_unmounted_pool_is_scrubbed_without_the_key_and_read_only_with_it() {
    sandboxed(|| {
        let pool = encrypted("pool");
        let files = Files::write(pool.path("files"), 1);
        pool.command("snapshot create").arg("first").succeeds();
        pool.unmount();
        rot_disk(&pool, 1);
        let on_disks = |words: &str| {
            let mut command = command("setsid");
            command.args(["--wait", env!("CARGO_BIN_EXE_twillfs")]);
            command.args(words.split(' ')).args(&pool.disks);
            command
        };
        on_disks("scrub").exits(1).says("With --key-file");
        let status = on_disks("status --json").succeeds().json();
        assert_eq!(status["features"], serde_json::json!(["snapshots", "encryption"]));
        assert!(status["snapshots"]["count"].is_null());
        on_disks("scrub --key-file key").succeeds();
        on_disks("snapshot list").is_refused("give --key-file FILE");
        on_disks("snapshot list --key-file key").succeeds().says("first");
        on_disks("mount").arg(&pool.mountpoint).is_refused("give -o key-file=FILE");

        let before = snapshot(&media(&pool));
        fs::write("wrong", "cafe au lait").unwrap();
        pool.mount_command("-o key-file=wrong").is_refused("wrong passphrase");
        on_disks("key change --key-file wrong --new-key-file key").is_refused("wrong passphrase");
        pool.mount_command("-o key-file=absent").is_refused("key file absent");
        pool.mount_command("-o key-file=/dev/zero").is_refused("longer than");
        assert_eq!(snapshot(&media(&pool)), before);

        [0, 3].into_iter().for_each(|disk| pool.unplug(disk));
        fs::write("windows", "\u{feff}cafe\u{301} au lait\r\n").unwrap();
        on_disks("extract --key-file windows --snapshot first --to out").succeeds();
        files.verify_in("out/files".as_ref());
    });
}

#[test]
fn the_terminal_is_asked_and_the_passphrase_changes_mounted_or_not() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &DISKS);
        let disks = "pool/d0 pool/d1 pool/d2 pool/d3";
        let create = format!("create --encrypt {disks}");
        let (code, seen) = converse(&create, &["first", "frist"]);
        assert!(code == Some(3) && seen.contains("differ") && is_empty(&pool.disks[0]), "{seen}");
        assert_eq!(converse(&create, &["first", "first"]).0, Some(0));
        assert_eq!(converse(&format!("mount {disks} pool/mnt"), &["first"]).0, Some(0));
        write_synced(&pool.path("file"), &noise(1, MIB));
        assert_eq!(converse("key change pool/mnt", &["first", "second", "second"]).0, Some(0));
        pool.kill();
        pool.unmount();

        fs::write("second", "second").unwrap();
        fs::write("third", "third").unwrap();
        twillfs(&format!("key change --key-file second --new-key-file third {disks}")).succeeds();
        pool.mount_command("-o key-file=second").is_refused("wrong passphrase");
        // The daemon closes the descriptors that it inherits.
        let line = format!("\"$0\" mount -o key-file=<(echo third) {disks} pool/mnt");
        command("bash").args(["-c", &line, env!("CARGO_BIN_EXE_twillfs")]).succeeds();
        assert_holds(&pool.path("file"), &noise(1, MIB));
    });
}

#[test]
fn a_passphrase_that_lost_characters_still_opens_its_pool_and_no_new_one_does() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &DISKS[..3]);
        let (disks, latin) = ("pool/d0:pool/d1:pool/d2", &b"caf\xe9"[..]);
        let says = |words: String, answers: &[&[u8]], code: i32, text: &str| {
            let (found, seen) = converse(&words, answers);
            assert!(found == Some(code) && seen.contains(text), "{words}: {found:?} {seen}");
        };
        says(format!("create --encrypt {disks}"), &[latin], 3, "not UTF-8");
        // The sandbox runs in the background of a shell, where SIGINT is ignored.
        says(format!("create --encrypt {disks}"), &[b"\x03"], 3, "interrupted");
        assert!(is_empty(&pool.disks[0]));

        // What version 0.2.0 made of those keys.
        fs::write("key", "caf\u{fffd}").unwrap();
        pool.create("--encrypt --key-file key");
        says(format!("snapshot list {disks}"), &[latin], 0, "twillfs key change");
        says(format!("mount {disks} pool/mnt"), &[latin], 0, "twillfs key change");
        pool.command("status").succeeds().says("twillfs key change");
        says("key change pool/mnt".into(), &[latin, b"new", b"new"], 0, "is changed");
        assert!(!pool.command("status").succeeds().stdout.contains("key change"));
    });
}

#[test]
fn a_users_daemon_can_leave_no_core_dump_and_a_plain_pool_takes_no_key() {
    sandboxed(|| {
        if command("fusermount3").arg("--version").output().is_err() {
            return skip("fusermount3");
        }
        keep_few_devices();
        fs::write("key", "secret").unwrap();
        let as_user = |words: String| twillfs_as(1000, &words);
        for (name, is_encrypted) in [("plain", false), ("secret", true)] {
            let pool = Pool::blank(name, &DISKS[..3]);
            for path in pool.disks.iter().chain([&pool.mountpoint]) {
                std::os::unix::fs::chown(path, Some(1000), Some(1000)).unwrap();
            }
            let disks = format!("{name}/d0:{name}/d1:{name}/d2");
            let mut mount = as_user(format!("mount -o key-file=key {disks} {name}/mnt"));
            if is_encrypted {
                as_user(format!("create --encrypt --key-file key {disks}")).succeeds();
                mount.succeeds();
            } else {
                as_user(format!("create --key-file key {disks}")).exits(3).says("--encrypt");
                as_user(format!("create {disks}")).succeeds();
                mount.is_refused("not encrypted");
                as_user(format!("key change {disks}")).is_refused("not encrypted");
                as_user(format!("mount {disks} {name}/mnt")).succeeds();
            }
            // The kernel gives these files to root when a process cannot be dumped.
            let pid = as_user(format!("status --json {name}/mnt")).succeeds().json()["pid"].clone();
            let owner = fs::metadata(format!("/proc/{pid}/mem")).unwrap().uid();
            assert_eq!(owner, if is_encrypted { 0 } else { 1000 });
            as_user(format!("unmount {name}/mnt")).succeeds();
        }
    });
}
