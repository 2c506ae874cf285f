//! Getting files back from a snapshot: by `restore`, by `cp` and by `extract`.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use serde_json::json;

use crate::common::*;
use crate::snapshots::{shell, take};
use crate::support::*;

const VARIED: &str =
    "mkdir -p tree/sub; cd tree; head -c 300001 /dev/urandom >data; ln data sub/twin
    echo x >sparse; truncate -s 1T sparse; echo y >>sparse; ln -s ../nowhere link; mknod null c 1 3
    mkfifo fifo; cp /bin/true program; chown -h 7:8 program link; chmod 6755 program
    setcap cap_net_raw+p program; setfattr -n user.a -v 1 data; setfacl -m u:9:r data
    setfacl -dm u:9:rx sub; touch -hd 2001-01-01 . sub link data";

fn describe(pool: &Pool, directory: &str) -> String {
    let facts = "find . | sort | xargs stat -c '%N %F %a %u:%g %h %s %b %y %t:%T'
        find . | sort | xargs getfattr -hdm- -ehex; cksum data; head -c2 sparse; tail -c2 sparse";
    shell(pool, &format!("cd {directory}; {facts}"))
}

#[test]
fn restore_brings_a_tree_back_as_it_was() {
    sandboxed(|| {
        let pool = Pool::mounted();
        shell(&pool, VARIED);
        let before = describe(&pool, "tree");
        take(&pool, "a");
        let restore = |words: &str| {
            let mut command = pool.command("snapshot restore");
            command.arg("a").args(words.split(' '));
            command
        };
        restore("/tree").is_refused("overwrites nothing");
        // The kernel now knows that both names are absent, and has the listings.
        shell(&pool, "rm -r tree; mkdir acl; setfacl -dm u:5:rwx acl; ls . acl; ! ls tree acl/x");
        restore("tree").succeeds().says("Restored 9 files");
        restore("/ --to /acl/x/y").succeeds();
        assert_eq!(shell(&pool, "ls -A . acl | xargs; stat -c %h ."), ".: acl tree acl: x\n4\n");
        assert_eq!(describe(&pool, "tree"), before);
        assert_eq!(describe(&pool, "acl/x/y/tree"), before);
        assert!(pool.status()["clones"]["saved_bytes"].as_u64().unwrap() >= 2 * 299_008);

        restore("/").is_refused("--to");
        restore("/absent").is_refused("the snapshot has no /absent");
        restore("/tree --to ../out").is_refused("`..`");
        restore("/tree --to /tree/link/x").is_refused("symlink");
        restore("/tree --to /.snapshots/b").is_refused("among the snapshots");
        restore("/tree --to").arg(pool.path("new")).is_refused("--to /new");

        shell(&pool, "echo live >tree/data");
        pool.unmount();
        let extract = |words: &str| twillfs(words).args(&pool.disks).finish();
        assert_eq!(extract("extract --to now").says("also has 1 snapshot").code, Some(0));
        assert_eq!(extract("extract --to then --snapshot a --path tree").code, Some(0));
        assert_eq!(extract("extract --to none --snapshot b").says("no snapshot").code, Some(3));
        assert_holds("now/tree/data".as_ref(), b"live\n");
        assert_holds("then/tree/data".as_ref(), &fs::read("now/acl/x/y/tree/data").unwrap());
        assert!(!fs::exists("now/.snapshots").unwrap());
        assert_eq!(fs::metadata("then/tree/sub/twin").unwrap().nlink(), 2);
    });
}

#[test]
fn a_restore_that_is_interrupted_or_lacks_room_leaves_nothing() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(64); 4], "");
        // Attributes are copied, so each file takes room in the index.
        fs::create_dir(pool.path("tree")).unwrap();
        for number in 0..100 {
            let path = pool.path(format!("tree/{number}"));
            fs::write(&path, "").unwrap();
            rustix::fs::setxattr(path, "user.a", &[1; 8000], rustix::fs::XattrFlags::empty())
                .unwrap();
        }
        take(&pool, "a");
        let restore = |from: &str, to: &str| {
            let mut command = pool.command("snapshot restore");
            command.args(["a", from, "--to", to]);
            command
        };
        let names = || shell(&pool, "ls -A | xargs");

        // So many missing directories take far longer than it takes to notice that it has begun.
        let mut long = restore("/tree", &"d/".repeat(3000));
        let mut child = long.stdout(Stdio::null()).spawn().unwrap();
        while fs::read_dir(&pool.mountpoint).unwrap().count() == 1 {}
        let daemon = pool.daemon();
        stop(daemon);
        child.kill().unwrap();
        child.wait().unwrap();
        signal(daemon, rustix::process::Signal::CONT);
        eventually("the restore is over", || !names().contains("unfinished"));
        if pool.path("d").exists() {
            // It was quicker than the test, and so must be whole.
            assert_eq!(shell(&pool, "find d -type f -printf x; rm -r d").len(), 100);
        }

        Large::fill(pool.path("filler"));
        let attempt = |number: usize| restore("/tree", &format!("/{number}")).finish();
        let failed =
            (0..200).map(|number| (number, attempt(number))).find(|(_, it)| it.code != Some(0));
        let (number, refused) = failed.unwrap();
        refused.says("the pool is full");
        assert!(!pool.path(number.to_string()).exists() && !names().contains("unfinished"));
    });
}

#[test]
fn plain_cp_shares_blocks_and_keeps_holes() {
    sandboxed(|| {
        let pool = Pool::mounted();
        // Older releases of cp never ask the filesystem to copy.
        let version = shell(&pool, "cp --version | grep -Eom1 '[0-9]+' | head -1");
        if version.trim().parse::<u32>().unwrap() < 9 {
            return skip("coreutils 9");
        }
        let contents = noise(1, 8 * MIB);
        write_synced(&pool.path("file"), &contents);
        shell(&pool, "cp file copy; truncate -s 1G file");
        take(&pool, "a");
        shell(&pool, "cp .snapshots/a/copy again");
        // Given a sparse file, cp 9.1 reads and writes it.
        let (from, to) =
            (File::open(pool.path(".snapshots/a/file")), File::create(pool.path("sparse")));
        let (from, to) = (from.unwrap(), to.unwrap());
        while rustix::fs::copy_file_range(&from, None, &to, None, 1 << 30).unwrap() > 0 {}
        to.sync_all().unwrap();
        drop((from, to));
        let clones = json!({"shared_bytes": 8 * MIB, "saved_bytes": 24 * MIB});
        assert_eq!(pool.status()["clones"], clones);
        pool.command("status").succeeds().says("8.0 MiB shared, which saves 24.0 MiB");
        let sizes = shell(&pool, "cp .snapshots/a/file holes; stat -c '%s %b' sparse holes");
        assert_eq!(sizes, "1073741824 16384\n".repeat(2));

        shell(&pool, "echo new | dd of=copy conv=notrunc; rm file");
        pool.remount();
        assert_holds(&pool.path("again"), &contents);
        shell(&pool, "cmp again .snapshots/a/copy; cmp -n 8M again sparse; cmp -i 4 again copy");
        assert_eq!(shell(&pool, "head -1 copy"), "new\n");
    });
}
