//! Records that no fixture can be relied on to hold, as `docs/internals/format.md` gives their bytes. These
//! must never change.

use std::time::Duration;

use super::*;
use crate::volume::{Anchor, Bases, Compression, Label, Replica};

impl Fixture {
    /// The minor and the value of each committed record with this major.
    fn stored(&self, table: Table, major: u64) -> Vec<(u64, Vec<u8>)> {
        self.sync().unwrap();
        // A scan that began at a shadow would give the snapshot's view, and not the records.
        let all = self.volume().scan(table.all(), 100).unwrap();
        let found = all.into_iter().filter(|(key, _)| key.major == major);
        found.map(|(key, value)| (key.minor, value.into())).collect()
    }
}

#[test]
fn a_locked_snapshot_and_its_anchors_have_the_documented_bytes() {
    let fs = Fixture::new();
    let (taken, locked_until) = (Duration::new(300, 4), Some(Duration::new(1 << 32, 5)));
    let label = Label { name: "ab".into(), guid: [7; 16], taken, locked_until };
    let id = fs.volume().take_snapshot(label, 9).unwrap().id;
    let times = [251, 44, 1, 4, 1, 253, 0, 0, 0, 0, 1, 0, 0, 0, 5];
    let record = [&[9, 2, b'a', b'b'][..], &[7; 16], &times, &[0]].concat();
    assert_eq!(fs.stored(Table::Snapshot, 1), [(0, record)]);

    for anchor in [Anchor::Received, Anchor::Sent(0xffff_fffe), Anchor::Sending(3)] {
        fs.volume().anchor(anchor, id).unwrap();
    }
    let expected =
        [(0, vec![1, 0]), (1, vec![1]), (0x1_ffff_fffe, vec![1]), (0x2_0000_0003, vec![1])];
    assert_eq!(fs.stored(Table::Snapshot, 0), expected);
    assert_eq!(Table::Snapshot as u8, 25);
}

#[test]
fn the_clock_and_a_locks_term_have_the_documented_bytes() {
    let fs = Fixture::new();
    let label = fs.new_label("a", Some(Duration::from_secs(9)));
    let (now, guid) = (label.taken, label.guid);
    fs.take_snapshot(label).unwrap();
    let time = |time: Duration| crate::codec::encode(&(time.as_secs(), time.subsec_nanos()));
    let clock = [&time(now)[..], &time(now), &[0, 0]].concat();
    let term = [&guid[..], &time(now), &time(now + Duration::from_secs(9)), &[0]].concat();
    assert_eq!(fs.stored(Table::Filesystem, 1), [(0, clock), (1, term)]);
}

#[test]
fn a_replica_has_the_documented_bytes_and_takes_over_only_its_own_old_anchors() {
    let fs = Fixture::new();
    let volume = fs.volume();
    let [a, b] = ["a", "b"].map(|name| fs.take_snapshot(fs.new_label(name, None)).unwrap().id);
    let track = |number, sent| {
        let (state, up_to_date) = (Some("failed".into()), Some((Duration::new(3, 4), "a".into())));
        let replica = Replica { pool: Some(9), name: "x".into(), state, up_to_date };
        volume.track_replica((number, Some(1)), replica, Bases { sent: Some(sent), sending: None })
    };
    volume.anchor(Anchor::Sent(1), a).unwrap();
    track(9, b).unwrap();
    let record = [&[1, 9, 1, b'x', 1, 6][..], b"failed", &[1, 3, 4, 1, b'a']].concat();
    assert_eq!(fs.stored(Table::Filesystem, 2), [(9, record)]);
    assert_eq!(volume.anchored().unwrap(), [a, b].into());
    [a, b].into_iter().for_each(|sent| track(8, sent).unwrap());
    assert_eq!(volume.anchored().unwrap(), [b].into());
    assert_eq!((10..300).find(|&number| track(number, b).is_err()), Some(10 + 254));
}

#[test]
fn flags_in_a_shadow_have_the_documented_bytes() {
    let fs = Fixture::new();
    let [had, got] = ["had", "got"].map(|name| fs.add(ROOT, name, Kind::File));
    fs.set_flags(had, Flags { immutable: true, append_only: false }).unwrap();
    fs.take_snapshot(fs.new_label("first", None)).unwrap();
    fs.set_flags(had, Flags::NONE).unwrap();
    fs.set_flags(got, Flags { immutable: false, append_only: true }).unwrap();
    let shadow = |file: u64| fs.stored(Table::Flags, (1 << 62) + (file << 23) + 1);
    assert_eq!([shadow(had), shadow(got)], [[(0, vec![1, 0])], [(0, vec![])]]);
}

#[test]
fn dropped_blocks_and_half_dead_chunks_have_the_documented_bytes() {
    let fs = Fixture::new();
    fs.volume().set_compression(Compression::Zstd(1)).unwrap();
    let (file, mut random) = (fs.add(ROOT, "file", Kind::File), fastrand::Rng::with_seed(1));
    fs.write(file, 0, &Vec::from_iter((0..64 * 4096).map(|_| random.u8(1..5)))).unwrap();
    let ends = Vec::from_iter(fs.stored(Table::Chunk, 1).into_iter().map(|(end, _)| end));
    assert_eq!(ends, [32, 64]);

    fs.allocate(file, 36 * 4096, 24 * 4096, Allocation::PunchHole).unwrap();
    let lists = || [2, 3].map(|major| fs.stored(Table::Chunk, major));
    assert_eq!(lists(), [vec![(60, vec![24])], vec![]]);
    assert!(fs.volume().free_shared().unwrap());
    assert_eq!(lists(), [vec![], vec![(32, vec![])]]);
    assert_eq!(Table::Chunk as u8, 31);
}
