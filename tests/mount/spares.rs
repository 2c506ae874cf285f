//! Spares on real mounts.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::common::*;
use crate::support::*;

#[test]
fn spares_stand_in_for_a_faulted_disk_at_once_and_for_a_missing_one_in_time() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[Backing::Ext4(64), DISK, DISK, DISK, DISK, DISK], "");
        let contents = noise(1, 3 * MIB);
        write_synced(&pool.path("file"), &contents);
        for _ in 0..2 {
            let spare = pool.new_disk(DISK);
            pool.command("add --spare").arg(spare).succeeds().says("as a spare");
        }
        pool.unmount();
        let log = std::env::current_dir().unwrap().join("events");
        let hook = format!("#!/bin/sh\necho $TWILLFS_EVENT $TWILLFS_DISK >>{}\n", log.display());
        fs::write("hook", hook).unwrap();
        fs::set_permissions("hook", fs::Permissions::from_mode(0o755)).unwrap();
        // The spares are not listed.
        let mut mount = twillfs("mount -o on-event=./hook");
        mount.args(&pool.disks[..6]).arg(&pool.mountpoint).succeeds();
        assert_eq!(pool.status()["features"], json!(["spares"]));

        let await_spare = |member: usize, spare: usize| {
            pool.await_status("the spare is rebuilt", |status| {
                status["disks"][member]["path"] == pool.disks[spare].to_str().unwrap()
                    && status["state"] == "healthy"
            });
        };
        cut_power(&pool.disks[0]);
        write_synced(&pool.path("later"), &contents);
        await_spare(0, 6);
        let told = format!("spare-used {}", pool.disks[6].display());
        eventually("it is told", || fs::read_to_string(&log).is_ok_and(|it| it.contains(&told)));

        pool.unplug(3);
        pool.await_status("a spare has a duty", |it| it["spares"][0]["replaces"].is_string());
        let status = pool.status();
        assert_eq!(status["spares"][0]["replaces"], status["disks"][3]["id"]);
        assert!(
            (1500..=1800).contains(&status["spares"][0]["replaces_in_seconds"].as_u64().unwrap())
        );
        assert!(status["next_command"].as_str().unwrap().ends_with("/pool/d7"));
        println!("{}", pool.command("status").exits(1).says("takes its place in").stdout);

        pool.unmount();
        pool.mount("-o spare-after=500ms");
        await_spare(3, 7);
        assert_eq!(
            (&pool.status()["spares"], &pool.status()["features"]),
            (&json!([]), &json!([]))
        );
        check_without(&pool, &[1, 2], || {
            ["file", "later"].iter().for_each(|name| assert_holds(&pool.path(name), &contents));
        });
    });
}

#[test]
fn a_spare_comes_and_goes_without_degrading_the_pool_and_is_taken_back() {
    sandboxed(|| {
        let mut pool = Pool::mounted();
        Large::write(pool.path("large"), 24);
        let spare = pool.new_disk(Backing::Memory(4));
        pool.command("add --spare").arg(&spare).succeeds().says("too small a spare for 6");
        pool.command("add").arg(&spare).is_refused("has a spare at");
        pool.command("replace").args([&pool.disks[0], &spare]).is_refused("use a larger disk");
        fs::create_dir(spare.join("inner")).unwrap();
        pool.command("add").arg(spare.join("inner")).is_refused("one inside the other");
        fs::remove_dir(spare.join("inner")).unwrap();
        let metrics = pool.command("status --prometheus").succeeds().stdout;
        let is_ready =
            |line: &str| line.starts_with("twillfs_spare_state") && line.ends_with("ready\"} 1");
        assert!(metrics.lines().any(is_ready), "{metrics}");

        pool.unplug(6);
        pool.await_status("it is missing", |status| status["spares"][0]["state"] == "missing");
        pool.command("status").succeeds().says("is no spare until it returns");
        pool.plug(6);
        pool.await_status("it is back", |status| status["spares"][0]["state"] == "ready");
        twillfs("status").arg(&spare).succeeds().says("mounted at");

        pool.unmount();
        let status = twillfs("status --json").arg(&spare).succeeds().json();
        assert_eq!(status["spares"][0]["state"], "ready");
        let mut extract = twillfs("extract --to pool/d6/out");
        extract.args(&pool.disks[..6]).is_refused("inside the pool's disk");
        pool.mount("");
        pool.command("remove").arg(&spare).succeeds().says("no longer a spare");
        assert!(is_empty(&spare));
        assert_eq!(pool.status()["features"], json!([]));
    });
}
