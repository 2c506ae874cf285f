//! What the labels alone tell of a pool whose metadata is out of reach.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::label::{Found, Label, Roster};
use crate::disk::{Hardware, Host, Member, MetadataCopy, Probe, RealHost, Spare, Standing};
use crate::pool::{DiskState, DiskStatus, PoolState, SpareState, SpareStatus, Status};
use crate::text::plain;

/// Opening the pool has just waited for the same disks.
const PROBE_WAIT: Duration = Duration::from_secs(10);

struct Labelled {
    path: PathBuf,
    label: Label,
    hardware: Option<Hardware>,
}

/// What only the metadata knows is left at zero. `None` if no label is left either.
pub fn status(listed: &[PathBuf], is_damaged: bool) -> Option<Status> {
    let mut found = read(listed);
    let roster = newest(&found)?;
    let members = roster.members.iter().map(|member| &member.identity);
    let identities = members.chain(roster.spares.iter().map(|spare| &spare.identity));
    let hints = identities.map(|identity| identity.path().to_owned());
    let unlisted = read(&hints.filter(|path| !listed.contains(path)).collect::<Vec<_>>());
    found.extend(unlisted.into_iter().filter(|Labelled { label, .. }| {
        label.roster.pool == roster.pool && !label.roster.diverged_from(&roster)
    }));
    let roster = newest(&found)?;
    let staying = roster.members.iter().filter(|member| !member.is_outgoing());
    let disks: Vec<_> = staying.map(|member| describe(member, &found)).collect();
    let is_copy = |disk: &&DiskStatus| disk.holds_metadata && disk.state == DiskState::Online;
    Some(Status {
        compressed: None,
        pool: format!("{:016x}", roster.pool),
        state: PoolState::Failed,
        code: String::new(),
        tolerance: 0,
        can_lose: 0,
        read_only: true,
        sealed: false,
        space: Default::default(),
        io: Default::default(),
        metadata_bytes: 0,
        metadata_copies: disks.iter().filter(is_copy).count(),
        damaged_inodes: Vec::new(),
        damaged_metadata: is_damaged,
        has_unlisted_damage: false,
        obstacles: Default::default(),
        features: roster.flags().names(),
        spares: roster.spares.iter().map(|spare| describe_spare(spare, &found)).collect(),
        lacks_key: roster.envelope.is_some(),
        has_lossy_passphrase: false,
        last_scrub: None,
        refused_changes: 0,
        restripe_gain_bytes: None,
        disks,
    })
}

fn read(paths: &[PathBuf]) -> Vec<Labelled> {
    let host: Arc<dyn Host> = Arc::new(RealHost::new());
    let candidates = Probe::all(&host, paths, false, PROBE_WAIT).into_iter().flatten();
    let labelled = candidates.filter_map(|candidate| match candidate.found {
        Found::Label(label) => Some(Labelled {
            path: candidate.path,
            label,
            hardware: candidate.disk.hardware().cloned(),
        }),
        _ => None,
    });
    labelled.collect()
}

fn newest(found: &[Labelled]) -> Option<Roster> {
    found.iter().map(|disk| &disk.label.roster).max_by_key(|roster| roster.age_rank()).cloned()
}

fn describe_spare(spare: &Spare, found: &[Labelled]) -> SpareStatus {
    match found.iter().find(|disk| disk.label.serial == spare.identity.serial) {
        Some(disk) => SpareStatus {
            path: plain(&disk.path),
            hardware: disk.hardware.clone(),
            ..SpareStatus::new(spare, SpareState::Ready)
        },
        None => SpareStatus {
            reason: Some("it was not found".into()),
            ..SpareStatus::new(spare, SpareState::Missing)
        },
    }
}

fn describe(member: &Member, found: &[Labelled]) -> DiskStatus {
    let disk = found.iter().find(|disk| disk.label.serial == member.identity.serial);
    let is_current = |label: &Label| {
        member.standing == Standing::Active
            && !member.unverified
            && !matches!(member.metadata, MetadataCopy::Behind(_))
            && label.roster.epoch >= member.label_epoch
    };
    let (state, reason) = match disk {
        Some(disk) if is_current(&disk.label) => (DiskState::Online, None),
        Some(_) => (DiskState::Rebuilding, None),
        None if member.standing == Standing::Offline => {
            (DiskState::Offline, Some("it was taken offline"))
        }
        None => (DiskState::Missing, Some("it was not found")),
    };
    DiskStatus {
        id: member.identity.name(),
        path: plain(disk.map_or(member.identity.path(), |disk| &disk.path)),
        state,
        reason: reason.map(String::from),
        warning: None,
        read_errors: member.errors.read,
        write_errors: member.errors.write,
        checksum_errors: member.errors.checksum,
        total_bytes: member.capacity_bytes,
        used_bytes: 0,
        behind_bytes: 0,
        holds_metadata: member.metadata == MetadataCopy::Current,
        is_metadata_disk: !member.takes_bands(),
        hardware: disk.and_then(|disk| disk.hardware.clone()),
    }
}
