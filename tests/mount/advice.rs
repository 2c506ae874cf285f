//! An owner who does just what `next_command` says ends with a healthy pool that takes writes.

use std::fs::{self, File};

use rustix::fs::{FallocateFlags, fallocate};
use serde_json::Value;

use crate::common::*;
use crate::room::{add_tagged, fill_to_the_brim};
use crate::support::*;

const TINY: Backing = Backing::Memory(8);
const LARGER: Backing = Backing::Memory(32);
const MOST_STEPS: usize = 12;

fn status(pool: &Pool) -> Value {
    if is_mountpoint(&pool.mountpoint) {
        return pool.status();
    }
    twillfs("status --json").args(&pool.disks).finish().json()
}

/// Pastes a command into a shell, with the words in capitals filled in.
fn paste(pool: &mut Pool, line: &str) -> Finished {
    println!("$ {line}");
    let mut shell = command("bash");
    if line.contains(" NEW") {
        shell.env("NEW", pool.new_disk(LARGER));
    }
    let fill = |line: String, word| line.replace(&format!(" {word}"), &format!(" \"${word}\""));
    let line = ["NEW", "MNT", "DEST"].into_iter().fold(line.to_owned(), fill);
    shell.args(["-c", &format!("twillfs() {{ \"$0\" \"$@\"; }}; {line}")]);
    shell.arg(env!("CARGO_BIN_EXE_twillfs")).env("MNT", &pool.mountpoint).env("DEST", "saved");
    shell.finish()
}

/// Follows the advice to its end, and returns the commands that it took.
#[track_caller]
fn follow(pool: &mut Pool) -> String {
    let mut verbs = Vec::new();
    loop {
        let mut line = None;
        eventually("there is more to do than to wait", || {
            line = status(pool)["next_command"].as_str().map(String::from);
            line.as_ref().is_none_or(|line| !line.starts_with("twillfs status "))
        });
        let Some(line) = line else { break };
        let finished = paste(pool, &line);
        assert_eq!(finished.code, Some(0), "{finished:?}");
        verbs.push(line.split(' ').nth(1).unwrap().to_owned());
        assert!(verbs.len() <= MOST_STEPS, "the advice goes round in circles: {verbs:?}");
    }
    if !is_mountpoint(&pool.mountpoint) {
        pool.mount("");
    }
    let status = pool.command("status --json").succeeds().json();
    assert!(status["refusal"].is_null() && status["next_command"].is_null(), "{status:#}");
    write_synced(&pool.path("afterwards"), &noise(9, MIB));
    fs::remove_file(pool.path("afterwards")).unwrap();
    verbs.join(" ")
}

#[test]
fn from_a_full_pool_whose_snapshots_are_locked() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[TINY; 4], "");
        let data = Large::fill(pool.path("data"));
        let reason = |pool: &Pool| pool.status()["refusal"]["reason"].as_str().unwrap().to_owned();
        pool.command("snapshot create --lock 1d").arg("locked").succeeds();
        assert!(reason(&pool).contains("Every snapshot is locked"), "{}", reason(&pool));
        pool.command("snapshot create").arg("free").succeeds();
        assert!(reason(&pool).contains("1 of 2 are locked"), "{}", reason(&pool));
        pool.unmount();
        assert_eq!(follow(&mut pool), "mount add restripe");
        data.verify();
    });
}

#[test]
fn a_disk_that_gives_a_full_pool_no_room_yet_says_so() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[TINY; 4], "");
        Large::fill(pool.path("data"));
        let new = pool.new_disk(LARGER);
        pool.command("add").arg(new).succeeds().says("twillfs restripe");
        pool.command("status").succeeds().says("twillfs restripe");
        assert_eq!(follow(&mut pool), "restripe");
    });
}

#[test]
fn from_a_full_grid() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[Backing::Memory(4); 8], "--code grid:2x2");
        Large::fill(pool.path("data"));
        assert!(follow(&mut pool).split(' ').all(|verb| verb == "replace"));
    });
}

#[test]
fn from_a_full_index() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[Backing::Memory(4); 4], "");
        add_tagged(&pool, "file", usize::MAX, 60_000);
        assert_eq!(pool.status()["refusal"]["cause"], "metadata-full");
        assert!(follow(&mut pool).starts_with("replace"));
    });
}

#[test]
fn from_commits_that_wait() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[TINY; 3], "");
        write_synced(&pool.path("file"), b"");
        pool.remount();
        // With holes, overwriting needs room, as it does on a filesystem that copies on write.
        let journal = File::options().write(true).open(pool.medium(0).join("journal")).unwrap();
        fallocate(&journal, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 1 << 30)
            .unwrap();
        fill_to_the_brim(pool.medium(0).join("foreign"));
        let file = File::options().write(true).open(pool.path("file")).unwrap();
        file.set_len(1).unwrap();
        file.sync_all().unwrap_err();
        assert_eq!(pool.status()["refusal"]["cause"], "stalled");
        assert!(follow(&mut pool).starts_with("add"));
        file.sync_all().unwrap();
    });
}

#[test]
fn from_disks_that_are_offline_missing_or_faulted() {
    sandboxed(|| {
        let mut pool = Pool::blank("it's a\npool", &[TINY; 4]);
        pool.create("");
        pool.mount("");
        let data = Large::write(pool.path("data"), 2);
        pool.command("offline").arg(&pool.disks[0]).succeeds();
        pool.command("status").exits(1).says(pool.status()["next_command"].as_str().unwrap());
        assert_eq!(follow(&mut pool), "online");

        let spare = pool.new_disk(TINY);
        pool.command("add --spare").arg(&spare).succeeds();
        pool.unplug(1);
        assert_eq!(follow(&mut pool), "replace");
        assert_eq!(pool.disks.len(), 5, "the spare is used, and no new disk");

        pool.unmount();
        command("mount").args(["-o", "remount,ro"]).arg(pool.medium(2)).succeeds();
        pool.mount("");
        pool.await_disk(2, "faulted");
        assert_eq!(follow(&mut pool), "replace");
        data.verify();
    });
}

#[test]
fn from_a_read_only_mount_and_from_half_of_the_disks() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[TINY; 4], "");
        let data = Large::write(pool.path("data"), 2);
        pool.unmount();
        pool.unplug(0);
        pool.mount("-o ro");
        assert_eq!(follow(&mut pool), "unmount mount replace");

        pool.unmount();
        [1, 2].into_iter().for_each(|disk| pool.unplug(disk));
        twillfs("status").args(&pool.disks).exits(1).says("Only if they are gone for good");
        pool.mount("").says("read-only");
        assert_eq!(follow(&mut pool), "unmount mount replace replace");
        data.verify();
    });
}

#[test]
fn from_a_disk_that_has_no_room_to_catch_up() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[TINY; 4], "");
        pool.unplug(3);
        let data = Large::write(pool.path("data"), 4);
        let foreign = pool.medium(3).join("foreign");
        fill_to_the_brim(foreign.clone());
        let foreign = File::options().write(true).open(foreign).unwrap();
        foreign.set_len(foreign.metadata().unwrap().len() - 100_000).unwrap();
        pool.plug(3);
        pool.await_disk(3, "rebuilding");
        assert_eq!(follow(&mut pool), "replace");
        data.verify();
    });
}

#[test]
fn from_too_few_copies_of_the_metadata() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[TINY; 4], "");
        let disks = pool.status()["disks"].clone();
        let free = (0..4).find(|&disk| disks[disk]["holds_metadata"] == false).unwrap();
        fill_to_the_brim(pool.medium(free).join("foreign"));
        pool.command("restripe --parity 3").succeeds();
        pool.command("status").exits(1).says("no other disk has room");
        assert!(follow(&mut pool).starts_with("add"));
    });
}

#[test]
fn from_a_damaged_file() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[LARGER; 4], "");
        write_and_ruin(&pool, &pool.path("ruined"));
        twillfs("scrub").args(&pool.disks).exits(2);
        let line = status(&pool)["next_command"].as_str().unwrap().to_owned();
        paste(&mut pool, &line);
        pool.command("status").exits(2).says("Delete the damaged files").says("twillfs scrub");
        fs::remove_file(pool.path("ruined")).unwrap();
        follow(&mut pool);
    });
}

#[test]
fn from_too_few_disks_what_is_left_is_saved_and_all_is_well_when_they_return() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[Backing::Ext4(16); 6], "");
        write_synced(&pool.path("small"), b"in the index");
        (1..4).for_each(|disk| pull(&pool, disk));
        pool.await_state("failed");
        let line = pool.status()["next_command"].as_str().unwrap().to_owned();
        paste(&mut pool, &line).says("Extracted 1 file");
        assert_holds("saved/small".as_ref(), b"in the index");

        [0, 4].into_iter().for_each(|disk| pool.unplug(disk));
        let line = status(&pool)["next_command"].as_str().unwrap().to_owned();
        (0..5).for_each(|disk| pool.plug(disk));
        paste(&mut pool, &line).says("All data is readable");
        follow(&mut pool);
    });
}
