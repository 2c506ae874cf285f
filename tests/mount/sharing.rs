//! Snapshots and clones while disks fail, come and go.

use std::fs;

use serde_json::json;

use crate::common::*;
use crate::snapshots::{shell, take};
use crate::support::*;

/// Makes three versions of some files, which share blocks, and returns a check of them all.
fn versions(pool: &Pool) -> impl Fn(&Pool) + use<> {
    let old = Files::write(pool.path("files"), 1);
    take(pool, "a");
    let mut live = Files::write(pool.path("other"), 2);
    shell(pool, "rm -r files");
    pool.command("snapshot restore").args(["a", "/files", "--to", "/clone"]).succeeds();
    take(pool, "b");
    let middle = Files::write("expected", 2);
    live.overwrite(3);
    move |pool| {
        for path in [".snapshots/a/files", ".snapshots/b/clone", "clone"] {
            old.verify_in(&pool.path(path));
        }
        middle.verify_in(&pool.path(".snapshots/b/other"));
        live.verify();
    }
}

#[test]
fn snapshots_and_clones_go_through_every_job() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let verify = versions(&pool);
        check_without(&pool, &[0, 3], || verify(&pool));
        rot_disk(&pool, 1);
        pool.command("scrub").exits(1);
        let new = pool.new_disk(DISK);
        pool.unplug(2);
        pool.command("replace").args([&pool.disks[2], &new]).succeeds();
        check_without(&pool, &[0, 4], || verify(&pool));
        pool.command("restripe --code rdp").succeeds();
        pool.command("remove").arg(&pool.disks[5]).succeeds();
        pool.command("scrub").succeeds();
        check_without(&pool, &[1, 6], || verify(&pool));
        // Moving blocks changes no file.
        let changed = pool.command("snapshot diff").arg("b").succeeds().stdout;
        assert!(changed.lines().all(|line| line.starts_with("changed /other/")), "{changed}");
    });
}

#[test]
fn a_seal_covers_snapshots_and_clones() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(128); 9], "--code grid:2x2");
        let verify = versions(&pool);
        pool.command("seal").succeeds();
        pool.command("snapshot create").is_refused("read-only");
        pool.command("snapshot delete").arg("a").is_refused("read-only");
        check_without(&pool, &[0, 4, 6], || verify(&pool));
    });
}

#[test]
fn damage_is_listed_under_every_path_that_reads_it() {
    sandboxed(|| {
        let pool = Pool::mounted();
        fs::create_dir(pool.path("d")).unwrap();
        write_and_ruin(&pool, &pool.path("d/file"));
        pool.mount("");
        take(&pool, "a");
        shell(&pool, "mv d e");
        take(&pool, "b");
        let assert_listed = |paths: &[&str]| {
            assert_eq!(pool.command("scrub --json").exits(2).json()["damaged_files"], json!(paths));
            let status = pool.status();
            assert_eq!(status["damaged_files"], json!(paths));
            assert_eq!(status["damaged_file_count"], paths.len());
        };
        let (a, b) = ("/.snapshots/a/d/file", "/.snapshots/b/e/file");
        assert_listed(&["/e/file", b, a]);
        shell(&pool, "rm e/file");
        eventually("the file is gone", || pool.status()["damaged_file_count"] == 2);
        assert_listed(&[b, a]);
        pool.command("snapshot restore").args(["a", "/d/file", "--to", "/clone"]).succeeds();
        assert_listed(&["/clone", b, a]);

        pool.command("status").exits(2).says("until they are deleted");
        pool.unmount();
        twillfs("status").args(&pool.disks).exits(2).says(a);
        let lost = "Not saved: /.snapshots/a/d/file";
        twillfs("extract --snapshot a --to out").args(&pool.disks).exits(2).says(lost);
        pool.mount("");
        shell(&pool, "rm clone");
        pool.command("snapshot delete").args(["a", "b"]).succeeds();
        pool.await_state("healthy");
    });
}

#[test]
fn an_event_says_that_the_damage_is_in_a_snapshot_or_a_clone() {
    sandboxed(|| {
        let here = std::env::current_dir().unwrap();
        let script = format!("#!/bin/sh\necho \"$TWILLFS_MESSAGE\" >>{}/told\n", here.display());
        fs::write("tell", script).unwrap();
        command("chmod").args(["+x", "tell"]).succeeds();
        for (name, owner) in [("deleted", "a file in a snapshot"), ("cloned", "has been cloned")] {
            let pool = Pool::blank(name, &[DISK; 4]);
            pool.create("");
            pool.mount("");
            write_and_ruin(&pool, &pool.path("file"));
            pool.mount("-o on-event=./tell");
            take(&pool, "a");
            // Truncating hands the blocks over at once, where deleting waits for the kernel.
            shell(&pool, "truncate -s 0 file; sync file");
            if name == "cloned" {
                pool.command("snapshot restore").args(["a", "file", "--to", "clone"]).succeeds();
            }
            pool.command("scrub").exits(2).says("/.snapshots/a/file");
            eventually("the event is told", || {
                fs::read_to_string("told").is_ok_and(|told| told.contains(owner))
            });
        }
    });
}
