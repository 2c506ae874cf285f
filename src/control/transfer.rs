//! Connections that carry streams. After its request, such a connection serves nothing else.
//!
//! A stream goes to the daemon as it is. One comes from the daemon in pieces, each after its length,
//! so that an empty piece and an answer can say whether it is whole.

mod messages;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

pub(crate) use self::messages::*;
use super::wire;

/// How often one end shows the other that it is still at work.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);

const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const DAEMON_LEFT: &str = "the pool was unmounted, or the transfer was ended from elsewhere";

/// A command's end.
pub(crate) struct Line(pub BufReader<UnixStream>);

impl Answer {
    pub fn write(&self, writer: impl Write) -> io::Result<()> {
        wire::send(writer, self)
    }

    pub fn read(reader: &mut impl BufRead) -> io::Result<Answer> {
        wire::receive(reader, wire::MAX_REPLY_BYTES)
    }
}

impl TransferRequest {
    pub fn write(&self, writer: impl Write) -> io::Result<()> {
        wire::send(writer, self)
    }

    pub fn read(reader: &mut impl BufRead) -> io::Result<TransferRequest> {
        wire::receive(reader, wire::MAX_REQUEST_BYTES)
    }
}

impl ReplicaRequest {
    pub fn write(&self, mut writer: impl Write) -> io::Result<()> {
        writer.write_all(&REQUEST)?;
        wire::send(writer, self)
    }

    /// Reads what follows [`REQUEST`].
    pub fn read(reader: &mut impl BufRead) -> io::Result<ReplicaRequest> {
        wire::receive(reader, wire::MAX_REPLY_BYTES)
    }
}

/// Runs `work`, and meanwhile calls `beat` from another thread at each [`HEARTBEAT`].
pub(crate) fn with_heartbeat<T>(beat: impl Fn() + Send, work: impl FnOnce() -> T) -> io::Result<T> {
    thread::scope(|scope| {
        let (_working, ended) = mpsc::channel::<()>();
        thread::Builder::new().name("heartbeat".into()).spawn_scoped(scope, move || {
            while ended.recv_timeout(HEARTBEAT) == Err(RecvTimeoutError::Timeout) {
                beat();
            }
        })?;
        Ok(work())
    })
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
    pub fn copy_stream(&mut self, output: &mut impl Write) -> Result<io::Result<Answer>> {
        loop {
            let mut length = [0; 4];
            self.0.read_exact(&mut length).ok().context(DAEMON_LEFT)?;
            let length = u32::from_le_bytes(length).into();
            if length == 0 {
                return self.answer().map(Ok);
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
