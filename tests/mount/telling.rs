//! How people and their monitoring learn of trouble.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::ptr::null_mut;

use serde_json::{Value, json};

use crate::common::*;
use crate::support::*;

#[test]
fn the_event_program_hears_of_loss_recovery_and_damage() {
    sandboxed(|| {
        let pool = Pool::blank("a pool; $(x)", &[DISK; 6]);
        pool.create("");
        let script = "#!/bin/sh\necho \"$TWILLFS_EVENT|$TWILLFS_DISK|$TWILLFS_MOUNTPOINT|\
                      $TWILLFS_STATE|$TWILLFS_CAN_LOSE|$TWILLFS_MESSAGE\" >>\"$0.log\"\n";
        fs::write("hook", script).unwrap();
        fs::set_permissions("hook", fs::Permissions::from_mode(0o755)).unwrap();
        pool.mount("-o on-event=./hook");
        Files::write(pool.path("files"), 1);
        let hears = |event: &str, disk: usize, rest: &str| {
            let (disk, mountpoint) = (pool.disks[disk].display(), pool.mountpoint.display());
            let line = format!("{event}|{disk}|{mountpoint}|{rest}");
            eventually(&line, || {
                fs::read_to_string("hook.log").is_ok_and(|log| log.contains(&line))
            });
        };
        // Nobody asks for the status here: the idle daemon has to notice by itself.
        pool.unplug(1);
        hears("disk-changed", 1, "degraded|1|");
        hears("redundancy-lost", 1, "degraded|1|");
        pool.plug(1);
        hears("redundancy-regained", 1, "healthy|2|");
        rot_disk(&pool, 3);
        pool.command("scrub").exits(1);
        hears("damage-found", 3, "");
        print!("{}", fs::read_to_string("hook.log").unwrap());
    });
}

#[test]
fn metrics_follow_the_pool() {
    sandboxed(|| {
        let pool = Pool::blank("a \"pool\"", &[DISK; 4]);
        pool.create("");
        pool.mount("");
        Files::write(pool.path("files"), 1);
        pool.unplug(2);
        let metrics = pool.command("status --prometheus").exits(1).stdout;
        let value = |name: &str, labels: &str| -> u64 {
            let is_it =
                |line: &&str| line.starts_with(&format!("{name}{{")) && line.contains(labels);
            assert!(metrics.contains(&format!("# TYPE {name} ")));
            metrics.lines().find(is_it).unwrap().rsplit(' ').next().unwrap().parse().unwrap()
        };
        assert_eq!(value("twillfs_state", r#"state="degraded""#), 1);
        assert_eq!(value("twillfs_state", r#"state="healthy""#), 0);
        assert_eq!(value("twillfs_can_lose", ""), 1);
        assert_eq!(value("twillfs_disk_state", r#"a \"pool\"/d2",state="missing""#), 1);
        assert!(value("twillfs_full_stripe_writes_total", "") > 0);
    });
}

/// What `status` says of an unmounted pool that has failed, once its three forms agree on that.
fn failed_status(disks: &[PathBuf], meaning: &str) -> Value {
    twillfs("status").args(disks).exits(2).says(&format!("State  failed. {meaning}"));
    let metrics = twillfs("status --prometheus").args(disks).exits(2).says(r#""failed"} 1"#).stdout;
    let status = twillfs("status --json").args(disks).exits(2).json();
    assert_eq!((&status["state"], &status["can_lose"]), (&json!("failed"), &json!(0)));
    assert_eq!(metrics.contains("twillfs_used_bytes{"), !status["space"]["used_bytes"].is_null());
    status
}

fn of_each_disk(status: &Value, key: &str) -> Value {
    status["disks"].as_array().unwrap().iter().map(|disk| disk[key].clone()).collect()
}

#[test]
fn without_any_copy_of_the_metadata_the_labels_still_tell() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 6]);
        pool.create("");
        let whole = twillfs("status --json").args(&pool.disks).succeeds().json();
        [0, 2, 4].iter().for_each(|&disk| pool.unplug(disk));
        let before = snapshot(&media(&pool));
        for listed in [&pool.disks[..], &pool.disks[3..4]] {
            let mut status = failed_status(listed, "Too many disks are gone");
            assert_eq!(of_each_disk(&status, "state"), json!(["missing", "online"].repeat(3)));
            for key in ["id", "path", "total_bytes", "holds_metadata"] {
                assert_eq!(of_each_disk(&status, key), of_each_disk(&whole, key));
            }
            assert_eq!((&status["pool"], &status["code"]), (&whole["pool"], &Value::Null));
            assert_eq!(
                status["metadata"],
                json!({"bytes": null, "copies": 0, "fast_copies": 0, "damaged": false})
            );
            assert_eq!(status["refusal"].take()["cause"], "unavailable");
            assert_eq!(keys(&status), keys(&whole));
            assert!(status["next_command"].as_str().unwrap().starts_with("twillfs status "));
        }
        assert_eq!(snapshot(&media(&pool)), before);

        // With one copy back, and still too few disks, all figures are known.
        pool.plug(2);
        pool.unplug(1);
        assert_eq!(failed_status(&pool.disks, "Too many disks are gone")["code"], "evenodd");
    });
}

#[test]
fn a_pool_whose_every_index_is_ruined_has_failed() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 6]);
        pool.create("");
        [0, 2, 4].iter().for_each(|&disk| rot_range(&pool.medium(disk).join("index"), 0, u64::MAX));
        let status = failed_status(&pool.disks, "The list of files is damaged");
        assert_eq!(
            status["metadata"],
            json!({"bytes": null, "copies": 3, "fast_copies": 0, "damaged": true})
        );
        assert_eq!(of_each_disk(&status, "state"), json!(["online"].repeat(6)));
        assert_eq!(status["next_command"], Value::Null);
        for words in ["scrub", "extract --to out"] {
            twillfs(words).args(&pool.disks).exits(2).says("the list of files is damaged");
        }
        pool.mount_command("").is_refused("the list of files is damaged");
    });
}

#[test]
fn damage_is_not_called_the_only_loss_while_too_many_disks_are_gone() {
    sandboxed(|| {
        let pool = Pool::mounted();
        write_and_ruin(&pool, &pool.path("ruined"));
        twillfs("scrub").args(&pool.disks).exits(2).says("Everything else is readable");
        (1..4).for_each(|disk| pool.unplug(disk));
        let text = twillfs("status").args(&pool.disks).exits(2).says("/ruined").stdout;
        assert!(text.contains("Too many disks") && !text.contains("is readable"), "{text}");
    });
}

#[test]
fn a_mounted_pool_with_no_disk_left_has_failed() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(32); 6], "");
        (0..6).for_each(|disk| pull(&pool, disk));
        pool.await_status("all disks are missing", |status| {
            of_each_disk(status, "state") == json!(["missing"].repeat(6))
        });
        assert_eq!(pool.command("status --json").exits(2).json()["state"], "failed");
        pool.command("status").exits(2).says("Too many disks are gone");
    });
}

fn keys(value: &Value) -> Vec<String> {
    let fields = value.as_object().into_iter().flatten();
    let named = fields.flat_map(|(key, value)| keys(value).into_iter().chain([key.clone()]));
    named.chain(value.as_array().into_iter().flatten().flat_map(keys)).collect()
}

#[test]
fn the_manual_names_every_key_and_metric() {
    sandboxed(|| {
        let pool = Pool::mounted();
        Large::write(pool.path("large"), 32);
        let mut names = keys(&pool.command("scrub --json").succeeds().json());
        pool.command("scrub --background --limit 1K").succeeds();
        names.extend(keys(&pool.status()));
        names.extend(keys(&twillfs("plan --json --disks 6").succeeds().json()));
        let metrics = pool.command("status --prometheus").succeeds().stdout;
        let metrics = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE "));
        names.extend(metrics.map(|line| line.split(' ').next().unwrap().to_owned()));
        let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
        let manual = fs::read_to_string(manual).unwrap();
        names.retain(|name| !manual.contains(&format!("`{name}`")));
        assert_eq!(names, [""; 0]);
    });
}

#[test]
fn sync_tells_of_mapped_pages_that_a_full_pool_refused() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Memory(16); 4], "");
        let length = 64 * MIB;
        let file = fs::File::create_new(pool.path("larger than the pool")).unwrap();
        file.set_len(length as u64).unwrap();
        let (rights, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        // SAFETY: the mapping is new, is written within its length, and is not used once unmapped.
        unsafe {
            let pages = libc::mmap(null_mut(), length, rights, libc::MAP_SHARED, descriptor, 0);
            assert_ne!(pages, libc::MAP_FAILED);
            pages.cast::<u8>().write_bytes(1, length);
            libc::munmap(pages, length);
        }
        // This waits for the pages. The kernel keeps the error for the filesystem apart.
        assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
        pool.command("sync").is_refused("mmap were not saved");
        pool.command("sync").succeeds();
    });
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    sandboxed(|| {
        let pool = Pool::mounted();
        Large::write(pool.path("large"), 64);
        twillfs_on_terminal("scrub --limit 64M pool/mnt")
            .succeeds()
            .says("MiB/s")
            .says(" left")
            .says("no damage");
    });
}
