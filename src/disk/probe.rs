//! Looks at a path that may hold a disk, without hanging on it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use super::label::{self, Found};
use super::{Disk, Host, Rival, Space, Stopwatch, drive};

/// An opened directory and what it holds.
pub struct Candidate {
    pub path: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub found: Found,
    pub is_empty: bool,
    pub space: Space,
    /// False if another program holds the disk, or a hung write of ours still does.
    pub locked: bool,
    /// Who holds it, if no lock but a claim says so.
    pub rival: Option<Rival>,
}

pub struct Probe(Receiver<io::Result<Candidate>>);

impl Probe {
    pub fn start(host: &Arc<dyn Host>, path: &Path, exclusive: bool) -> Probe {
        let (sender, receiver) = mpsc::sync_channel(1);
        let inline = host.never_blocks();
        let (host, path) = (host.clone(), path.to_owned());
        let work = move || drop(sender.send(examine(&*host, path, exclusive)));
        if inline {
            work();
        } else if let Err(error) = std::thread::Builder::new().name("probe".into()).spawn(work) {
            log::error!("cannot start a thread to look for a disk: {error}");
        }
        Probe(receiver)
    }

    /// Examines all paths at once. Each that has not answered within `timeout` is an error.
    pub fn all(
        host: &Arc<dyn Host>,
        paths: &[PathBuf],
        exclusive: bool,
        timeout: Duration,
    ) -> Vec<io::Result<Candidate>> {
        let started = Stopwatch::start();
        let probes: Vec<_> = paths.iter().map(|path| Probe::start(host, path, exclusive)).collect();
        let wait = |probe: Probe| probe.wait(timeout.saturating_sub(started.elapsed()));
        probes.into_iter().map(wait).collect()
    }

    pub fn wait(self, timeout: Duration) -> io::Result<Candidate> {
        Stopwatch::start().receive(&self.0, timeout).unwrap_or_else(|_| Err(drive::hung()))
    }

    pub fn poll(&self) -> Option<io::Result<Candidate>> {
        match self.0.try_recv() {
            Ok(result) => Some(result),
            Err(mpsc::TryRecvError::Empty) => None,
            Err(mpsc::TryRecvError::Disconnected) => Some(Err(drive::hung())),
        }
    }
}

fn examine(host: &dyn Host, path: PathBuf, exclusive: bool) -> io::Result<Candidate> {
    let disk = host.open(&path)?;
    // Lock first: a label read before the lock could be outdated by its last holder.
    let locked = disk.try_lock(exclusive)?;
    let found = label::read(&*disk);
    let is_empty = found == Found::Nothing && disk.is_empty()?;
    let space = disk.space()?;
    let rival = (locked && (is_empty || found != Found::Nothing)).then(|| disk.rival()).flatten();
    let locked = locked && rival.is_none();
    Ok(Candidate { path, disk, found, is_empty, space, locked, rival })
}
