//! `extract` at its limits: files that are damaged past repair, and trees of any depth.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{Mode, OFlags, SeekFrom, fchmod, mkdirat, openat};

use crate::common::*;
use crate::extract::{extract, ruin_index_pages_with};
use crate::support::*;

fn lost_ranges(stem: &str) -> Vec<Range<u64>> {
    let list = fs::read_to_string(format!("{stem}.twillfs-lost")).unwrap();
    let parse = |line: &str| {
        let (start, length) = line.split_once(' ').unwrap();
        let start: u64 = start.parse().unwrap();
        start..start + length.parse::<u64>().unwrap()
    };
    let ranges: Vec<_> = list.lines().filter(|line| !line.starts_with('#')).map(parse).collect();
    assert!(!ranges.is_empty() && ranges.is_sorted_by(|a, b| a.end < b.start), "{list}");
    ranges
}

/// The copy is the original, with holes for just what is listed. Returns how many bytes that is.
fn assert_remains(stem: &str, original: &[u8]) -> u64 {
    let (path, mut expected) = (format!("{stem}.twillfs-partial"), original.to_vec());
    let (copy, ranges) = (File::open(&path).unwrap(), lost_ranges(stem));
    for range in &ranges {
        expected[range.start as usize..range.end as usize].fill(0);
        let data = rustix::fs::seek(&copy, SeekFrom::Data(range.start));
        assert!(data.is_err() || data.unwrap() >= range.end, "{range:?} is no hole");
    }
    assert_holds(Path::new(&path), &expected);
    ranges.iter().map(|range| range.end - range.start).sum()
}

#[test]
fn every_block_that_a_mount_still_reads_is_saved_under_a_marked_name() {
    sandboxed(|| {
        let pool = Pool::mounted();
        fs::create_dir(pool.path("in")).unwrap();
        write_and_ruin(&pool, &pool.path("in/ruined"));
        pool.mount("");
        let long = "é".repeat(127);
        for name in ["taken", &long] {
            fs::hard_link(pool.path("in/ruined"), pool.path(name)).unwrap();
        }
        fs::write(pool.path("taken.twillfs-partial"), "mine").unwrap();
        let flags = OFlags::RDONLY | OFlags::DIRECT;
        let file = File::from(rustix::fs::open(pool.path("taken"), flags, Mode::empty()).unwrap());
        let offsets = (0..ruined_contents().len() as u64).step_by(BLOCK);
        let unreadable = offsets.filter(|&at| file.read_at(&mut [0; BLOCK], at).is_err()).count();
        drop(file);
        pool.unmount();

        extract(&pool, "--to whole").exits(2).says("Not saved: /in/ruined").says("--partial");
        assert!(is_empty(Path::new("whole/in")));
        extract(&pool, "--to out --partial").exits(2).says("Saved in part: /in/ruined (");
        let stems = ["out/in/ruined", "out/taken.2", &format!("out/{}", &long[..238])];
        for stem in stems {
            assert_eq!(assert_remains(stem, &ruined_contents()), (unreadable * BLOCK) as u64);
            assert_eq!(fs::metadata(format!("{stem}.twillfs-partial")).unwrap().nlink(), 3);
        }
        assert_holds(Path::new("out/taken.twillfs-partial"), b"mine");
        assert_eq!(["out", "out/in"].map(|path| fs::read_dir(path).unwrap().count()), [6, 2]);

        // A second try overwrites nothing of the first.
        extract(&pool, "--to out --partial --path in/ruined").exits(2);
        assert_remains("out/in/ruined.2", &ruined_contents());
    });
}

#[test]
fn with_too_many_disks_gone_the_columns_that_are_left_come_out() {
    sandboxed(|| {
        let (pool, contents) = (Pool::mounted(), noise(1, 3 * MIB + 3000));
        write_synced(&pool.path("large"), &contents);
        (0..40).for_each(|n| fs::write(pool.path(n.to_string()), noise(n, BLOCK)).unwrap());
        pool.unmount();
        [0, 1, 2].iter().for_each(|&disk| pool.unplug(disk));
        let listing = extract(&pool, "--to out --partial").exits(2).says("Not saved: ").stdout;
        assert!(assert_remains("out/large", &contents) < contents.len() as u64 * 7 / 8);
        // A file of which nothing is left gets no copy.
        let names = fs::read_dir("out").unwrap().count();
        assert_eq!(names + listing.matches("Not saved: ").count(), 42, "{listing}");
    });
}

#[test]
fn a_lost_part_of_a_sparse_files_map_costs_neither_the_rest_nor_ages() {
    sandboxed(|| {
        let pool = Pool::mounted();
        // A terabyte in all. The end of a file is kept in its map, so the test can find it there.
        let (file, end) = (File::create(pool.path("sparse")).unwrap(), 4000 << 28);
        (0..4000).for_each(|n| file.write_all_at(&noise(n, BLOCK), n << 28).unwrap());
        file.write_all_at("<end>".repeat(20).as_bytes(), end).unwrap();
        drop(file);
        // Keeps that part of the index apart from the names and the inodes.
        (0..200).for_each(|n| fs::write(pool.path(n.to_string()), [b'x'; 1000]).unwrap());
        pool.unmount();
        ruin_index_pages_with(&pool, "<end><end>");

        extract(&pool, "--to out --partial --path sparse").exits(2);
        let (copy, lost) =
            (File::open("out/sparse.twillfs-partial").unwrap(), lost_ranges("out/sparse"));
        assert!(lost.len() == 1 && lost[0].end == end + 100 && lost[0].start > end / 2, "{lost:?}");
        for n in (0..4000).filter(|n| n << 28 < lost[0].start) {
            let mut block = [0; BLOCK];
            copy.read_exact_at(&mut block, n << 28).unwrap();
            assert!(block[..] == noise(n, BLOCK), "block {n}");
        }
        assert!(copy.metadata().unwrap().blocks() * 512 < 64 * MIB as u64);
    });
}

#[test]
fn a_tree_deeper_than_any_path_comes_out_with_few_descriptors() {
    sandboxed(|| {
        const DEPTH: usize = 600;
        const NAME: &str = "twenty-bytes-a-level";
        let open =
            |at: &File, name, flags| File::from(openat(at, name, flags, Mode::RUSR).unwrap());
        let pool = Pool::mounted();
        let mut level = File::open(&pool.mountpoint).unwrap();
        for depth in 0..DEPTH {
            let file = open(&level, "depth", OFlags::CREATE | OFlags::WRONLY);
            file.write_all_at(depth.to_string().as_bytes(), 0).unwrap();
            mkdirat(&level, NAME, Mode::empty()).unwrap();
            level = open(&level, NAME, OFlags::DIRECTORY);
        }
        fchmod(level, Mode::RUSR).unwrap();
        pool.unmount();

        // Not as root, whom no directory's mode stops.
        fs::create_dir("out").unwrap();
        command("chown").args(["-R", "65534:65534", "out"]).args(media(&pool)).succeeds();
        let limit = rustix::process::Rlimit { current: Some(80), maximum: Some(80) };
        rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
        twillfs_as(65534, "extract --to out").args(&pool.disks).succeeds().says("600 files");
        let mut level = File::open("out").unwrap();
        for depth in 0..DEPTH {
            let text = std::io::read_to_string(open(&level, "depth", OFlags::RDONLY)).unwrap();
            assert_eq!(text, depth.to_string());
            level = open(&level, NAME, OFlags::DIRECTORY);
            let mode = level.metadata().unwrap().mode() & 0o777;
            assert_eq!(mode, if depth + 1 == DEPTH { 0o400 } else { 0 });
        }
        command("rm").args(["-r", "out"]).succeeds();
    });
}
