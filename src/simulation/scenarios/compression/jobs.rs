//! Repacking and recoding on full pools and grids, and how long a commit may take.

use super::*;

fn capacity_blocks(site: &Site) -> u64 {
    site.pool.volume().ledger().capacity_blocks
}

#[test]
fn repacks_on_a_full_pool_leave_the_room_for_moving_bands() {
    let mut site = compressing();
    (0..512).for_each(|index| site.write_text(&index.to_string(), 0, BLOCK));
    site.rest();
    site.fill_up("filler");
    let capacity = capacity_blocks(&site);
    for round in 0..4 {
        let before = site.chunk_blocks().1;
        let doomed = (round * 128..).take(128).filter(|index| index % 8 != 0);
        doomed.for_each(|index| site.delete(&index.to_string()));
        assert!(site.chunk_blocks().1 <= before - 24, "round {round}");
        site.fill_up(&format!("filler{round}"));
        // What the index gives back may make a short band. A lent one has four stripes.
        let gained_bytes = (capacity_blocks(&site) - capacity) as usize * BLOCK;
        assert!(gained_bytes < 4 * STRIPE, "{gained_bytes} in round {round}");
    }
    site.remount();
    site.verify();
}

/// Its next repack needs a loan.
fn full_with_a_half_dead_chunk() -> Site {
    let mut site = compressing();
    (0..32).for_each(|index| site.write_text(&index.to_string(), 0, BLOCK));
    site.rest();
    site.fill_up("filler");
    (4..32).for_each(|index| site.delete(&index.to_string()));
    site.sync();
    while site.pool.volume().free_shared().unwrap() {}
    site
}

#[test]
fn writers_do_not_keep_a_band_that_was_lent_when_too_many_disks_failed() {
    let mut site = full_with_a_half_dead_chunk();
    let capacity = capacity_blocks(&site);
    site.pool.volume().checkpoint().unwrap();
    let holders = site.holders();
    holders.iter().for_each(|&disk| site.drive(disk, |drive| drive.ailments.failing_writes = 1));
    assert!(site.pool.volume().repack_some().is_err());
    holders.iter().for_each(|&disk| site.pool.online(&site.path(disk)).unwrap());
    assert!(site.try_write("eager", 0, 3 * STRIPE).is_err());
    site.rest();
    assert_eq!((capacity_blocks(&site), site.chunk_blocks()), (capacity, (4, 2)));
    site.verify();
}

#[test]
fn a_power_cut_during_a_repack_on_a_full_pool_loses_nothing() {
    let site = full_with_a_half_dead_chunk();
    let volume = site.pool.volume();
    let (bands, capacity) = (volume.ledger().next_band, capacity_blocks(&site));
    let moments = site.host.moments_of(|| assert!(volume.repack_some().unwrap()));
    assert!(volume.ledger().next_band > bands && volume.next_band(bands).unwrap().is_none());
    for moment in moments.iter().step_by(3) {
        let mut cut = site.after_cut(moment, None);
        cut.open();
        cut.verify();
        // Or the first writer would fill the lent band, and keep the room for moving bands.
        assert_eq!(capacity_blocks(&cut), capacity);
        assert_eq!(cut.chunk_blocks(), (4, 2));
        cut.verify();
    }
}

#[test]
fn a_restripe_compresses_a_full_pool_and_leaves_the_room_for_moving_bands() {
    let mut site = Site::new("evenodd", 6);
    site.write_text("file", 0, 8 * CHUNK);
    site.fill_up("filler");
    let capacity = capacity_blocks(&site);
    site.set(Compression::Zstd(1));
    site.repair.start(RESTRIPE).unwrap();
    while site.pool.volume().recode_some().unwrap().is_some() {}
    assert_eq!(site.pool.volume().compressed().unwrap().data_bytes, 8 * CHUNK as u64);
    assert!(capacity_blocks(&site) <= capacity);
    site.verify();
}

#[test]
fn a_grid_is_restriped_for_its_compression_alone_and_not_while_sealed() {
    let mut site = Site::sized("grid:2x2", &[4 << 20; 9]);
    site.write_text("file", 0, 8 * CHUNK);
    site.put("noise", CHUNK);
    site.run(JobRequest::Seal);
    site.pool.volume().unseal().unwrap();
    let place = |site: &Site| site.pool.volume().address_of(site.inode("noise"), 0);
    let noise = place(&site);
    site.set(Compression::Zstd(1));
    let code = Some("evenodd".to_owned());
    assert_refused(site.repair.start(JobRequest::Restripe { code }), "fixed role");

    site.repair.start(RESTRIPE).unwrap();
    site.repair.start(JobRequest::Seal).unwrap();
    assert_eq!(site.chunk_blocks().0, 0);
    assert!(site.repair.jobs()[0].waiting.as_ref().unwrap().contains("sealed"));
    assert_refused(site.repair.start(RESTRIPE), "sealed");
    site.pool.volume().unseal().unwrap();
    site.remount();
    assert_eq!((site.chunk_blocks().0, place(&site)), (8 * 32, noise));
    site.run(JobRequest::Seal);
    site.assert_survives(&[0, 4, 6]);

    site.pool.volume().unseal().unwrap();
    site.set(Compression::Off);
    site.run(RESTRIPE);
    assert!(site.pool.status().features.is_empty());
    site.assert_whole();
}

#[test]
fn a_writer_gets_less_far_ahead_of_the_commit_at_a_slow_level() {
    let committed = [1, 19].map(|level| {
        let mut site = Site::sized("evenodd", &[64 << 30; 6]);
        site.set(Compression::Zstd(level));
        (0..9).for_each(|index| site.put(&index.to_string(), MIB));
        site.pool.volume().ledger().live_blocks as usize * BLOCK
    });
    assert_eq!(committed, [0, 8 * MIB]);
}
