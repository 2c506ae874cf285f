//! Grid pools: fixed roles, every solvable loss, and sealing.

use super::site::*;
use crate::disk::sim::SimHost;
use crate::pool::{CreateOptions, PoolState};
use crate::repair::JobRequest;

/// The first data disk of a 3x3 grid, and the parity disks of its row and column.
const CORNER: [usize; 3] = [0, 9, 12];
const SUPERPARITY: usize = 15;

fn small_grid(options: &CreateOptions, disks: usize) -> Site {
    let mut site = Site::on(SimHost::new(1), options, &vec![4 << 20; disks]);
    site.put("file", 21 * BLOCK);
    site.rest();
    site.write("file", BLOCK, BLOCK);
    site.sync();
    site
}

#[test]
fn a_sealed_grid_survives_all_560_triples() {
    let site = small_grid(&creation("grid:3x3"), 16);
    site.run(JobRequest::Seal);
    assert_eq!((site.pool.status().tolerance, subsets(16, 3).len()), (3, 560));
    site.assert_whole();
}

#[test]
fn live_superparity_survives_any_three_with_no_seal() {
    let site = small_grid(&CreateOptions { live_superparity: true, ..creation("grid:2x2") }, 9);
    assert_eq!(site.pool.status().tolerance, 3);
    site.assert_whole();
    assert_refused(site.repair.start(JobRequest::Seal), "needs no seal");
}

#[test]
fn a_grid_survives_every_solvable_loss_and_refuses_the_rest() {
    let site = small_grid(&creation("grid:2x2"), 8);
    for (count, fatal_sets) in [(3, 4), (4, 25)] {
        let is_fatal = |lost: &Vec<usize>| {
            let mut site = site.without(lost);
            let opened = site.open_with(forced());
            opened.iter().for_each(|()| site.verify());
            opened.is_err()
        };
        assert_eq!(subsets(8, count).into_iter().filter(is_fatal).count(), fatal_sets);
    }
}

#[test]
fn a_seal_makes_the_pool_read_only_until_unseal() {
    let mut site = small_grid(&creation("grid:3x3"), 16);
    assert_eq!(site.drive(SUPERPARITY, |drive| drive.counts.bands.writes), 0);
    assert_eq!(site.pool.status().state, PoolState::Healthy);
    site.write("file", 0, BLOCK);
    site.run(JobRequest::Seal);
    site.remount();
    assert_eq!(site.try_write("file", 0, 1).unwrap_err().errno(), libc::EROFS);
    site.assert_survives(&CORNER);
    site.pool.volume().unseal().unwrap();
    site.write("file", 0, BLOCK);
    site.sync();
    assert_eq!(site.pool.status().tolerance, 2);
    assert_refused(site.without(&CORNER).open_with(read_only()), "too many disks");
}

#[test]
fn sealing_again_redoes_only_what_changed() {
    let mut site = Site::new("grid:3x3", 16);
    site.put("file", 900 * BLOCK);
    site.rest();
    let seal = |site: &mut Site| site.cost(|site| drop(site.run(JobRequest::Seal))).bands;
    assert_eq!(seal(&mut site).written_bytes as usize, 100 * BLOCK);
    site.pool.volume().unseal().unwrap();
    site.write("file", 450 * BLOCK, BLOCK);
    site.put("more", 18 * BLOCK);
    site.rest();
    let again = seal(&mut site);
    assert_eq!((again.read_bytes as usize, again.written_bytes as usize), (9 * BLOCK, 3 * BLOCK));
    site.assert_survives(&CORNER);
}

#[test]
fn a_sealed_grid_rebuilds_three_disks_and_stays_sealed_until_it_has() {
    for dead in [CORNER, [4, 10, SUPERPARITY]] {
        let mut site = small_grid(&creation("grid:3x3"), 16);
        site.run(JobRequest::Seal);
        site.lose(&dead);
        site.verify();
        if dead == CORNER {
            assert_refused(site.pool.volume().unseal(), "depends on the superparity");
        }
        site.settle();
        let new = dead.map(|disk| site.replace(disk));
        site.settle();
        let status = site.pool.status();
        assert_eq!((status.state, status.sealed), (PoolState::Healthy, true));
        assert_eq!(site.scrub().repaired_blocks, 0);
        site.assert_survives(&new);
        site.assert_survives(&[8, 11, 14]);
    }
}

#[test]
fn a_grid_refuses_what_its_fixed_roles_rule_out() {
    let mut site = small_grid(&creation("grid:2x2"), 8);
    let new = site.new_disk(SMALL_DISK);
    assert_refused(site.pool.add(&site.path(new)), "fixed role");
    assert_refused(site.repair.start(JobRequest::Remove { disk: site.name(0) }), "fixed role");
    assert_refused(site.repair.start(JobRequest::Restripe { code: None }), "fixed role");
    assert_refused(site.repair.start(JobRequest::Seal), "superparity disk");
    assert!(site.image(new).is_empty());
}

#[test]
fn the_index_does_not_outgrow_an_absent_disk_that_must_hold_a_copy() {
    let mut sizes = [8 << 20; 8];
    sizes[0] = 2 << 20;
    let mut site = Site::sized("grid:2x2", &sizes);
    assert!(site.holders().contains(&0));
    site.lose(&[0]);
    let made = (0..).take_while(|index| site.try_create(&format!("{index:0255}")).is_ok()).count();
    assert!(made > 1000);
    site.bring_back(&[0]);
    site.rest();
    assert!(site.holders().contains(&0));
    site.assert_whole();
}
