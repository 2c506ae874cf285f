//! Opening a pool: deciding whether its disks can be trusted, and recovering from a crash.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::assemble::{self, Assembly, DEFAULT_DISK_TIMEOUT, DEFAULT_PROBE_TIMEOUT};
use super::attach::{TAKEN_OFFLINE, attach};
use super::claim::claim_all;
use super::inventory::Inventory;
use super::spares::Spares;
use super::watch::Watch;
use super::{LOSSY_PASSPHRASE, LastScrub, Pool, Unlock};
use crate::disk::label::{Fork, Roster};
use crate::disk::{DiskId, DiskSet, Drive, Host, MetadataCopy, Redundancy, Standing};
use crate::error::{Error, Result, refuse};
use crate::events::Events;
use crate::sabotage::Sabotage;
use crate::volume::Volume;

const WAIT_STEP: Duration = Duration::from_millis(200);

#[derive(Clone, Default)]
pub struct Options {
    pub read_only: bool,
    /// Write even though absent disks may be newer.
    pub force: bool,
    /// How long to wait for late disks.
    pub wait: Duration,
    /// With `read_only`: open however much data is out of reach.
    pub salvage: bool,
    pub disk_timeout: Option<Duration>,
    /// How long a member may be missing before a spare takes its place. With None, no spare takes
    /// any place by itself.
    pub spare_after: Option<Duration>,
    pub unlock: Unlock,
    #[cfg(test)]
    pub omit: Option<crate::sabotage::Omit>,
}

impl Pool {
    pub fn open(host: Arc<dyn Host>, paths: &[PathBuf], options: Options) -> Result<Arc<Pool>> {
        let timeout = options.disk_timeout.unwrap_or(DEFAULT_DISK_TIMEOUT);
        let probe_timeout = options.disk_timeout.unwrap_or(DEFAULT_PROBE_TIMEOUT);
        let deadline = host.uptime().saturating_add(options.wait);
        let mut assembly = loop {
            let assembly = assemble::gather(&host, paths, !options.read_only, probe_timeout)?;
            if assembly.as_ref().is_ok_and(Assembly::is_complete) || host.uptime() >= deadline {
                break assembly?;
            }
            drop(assembly);
            host.sleep(WAIT_STEP);
        };
        let found = assembly.roster.clone();
        if found.root.is_empty() {
            refuse!(
                "the pool's creation was interrupted; empty its directories and create it again"
            );
        }
        let (cipher, is_lossy) =
            options.unlock.cipher(&assembly, &host, !options.read_only)?.unzip();
        let lossy_envelope = found.envelope.clone().filter(|_| is_lossy == Some(true));
        let disks = Arc::new(DiskSet::new(found.clone(), timeout));
        let labels = assembly.members.iter().map(|(&id, disk)| (id, disk.label.clone())).collect();
        let witnesses = attach_all(&disks, &mut assembly);
        if !options.read_only {
            claim_all(&disks, labels)?;
        }

        // Until the settings are read, any copy of the metadata will do.
        disks.set_redundancy(Redundancy { tolerance: usize::MAX, ..Redundancy::default() });
        if disks.holders().is_empty() {
            let holders = disks.select(|member, _| member.metadata == MetadataCopy::Current);
            return Err(Error::LacksDisks(format!(
                "the list of files is only on {}; nothing is harmed, so bring one of them back \
                 and try again",
                disks.paths(&holders)
            )));
        }
        let sabotage = Sabotage {
            #[cfg(test)]
            omit: options.omit,
        };
        let events = Arc::<Events>::default();
        let (volume, journal_is_broken) =
            Volume::open(host.clone(), disks.clone(), events.clone(), sabotage, cipher)?;
        let redundancy = disks.redundancy();
        keep_offline(&disks, &found);

        let mut warnings = assembly.warnings;
        warnings.extend(lossy_envelope.as_ref().map(|_| LOSSY_PASSPHRASE.to_owned()));
        let absent = disks.absent();
        let salvages = options.read_only && options.salvage;
        if !disks.is_available() && !salvages {
            let absent = disks.absent_data();
            return Err(Error::LacksDisks(format!(
                "{} of {} ({}), and the pool survives {}; nothing is harmed, so bring them back, \
                 or save what remains with `twillfs extract`",
                absent.len(),
                found.data_members().count(),
                disks.paths(&absent),
                redundancy.tolerance
            )));
        }
        if !disks.is_available() {
            let paths = disks.paths(&absent);
            warnings.push(format!(
                "too many disks are missing ({paths}), so some files are out of reach"
            ));
        } else if !absent.is_empty() {
            warnings.push(format!(
                "the pool is degraded, without {}; `twillfs status` says what to do",
                disks.paths(&absent)
            ));
        }
        let doubt = if journal_is_broken {
            Some("the journal is damaged on the disks present, so recent changes may be missing")
        } else if !is_surely_newest(&found, &witnesses, &redundancy) {
            Some("the absent disks may hold newer data than these")
        } else {
            None
        };
        let read_only = options.read_only || (doubt.is_some() && !options.force);
        let mut read_only_because = None;
        match doubt {
            Some(doubt) if options.read_only => warnings.push(doubt.to_owned()),
            Some(doubt) if read_only => {
                read_only_because = Some(format!(
                    "{doubt}; bring the other disks back, or mount with `-o force` if they are gone \
                     for good"
                ));
            }
            Some(_) => {
                let fork = Fork { id: host.random(), epoch: found.epoch };
                disks.edit(|roster| roster.forks.push(fork));
            }
            None if read_only => {}
            None => disks.continue_from(&found),
        }

        volume.measure();
        if !read_only && let Err(error) = volume.start_writing() {
            // The files stay within reach when recovery cannot write.
            disks.forget_witnesses();
            read_only_because = Some(why_read_only(&disks, error)?);
        }
        warnings.extend(
            read_only_because.iter().map(|cause| format!("the pool is read-only, because {cause}")),
        );
        let mut pool = Pool {
            inventory: Mutex::new(Inventory::load(&volume)),
            last_scrub: Mutex::new(LastScrub::load(&volume)),
            volume: Arc::new(volume),
            disks,
            warnings,
            read_only_because,
            doubt: doubt.filter(|_| options.read_only),
            lossy_envelope,
            searching: Mutex::default(),
            watch: Mutex::new(Watch::new(assembly.bare_paths, !options.read_only)),
            spares: Mutex::new(Spares::new(options.spare_after)),
            observer: Mutex::default(),
            events,
        };
        pool.warnings.extend(pool.seat_spares(assembly.spares));
        pool.observe();
        Ok(Arc::new(pool))
    }
}

/// Words a failure of recovery that leaves the pool readable, and passes any other on.
fn why_read_only(disks: &DiskSet, error: Error) -> Result<String> {
    let faulted = disks.select(|member, _| member.standing == Standing::Faulted);
    match error {
        Error::NoSpace => Ok(format!(
            "its metadata has no room on {}; free some space there",
            disks.paths(&disks.holders())
        )),
        Error::Unavailable if disks.is_available() => Ok(format!(
            "most of its disks cannot be written ({}); mend them, or unmount them and use `-o force`",
            disks.paths(&faulted)
        )),
        _ => Err(error),
    }
}

/// Puts the disks found in use, and returns those whose labels can be believed.
fn attach_all(disks: &DiskSet, assembly: &mut Assembly) -> BTreeSet<DiskId> {
    let mut witnesses = BTreeSet::new();
    for member in &assembly.roster.members {
        match assembly.members.remove(&member.id) {
            Some(disk) => {
                if attach(disks, member.id, disk) {
                    witnesses.insert(member.id);
                }
            }
            None if member.standing == Standing::Offline => {
                disks.detach(member.id, Standing::Offline, TAKEN_OFFLINE);
            }
            None => disks.detach(member.id, Standing::Missing, "it was not found"),
        }
        if let Some(disk) = assembly.predecessors.remove(&member.id) {
            disks.set_donor(member.id, Some(Drive::new(disk.candidate.disk, disks.timeout)));
        }
    }
    witnesses
}

/// Leaves offline the disks that were taken offline, unless the pool now needs them.
fn keep_offline(disks: &DiskSet, found: &Roster) {
    let offline = found.members.iter().filter(|member| member.standing == Standing::Offline);
    let offline: BTreeSet<DiskId> = offline.map(|member| member.id).collect();
    if disks.redundancy().survives(&(&disks.absent() | &offline))
        && !disks.holders().is_subset(&offline)
    {
        offline.into_iter().for_each(|id| disks.detach(id, Standing::Offline, TAKEN_OFFLINE));
    }
}

/// Whether the absent disks cannot have gone on by themselves since this roster was written.
///
/// Metadata disks are left out on both sides. A pool runs on without them, so they witness nothing,
/// and they cannot run on without data disks.
fn is_surely_newest(
    roster: &Roster,
    witnesses: &BTreeSet<DiskId>,
    redundancy: &Redundancy,
) -> bool {
    let active = roster.voters();
    let unseen = &active - witnesses;
    // A mount needs a majority, but a running pool goes on with as few disks as its code allows,
    // and those that were absent then may have joined it since. It never goes on without every one
    // of `active`, though: see `disk/set/witnesses.rs`.
    let could_have_run_on = !roster.clean && redundancy.survives(witnesses);
    unseen.is_empty() || (unseen.len() * 2 < active.len() && !could_have_run_on)
}
