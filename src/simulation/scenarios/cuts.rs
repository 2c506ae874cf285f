//! A power cut between any two writes, and then lost disks.

use std::sync::Arc;

use super::site::*;
use crate::disk::FileId;
use crate::disk::sim::{Loss, SimHost};
use crate::pool::PoolState;
use crate::repair::JobRequest;

const LOSSES: [Option<Loss>; 4] =
    [Some(Loss::Everything), Some(Loss::Nothing), Some(Loss::Sectors), None];

fn moments(site: &mut Site, action: impl FnOnce(&mut Site)) -> Vec<Arc<SimHost>> {
    let moments = site.host.clone().moments_of(|| action(site));
    assert!(moments.len() > 5);
    moments
}

/// Cuts the power at each moment `tries` times, and withholds the next set of `lost` each time.
/// `check` gets the pool unopened.
fn for_each_cut(
    site: &Site,
    moments: &[Arc<SimHost>],
    (lost, tries): (&[Vec<usize>], usize),
    check: impl Fn(Site, &[usize]),
) {
    let mut random = fastrand::Rng::with_seed(1);
    for (index, moment) in moments.iter().enumerate() {
        for turn in index * tries..(index + 1) * tries {
            let (loss, lost) = (LOSSES[turn % 4], random.choice(lost).unwrap());
            println!("cut {index} of {}, losing {loss:?} and disks {lost:?}", moments.len());
            let cut = site.after_cut(moment, loss);
            lost.iter().for_each(|&disk| cut.pull(disk));
            check(cut, lost);
        }
    }
}

/// The job ends by itself once the disks return, or was never begun.
fn resumes(mut site: Site, lost: &[usize]) -> Site {
    site.open();
    site.verify();
    site.plug(lost);
    site.settle();
    assert!(site.repair.jobs().is_empty(), "{:?}", site.repair.jobs());
    site.verify();
    site
}

fn overwrite(site: &mut Site) {
    site.write("large", 3 * BLOCK, BLOCK);
    site.write("large", 20 * BLOCK, 3 * BLOCK);
    site.write("large", 36 * BLOCK, 34 * BLOCK);
    site.write("small", 0, BLOCK);
}

#[test]
fn a_cut_overwrite_leaves_each_block_old_or_new() {
    for (code, disks) in [("evenodd", 6), ("hdp", 6), ("star", 7)] {
        let mut site = Site::new(code, disks).stocked();
        let (old, lost) = (site.files.clone(), subsets(disks, site.pool.status().tolerance));
        overwrite(&mut site);
        let unacknowledged = moments(&mut site, |site| site.sync());
        for_each_cut(&site, &unacknowledged, (&lost, 3), |mut site, _| {
            site.open_with(forced()).unwrap();
            for (name, new) in &site.files {
                let found = site.read(name).unwrap();
                assert_eq!(found.len(), new.len());
                let versions = old[name].chunks(BLOCK).zip(new.chunks(BLOCK));
                let mut blocks = found.chunks(BLOCK).zip(versions);
                assert!(blocks.all(|(found, (old, new))| found == old || found == new), "{name}");
            }
        });
        let acknowledged = moments(&mut site, |site| site.close());
        for_each_cut(&site, &acknowledged, (&lost, 1), |mut site, _| {
            site.open_with(forced()).unwrap();
            site.verify();
        });
    }
}

#[test]
fn a_cut_recovery_loses_nothing() {
    let mut site = Site::usual();
    overwrite(&mut site);
    site.sync();
    // Half of the log is in place when the first cut comes.
    let first = moments(&mut site, |site| site.pool.volume().checkpoint().unwrap());
    let mut site = site.after_cut(&first[6], Some(Loss::Sectors));
    let recovery = moments(&mut site, Site::open);
    for_each_cut(&site, &recovery, (&subsets(6, 2), 2), |site, lost| {
        let others = (0..6).filter(|disk| !lost.contains(disk));
        resumes(site, lost).assert_survives(&Vec::from_iter(others.take(2)));
    });
}

#[test]
fn a_cut_seal_never_leaves_stale_superparity_trusted() {
    let mut site = Site::new("grid:2x2", 9).stocked();
    site.run(JobRequest::Seal);
    site.pool.volume().unseal().unwrap();
    site.work();
    let moments = moments(&mut site, |site| drop(site.run(JobRequest::Seal)));
    for_each_cut(&site, &moments, (&subsets(9, 2), 1), |site, lost| {
        let site = resumes(site, lost);
        if !site.pool.status().sealed {
            assert_eq!(site.pool.status().tolerance, 2);
            site.run(JobRequest::Seal);
        }
        // A data disk and both its parity disks: only the superparity can stand in for them.
        site.assert_survives(&[0, 4, 6]);
    });
}

#[test]
fn a_cut_restripe_resumes() {
    let mut site = Site::usual();
    let code = Some("rdp".parse().unwrap());
    site.repair.start(JobRequest::Restripe { code }).unwrap();
    let moments = moments(&mut site, |site| site.settle());
    for_each_cut(&site, &moments, (&subsets(6, 2), 1), |site, lost| {
        let site = resumes(site, lost);
        assert_eq!(site.seat("large", 0).band.code.name().to_string(), "rdp");
        site.assert_survives(&[1, 4]);
    });
}

#[test]
fn a_cut_replace_resumes() {
    let mut site = Site::usual();
    site.lose(&[0]);
    site.new_disk(SMALL_DISK);
    let moments = moments(&mut site, |site| {
        site.pool.replace(&site.name(0), &site.path(6)).unwrap();
        site.settle();
    });
    let one_more = Vec::from_iter((1..7).map(|disk| vec![disk]));
    for_each_cut(&site, &moments, (&one_more, 2), |site, lost| {
        let site = resumes(site, lost);
        if site.pool.find_member(&site.name(0)).is_ok() {
            site.pool.replace(&site.name(0), &site.path(6)).unwrap();
            site.settle();
        }
        assert_eq!(site.pool.status().state, PoolState::Healthy);
        site.assert_survives(&[2, 4]);
    });
}

#[test]
fn a_cut_remove_resumes() {
    let mut site = Site::new("evenodd", 7).stocked();
    site.repair.start(JobRequest::Remove { disk: site.name(0) }).unwrap();
    let moments = moments(&mut site, |site| site.settle());
    for_each_cut(&site, &moments, (&subsets(7, 2), 1), |site, lost| {
        let site = resumes(site, lost);
        assert_eq!(site.pool.status().disks.len(), 6);
        site.assert_survives(&[0, 2, 4]);
    });
}

#[test]
fn a_cut_add_can_be_done_again() {
    let mut site = Site::usual();
    let new = site.new_disk(SMALL_DISK);
    let moments = moments(&mut site, |site| drop(site.pool.add(&site.path(new)).unwrap()));
    for_each_cut(&site, &moments, (&subsets(6, 2), 4), |site, lost| {
        let mut site = resumes(site, lost);
        if site.pool.status().disks.len() == 6 {
            site.pool.add(&site.path(new)).unwrap();
        }
        site.work();
        site.assert_survives(&[0, 1]);
    });
}

#[test]
fn a_cut_while_an_old_copy_is_taken_back_does_not_hide_it() {
    let mut site = Site::usual();
    let old = site.image(0);
    site.work();
    site.close();
    site.restore(0, old);
    let moments = moments(&mut site, Site::open);
    for_each_cut(&site, &moments, (&[vec![]], 1), |site, lost| {
        resumes(site, lost).assert_survives(&[2, 4]);
    });
}

#[test]
fn the_only_good_label_is_not_overwritten_first() {
    for torn in [0, 1] {
        let mut site = Site::usual();
        site.cut_power();
        (0..6).for_each(|disk| _ = site.rot_files(disk, |file| file == FileId::Label(torn)));
        site.drive(0, |drive| drive.write_order = Some(Vec::new()));
        site.open();
        let order = site.drive(0, |drive| drive.write_order.take().unwrap());
        let first = order.iter().find(|(file, _)| matches!(file, FileId::Label(_)));
        assert_eq!(first, Some(&(FileId::Label(torn), 0)));
    }
}

#[test]
fn a_cut_append_leaves_nothing_past_the_end() {
    let mut site = Site::new("evenodd", 6);
    // Each last block in a stripe of its own, so that the updates need several journal frames.
    let (names, length) = (["a", "b", "c", "d", "e", "f"], STRIPE - 2000);
    names.iter().for_each(|name| site.put(name, length));
    site.rest();
    names.iter().for_each(|name| site.write(name, length, 1000));
    let moments = moments(&mut site, |site| site.sync());
    for_each_cut(&site, &moments, (&[vec![]], 1), |mut site, _| {
        site.open();
        for name in names {
            let mut expected = site.read(name).unwrap().to_vec();
            expected.resize(STRIPE, 0);
            site.resize(name, STRIPE);
            assert!(site.read(name).unwrap() == expected, "{name} grew by more than zeros");
        }
    });
}
