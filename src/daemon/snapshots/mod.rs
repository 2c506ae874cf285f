//! What the snapshot commands do in the daemon.

mod naming;
mod restore;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use parking_lot::Mutex;

pub(crate) use self::naming::{check_name, time_in_name};
use super::Service;
use crate::control::{DiffLine, Part, Reply, Retained, SnapshotInfo, SnapshotRequest, Tell};
use crate::error::Error as PoolError;
use crate::fs::{Difference, Filesystem, ROOT, SNAPSHOT_DIRECTORY};
use crate::text::plain;
use crate::volume::{Label, Sharing, Snapshot, SnapshotId, Volume};

const SNAPSHOTS_IN_A_PART: usize = 256;
/// Far within the bound on control messages.
const PATH_BYTES_IN_A_PART: usize = 64 << 10;

/// Held from choosing a name until it is taken.
static TAKING: Mutex<()> = Mutex::new(());

pub(super) fn handle(service: &Service, request: SnapshotRequest, tell: Tell<'_>) -> Result<Reply> {
    let filesystem = service.filesystem()?;
    match request {
        SnapshotRequest::Create { name, lock } => return create(service, name.as_deref(), lock),
        SnapshotRequest::List { with_sizes } => list(filesystem, with_sizes, tell)?,
        SnapshotRequest::Delete(id) => delete(service, id)?,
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
    let (filesystem, kernel) = (service.filesystem()?, service.kernel());
    name.map(check_name).transpose()?;
    let _taking = TAKING.lock();
    let label = match name {
        Some(name) => filesystem.new_label(name, lock),
        None => label_of_now(filesystem, lock),
    };
    let directory = filesystem.snapshot_directory_name();
    let was_absent = filesystem.lookup(ROOT, directory).is_err();
    let snapshot = service.while_open(|| Ok(filesystem.take_snapshot(label)?))?;
    // Doing so every time would cut off the programs that work in a snapshot.
    if was_absent {
        kernel.expire_entry(ROOT, directory);
    }
    kernel.expire_entry(SNAPSHOT_DIRECTORY, snapshot.label.name.as_ref());
    log::info!("took the snapshot {}", snapshot.label.name);
    Ok(Reply::Snapshot { taken: describe(filesystem, &snapshot), warning: hiding(filesystem) })
}

/// Waits for a second that has no snapshot yet, since Samba cannot use a name with a suffix.
fn label_of_now(filesystem: &Filesystem, lock: Option<Duration>) -> Label {
    loop {
        let label = filesystem.new_label("", lock);
        let name = naming::name_of_time(label.taken);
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
    service.kernel().expire_entry(SNAPSHOT_DIRECTORY, name.as_ref());
    log::info!("deleted the snapshot {}", plain(name));
    Ok(())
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

fn describe(filesystem: &Filesystem, snapshot: &Snapshot) -> SnapshotInfo {
    let (label, now) = (&snapshot.label, filesystem.volume().host().wall_clock());
    SnapshotInfo {
        id: snapshot.id,
        name: label.name.clone(),
        taken: label.taken,
        locked_until: label.locked_until.filter(|&until| now < UNIX_EPOCH + until),
        is_anchored: filesystem.volume().anchored().is_ok_and(|ids| ids.contains(&snapshot.id)),
        exclusive_bytes: None,
    }
}
