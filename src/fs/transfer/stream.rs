//! What a stream says. The order of all fields and variants is a released format.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use crate::fs::holes::END_BLOCK;
use crate::fs::records::Target;
use crate::fs::{InodeId, Kind, Timestamp};

/// The most that one item stores.
pub const ITEM_BLOCKS: u64 = 256;

pub const IMMUTABLE: u32 = 1;
pub const APPEND_ONLY: u32 = 2;

pub type Guid = [u8; 16];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub guid: Guid,
    pub name: String,
    /// From 1970.
    pub taken: Duration,
    /// With its name, for messages. None if the stream has everything.
    pub base: Option<(Guid, String)>,
    /// No file of the snapshot has this number or a higher one.
    pub watermark: u64,
    /// Streams list names in the same order only if this is the same.
    pub origin: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Item {
    /// The items up to the next of these are about this file. No facts: it is gone.
    File {
        number: InodeId,
        facts: Option<Facts>,
    },
    Xattr {
        name: ByteBuf,
        value: Option<ByteBuf>,
    },
    Entry {
        name: ByteBuf,
        target: Option<Target>,
    },
    /// The frame's next `bytes` of data, and zeros up to the end of a block.
    Data {
        first: u64,
        bytes: u64,
    },
    /// Allocated, unlike a hole.
    Zeros {
        first: u64,
        blocks: u64,
    },
    Hole {
        first: u64,
        blocks: u64,
    },
    End,
}

/// An inode, less the counts that the receiver keeps for itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Facts {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    /// How many entries point at it.
    pub names: u32,
    /// Zero but for a regular file.
    pub size_bytes: u64,
    pub device: u32,
    pub parent: InodeId,
    pub generation: u32,
    pub flags: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// Empty but for a symlink.
    pub link: ByteBuf,
}

/// How far a stream has got: to the last item that was taken in.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position {
    /// Zero before the first file, and `u64::MAX` after the last.
    pub file: InodeId,
    pub part: Part,
}

/// A file's items come in this order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Part {
    #[default]
    Facts,
    Xattr(ByteBuf),
    Entry(ByteBuf),
    /// The blocks before this one.
    Blocks(u64),
}

/// What a receiver has of a stream, for a sender to go on from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bookmark {
    pub header: Header,
    pub position: Position,
}

impl Part {
    pub fn rank(&self) -> u8 {
        match self {
            Part::Facts => 0,
            Part::Xattr(_) => 1,
            Part::Entry(_) => 2,
            Part::Blocks(_) => 3,
        }
    }
}
