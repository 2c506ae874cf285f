//! Running out of room: it costs no copy, wedges nothing, comes back, and `status` explains it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, XattrFlags, fallocate};
use serde_json::Value;

use crate::common::*;
use crate::support::*;

const TINY: Backing = Backing::Memory(16);

/// False for ENOSPC, which is the only error allowed.
#[track_caller]
fn fits<T, E: Into<io::Error>>(result: Result<T, E>) -> bool {
    match result.map_err(Into::into) {
        Err(error) if error.kind() == ErrorKind::StorageFull => false,
        result => result.map(|_| true).unwrap(),
    }
}

fn tag(path: &Path, name: &str, length: usize) -> bool {
    fits(rustix::fs::setxattr(path, name, &vec![7; length], XattrFlags::empty()))
}

/// Makes up to `most` empty files with an attribute each, and returns those that got it.
pub fn add_tagged(pool: &Pool, prefix: &str, most: usize, length: usize) -> Vec<PathBuf> {
    let paths = (0..most).map(|number| pool.path(format!("{prefix}{number}")));
    paths.take_while(|path| fits(File::create(path)) && tag(path, "user.a", length)).collect()
}

/// Writes until not one more block is taken, and returns the length.
pub fn fill_to_the_brim(path: PathBuf) -> u64 {
    let mut file = File::create(path).unwrap();
    for chunk in [noise(1, MIB), noise(2, BLOCK)] {
        while fits(file.write_all(&chunk)) {}
    }
    file.sync_all().unwrap();
    file.metadata().unwrap().len()
}

fn holders(pool: &Pool) -> Vec<usize> {
    let status = pool.status();
    (0..pool.disks.len()).filter(|&disk| status["disks"][disk]["holds_metadata"] == true).collect()
}

/// Both forms of `status` give this reason and this command.
#[track_caller]
fn assert_refusal(pool: &Pool, cause: &str, reason: &str, command: &str) {
    let refusal = &pool.status()["refusal"];
    let command = format!("twillfs {}", command.replace("MNT", pool.mountpoint.to_str().unwrap()));
    assert_eq!((&refusal["cause"], &refusal["command"]), (&cause.into(), &command.as_str().into()));
    let told = refusal["reason"].as_str().unwrap();
    assert!(told.contains(reason), "{told}");
    pool.command("status").finish().says(&format!("Writes are refused. {told}\n  {command}"));
}

#[track_caller]
fn assert_no_refusal(pool: &Pool) {
    assert_eq!(pool.status().get("refusal"), Some(&Value::Null));
    assert!(!pool.command("status").finish().stdout.contains("refused"));
}

#[test]
fn disks_that_others_fill_keep_the_metadata_until_it_has_moved() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 6], "");
        let mut paths = add_tagged(&pool, "old", 100, 30_000);
        let first = holders(&pool);
        first[..2].iter().for_each(|&disk| _ = fill_to_the_brim(pool.medium(disk).join("foreign")));
        for round in 0..8 {
            paths.extend(add_tagged(&pool, &format!("new{round}-"), 5, 30_000));
            File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
            assert!(holders(&pool).len() >= 3);
        }
        assert_eq!(paths.len(), 140);
        check_without(&pool, &holders(&pool)[..2], || {
            for path in &paths {
                assert_eq!(rustix::fs::getxattr(path, "user.a", &mut [0; 30_000]), Ok(30_000));
            }
        });
    });
}

#[test]
fn small_changes_all_over_a_full_index_leave_the_pool_writable() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 6], "");
        let paths = add_tagged(&pool, "file", 1600, 5000);
        assert_eq!(paths.len(), 1600);
        fill_to_the_brim(pool.path("data"));
        assert!(paths.iter().step_by(8).filter(|path| tag(path, "user.b", 1200)).count() > 20);
        pool.remount();
        fs::remove_file(&paths[1]).unwrap();
        pool.command("scrub").succeeds();
        assert_eq!(holders(&pool).len(), 3);
    });
}

#[test]
fn a_pool_that_was_full_of_metadata_takes_as_much_as_when_new() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 6], "");
        let when_new = fill_to_the_brim(pool.path("data"));
        fs::remove_file(pool.path("data")).unwrap();
        assert!(add_tagged(&pool, "file", usize::MAX, 60_000).len() > 200);
        let first = pool.disks[holders(&pool)[0]].display();
        let command = format!("replace MNT {first} NEW");
        assert_refusal(&pool, "metadata-full", &format!("no room to grow on {first}"), &command);
        empty_out(&pool.mountpoint);
        assert_no_refusal(&pool);
        let taken = fill_to_the_brim(pool.path("data"));
        assert!(taken >= when_new / 100 * 98, "{taken} of {when_new}");
    });
}

#[test]
fn a_half_empty_pool_packs_its_bands_for_the_index() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 6], "");
        let (path, contents) = (|n: u64| pool.path(n.to_string()), |n| noise(n, 24 * BLOCK));
        let count = (0..).take_while(|&n| fits(fs::write(path(n), contents(n)))).count() as u64;
        (0..count).step_by(2).for_each(|n| fs::remove_file(path(n)).unwrap());
        assert_eq!(add_tagged(&pool, "tagged", 150, 30_000).len(), 150);
        fs::create_dir(pool.path("directory")).unwrap();
        check_without(&pool, &[0, 3], || {
            (1..count).step_by(2).for_each(|n| assert_holds(&path(n), &contents(n)));
        });
    });
}

#[test]
fn a_full_pool_refuses_a_fallocate_whole_and_honours_an_earlier_one() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 6], "");
        let (old, new) = (noise(3, 100_000), noise(4, MIB));
        write_synced(&pool.path("kept"), &old);
        write_synced(&pool.path("reserved"), b"hello\n");
        let open = |name| File::options().write(true).open(pool.path(name)).unwrap();
        fallocate(open("reserved"), FallocateFlags::empty(), 0, MIB as u64).unwrap();
        fill_to_the_brim(pool.path("data"));
        for length in [200_000, 8 << 20] {
            assert!(!fits(fallocate(open("kept"), FallocateFlags::ZERO_RANGE, 0, length)));
        }
        open("reserved").write_all_at(&new[..BLOCK], 0).unwrap();
        open("reserved").write_all_at(&new[BLOCK..], BLOCK as u64).unwrap();
        pool.remount();
        assert_holds(&pool.path("kept"), &old);
        assert_holds(&pool.path("reserved"), &new);
    });
}

#[test]
fn a_full_pool_shows_no_space_and_takes_a_deleted_file_again_at_once() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 6], "");
        assert_no_refusal(&pool);
        let full_mib = fill_to_the_brim(pool.path("data")) >> 20;
        assert_eq!(pool.available_bytes(), 0);
        assert_refusal(&pool, "full", "Delete files, or add disks", "add MNT NEW");
        fs::remove_file(pool.path("data")).unwrap();
        Large::write(pool.path("data"), full_mib - 2).verify();
        assert_no_refusal(&pool);
    });
}

#[test]
fn status_says_when_commits_wait_for_a_disk() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 3], "");
        write_synced(&pool.path("file"), b"");
        pool.remount();
        // With holes, overwriting needs room, as it does on a filesystem that copies on write.
        let journal = File::options().write(true).open(pool.medium(0).join("journal")).unwrap();
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&journal, punch, 0, 1 << 30).unwrap();
        fill_to_the_brim(pool.medium(0).join("foreign"));
        let file = File::options().write(true).open(pool.path("file")).unwrap();
        file.set_len(1).unwrap();
        assert!(!fits(file.sync_all()));
        assert_refusal(&pool, "stalled", "Changes wait", "add MNT NEW");
        assert_eq!(holders(&pool).len(), 3);
        fs::remove_file(pool.medium(0).join("foreign")).unwrap();
        file.sync_all().unwrap();
        assert_no_refusal(&pool);
    });
}

#[test]
fn status_says_when_a_pool_is_sealed_read_only_or_short_of_disks() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 9], "--code grid:2x2");
        pool.command("seal").succeeds();
        assert_refusal(&pool, "sealed", "The pool is sealed", "unseal MNT");
        pool.command("unseal").succeeds();
        assert_no_refusal(&pool);
        pool.unmount();
        pool.mount("-o ro");
        assert_refusal(&pool, "read-only", "mounted read-only", "unmount MNT");
        pool.unmount();
        (2..9).for_each(|disk| pool.unplug(disk));
        let status = twillfs("status --json").args(&pool.disks).exits(2).json();
        assert_eq!(status["refusal"]["cause"], "unavailable");
    });
}
