//! What the disks read before it is asked for.

use std::fs::{self, File};
use std::io::Read;

use crate::common::*;

/// How much of the pool's data files is in the page cache.
fn cached_bytes(pool: &Pool) -> usize {
    let folders = Vec::from_iter(pool.disks.iter().map(|disk| disk.join("bands")));
    let files = snapshot(&folders).into_keys().filter(|path| path.is_file());
    let listing = command("fincore").args(["-bno", "RES"]).args(files).succeeds().stdout;
    listing.split_whitespace().map(|bytes| bytes.parse::<usize>().unwrap()).sum()
}

fn mount_cold(pool: &Pool) {
    pool.unmount();
    for disk in 0..pool.disks.len() {
        pool.unplug(disk);
        pool.plug(disk);
    }
    pool.mount("");
    assert_eq!(cached_bytes(pool), 0);
}

#[test]
fn a_long_read_has_the_disks_run_ahead_and_small_files_bring_their_neighbours() {
    sandboxed(|| {
        let pool = Pool::mounted_on(&[Backing::Ext4(256); 4], "");
        let (contents, small) = (noise(1, 64 * MIB), 20 << 10);
        let path = |number: usize| pool.path(format!("small{number}"));
        (0..80).for_each(|number| fs::write(path(number), &contents[..small]).unwrap());
        write_synced(&pool.path("long"), &contents);

        mount_cold(&pool);
        let mut start = vec![0; 12 * MIB];
        File::open(pool.path("long")).unwrap().read_exact(&mut start).unwrap();
        assert!(start == contents[..start.len()]);
        eventually("the disks are far ahead", || cached_bytes(&pool) >= 48 * MIB);

        mount_cold(&pool);
        [40, 30].into_iter().for_each(|number| assert_holds(&path(number), &contents[..small]));
        eventually("the neighbours are read", || cached_bytes(&pool) >= 60 * small);
    });
}
