//! Getting files out with no FUSE and no root.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use rustix::fs::XattrFlags;

use crate::common::*;
use crate::support::*;

const USER: u32 = 65534;

/// One of everything, in `source`.
const TREE: &str = r#"
    mkdir -p source/deep/er source/locked && cd source
    seq 300000 >deep/er/text && ln deep/er/text hard && echo tiny >"$(printf 'odd\n\377')"
    ln -s /etc/passwd absolute && ln -s ../../nowhere deep/dangling && mkfifo fifo
    echo data | dd of=sparse bs=1M seek=200 status=none && truncate -s 300M sparse
    echo secret >locked/file && chmod 400 locked/file && chmod 500 locked && chmod 4711 hard
    find . -exec touch -h -d '2001-02-03 04:05:06.123456789' {} +
"#;

fn pool_with_tree() -> Pool {
    let pool = Pool::mounted();
    command("sh").args(["-ec", TREE]).succeeds();
    for path in ["source/hard", "source/deep"] {
        rustix::fs::setxattr(path, "user.note", b"\0\xff", XattrFlags::empty()).unwrap();
    }
    command("chown").args(["-hR", "65534:65534", "source"]).succeeds();
    command("chmod").args(["4711", "source/hard"]).succeeds();
    command("rsync").args(["-aHXS", "source/"]).arg(&pool.mountpoint).succeeds();
    pool.unmount();
    pool
}

pub fn extract(pool: &Pool, flags: &str) -> std::process::Command {
    let mut command = twillfs(&format!("extract {flags}"));
    command.args(&pool.disks);
    command
}

#[track_caller]
fn assert_same(original: &str, copy: &str) {
    let flags = ["-aHX", "--checksum", "--modify-window=-1", "--delete", "--dry-run", "-i"];
    assert_eq!(command("rsync").args(flags).args([original, copy]).succeeds().stdout, "");
}

#[test]
fn everything_comes_out_without_two_disks_root_or_fuse() {
    sandboxed(|| {
        let pool = pool_with_tree();
        pool.unplug(0);
        pool.unplug(3);
        fs::create_dir("out").unwrap();
        command("chown").args(["-R", "65534:65534", "out"]).args(media(&pool)).succeeds();
        command("mount").args(["--bind", "/dev/null", "/dev/fuse"]).succeeds();
        let before = snapshot(&media(&pool));
        twillfs_as(USER, "extract --to out").args(&pool.disks).succeeds();
        assert_same("source/", "out");
        assert!(fs::metadata("out/sparse").unwrap().blocks() < 4096);
        extract(&pool, "--to by/root").succeeds();
        assert_same("source/", "by/root");
        assert_eq!(snapshot(&media(&pool)), before);
    });
}

#[test]
fn one_path_comes_out_and_nothing_lands_outside_the_destination() {
    sandboxed(|| {
        let pool = pool_with_tree();
        extract(&pool, "--to out --path deep").succeeds();
        assert_eq!(fs::read_dir("out").unwrap().count(), 1);
        assert_same("source/deep/", "out/deep");
        extract(&pool, "--to out --path /locked/file").succeeds();
        assert_holds(Path::new("out/locked/file"), b"secret\n");

        fs::create_dir("outside").unwrap();
        fs::create_dir("linked").unwrap();
        symlink("../outside", "linked/deep").unwrap();
        symlink("../outside/hard", "linked/hard").unwrap();
        for (flags, cause) in [
            ("--to out", "not empty"),
            ("--to out --path deep", "overwrites nothing"),
            ("--to out --path ../outside", "`..`"),
            ("--to out --path nowhere", "has no /nowhere"),
            ("--to pool/d1/out", "inside the pool's disk"),
            ("--to linked --path deep/er/text", "cannot make a directory"),
            ("--to linked --path hard", "overwrites nothing"),
        ] {
            extract(&pool, flags).is_refused(cause);
        }
        assert!(is_empty(Path::new("outside")));
    });
}

#[test]
fn past_the_tolerance_what_is_left_is_saved_and_the_rest_is_listed() {
    sandboxed(|| {
        let pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        pool.unmount();
        [0, 1, 2].iter().for_each(|&disk| pool.unplug(disk));
        let listing = extract(&pool, "--to out").exits(2).stdout;
        let mut saved = 0;
        for (name, contents) in &files.contents {
            let copy = Path::new("out/files").join(name);
            assert_ne!(copy.exists(), listing.contains(&format!("Not saved: /files/{name} ")));
            if copy.exists() {
                assert_holds(&copy, contents);
                saved += 1;
            }
        }
        assert!((3..files.contents.len()).contains(&saved), "{listing}");

        // The last copy of the metadata goes.
        pool.unplug(4);
        extract(&pool, "--to nothing").exits(2).says("too many disks");
        twillfs("status").args(&pool.disks).exits(2).says("Too many disks are gone");
    });
}

/// Spoils each page that holds `text`, in every copy of the index.
pub fn ruin_index_pages_with(pool: &Pool, text: &str) {
    let mut ruined = 0;
    for index in media(pool).iter().map(|disk| disk.join("index")).filter(|path| path.exists()) {
        for (number, page) in fs::read(&index).unwrap().chunks(BLOCK).enumerate() {
            if String::from_utf8_lossy(page).contains(text) {
                rot_range(&index, (number * BLOCK) as u64, BLOCK as u64);
                ruined += 1;
            }
        }
    }
    assert!(ruined > 0, "the index does not hold {text}");
}

#[test]
fn damage_in_the_middle_of_a_directory_costs_only_the_names_in_it() {
    sandboxed(|| {
        let pool = Pool::mounted();
        fs::create_dir(pool.path("many")).unwrap();
        for number in 0..3000 {
            fs::write(pool.path("many").join(format!("<{number:04}>").repeat(16)), "").unwrap();
        }
        let listing = fs::read_dir(pool.path("many")).unwrap();
        let names: Vec<_> = listing.map(|entry| entry.unwrap().file_name()).collect();
        pool.unmount();
        // The whole name may lie across two pages, but not each repeat of its number.
        ruin_index_pages_with(&pool, &names[1000].to_str().unwrap()[..6]);
        extract(&pool, "--to out").exits(2).says("Not saved: /many (some of its entries");
        let is_lost = |&at: &usize| !Path::new("out/many").join(&names[at]).exists();
        let lost: Vec<usize> = (0..names.len()).filter(is_lost).collect();
        assert!(lost.contains(&1000) && lost.iter().all(|at| at.abs_diff(1000) < 400), "{lost:?}");
    });
}

#[test]
fn attributes_that_cannot_be_read_are_no_success() {
    sandboxed(|| {
        let pool = Pool::mounted();
        // Enough that those in the middle share their part of the index with nothing else.
        for number in 0..200 {
            let (path, value) = (pool.path(number.to_string()), format!("<{number}>").repeat(200));
            fs::write(&path, "kept").unwrap();
            rustix::fs::setxattr(path, "user.note", value.as_bytes(), XattrFlags::empty()).unwrap();
        }
        pool.unmount();
        ruin_index_pages_with(&pool, "<100><100>");
        extract(&pool, "--to out").exits(2).says("damaged in the pool").says("Extracted 200 files");
        assert_holds(Path::new("out/100"), b"kept");
    });
}
