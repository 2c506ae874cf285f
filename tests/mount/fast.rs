//! Pools with metadata disks.

use std::fs;

use serde_json::json;

use crate::common::*;
use crate::support::*;

/// Four data disks, and then three metadata disks.
fn mounted(backing: Backing) -> Pool {
    let pool = Pool::blank("pool", &[backing; 7]);
    let mut create = twillfs("create");
    pool.disks[4..].iter().for_each(|disk| _ = create.arg("--metadata").arg(disk));
    create.args(&pool.disks[..4]).succeeds().says("4 disks with the code evenodd, and 3 metadata");
    pool.mount("");
    pool
}

fn await_holders(pool: &Pool, holders: &[usize]) {
    pool.await_status("the copies have moved", |status| {
        let has_copy = |&disk: &usize| pool.medium(disk).join("index").exists();
        status["state"] == "healthy" && (0..pool.disks.len()).filter(has_copy).eq(holders.to_vec())
    });
}

/// The reads that have reached an ext4 disk's device.
fn device_reads(pool: &Pool, disk: usize) -> u64 {
    let device = rustix::fs::stat(&pool.disks[disk]).unwrap().st_dev;
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let counts = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).unwrap();
    counts.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn a_cold_scan_and_df_read_nothing_from_the_data_disks() {
    sandboxed(|| {
        let pool = mounted(Backing::Ext4(64));
        let files = Files::write(pool.path("files"), 1);
        for index in 0..3000 {
            fs::write(pool.path(format!("{index:0200}")), "").unwrap();
        }
        pool.remount();
        for index in pool.disks.iter().filter_map(|disk| fs::File::open(disk.join("index")).ok()) {
            rustix::fs::fadvise(&index, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
        let reads = || -> [u64; 2] {
            [0..4, 4..7].map(|disks| disks.map(|disk| device_reads(&pool, disk)).sum())
        };
        let [data, fast] = reads();
        command("du").arg("-s").arg(&pool.mountpoint).succeeds();
        assert!(pool.available_bytes() > 0);
        assert!(reads()[0] == data && reads()[1] > fast, "{:?} after {data}, {fast}", reads());
        files.verify();
    });
}

#[test]
fn status_tells_of_them_and_of_their_loss() {
    sandboxed(|| {
        let pool = mounted(DISK);
        let files = Files::write(pool.path("files"), 1);
        await_holders(&pool, &[4, 5, 6]);
        let status = pool.status();
        let roles = Vec::from_iter((0..7).map(|disk| status["disks"][disk]["role"].clone()));
        assert_eq!(roles, [&["data"; 4][..], &["metadata"; 3]].concat());
        assert_eq!(status["features"], json!(["metadata-disks"]));
        assert!(pool.available_bytes() < 2 * 256 * MIB as u64);
        let text = pool.command("status").succeeds().says("evenodd on 4 disks");
        text.says("copies on metadata disks: 3 of 3").says("0/0/0  metadata disk");
        let metrics = pool.command("status --prometheus").succeeds();
        let id = status["pool"].as_str().unwrap();
        let metrics = metrics.says(&format!("twillfs_metadata_fast_copies{{pool=\"{id}\"}} 3"));
        metrics.says("twillfs_disk_metadata_only{");
        check_without(&pool, &[0, 1, 4, 5], || files.verify());

        pool.unplug(4);
        pool.await_status("a data disk has the copy", |status| {
            status["metadata"]["fast_copies"] == 2 && status["can_lose"] == 2
        });
        pool.command("status").exits(1).says("twillfs replace");
        pool.plug(4);
        await_holders(&pool, &[4, 5, 6]);
        pool.unmount();
        (4..7).for_each(|disk| pool.unplug(disk));
        twillfs("status").args(&pool.disks).exits(2).says("Bring back a disk that has it");
    });
}

#[test]
fn one_is_added_replaced_and_removed() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[DISK; 3], "--parity 1");
        let mut files = Files::write(pool.path("files"), 1);
        for _ in 0..2 {
            let new = pool.new_disk(Backing::Memory(64));
            pool.command("add --metadata").arg(new).succeeds().says("as a metadata disk");
        }
        await_holders(&pool, &[3, 4]);

        let new = pool.new_disk(Backing::Memory(64));
        pool.command("replace").arg(&pool.disks[3]).arg(new).succeeds();
        empty_out(&pool.medium(3));
        await_holders(&pool, &[4, 5]);
        files.overwrite(2);
        pool.command("restripe --code xor").succeeds();
        assert!((3..6).all(|disk| !pool.medium(disk).join("bands").exists()));

        for disk in [4, 5] {
            pool.command("remove").arg(&pool.disks[disk]).succeeds();
            assert!(is_empty(&pool.medium(disk)));
        }
        pool.disks.truncate(3);
        assert_eq!(pool.command("status --json").succeeds().json()["features"], json!([]));
        check_without(&pool, &[0], || files.verify());
    });
}

#[test]
fn create_checks_them_like_any_other_disk() {
    sandboxed(|| {
        let pool = Pool::blank("pool", &[DISK; 4]);
        let create = |fast: usize, data: usize| {
            twillfs("create --metadata").arg(&pool.disks[fast]).args(&pool.disks[..data]).exits(3)
        };
        create(0, 3).says("listed twice");
        create(3, 2).says("evenodd");
        fs::write(pool.disks[3].join("stray"), "").unwrap();
        create(3, 3).says("is not empty");
        assert!(pool.disks[..3].iter().all(|disk| is_empty(disk)));
    });
}
