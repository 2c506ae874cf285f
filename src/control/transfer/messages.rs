//! What is said on a connection that carries streams. Much of it also passes between machines, and
//! so between releases: `docs/internals/stream.md` says which, and those never change.

use serde::{Deserialize, Serialize};

use crate::fs::transfer::{Incoming, Terms};
use crate::pool::PoolState;
use crate::volume::SnapshotId;

/// In place of a stream, this asks a receiver what it has.
pub(crate) const QUESTION: [u8; 8] = *b"TWILLASK";
/// In place of a stream, this comes before a [`ReplicaRequest`].
pub(crate) const REQUEST: [u8; 8] = *b"TWILLREQ";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum TransferRequest {
    List,
    Identify,
    Measure(Sending),
    Send(Sending),
    /// The blocks come as a stream would, and then their checksum.
    Read(Blocks),
    Track(Tracking),
    /// Drops the replica that has this pool id or name, with its anchors.
    Forget(String),
    /// Any number of streams and questions follow, and each gets an answer.
    Receive(Terms),
    Abandon,
    /// All that version 0.2.0 has of `Track`.
    Anchor {
        destination: u32,
        sent: Option<SnapshotId>,
        sending: SnapshotId,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sending {
    pub snapshot: SnapshotId,
    pub base: Option<SnapshotId>,
    pub bookmark: Option<Vec<u8>>,
    /// If given, damage is answered with `Unreadable`, and these files are tried before any byte goes.
    pub suspects: Option<Vec<u64>>,
}

/// Keeps `prune` off the snapshot that a replica has and the one that it is getting, and notes how
/// the replica is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Tracking {
    /// None if it runs a release that does not tell.
    pub pool: Option<String>,
    pub name: String,
    /// The number that version 0.2.0 knows it by.
    pub alias: Option<u32>,
    pub sent: Option<SnapshotId>,
    pub sending: Option<SnapshotId>,
    pub state: Option<PoolState>,
    pub is_up_to_date: bool,
}

/// For a receiver whose holdings came with an [`Introduction`]. Snapshots go by their guids.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ReplicaRequest {
    /// From now on it says `Busy` each second, unless it is waiting for the sender.
    KeepAlive,
    /// Whether the live files are this snapshot's; with None, whether there are none.
    Compare(Option<String>),
    RollBack(String),
    /// The lost blocks that any of these snapshots has.
    ListLost(Vec<String>),
    /// The blocks follow.
    Refill {
        lost: Blocks,
        checksum: u64,
    },
}

/// Some blocks of a file in a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Blocks {
    pub snapshot: String,
    pub file: u64,
    pub first: u64,
    pub count: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub pool: String,
    /// Random for each mount, since a copy of a pool's disks has its id.
    pub mount: String,
    pub state: PoolState,
    /// Whether it receives with `--rollback`, which a forced command decides.
    pub rolls_back: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer {
    Holdings {
        snapshots: Vec<String>,
        bookmark: Option<Vec<u8>>,
        replica: Option<Introduction>,
    },
    Received {
        name: String,
        sent_as: String,
        kept_in: Option<String>,
    },
    Failed(String),
    /// The real answer is yet to come.
    Busy,
    Ready,
    Same(bool),
    RolledBack {
        kept_in: Option<String>,
    },
    Lost(Vec<Blocks>),
    /// So many blocks.
    Refilled(u64),
    Source(Introduction),
    /// The oldest first.
    Snapshots(Vec<Listed>),
    Bytes(u64),
    /// So many bytes of a stream follow, and then more answers.
    Piece(u64),
    Checksum(u64),
    Unreadable {
        reason: String,
        file: Option<u64>,
    },
    /// A snapshot that the request names was deleted.
    Gone,
    Forgotten(String),
    Abandoned(Option<Incoming>),
    Done,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub id: SnapshotId,
    pub name: String,
    pub guid: String,
}

impl TransferRequest {
    /// Whether bytes come ahead of the answer.
    pub fn has_stream(&self) -> bool {
        matches!(self, TransferRequest::Send(_) | TransferRequest::Read(_))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_str, to_value};

    use super::*;

    /// Each line of the manual's tables of messages is read, and written again the same.
    #[test]
    fn the_documented_messages_are_the_real_ones() {
        fn again<T: Serialize + for<'a> Deserialize<'a>>(line: &str) -> Option<Value> {
            from_str::<T>(line).ok().map(|message| to_value(message).unwrap())
        }
        let manual = include_str!("../../../docs/internals/stream.md");
        let (_, tables) = manual.split_once("## Talking to a receiver").unwrap();
        let spans =
            tables.lines().filter(|line| line.starts_with('|')).flat_map(|row| row.split('`'));
        let messages = Vec::from_iter(spans.filter(|span| span.starts_with(['{', '"'])));
        assert!(messages.len() > 20, "{messages:?}");
        for line in messages {
            let real = (again::<Answer>(line))
                .or_else(|| again::<ReplicaRequest>(line))
                .or_else(|| again::<TransferRequest>(line));
            assert_eq!(real, Some(from_str(line).unwrap()), "{line}");
        }
    }
}
