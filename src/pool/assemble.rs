//! Finding a pool's disks, and the newest of their labels. Changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::claim::require_unclaimed;
use crate::disk::label::{Found, Label, Roster};
use crate::disk::{Candidate, DiskId, Host, Probe, Rival, Standing};
use crate::error::{Error, Result, refuse};
use crate::text::plain;

/// Linux waits 30 s for a disk, resets its link, which can take a minute, and tries again.
pub const DEFAULT_DISK_TIMEOUT: Duration = Duration::from_secs(120);
/// A disk that is late for a mount joins by itself, and systemd gives a mount only 90 s.
pub const DEFAULT_PROBE_TIMEOUT: Duration = Duration::from_secs(40);

/// A disk that bears a label.
pub struct Labelled {
    pub candidate: Candidate,
    pub label: Label,
}

pub struct Assembly {
    pub roster: Roster,
    pub members: BTreeMap<DiskId, Labelled>,
    /// Disks that are being replaced.
    pub predecessors: BTreeMap<DiskId, Labelled>,
    pub spares: Vec<Labelled>,
    /// Listed directories with no label, where a late disk may yet appear.
    pub bare_paths: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

impl Labelled {
    pub fn new(mut candidate: Candidate) -> Result<Labelled> {
        let path = plain(&candidate.path);
        match std::mem::replace(&mut candidate.found, Found::Nothing) {
            Found::Label(label) => Ok(Labelled { candidate, label }),
            Found::Nothing => refuse!("{path} has no twillfs label"),
            Found::Unreadable => refuse!("{path} has a label that cannot be read"),
            Found::NewerFormat { version } => refuse!(
                "{path} was written by a newer twillfs (format {version}, or a feature that this \
                 one lacks); upgrade twillfs to use it"
            ),
        }
    }

    /// The place that this disk had, if that is still being rebuilt and the roster has forgotten
    /// the disk for another old one.
    pub fn former_place(&self, roster: &Roster) -> Option<DiskId> {
        let Label { serial, roster: own } = &self.label;
        let member = roster.member(self.last_place()?)?;
        let is_forgotten = ![&member.identity, member.predecessor.as_ref()?]
            .iter()
            .any(|known| known.serial == *serial);
        (is_forgotten && own.pool == roster.pool && !roster.diverged_from(own)).then_some(member.id)
    }

    /// The place that the disk had by its own label, before it was outgoing if it is.
    fn last_place(&self) -> Option<DiskId> {
        let Label { serial, roster } = &self.label;
        let own = roster.by_serial(*serial)?;
        if !own.is_outgoing() {
            return Some(own.id);
        }
        // If it was an unfinished replacement itself, its successor names the disk before it.
        let replacements = roster.members.iter().filter(|it| it.predecessor.is_some());
        let replacements = Vec::from_iter(replacements.filter(|it| !it.is_outgoing()));
        let sole = replacements.first().copied().filter(|_| replacements.len() == 1);
        roster.successor(*serial).or(sole).map(|member| member.id)
    }

    fn path(&self) -> String {
        plain(&self.candidate.path)
    }
}

impl Assembly {
    pub fn is_complete(&self) -> bool {
        let mut members = self.roster.members.iter();
        members.all(|member| {
            member.standing == Standing::Offline || self.members.contains_key(&member.id)
        })
    }
}

/// None of the listed directories has a label: the inner error says what they have instead.
pub fn gather(
    host: &Arc<dyn Host>,
    paths: &[PathBuf],
    exclusive: bool,
    timeout: Duration,
) -> Result<Result<Assembly>> {
    let (mut disks, mut bare_paths, mut notes) = (Vec::new(), Vec::new(), Vec::new());
    for (path, probed) in paths.iter().zip(Probe::all(host, paths, exclusive, timeout)) {
        let newer = matches!(probed, Ok(Candidate { found: Found::NewerFormat { .. }, .. }));
        let unopened = |error| Error::Refused(format!("{} cannot be opened: {error}", plain(path)));
        match probed.map_err(unopened).and_then(Labelled::new) {
            Ok(disk) => disks.push(disk),
            Err(error) if newer => return Err(error),
            Err(error) => {
                bare_paths.push(path.clone());
                notes.push(error.to_string());
            }
        }
    }
    if disks.is_empty() {
        return Ok(Err(Error::Refused(format!(
            "no pool was found: {}; mount the pool's disks, or make a pool with `twillfs create`",
            notes.join(", ")
        ))));
    }
    require_one_pool(&disks)?;

    // A label found on the way may be newer, and name disks that the listed ones do not know.
    let mut searched: BTreeSet<PathBuf> = paths.iter().cloned().collect();
    let mut warnings = Vec::new();
    let roster = loop {
        let newest =
            disks.iter().map(|disk| &disk.label.roster).max_by_key(|roster| roster.age_rank());
        let roster = newest.expect("there is a disk").clone();
        let identities = (roster.members.iter())
            .flat_map(|member| member.predecessor.iter().chain([&member.identity]))
            // A spare has the newest label if a crash came just as it stepped in.
            .chain(roster.spares.iter().map(|spare| &spare.identity))
            .filter(|identity| !disks.iter().any(|disk| disk.label.serial == identity.serial));
        let hints: Vec<PathBuf> = (identities.map(|identity| identity.path().to_owned()))
            .filter(|path| searched.insert(path.clone()))
            .collect();
        if hints.is_empty() {
            break roster;
        }
        for candidate in Probe::all(host, &hints, exclusive, timeout).into_iter().flatten() {
            let newer = matches!(candidate.found, Found::NewerFormat { .. });
            let disk = match Labelled::new(candidate) {
                Ok(disk) if disk.label.roster.pool == roster.pool => disk,
                Err(error) if newer => return Err(error),
                _ => continue,
            };
            if disks.iter().any(|other| other.label.roster.diverged_from(&disk.label.roster)) {
                warnings.push(diverged(&disk.path()));
            } else if !disks.iter().any(|other| other.label.serial == disk.label.serial) {
                disks.push(disk);
            }
        }
    };
    let mut assembly = Assembly {
        roster,
        members: BTreeMap::new(),
        predecessors: BTreeMap::new(),
        spares: Vec::new(),
        bare_paths,
        warnings,
    };
    disks.into_iter().try_for_each(|disk| assembly.place(disk))?;
    Ok(Ok(assembly))
}

impl Assembly {
    fn place(&mut self, disk: Labelled) -> Result<()> {
        let serial = disk.label.serial;
        // A rival on this machine counts as a lock instead, since it can be waited for.
        if self.roster.by_serial(serial).is_some() && disk.candidate.rival != Some(Rival::Here) {
            require_unclaimed(&disk.candidate)?;
        }
        match (self.roster.by_serial(serial), self.roster.successor(serial)) {
            (Some(member), _) if disk.candidate.locked => {
                drop(self.members.insert(member.id, disk))
            }
            (Some(member), _) if member.standing == Standing::Active => return Err(Error::Busy),
            // A write that hung under an earlier mount holds the lock, and may yet land.
            (Some(_), _) => self
                .warnings
                .push(format!("{} is still busy; it rejoins when it is free", disk.path())),
            (None, Some(member)) => drop(self.predecessors.insert(member.id, disk)),
            (None, None) if self.roster.spare(serial).is_some() => self.spares.push(disk),
            (None, None) if disk.former_place(&self.roster).is_some() => {
                self.warnings.push(format!(
                    "{} is no longer a member of the pool; if the rebuild of its place lacks \
                     anything, `twillfs online` lets it read this disk",
                    disk.path()
                ));
            }
            (None, None) => {
                self.warnings.push(format!(
                    "{} is no longer a member of the pool, and is ignored",
                    disk.path()
                ));
            }
        }
        Ok(())
    }
}

pub fn diverged(path: &str) -> String {
    format!(
        "{path} was written apart from these disks after a forced mount, and the two can never be \
         merged; mount that half alone to copy its files out, then empty its disks and use \
         `twillfs replace`"
    )
}

fn require_one_pool(disks: &[Labelled]) -> Result<()> {
    let pool_size = |disk: &&Labelled| {
        disks.iter().filter(|other| other.label.roster.pool == disk.label.roster.pool).count()
    };
    let main = disks.iter().rev().max_by_key(pool_size).expect("there is a disk");
    for (index, disk) in disks.iter().enumerate() {
        if disk.label.roster.pool != main.label.roster.pool {
            refuse!("{} belongs to another pool than {}; leave it out", disk.path(), main.path());
        }
        for other in
            disks[..index].iter().filter(|other| other.label.roster.pool == main.label.roster.pool)
        {
            if other.label.serial == disk.label.serial {
                refuse!(
                    "{} and {} are the same disk, or one is a clone; leave one out",
                    other.path(),
                    disk.path()
                );
            }
            if other.label.roster.diverged_from(&disk.label.roster) {
                refuse!(
                    "{} and {} have diverged: they were written apart after a forced mount, and \
                     can never be merged; list the disks of one half only",
                    other.path(),
                    disk.path()
                );
            }
        }
    }
    Ok(())
}
