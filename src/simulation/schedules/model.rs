//! What the filesystem should hold, kept in the plainest way.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::rc::Rc;

use crate::fs::{self, Filesystem, Flags, InodeId, Kind, ROOT};
use crate::volume::{BLOCK_BYTES, Version};

#[derive(Clone, Debug, PartialEq)]
pub struct Shape {
    pub kind: Kind,
    pub permissions: u16,
    pub flags: Flags,
    pub entries: BTreeMap<OsString, InodeId>,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
}

#[derive(Clone, PartialEq)]
pub struct Node {
    pub shape: Shape,
    /// A file's contents, or a symlink's target.
    pub bytes: Vec<u8>,
}

/// Shares its nodes with earlier states, so that keeping all of them is cheap.
#[derive(Clone, Default, PartialEq)]
pub struct Model(pub BTreeMap<InodeId, Rc<Node>>);

impl Node {
    pub fn new(kind: Kind, permissions: u16) -> Node {
        let shape = Shape {
            kind,
            permissions,
            flags: Flags::NONE,
            entries: BTreeMap::new(),
            xattrs: BTreeMap::new(),
        };
        Node { shape, bytes: Vec::new() }
    }

    /// Whether `block` is what lies at `offset`, with zeros past the end.
    fn holds(&self, offset: usize, block: &[u8]) -> bool {
        let own = self.bytes.get(offset..).unwrap_or_default();
        let (head, rest) = block.split_at(own.len().min(block.len()));
        own.starts_with(head) && rest.iter().all(|&byte| byte == 0)
    }
}

impl Model {
    /// Reads everything that can be reached from the root.
    pub fn observe(filesystem: &Filesystem) -> fs::Result<Model> {
        Model::observe_from(filesystem, ROOT)
    }

    /// The same from the root of a snapshot, under the numbers that its inodes had.
    pub fn observe_from(filesystem: &Filesystem, root: InodeId) -> fs::Result<Model> {
        let live = |id: InodeId| Version::of(id).map_or(id, |version| version.file);
        let (mut model, mut waiting) = (Model::default(), vec![root]);
        while let Some(id) = waiting.pop() {
            if model.0.contains_key(&live(id)) {
                continue;
            }
            let attributes = filesystem.attributes(id)?;
            let mut node = Node::new(attributes.kind, attributes.permissions);
            node.shape.flags = filesystem.flags(id)?;
            match attributes.kind {
                Kind::Directory => {
                    for entry in filesystem.read_directory(id, 0, 10_000)? {
                        waiting.push(entry.inode);
                        node.shape.entries.insert(entry.name, live(entry.inode));
                    }
                }
                Kind::Symlink => node.bytes = filesystem.read_link(id)?.into_encoded_bytes(),
                _ => node.bytes = filesystem.read(id, 0, attributes.size_bytes as usize)?.into(),
            }
            for name in filesystem.list_xattrs(id)? {
                let value = filesystem.get_xattr(id, &name)?;
                node.shape.xattrs.insert(name, value);
            }
            model.0.insert(live(id), Rc::new(node));
        }
        Ok(model)
    }

    pub fn edit(&mut self, id: InodeId) -> &mut Node {
        Rc::make_mut(self.0.get_mut(&id).expect("the inode exists"))
    }

    pub fn of_kind(&self, kind: Kind) -> Vec<InodeId> {
        self.0.iter().filter(|(_, node)| node.shape.kind == kind).map(|(&id, _)| id).collect()
    }

    /// Every name: its directory, the name itself, and what it names.
    pub fn names(&self) -> Vec<(InodeId, OsString, InodeId)> {
        let of = |(&parent, node): (&InodeId, &Rc<Node>)| {
            Vec::from_iter(node.shape.entries.iter().map(|(name, &id)| (parent, name.clone(), id)))
        };
        self.0.iter().flat_map(of).collect()
    }

    pub fn drop_if_nameless(&mut self, id: InodeId) {
        if !self.0.values().any(|node| node.shape.entries.values().any(|&other| other == id)) {
            self.0.remove(&id);
        }
    }

    pub fn is_within(&self, id: InodeId, ancestor: InodeId) -> bool {
        let below = self.0[&ancestor].shape.entries.values();
        id == ancestor || below.into_iter().any(|&child| self.is_within(id, child))
    }

    /// Whether the tree at `id` is that at `original` in `other`, less its flags.
    pub fn is_copy(&self, id: InodeId, other: &Model, original: InodeId) -> bool {
        let (copy, original) = (&self.0[&id], &other.0[&original]);
        let (new, old) = (&copy.shape, &original.shape);
        let mut entries = new.entries.values().zip(old.entries.values());
        (new.kind, new.permissions, &new.xattrs) == (old.kind, old.permissions, &old.xattrs)
            && (new.flags, &copy.bytes) == (Flags::NONE, &original.bytes)
            && new.entries.keys().eq(old.entries.keys())
            && entries.all(|(&id, &original)| self.is_copy(id, other, original))
    }

    pub fn with_flags(&self) -> Vec<InodeId> {
        self.0
            .iter()
            .filter(|(_, node)| node.shape.flags != Flags::NONE)
            .map(|(&id, _)| id)
            .collect()
    }

    /// An inode that `next` has changed in a way that its flags forbid.
    pub fn breach_in(&self, next: &Model) -> Option<InodeId> {
        self.with_flags().into_iter().find(|id| {
            let (old, Some(new)) = (&self.0[id], next.0.get(id)) else { return true };
            let has_grown = !old.shape.flags.immutable
                && new.bytes.starts_with(&old.bytes)
                && old
                    .shape
                    .entries
                    .iter()
                    .all(|(name, id)| new.shape.entries.get(name) == Some(id))
                && (new.shape.permissions, &new.shape.xattrs)
                    == (old.shape.permissions, &old.shape.xattrs);
            new.shape.flags == old.shape.flags && new != old && !has_grown
        })
    }

    /// The first way in which this differs from `states[0]`, given that a block may also be as
    /// any later state has it.
    pub fn difference(&self, states: &[Model]) -> Option<String> {
        let expected = &states[0].0;
        if !self.0.keys().eq(expected.keys()) {
            return Some(format!("has inodes {:?}, not {:?}", self.0.keys(), expected.keys()));
        }
        for ((id, node), wanted) in self.0.iter().zip(expected.values()) {
            let (size, wanted_size) = (node.bytes.len(), wanted.bytes.len());
            if node.shape != wanted.shape || size != wanted_size {
                return Some(format!("inode {id} of {size} bytes ({wanted_size} wanted) differs"));
            }
        }
        for (id, node) in &self.0 {
            for (index, block) in node.bytes.chunks(BLOCK_BYTES).enumerate() {
                let mut versions = states.iter().filter_map(|state| state.0.get(id));
                if !versions.any(|version| version.holds(index * BLOCK_BYTES, block)) {
                    return Some(format!("block {index} of inode {id} is wrong"));
                }
            }
        }
        None
    }
}
