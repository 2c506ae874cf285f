//! What `prune` must leave, and the commands that keep a snapshot or weigh its deletion.

use std::fs;

use crate::common::*;
use crate::snapshots::{shell, take};
use crate::support::*;

fn small_pool() -> Pool {
    Pool::mounted_on(&[Backing::Memory(64); 3], "--code xor")
}

fn names(pool: &Pool) -> String {
    shell(pool, "ls .snapshots | cut -c1-10 | xargs").trim_end().to_owned()
}

#[test]
fn dates_from_a_wrong_clock_are_reported_and_use_up_no_rule() {
    sandboxed(|| {
        let pool = small_pool();
        let night = |date: &str| {
            take(&pool, &format!("{date}T02-00-00Z"));
            pool.command("snapshot prune --keep-daily 2 --background").succeeds()
        };
        for date in ["2143-02-05", "2143-02-06", "2143-02-07", "2025-03-01", "2025-03-02"] {
            night(date).says("from the future, up to 2143");
        }
        night("2025-03-03").says("Kept 2143-02-07T02-00-00Z: it is dated in the future");
        assert_eq!(names(&pool), "2025-03-02 2025-03-03 2143-02-06 2143-02-07");
        pool.command("snapshot create").arg("own").succeeds().says("from the future");
        let future = ["2143-02-06T02-00-00Z", "2143-02-07T02-00-00Z"];
        pool.command("snapshot delete").args(future).succeeds();

        for date in ["1970-01-01", "1970-01-02", "1970-01-03"] {
            night(date).says("it is the newest snapshot").says("a clock was wrong");
        }
        assert_eq!(names(&pool), "1970-01-02 1970-01-03 2025-03-02 2025-03-03 own");
        night("2025-03-07");
        assert_eq!(night("2025-03-08").stderr, "");
        assert_eq!(names(&pool), "2025-03-07 2025-03-08 own");
    });
}

#[test]
fn a_renamed_or_locked_snapshot_outlives_the_rules() {
    sandboxed(|| {
        let pool = small_pool();
        let dates =
            ["2021-06-01", "2022-06-01", "2023-05-01", "2023-06-01", "2024-01-01", "2024-02-01"];
        let all = dates.map(|date| format!("{date}T00-00-00Z"));
        shell(&pool, "echo old >file");
        all.iter().for_each(|name| take(&pool, name));
        shell(&pool, "rm file; cat .snapshots/*/file; test ! -e .snapshots/mine");
        let rename = |old: &str, new: &str| {
            let mut command = pool.command("snapshot rename");
            command.args([old, new]);
            command
        };
        rename(&all[0], &all[1]).is_refused("already");
        rename(&all[0], "a/b").is_refused("slash");
        rename("absent", "b").is_refused("`absent`");
        rename(&all[0], "mine").succeeds();
        shell(&pool, &format!("grep old .snapshots/mine/file; test ! -e .snapshots/{}", all[0]));
        let lock = |length: &str| pool.command("snapshot lock").args([&all[1], length]).succeeds();
        let said = lock("6mo").says("is locked until").stdout;
        lock("1s").says("stays locked until").says(said.split([' ', '.']).nth(4).unwrap());
        pool.kill();
        pool.mount("");

        pool.command("snapshot prune --keep-last 2 --keep-yearly 2").succeeds().says("is locked");
        assert_eq!(names(&pool), "2022-06-01 2023-06-01 2024-01-01 2024-02-01 mine");
        rename(&all[1], "locked").succeeds();
        pool.command("snapshot delete").arg("locked").is_refused("locked until");
        rename("mine", &all[0]).succeeds().says("prune may delete");
    });
}

#[test]
fn a_dry_run_weighs_snapshots_together() {
    sandboxed(|| {
        let pool = small_pool();
        write_synced(&pool.path("in-all"), &noise(1, MIB));
        take(&pool, "a");
        write_synced(&pool.path("in-b-and-c"), &noise(2, 2 * MIB));
        take(&pool, "b");
        take(&pool, "c");
        shell(&pool, "rm in-*");
        let frees = |names: &str, size: &str| {
            let mut command = pool.command("snapshot delete --dry-run");
            command.args(names.split(' ')).succeeds().says(&format!("would free {size}."));
        };
        frees("a c", "0 B");
        frees("c b", "2.0 MiB");
        frees("a b c", "3.0 MiB");
        assert_eq!(names(&pool), "a b c");
        pool.command("snapshot delete").args(["b", "c"]).succeeds();
        assert_eq!(pool.status()["snapshots"]["held_bytes"], MIB);
    });
}

#[test]
fn names_and_paths_may_be_as_a_shell_completes_them() {
    sandboxed(|| {
        let (pool, other) = (small_pool(), Pool::blank("other", &[DISK; 3]));
        other.create("--code xor --compression on");
        other.mount("");
        take(&other, "monday");
        let own = pool.mountpoint.to_str().unwrap();
        shell(&pool, &format!("mkdir -p d there .{own}; echo 1 >d/f; echo 2 >.{own}/g; echo 3 >g"));
        pool.command("snapshot create").arg("monday/").succeeds();
        let restore = |name: &str, path: &str, to: &str| {
            pool.command("snapshot restore").args([name, path, "--to", to]).succeeds()
        };
        let whole = format!("{own}/.snapshots/monday");
        restore("monday/", &format!("{own}/d/f"), "/new/").says(&format!("to {own}/new/f."));
        restore(&whole, &format!("{whole}/d"), "there/");
        restore(".snapshots/monday/", "d", "/tmp/copy/").says(&format!("to {own}/tmp/copy."));
        // The pool has this very path.
        restore("monday", &format!("{own}/g"), "h");
        assert_eq!(shell(&pool, "cat new/f there/d/f tmp/copy/f h"), "1\n1\n1\n2\n");

        let foreign = other.path(".snapshots/monday");
        pool.command("snapshot delete").arg(foreign).is_refused("no snapshot named");
        pool.command("send").arg(&whole).stdout(fs::File::create("stream").unwrap()).succeeds();
        pool.command("snapshot delete").arg(format!("{whole}/")).succeeds().says("Deleted monday");
        other.command("set").arg("compress=none").succeeds().says("is off");
    });
}
