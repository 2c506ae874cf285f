//! The pool whose snapshots are sent: behind a daemon on this machine, or a `twillfs send` on another.

use std::io::{self, Read, Write};

use anyhow::{Result, bail};

use super::link::Link;
use crate::control::transfer::{Answer, Line, TransferRequest};

pub(super) const MOST_PIECE_BYTES: u64 = 1 << 20;

pub trait Source {
    /// What comes ahead of the answer goes to `output`. The inner error is that of `output`, after
    /// which nothing more can be asked.
    fn ask_into(
        &mut self,
        request: TransferRequest,
        output: &mut dyn Write,
    ) -> Result<io::Result<Answer>>;

    fn ask(&mut self, request: TransferRequest) -> Result<Answer> {
        Ok(self.ask_into(request, &mut io::sink())??)
    }
}

/// Makes a connection to the daemon for each request.
pub struct Daemon<F>(pub F);

impl<F: FnMut(TransferRequest) -> Result<Line>> Source for Daemon<F> {
    fn ask_into(
        &mut self,
        request: TransferRequest,
        mut output: &mut dyn Write,
    ) -> Result<io::Result<Answer>> {
        let has_stream = request.has_stream();
        let mut line = self.0(request)?;
        if has_stream { line.copy_stream(&mut output) } else { line.answer().map(Ok) }
    }
}

impl Source for Link {
    fn ask_into(
        &mut self,
        request: TransferRequest,
        output: &mut dyn Write,
    ) -> Result<io::Result<Answer>> {
        // If it has stopped reading, its answer says why.
        let _ = request.write(&mut *self);
        let mut buffer = Vec::new();
        loop {
            let length = match self.answer()? {
                Answer::Piece(length @ ..=MOST_PIECE_BYTES) => length,
                Answer::Piece(_) => bail!("the source sent too long a piece; distrust it"),
                answer => return Ok(Ok(answer)),
            };
            buffer.resize(length as usize, 0);
            self.read_exact(&mut buffer).map_err(|error| self.explain(&error))?;
            if let Err(error) = output.write_all(&buffer) {
                self.hang_up();
                return Ok(Err(error));
            }
        }
    }
}
