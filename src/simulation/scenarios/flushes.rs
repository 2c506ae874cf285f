//! The flushes of the metadata's copies and files. Each claim must fail once its flush is left out.

use super::crowding::without_room_to_recover;
use super::site::*;
use crate::disk::FileId;
use crate::disk::sim::Loss;
use crate::meta::Table;
use crate::pool::Options;
use crate::sabotage::Omit;

fn assert_needs(step: Omit, holds: impl Fn(Site) -> bool) {
    let holds_without = |omit| {
        let mut site = Site::usual();
        site.close();
        site.open_with(Options { omit, ..Options::default() }).unwrap();
        holds(site)
    };
    assert_eq!([None, Some(step)].map(holds_without), [true, false]);
}

/// Whether the files can be read once the copies on these disks have rotted.
fn reads_without_copies(mut site: Site, disks: &[usize]) -> bool {
    for &disk in disks {
        site.rot_files(disk, |file| matches!(file, FileId::Index | FileId::Journal));
    }
    site.open_with(read_only()).is_ok() && site.difference().is_none()
}

#[test]
fn a_new_copy_is_durable_before_any_label_counts_it() {
    assert_needs(Omit::CopyFlush, |site| {
        assert_eq!(site.holders(), [0, 2, 4]);
        site.lose(&[4]);
        site.host.moments_of(|| site.settle()).iter().all(|moment| {
            let mut cut = site.after_cut(moment, Some(Loss::Everything));
            cut.open_with(read_only()).unwrap();
            cut.holders().len() < 3 || reads_without_copies(cut.without(&[]), &[0, 2])
        })
    });
}

#[test]
fn a_mended_node_is_durable() {
    assert_needs(Omit::MendFlush, |site| {
        site.rot_files(0, |file| file == FileId::Index);
        let store = site.pool.volume().layers().0;
        let mend = |site: &Site| site.pool.volume().layers().0.mend_path(Table::Settings.only());
        assert!(store.journal_is_empty() && mend(&site).unwrap() > 0);
        let mut cut = site.without(&[]);
        cut.open_with(read_only()).unwrap();
        mend(&cut) == Ok(0)
    });
}

#[test]
fn a_mended_journal_is_durable() {
    assert_needs(Omit::MendFlush, |mut site| {
        site.work();
        site.rot_files(0, |file| file == FileId::Journal);
        assert!(site.pool.volume().layers().0.level_journal(false).unwrap() > 0);
        reads_without_copies(site.without(&[]), &[2, 4])
    });
}

#[test]
fn the_room_of_the_index_is_durable_before_it_is_counted_on() {
    assert_needs(Omit::GrowthFlush, |site| {
        let store = site.pool.volume().layers().0;
        let mut wanted = store.sizes().allocated;
        wanted.index_bytes += MIB as u64;
        store.grow(wanted).unwrap();
        let length =
            |drive: &mut crate::disk::sim::Drive| drive.files[&FileId::Index].length_bytes();
        site.without(&[]).drive(0, length) >= wanted.index_bytes
    });
}

#[test]
fn one_journal_is_whole_again_before_the_next_lends_its_end() {
    let always_mounts_without = |omit| {
        let mut site = without_room_to_recover(false);
        let options = Options { omit, ..Options::default() };
        site.host.clone().moments_of(|| site.open_with(options).unwrap()).iter().all(|moment| {
            let mut cut = site.after_cut(moment, Some(Loss::Everything));
            cut.open_with(Options::default()).is_ok()
                && cut.pool.volume().may_write()
                && cut.difference().is_none()
        })
    };
    assert_eq!([None, Some(Omit::LendFlush)].map(always_mounts_without), [true, false]);
}
