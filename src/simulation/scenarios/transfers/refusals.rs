//! Streams that are not taken, and harm nothing.

use std::io::Read;

use super::cache::receive_telling;
use super::*;
use crate::disk::sim::SimHost;
use crate::error::Error as PoolError;
use crate::fs;
use crate::fs::transfer::Onlooker;

/// A replica that has `one`, and a source that has `two` as well, with 3 MiB more.
pub fn pair() -> (Site, Site) {
    let (mut source, target) = (Site::usual(), replica());
    source.take("one");
    source.pass(&target, "one", None);
    source.work();
    source.delete("tiny");
    source.put("long", 3 * MIB);
    source.take("two");
    (source, target)
}

/// Runs something once its reader has got this far.
struct Then<F>(Option<F>);

impl<F: FnOnce()> Read for Then<F> {
    fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
        self.0.take().into_iter().for_each(|action| action());
        Ok(0)
    }
}

fn receive_during(target: &Site, stream: &[u8], action: impl FnOnce()) -> Result<Receipt, Failure> {
    let (head, tail) = stream.split_at(2 * MIB);
    target.fs.receive(head.chain(Then(Some(action))).chain(tail), RESUMABLE, &())
}

#[test]
fn a_cut_damaged_or_foreign_stream_leaves_nothing_behind() {
    let (source, target) = pair();
    let (stream, blocks) = (source.stream("two", Some("one")), target.blocks_at_rest());
    let with = |at: usize, byte: u8| [&stream[..at], &[byte], &stream[at + 1..]].concat();
    let cases = [
        (b"\x1f\x8b and so on".to_vec(), "not a stream"),
        (with(8, 2), "version 2"),
        (stream[..20].to_vec(), "ends too soon"),
        (stream[..stream.len() - 1].to_vec(), "ends too soon"),
        (with(2 * MIB, !stream[2 * MIB]), "damaged"),
        (source.stream("one", None), "already, as one"),
        (source.stream("two", None), "has files"),
    ];
    for (bad, words) in cases {
        assert_fails(target.receive(&bad, PLAIN), words);
        target.assert_mirrors(&source, "one");
        assert_eq!((target.names().len(), target.blocks_at_rest()), (1, blocks));
    }
    assert_fails(replica().receive(&stream, ROLLBACK), "lacks the snapshot one");
    source.pass(&target, "two", Some("one"));
}

#[test]
fn a_target_that_is_written_before_or_during_a_stream_keeps_what_was_written() {
    let (source, target) = pair();
    let (stream, blocks) = (source.stream("two", Some("one")), target.blocks_at_rest());
    let write = || target.fs.write(target.inode("tiny"), 0, b"mine").unwrap();
    assert_fails(receive_during(&target, &stream, write), "changed since the snapshot one");
    // A snapshot of the change does not hide it.
    target.take("own");
    assert_fails(target.receive(&stream, RESUMABLE), "changed since the snapshot one");
    assert!(target.read("tiny").unwrap().starts_with(b"mine"));
    assert_eq!(target.blocks_at_rest(), blocks);
    assert_eq!(target.receive(&stream, ROLLBACK).unwrap().kept_in.as_deref(), Some("own"));
    target.assert_mirrors(&source, "two");
}

#[test]
fn a_snapshot_taken_during_a_stream_is_of_the_old_files_and_a_deleted_base_ends_it() {
    let (source, target) = pair();
    let stream = source.stream("two", Some("one"));
    receive_during(&target, &stream, || _ = target.take("timer")).unwrap();
    assert_eq!(target.at("timer"), source.at("one"));

    let (_, target) = pair();
    let blocks = target.blocks_at_rest();
    let delete = || target.fs.delete_snapshot(target.id_of("one")).unwrap();
    assert_fails(receive_during(&target, &stream, delete), "was deleted");
    assert_eq!((target.live(), target.blocks_at_rest()), (source.at("one"), blocks));
}

#[test]
fn writers_are_kept_out_until_caches_have_been_told() {
    let (source, target) = pair();
    let mut told = 0;
    let write = |inode| {
        let written = target.fs.write(inode, 0, b"x");
        assert!(matches!(written, Err(fs::Error::Pool(PoolError::ReadOnly))), "{written:?}");
        told += 1;
    };
    receive_telling(&target, &source.stream("two", Some("one")), write).unwrap();
    assert_eq!(told, 6);
    target.make(ROOT, "afterwards", Kind::File);
}

#[test]
fn an_open_deleted_file_keeps_its_number_and_its_contents() {
    let (source, mut target) = (Site::usual(), replica());
    source.take("one");
    target.put("mine", 9000);
    let (file, contents) = (target.inode("mine"), target.files["mine"].clone());
    target.fs.hold(file).unwrap();
    target.delete("mine");
    assert_fails(target.receive(&source.stream("one", None), RESUMABLE), "still open");
    assert_eq!(target.fs.read(file, 0, 9000).unwrap(), contents);
    target.fs.release(file).unwrap();
    let rest = source.rest_for(&target, "one", None);
    assert!(rest.len() < 200);
    target.receive(&rest, RESUMABLE).unwrap();
    target.assert_mirrors(&source, "one");
}

#[test]
fn a_snapshot_that_would_hide_the_others_is_refused() {
    let (source, target) = (Site::usual(), replica());
    source.make(ROOT, ".snapshots", Kind::Directory);
    source.take("one");
    assert_fails(target.receive(&source.stream("one", None), PLAIN), "snapdir");
}

#[test]
fn a_stream_that_does_not_fit_is_refused_or_lands_whole() {
    // Many small changes: these take room in the index, and more of it to land.
    let source = Site::new("evenodd", 6);
    let files = Vec::from_iter((0..1200).map(|at| source.make(ROOT, &at.to_string(), Kind::File)));
    source.take("one");
    let chown = fs::SetAttributes { uid: Some(9), ..Default::default() };
    files.iter().for_each(|&file| _ = source.fs.set_attributes(file, &chown).unwrap());
    source.take("two");
    let (stream, expected) = (source.stream("two", Some("one")), source.at("two"));

    let target = Site::on(SimHost::new(2), &creation("xor"), &[4 << 20; 2]);
    source.pass(&target, "one", None);
    let (blocks, mut refused_whole) = (target.blocks_at_rest(), 0);
    let roomy_bytes = target.drive(0, |drive| drive.capacity_bytes);
    let used_bytes = target.drive(0, |drive| drive.used_bytes());
    for capacity_bytes in (used_bytes..roomy_bytes).step_by(24 * KIB) {
        (0..2).for_each(|disk| target.drive(disk, |drive| drive.capacity_bytes = capacity_bytes));
        target.pool.volume().measure();
        let mut input = &stream[..];
        match target.fs.receive(&mut input, PLAIN, &()) {
            Ok(_) => break,
            Err(Failure::Pool(fs::Error::Pool(PoolError::NoSpace))) => {}
            Err(other) => panic!("{other}"),
        }
        refused_whole += u32::from(input.is_empty());
        assert_eq!((target.names().len(), target.blocks_at_rest()), (1, blocks));
    }
    assert!(refused_whole > 0);
    assert!(target.live() == expected && target.at("one") == source.at("one"));
    target.assert_no_leak();
}

#[test]
fn a_send_fails_for_an_unreadable_block_or_a_deleted_snapshot_and_is_not_taken() {
    let (source, target) = pair();
    source.rest();
    let (order, mut frames) = (source.order("two", Some("one"), None), 0);
    let seat = source.seat("long", 700);
    let ruin =
        || (0..6).for_each(|column| (0..4).for_each(|row| _ = source.rot(&seat.at(column, row))));
    ruin();
    let (stream, sent) = source.try_send(&order);
    assert_fails(sent, "cannot be read");
    assert_fails(target.receive(&stream, PLAIN), "ends too soon");
    ruin();

    let sent = source.fs.send(&order, &mut |buffer, _| {
        frames += 1;
        if frames == 4 {
            source.fs.delete_snapshot(order.snapshot).unwrap();
        }
        Ok(buffer)
    });
    assert_fails(sent, "was deleted");
}

#[test]
fn writes_that_slip_in_just_before_a_landing_are_kept_and_so_is_the_stream() {
    /// A rollback asks this for each file, after it has taken its snapshot. It writes until the
    /// pool has so many.
    struct Latecomer<'a>(&'a Site, usize);
    impl Onlooker for Latecomer<'_> {
        fn has_left(&self) -> bool {
            let (site, count) = (self.0, self.0.names().len());
            count < self.1 && site.fs.write(site.inode("small"), 0, &[count as u8; 4]).is_err()
        }
    }
    let (source, target) = pair();
    target.make(ROOT, "stray", Kind::File);
    let stream = source.stream("two", Some("one"));
    assert_fails(target.fs.receive(&stream[..], ROLLBACK, &Latecomer(&target, 99)), "have changed");
    assert!(target.read("small").unwrap().starts_with(&[4; 4]));
    let rest = source.rest_for(&target, "two", Some("one"));
    assert!(rest.len() < 200);
    let receipt = target.fs.receive(&rest[..], ROLLBACK, &Latecomer(&target, 6)).unwrap();
    target.assert_mirrors(&source, "two");
    let kept = in_snapshot(target.inode("small"), target.id_of(&receipt.kept_in.unwrap()));
    assert_eq!(target.fs.read(kept, 0, 4).unwrap(), [5; 4][..]);
    target.assert_no_leak();
}

#[test]
fn staged_blocks_that_were_lost_are_sent_again() {
    for (asks_first, compresses) in [(true, false), (false, false), (true, true), (false, true)] {
        let (mut source, target) = pair();
        if compresses {
            source.fs.delete_snapshot(source.id_of("two")).unwrap();
            source.write_text("long", 0, 3 * MIB);
            source.take("two");
            target.pool.volume().set_compression(crate::volume::Compression::Zstd(1)).unwrap();
        }
        let cut = &source.stream("two", Some("one"))[..5 * MIB / 2];
        assert!(target.receive(cut, RESUMABLE).is_err());
        target.rest();
        let (volume, mut rest) =
            (target.pool.volume(), source.rest_for(&target, "two", Some("one")));
        let hidden = crate::volume::hidden_file(source.inode("long"));
        let seat = target.seat_of(hidden, 100);
        (0..3).for_each(|column| _ = target.rot(&seat.at(column, 0)));
        target.scrub();
        assert_eq!(volume.damaged_files().unwrap() == [hidden], !compresses);
        assert!(volume.has_damaged_files().unwrap());
        if !asks_first {
            assert_fails(target.receive(&rest, RESUMABLE), "was lost");
        }
        rest = source.rest_for(&target, "two", Some("one"));
        target.receive(&rest, RESUMABLE).unwrap();
        target.assert_mirrors(&source, "two");
        if compresses {
            // A job frees chunks.
            target.settle();
        }
        assert!(!volume.has_damaged_files().unwrap());
    }
}

#[test]
fn a_file_that_is_closed_during_a_landing_is_freed_after_it() {
    let (source, mut target) = (replica(), Site::new("xor", 2));
    source.take("one");
    target.put("open", 9000);
    let file = target.inode("open");
    target.fs.hold(file).unwrap();
    target.delete("open");
    receive_telling(&target, &source.stream("one", None), |_| _ = target.fs.release(file)).unwrap();
    assert!(target.fs.orphans().is_empty());
}

#[test]
fn a_restore_does_not_go_on_after_a_landing() {
    let (source, target) = pair();
    let [from, to] = ["large", "copy"].map(|name| [std::ffi::OsString::from(name)]);
    let mut restore =
        fs::Restore::begin(&target.fs, target.id_of("one"), &from, &to, Owner::default()).unwrap();
    assert!(restore.build().unwrap());
    target.receive(&source.stream("two", Some("one")), ROLLBACK).unwrap();
    for step in [restore.build(), restore.clear()] {
        assert_fails(step.map_err(Failure::from), "replaced the files meanwhile");
    }
    target.assert_mirrors(&source, "two");
}
