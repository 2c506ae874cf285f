//! Disks that go away, at a mount or under a running pool.

use std::time::Duration;

use super::site::*;
use crate::disk::Host;
use crate::events::EventKind;
use crate::pool::{DiskState, Options, PoolState};

fn for_every_tolerated_loss(check: impl Fn(Site, &[usize])) {
    for (code, disks) in CODES {
        let mut site = Site::new(code, disks).stocked();
        // Some of this is in the journal alone.
        site.work();
        for lost in subsets(disks, site.pool.status().tolerance) {
            println!("{code} on {disks} disks without {lost:?}");
            check(site.without(&[]), &lost);
        }
    }
}

#[test]
fn every_tolerated_loss_is_survived_live() {
    for_every_tolerated_loss(|mut site, lost| {
        site.open();
        lost.iter().for_each(|&disk| site.pull(disk));
        site.verify();
        site.work();
        site.pool.volume().checkpoint().unwrap();
        site.verify();
        site.cut_power();
        site.open();
        site.verify();
    });
}

#[test]
fn every_tolerated_loss_is_survived_at_a_mount_after_a_crash() {
    for_every_tolerated_loss(|mut site, lost| {
        lost.iter().for_each(|&disk| site.pull(disk));
        // Half of the disks or fewer cannot tell that they are the newest.
        let doubtful = lost.len() * 2 >= site.drives.len();
        site.open_with(if doubtful { forced() } else { Options::default() }).unwrap();
        site.verify();
        site.work();
        site.plug(lost);
        site.settle();
        assert_eq!(site.pool.status().state, PoolState::Healthy);
        let others = (0..site.drives.len()).filter(|disk| !lost.contains(disk));
        site.assert_survives(&Vec::from_iter(others.take(lost.len())));
    });
}

#[test]
fn too_many_lost_disks_give_eio_and_all_returns_with_them() {
    let start = Site::usual();
    for lost in subsets(6, 3) {
        let mut site = start.without(&[]);
        site.open();
        site.put("waiting", 100_000);
        site.write("large", BLOCK, BLOCK);
        lost.iter().for_each(|&disk| site.pull(disk));
        assert_eq!(site.fs.sync().unwrap_err().errno(), libc::EIO, "{lost:?}");
        assert_eq!(site.read("large").unwrap_err().errno(), libc::EIO);
        assert_eq!(site.try_create("refused").unwrap_err().errno(), libc::EIO);
        site.settle();
        assert_eq!(site.pool.status().state, PoolState::Failed);
        site.plug(&lost);
        site.settle();
        site.rest();
        assert_eq!(site.pool.status().state, PoolState::Healthy, "{lost:?}");
        site.verify();
        site.assert_survives(&Vec::from_iter((0..6).filter(|disk| !lost.contains(disk)).take(2)));
    }
}

#[test]
fn a_mount_with_too_few_disks_is_refused_and_changes_nothing() {
    let start = Site::usual();
    for lost in subsets(6, 3) {
        let mut site = start.without(&lost);
        let cost = site.cost(|site| assert_refused(site.open_with(forced()), "too many disks"));
        assert_eq!(cost.changes, 0);
    }
}

#[test]
fn unmounted_disks_are_released_and_their_mountpoints_stay_bare() {
    let mut site = Site::usual();
    site.close();
    site.host.unmount(site.drives[0]);
    site.open();
    site.put("under way", 200_000);
    site.host.unmount(site.drives[3]);
    site.work();
    site.rest();
    site.scrub();
    site.verify();
    assert!(!site.host.is_in_use(site.drives[3]));
    assert_eq!([0, 3].map(|disk| site.state_of(disk)), [DiskState::Missing; 2]);
}

#[test]
fn a_late_disk_is_awaited_for_a_bounded_time_and_joins_by_itself() {
    let mut site = Site::usual().without(&[2]);
    let (started, wait) = (site.host.uptime(), Duration::from_secs(20));
    site.open_with(Options { wait, ..Options::default() }).unwrap();
    assert_eq!((site.host.uptime() - started).as_secs(), wait.as_secs());
    assert_eq!(site.pool.status().state, PoolState::Degraded);
    site.work();
    site.bring_back(&[2]);
    assert_eq!(site.state_of(2), DiskState::Rebuilding);
    site.settle();
    site.assert_whole();
}

#[test]
fn nothing_old_returns_with_a_disk() {
    for away in subsets(6, 2) {
        let mut site = Site::usual();
        site.lose(&away);
        let (root, mode) = (crate::fs::ROOT, crate::fs::RenameMode::Replace);
        site.work();
        site.fs.rename(root, "small".as_ref(), root, "renamed".as_ref(), mode).unwrap();
        let moved = site.files.remove("small").unwrap();
        site.files.insert("renamed".into(), moved);
        site.delete("tiny");
        site.close();
        site.plug(&away);
        site.open();
        site.verify();
        assert_eq!(site.blamed(), [0; 0], "a disk that is known to be behind is not at fault");
    }
}

#[test]
fn losing_and_regaining_redundancy_is_told_once_each() {
    let mut site = Site::usual();
    let told = |site: &Site| {
        let kinds = site.pool.take_events().into_iter().map(|event| event.kind);
        Vec::from_iter(kinds.filter(|&kind| kind != EventKind::DiskChanged))
    };
    assert_eq!(told(&site), []);
    site.lose(&[0]);
    site.work();
    site.settle();
    assert_eq!(told(&site), [EventKind::RedundancyLost]);
    assert_eq!(site.pool.status().can_lose, 1);
    site.plug(&[0]);
    site.settle();
    assert_eq!(told(&site), [EventKind::RedundancyRegained]);
}

#[test]
fn offline_releases_a_disk_until_online_and_never_one_too_many() {
    let mut site = Site::usual();
    for disk in [0, 1] {
        site.pool.offline(&site.name(disk)).unwrap();
        assert!(!site.host.is_in_use(site.drives[disk]));
    }
    assert_refused(site.pool.offline(&site.name(2)), "cannot do without");
    site.work();
    site.remount();
    site.settle();
    assert_eq!([0, 1].map(|disk| site.state_of(disk)), [DiskState::Offline; 2]);
    [0, 1].iter().for_each(|&disk| site.pool.online(&site.path(disk)).unwrap());
    assert_refused(site.pool.offline(&site.name(2)), "cannot do without");
    site.settle();
    site.assert_whole();
}

#[test]
fn the_widest_pool_of_the_largest_disks_works() {
    let mut site = Site::sized("evenodd", &[30_000_000_000_000; 128]).stocked();
    site.work();
    site.lose(&[0, 1]);
    site.work();
    site.cut_power();
    site.open();
    site.verify();
    site.bring_back(&[0, 1]);
    site.settle();
    site.assert_survives(&[2, 3]);
}

#[test]
fn lost_redundancy_names_a_disk_that_left_or_none() {
    let named = |site: &Site| {
        site.pool.observe();
        let events = site.pool.take_events().into_iter();
        Vec::from_iter(events.filter(|it| it.kind == EventKind::RedundancyLost).map(|it| it.disk))
    };
    // A commit finds the disk gone, and a later one has begun to take on its copy before anybody looks.
    let mut site = Site::usual();
    let holder = site.holders()[0];
    site.pull(holder);
    site.work();
    let taker =
        *site.pool.disks().online().difference(&site.pool.disks().holders()).last().unwrap();
    site.pool.disks().edit_member(taker, |it| it.metadata = crate::disk::MetadataCopy::Behind(0));
    assert_eq!(named(&site), [Some(site.path(holder))]);

    let mut site = Site::usual();
    site.replace(1);
    assert_eq!(named(&site), [None]);
}
