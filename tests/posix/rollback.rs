//! `snapshot rollback`, and a pool that is set to be a replica.

use std::fs::File;
use std::io::Write;

use crate::common::*;
use crate::support::*;

const SURVEY: &str = "find . -printf '%p %i %y %m %n %s %T@ %C@ %l\\n' -type f -exec md5sum {} + | sort; \
                      getfattr -hRd . | sort; lsattr -R . 2>/dev/null | sort || true";

fn roll_back(pool: &Pool, name: &str) -> std::process::Command {
    let mut command = pool.command("snapshot rollback");
    command.arg(name);
    command
}

#[test]
fn a_rollback_shows_through_the_cache_keeps_what_was_there_and_can_be_undone() {
    on_pool(|pool| {
        Files::write(pool.path("files"), 1);
        shell(
            pool,
            "mkdir -p a/b; ln files/100-bytes a/link; ln -s b a/symlink; setfattr -n user.x -v 1 a",
        );
        pool.command("snapshot create").arg("good").succeeds();
        let good = shell(pool, SURVEY);
        roll_back(pool, "good").succeeds().says("already");

        shell(
            pool,
            "echo spoiled | tee files/4097-bytes new; mv a/b .; chmod 700 files; chattr +i new",
        );
        let spoiled = shell(pool, &format!("rm -r a files/1048576-bytes; {SURVEY}"));
        let map = open(pool.path("files/1-bytes"));
        roll_back(pool, "good").is_refused("open for reading and writing");
        drop(map);
        let said =
            roll_back(pool, "good/").succeeds().says("in the snapshot before-rollback-").stdout;
        let keeper = said.trim_end_matches(['.', '\n']).rsplit(' ').next().unwrap();
        for _ in 0..2 {
            assert_eq!(shell(pool, SURVEY), good);
            assert_eq!(shell(pool, "ls .snapshots"), format!("{keeper}\ngood\n"));
            remount(pool);
        }
        roll_back(pool, keeper).succeeds();
        assert_eq!(shell(pool, SURVEY), spoiled);
        roll_back(pool, "nothing").is_refused("no snapshot named");
        pool.command("scrub").succeeds();
    });
}

#[test]
fn a_replica_refuses_every_program_and_still_receives() {
    sandboxed(|| {
        let (source, replica) =
            (Pool::mounted(), Pool::blank("replica", &[Backing::Memory(32); 3]));
        replica.create("--code xor");
        replica.mount("");
        let replicate = |name: &str| {
            shell(
                &source,
                &format!("mkdir -p folder; echo {name} >file; setfattr -n user.x -v 1 file"),
            );
            source.command("snapshot create").arg(name).succeeds();
            source.command("replicate").arg(&replica.mountpoint).succeeds();
            assert_eq!(shell(&replica, "cat file"), format!("{name}\n"));
        };
        replicate("one");
        let mut early = File::options().append(true).open(replica.path("file")).unwrap();
        replica.command("set").arg("replica=on").succeeds();
        assert_eq!(errno(early.write(b"late")), libc::EROFS);
        drop(early);
        replica.remount();
        let changes = "echo >>file, echo >new, mkdir new, rmdir folder, rm file, mv file folder, ln file new, \
                       ln -s file new, chmod 0 file, touch file, truncate -s0 file, chattr +i file, \
                       setfattr -n user.y -v 1 file, setfattr -x user.x file, mkfifo new";
        for change in changes.split(", ") {
            let said = shell(&replica, &format!("! {{ {change}; }} 2>&1"));
            assert!(said.contains("Read-only file system"), "{change}: {said}");
        }
        replica
            .command("snapshot restore")
            .args(["one", "file", "--to", "new"])
            .is_refused("read-only");
        replicate("two");
        replica.command("snapshot create").arg("own").succeeds();
        replica.command("snapshot delete").arg("one").succeeds();
        replica.command("set").arg("replica=maybe").exits(3).says("replica=on");
        replica.command("set").arg("Replica=OFF").succeeds();
        shell(&replica, "echo taken over >file");
        assert!(!replica.status()["features"].to_string().contains("read-only"));
    });
}

#[test]
fn a_pool_that_has_never_had_a_file_takes_new_ones_after_a_rollback() {
    sandboxed(|| {
        let pool = Pool::mounted();
        pool.command("snapshot create").arg("empty").succeeds();
        chmod(&pool.mountpoint, 0o700);
        roll_back(&pool, "empty").succeeds();
        shell(&pool, "touch a b c");
        pool.remount();
        assert_eq!(shell(&pool, "stat -c '%i %a' . *"), "1 755\n2 644\n3 644\n4 644\n");
    });
}

#[test]
fn the_next_stream_has_the_bytes_that_a_truncation_had_hidden() {
    sandboxed(|| {
        let (source, replica) =
            (Pool::mounted(), Pool::blank("replica", &[Backing::Memory(32); 3]));
        replica.create("--code xor");
        replica.mount("");
        let contents = noise(1, 100_000);
        write_synced(&source.path("file"), &contents);
        source.command("snapshot create").arg("long").succeeds();
        shell(&source, "truncate --size 70000 file");
        source.command("snapshot create").arg("short").succeeds();
        roll_back(&source, "long").succeeds();
        source.command("snapshot create").arg("again").succeeds();
        for words in [&["short"][..], &["again", "--since", "short"]] {
            source.command("send").args(words).stdout(File::create("stream").unwrap()).succeeds();
            replica.command("receive").stdin(File::open("stream").unwrap()).succeeds();
        }
        assert_holds(&replica.path("file"), &contents);
    });
}
