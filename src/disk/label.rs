//! The label: which pool a disk belongs to, and the pool's members as that disk last knew them.

use std::ffi::OsStr;
use std::io::{self, IoSliceMut};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{BLOCK_BYTES, Disk, Features, FileId, Role, Spare};

const MAGIC: &[u8; 8] = b"twillfs\n";
const FORMAT_VERSION: u32 = 1;
const HEADER_BYTES: usize = 32;
const LARGEST_LABEL_BYTES: usize = 4 << 20;
pub const LABEL_FILES: [FileId; 2] = [FileId::Label(0), FileId::Label(1)];

/// A place in the pool. A replacement takes over the place, and bands never notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u16);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    /// The serial of the disk that bears this label.
    pub serial: u64,
    pub roster: Roster,
}

/// What all labels of a pool share.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    pub pool: u64,
    /// Counts rounds of label writes. The highest one found rules.
    pub epoch: u64,
    /// The pool was closed, so its journal is empty.
    pub clean: bool,
    pub forks: Vec<Fork>,
    pub next_disk: u16,
    /// In the order they joined.
    pub members: Vec<Member>,
    /// Where the index and the journal start; `meta` gives it meaning.
    pub root: Bytes,
    /// Kept in the header, where every release looks. `flags` adds what follows from the members.
    #[serde(skip)]
    pub features: Features,
    /// Kept after the roster, like the roles.
    #[serde(skip)]
    pub spares: Vec<Spare>,
    /// The wrapped key of an encrypted pool, kept last; `crypt` gives it meaning.
    #[serde(skip)]
    pub envelope: Option<Bytes>,
}

/// A forced mount, after which the disks left out may have a history of their own.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fork {
    pub id: u64,
    pub epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: DiskId,
    pub identity: Identity,
    /// The disk that this one replaces, until the rebuild ends. An outgoing disk names itself.
    pub predecessor: Option<Identity>,
    pub standing: Standing,
    /// The disk's label has reached this epoch. An older one marks a restored copy.
    pub label_epoch: u64,
    /// Nobody knows what the disk lacks, so all of it must be rebuilt.
    pub unverified: bool,
    pub metadata: MetadataCopy,
    /// The space that the pool has or could have on the disk, as last measured.
    pub capacity_bytes: u64,
    pub errors: ErrorCounts,
    /// Kept after the roster, so that a pool of data disks has the labels that it always had.
    #[serde(skip)]
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub serial: u64,
    /// Only a hint for where to look.
    last_path: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Active,
    Missing,
    Offline,
    Faulted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MetadataCopy {
    None,
    /// Holds the index and every acknowledged journal record.
    Current,
    /// Holds the index nodes written up to this generation.
    Behind(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

/// What a disk's label files hold.
#[derive(Clone, Debug, PartialEq)]
pub enum Found {
    Nothing,
    Unreadable,
    NewerFormat { version: u32 },
    Label(Label),
}

impl Identity {
    pub fn new(serial: u64, path: &Path) -> Identity {
        let last_path = Bytes::copy_from_slice(path.as_os_str().as_bytes());
        Identity { serial, last_path }
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.last_path))
    }

    /// The id that users see and type.
    pub fn name(&self) -> String {
        format!("{:016x}", self.serial)
    }

    /// Whether a user may mean this disk by a path or an id.
    pub fn goes_by(&self, name: &OsStr) -> bool {
        self.path() == Path::new(name) || name == self.name().as_str()
    }
}

impl Member {
    pub fn new(id: DiskId, identity: Identity, capacity_bytes: u64) -> Member {
        Member {
            id,
            identity,
            predecessor: None,
            standing: Standing::Active,
            label_epoch: 0,
            unverified: false,
            metadata: MetadataCopy::None,
            capacity_bytes,
            errors: ErrorCounts::default(),
            role: Role::Data,
        }
    }
}

impl Roster {
    pub fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn member_mut(&mut self, id: DiskId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    pub fn by_serial(&self, serial: u64) -> Option<&Member> {
        self.members.iter().find(|member| member.identity.serial == serial)
    }

    /// The member that is replacing the disk with this serial.
    pub fn successor(&self, serial: u64) -> Option<&Member> {
        let mut staying = self.members.iter().filter(|member| !member.is_outgoing());
        staying.find(|member| member.predecessor.as_ref().is_some_and(|old| old.serial == serial))
    }

    /// Stops trusting anything that a disk is supposed to hold. The last copy of the metadata
    /// stays in use, under its checksums, since there is nothing better.
    pub fn distrust(&mut self, id: DiskId) {
        let is_other_copy =
            |other: &Member| other.id != id && other.metadata == MetadataCopy::Current;
        let has_other_copy = self.members.iter().any(is_other_copy);
        if let Some(member) = self.member_mut(id) {
            member.unverified = true;
            if member.metadata != MetadataCopy::None && has_other_copy {
                member.metadata = MetadataCopy::Behind(0);
            }
        }
    }

    /// Whether each side may hold changes that the other lacks.
    pub fn diverged_from(&self, other: &Roster) -> bool {
        let first_unshared = |ours: &Roster, theirs: &Roster| {
            ours.forks.iter().find(|fork| !theirs.forks.contains(fork)).map(|fork| fork.epoch)
        };
        match (first_unshared(self, other), first_unshared(other, self)) {
            (None, None) => false,
            (Some(epoch), None) => other.epoch > epoch,
            (None, Some(epoch)) => self.epoch > epoch,
            (Some(_), Some(_)) => true,
        }
    }

    /// Orders the labels of one history from oldest to newest.
    pub fn age_rank(&self) -> (usize, u64) {
        (self.forks.len(), self.epoch)
    }

    fn is_sane(&self) -> bool {
        (1..=crate::code::MAX_DISKS).contains(&self.members.len())
            && self.data_members().next().is_some()
            && self.members.is_sorted_by(|a, b| a.id < b.id)
            && self.members.iter().all(|member| member.id.0 < self.next_disk)
            && self.spares.len() <= crate::code::MAX_DISKS
            && self.spares.iter().all(|spare| self.by_serial(spare.identity.serial).is_none())
            && (1..u64::MAX / 2).contains(&self.epoch)
    }
}

impl Label {
    fn encode(&self) -> Bytes {
        let mut bytes = vec![0; HEADER_BYTES];
        self.encode_body(&mut bytes);
        let body_bytes = (bytes.len() - HEADER_BYTES) as u32;
        bytes[..8].copy_from_slice(MAGIC);
        bytes[16..20].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
        bytes[20..24].copy_from_slice(&body_bytes.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.roster.flags().bits().to_le_bytes());
        let checksum = XxHash3_64::oneshot(&bytes[16..]);
        bytes[8..16].copy_from_slice(&checksum.to_le_bytes());
        // Padded, so that a slightly longer label needs no new space on a full disk.
        bytes.resize(bytes.len().next_multiple_of(BLOCK_BYTES), 0);
        bytes.into()
    }

    /// Writes both copies, one after the other, so that a power cut spares one.
    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        let (parts, mut files) = ([self.encode()], LABEL_FILES);
        let [first, second] = read_copies(disk).map(|found| found.rank());
        if first > second {
            files.reverse();
        }
        // The better copy is written last. A killed program may have left it unflushed.
        if disk.has(files[1])? {
            disk.allocate(files[1], HEADER_BYTES as u64)?;
            disk.flush()?;
        }
        files.iter().try_for_each(|&file| {
            disk.write(file, 0, &parts)?;
            // The end of a longer label may have a key that an old passphrase opens.
            if self.roster.envelope.is_some() {
                let length_bytes =
                    disk.length(file)?.unwrap_or(0).min(2 * LARGEST_LABEL_BYTES as u64);
                let end = parts[0].len() as u64;
                if length_bytes > end {
                    disk.write(file, end, &[vec![0; (length_bytes - end) as usize].into()])?;
                }
            }
            disk.flush()
        })
    }
}

impl Found {
    fn rank(&self) -> (u8, (usize, u64)) {
        match self {
            Found::Nothing => (0, (0, 0)),
            Found::Unreadable => (1, (0, 0)),
            Found::Label(label) => (2, label.roster.age_rank()),
            Found::NewerFormat { .. } => (3, (0, 0)),
        }
    }
}

/// Both copies of a disk's label, each read on its own.
pub fn read_copies(disk: &dyn Disk) -> [Found; 2] {
    LABEL_FILES.map(|file| match read_copy(disk, file) {
        Ok(found) => found,
        Err(error) if error.kind() == io::ErrorKind::NotFound => Found::Nothing,
        Err(_) => Found::Unreadable,
    })
}

/// The better of a disk's two label copies.
pub fn read(disk: &dyn Disk) -> Found {
    let [first, second] = read_copies(disk);
    if second.rank() > first.rank() { second } else { first }
}

/// Whether the device itself gives up any label file, right or wrong.
pub fn is_readable(disk: &dyn Disk) -> bool {
    LABEL_FILES.into_iter().any(|file| {
        disk.drop_cache(file, 0, u64::MAX);
        read_copy(disk, file).is_ok()
    })
}

/// Fails unless the disk still bears a label file: nothing may be written to a wiped disk.
pub fn require(disk: &dyn Disk) -> io::Result<()> {
    if disk.has(LABEL_FILES[0])? || disk.has(LABEL_FILES[1])? {
        Ok(())
    } else {
        Err(io::Error::new(io::ErrorKind::NotFound, "its label is gone"))
    }
}

fn read_copy(disk: &dyn Disk, file: FileId) -> io::Result<Found> {
    let mut header = [0; HEADER_BYTES];
    disk.read(file, 0, &mut [IoSliceMut::new(&mut header)])?;
    let body_bytes = u32::from_le_bytes(super::field(&header, 20)) as usize;
    if &header[..8] != MAGIC || body_bytes > LARGEST_LABEL_BYTES {
        return Ok(Found::Unreadable);
    }
    let mut bytes = vec![0; HEADER_BYTES + body_bytes];
    disk.read(file, 0, &mut [IoSliceMut::new(&mut bytes)])?;
    if XxHash3_64::oneshot(&bytes[16..]) != u64::from_le_bytes(super::field(&bytes, 8)) {
        return Ok(Found::Unreadable);
    }
    let version = u32::from_le_bytes(super::field(&bytes, 16));
    let features = Features::from_bits(u64::from_le_bytes(super::field(&bytes, 24)));
    let Some(features) = features.filter(|_| version <= FORMAT_VERSION) else {
        return Ok(Found::NewerFormat { version });
    };
    let label = Label::decode_body(&bytes[HEADER_BYTES..], features);
    Ok(label.filter(|label| label.roster.is_sane()).map_or(Found::Unreadable, Found::Label))
}
