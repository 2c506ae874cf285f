//! The `twillfs receive` at the other end: one process, and so one login, for all the snapshots.

use std::collections::HashSet;
use std::io::Write;

use anyhow::{Result, bail, ensure};

use super::link::Link;
use crate::cli::shared::transfer::STRANGE_ANSWER;
use crate::control::transfer::{Answer, Blocks, Introduction, QUESTION, ReplicaRequest};

/// Version 0.2.0 is silent while it works, so silence tells less there.
const SILENT_PATIENCE_FACTOR: u32 = 10;

pub struct Receiver {
    pub link: Link,
    /// The guids of its snapshots.
    pub held: HashSet<String>,
    pub bookmark: Option<Vec<u8>>,
    /// None if it runs version 0.2.0, which takes only streams.
    pub introduction: Option<Introduction>,
}

impl Receiver {
    pub fn greet(link: Link) -> Result<Receiver> {
        let mut receiver =
            Receiver { link, held: HashSet::new(), bookmark: None, introduction: None };
        receiver.ask_holdings()?;
        if receiver.introduction.is_some() {
            receiver.call(&ReplicaRequest::KeepAlive, &[])?;
        } else {
            receiver.link.patience *= SILENT_PATIENCE_FACTOR;
        }
        Ok(receiver)
    }

    pub fn ask_holdings(&mut self) -> Result<()> {
        // If it has ended already, the answer says how.
        let _ = self.link.write_all(&QUESTION);
        let Answer::Holdings { snapshots, bookmark, replica } = self.link.answer()? else {
            bail!(STRANGE_ANSWER);
        };
        (self.held, self.bookmark, self.introduction) =
            (snapshots.into_iter().collect(), bookmark, replica);
        Ok(())
    }

    /// Whether its live files are this snapshot's, or with None whether it has none.
    pub fn has_files_of(&mut self, guid: Option<&str>) -> Result<bool> {
        match self.call(&ReplicaRequest::Compare(guid.map(String::from)), &[])? {
            Answer::Same(is_same) => Ok(is_same),
            _ => bail!(STRANGE_ANSWER),
        }
    }

    /// Returns the snapshot that has the files from before, if any differed.
    pub fn roll_back(&mut self, guid: &str) -> Result<Option<String>> {
        match self.call(&ReplicaRequest::RollBack(guid.into()), &[])? {
            Answer::RolledBack { kept_in } => Ok(kept_in),
            _ => bail!(STRANGE_ANSWER),
        }
    }

    pub fn lost_in(&mut self, guids: Vec<String>) -> Result<Vec<Blocks>> {
        match self.call(&ReplicaRequest::ListLost(guids), &[])? {
            Answer::Lost(lost) => Ok(lost),
            _ => bail!(STRANGE_ANSWER),
        }
    }

    /// Returns how many blocks it took.
    pub fn refill(&mut self, lost: Blocks, checksum: u64, bytes: &[u8]) -> Result<u64> {
        match self.call(&ReplicaRequest::Refill { lost, checksum }, bytes)? {
            Answer::Refilled(count) => Ok(count),
            _ => bail!(STRANGE_ANSWER),
        }
    }

    pub fn finish(mut self) -> Result<()> {
        let failed = self.link.close().filter(|status| !status.success());
        ensure!(failed.is_none(), "all has arrived, but then the receiver failed");
        Ok(())
    }

    fn call(&mut self, request: &ReplicaRequest, bytes: &[u8]) -> Result<Answer> {
        // If it has stopped reading, its answer says why.
        let _ = request.write(&mut self.link).and_then(|()| self.link.write_all(bytes));
        self.link.answer()
    }
}
