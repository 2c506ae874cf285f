//! The advice for states that a test cannot bring a real mount to and keep it in.

use std::time::Duration;

use serde_json::json;

use super::{View, json, text};
use crate::control::Identity;
use crate::fs::transfer::Incoming;
use crate::pool::PoolState;
use crate::repair::{JobKind, JobStatus};
use crate::volume::Lack;

/// A healthy pool at `/mnt`, as version 0.1.0 reports it.
fn healthy() -> View {
    let disk = |name: &str| {
        json!({
            "id": name, "path": format!("/{name}"), "state": "online", "reason": null,
            "warning": null, "read_errors": 0, "write_errors": 0, "checksum_errors": 0,
            "total_bytes": 9, "used_bytes": 1, "behind_bytes": 0, "holds_metadata": true,
        })
    };
    let report = json!({
        "status": {
            "pool": "00", "state": "healthy", "code": "xor", "tolerance": 1, "can_lose": 1,
            "read_only": false, "sealed": false, "disks": [disk("a"), disk("b")],
            "space": {"total_bytes": 900, "used_bytes": 100, "available_bytes": 800},
            "io": {"full_stripe_writes": 0, "delta_updates": 0, "degraded_reads": 0},
            "metadata_bytes": 0, "metadata_copies": 2,
            "damaged_inodes": [], "damaged_metadata": false,
        },
        "jobs": [],
        "damaged_files": {"paths": [], "partial": false},
    });
    let daemon = Some(Identity { mountpoint: "/mnt".into(), ..Identity::default() });
    View { report: serde_json::from_value(report).unwrap(), daemon, has_metadata: true }
}

fn job(kind: JobKind, waiting: Option<&str>) -> JobStatus {
    JobStatus { kind, done_bytes: 0, total_bytes: 1, waiting: waiting.map(String::from) }
}

#[track_caller]
fn assert_advice(view: &View, words: &str, command: &str) {
    assert_eq!(json::render(view)["next_command"], command);
    let text = text::render(view);
    assert!(text.contains(words) && text.contains(command), "{text}");
}

#[test]
fn a_landing_that_has_stopped_is_finished() {
    let mut view = healthy();
    assert!(json::render(&view)["next_command"].is_null());
    view.report.incoming = Some(Incoming { name: "new".into(), data_bytes: 1, is_landing: true });
    assert_advice(&view, "Receiving    the snapshot new", "twillfs receive --abort /mnt");
}

#[test]
fn a_stall_over_damage_is_not_answered_with_room() {
    let mut view = healthy();
    let obstacles = &mut view.report.status.obstacles;
    (obstacles.stall, obstacles.stall_is_damage) = (Some("damaged".into()), true);
    assert_advice(&view, "keeps all that was synced", "twillfs unmount /mnt");
}

#[test]
fn a_full_pool_waits_only_for_a_job_that_is_making_room() {
    let mut view = healthy();
    view.report.status.obstacles.lack = Some(Lack::Blocks);
    view.report.status.restripe_gain_bytes = Some(4096);
    for (job, command) in [
        (job(JobKind::Delete, None), "twillfs status /mnt"),
        (job(JobKind::Restripe, None), "twillfs status /mnt"),
        (job(JobKind::Delete, Some("damage")), "twillfs restripe /mnt"),
        (job(JobKind::Remove, None), "twillfs add /mnt NEW"),
    ] {
        view.report.jobs = vec![job];
        assert_advice(&view, "The pool is full", command);
    }
}

#[test]
fn a_job_that_is_held_up_does_not_hide_what_to_do_about_damage() {
    let mut view = healthy();
    (view.report.status.state, view.report.status.damaged_inodes) = (PoolState::Failed, vec![7]);
    view.report.jobs = vec![job(JobKind::Delete, Some("damage"))];
    view.report.retained.snapshots = Some(1);
    assert_advice(&view, "until they are deleted. Then", "twillfs scrub /mnt");
    let times = &mut view.report.retained.times;
    (times.locked_count, times.first_unlocked) = (1, Some(Duration::MAX));
    assert_advice(&view, "a locked one cannot be", "twillfs scrub /mnt");
    view.report.status.damaged_metadata = true;
    assert_advice(&view, "make a new one", "twillfs unmount /mnt; twillfs extract /a /b --to DEST");
}
