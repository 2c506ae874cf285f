//! Connections that are cut, and machines that lose their power, at every point of a transfer.

use fastrand::Rng;

use super::cache::receive_telling;
use super::refusals::pair;
use super::tree::churn;
use super::*;
use crate::disk::sim::Loss;
use crate::fs::transfer::parts::{Reader, Writer};

const LOSSES: [Option<Loss>; 3] = [Some(Loss::Everything), Some(Loss::Sectors), None];

#[test]
fn a_transfer_resumes_in_the_middle_of_a_file_after_a_crash_on_both_sides() {
    let (mut source, mut target) = pair();
    let whole = source.stream("two", Some("one"));
    assert_fails(target.receive(&whole[..5 * MIB / 2], RESUMABLE), "ends too soon");
    for site in [&mut source, &mut target] {
        site.cut_power();
        site.open();
    }
    assert_eq!(target.live(), source.at("one"));
    assert_eq!(target.pool.status().features, ["snapshots", "replicas"]);
    assert!(target.fs.incoming().unwrap().data_bytes > 2 * MIB as u64);
    let rest = source.rest_for(&target, "two", Some("one"));
    assert!(rest.len() < MIB + KIB, "{}", rest.len());
    assert_fails(pair().1.receive(&rest, RESUMABLE), "does not hold");
    target.receive(&rest, RESUMABLE).unwrap();
    target.assert_mirrors(&source, "two");
    target.assert_no_leak();
}

#[test]
fn a_transfer_resumes_after_each_item() {
    let (rng, source, target) = (&mut Rng::with_seed(5), Site::new("evenodd", 6), replica());
    for (name, base) in [("one", None), ("two", Some("one"))] {
        churn(&source.fs, rng, 200);
        source.take(name);
        let whole = source.stream(name, base);
        let (mut reader, ..) = Reader::begin(&whole[..]).unwrap();
        let frames = std::iter::from_fn(|| reader.frame().ok());
        let count: usize = frames.map(|frame| frame.items.len()).sum();
        for index in 1..=count {
            let (rest, mut first_item) = (source.rest_for(&target, name, base), Vec::new());
            let (mut reader, header, position) = Reader::begin(&rest[..]).unwrap();
            let mut emit = |buffer: Vec<u8>, length| {
                first_item.extend_from_slice(&buffer[..length]);
                Ok(buffer)
            };
            let mut frame = reader.frame().unwrap();
            frame.items.truncate(1);
            let mut writer = Writer::begin(&mut emit, &header, &position).unwrap();
            hostile::write_frame(&mut writer, &frame);
            assert_eq!(target.receive(&first_item, RESUMABLE).is_ok(), index == count, "{index}");
        }
        target.assert_mirrors(&source, name);
    }
}

#[test]
fn what_nobody_will_resume_is_freed() {
    let (mut source, target) = pair();
    let (blocks, cut) = (target.blocks_at_rest(), source.stream("two", Some("one")));
    let cut = &cut[..5 * MIB / 2];
    assert!(target.receive(cut, RESUMABLE).is_err() && target.fs.incoming().is_some());
    assert!(target.receive(b"junk", PLAIN).is_err() && target.fs.incoming().is_some());
    target.fs.abandon_incoming().unwrap();
    assert_eq!(target.blocks_at_rest(), blocks);

    assert!(target.receive(cut, RESUMABLE).is_err());
    source.delete("long");
    source.take("three");
    target.receive(&source.rest_for(&target, "three", Some("one")), RESUMABLE).unwrap();
    target.assert_mirrors(&source, "three");
    target.assert_no_leak();
}

#[test]
fn a_power_cut_at_any_write_leaves_the_old_files_or_the_whole_snapshot() {
    for terms in [RESUMABLE, ROLLBACK] {
        let (rng, source) = (&mut Rng::with_seed(9), Site::new("evenodd", 6));
        let target = Site::on(crate::disk::sim::SimHost::new(2), &creation("xor"), &[8 << 20; 3]);
        churn(&source.fs, rng, 120);
        source.take("one");
        source.pass(&target, "one", None);
        churn(&source.fs, rng, 120);
        // Enough to land in several steps.
        (0..120).for_each(|number| _ = source.make(ROOT, &number.to_string(), Kind::File));
        source.take("two");
        if terms.rolls_back {
            churn(&target.fs, rng, 60).into_iter().for_each(|id| target.fs.release(id).unwrap());
        }
        target.rest();
        let (stream, one) = (source.stream("two", Some("one")), source.at("one"));
        let (old, new, mut landings) = (target.live(), source.at("two"), 0);
        let moments = target.host.moments_of(|| drop(target.receive(&stream, terms).unwrap()));
        for (index, moment) in moments.iter().enumerate() {
            let mut cut = target.after_cut(moment, LOSSES[index % 3]);
            cut.open_with(read_only()).unwrap();
            landings += u32::from(cut.pool.volume().is_landing());
            assert!(cut.at("one") == one, "cut {index}");
            assert!(!cut.names().contains(&"two".into()) || cut.at("two") == new, "cut {index}");
            cut.close();
            if index % 2 == 0 {
                cut.pull(index / 2 % 3);
            }
            cut.open_with(forced()).unwrap();
            if !cut.names().contains(&"two".into()) {
                assert!(cut.live() == old, "cut {index}");
                cut.receive(&source.rest_for(&cut, "two", Some("one")), terms).unwrap();
            }
            assert!(
                cut.live() == new && cut.at("two") == new && cut.at("one") == one,
                "cut {index}"
            );
            assert!(!terms.rolls_back || cut.at("before-two") == old, "cut {index}");
            if index % 8 == 1 {
                cut.assert_no_leak();
            }
        }
        assert!(landings > 10, "{landings} of {}", moments.len());
    }
}

#[test]
fn a_power_cut_while_staging_is_freed_leaks_nothing() {
    let (source, target) = (Site::usual(), replica());
    (0..1500).for_each(|number| _ = source.make(ROOT, &number.to_string(), Kind::File));
    source.take("one");
    let stream = source.stream("one", None);
    assert!(target.receive(&stream[..stream.len() - 1], RESUMABLE).is_err());
    let moments = target.host.moments_of(|| target.fs.abandon_incoming().unwrap());
    let mut freed = 0;
    for moment in &moments {
        let mut cut = target.after_cut(moment, Some(Loss::Everything));
        cut.open();
        if cut.fs.incoming().is_none() {
            assert_eq!(cut.blocks_at_rest(), 0);
            freed += 1;
        }
    }
    assert!(freed > 3, "{freed} of {}", moments.len());
}

#[test]
fn a_landing_that_loses_its_disks_keeps_writers_out_and_is_finished_when_they_return() {
    let (source, target) = pair();
    let stream = source.stream("two", Some("one"));
    assert_fails(receive_telling(&target, &stream, |_| target.lose(&[0, 1])), "not yet in place");
    target.bring_back(&[0, 1]);
    target.settle();
    assert!(target.fs.write(target.inode("large"), 0, b"x").is_err());
    assert!(target.fs.take_snapshot(target.fs.new_label("torn", None)).is_err());
    assert!(target.fs.bookmark().unwrap().is_none());
    target.assert_mirrors(&source, "two");
    target.assert_no_leak();
}

#[test]
fn what_is_staged_lives_through_a_restripe_and_a_replaced_disk() {
    let (source, mut target) = pair();
    assert!(target.receive(&source.stream("two", Some("one"))[..5 * MIB / 2], RESUMABLE).is_err());
    target.run(crate::repair::JobRequest::Restripe { code: Some("evenodd".parse().unwrap()) });
    target.lose(&[0]);
    target.replace(0);
    target.settle();
    target.receive(&source.rest_for(&target, "two", Some("one")), RESUMABLE).unwrap();
    target.lose(&[1, 2]);
    target.assert_mirrors(&source, "two");
}

#[test]
fn a_landing_whose_first_commit_failed_leaves_the_stream_to_be_resumed() {
    let (source, target) = pair();
    assert!(target.receive(&source.stream("two", Some("one"))[..5 * MIB / 2], RESUMABLE).is_err());
    target.pool.volume().keep_writers_out().unwrap();
    let rest = source.rest_for(&target, "two", Some("one"));
    assert!(rest.len() < 2 * MIB);
    target.receive(&rest, RESUMABLE).unwrap();
    target.assert_mirrors(&source, "two");
}

#[test]
fn a_stuck_landing_keeps_the_indexs_length_and_lets_older_snapshots_go() {
    let (_, mut target) = pair();
    let newest = target.take("own");
    let (store, space, _) = target.pool.volume().layers();
    assert!(space.grow_records(2 * MIB as u64, crate::volume::Effect::Adds).unwrap());
    let length = store.sizes().allocated.index_bytes;
    target.pool.volume().keep_writers_out().unwrap();
    assert!(target.fs.delete_snapshot(newest).is_err());
    target.fs.delete_snapshot(target.id_of("one")).unwrap();
    target.settle();
    assert_eq!(store.sizes().allocated.index_bytes, length);
    target.remount();
    target.put("new", 10);
    target.rest();
    assert!(target.pool.volume().layers().0.sizes().allocated.index_bytes < length);
}
