//! Connections that carry streams. After its request, such a connection serves nothing else.
//!
//! A stream goes to the daemon as it is. One comes from the daemon in pieces, each after its length,
//! so that an empty piece and an answer can say whether it is whole.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::wire;
use crate::fs::transfer::{Incoming, Terms};
use crate::volume::SnapshotId;

/// In place of a stream, this asks a receiver what it has.
pub(crate) const QUESTION: [u8; 8] = *b"TWILLASK";

const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const DAEMON_LEFT: &str = "the pool was unmounted, or the transfer was ended from elsewhere";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum TransferRequest {
    List,
    Measure(Sending),
    Send(Sending),
    /// Any number of streams and questions follow, and each gets an answer.
    Receive(Terms),
    Abandon,
    /// Keeps `prune` off the snapshot that a destination has, and the one that it is getting.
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
}

/// The first three also pass between machines, and so between releases: see `docs/stream.md`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer {
    Holdings {
        snapshots: Vec<String>,
        bookmark: Option<Vec<u8>>,
    },
    Received {
        name: String,
        sent_as: String,
        kept_in: Option<String>,
    },
    Failed(String),
    /// The oldest first.
    Snapshots(Vec<Listed>),
    Bytes(u64),
    Abandoned(Option<Incoming>),
    Done,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Listed {
    pub id: SnapshotId,
    pub name: String,
    pub guid: String,
}

/// A command's end.
pub(crate) struct Line(pub(super) BufReader<UnixStream>);

impl Answer {
    pub fn write(&self, writer: impl Write) -> io::Result<()> {
        wire::send(writer, self)
    }

    pub fn read(reader: &mut impl BufRead) -> io::Result<Answer> {
        wire::receive(reader, wire::MAX_REPLY_BYTES)
    }
}

/// The default makes the two sides take turns. Only speed is lost if this is refused.
pub(crate) fn widen(socket: &UnixStream) {
    use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
    let _ = set_socket_send_buffer_size_force(socket, SOCKET_BUFFER_BYTES)
        .or_else(|_| set_socket_send_buffer_size(socket, SOCKET_BUFFER_BYTES));
}

pub(crate) fn write_piece(mut socket: &UnixStream, piece: &[u8]) -> io::Result<()> {
    socket.write_all(&(piece.len() as u32).to_le_bytes())?;
    socket.write_all(piece)
}

impl Line {
    pub fn answer_or_failure(&mut self) -> Result<Answer> {
        Answer::read(&mut self.0).ok().context(DAEMON_LEFT)
    }

    pub fn answer(&mut self) -> Result<Answer> {
        match self.answer_or_failure()? {
            Answer::Failed(reason) => bail!(reason),
            answer => Ok(answer),
        }
    }

    /// The inner error is that of `output`.
    pub fn copy_stream(&mut self, output: &mut impl Write) -> Result<io::Result<()>> {
        loop {
            let mut length = [0; 4];
            self.0.read_exact(&mut length).ok().context(DAEMON_LEFT)?;
            let length = u32::from_le_bytes(length).into();
            if length == 0 {
                return self.answer().map(|_| Ok(()));
            }
            match io::copy(&mut self.0.by_ref().take(length), output) {
                Ok(copied) => ensure!(copied == length, DAEMON_LEFT),
                Err(error) => return Ok(Err(error)),
            }
        }
    }

    /// What copies all of `input` to the daemon, for a thread of its own: a refusal can come first.
    pub fn feeder<R: Read, F: FnOnce(io::Error)>(
        &self,
        mut input: R,
        on_failure: F,
    ) -> io::Result<impl FnOnce() + use<R, F>> {
        let mut socket = self.0.get_ref().try_clone()?;
        widen(&socket);
        Ok(move || {
            io::copy(&mut input, &mut socket).map_or_else(on_failure, drop);
            // If the daemon has left, the answer says so.
            let _ = socket.shutdown(Shutdown::Write);
        })
    }
}
