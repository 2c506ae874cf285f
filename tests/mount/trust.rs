//! What `replicate` says of a replica must be true, whatever has happened to either pool or the link.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::common::*;
use crate::snapshots::{shell, take};
use crate::support::*;

fn pool(name: &str, flags: &str) -> Pool {
    let pool = Pool::blank(name, &[Backing::Memory(48); 3]);
    pool.create(&format!("--code xor {flags}"));
    pool.mount("");
    pool
}

fn replicate(source: &Pool, replica: &Pool, flags: &str) -> Command {
    let mut command = source.command(&format!("replicate {flags}"));
    command.arg(&replica.mountpoint);
    command
}

/// `replicate` with `far:` before one of the pools. In place of ssh, `pipe` runs `far`.
fn replicate_through(pipe: &str, pools: [String; 2]) -> Command {
    let program = Path::new(env!("CARGO_BIN_EXE_twillfs")).parent().unwrap().display();
    let script = format!("#!/bin/bash\nshift; PATH={program}:$PATH; far() {{ sh -c \"$words\"; }}");
    fs::write("rsh", format!("{script}; words=$*\n{pipe}")).unwrap();
    fs::set_permissions("rsh", fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = twillfs("replicate --rsh ./rsh");
    command.args(pools);
    command
}

fn near(pool: &Pool) -> String {
    pool.mountpoint.to_str().unwrap().to_owned()
}

fn far(pool: &Pool) -> String {
    format!("far:{}", near(pool))
}

#[test]
fn up_to_date_is_said_only_of_another_pool_with_the_same_files() {
    sandboxed(|| {
        let (source, replica) = (pool("source", ""), pool("replica", ""));
        write_synced(&source.path("thesis"), &noise(1, MIB));
        take(&source, "good");
        replicate(&source, &source, "").is_refused("is the source itself");
        replicate_through("far", [far(&source), near(&source)]).is_refused("is the source itself");
        replicate(&source, &replica, "--dry-run")
            .succeeds()
            .says("would send good (about 1.0 MiB)");
        assert!(is_empty(&replica.mountpoint) && source.status()["replicas"][0].is_null());
        replicate(&source, &replica, "").succeeds().says("up to date with good");

        // The newest snapshot has these files already, but prune would take it.
        shell(&replica, "echo own >thesis");
        take(&replica, "2020-01-01T00-00-00Z");
        replicate(&source, &replica, "").is_refused("its files have changed");
        replicate(&source, &replica, "--dry-run").is_refused("would be refused");
        replicate(&source, &replica, "--dry-run --rollback").succeeds().says("would keep");
        let said = replicate(&source, &replica, "--rollback").succeeds().says("up to date").stdout;
        let keeper = said.lines().next().unwrap().rsplit(' ').next().unwrap();
        assert_holds(&replica.path("thesis"), &noise(1, MIB));
        for flags in ["", "--rollback"] {
            assert_eq!(replicate(&source, &replica, flags).succeeds().stdout.lines().count(), 1);
        }
        shell(&source, "echo more >>thesis");
        take(&source, "2020-01-02T00-00-00Z");
        replicate(&source, &replica, "").succeeds();
        replica.command("snapshot prune --keep-last 1").succeeds().says("Deleted 2020-01-01");
        assert_holds(&replica.path(format!(".snapshots/{keeper}/thesis")), b"own\n");

        replica.command("offline").arg(&replica.disks[0]).succeeds();
        replicate(&source, &replica, "").succeeds().says("is degraded");
    });
}

#[test]
fn a_replica_that_has_lost_data_says_so_and_is_sent_it_again() {
    sandboxed(|| {
        let (source, replica) = (pool("source", ""), pool("replica", ""));
        write_synced(&source.path("ruined"), &ruined_contents());
        take(&source, "one");
        replicate(&source, &replica, "").succeeds();
        replica.command("set").arg("replica=on").succeeds();
        let seen = source.status()["replicas"][0]["up_to_date_at"].clone();
        replica.unmount();
        (0..2).for_each(|disk| rot_range(&band_files(&replica, disk)[0], 64 << 10, 64 << 10));
        replica.mount("");
        replica.command("scrub").exits(2);
        take(&source, "two");
        let said = replicate(&source, &replica, "").exits(2).says("has lost data").says("sent two");
        assert!(!said.stdout.contains("up to date"));
        let listed = &source.status()["replicas"][0];
        assert!(
            listed["state"] == "failed"
                && listed["snapshot"] == "one"
                && listed["up_to_date_at"] == seen
        );

        replicate(&source, &replica, "--rollback --dry-run").exits(2).says("would send again");
        let mut pull = replicate_through("far", [far(&source), near(&replica)]);
        pull.arg("--rollback").succeeds().says("sent again").says("up to date");
        for path in ["ruined", ".snapshots/one/ruined", ".snapshots/two/ruined"] {
            assert_holds(&replica.path(path), &ruined_contents());
        }
        replica.command("scrub").succeeds();
    });
}

#[test]
fn a_snapshot_that_cannot_be_read_is_skipped() {
    sandboxed(|| {
        let (source, replica) = (pool("source", ""), pool("replica", ""));
        take(&source, "monday");
        write_and_ruin(&source, &source.path("video"));
        source.mount("");
        ["tuesday", "wednesday", "thursday"].into_iter().for_each(|name| take(&source, name));
        let push = || replicate_through("echo >>logins; far", [near(&source), far(&replica)]);
        push().exits(2).says("skipped thursday: /video cannot be read").says("as far as monday");
        // Only the first of the three broke a stream off.
        assert_eq!(fs::read("logins").unwrap().len(), 2);
        shell(&source, "rm video; echo new >thesis");
        take(&source, "friday");
        replicate_through("far", [far(&source), near(&replica)])
            .exits(2)
            .says("up to date with friday");
        assert_eq!(
            shell(&replica, "ls . .snapshots | xargs"),
            ".: thesis .snapshots: friday monday\n"
        );
        push().succeeds();
    });
}

#[test]
fn replicas_that_take_turns_at_one_place_each_keep_their_base() {
    sandboxed(|| {
        let (source, odd, mut even) = (pool("source", ""), pool("odd", ""), pool("even", ""));
        [&odd, &even].iter().for_each(|set| set.unmount());
        even.mountpoint.clone_from(&odd.mountpoint);
        for (week, set) in [&odd, &even, &odd].into_iter().enumerate() {
            for day in [1, 2] {
                shell(&source, "echo day >>log");
                take(&source, &format!("2020-01-{week}{day}T00-00-00Z"));
                source.command("snapshot prune --keep-last 1 --background").succeeds();
            }
            set.mount("");
            replicate(&source, set, "").succeeds();
            set.unmount();
        }
        source.command("status").succeeds().says("up to date with 2020-01-12T00-00-00Z");
        let metrics = source.command("status --prometheus").succeeds().stdout;
        assert_eq!(metrics.matches("twillfs_replica_up_to_date_timestamp_seconds{").count(), 2);

        let listed = source.status()["replicas"].as_array().unwrap().clone();
        let absent = listed.iter().find(|it| it["snapshot"] == "2020-01-12T00-00-00Z").unwrap();
        source.command("replicate --forget").arg(&odd.mountpoint).is_refused("several");
        source.command("replicate --forget").arg("other").is_refused("no replica");
        source.command("replicate --forget").arg(absent["pool"].as_str().unwrap()).succeeds();
        source.command("snapshot prune --keep-last 1").succeeds().says("has 1 snapshot.");
    });
}

#[test]
fn a_backlog_goes_on_through_a_prune_and_a_renaming() {
    sandboxed(|| {
        let (source, replica) = (pool("source", ""), pool("replica", ""));
        write_synced(&source.path("archive"), &noise(1, 6 * MIB));
        let at = |hour: u8| format!("2020-01-01T{hour:02}-00-00Z");
        (0..4).for_each(|hour| take(&source, &at(hour)));
        let cut = "dd bs=64K count=3M iflag=count_bytes status=none | far";
        replicate_through(cut, [near(&source), far(&replica)]).exits(3).says("the replica far:");
        source.command("snapshot rename").args([&at(0), "first"]).succeeds();

        // Its second answer about a snapshot waits for the prune.
        let gate = "far | while read -r line; do
            [[ $line == *received* ]] && touch waiting && until [ -e go ]; do sleep 0.05; done
            echo \"$line\"; done";
        let mut copying = replicate_through(gate, [near(&source), far(&replica)]);
        let copying = copying.stdout(Stdio::piped()).spawn().unwrap();
        eventually("the first has arrived", || Path::new("waiting").exists());
        take(&source, &at(4));
        source.command("snapshot prune --keep-last 1").succeeds().says("has 2 snapshots");
        fs::write("go", "").unwrap();
        let done = copying.wait_with_output().unwrap();
        let said = String::from_utf8(done.stdout).unwrap();
        assert!(done.status.success() && said.contains("sent first (4.0 MiB)"), "{said}");
        assert!(said.ends_with(&format!("up to date with {}\n", at(4))), "{said}");
    });
}

#[test]
fn a_link_that_is_dead_one_way_is_given_up_and_a_full_pool_is_named() {
    sandboxed(|| {
        let (source, replica) = (pool("source", ""), pool("replica", ""));
        write_synced(&source.path("large"), &noise(1, 8 * MIB));
        take(&source, "one");
        let stall = "(dd bs=64K count=2M iflag=count_bytes status=none; until [ -e go ]; do sleep 0.1; done) | far";
        let mut push = replicate_through(stall, [near(&source), far(&replica)]);
        push.args(["--timeout", "2s"]).is_refused("the link is dead");
        fs::write("go", "").unwrap();
        replica.command("receive --abort").succeeds();

        Large::fill(replica.path("filler"));
        let words = format!("the replica {}: the pool is full", near(&replica));
        replicate(&source, &replica, "--rollback").is_refused(&words);
    });
}
