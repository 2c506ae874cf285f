//! Jobs that rewrite data, beside a landing.

use super::*;
use crate::disk::sim::Loss;
use crate::pool::{Options, Pool};
use crate::repair::{JobKind, JobRequest, Repair, Step};
use crate::simulation::rig::homes;
use crate::volume::Compression;

const RESTRIPE: JobRequest = JobRequest::Restripe { code: None };

/// A source with two snapshots, and a replica of the first that has a restripe to do.
fn busy_pair() -> (Site, Site) {
    let (mut source, mut target) = (Site::new("evenodd", 6), replica());
    (0..150).for_each(|index| source.write_text(&index.to_string(), 0, 8 * BLOCK));
    source.take("one");
    target.set(Compression::Zstd(1));
    source.pass(&target, "one", None);
    (0..150).for_each(|index| source.write_text(&index.to_string(), BLOCK, 6 * BLOCK));
    source.take("two");
    target.remount();
    target.set(Compression::Zstd(2));
    target.repair.start(RESTRIPE).unwrap();
    (source, target)
}

#[test]
fn a_restripe_waits_from_when_a_landing_has_its_room() {
    let (_, target) = busy_pair();
    let volume = target.pool.volume();
    volume.reserve_landing_room().unwrap();
    target.settle();
    assert!(target.repair.jobs()[0].waiting.as_ref().unwrap().contains("received snapshot"));
    volume.release_landing_room();
    target.settle();
    assert_eq!(target.repair.outcome(JobKind::Restripe).unwrap().failure, None);
}

#[test]
fn jobs_wait_for_a_landing_that_was_cut_short_and_a_step_that_slips_in_changes_no_file() {
    let (source, target) = busy_pair();
    let stream = source.stream("two", Some("one"));
    let moments = target.host.moments_of(|| drop(target.receive(&stream, RESUMABLE).unwrap()));
    // Opened without its files, the pool leaves the landing as it is.
    let landing = moments.iter().find_map(|moment| {
        let cut = target.after_cut(moment, Some(Loss::Everything));
        let pool = Pool::open(cut.host.clone(), &homes(&cut.drives), Options::default()).unwrap();
        pool.volume().is_landing().then_some((cut, pool))
    });
    let (mut cut, pool) = landing.unwrap();
    let (repair, volume) = (Repair::new(pool.clone()), pool.volume());
    while repair.step() == Step::Worked {}
    assert_eq!(repair.jobs()[0].done_bytes, 0);

    let mut recoded_steps = 0;
    while volume.land_some().unwrap() {
        recoded_steps += u32::from(volume.recode_some().unwrap().is_some_and(|bytes| bytes > 0));
        volume.free_shared().unwrap();
        volume.repack_some().unwrap();
    }
    assert!(recoded_steps > 1, "{recoded_steps}");
    drop((repair, pool));
    cut.cut_power();
    cut.open();
    cut.settle();
    assert_eq!(cut.repair.outcome(JobKind::Restripe).unwrap().failure, None);
    assert_eq!(cut.at("one"), source.at("one"));
    cut.assert_mirrors(&source, "two");
    cut.assert_no_leak();
}
