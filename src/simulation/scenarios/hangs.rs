//! Disks that hang or are slow to wake, in real time with a shortened timeout.

use std::thread;
use std::time::{Duration, Instant};

use super::site::*;
use crate::disk::sim::{Ailments, SimHost};
use crate::pool::{DiskState, Options, PoolState};

/// Stands for the default.
const TIMEOUT: Duration = Duration::from_secs(2);
/// Turns a call that would wait for ever into a failure.
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);

fn options() -> Options {
    Options { disk_timeout: Some(TIMEOUT), ..Options::default() }
}

/// Runs a test that must not hang, on a pool whose disks have worker threads.
pub fn with_workers(test: impl FnOnce(Site) + Send + 'static) {
    let (sender, ended) = std::sync::mpsc::channel::<()>();
    let test = thread::spawn(move || {
        let _sender = sender;
        test(Site::on(SimHost::blocking(1), &creation("evenodd"), &[SMALL_DISK; 6]).stocked());
    });
    let waited = ended.recv_timeout(GIVE_UP_AFTER);
    assert_eq!(waited, Err(std::sync::mpsc::RecvTimeoutError::Disconnected), "it hangs");
    test.join().unwrap();
}

fn impatient(test: impl FnOnce(Site) + Send + 'static) {
    with_workers(|mut site| {
        site.close();
        site.open_with(options()).unwrap();
        test(site);
    });
}

/// Probes answer on threads of their own, so `settle` alone could end before one does.
pub fn settle_until_healthy(site: &Site) {
    let started = Instant::now();
    site.settle();
    while site.pool.status().state != PoolState::Healthy {
        assert!(started.elapsed() < GIVE_UP_AFTER / 2, "{:#?}", site.pool.status());
        thread::sleep(Duration::from_millis(10));
        site.settle();
    }
}

#[test]
fn reads_writes_status_and_unmount_go_on_past_a_hung_disk() {
    impatient(|mut site| {
        site.drive(0, |drive| drive.ailments.hung = true);
        site.verify();
        assert_eq!(site.pool.status().disks.len(), 6);
        site.work();
        site.rest();
        assert_eq!(site.state_of(0), DiskState::Faulted);
        site.verify();
        site.close();
        site.drive(0, |drive| drive.ailments.hung = false);
        site.assert_survives(&[0, 1]);
    });
}

#[test]
fn a_hung_write_that_lands_late_does_no_harm() {
    impatient(|mut site| {
        site.write("large", 0, BLOCK);
        site.sync();
        let spot = site.spot(&site.seat("large", 0));
        let late = site.files["large"].slice(..BLOCK);
        site.drive(spot.disk, |drive| drive.ailments.writes_hang = true);
        site.pool.volume().checkpoint().unwrap();
        site.write("large", 0, BLOCK);
        site.work();
        site.close();

        // Not even a new mount may use the disk while that write is in flight.
        site.open_with(options()).unwrap();
        site.settle();
        assert_eq!(site.state_of(spot.disk), DiskState::Missing);
        site.drive(spot.disk, |drive| drive.ailments = Ailments::default());
        while site.block_at(spot) != late {
            thread::sleep(Duration::from_millis(1));
        }
        site.verify();
        settle_until_healthy(&site);
        site.assert_whole();
    });
}

#[test]
fn a_disk_that_needs_half_the_timeout_to_spin_up_is_not_dropped() {
    impatient(|mut site| {
        (0..6)
            .for_each(|disk| site.drive(disk, |drive| drive.ailments.spin_up = Some(TIMEOUT / 2)));
        site.verify();
        site.work();
        site.rest();
        assert_eq!(site.blamed(), [0; 0]);
        site.assert_whole();
    });
}

#[test]
fn a_hung_disk_does_not_stop_a_mount_and_joins_when_it_answers() {
    with_workers(|mut site| {
        site.close();
        site.drive(2, |drive| drive.ailments.hung = true);
        site.open_with(options()).unwrap();
        assert_eq!(site.state_of(2), DiskState::Missing);
        site.work();
        site.drive(2, |drive| drive.ailments.hung = false);
        settle_until_healthy(&site);
        site.assert_whole();
    });
}

#[test]
fn a_link_reset_of_three_disks_is_ridden_out() {
    // The default timeout, and the 33 s of a reset, both a fiftieth as long.
    let timeout = Site::usual().pool.disks().timeout / 50;
    let pause = Duration::from_secs(33) / 50;
    with_workers(move |mut site| {
        site.close();
        site.open_with(Options { disk_timeout: Some(timeout), ..Options::default() }).unwrap();
        (0..3).for_each(|disk| site.drive(disk, |drive| drive.ailments.spin_up = Some(pause)));
        site.work();
        assert_eq!(site.blamed(), [0; 0]);
        site.assert_whole();
    });
}
