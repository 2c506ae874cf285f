//! Every code through the mount, and the grid's superparity.

use std::fs;
use std::io::ErrorKind;

use crate::common::*;
use crate::support::*;

const SMALL: Backing = Backing::Memory(64);
/// In a 3x3 grid: the first data disk, its row's parity and its column's.
const FATAL_WITHOUT_SUPERPARITY: [usize; 3] = [0, 9, 12];

/// Writes, loses as many disks as the code survives, overwrites, rebuilds, and loses others.
fn exercise(flags: &str, name: &str, disks: usize, tolerance: usize) {
    let mut pool = Pool::mounted_on(&vec![SMALL; disks], flags);
    let status = pool.status();
    assert_eq!((&status["code"], &status["tolerance"]), (&name.into(), &tolerance.into()));
    let mut files = Files::write(pool.path("files"), 1);
    files.overwrite(2);
    (0..tolerance).for_each(|disk| pool.unplug(disk));
    files.verify();
    files.overwrite(3);
    let degraded = Files::write(pool.path("degraded"), 4);
    let new = pool.new_disk(SMALL);
    pool.command("replace").arg(&pool.disks[0]).arg(new).succeeds();
    (1..tolerance).for_each(|disk| pool.plug(disk));
    pool.remount();
    pool.await_state("healthy");
    pool.command("scrub").succeeds();
    check_without(&pool, &Vec::from_iter(disks - tolerance..disks), || {
        files.verify();
        degraded.verify();
    });
}

macro_rules! codes {
    ($($test:ident: $flags:literal, $name:literal, $disks:literal, $tolerance:literal;)*) => {$(
        #[test]
        fn $test() {
            sandboxed(|| exercise($flags, $name, $disks, $tolerance));
        }
    )*};
}

codes! {
    xor: "--parity 1", "xor", 4, 1;
    evenodd_on_three: "", "evenodd", 3, 2;
    evenodd_on_nine: "", "evenodd", 9, 2;
    rdp: "--code rdp", "rdp", 8, 2;
    dh1: "--code dh1", "dh1", 7, 2;
    dh2: "--code dh2", "dh2", 6, 2;
    hdp: "--code hdp", "hdp", 6, 2;
    xcode: "--code xcode", "xcode", 7, 2;
    cyclic: "--code cyclic", "cyclic", 6, 2;
    star: "--parity 3", "star", 8, 3;
    cauchy_4: "--parity 4", "cauchy:4", 9, 4;
    cauchy_6: "--parity 6", "cauchy:6", 13, 6;
    grid: "--code grid:2x2", "grid:2x2", 8, 2;
}

#[test]
fn a_sealed_grid_outlives_a_data_disk_and_both_its_parities() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[SMALL; 16], "--code grid:3x3");
        let mut files = Files::write(pool.path("files"), 1);
        assert_eq!(pool.command("status --json").succeeds().json()["tolerance"], 2);
        for seed in [2, 3] {
            files.overwrite(seed);
            pool.command("seal").succeeds();
            let refused = fs::write(pool.path("new"), "").unwrap_err();
            assert_eq!(refused.kind(), ErrorKind::ReadOnlyFilesystem);
            assert_eq!(pool.command("status --json").succeeds().json()["can_lose"], 3);
            FATAL_WITHOUT_SUPERPARITY.iter().for_each(|&disk| pool.unplug(disk));
            files.verify();
            pool.remount();
            files.verify();
            pool.command("unseal").is_refused("depends on the superparity");
            FATAL_WITHOUT_SUPERPARITY.iter().for_each(|&disk| pool.plug(disk));
            pool.remount();
            pool.await_state("healthy");
            pool.command("unseal").succeeds();
        }
        files.overwrite(4);
        pool.command("scrub").succeeds();
    });
}

#[test]
fn live_superparity_needs_no_seal() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[SMALL; 16], "--code grid:3x3 --superparity live");
        let mut files = Files::write(pool.path("files"), 1);
        files.overwrite(2);
        pool.command("seal").is_refused("needs no seal");
        check_without(&pool, &FATAL_WITHOUT_SUPERPARITY, || files.verify());
    });
}

#[test]
fn a_grid_refuses_to_change_its_shape() {
    sandboxed(|| {
        let mut pool = Pool::mounted_on(&[SMALL; 8], "--code grid:2x2");
        let new = pool.new_disk(SMALL);
        pool.command("add").arg(&new).is_refused("fixed role");
        pool.command("remove").arg(&pool.disks[0]).is_refused("fixed role");
        pool.command("restripe --code evenodd").is_refused("fixed role");
        pool.command("seal").is_refused("superparity disk");
        assert!(is_empty(&new));
    });
}
