//! What a monitoring system learns of room, daemons and drives, and what its user may do.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::common::*;
use crate::support::*;

const TINY: Backing = Backing::Memory(8);
const WATCHERS: u32 = 4242;

/// The value of the one sample of `name` that has `labels`.
#[track_caller]
fn sample(metrics: &str, name: &str, labels: &str) -> u64 {
    let is_it = |line: &&str| line.starts_with(&format!("{name}{{")) && line.contains(labels);
    let [line] = Vec::from_iter(metrics.lines().filter(is_it))[..] else {
        panic!("not one {name} with {labels} in:\n{metrics}")
    };
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

fn metrics(pool: &Pool) -> String {
    pool.command("status --prometheus").finish().stdout
}

#[test]
fn a_pool_tells_that_it_fills_refuses_writes_and_has_room_again() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[TINY; 4]);
        pool.create("");
        fs::write("hook", "#!/bin/sh\nprintf '%s ' $TWILLFS_EVENT >>\"$0.log\"\n").unwrap();
        fs::set_permissions("hook", fs::Permissions::from_mode(0o755)).unwrap();
        pool.mount("-o on-event=./hook");
        let hears = |events: &str| {
            eventually(events, || fs::read_to_string("hook.log").is_ok_and(|log| log == events));
        };
        let gauges = || {
            let metrics = metrics(&pool);
            let refusals = sample(&metrics, "twillfs_refused_changes_total", "");
            let refused = sample(&metrics, "twillfs_writes_refused", r#"cause="full""#);
            [sample(&metrics, "twillfs_nearly_full", ""), refused, refusals.min(1)]
        };
        assert_eq!(gauges(), [0, 0, 0]);
        let length = pool.available_bytes() / 100 * 92;
        write_synced(&pool.path("most"), &noise(1, length as usize));
        hears("nearly-full ");
        assert_eq!(gauges(), [1, 0, 0]);
        assert_eq!(pool.status()["nearly_full"], true);
        pool.command("status").succeeds().says("The pool is nearly full");

        crate::room::fill_to_the_brim(pool.path("rest"));
        hears("nearly-full writes-refused ");
        assert_eq!(gauges(), [1, 1, 1]);
        empty_out(&pool.mountpoint);
        hears("nearly-full writes-refused writes-resumed room-regained ");
        assert_eq!(gauges(), [0, 0, 1]);
    });
}

#[test]
fn a_pool_that_does_not_answer_has_a_sample() {
    sandboxed(|| {
        let [dead, alive] = ["dead", "alive"].map(|name| {
            let pool = Pool::blank(name, &[TINY; 3]);
            pool.create("");
            pool.mount("");
            pool
        });
        dead.kill();
        let all = twillfs("status --prometheus").exits(3).says("has died").stdout;
        assert_eq!(["/dead/mnt", "/alive/mnt"].map(|at| sample(&all, "twillfs_up", at)), [0, 1]);
        assert_eq!(all.matches("# TYPE twillfs_up ").count(), 1);
        for clears_the_mount in [true, false] {
            let named = dead.command("status --prometheus").exits(3).stdout;
            assert_eq!(sample(&named, "twillfs_up", "/dead/mnt"), 0);
            if clears_the_mount {
                dead.unmount();
            }
        }
        alive.unmount();
        let unmounted = twillfs("status --prometheus").args(&alive.disks).succeeds().stdout;
        assert_eq!(sample(&unmounted, "twillfs_up", r#"mountpoint="""#), 0);
    });
}

#[test]
fn the_newest_snapshot_has_an_age() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 3], "--compress zstd");
        assert_eq!(pool.status()["newest_snapshot"], Value::Null);
        assert!(!metrics(&pool).contains("twillfs_newest_snapshot_age_seconds{"));
        pool.command("snapshot create").arg("first").succeeds();
        let listed = pool.command("snapshot list --json").succeeds().json();
        let taken = humantime::parse_rfc3339(listed[0]["taken"].as_str().unwrap()).unwrap();
        let (newest, metrics) = (pool.status()["newest_snapshot"].take(), metrics(&pool));
        assert_eq!(newest["taken"], listed[0]["taken"]);
        let ages = [
            newest["age_seconds"].as_u64().unwrap(),
            sample(&metrics, "twillfs_newest_snapshot_age_seconds", ""),
        ];
        assert!(ages.iter().all(|&age| age <= taken.elapsed().unwrap().as_secs()), "{ages:?}");
        assert_eq!(
            sample(&metrics, "twillfs_newest_snapshot_timestamp_seconds", ""),
            taken.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs()
        );
        let text = pool
            .command("status")
            .succeeds()
            .says("\nSnapshots    1 snapshot, with 0 B of old data; the newest was taken ");
        text.says("\nCompression  new data: zstd").says("\nFeatures     snapshots");
    });
}

#[test]
fn a_disk_that_is_gone_is_still_known_by_its_drive() {
    sandboxed(|| {
        let mut pool = Pool::blank("pool", &[TINY, TINY, TINY, Backing::Ext4(16)]);
        let device_of = |disk| {
            let found = command("findmnt").args(["-no", "SOURCE"]).arg(disk).succeeds();
            found.stdout.trim().to_owned()
        };
        let spare = pool.new_disk(Backing::Ext4(16));
        pool.disks.pop();
        let (device, spare_device) = (device_of(&pool.disks[3]), device_of(&spare));
        // A loop device has no serial number, so udev is made to know of one.
        let number = fs::read_to_string(device.replace("/dev", "/sys/block") + "/dev").unwrap();
        command("mount").args(["-t", "tmpfs", "run", "/run"]).succeeds();
        fs::create_dir_all("/run/udev/data").unwrap();
        let record = "E:ID_MODEL=Big_One\nE:ID_SERIAL_SHORT=ZX81\n";
        fs::write(format!("/run/udev/data/b{}", number.trim()), record).unwrap();
        pool.create("");
        pool.unplug(3);
        fs::remove_dir_all("/run/udev").unwrap();

        let known = |disk: &Value| json!([disk["device"], disk["model"], disk["serial"]]);
        pool.mount("");
        pool.command("add --spare").arg(&spare).succeeds();
        let status = pool.status();
        assert_eq!(known(&status["disks"][3]), json!([device, "Big One", "ZX81"]));
        assert_eq!(known(&status["disks"][0]), json!([null, null, null]));
        assert_eq!(known(&status["spares"][0]), json!([spare_device, null, null]));
        assert_eq!(sample(&metrics(&pool), "twillfs_disk_info", r#"serial="ZX81""#), 1);
        pool.command("status").exits(1).says(&format!("was {device}  Big One  ZX81"));

        pool.command("replace").args([&pool.disks[3], &spare]).succeeds().says("ZX81");
        pool.unmount();
        command("umount").arg(&spare).succeeds();
        let status = twillfs("status --json").args(&pool.disks).exits(1).json();
        assert_eq!(known(&status["disks"][3]), json!([spare_device, null, null]));
    });
}

#[test]
fn a_scrub_is_shown_and_clearing_its_errors_lasts_and_leaves_other_disks_alone() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 4], "");
        Large::write(pool.path("data"), 1);
        pool.remount();
        [1, 2].into_iter().for_each(|disk| rot_disk(&pool, disk));
        assert_eq!(pool.status()["last_scrub"], Value::Null);
        pool.command("scrub").exits(1);
        assert_eq!(pool.status()["last_scrub"]["result"], "repaired");
        assert_eq!(sample(&metrics(&pool), "twillfs_last_scrub_result", "repaired"), 1);
        pool.command("status").succeeds().says("Scrub  repaired; last checked whole ");
        let before = error_counts(&pool);
        assert!(before[1] > 0 && before[2] > 0, "{before:?}");
        pool.command("clear").arg("elsewhere").is_refused("not a disk of this pool");
        pool.command("clear").arg(&pool.disks[1]).succeeds();
        pool.kill();
        pool.mount("-o ro");
        pool.command("clear").is_refused("read-only");
        assert_eq!(error_counts(&pool), [0, 0, before[2], 0]);

        pool.unmount();
        command("mount").args(["-o", "remount,ro"]).arg(pool.medium(3)).succeeds();
        pool.mount("");
        pool.await_disk(3, "faulted");
        pool.command("clear").succeeds().says("d3 is still faulted");
        assert_eq!(error_counts(&pool), [0; 4]);
    });
}

/// `twillfs WORDS` as a user who has `WATCHERS` as another group.
fn as_watcher(words: &str) -> Command {
    let mut setpriv = command("setpriv");
    setpriv.args(["--reuid=1000", "--regid=1000", &format!("--groups=7,{WATCHERS}")]);
    setpriv.arg(twillfs_as(1000, "").get_program()).args(words.split(' '));
    setpriv
}

#[test]
fn the_status_group_may_run_status_and_nothing_else() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[TINY; 4], "");
        pool.command("snapshot create").arg("kept").succeeds();
        as_watcher("status pool/mnt").is_refused("only root");
        pool.unmount();
        fs::write("group", format!("watchers:x:{WATCHERS}:\n")).unwrap();
        command("mount").args(["--bind", "group", "/etc/group"]).succeeds();
        pool.mount_command("-o status-group=watcher").is_refused("names no group");
        pool.mount("-o status-group=watchers");

        for words in ["status", "status pool/mnt", "status --json pool/d0", "status --prometheus"] {
            as_watcher(words).succeeds().says("healthy");
        }
        twillfs_as(WATCHERS, "status pool/mnt").succeeds();
        twillfs_as(1000, "status pool/mnt").is_refused("only root");
        for words in [
            "clear pool/mnt",
            "scrub pool/mnt",
            "offline pool/mnt pool/d0",
            "snapshot list pool/mnt",
            "snapshot delete pool/mnt kept",
            "send pool/mnt kept",
            "receive --abort pool/mnt",
            "set pool/mnt compress=zstd",
            "key change pool/mnt",
        ] {
            as_watcher(words).is_refused("may only run `twillfs status`");
        }
        as_watcher("unmount -f pool/mnt").exits(3);
        assert_eq!(pool.command("status --json").succeeds().json()["snapshots"]["count"], 1);
    });
}
