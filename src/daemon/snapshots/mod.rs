//! What the snapshot commands do in the daemon.

mod naming;
mod restore;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;

pub(crate) use self::naming::check_name;
use super::Service;
use crate::control::{
    ClockInfo, DiffLine, Part, Reply, Retained, SnapshotInfo, SnapshotRequest, SnapshotTimes, Tell,
};
use crate::error::Error as PoolError;
use crate::fs::{Difference, Error, Filesystem, Kind, ROOT, SNAPSHOT_DIRECTORY, in_snapshot};
use crate::text::plain;
use crate::volume::{Label, Sharing, Snapshot, SnapshotId, Volume, name_of_time};

const SNAPSHOTS_IN_A_PART: usize = 256;
/// Far within the bound on control messages.
const PATH_BYTES_IN_A_PART: usize = 64 << 10;

/// Held from choosing a name until it is taken.
static TAKING: Mutex<()> = Mutex::new(());

pub(super) fn handle(service: &Service, request: SnapshotRequest, tell: Tell<'_>) -> Result<Reply> {
    let filesystem = service.filesystem()?;
    match request {
        SnapshotRequest::Create { name, lock } => return create(service, name.as_deref(), lock),
        SnapshotRequest::List { with_sizes } => {
            service.while_open(|| {
                filesystem.volume().note_clock();
                Ok(())
            })?;
            list(filesystem, with_sizes, tell)?
        }
        SnapshotRequest::Delete(id) => delete(service, id)?,
        SnapshotRequest::Prune { id, name } => return prune(service, id, &name),
        SnapshotRequest::Lock { id, length } => return lock(service, id, length),
        SnapshotRequest::Rename { id, name } => rename(service, id, &name)?,
        SnapshotRequest::RollBack(id) => return roll_back(service, id),
        SnapshotRequest::Weigh(ids) => {
            // Only what is committed counts. A pool that cannot commit is weighed all the same.
            let _ = filesystem.sync();
            return Ok(Reply::Bytes(filesystem.volume().bytes_freed_by(&ids)?));
        }
        SnapshotRequest::KindAt { snapshot, path } => {
            return kind_at(filesystem, snapshot, &path).map(Reply::Kind);
        }
        SnapshotRequest::Diff { from, to } => diff(filesystem, from, to, tell)?,
        SnapshotRequest::Restore { snapshot, from, to } => {
            restore::run(service, snapshot, &from, &to, tell)?
        }
    }
    Ok(Reply::Done)
}

pub(super) fn retained(volume: &Volume) -> Retained {
    if volume.lacks_key() {
        return Retained::default();
    }
    let sharing = volume.sharing().ok();
    Retained {
        snapshots: Some(volume.snapshot_count() as u64),
        held_bytes: volume.snapshot_bytes().ok(),
        shared_bytes: sharing.as_ref().map(|Sharing { shared_bytes, .. }| *shared_bytes),
        saved_bytes: sharing.map(|sharing| sharing.saved_bytes),
        times: times(volume),
    }
}

fn times(volume: &Volume) -> SnapshotTimes {
    let (snapshots, reading) = (volume.snapshots(), volume.read_clock().ok());
    let lock_end = |snapshot: &Arc<Snapshot>| {
        let labelled = snapshot.label.locked_until?;
        let known = reading.as_ref().and_then(|it| volume.locked_until(snapshot, it).ok());
        known.unwrap_or(Some(labelled))
    };
    let lock_ends = Vec::from_iter(snapshots.iter().filter_map(lock_end));
    SnapshotTimes {
        // By their order, since a wrong clock may have dated an old one in the future.
        newest_taken: snapshots.last().map(|snapshot| snapshot.label.taken),
        locked_count: lock_ends.len() as u64,
        first_unlocked: lock_ends.into_iter().min(),
    }
}

/// A warning, if the pool has a real entry of the name under which the snapshots would appear.
pub(super) fn hiding(filesystem: &Filesystem) -> Option<String> {
    let name = filesystem.snapshot_directory_name();
    (filesystem.lookup(ROOT, name).ok()?.inode != SNAPSHOT_DIRECTORY).then(|| {
        format!(
            "the pool has its own /{}, which hides the snapshots; `twillfs snapshot restore` \
             reaches them, and so does a mount with -o snapdir=ANOTHER_NAME",
            plain(name)
        )
    })
}

fn create(service: &Service, name: Option<&str>, lock: Option<Duration>) -> Result<Reply> {
    let filesystem = service.filesystem()?;
    name.map(check_name).transpose()?;
    let _taking = TAKING.lock();
    let label = match name {
        Some(name) => filesystem.new_label(name, lock),
        None => label_of_now(filesystem, lock),
    };
    let snapshot = service.while_open(|| Ok(filesystem.take_snapshot(label)?))?;
    log::info!("took the snapshot {}", snapshot.label.name);
    Ok(Reply::Snapshot { taken: describe(filesystem, &snapshot), warning: hiding(filesystem) })
}

/// Waits for a second that has no snapshot yet, since Samba cannot use a name with a suffix.
fn label_of_now(filesystem: &Filesystem, lock: Option<Duration>) -> Label {
    loop {
        let label = filesystem.new_label("", lock);
        let name = name_of_time(label.taken);
        if filesystem.volume().snapshot_named(&name).is_none() {
            return Label { name, ..label };
        }
        std::thread::sleep(Duration::from_secs(1) - Duration::new(0, label.taken.subsec_nanos()));
    }
}

fn list(filesystem: &Filesystem, with_sizes: bool, tell: Tell<'_>) -> Result<()> {
    let volume = filesystem.volume();
    if with_sizes {
        // Only what is committed counts. A pool that cannot commit is listed all the same.
        let _ = volume.sync();
    }
    let measure = |snapshot: &Arc<Snapshot>| {
        let size = with_sizes.then(|| volume.bytes_only_in(snapshot.id));
        (size != Some(Err(PoolError::SnapshotGone))).then(|| SnapshotInfo {
            exclusive_bytes: size.and_then(Result::ok),
            ..describe(filesystem, snapshot)
        })
    };
    let part = |some: &[Arc<Snapshot>]| Part::Snapshots(some.iter().filter_map(measure).collect());
    volume.snapshots().chunks(SNAPSHOTS_IN_A_PART).map(part).try_for_each(tell)
}

fn delete(service: &Service, id: SnapshotId) -> Result<()> {
    let filesystem = service.filesystem()?;
    let name = filesystem.volume().snapshot(id)?.label.name.clone();
    service
        .while_open(|| Ok(filesystem.delete_snapshot(id)?))
        .with_context(|| format!("cannot delete {}", plain(&name)))?;
    log::info!("deleted the snapshot {}", plain(name));
    Ok(())
}

fn prune(service: &Service, id: SnapshotId, name: &str) -> Result<Reply> {
    let filesystem = service.filesystem()?;
    let reason = service
        .while_open(|| Ok(filesystem.prune_snapshot(id, name)?))
        .with_context(|| format!("cannot delete {}", plain(name)))?;
    if reason.is_none() {
        log::info!("pruned the snapshot {}", plain(name));
    }
    Ok(Reply::Notes(Vec::from_iter(reason.map(String::from))))
}

fn lock(service: &Service, id: SnapshotId, length: Duration) -> Result<Reply> {
    let filesystem = service.filesystem()?;
    service.while_open(|| Ok(filesystem.volume().lock_snapshot(id, length)?))?;
    let snapshot = filesystem.volume().snapshot(id)?;
    log::info!("locked the snapshot {}", plain(&snapshot.label.name));
    Ok(Reply::Snapshot { taken: describe(filesystem, &snapshot), warning: None })
}

fn rename(service: &Service, id: SnapshotId, name: &str) -> Result<()> {
    let filesystem = service.filesystem()?;
    check_name(name)?;
    let _taking = TAKING.lock();
    let old = filesystem.volume().snapshot(id)?.label.name.clone();
    service.while_open(|| Ok(filesystem.rename_snapshot(id, name)?))?;
    log::info!("renamed the snapshot {} to {}", plain(old), plain(name));
    Ok(())
}

fn roll_back(service: &Service, id: SnapshotId) -> Result<Reply> {
    let filesystem = service.filesystem()?;
    let name = filesystem.volume().snapshot(id)?.label.name.clone();
    let kept_in =
        service.while_open(|| Ok(filesystem.roll_back(id, &filesystem.keeper_name(), &())?))?;
    if let Some(kept_in) = &kept_in {
        log::info!(
            "rolled back to {}; the files from before are in {}",
            plain(name),
            plain(kept_in)
        );
    }
    Ok(Reply::Notes(Vec::from_iter(kept_in)))
}

fn kind_at(
    filesystem: &Filesystem,
    snapshot: Option<SnapshotId>,
    path: &[OsString],
) -> Result<Option<Kind>> {
    let root = snapshot.map_or(ROOT, |snapshot| in_snapshot(ROOT, snapshot));
    match filesystem.resolve_from(root, &PathBuf::from_iter(path)) {
        Err(Error::Pool(error)) => Err(error.into()),
        found => Ok(found.ok().map(|found| found.kind)),
    }
}

fn diff(
    filesystem: &Filesystem,
    from: SnapshotId,
    to: Option<SnapshotId>,
    tell: Tell<'_>,
) -> Result<()> {
    if to.is_none() {
        filesystem.sync()?;
    }
    let (mut lines, mut bytes, mut told) = (Vec::new(), 0, Ok(()));
    filesystem.diff(from, to, |Difference { fate, kind, path, old_path }| {
        let (path, old_path) = (plain(path), old_path.map(plain));
        bytes += path.len() + old_path.as_ref().map_or(0, String::len);
        lines.push(DiffLine { fate, kind, path, old_path });
        if bytes >= PATH_BYTES_IN_A_PART {
            (bytes, told) = (0, tell(Part::Differences(std::mem::take(&mut lines))));
        }
        told.is_ok()
    })?;
    told.and_then(|()| tell(Part::Differences(lines)))
}

/// Where a record cannot be read, it errs on the side of keeping the snapshot.
fn describe(filesystem: &Filesystem, snapshot: &Snapshot) -> SnapshotInfo {
    let (volume, label) = (filesystem.volume(), &snapshot.label);
    let reading = volume.read_clock().ok();
    let locked_until = reading.as_ref().and_then(|it| volume.locked_until(snapshot, it).ok());
    SnapshotInfo {
        id: snapshot.id,
        name: label.name.clone(),
        taken: label.taken,
        date: label.date(),
        locked_until: locked_until.unwrap_or(label.locked_until),
        is_anchored: volume.anchored().map_or(true, |ids| ids.contains(&snapshot.id)),
        exclusive_bytes: None,
        clock: reading.map(|it| ClockInfo { now: it.now, last_jump: it.last_jump() }),
    }
}
