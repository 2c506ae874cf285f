//! Streams from a source that was broken into, with checksums that match.

use fastrand::Rng;
use serde_bytes::ByteBuf;
use twox_hash::XxHash3_64;

use super::super::allocations::peak_bytes;
use super::tree::churn;
use super::*;
use crate::disk::sim::Loss;
use crate::fs::transfer::parts::{Facts, Frame, Header, Item, Reader, Target, Writer};
use crate::fs::{RenameMode, Timestamp};
use crate::simulation::chosen_seeds;

/// With as much of the frame's data as its items ask for, or zeros.
pub fn write_frame(writer: &mut Writer<'_>, frame: &Frame) {
    let wanted = |item: &Item| if let Item::Data { bytes, .. } = *item { bytes } else { 0 };
    let bytes =
        frame.items.iter().map(wanted).fold(0, u64::saturating_add).min(MIB as u64) as usize;
    let (room, known) = (writer.room(bytes).unwrap(), bytes.min(frame.data.len()));
    room[..known].copy_from_slice(&frame.data[..known]);
    writer.keep(bytes);
    frame.items.iter().for_each(|item| writer.push(item));
    writer.flush().unwrap();
}

/// `stream` has one frame of items.
fn forge(stream: &[u8], edit: impl FnOnce(&mut Header, &mut Vec<Item>)) -> Vec<u8> {
    let (mut reader, mut header, position) = Reader::begin(stream).unwrap();
    let (mut frame, mut forged) = (reader.frame().unwrap(), Vec::new());
    assert_eq!(frame.items.last(), Some(&Item::End));
    edit(&mut header, &mut frame.items);
    let mut emit = |buffer: Vec<u8>, length| {
        forged.extend_from_slice(&buffer[..length]);
        Ok(buffer)
    };
    write_frame(&mut Writer::begin(&mut emit, &header, &position).unwrap(), &frame);
    forged
}

fn facts(kind: Kind, names: u32, parent: InodeId) -> Facts {
    let time = Timestamp::default();
    Facts {
        kind,
        permissions: 0o700,
        uid: 0,
        gid: 0,
        names,
        size_bytes: 0,
        device: 0,
        parent,
        generation: 0,
        flags: 0,
        accessed: time,
        modified: time,
        changed: time,
        link: ByteBuf::new(),
    }
}

fn file(number: InodeId, kind: Kind, names: u32, parent: InodeId) -> Item {
    Item::File { number, facts: Some(facts(kind, names, parent)) }
}

fn entry(name: &str, inode: InodeId, kind: Kind) -> Item {
    Item::Entry { name: name.as_bytes().to_vec().into(), target: Some(Target { inode, kind }) }
}

fn no_entry(name: &str) -> Item {
    Item::Entry { name: name.as_bytes().to_vec().into(), target: None }
}

#[test]
fn each_kind_of_unsound_tree_is_refused() {
    use Kind::{Directory, Fifo, File, Symlink};
    let (source, target) = (Site::new("evenodd", 6), replica());
    let outer = source.make(ROOT, "outer", Directory);
    let (inner, data) = (source.make(outer, "inner", Directory), source.make(ROOT, "data", File));
    source.fs.write(data, 0, &[7; 9000]).unwrap();
    source.take("one");
    source.pass(&target, "one", None);
    source.take("two");
    let (stream, blocks) = (source.stream("two", Some("one")), target.blocks_at_rest());
    let (root, gone) =
        (|| file(ROOT, Directory, 0, ROOT), |number| Item::File { number, facts: None });
    let directory = |number, parent| file(number, Directory, 1, parent);
    let named = |facts: Facts| {
        vec![root(), entry("new", 50, facts.kind), Item::File { number: 50, facts: Some(facts) }]
    };
    let in_data = |item| vec![file(data, File, 1, ROOT), item];
    let xattr = |name: &str, bytes| Item::Xattr {
        name: name.as_bytes().to_vec().into(),
        value: Some(vec![0; bytes].into()),
    };
    let (plain, late) = (facts(File, 1, ROOT), Timestamp { seconds: 0, nanoseconds: u32::MAX });
    let reborn_root = Facts { generation: 1, ..facts(Directory, 0, ROOT) };
    let acl_with = |tag: u8| {
        let entries = [1, tag, 4, 0x10, 0x20].map(|tag| [tag, 0, 7, 0, 9, 0, 0, 0]);
        let value = Some([&[2, 0, 0, 0], entries.as_flattened()].concat().into());
        Item::Xattr { name: crate::fs::ACCESS_ACL.to_vec().into(), value }
    };
    let cases = [
        ("do not match", vec![root(), entry("dangling", 50, File)]),
        ("do not match", vec![root(), entry("second", data, File)]),
        ("do not match", vec![root(), entry("data", data, Fifo)]),
        ("do not match", vec![root(), entry("root", ROOT, Directory)]),
        ("do not match", vec![root(), entry("twice", inner, Directory)]),
        ("do not match", vec![root(), no_entry("data")]),
        ("do not match", vec![gone(inner)]),
        ("do not match", vec![directory(inner, ROOT)]),
        ("do not match", vec![file(50, File, 1, ROOT)]),
        ("do not match", named(facts(File, 2, ROOT))),
        ("inside itself", vec![directory(50, 50), entry("me", 50, Directory)]),
        (
            "inside itself",
            vec![
                directory(50, 51),
                entry("b", 51, Directory),
                directory(51, 50),
                entry("a", 50, Directory),
            ],
        ),
        (
            "inside itself",
            vec![
                root(),
                no_entry("outer"),
                directory(outer, inner),
                directory(inner, outer),
                entry("outer", outer, Directory),
            ],
        ),
        ("in no directory", vec![root(), no_entry("outer"), gone(outer)]),
        ("in no directory", in_data(entry("child", data, File))),
        ("no regular file", vec![root(), no_entry("data"), gone(data)]),
        ("no regular file", vec![root(), Item::Zeros { first: 0, blocks: 1 }]),
        ("no root", vec![gone(ROOT)]),
        ("a root that", vec![file(ROOT, File, 1, ROOT)]),
        ("out of order", vec![directory(inner, outer), root()]),
        ("out of order", vec![file(0, File, 1, ROOT)]),
        (
            "out of order",
            [in_data(Item::Hole { first: 1, blocks: 1 }), vec![Item::Hole { first: 0, blocks: 2 }]]
                .concat(),
        ),
        ("out of range", vec![file(in_snapshot(data, 1), File, 1, ROOT)]),
        ("out of range", in_data(Item::Hole { first: 1, blocks: u64::MAX })),
        ("out of range", in_data(Item::Zeros { first: 0, blocks: 1 << 40 })),
        ("out of range", named(Facts { size_bytes: u64::MAX, ..plain.clone() })),
        ("count of links", named(facts(File, 0, ROOT))),
        ("a time", named(Facts { changed: late, ..plain.clone() })),
        ("an owner", named(Facts { uid: u32::MAX, ..plain.clone() })),
        ("a root that", vec![Item::File { number: ROOT, facts: Some(reborn_root) }]),
        ("an attribute", in_data(acl_with(0x40))),
        ("a mode", named(Facts { permissions: 0o170000, ..plain.clone() })),
        ("flags", named(Facts { flags: 1, ..facts(Fifo, 1, ROOT) })),
        ("a symlink", named(facts(Symlink, 1, ROOT))),
        ("a name", vec![root(), entry("..", data, File)]),
        ("a name", vec![root(), entry("../up", data, File)]),
        ("an attribute", in_data(xattr("user.long", 65537))),
        ("an attribute", in_data(xattr("system.posix_acl_access", 5))),
        ("of no file", vec![entry("first", data, File)]),
        ("after its end", vec![Item::End, root()]),
    ];
    let with_items = |items: Vec<Item>| {
        forge(&stream, |header, all| {
            header.watermark = 100;
            all.splice(0..0, items);
        })
    };
    for (words, items) in cases {
        println!("{items:.60?}");
        assert_fails(target.receive(&with_items(items), RESUMABLE), words);
        assert!(target.fs.incoming().is_none());
    }
    for name in ["", "a/b", "\x1b[2J", &"n".repeat(256)] {
        let forged = forge(&stream, |header, _| header.name = name.into());
        assert_fails(target.receive(&forged, PLAIN), "name or time");
    }
    let greedy = forge(&stream, |header, _| header.watermark = 1 << 39);
    assert_fails(target.receive(&greedy, PLAIN), "out of range");
    target.assert_mirrors(&source, "one");
    assert_eq!(target.blocks_at_rest(), blocks);
    target.receive(&with_items([named(plain), vec![acl_with(2)]].concat()), PLAIN).unwrap();
}

/// Gives each frame the checksum that `docs/internals/stream.md` describes, as far as the lengths hold.
fn mend_checksums(stream: &mut [u8]) -> Option<()> {
    let (mut rest, mut checksum) = (stream.get_mut(12..)?, 0);
    loop {
        let length = |at: usize| Some(u32::from_le_bytes(*rest.get(at..)?.first_chunk()?) as usize);
        for bytes in [8, length(0)?, length(4)?] {
            let (part, after) = rest.split_at_mut_checked(bytes)?;
            (checksum, rest) = (XxHash3_64::oneshot_with_seed(checksum, part), after);
        }
        let (field, after) = rest.split_first_chunk_mut()?;
        (*field, rest) = (checksum.to_le_bytes(), after);
    }
}

fn mutate_items(items: &mut Vec<Item>, rng: &mut Rng) {
    let (at, other) = (rng.usize(..items.len()), rng.usize(..items.len()));
    let edges = [0, 1, 2, 255, 1 << 31, 1 << 39, (1 << 51) - 1, 1 << 61, 1 << 62, u64::MAX];
    let number = if rng.bool() { rng.u64(..40) } else { edges[rng.usize(..edges.len())] };
    let kind = [Kind::File, Kind::Directory, Kind::Symlink, Kind::Socket][rng.usize(..4)];
    match (rng.u8(..7), &mut items[at]) {
        (0, _) => drop(items.remove(at)),
        (1, _) => items.swap(at, other),
        (2, item) => {
            let copy = item.clone();
            items.insert(other, copy);
        }
        (3, Item::File { facts: Some(facts), .. }) => facts.parent = number,
        (4, Item::File { facts: Some(facts), .. }) => facts.size_bytes = number,
        (5, Item::File { facts: Some(facts), .. }) => facts.kind = kind,
        (_, Item::File { number: own, .. }) => *own = number,
        (_, Item::Entry { target, .. }) => *target = Some(Target { inode: number, kind }),
        (_, Item::Xattr { value, .. }) => *value = None,
        (
            3 | 4,
            Item::Data { first, .. } | Item::Zeros { first, .. } | Item::Hole { first, .. },
        ) => {
            *first = number;
        }
        (_, Item::Data { bytes: count, .. })
        | (_, Item::Zeros { blocks: count, .. } | Item::Hole { blocks: count, .. }) => {
            *count = number
        }
        (_, Item::End) => {}
    }
}

#[test]
fn no_mutation_panics_or_harms_an_older_snapshot_and_what_is_taken_is_sound() {
    let (rng, source, mut model) = (&mut Rng::with_seed(3), Site::new("evenodd", 6), replica());
    churn(&source.fs, rng, 150);
    let [a, b] = ["a", "b"].map(|name| source.make(ROOT, name, Kind::Directory));
    source.take("one");
    source.pass(&model, "one", None);
    model.remount();
    churn(&source.fs, rng, 90);
    source.fs.rename(ROOT, "a".as_ref(), b, "a".as_ref(), RenameMode::Replace).ok();
    source.make(a, "deep", Kind::Directory);
    source.take("two");
    let (stream, one) = (source.stream("two", Some("one")), source.at("one"));
    let (mut taken, mut unsound, mut reusable) = (0, 0, None);
    let seeds = chosen_seeds().unwrap_or(0..600);
    for seed in seeds.clone() {
        let (rng, mut mutant) = (&mut Rng::with_seed(seed), stream.clone());
        if seed % 3 == 0 {
            let count = rng.u8(1..3);
            mutant = forge(&stream, |_, items| (0..count).for_each(|_| mutate_items(items, rng)));
        } else {
            for _ in 0..rng.u8(1..4) {
                // The header is at the start, and the items are at the end.
                let at = if rng.u8(..4) == 0 {
                    rng.usize(..110)
                } else {
                    mutant.len() - rng.usize(1..1200)
                };
                mutant[at] ^= if rng.bool() { 1 << rng.u8(..8) } else { rng.u8(1..) };
            }
            if seed % 9 != 1 {
                mend_checksums(&mut mutant);
            }
        }
        let target = reusable.take().unwrap_or_else(|| {
            let mut copy = model.after_cut(&model.host, Some(Loss::Nothing));
            copy.open();
            copy
        });
        let mut received = Err(Failure::Cut);
        let held_bytes = peak_bytes(|| received = target.receive(&mutant, PLAIN));
        assert!(held_bytes < 16 * MIB, "seed {seed} took {held_bytes} bytes");
        assert!(target.at("one") == one, "seed {seed}");
        match received {
            Ok(receipt) => {
                assert!(seed % 9 != 1 || mutant == stream, "seed {seed}");
                assert!(target.live() == target.at(&receipt.snapshot.label.name), "seed {seed}");
                target.assert_no_leak();
                taken += 1;
            }
            Err(failure) => {
                assert!(target.live() == one && target.fs.incoming().is_none(), "seed {seed}");
                assert!(!matches!(failure, Failure::Pool(_)), "seed {seed}: {failure}");
                unsound += u64::from(matches!(failure, Failure::Unsound(_)));
                reusable = Some(target);
            }
        }
    }
    let count = seeds.end - seeds.start;
    assert!(taken >= count / 20 && unsound >= count / 4, "{taken} taken and {unsound} unsound");
}

#[test]
fn a_frame_that_claims_to_be_huge_is_not_read() {
    for lengths in [[MIB as u32 + 1, 0], [0, 128 * KIB as u32 + 1], [u32::MAX; 2]] {
        let start = [b"TWILLSND\x01\0\0\0", lengths.map(u32::to_le_bytes).as_flattened()].concat();
        assert_fails(replica().receive(&start, PLAIN), "damaged");
    }
}
