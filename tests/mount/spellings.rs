//! What people type without looking at the manual.

use std::fs;

use crate::common::*;
use crate::support::*;

fn make(directories: &str) {
    directories.split(' ').for_each(|name| fs::create_dir_all(name).unwrap());
}

#[test]
fn names_may_be_in_any_case_and_numbers_have_units() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[Backing::Memory(64); 9]);
        pool.create("--code grid:2X2 --superparity LIVE").says("grid:2x2");
        pool.mount("-o wait=30s,disk-timeout=1min");
        pool.command("scrub --oldest 4% --limit 50MB/s").succeeds();
        pool.command("cancel").arg("Scrub").is_refused("no scrub is running");
        twillfs("plan --disks 5 --code X-Code --repair-hours 2d").succeeds().says("xcode");
    });
}

#[test]
fn an_option_after_a_comma_and_a_space_counts_quoted_or_not() {
    sandboxed(|| {
        make("a b nodev mnt");
        twillfs("create a b nodev").succeeds();
        let flags = || command("findmnt").args(["-no", "VFS-OPTIONS", "mnt"]).succeeds().stdout;
        let mut quoted = twillfs("mount a b nodev mnt -o");
        quoted.arg("nosuid, ro, wait=1s");
        for mut mount in [
            quoted,
            twillfs("mount -o nosuid, ro, wait=1s a b nodev mnt"),
            twillfs("mount a b nodev mnt -o nosuid, ro"),
        ] {
            assert_eq!(mount.succeeds().stderr, "");
            assert_eq!(flags(), "ro,nosuid,noatime\n");
            twillfs("unmount mnt").succeeds();
        }
        twillfs("mount -o nosuid, wait=soon a b nodev mnt").is_refused("seconds");
    });
}

#[test]
fn directories_may_be_joined_by_colons_and_may_have_colons() {
    sandboxed(|| {
        make("a b c pci-0:0:0 mnt");
        twillfs("create a:b:c pci-0:0:0").succeeds().says("4 disks");
        twillfs("mount a:b:c pci-0:0:0 mnt").succeeds();
        let files = Files::write("mnt/files", 1);
        twillfs("status a:b").succeeds().says("mounted at");
        twillfs("unmount mnt").succeeds();
        twillfs("scrub a:b:c:").succeeds();

        fs::remove_dir_all("pci-0:0:0").unwrap();
        fs::remove_dir_all("a").unwrap();
        let home = std::env::current_dir().unwrap().display().to_string();
        twillfs("status").arg(format!("{home}/a:{home}/b")).exits(1);
        twillfs("extract a:b:c pci-0:0:0 --to out").succeeds();
        files.verify_in("out/files".as_ref());
    });
}

#[test]
fn harmless_commands_take_any_path_inside_a_pool() {
    sandboxed(|| {
        let pool = Pool::mounted();
        make("pool/mnt/deep/er pool/mnt/other pool/mnt/a pool/mnt/b");
        fs::write(pool.path("deep/file"), "text").unwrap();
        for words in ["status .", "status ..", "status ../file", "sync ../file", "scrub ."] {
            twillfs(words).current_dir(pool.path("deep/er")).succeeds();
        }
        twillfs("cancel pool/mnt/deep").succeeds().says("no job");
        let id = |path| twillfs("status --json").arg(path).succeeds().json()["pool"].clone();
        assert_eq!(id("pool/mnt/deep/file"), pool.status()["pool"]);

        twillfs("create --parity 1 pool/mnt/a pool/mnt/b").succeeds();
        assert_ne!(id("pool/mnt/a"), pool.status()["pool"]);
        command("mount").args(["-t", "tmpfs", "other", "pool/mnt/other"]).succeeds();
        twillfs("status pool/mnt/other").is_refused("no pool is mounted");
        pool.kill();
        twillfs("status pool/mnt/deep").is_refused("has died");
    });
}

#[test]
fn bare_status_shows_every_mounted_pool() {
    sandboxed(|| {
        assert_eq!(twillfs("status").is_refused("no pool is mounted").stdout, "");
        assert_eq!(twillfs("status --json").exits(3).stdout, "[]\n");
        let pools = ["first", "sec ond"].map(|name| Pool::blank(name, &[DISK; 4]));
        for pool in &pools {
            pool.create("");
            pool.mount("");
        }
        make("bound");
        command("mount").args(["--bind", "first/mnt", "bound"]).succeeds();
        let ids = pools.each_ref().map(|pool| pool.status()["pool"].as_str().unwrap().to_owned());
        let listed = |code| -> Vec<String> {
            let list = twillfs("status --json").exits(code).json();
            let list = list.as_array().unwrap().iter();
            list.map(|status| status["pool"].as_str().unwrap().into()).collect()
        };
        twillfs("status").succeeds().says("first/mnt").says("sec ond/mnt");
        assert_eq!(listed(0), ids);

        twillfs("offline").arg(&pools[1].mountpoint).arg(&pools[1].disks[0]).succeeds();
        let metrics = twillfs("status --prometheus").exits(1).stdout;
        let family = format!(
            "# TYPE twillfs_can_lose gauge\ntwillfs_can_lose{{pool=\"{}\"}} 2\n\
             twillfs_can_lose{{pool=\"{}\"}} 1\n",
            ids[0], ids[1]
        );
        assert!(metrics.contains(&family), "{metrics}");
        assert_eq!(metrics.matches("# TYPE twillfs_can_lose").count(), 1);

        pools[0].kill();
        twillfs("status").is_refused("has died").says("sec ond/mnt");
        assert_eq!(listed(3), ids[1..]);
    });
}
