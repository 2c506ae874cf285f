//! `status --json`. Every key here is a promise, so each is spelled out.

use std::time::Duration;

use serde_json::{Value, json};

use super::times::age_seconds;
use super::{View, advice, hardware, refusal, spares};
use crate::text::utc;

pub fn render(view: &View) -> Value {
    let (status, retained) = (&view.report.status, view.report.retained);
    let disks = status.disks.iter().map(|disk| {
        let described = json!({
            "id": disk.id,
            "path": disk.path,
            "role": if disk.is_metadata_disk { "metadata" } else { "data" },
            "state": disk.state.name(),
            "reason": disk.reason,
            "warning": disk.warning,
            "read_errors": disk.read_errors,
            "write_errors": disk.write_errors,
            "checksum_errors": disk.checksum_errors,
            "total_bytes": disk.total_bytes,
            "used_bytes": view.known(disk.used_bytes),
            "behind_bytes": view.known(disk.behind_bytes),
            "holds_metadata": disk.holds_metadata,
        });
        hardware::add_to_json(described, disk.hardware.as_ref())
    });
    let jobs = view.report.jobs.iter().map(|job| {
        json!({
            "kind": job.kind.name(),
            "done_bytes": job.done_bytes,
            "total_bytes": job.total_bytes,
            "waiting": job.waiting,
        })
    });
    let (refusal, newest_taken) = (refusal::find(view), view.report.retained.times.newest_taken);
    let last_scrub = status.last_scrub.map(|scrub| {
        let time = Duration::from_secs(scrub.time_seconds);
        json!({ "time": utc(time), "age_seconds": age_seconds(time), "result": scrub.result.name() })
    });
    // Without the metadata, `advice` alone knows whether any step is left.
    let mending = refusal::find(view).filter(|found| view.has_metadata && !found.is_meant);
    let mending = mending.map(|found| found.advice);
    json!({
        "pool": status.pool,
        "state": status.state.name(),
        "code": view.known(&status.code),
        "tolerance": view.known(status.tolerance),
        "features": status.features,
        "can_lose": status.can_lose,
        "mountpoint": view.daemon.as_ref().map(|daemon| &daemon.mountpoint),
        "pid": view.daemon.as_ref().map(|daemon| daemon.pid),
        "read_only": status.read_only,
        "sealed": view.known(status.sealed),
        "space": {
            "total_bytes": view.known(status.space.total_bytes),
            "used_bytes": view.known(status.space.used_bytes),
            "available_bytes": view.known(status.space.available_bytes),
        },
        "nearly_full": view.is_nearly_full(),
        "snapshots": { "count": retained.snapshots, "held_bytes": retained.held_bytes },
        "newest_snapshot": newest_taken.map(|taken| json!({
            "taken": utc(taken),
            "age_seconds": age_seconds(taken),
        })),
        "last_scrub": last_scrub,
        "clones": { "shared_bytes": retained.shared_bytes, "saved_bytes": retained.saved_bytes },
        "compression": {
            "setting": status.compressed.map(|compressed| compressed.setting.to_string()),
            "data_bytes": status.compressed.map(|compressed| compressed.data_bytes),
            "stored_bytes": status.compressed.map(|compressed| compressed.stored_bytes),
            "ratio": status.compressed.and_then(|compressed| compressed.ratio()),
        },
        "metadata": {
            "bytes": view.known(status.metadata_bytes),
            "copies": status.metadata_copies,
            "fast_copies": status.fast_copies(),
            "damaged": status.damaged_metadata,
        },
        "disks": disks.collect::<Value>(),
        "spares": spares::json(status),
        "io": {
            "full_stripe_writes": status.io.full_stripe_writes,
            "delta_updates": status.io.delta_updates,
            "degraded_reads": status.io.degraded_reads,
        },
        "jobs": jobs.collect::<Value>(),
        "replicas": super::replicas::json(&view.report.replicas),
        "receiving": view.report.incoming.as_ref().map(|incoming| json!({
            "name": incoming.name,
            "received_bytes": incoming.data_bytes,
            "landing": incoming.is_landing,
        })),
        "damaged_file_count": view.known(status.damaged_inodes.len()),
        "damaged_files": view.report.damaged_files.paths,
        "refusal": refusal.as_ref().map(|refusal| json!({
            "cause": refusal.cause,
            "reason": refusal.advice.reason,
            "command": refusal.advice.command,
        })),
        "next_command": advice::next(view).or(mending).map(|advice| advice.command),
    })
}
