//! The `twillfs receive` at the other end: one process, and so one login, for all the snapshots.

use std::io::{BufReader, ErrorKind, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::control::transfer::{Answer, QUESTION};

pub struct FarEnd {
    child: Child,
    /// Closed before the child is waited for, so that it cannot hang in a write.
    output: Option<BufReader<ChildStdout>>,
}

impl FarEnd {
    pub fn start(mut command: Command) -> Result<FarEnd> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().context("cannot start the receiver")?;
        Ok(FarEnd { output: child.stdout.take().map(BufReader::new), child })
    }

    pub fn input(&mut self) -> &mut ChildStdin {
        self.child.stdin.as_mut().expect("it is piped, and not yet waited for")
    }

    pub fn ask(&mut self) -> Result<Answer> {
        // If it has ended already, `answer` says how.
        let _ = self.input().write_all(&QUESTION);
        self.answer()
    }

    pub fn answer(&mut self) -> Result<Answer> {
        match Answer::read(self.output.as_mut().expect("it is piped, and not yet waited for")) {
            Ok(Answer::Failed(reason)) => bail!(reason),
            Ok(answer) => Ok(answer),
            Err(error) if error.kind() == ErrorKind::InvalidData => bail!(
                "the answer is not from `twillfs receive`; the login there must print nothing"
            ),
            Err(_) => bail!(
                "the receiver has ended ({}); the same command goes on where this one stopped",
                self.child.wait()?
            ),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        self.output = None;
        let status = self.child.wait()?;
        ensure!(status.success(), "all snapshots have arrived, but the receiver failed ({status})");
        Ok(())
    }
}

/// The end of its input lets the receiver save what has come.
impl Drop for FarEnd {
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        if let Some(mut output) = self.output.take() {
            let _ = Answer::read(&mut output);
        }
        let _ = self.child.wait();
    }
}
