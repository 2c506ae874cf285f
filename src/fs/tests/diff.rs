//! Differences between snapshots: against plain listings of both trees, and what they cost.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::*;
use crate::volume::SnapshotId;

/// All that a change of a file is judged by.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub kind: Kind,
    pub mode_owner_and_device: (u16, u32, u32, u32),
    pub xattrs: Vec<(OsString, Vec<u8>)>,
    /// None for a directory.
    pub time_and_contents: Option<(Timestamp, Vec<u8>)>,
}

pub type Listing = BTreeMap<PathBuf, (InodeId, Seen)>;

impl Fixture {
    pub fn take(&self, name: &str) -> SnapshotId {
        self.take_snapshot(self.new_label(name, None)).unwrap().id
    }

    pub fn listing(&self, top: InodeId) -> Listing {
        let (mut listing, mut waiting) = (Listing::new(), vec![(PathBuf::from("/"), top)]);
        while let Some((path, id)) = waiting.pop() {
            let found = self.attributes(id).unwrap();
            let contents = match found.kind {
                Kind::Directory => {
                    let entries = self.read_directory(id, 0, 10_000).unwrap().into_iter();
                    waiting.extend(entries.map(|entry| (path.join(entry.name), entry.inode)));
                    None
                }
                Kind::File => Some(self.read(id, 0, 1 << 20).unwrap().to_vec()),
                Kind::Symlink => Some(self.read_link(id).unwrap().into_encoded_bytes()),
                _ => Some(Vec::new()),
            };
            let with_value = |name: OsString| (name.clone(), self.get_xattr(id, &name).unwrap());
            let seen = Seen {
                kind: found.kind,
                mode_owner_and_device: (found.permissions, found.uid, found.gid, found.device),
                xattrs: self.list_xattrs(id).unwrap().into_iter().map(with_value).collect(),
                time_and_contents: contents.map(|contents| (found.modified, contents)),
            };
            listing.insert(path, (id, seen));
        }
        listing
    }

    /// Many of the calls are refused, since they take any kind of file and a few names.
    pub fn work_at_random(&self, rng: &mut fastrand::Rng) {
        const NAMES: [&[u8]; 5] = [b"a", b"b", b"c", b"\xff\n", b"-e"];
        self.host.advance(Duration::from_millis(1));
        let listing = self.listing(ROOT);
        let mut pick = |wanted: fn(Kind) -> bool| {
            let all = Vec::from_iter(listing.iter().filter(|(_, (_, seen))| wanted(seen.kind)));
            rng.choice(all).map_or((Path::new("/"), ROOT), |(path, (id, _))| (path.as_path(), *id))
        };
        let (path, any) = pick(|_| true);
        let file = pick(|kind| kind == Kind::File).1;
        let directory = pick(|kind| kind == Kind::Directory).1;
        let parent = path.parent().map_or(ROOT, |parent| listing[parent].0);
        let old_name = path.file_name().unwrap_or_default();
        let name = OsStr::from_bytes(NAMES[rng.usize(..NAMES.len())]);
        let make = |parent, name, kind| {
            let new = NewInode { device: 0x105, ..NewInode::new(kind, 0o755, OWNER) };
            self.create(parent, name, new).map(|made| made.inode)
        };
        let set = |id, set| self.set_attributes(id, &set).map(drop);
        let mut bytes = vec![0; [16, 5000, 90_000][rng.usize(..3)]];
        rng.fill(&mut bytes);
        let _ = match rng.u8(..19) {
            0..3 => make(directory, name, Kind::Directory).map(drop),
            3..5 => make(directory, name, Kind::File).and_then(|id| self.write(id, 0, &bytes)),
            5 => self.symlink(directory, name, os("../a"), OWNER).map(drop),
            6 => make(directory, name, Kind::BlockDevice).map(drop),
            7 => self.link(any, directory, name).map(drop),
            8..10 => self.rename(parent, old_name, directory, name, RenameMode::Replace),
            10 => self.rename(parent, old_name, directory, name, RenameMode::Exchange),
            11 => self.write(file, rng.u64(..30_000), &bytes),
            12 => {
                let modified = Some(SetTime::At(self.attributes(file).unwrap().modified));
                let written = self.write(file, 0, &bytes[..16]);
                written.and_then(|()| set(file, SetAttributes { modified, ..Default::default() }))
            }
            13 => {
                let (permissions, uid) = (Some(rng.u16(..0o10000)), Some(rng.u32(..3)));
                set(any, SetAttributes { permissions, uid, ..Default::default() })
            }
            14 => self.set_xattr(any, os("user.a"), &[rng.u8(..2)], XattrMode::Any),
            15 => make(directory, name, Kind::File)
                .and_then(|id| self.copy((file, 0), (id, 0), 1 << 20).map(drop)),
            // As rsync replaces a file.
            16 => make(parent, os("new"), Kind::File).and_then(|_| {
                self.rename(parent, os("new"), parent, old_name, RenameMode::Replace)
            }),
            _ if any == ROOT => Ok(()),
            fate => {
                let below = Vec::from_iter(listing.iter().filter(|(at, _)| at.starts_with(path)));
                for (at, _) in below.iter().rev() {
                    let (parent, name) = (listing[at.parent().unwrap()].0, at.file_name().unwrap());
                    self.unlink(parent, name).or(self.remove_directory(parent, name)).unwrap();
                }
                // As when a tree is unpacked again.
                for (at, (_, seen)) in below.into_iter().filter(|_| fate == 18) {
                    let parent = self.resolve(at.parent().unwrap()).unwrap().inode;
                    let _ = make(parent, at.file_name().unwrap(), seen.kind);
                }
                Ok(())
            }
        };
    }

    fn differences(&self, from: SnapshotId, to: Option<SnapshotId>) -> Vec<Difference> {
        self.sync().unwrap();
        let mut all = Vec::new();
        let keep = |difference| {
            all.push(difference);
            true
        };
        self.diff(from, to, keep).unwrap();
        all.sort_by(|a, b| (&a.path, a.fate).cmp(&(&b.path, b.fate)));
        all
    }

    pub fn lines(&self, from: SnapshotId, to: Option<SnapshotId>) -> Vec<String> {
        let line = |one: Difference| {
            let old = one.old_path.map(|old| format!("{} ", old.display())).unwrap_or_default();
            format!("{:?} {old}{}", one.fate, one.path.display())
        };
        self.differences(from, to).into_iter().map(line).collect()
    }
}

/// Replays the differences on `old`. That must give `new`, with no line that is not needed.
fn check(old: &Listing, new: &Listing, differences: &[Difference]) {
    let with = |fate| differences.iter().filter(move |one| one.fate == fate);
    let paths = |fate| BTreeSet::from_iter(with(fate).map(|one| &one.path));
    let (removed, added, changed) =
        (paths(Fate::Removed), paths(Fate::Added), paths(Fate::Changed));
    let renamed = with(Fate::Renamed).map(|one| (one.old_path.as_ref().unwrap(), &one.path));
    let renamed = BTreeMap::from_iter(renamed);
    assert_eq!(removed.len() + added.len() + changed.len() + renamed.len(), differences.len());

    let (mut places, mut differing) = (BTreeMap::<&Path, PathBuf>::new(), BTreeSet::new());
    for (path, (id, seen)) in old.iter().filter(|(path, _)| !removed.contains(path)) {
        let unmoved = match path.parent() {
            Some(parent) => places.get(parent).map(|at| at.join(path.file_name().unwrap())),
            None => Some(path.clone()),
        };
        let place = match renamed.get(path) {
            Some(&to) => {
                assert!(new[to].0 == *id && unmoved.as_ref() != Some(to), "{path:?} to {to:?}");
                to.clone()
            }
            None => unmoved.unwrap_or_else(|| panic!("{path:?} outlives its directory")),
        };
        assert_eq!(new[&place].1.kind, seen.kind);
        if new[&place] != (*id, seen.clone()) {
            differing.insert(place.clone());
        }
        places.insert(path, place);
    }
    let mut replayed = Vec::from_iter(places.values().chain(added.iter().copied()));
    replayed.sort();
    assert_eq!(replayed, Vec::from_iter(new.keys()));
    assert_eq!(changed, differing.iter().collect());
    let gone = BTreeSet::from_iter(removed.iter().map(|&path| old[path].0));
    assert!(added.iter().all(|&path| !gone.contains(&new[path].0)), "a rename was missed");
}

#[test]
fn replaying_a_diff_turns_either_tree_into_the_other() {
    let mut fates = BTreeSet::new();
    for seed in 0..12 {
        let (fs, mut rng, mut trees) = (Fixture::new(), fastrand::Rng::with_seed(seed), Vec::new());
        for round in 0..6 {
            let steps = if round == 0 { 80 } else { rng.usize(1..40) };
            (0..steps).for_each(|_| fs.work_at_random(&mut rng));
            trees.push(((round < 5).then(|| fs.take(&round.to_string())), fs.listing(ROOT)));
        }
        fs.delete_snapshot(trees.remove(2).0.unwrap()).unwrap();
        while seed % 2 == 0 && fs.volume().free_shared().unwrap() {}
        for (from, old) in &trees[..4] {
            for (to, new) in &trees {
                println!("seed {seed}, from {from:?} to {to:?}");
                let differences = fs.differences(from.unwrap(), *to);
                check(old, new, &differences);
                fates.extend(differences.iter().map(|one| one.fate));
            }
        }
    }
    assert_eq!(fates.len(), 4);
}

#[test]
fn a_moved_directory_is_one_line_and_what_is_made_anew_has_changed() {
    let fs = Fixture::new();
    let [moved, remade] = ["moved", "remade"].map(|name| fs.add(ROOT, name, Kind::Directory));
    for (parent, name) in [(moved, "same"), (moved, "synced"), (remade, "file"), (ROOT, "log")] {
        fs.add(parent, name, Kind::File);
    }
    let before = fs.take("before");
    let rename = |at, from, to| fs.rename(at, os(from), at, os(to), RenameMode::Replace).unwrap();
    rename(ROOT, "moved", "there");
    fs.add(moved, "temporary", Kind::File);
    rename(moved, "temporary", "synced");
    fs.unlink(remade, os("file")).unwrap();
    fs.remove_directory(ROOT, os("remade")).unwrap();
    fs.add(fs.add(ROOT, "remade", Kind::Directory), "file", Kind::File);
    rename(ROOT, "log", "log.1");
    fs.add(ROOT, "log", Kind::File);
    let expected = [
        "Added /log",
        "Renamed /log /log.1",
        "Changed /remade",
        "Changed /remade/file",
        "Renamed /moved /there",
        "Changed /there/synced",
    ];
    assert_eq!(fs.lines(before, None), expected);
}

/// The bytes of index that a cold diff reads: of a few changes, and of one with a stale hint.
fn costs(other_files: usize) -> [u64; 2] {
    let mut fs = Fixture::new();
    let [bulk, near] = ["bulk", "near"].map(|name| fs.add(ROOT, name, Kind::Directory));
    let [file, _] = ["file", "old"].map(|name| fs.add(near, name, Kind::File));
    for number in 0..other_files / 500 {
        let directory = fs.add(bulk, &number.to_string(), Kind::Directory);
        (0..500).for_each(|number| _ = fs.add(directory, &format!("{number:060}"), Kind::File));
    }
    let far = fs.add(fs.add(bulk, "far", Kind::Directory), "file", Kind::File);
    fs.link(far, ROOT, os("passing")).unwrap();
    fs.unlink(ROOT, os("passing")).unwrap();
    let first = fs.take("first");
    fs.write(file, 0, b"new").unwrap();
    fs.rename(near, os("old"), ROOT, os("new"), RenameMode::Replace).unwrap();
    fs.rename(ROOT, os("bulk"), near, os("bulk"), RenameMode::Replace).unwrap();
    let second = fs.take("second");
    fs.write(far, 0, b"new").unwrap();
    fs.volume().checkpoint().unwrap();

    let few = ["Renamed /bulk /near/bulk", "Changed /near/file", "Renamed /near/old /new"];
    let cases = [(first, Some(second), &few[..]), (second, None, &["Changed /near/bulk/far/file"])];
    let mut costs = [0; 2];
    for (cost, (from, to, expected)) in costs.iter_mut().zip(cases) {
        fs = fs.restart();
        fs.host.take_counts();
        assert_eq!(fs.lines(from, to), expected);
        *cost = fs.host.take_counts().index.read_bytes;
    }
    costs
}

#[test]
fn a_diff_reads_no_more_in_a_larger_pool() {
    let ([small, small_scan], [large, large_scan]) = (costs(2000), costs(20_000));
    println!("read {small} and {large} bytes; with a scan, {small_scan} and {large_scan}");
    assert!(small > 0 && large <= small * 3 / 2);
    assert!(large_scan >= small_scan * 4);
}

#[test]
fn too_many_differences_are_refused_before_they_fill_the_memory() {
    let fs = Fixture::new();
    let old = fs.take("old");
    for number in 0..50 {
        fs.add(ROOT, &number.to_string(), Kind::File);
    }
    fs.sync().unwrap();
    let mut count = 0;
    let mut visit = |_| {
        count += 1;
        true
    };
    let refusal = fs.diff_up_to(49, old, None, &mut visit).unwrap_err();
    assert!(refusal.to_string().contains("more than 49 names differ"));
    fs.diff_up_to(50, old, None, &mut visit).unwrap();
    assert_eq!(count, 50);
}
