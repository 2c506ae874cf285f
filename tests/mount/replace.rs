//! Rebuilding disks onto new ones.

use std::fs;

use rustix::process::Signal;

use crate::common::*;
use crate::support::*;

#[test]
fn two_dead_disks_are_replaced_while_the_pool_is_written() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let mut files = Files::write(pool.path("files"), 1);
        let large = Large::write(pool.path("large"), 64);
        let id = pool.status()["disks"][3]["id"].as_str().unwrap().to_owned();
        pool.unplug(0);
        pool.unplug(3);
        let (first, second) = (pool.new_disk(DISK), pool.new_disk(DISK));
        pool.command("replace --background").arg(&pool.disks[0]).arg(&first).succeeds();
        let mut replacing = pool.command("replace").arg(id).arg(&second).spawn().unwrap();
        (2..10).for_each(|seed| files.overwrite(seed));
        assert!(replacing.wait().unwrap().success());
        let status = pool.command("status --json").succeeds().json();
        assert_eq!(status["disks"].as_array().unwrap().len(), 6);
        check_without(&pool, &[1, 2], || {
            files.verify();
            large.verify();
        });

        pool.unmount();
        pool.plug(0);
        pool.mount("").says("no longer a member");
        pool.command("scrub").succeeds();
    });
}

#[test]
fn a_new_disk_may_take_the_old_path() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        let tiny = pool.new_disk(Backing::Memory(1));
        pool.command("replace").arg(&pool.disks[2]).arg(tiny).is_refused("free and needs");
        pool.disks.pop();
        pool.unplug(2);
        empty_out(&pool.medium(2));
        pool.plug(2);
        pool.command("replace").args([&pool.disks[2], &pool.disks[2]]).succeeds();
        pool.command("status").succeeds();
        check_without(&pool, &[0, 4], || files.verify());
    });
}

#[test]
fn the_old_disk_is_read_where_parity_is_not_enough() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let files = Files::write(pool.path("files"), 1);
        pool.unmount();
        rot_disk(&pool, 1);
        rot_disk(&pool, 3);
        pool.mount("");
        let new = pool.new_disk(DISK);
        pool.command("replace").arg(&pool.disks[5]).arg(new).succeeds();
        pool.unplug(5);
        pool.remount();
        files.verify();
    });
}

#[test]
fn a_replacement_resumes_after_a_kill() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let large = Large::write(pool.path("large"), 200);
        // The kill races with the rebuild, so try until it wins.
        let was_cut_short = (0..10).any(|_| {
            let (daemon, status) = (pool.daemon(), pool.status());
            let (old, new) = (status["disks"][1]["id"].as_str().unwrap(), pool.new_disk(DISK));
            pool.command("replace --background").arg(old).arg(new).succeeds();
            signal(daemon, Signal::KILL);
            eventually("the mount is dead", || rustix::fs::statvfs(&pool.mountpoint).is_err());
            pool.unmount();
            let found = twillfs("status --json").args(&pool.disks).finish().json();
            pool.mount("");
            found["disks"][1]["state"] == "rebuilding"
        });
        assert!(was_cut_short);
        pool.await_state("healthy");
        pool.unplug(1);
        check_without(&pool, &[0, 2], || large.verify());
    });
}

#[test]
fn a_bad_stripe_does_not_stop_a_replacement() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let before = Files::write(pool.path("before"), 1);
        write_and_ruin(&pool, &pool.path("victim"));
        pool.unplug(1);
        pool.mount("");
        let after = Files::write(pool.path("after"), 2);
        let new = pool.new_disk(DISK);
        pool.command("replace").arg(&pool.disks[1]).arg(new).exits(2).says("  /victim\n");
        fs::remove_file(pool.path("victim")).unwrap();
        pool.await_state("healthy");
        check_without(&pool, &[0, 2], || {
            before.verify();
            after.verify();
        });
    });
}

#[test]
fn larger_disks_give_more_space() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[Backing::Memory(64); 3], "");
        let files = Files::write(pool.path("files"), 1);
        for disk in 0..3 {
            let new = pool.new_disk(DISK);
            pool.command("replace").arg(&pool.disks[disk]).arg(new).succeeds();
            pool.unplug(disk);
        }
        assert!(pool.available_bytes() > 220 * MIB as u64);
        Large::write(pool.path("large"), 128).verify();
        files.verify();
    });
}

#[test]
fn a_new_disk_that_fails_is_no_success() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        Large::write(pool.path("large"), 32);
        let new = pool.new_disk(DISK);
        // Room for its label, but not for its data.
        command("mount").args(["-o", "remount,nr_inodes=4"]).arg(pool.medium(6)).succeeds();
        pool.command("replace").arg(&pool.disks[1]).arg(new).is_refused("`twillfs status`");
        pool.command("status").exits(1);
    });
}

#[test]
fn a_crash_just_after_a_holder_is_replaced_may_take_both_other_holders() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        let contents = noise(1, MIB);
        write_synced(&pool.path("file"), &contents);
        // An index whose copy takes a moment.
        for index in 0..300 {
            let (name, flags) = (format!("user.{index}"), rustix::fs::XattrFlags::empty());
            rustix::fs::setxattr(pool.path("file"), name, &noise(index, 65_536), flags).unwrap();
        }
        pool.command("sync").succeeds();
        let (status, daemon, new) = (pool.status(), pool.daemon(), pool.new_disk(DISK));
        let holders =
            Vec::from_iter((0..6).filter(|&at| status["disks"][at]["holds_metadata"] == true));
        pool.command("replace --background").arg(&pool.disks[holders[0]]).arg(new).succeeds();
        signal(daemon, Signal::KILL);
        eventually("the mount is dead", || rustix::fs::statvfs(&pool.mountpoint).is_err());
        holders[1..].iter().for_each(|&disk| pool.unplug(disk));
        pool.mount("").says("degraded");
        assert_holds(&pool.path("file"), &contents);
        holders[1..].iter().for_each(|&disk| pool.plug(disk));
        pool.await_state("healthy");
    });
}
