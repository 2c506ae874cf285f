//! Bad input gets one message, exit 3 and no change; odd but good input works.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use crate::common::*;
use crate::support::*;

fn make(directories: &str) {
    directories.split(' ').for_each(|name| fs::create_dir_all(name).unwrap());
}

#[track_caller]
fn assert_refused(watched: &[PathBuf], cases: &[(&str, &str)]) {
    let before = snapshot(watched);
    for (words, cause) in cases {
        print!("{words}\n    {}", twillfs(words).is_refused(cause).stderr);
        assert_eq!(snapshot(watched), before, "after {words}");
    }
}

#[test]
fn create_refuses_what_cannot_be_a_pool() {
    sandboxed(|| {
        make("a/inner b c d e used x y z bound tiny");
        fs::write("used/file", "mine").unwrap();
        symlink("b", "link").unwrap();
        command("mount").args(["--bind", "b", "bound"]).succeeds();
        command("mount").args(["-t", "tmpfs", "-o", "size=64k", "tiny", "tiny"]).succeeds();
        twillfs("create x y z").succeeds().says("share a device");
        let cases = [
            ("create b c nowhere", "nowhere does not exist"),
            ("create b c used/file", "not a directory"),
            ("create b c used", "used is not empty"),
            ("create b c b/", "listed twice"),
            ("create b c link", "listed twice"),
            ("create b c bound", "the same directory"),
            ("create a b a/inner", "is inside"),
            ("create b c", "evenodd"),
            ("create b c x", "already belongs to a twillfs pool"),
            ("create b c tiny", "free and needs"),
            ("create --code nonsense b c d", "nonsense"),
            ("create --code xcode b c d e", "xcode"),
            ("create --parity 4 b c d e", "it takes 5 to 128 disks"),
            ("create --parity 7 b c d e", "from 1 to 6"),
            ("create --parity 1 --code rdp b c d e", "leave out"),
            ("create --superparity live b c d e", "no superparity disk"),
        ];
        assert_refused(&[".".into()], &cases);
    });
}

#[test]
fn mount_refuses_what_is_not_one_pool() {
    sandboxed(|| {
        make("a b c d x y z empty mnt other");
        twillfs("create a b c d").succeeds();
        twillfs("create x y z").succeeds();
        copy_tree(Path::new("a"), Path::new("clone"));
        let cases = [
            ("mount mnt", "DIR... MNT"),
            ("mount a b c d nowhere", "nowhere does not exist"),
            ("mount empty nowhere mnt", "no pool was found"),
            ("mount a b a/ mnt", "listed twice"),
            ("mount a b c d .", "under the mountpoint"),
            ("mount a b c d", "name the mountpoint last"),
            ("mount a b c d d", "both a disk and the mountpoint"),
            ("mount a b c x mnt", "x belongs to another pool"),
            ("mount a b c d clone mnt", "clone"),
            ("mount -o bogus a mnt", "no mount option `bogus`"),
            ("mount -o wait=soon a mnt", "seconds"),
            ("mount -o on-event=nowhere a mnt", "no program"),
            ("unmount mnt", "no pool is mounted"),
            ("sync mnt", "no pool is mounted"),
            ("status mnt", "no pool is mounted"),
            ("scrub nowhere", "no pool is mounted"),
        ];
        assert_refused(&[".".into()], &cases);

        twillfs("mount a mnt").succeeds();
        make("mnt/within");
        let cases = [
            ("mount a b c d other", "already mounted at"),
            ("mount -o ro a b c d other", "already mounted at"),
            ("mount x y z mnt", "already mounted at"),
            ("extract a b c d --to other", "already mounted at"),
            ("add mnt x", "already belongs"),
            ("add mnt a", "already belongs"),
            ("add mnt mnt/within", "under the mountpoint"),
            ("replace mnt x empty", "not a disk of this pool"),
            ("replace mnt a nowhere", "does not exist"),
            ("online mnt x", "another pool"),
            ("online mnt clone", "clone"),
            ("online mnt empty", "no twillfs label"),
            ("offline mnt empty", "not a disk of this pool"),
            ("remove mnt empty", "not a disk of this pool"),
            ("restripe mnt --code xcode", "xcode"),
            ("status mnt/nowhere", "name its mountpoint"),
            ("unmount mnt/within", "name its mountpoint"),
            ("restripe mnt/within", "name its mountpoint"),
            ("remove mnt a:b", "not a disk of this pool"),
            ("seal mnt", "only a grid pool"),
            ("unseal mnt", "only a grid pool"),
            ("cancel mnt scrub", "no scrub is running"),
        ];
        assert_refused(&["x", "y", "z", "empty", "other", "clone"].map(PathBuf::from), &cases);
        twillfs("status mnt").succeeds();

        twillfs("mount -o ro x other").succeeds();
        assert_refused(&["x".into()], &[("mount -o ro y empty", "already mounted at")]);
    });
}

#[test]
fn every_way_of_taking_in_a_disk_warns_of_a_shared_device() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        make("pool/d0/a pool/d0/b pool/d1/c pool/d1/d pool/d2/e pool/d2/f pool/d2/g pool/d3/h");
        let warns = |words: &str, sharing: &[&str]| {
            let stderr = twillfs(words).current_dir("pool").succeeds().stderr;
            let home = format!("{}/", pool.mountpoint.parent().unwrap().display());
            let expected = format!(
                "twillfs: warning: {} share a device, so one failure loses them all; give each a \
                 disk of its own\n",
                sharing.join(", ")
            );
            assert_eq!(stderr.replace(&home, ""), if sharing.is_empty() { "" } else { &expected });
        };
        warns("create d0/a d0/b d1/c", &["d0/a", "d0/b"]);
        twillfs("mount pool/d0/a pool/mnt").succeeds();
        warns("replace mnt d0/b d1/d", &["d1/d", "d1/c"]);
        warns("add mnt d2/e", &[]);
        // The disk that leaves is not one to share with.
        warns("replace mnt d2/e d2/f", &[]);
        warns("add mnt d2/g", &["d2/f", "d2/g"]);
        warns("replace mnt d2/g d3/h", &[]);
    });
}

#[test]
fn a_disk_that_nobody_mounted_is_pointed_out() {
    sandboxed(|| {
        let is_on_root = fs::metadata(".").unwrap().dev() == fs::metadata("/").unwrap().dev();
        let check = |finished: Finished, name: &str| {
            let warning = format!("{name} is on the root filesystem");
            assert_eq!(finished.stderr.contains(&warning), is_on_root, "{finished:?}");
        };
        let pool = Pool::blank("pool", &[DISK; 4]);
        pool.unplug(2);
        check(pool.create(""), "pool/d2");
        pool.mount("");
        make("spare more");
        check(twillfs("replace pool/mnt pool/d2 spare").succeeds(), "spare");
        check(twillfs("add pool/mnt more").succeeds(), "more");
    });
}

#[test]
fn a_newer_format_is_refused() {
    sandboxed(|| {
        make("a b c mnt");
        twillfs("create a b c").succeeds();
        for copy in ["b/twillfs.label.0", "b/twillfs.label.1"] {
            fs::write(copy, with_next_version(fs::read(copy).unwrap())).unwrap();
        }
        let cases = ["mount a b c mnt", "mount a mnt", "scrub a b c", "extract a b c --to out"];
        assert_refused(&[".".into()], &cases.map(|words| (words, "newer twillfs")));
    });
}

fn with_next_version(mut label: Vec<u8>) -> Vec<u8> {
    let end = 32 + u32::from_le_bytes(label[20..24].try_into().unwrap()) as usize;
    label[16] += 1;
    let checksum = xxhash_rust::xxh3::xxh3_64(&label[16..end]);
    label[8..16].copy_from_slice(&checksum.to_le_bytes());
    label
}

#[test]
fn without_fuse_the_message_names_the_remedy() {
    sandboxed(|| {
        make("a b c mnt dev");
        twillfs("create a b c").succeeds();
        fs::write("dev/null", "").unwrap();
        command("mount").args(["--bind", "/dev/null", "dev/null"]).succeeds();
        command("mount").args(["--rbind", "dev", "/dev"]).succeeds();
        let cases = [("mount a b c mnt", "modprobe fuse"), ("demo", "modprobe fuse")];
        assert_refused(&["a", "b", "c"].map(PathBuf::from), &cases);
        twillfs("extract a b c --to out").succeeds();
    });
}

#[test]
fn wrong_arguments_exit_3() {
    let slips = [
        "",
        "frobnicate",
        "create",
        "status --json --prometheus x",
        "scrub --oldest 0 x",
        "scrub --limit fast x",
        "plan --disks many",
        "plan --disks 1000000000",
        "extract x",
    ];
    for words in slips {
        let finished = twillfs(words).exits(3);
        assert!(finished.stdout.is_empty() && !finished.stderr.is_empty(), "{finished:?}");
    }
}

#[test]
fn the_binary_describes_itself() {
    twillfs("--version").succeeds().says(env!("CARGO_PKG_VERSION"));
    for words in ["--help", "manual", "completions bash", "completions zsh", "completions fish"] {
        twillfs(words).succeeds().says("restripe");
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(twillfs(words).stdout(writer).succeeds().stderr, "", "into a closed pipe");
    }
}

#[test]
fn odd_paths_work_in_any_order_and_after_a_move() {
    sandboxed(|| {
        let names: [&[u8]; 5] = [b"a b", b"\xff\xfe", b"new\nline", b"-dash", b"m,n t\xff\\"];
        let [spaced, binary, broken, dashed, mountpoint] = names.map(OsStr::from_bytes);
        names.iter().for_each(|name| fs::create_dir(OsStr::from_bytes(name)).unwrap());
        make("real/lost+found slash new");
        symlink("real", "link").unwrap();
        symlink(mountpoint, "door").unwrap();
        let mut disks = [spaced, binary, broken, dashed, "link".as_ref(), "./slash//".as_ref()];
        twillfs("create --").args(disks).succeeds();
        twillfs("mount --").args(disks).arg("door/").succeeds();
        let files = Files::write(Path::new(mountpoint).join("files"), 1);
        twillfs("offline door").arg(binary).succeeds();
        twillfs("online door/.").arg(binary).succeeds();
        twillfs("replace door").arg(broken).arg("new/").succeeds();
        twillfs("unmount").arg(mountpoint).succeeds();

        fs::rename(spaced, "moved").unwrap();
        (disks[0], disks[2]) = ("moved".as_ref(), "new".as_ref());
        disks.reverse();
        assert_eq!(twillfs("mount --").args(disks).arg(mountpoint).succeeds().stderr, "");
        files.verify();
        let status = twillfs("status --json door").succeeds().json();
        let path = |disk: usize| status["disks"][disk]["path"].as_str().unwrap();
        assert!(path(0).ends_with("/moved") && path(1).ends_with(r"/\xff\xfe"), "{status}");
        twillfs("unmount door").succeeds();
    });
}
