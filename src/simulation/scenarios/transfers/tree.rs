//! All that can be seen of a tree, and random work on one.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Range;

use fastrand::Rng;
use twox_hash::XxHash3_64;

use super::super::site::{BLOCK, KIB};
use crate::fs::*;
use crate::volume::Version;

pub type Picture = BTreeMap<InodeId, Seen>;

#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub attributes: Attributes,
    flags: Flags,
    pub entries: BTreeMap<OsString, InodeId>,
    xattrs: BTreeMap<OsString, u64>,
    /// The runs that are not holes, each with a hash of what can be read there.
    contents: Vec<(Range<u64>, u64)>,
}

fn live(id: InodeId) -> InodeId {
    Version::of(id).map_or(id, |version| version.file)
}

/// Panics unless the tree is sound.
pub fn picture(fs: &Filesystem, root: InodeId) -> Picture {
    let (mut all, mut waiting) = (Picture::new(), vec![root]);
    let mut names = BTreeMap::<InodeId, u32>::new();
    while let Some(id) = waiting.pop() {
        let attributes =
            Attributes { inode: live(id), generation: 0, ..fs.attributes(id).unwrap() };
        let (mut entries, mut contents) = (BTreeMap::new(), Vec::new());
        let runs = fs.volume().mapped(id, 0..u64::MAX, usize::MAX).unwrap();
        assert_eq!(runs.iter().map(|run| run.end - run.start).sum::<u64>(), attributes.blocks);
        for run in runs {
            let length = (run.end - run.start) as usize * BLOCK;
            let bytes = fs.read(id, run.start * BLOCK as u64, length).unwrap();
            contents.push((run, XxHash3_64::oneshot(&bytes)));
        }
        if attributes.kind == Kind::Symlink {
            let target = fs.read_link(id).unwrap();
            contents.push((0..0, XxHash3_64::oneshot(target.as_encoded_bytes())));
        }
        if attributes.kind == Kind::Directory {
            let mut links = 2;
            for entry in fs.read_directory(id, 0, usize::MAX).unwrap() {
                assert_eq!(fs.lookup(id, &entry.name).unwrap().kind, entry.kind);
                let count = names.entry(live(entry.inode)).or_default();
                *count += 1;
                waiting.extend((*count == 1).then_some(entry.inode));
                if entry.kind == Kind::Directory {
                    assert_eq!(
                        (*count, fs.lookup(entry.inode, "..".as_ref()).unwrap().inode),
                        (1, id)
                    );
                    links += 1;
                }
                entries.insert(entry.name, live(entry.inode));
            }
            assert_eq!((attributes.size_bytes, attributes.links), (entries.len() as u64, links));
        }
        let xattr = |name: OsString| {
            let hash = XxHash3_64::oneshot(&fs.get_xattr(id, &name).unwrap());
            (name, hash)
        };
        let xattrs = fs.list_xattrs(id).unwrap().into_iter().map(xattr).collect();
        let flags = fs.flags(id).unwrap();
        all.insert(live(id), Seen { attributes, flags, entries, xattrs, contents });
    }
    for (id, seen) in all.iter().filter(|(_, seen)| seen.attributes.kind != Kind::Directory) {
        assert_eq!(names[id], seen.attributes.links);
    }
    all
}

pub fn empty_out(fs: &Filesystem, directory: InodeId) {
    fs.set_flags(directory, Flags::NONE).unwrap();
    for name in fs.list_xattrs(directory).unwrap() {
        fs.remove_xattr(directory, &name).unwrap();
    }
    for entry in fs.read_directory(directory, 0, usize::MAX).unwrap() {
        if entry.kind == Kind::Directory {
            empty_out(fs, entry.inode);
            fs.remove_directory(directory, &entry.name).unwrap();
        } else {
            fs.set_flags(entry.inode, Flags::NONE).unwrap();
            fs.unlink(directory, &entry.name).unwrap();
        }
    }
}

/// Tries so many random operations, of which many are refused. Returns inodes that it left held.
pub fn churn(fs: &Filesystem, rng: &mut Rng, count: usize) -> Vec<InodeId> {
    let mut held = Vec::new();
    let mut known: Vec<(InodeId, Kind)> =
        picture(fs, ROOT).iter().map(|(&id, seen)| (id, seen.attributes.kind)).collect();
    for _ in 0..count {
        let mut pick = |kind: Option<Kind>| {
            let fits = known.iter().filter(|(_, own)| kind.is_none_or(|kind| kind == *own));
            rng.choice(Vec::from_iter(fits)).map_or(ROOT, |&(id, _)| id)
        };
        let (any, directory) = (pick(None), pick(Some(Kind::Directory)));
        let (file, other_file) = (pick(Some(Kind::File)), pick(Some(Kind::File)));
        let other_directory = pick(Some(Kind::Directory));
        let [name, other] = [(); 2].map(|()| OsString::from(format!("n{}", rng.u8(..6))));
        let xattr = OsString::from(format!("user.{}", rng.u8(..3)));
        let (offset, owner) = (rng.u64(..60_000), Owner { uid: rng.u32(..3), gid: rng.u32(..) });
        let longest = [100, 9000, 50 * KIB][rng.usize(..3)];
        let mut bytes = vec![0; rng.usize(1..longest)];
        let noisy = rng.usize(..=2 * bytes.len()).min(bytes.len());
        rng.fill(&mut bytes[..noisy]);
        let (length, keep_size) = (bytes.len() as u64, rng.bool());
        let mut note = |made: Result<Attributes>| made.map(|new| known.push((new.inode, new.kind)));
        let new = |kind| NewInode { device: 259, ..NewInode::new(kind, 0o4751, owner) };
        let resize = SetAttributes { size_bytes: Some(offset), ..SetAttributes::default() };
        let chown = SetAttributes { uid: Some(owner.uid), ..SetAttributes::default() };
        let modes = [RenameMode::Replace, RenameMode::Exchange];
        let outcome = match rng.u8(..32) {
            0..4 => note(fs.create(directory, &name, new(Kind::File))),
            4..6 => note(fs.create(directory, &name, new(Kind::Directory))),
            6 if keep_size => note(fs.symlink(directory, &name, &other, owner)),
            6 => note(fs.create(
                directory,
                &name,
                new([Kind::Fifo, Kind::BlockDevice][rng.usize(..2)]),
            )),
            7 => fs.link(file, directory, &name).map(drop),
            8..10 => fs.unlink(directory, &name),
            10 => fs.remove_directory(directory, &name),
            11..15 => fs.rename(directory, &name, other_directory, &other, modes[rng.usize(..2)]),
            15..20 => fs.write(file, offset, &bytes),
            20 => fs.write(file, 0, &bytes),
            21..24 => fs.set_attributes(file, &resize).map(drop),
            24 => fs.allocate(file, offset, length, Allocation::PunchHole),
            25 => fs.allocate(file, offset, length, Allocation::Reserve { keep_size }),
            26 => fs.set_xattr(any, &xattr, &bytes[..bytes.len() % 300], XattrMode::Any),
            27 => fs.remove_xattr(any, OsStr::new(&xattr)),
            28 if file != other_file => fs.copy((file, 0), (other_file, 0), 99_999).map(drop),
            29 => fs.set_flags(any, Flags { immutable: false, append_only: rng.u8(..3) == 0 }),
            30 if keep_size => fs.hold(file).map(|()| held.push(file)),
            30 => note(
                fs.create_unnamed(directory, new(Kind::File)).inspect(|at| held.push(at.inode)),
            ),
            _ => fs.set_attributes(any, &chown).map(drop),
        };
        assert!(!matches!(outcome, Err(Error::Pool(_))), "{outcome:?}");
    }
    held
}
