//! Pools with four to six parities: their flag, their copies of the metadata, and their room.

use super::site::*;
use crate::disk::{BandId, Feature};
use crate::pool::Options;
use crate::repair::{JobKind, JobRequest};

fn restripe_to(code: &str) -> JobRequest {
    JobRequest::Restripe { code: Some(code.to_owned()) }
}

fn has_flag(site: &Site) -> bool {
    site.pool.disks().roster().features.has(Feature::CAUCHY_CODES)
}

fn names_cauchy(site: &Site) -> bool {
    let next = |from| site.pool.volume().next_band(BandId(from)).unwrap();
    let bands = std::iter::successors(next(0), |band| next(band.id.0 + 1));
    let mut codes =
        bands.map(|band| band.code.name().to_string()).chain([site.pool.volume().settings().code]);
    codes.any(|code| code.starts_with("cauchy"))
}

#[test]
fn a_new_pool_has_the_flag_and_a_copy_more_than_its_parity() {
    for (parity, disks) in [(4, 5), (5, 7), (6, 7), (6, 8)] {
        let mut site = Site::new(&format!("cauchy:{parity}"), disks).stocked();
        site.work();
        let status = site.pool.status();
        assert_eq!((status.tolerance, status.metadata_copies), (parity, parity + 1));
        assert_eq!(status.features, ["cauchy-codes"]);
        assert_eq!(site.pool.disks().roster().features.bits(), 1 << 6);
        site.assert_whole();
    }
}

#[test]
fn the_flag_covers_every_moment_of_a_restripe_to_the_code_and_from_it() {
    let mut site = Site::usual();
    for (code, is_cauchy) in [("cauchy:4", true), ("evenodd", false)] {
        let moments = site.host.clone().moments_of(|| drop(site.run(restripe_to(code))));
        let mut seen = [false; 2];
        for (index, moment) in moments.iter().enumerate() {
            let mut cut = site.after_cut(moment, None);
            [index % 6, (index / 6 + index + 1) % 6].into_iter().for_each(|disk| cut.pull(disk));
            cut.open_with(read_only()).unwrap();
            assert!(has_flag(&cut) || !names_cauchy(&cut), "to {code}, moment {index}");
            seen[usize::from(names_cauchy(&cut))] = true;
            cut.verify();
        }
        assert_eq!(seen, [true; 2]);
        site.remount();
        assert_eq!(has_flag(&site), is_cauchy);
    }
}

#[test]
fn the_flag_and_the_copies_stay_while_one_band_has_the_code() {
    let mut site = Site::new("cauchy:5", 7).stocked();
    site.repair.start(restripe_to("xor")).unwrap();
    site.repair.cancel(JobKind::Restripe).unwrap();
    site.rest();
    site.remount();
    assert!(has_flag(&site) && site.holders().len() == 6);
    site.run(JobRequest::Restripe { code: None });
    assert!(!has_flag(&site) && site.holders().len() == 2);
    site.assert_whole();
}

#[test]
fn a_restripe_never_claims_more_than_data_and_metadata_survive() {
    let mut site = Site::new("evenodd", 8).stocked();
    let mut random = fastrand::Rng::with_seed(1);
    for (code, parity) in [("cauchy:6", 6), ("cauchy:4", 4), ("cauchy:5", 5), ("star", 3)] {
        site.repair.start(restripe_to(code)).unwrap();
        while !site.repair.jobs().is_empty() {
            site.write("large", random.usize(..70) * BLOCK, 5000);
            site.sync();
            // The disks with a copy go first.
            let mut order = site.holders();
            random.shuffle(&mut order);
            order.extend((0..8).filter(|disk| !site.holders().contains(disk)));
            site.assert_survives(&order[..site.pool.status().can_lose]);
            site.repair.step();
        }
        site.rest();
        let status = site.pool.status();
        assert_eq!((status.can_lose, status.metadata_copies), (parity, parity + 1));
    }
}

#[test]
fn a_disk_must_be_left_for_data() {
    let site = Site::new("cauchy:4", 5).stocked();
    assert_refused(site.repair.start(restripe_to("cauchy:5")), "it takes 6 to 128 disks");
    assert_refused(site.repair.start(JobRequest::Remove { disk: site.name(0) }), "it needs 5");
    let site = Site::usual();
    assert_refused(site.repair.start(restripe_to("cauchy:6")), "it takes 7 to 128 disks");
    assert!(!has_flag(&site));
}

#[test]
fn bands_narrow_to_a_mirror_and_hold_what_df_promised() {
    let mut site = Site::sized("cauchy:4", &[2, 3, 3, 4, 4, 6, 6, 6, 6, 6].map(|mib| mib << 20));
    let promised_bytes = site.pool.volume().usage().available_bytes;
    let held_bytes = site.fill("file", 64 * KIB);
    assert!(held_bytes >= promised_bytes / 100 * 97, "{held_bytes} of {promised_bytes}");
    let next = |from| site.pool.volume().next_band(BandId(from)).unwrap();
    let bands = std::iter::successors(next(0), |band| next(band.id.0 + 1));
    let shapes: Vec<_> = bands.map(|band| (band.disks.len(), band.code.rows())).collect();
    assert!(
        [(10, 4), (9, 3), (7, 3), (5, 1)].iter().all(|shape| shapes.contains(shape)),
        "{shapes:?}"
    );
    assert_eq!(site.pool.status().can_lose, 4);
    [[0, 1, 2, 3], [6, 7, 8, 9], [1, 3, 5, 7]].iter().for_each(|lost| site.assert_survives(lost));
}

/// A mirror has the most checksums for each block, and every disk has to hold them all.
#[test]
fn a_full_sevenfold_mirror_held_what_df_promised_and_empties_again() {
    let mut site = Site::sized("cauchy:6", &[256 << 20; 7]);
    let promised_bytes = site.pool.volume().usage().available_bytes;
    let held_bytes = site.fill_with_zeros();
    assert!(held_bytes >= promised_bytes / 100 * 98, "{held_bytes} of {promised_bytes}");
    site.remount();
    assert_eq!(site.pool.status().can_lose, 6);
    site.delete("zeros");
    site.rest();
    assert!(site.pool.volume().usage().available_bytes >= promised_bytes / 100 * 98);
}

#[test]
fn the_widest_pool_is_overwritten_without_six_disks_on_the_shortest_journal() {
    let mut site = Site::sized("cauchy:6", &[8 << 20; 128]);
    site.put("file", 4 * MIB);
    site.rest();
    site.lose(&[0, 1, 40, 121, 122, 127]);
    (0..20).for_each(|step| site.write("file", step * 41 * BLOCK, 5000));
    site.sync();
    site.cut_power();
    site.open();
    site.verify();
}

#[test]
fn a_mount_writes_unforced_only_while_the_absent_disks_could_not_have_run_alone() {
    for (disks, lost, may_write) in [(9, 4, true), (8, 4, false), (8, 3, true), (6, 2, false)] {
        let mut site = Site::new("cauchy:4", disks).stocked();
        site.work();
        let mut cut = site.without(&Vec::from_iter(0..lost));
        cut.open_with(Options::default()).unwrap();
        assert_eq!(cut.pool.volume().may_write(), may_write, "{lost} of {disks}");
        cut.verify();
    }
}
