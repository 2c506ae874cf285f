//! File contents, holes and sizes, against a plain model.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::fs::data::{BLOCK, blocks_touching};

const SPAN_BYTES: u64 = 40 * BLOCK;

#[derive(Default)]
struct Model {
    bytes: Vec<u8>,
    blocks: BTreeSet<u64>,
}

impl Model {
    fn grow(&mut self, size_bytes: u64) {
        self.bytes.resize(self.bytes.len().max(size_bytes as usize), 0);
    }

    fn write(&mut self, offset: u64, data: &[u8]) {
        let range = offset..offset + data.len() as u64;
        self.grow(range.end);
        self.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        self.blocks.extend(blocks_touching(&range));
    }

    fn punch(&mut self, range: &Range<u64>) {
        self.bytes
            .iter_mut()
            .take(range.end as usize)
            .skip(range.start as usize)
            .for_each(|b| *b = 0);
        self.blocks.retain(|block| block * BLOCK < range.start || (block + 1) * BLOCK > range.end);
    }

    fn seek(&self, offset: u64, data: bool) -> Option<u64> {
        let size_bytes = self.bytes.len() as u64;
        let found = (offset..size_bytes).find(|at| self.blocks.contains(&(at / BLOCK)) == data);
        found.or((!data && offset < size_bytes).then_some(size_bytes))
    }
}

/// Often at or next to the edge of a block.
fn position(rng: &mut Rng) -> u64 {
    let anywhere = rng.u64(..SPAN_BYTES);
    if rng.bool() { anywhere } else { (anywhere / BLOCK * BLOCK + rng.u64(..3)).saturating_sub(1) }
}

fn step(fs: &Fixture, file: InodeId, model: &mut Model, rng: &mut Rng) {
    let offset = position(rng);
    let length = 1 + position(rng) % [50, 3 * BLOCK, SPAN_BYTES][rng.usize(..3)];
    let (range, keep_size) = (offset..offset + length, rng.bool());
    match rng.u8(..10) {
        0..4 => {
            let data: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
            fs.write(file, offset, &data).unwrap();
            model.write(offset, &data);
        }
        4 | 5 => {
            let set = SetAttributes { size_bytes: Some(offset), ..Default::default() };
            fs.set_attributes(file, &set).unwrap();
            if offset <= model.bytes.len() as u64 {
                model.blocks.retain(|block| block * BLOCK < offset);
            }
            model.bytes.resize(offset as usize, 0);
        }
        6 | 7 => {
            fs.allocate(file, offset, length, Allocation::PunchHole).unwrap();
            model.punch(&range);
        }
        choice => {
            let mut how = Allocation::Reserve { keep_size };
            if choice == 9 {
                how = Allocation::ZeroRange { keep_size };
                model.punch(&range);
            }
            fs.allocate(file, offset, length, how).unwrap();
            model.blocks.extend(blocks_touching(&range));
            model.grow(if keep_size { 0 } else { range.end });
        }
    }
}

/// After a crash that undoes the truncation, the block must be wholly old or wholly new.
#[test]
fn a_rewritten_last_block_keeps_nothing_that_was_truncated() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "file", Kind::File);
    let changes: [&dyn Fn() -> Result<()>; 3] = [
        &|| fs.write(file, 100, &[0; 100]),
        &|| fs.allocate(file, 100, 100, Allocation::PunchHole),
        &|| fs.allocate(file, 100, 100, Allocation::ZeroRange { keep_size: true }),
    ];
    let mut expected = vec![0; BLOCK as usize];
    expected[..100].fill(7);
    expected[200..2000].fill(7);
    for change in changes {
        let mut block = vec![7; BLOCK as usize];
        fs.write(file, 0, &block).unwrap();
        let set = SetAttributes { size_bytes: Some(2000), ..Default::default() };
        fs.set_attributes(file, &set).unwrap();
        change().unwrap();
        fs.volume().read(file, 0, &mut block).unwrap();
        assert!(block == expected);
    }
}

#[test]
fn random_changes_match_the_model() {
    let mut fs = Fixture::new();
    for seed in 0..12 {
        let (mut rng, mut model) = (Rng::with_seed(seed), Model::default());
        let file = fs.add(ROOT, &seed.to_string(), Kind::File);
        for round in 0..150 {
            step(&fs, file, &mut model, &mut rng);
            match rng.u8(..100) {
                0 => fs = fs.restart(),
                1..25 => fs.sync().unwrap(),
                25..30 => fs.volume().checkpoint().unwrap(),
                _ => {}
            }
            let at = format!("seed {seed}, round {round}");
            let Attributes { size_bytes, blocks, .. } = fs.attributes(file).unwrap();
            assert_eq!(size_bytes, model.bytes.len() as u64, "{at}");
            assert_eq!(blocks, model.blocks.len() as u64, "{at}");
            assert!(fs.read(file, 0, usize::MAX).unwrap() == model.bytes, "{at}");
            let offset = position(&mut rng);
            let part: Vec<u8> =
                model.bytes.iter().skip(offset as usize).take(5000).copied().collect();
            assert!(fs.read(file, offset, 5000).unwrap() == part, "{at}");
            assert_eq!(fs.seek_data(file, offset).ok(), model.seek(offset, true), "{at}");
            assert_eq!(fs.seek_hole(file, offset).ok(), model.seek(offset, false), "{at}");
        }
    }
}

#[test]
fn a_file_reaches_the_limit_and_no_further() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "huge", Kind::File);
    let last = MAX_FILE_BYTES - 3;
    assert_eq!(errno(fs.write(file, last, b"four")), libc::EFBIG);
    assert_eq!(errno(fs.allocate(file, u64::MAX, 2, Allocation::PunchHole)), libc::EFBIG);
    fs.write(file, last, b"end").unwrap();
    let fs = fs.restart();
    assert_eq!(fs.read(file, last - 1, 100).unwrap(), b"\0end"[..]);
    assert_eq!(fs.seek_data(file, 0).unwrap(), last / BLOCK * BLOCK);
    assert_eq!(fs.seek_hole(file, last).unwrap(), MAX_FILE_BYTES);
    let emptied =
        fs.set_attributes(file, &SetAttributes { size_bytes: Some(1), ..Default::default() });
    assert_eq!(emptied.unwrap().blocks, 0);
}

#[test]
fn a_reservation_that_cannot_fit_takes_nothing() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "a", Kind::File);
    fs.write(file, 0, b"kept").unwrap();
    let before = fs.attributes(file).unwrap();
    for how in [Allocation::Reserve { keep_size: false }, Allocation::ZeroRange { keep_size: true }]
    {
        assert_eq!(errno(fs.allocate(file, 0, 1 << 40, how)), libc::ENOSPC);
    }
    assert_eq!(fs.attributes(file).unwrap(), before);
    assert_eq!(fs.read(file, 0, 10).unwrap(), b"kept"[..]);
}

#[test]
fn the_blocks_of_a_fragmented_file_are_all_counted() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "a", Kind::File);
    for run in 0..5000 {
        fs.write(file, run * 2 * BLOCK, b"x").unwrap();
    }
    fs.allocate(file, BLOCK, 9997 * BLOCK, Allocation::PunchHole).unwrap();
    assert_eq!(fs.attributes(file).unwrap().blocks, 2);
}

#[test]
fn a_copy_stops_at_the_end_of_its_source() {
    let fs = Fixture::new();
    let (from, to) = (fs.add(ROOT, "from", Kind::File), fs.add(ROOT, "to", Kind::File));
    let data: Vec<u8> = (0..9_000_001u32).map(|index| (index % 251) as u8).collect();
    fs.write(from, 0, &data).unwrap();
    assert_eq!(fs.copy((from, 1), (to, 7), 1 << 30).unwrap(), 9_000_000);
    assert!(fs.read(to, 7, usize::MAX).unwrap() == data[1..]);
}

#[test]
fn no_way_of_growing_shows_what_lay_past_the_end() {
    let fs = Fixture::new();
    let file = fs.add(ROOT, "a", Kind::File);
    let resize = |size_bytes| {
        let set = SetAttributes { size_bytes: Some(size_bytes), ..SetAttributes::default() };
        fs.set_attributes(file, &set).unwrap();
    };
    let growths: [&dyn Fn(); 5] = [
        &|| resize(200),
        &|| fs.write(file, 199, &[0]).unwrap(),
        &|| fs.write(file, 4096, &[0]).unwrap(),
        &|| fs.allocate(file, 9000, 1, Allocation::Reserve { keep_size: false }).unwrap(),
        &|| fs.allocate(file, 150, 50, Allocation::ZeroRange { keep_size: false }).unwrap(),
    ];
    for grow in growths {
        fs.write(file, 0, &[7; 4096]).unwrap();
        fs.sync().unwrap();
        resize(100);
        grow();
        resize(4096);
        assert_eq!(fs.read(file, 0, 4096).unwrap(), [&[7; 100][..], &[0; 3996]].concat());
    }
}
