//! Small overwrites that are logged alone, and folded into their stripes later.

use super::harm::is_band;
use super::site::*;
use crate::disk::sim::Loss;
use crate::repair::JobRequest;

const STRIPES: usize = 20;

fn with_file() -> Site {
    let mut site = Site::new("evenodd", 6);
    site.put("file", STRIPES * STRIPE);
    site.rest();
    site
}

impl Site {
    /// Overwrites one block in each stripe, and syncs.
    fn scatter(&mut self) {
        (0..STRIPES)
            .for_each(|stripe| self.write("file", stripe * STRIPE + stripe % 16 * BLOCK, BLOCK));
        self.sync();
    }

    fn is_deferring(&self) -> bool {
        self.pool.status().features == ["deferred-overwrites"]
    }
}

#[test]
fn a_sync_touches_no_band_and_the_blocks_end_in_place_by_delta() {
    let mut site = with_file();
    let places = |site: &Site| {
        Vec::from_iter(
            (0..STRIPES as u64 * 16)
                .map(|block| site.pool.volume().address_of(site.inode("file"), block)),
        )
    };
    let before = places(&site);
    let counts = site.cost(Site::scatter);
    assert_eq!(counts.bands, Default::default());
    assert!(counts.journal.written_bytes <= 3 * (STRIPES as u64 + 4) * BLOCK as u64);
    assert!(site.is_deferring());
    site.assert_survives(&[0, 2]);

    let counts = site.cost(|site| site.settle());
    assert_eq!(counts.bands.read_bytes, counts.bands.written_bytes);
    assert!(counts.bands.written_bytes <= (STRIPES * 4 * BLOCK) as u64);
    assert_eq!((site.pool.status().io.delta_updates, site.is_deferring()), (STRIPES as u64, false));
    assert_eq!(places(&site), before);
    assert_eq!(site.cost(|site| site.settle()).calls, 0);
    site.assert_whole();
}

#[test]
fn an_unmount_folds_everything_and_gives_the_flag_up() {
    let mut site = with_file();
    site.scatter();
    site.close();
    site.open_with(read_only()).unwrap();
    assert!(!site.is_deferring());
    site.assert_whole();
}

#[test]
fn a_cut_at_any_moment_of_deferring_and_folding_loses_nothing_with_two_disks() {
    let mut site = with_file();
    let (old, host) = (site.files["file"].clone(), site.host.clone());
    let deferring = host.moments_of(|| site.scatter());
    let folding = host.moments_of(|| site.settle());
    for (index, moment) in deferring.iter().chain(&folding).enumerate() {
        let mut copy = site.after_cut(moment, Some(Loss::Sectors));
        [index % 6, (index + 1 + index / 6 % 5) % 6].into_iter().for_each(|disk| copy.pull(disk));
        copy.open();
        for _ in 0..2 {
            let found = copy.read("file").unwrap();
            let blocks =
                found.chunks(BLOCK).zip(old.chunks(BLOCK).zip(site.files["file"].chunks(BLOCK)));
            let may_be_old = index + 1 < deferring.len();
            assert!(
                blocks
                    .into_iter()
                    .all(|(found, (old, new))| found == new || (may_be_old && found == old))
            );
            copy.settle();
        }
        assert!(!copy.is_deferring());
    }
}

#[test]
fn later_writes_deletes_and_the_mover_overtake_what_waits() {
    let changes: [fn(&mut Site); 4] = [
        |site| site.write("file", 0, 10 * BLOCK),
        |site| site.put("file", STRIPES * STRIPE),
        |site| {
            site.delete("file");
            site.sync();
            site.put("other", STRIPES * STRIPE);
        },
        |site| {
            site.repair.start(JobRequest::Restripe { code: Some("xor".into()) }).unwrap();
            while !site.repair.jobs().is_empty() {
                site.repair.step();
            }
        },
    ];
    for change in changes {
        let mut site = with_file();
        site.scatter();
        change(&mut site);
        site.sync();
        site.verify();
        site.rest();
        assert!(!site.is_deferring());
        site.assert_whole();
    }
}

#[test]
fn a_block_whose_stripe_is_lost_meanwhile_gets_another_place_or_waits_for_one() {
    for is_full in [false, true] {
        let mut site = with_file();
        site.scatter();
        // This takes the band that was made in case the overwrites had to move.
        site.put("other", 4 * STRIPE);
        site.sync();
        (0..6).for_each(|disk| _ = site.rot_files(disk, is_band));
        let assert_readable = |site: &Site| {
            for offset in (0..STRIPES).map(|stripe| stripe * STRIPE + stripe % 16 * BLOCK) {
                let found = site.fs.read(site.inode("file"), offset as u64, BLOCK).unwrap();
                assert_eq!(found, site.files["file"][offset..][..BLOCK]);
            }
        };
        for _ in (0..50).filter(|_| is_full) {
            (0..6).for_each(|disk| site.fill_disk(disk));
            site.host.advance(std::time::Duration::from_millis(500));
            site.pool.volume().tick().unwrap();
        }
        if !is_full {
            site.settle();
        }
        assert_eq!(site.is_deferring(), is_full);
        assert_eq!(site.cost(|site| site.pool.volume().tick().unwrap()).calls, 0);
        assert_readable(&site);
        site.remount();
        assert_readable(&site);
        site.delete("file");
        site.rest();
        assert!(!site.is_deferring());
    }
}

#[test]
fn no_more_than_two_journals_of_blocks_wait() {
    let mut site = Site::new("evenodd", 6);
    site.put("file", 300 * STRIPE);
    site.rest();
    (0..300).for_each(|stripe| site.write("file", stripe * STRIPE, BLOCK));
    site.sync();
    let journal_blocks = SMALL_DISK / 64 / BLOCK as u64;
    assert!((300 - 2 * journal_blocks..300).contains(&site.pool.status().io.delta_updates));
    site.assert_survives(&[1, 4]);
}
