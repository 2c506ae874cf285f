//! Seeded schedules: random work, harm, repair and power cuts, checked against a plain model.

mod brim;
mod compression;
mod harm;
mod jobs;
mod model;
mod replicas;
mod restart;
mod rewinding;
mod snapshots;
mod spares;
mod work;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

use self::world::{Check, Tally, Violation, World};
use super::chosen_seeds;
use crate::disk::sim::Digest;
use crate::sabotage::Omit;
use crate::stripe::Audit;

const SEEDS: Range<u64> = 0..600;
const BRIM_SEEDS: Range<u64> = 0..42;
/// Each left-out step is caught well within this many schedules.
const TEETH_SEEDS: Range<u64> = 0..3000;

/// Fails a schedule in which any commit used more than was reserved for it.
fn audited(run: impl FnOnce() -> Check<Tally>) -> Check<Tally> {
    let (tally, audit) = Audit::of(run);
    if let Some(overdraft) = audit.overdrafts.first() {
        return Err(Violation::Conduct(overdraft.clone()));
    }
    tally.map(|mut tally| {
        tally.add_to("audited commit", audit.commits);
        tally
    })
}

/// Prints the seed's digest if `TWILLFS_DIGESTS` is set.
fn digested(seed: u64, run: fn(u64) -> Check<Tally>) -> Check<Tally> {
    if std::env::var_os("TWILLFS_DIGESTS").is_none() {
        return run(seed);
    }
    let (tally, Digest { hash, reads }) = Digest::of(|| run(seed));
    println!("digest {seed} {hash:016x} {reads}");
    tally
}

/// Runs the schedules of the chosen seeds. With the usual ones, each `rare` event must happen
/// often enough, since a schedule that never gets anywhere would pass too.
fn run_schedules(usual: Range<u64>, run: fn(u64) -> Check<Tally>, rare: &[&str]) {
    let seeds = chosen_seeds().unwrap_or(usual.clone());
    if std::env::var_os("RUST_LOG").is_some() {
        let _ = env_logger::builder().format_timestamp(None).try_init();
    }
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |thread: usize| {
        let (mut tally, mut failures) = (Tally::default(), Vec::new());
        for seed in seeds.clone().skip(thread).step_by(threads) {
            match catch_unwind(|| audited(|| digested(seed, run))) {
                Ok(Ok(counts)) => tally.add(counts),
                Ok(Err(violation)) => failures.push(format!("seed {seed}: {violation:?}")),
                Err(_) => failures.push(format!("seed {seed}: panicked")),
            }
        }
        (tally, failures)
    };
    let (mut tally, mut failures) = (Tally::default(), Vec::new());
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|n| scope.spawn(move || share(n))).collect();
        for (counts, failed) in workers.into_iter().map(|worker| worker.join().unwrap()) {
            tally.add(counts);
            failures.extend(failed);
        }
    });
    println!("seeds {seeds:?}: {tally:#?}");
    assert!(failures.is_empty(), "{} schedules failed:\n{}", failures.len(), failures.join("\n"));
    for event in rare.iter().filter(|_| seeds == usual) {
        assert!(tally.count(event) >= 10, "{event} happened only {} times", tally.count(event));
    }
}

#[test]
fn nothing_acknowledged_is_lost_and_nothing_wrong_is_read() {
    let rare = [
        "crash in recovery",
        "crash in repair",
        "changes rolled back",
        "mount without disks",
        "forced mount",
        "pool full",
        "outage",
        "replace",
        "add",
        "remove",
        "add a metadata disk",
        "remove a metadata disk",
        "metadata disk mended",
        "spare steps in",
        "remove a spare",
        "restripe",
        "seal",
        "mend with a Cauchy code",
        "degraded read",
        "delta update",
        "mount with deferred overwrites",
        "take a snapshot",
        "mount while snapshots are deleted",
        "mount with clones",
        "copy from a snapshot",
        "compare snapshots",
        "weigh a snapshot",
        "set compression",
        "mount with chunks",
        "restripe with chunks",
        "nonce",
        "audited commit",
    ];
    run_schedules(SEEDS, |seed| World::new(seed, None).run(), &rare);
}

#[test]
fn a_pool_at_the_brim_keeps_its_copies_mounts_deletes_and_gets_its_space_back() {
    let rare = [
        "pool full",
        "crowd",
        "sprinkle",
        "thin out",
        "zero",
        "mount without disks",
        "delete a snapshot",
    ];
    run_schedules(BRIM_SEEDS, |seed| World::tight(seed).run_at_the_brim(), &rare);
}

#[test]
fn a_replica_has_each_snapshot_whole_or_not_at_all_through_crashes_on_both_sides() {
    let rare =
        ["crash of a sender", "crash in a landing", "resume a transfer", "roll a replica back"];
    run_schedules(0..70, replicas::run, &rare);
}

#[test]
fn rollbacks_and_restores_are_whole_or_absent_and_diff_and_flags_hold_through_crashes() {
    let rare =
        ["roll back", "crash in a rollback", "crash in a restore", "diff", "refused by a flag"];
    run_schedules(0..70, rewinding::run, &rare);
}

#[test]
fn an_encrypted_pool_gets_back_the_long_journal_of_a_disk_that_was_away() {
    assert_eq!(World::tight(124).run_at_the_brim().err(), None);
}

#[test]
fn a_grid_gets_back_the_room_of_a_copy_that_it_was_dropping_when_it_crashed() {
    assert_eq!(World::tight(336).run_at_the_brim().err(), None);
}

/// Asserts that data, and not merely tidiness, is seen to suffer without the step.
fn assert_is_missed(step: Omit) {
    let loses_data = |&seed: &u64| {
        let outcome = catch_unwind(|| World::new(seed, Some(step)).run());
        matches!(outcome, Ok(Err(Violation::Data(_))))
    };
    let seed = TEETH_SEEDS.into_iter().find(loses_data).expect("no schedule lost data");
    assert_eq!(World::new(seed, None).run().err(), None, "seed {seed} fails with the step too");
    println!("without {step:?}, seed {seed} is the first to lose data");
}

#[test]
fn leaving_out_the_log_before_an_update_is_caught() {
    assert_is_missed(Omit::Log);
}

#[test]
fn leaving_out_the_flush_before_a_journal_record_is_caught() {
    assert_is_missed(Omit::DataFlush);
}

#[test]
fn leaving_out_the_journals_own_flush_is_caught() {
    assert_is_missed(Omit::JournalFlush);
}

#[test]
fn leaving_out_the_flush_of_updates_in_place_is_caught() {
    assert_is_missed(Omit::InPlaceFlush);
}

#[test]
fn leaving_out_the_flush_of_the_index_is_caught() {
    assert_is_missed(Omit::IndexFlush);
}

#[test]
fn a_seed_decides_its_whole_schedule() {
    let families: [fn(u64) -> Check<Tally>; 3] =
        [|seed| World::new(seed, None).run(), replicas::run, rewinding::run];
    for (run, seed) in families.into_iter().flat_map(|run| (0..5).map(move |seed| (run, seed))) {
        let [first, second] = [(); 2].map(|()| Digest::of(|| run(seed)));
        assert_eq!(first, second);
    }
}

#[test]
fn a_flush_that_is_left_out_changes_the_digest() {
    let digest = |omit| {
        let mut world = World::new(0, omit);
        Digest::of(|| (0..3).try_for_each(|_| world.change_contents().and_then(|()| world.sync())))
    };
    let (whole, without) = (digest(None), digest(Some(Omit::JournalFlush)));
    assert_eq!([whole.0, without.0], [Ok(()), Ok(())]);
    assert_ne!(whole.1.hash, without.1.hash);
}
