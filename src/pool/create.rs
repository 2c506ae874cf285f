//! Making a new pool out of empty directories.

use std::cmp::Reverse;
use std::path::PathBuf;
use std::sync::Arc;

use super::assemble::DEFAULT_DISK_TIMEOUT;
use super::blank::{
    SMALLEST_DISK_BYTES, erase, opened, require_empty, require_room, shared_device_warning,
    write_first_label,
};
use super::{Encryption, Pool};
use crate::code::{Code, CodeName, MAX_DISKS};
use crate::disk::label::{Identity, Roster};
use crate::disk::{
    BLOCK_BYTES, Candidate, DiskId, DiskSet, Drive, Feature, Features, Host, Member, MetadataCopy,
    Probe, Role,
};
use crate::error::{Error, Result, refuse};
use crate::text::plain;
use crate::volume::{Settings, Superparity, Volume};

pub struct CreateOptions {
    pub code: CodeName,
    pub live_superparity: bool,
    /// Directories for the metadata alone.
    pub metadata_paths: Vec<PathBuf>,
    pub encryption: Option<Encryption>,
}

impl CreateOptions {
    pub fn new(code: CodeName) -> CreateOptions {
        CreateOptions {
            code,
            live_superparity: false,
            metadata_paths: Vec::new(),
            encryption: None,
        }
    }
}

pub struct Created {
    pub usable_bytes: u64,
    pub tolerance: usize,
    pub warnings: Vec<String>,
}

impl Pool {
    /// Labels the directories, or changes nothing.
    pub fn create(
        host: Arc<dyn Host>,
        paths: &[PathBuf],
        options: &CreateOptions,
    ) -> Result<Created> {
        let code = Code::get(&options.code, paths.len())
            .map_err(|error| Error::Refused(error.to_string()))?;
        let superparity = match (code.superparity_column(), options.live_superparity) {
            (Some(_), true) => Superparity::Live,
            (Some(_), false) => Superparity::Unsealed,
            (None, false) => Superparity::None,
            (None, true) => refuse!(
                "live superparity needs `--code grid:RxC` with one directory more than the grid's \
                 data and parity disks"
            ),
        };
        let tolerance = code.tolerance() as u8;
        let settings =
            Settings { code: options.code.to_string(), tolerance, superparity, draining: None };

        // The data disks come first, since a grid's columns are their ids.
        let paths = [paths, &options.metadata_paths].concat();
        if paths.len() > MAX_DISKS {
            refuse!("a pool has at most {MAX_DISKS} disks, metadata disks included");
        }
        let probed = Probe::all(&host, &paths, true, DEFAULT_DISK_TIMEOUT);
        let candidates = (paths.iter().zip(probed))
            .map(|(path, probed)| require_empty(opened(path, probed)?))
            .collect::<Result<Vec<_>>>()?;
        let mut members = Vec::new();
        for (index, candidate) in candidates.iter().enumerate() {
            let sharing =
                candidates.iter().filter(|other| other.space.device == candidate.space.device);
            let capacity_bytes = candidate.space.available_bytes / sharing.count() as u64;
            require_room(&candidate.path, capacity_bytes, SMALLEST_DISK_BYTES)?;
            let identity = Identity::new(host.random(), &candidate.path);
            let role = if index < code.columns() { Role::Data } else { Role::Metadata };
            members.push(Member {
                role,
                ..Member::new(DiskId(index as u16), identity, capacity_bytes)
            });
        }
        for index in first_holders(&code, &members) {
            members[index].metadata = MetadataCopy::Current;
        }
        let warnings = shared_devices(&candidates);

        let drives: Vec<_> = (candidates.into_iter())
            .map(|candidate| Drive::new(candidate.disk, DEFAULT_DISK_TIMEOUT))
            .collect();
        let formatted = format(host, members, &drives, settings, options.encryption.as_ref());
        let (usable_bytes, tolerance) =
            formatted.inspect_err(|_| drives.iter().for_each(|drive| erase(drive)))?;
        Ok(Created { usable_bytes, tolerance, warnings })
    }
}

/// Returns the usable bytes and the tolerance.
fn format(
    host: Arc<dyn Host>,
    members: Vec<Member>,
    drives: &[Arc<Drive>],
    settings: Settings,
    encryption: Option<&Encryption>,
) -> Result<(u64, usize)> {
    let smallest_bytes = members.iter().map(|member| member.capacity_bytes).min().unwrap_or(0);
    let journal_bytes =
        (smallest_bytes / 64).clamp(128 << 10, 64 << 20).next_multiple_of(BLOCK_BYTES as u64);
    let next_disk = members.len() as u16;
    let features = Features::default().with(Feature::CAUCHY_CODES, settings.is_cauchy());
    let pool = host.random();
    let envelope = encryption.map(|it| it.new_envelope(&*host, pool)).transpose()?;
    let roster =
        Roster { pool, epoch: 1, next_disk, members, features, envelope, ..Roster::default() };
    let disks = Arc::new(DiskSet::new(roster.clone(), DEFAULT_DISK_TIMEOUT));
    for (member, drive) in roster.members.iter().zip(drives) {
        write_first_label(drive, &member.identity, &roster)?;
        disks.attach(member.id, drive.clone());
    }
    let volume = Volume::format(host, disks.clone(), &settings, journal_bytes)?;
    if let Some(&id) = disks.absent().first() {
        let path = plain(roster.members[usize::from(id.0)].identity.path());
        refuse!("cannot write to {path}: {}", disks.link(id).reason.unwrap_or_default());
    }
    Ok((volume.usage().available_bytes, disks.redundancy().tolerance))
}

/// The largest metadata disks, and data disks for the copies that are left or that a grid fixes.
fn first_holders(code: &Code, members: &[Member]) -> Vec<usize> {
    let fixed = code.metadata_columns();
    let copies = fixed.as_ref().map_or(code.tolerance() + 1, Vec::len);
    let mut fast: Vec<usize> = (code.columns()..members.len()).collect();
    fast.sort_by_key(|&index| Reverse(members[index].capacity_bytes));
    fast.truncate(copies);
    let slow = fixed.unwrap_or_else(|| largest(&members[..code.columns()], copies - fast.len()));
    [fast, slow].concat()
}

/// The largest disks. Among equals, ones far apart in the list, since neighbours tend to share a
/// controller or an enclosure.
fn largest(members: &[Member], copies: usize) -> Vec<usize> {
    let spread: Vec<usize> = (0..copies).map(|copy| copy * members.len() / copies).collect();
    let largest_bytes = members.iter().map(|member| member.capacity_bytes).max().unwrap_or(0);
    let shortfall =
        |index: usize| (largest_bytes - members[index].capacity_bytes) / (largest_bytes / 16);
    let mut order: Vec<usize> = (0..members.len()).collect();
    order.sort_by_key(|&index| (shortfall(index), Reverse(spread.contains(&index))));
    order[..copies].to_vec()
}

fn shared_devices(candidates: &[Candidate]) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, candidate) in candidates.iter().enumerate() {
        let same = |other: &&Candidate| other.space.device == candidate.space.device;
        let paths: Vec<String> =
            candidates.iter().filter(same).map(|other| plain(&other.path)).collect();
        if paths.len() > 1 && !candidates[..index].iter().any(|other| same(&other)) {
            warnings.push(shared_device_warning(&paths));
        }
    }
    warnings
}
