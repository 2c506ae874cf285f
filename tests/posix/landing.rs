//! What the programs on a replica see of a snapshot that lands under them.

use std::fs::{self, File};
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::common::*;
use crate::support::*;

fn small_pool(name: &str) -> Pool {
    let pool = Pool::blank(name, &[Backing::Memory(64); 3]);
    pool.create("--code xor");
    pool.mount("-o allow_other");
    pool
}

fn replicate(source: &Pool, name: &str, target: &Pool) {
    source.command("snapshot create").arg(name).succeeds();
    source.command("replicate --rollback").arg(&target.mountpoint).succeeds();
}

#[test]
fn no_user_sees_anything_under_a_mode_that_it_never_had() {
    sandboxed(|| {
        let (source, replica) = (small_pool("source"), small_pool("replica"));
        let public = "mkdir home vault bulk; touch bulk/{1..2000}; echo public | tee conf acl moved home/old";
        let private = "echo secret | tee opened vault/old; chmod 600 opened; chmod 700 vault";
        shell(&source, &format!("{public}; {private}"));
        replicate(&source, "one", &replica);
        shell(&source, "chmod 700 home; chmod 600 conf; setfacl -m u:1001:- acl; mv moved home");
        shell(&source, "echo secret | tee conf acl home/{moved,old,new,secret}; touch bulk/*");
        shell(&source, "touch denied; setfacl -m u:1001:- denied; echo secret >denied");
        shell(&source, "echo public >opened; rm vault/old; chmod 755 opened vault");
        shell(&replica, "cat opened vault/old");

        let is_over = AtomicBool::new(false);
        let peek = |name: &str| {
            let path = replica.path(name);
            let names = || fs::read_dir(&path).into_iter().flatten().flatten();
            while !is_over.load(SeqCst) {
                let started = std::time::Instant::now();
                let has_seen = fs::read(&path).is_ok_and(|bytes| bytes.starts_with(b"secret"))
                    || names().any(|entry| entry.file_name() == "secret");
                // What was opened long before keeps its rights, as after a chmod.
                assert!(!has_seen || started.elapsed().as_millis() > 250, "{name}");
                std::thread::sleep(std::time::Duration::from_micros(200));
            }
        };
        std::thread::scope(|scope| {
            let names = [
                "conf",
                "acl",
                "moved",
                "home",
                "home/old",
                "home/new",
                "denied",
                "opened",
                "vault/old",
            ];
            for name in names {
                scope.spawn(|| as_user(ALICE, || peek(name)));
            }
            let sender = scope.spawn(|| replicate(&source, "two", &replica)).join();
            is_over.store(true, SeqCst);
            sender.unwrap();
        });
        assert_eq!(as_user(ALICE, || fs::read(replica.path("opened")).unwrap()), b"public\n");
    });
}

#[test]
fn a_descriptor_from_before_appends_at_the_new_end() {
    sandboxed(|| {
        let (source, replica) = (small_pool("source"), small_pool("replica"));
        shell(&source, "echo old >grown; echo old and longer >shrunk");
        replicate(&source, "one", &replica);
        let append = |name| File::options().append(true).open(replica.path(name)).unwrap();
        let logs = ["grown", "shrunk"].map(append);
        shell(&source, "echo new and longer >grown; echo new >shrunk");
        replicate(&source, "two", &replica);
        for mut log in logs {
            (0..2).for_each(|_| log.write_all(b"more\n").unwrap());
        }
        for _ in 0..2 {
            assert_holds(&replica.path("grown"), b"new and longer\nmore\nmore\n");
            assert_holds(&replica.path("shrunk"), b"new\nmore\nmore\n");
            remount(&replica);
        }
    });
}

#[test]
fn a_number_changes_hands_under_a_name_that_is_only_looked_at() {
    sandboxed(|| {
        let [first, heir, third] = ["first", "heir", "third"].map(small_pool);
        shell(&first, "mkdir -p deep/down");
        replicate(&first, "one", &heir);
        shell(&first, "mkdir deep/down/job; echo first try >deep/down/job/report");
        replicate(&first, "two", &third);
        shell(&heir, "mkdir deep/down/job; echo second try >deep/down/job/report");
        let (report, is_over) = ("deep/down/job/report", AtomicBool::new(false));
        assert_eq!(shell(&heir, "ls -iR"), shell(&third, "ls -iR"));
        replicate(&heir, "three", &first);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    let _ = fs::metadata(third.path(report));
                }
            });
            let sent = first.command("replicate --rollback").arg(&third.mountpoint).finish();
            is_over.store(true, SeqCst);
            assert_eq!(sent.code, Some(0), "{sent:?}");
        });
        assert_holds(&third.path(report), b"second try\n");
    });
}
