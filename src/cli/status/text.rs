//! `status` for people.

use super::{View, advice, refusal, spares};
use crate::cli::shared::health::{describe_damage, has_damage, warning};
use crate::cli::shared::output::{Align, count, table};
use crate::fs::transfer::Incoming;
use crate::pool::{DiskStatus, LOSSY_PASSPHRASE};
use crate::repair::JobStatus;
use crate::text::size;
use crate::volume::Compressed;

pub fn render(view: &View) -> String {
    let mut sections = vec![summary(view), disk_table(view)];
    let warnings = view.report.status.disks.iter().filter_map(warning);
    sections.extend(warnings.map(|warning| format!("Warning: {warning}.")));
    if view.daemon.is_some() && view.report.status.has_lossy_passphrase {
        sections.push(format!("Warning: {LOSSY_PASSPHRASE}."));
    }
    sections.extend(spares::sections(&view.report.status));
    if view.has_metadata && has_damage(&view.report.status) {
        sections.push(describe_damage(&view.report));
    }
    // What to do about absent disks is said in more detail below.
    if let Some(refusal) = refusal::find(view).filter(|refusal| refusal.cause != "unavailable") {
        let advice = refusal.advice;
        sections.push(format!("Writes are refused. {}\n  {}", advice.reason, advice.command));
    }
    if let Some(advice) = advice::next(view) {
        sections.push(format!("{}\n  {}", advice.reason, advice.command));
    }
    sections.join("\n\n")
}

fn summary(view: &View) -> String {
    let status = &view.report.status;
    let place = match &view.daemon {
        None => "not mounted".to_owned(),
        Some(daemon) if status.read_only => format!("mounted read-only at {}", daemon.mountpoint),
        Some(daemon) => format!("mounted at {}", daemon.mountpoint),
    };
    let sealed = if status.sealed { ", sealed" } else { "" };
    let space = &status.space;
    let mut lines = vec![
        format!("Pool   {}, {place}", status.pool),
        format!("State  {}. {}", status.state.name(), advice::meaning(view)),
    ];
    let figures = [
        format!(
            "Code   {} on {} disks{sealed}; at full strength it survives {}",
            status.code,
            status.data_disks().count(),
            count(status.tolerance, "lost disk")
        ),
        format!(
            "Space  {} used and {} free of {}",
            size(space.used_bytes),
            size(space.available_bytes),
            size(space.total_bytes)
        ),
    ];
    lines.extend(view.known(figures).into_iter().flatten());
    let retained = view.report.retained;
    if let Some(snapshots) = retained.snapshots.filter(|&snapshots| snapshots > 0) {
        let held = retained.held_bytes.map_or("?".into(), size);
        lines.push(format!("Past   {}, with {held} of old data", count(snapshots, "snapshot")));
    }
    if let (Some(shared @ 1..), Some(saved)) = (retained.shared_bytes, retained.saved_bytes) {
        lines.push(format!("Clones {} shared, which saves {}", size(shared), size(saved)));
    }
    lines.extend(status.compressed.filter(|it| *it != Compressed::default()).map(compression_line));
    if status.disks.iter().any(|disk| disk.is_metadata_disk) {
        lines.extend(view.known(format!(
            "Index  {}; copies on metadata disks: {} of {}",
            size(status.metadata_bytes),
            status.fast_copies(),
            status.metadata_copies
        )));
    }
    if !status.features.is_empty() {
        lines.push(format!("Uses   {}", status.features.join(", ")));
    }
    lines.extend(view.report.jobs.iter().map(job_line));
    lines.extend(view.report.incoming.iter().map(incoming_line));
    lines.join("\n")
}

fn compression_line(compressed: Compressed) -> String {
    let (data, stored) = (size(compressed.data_bytes), size(compressed.stored_bytes));
    let figures = compressed.ratio().map(|it| format!("; {data} are stored in {stored}, {it:.2}×"));
    format!("Packs  new data: {}{}", compressed.setting, figures.unwrap_or_default())
}

fn incoming_line(incoming: &Incoming) -> String {
    let (name, bytes) = (&incoming.name, size(incoming.data_bytes));
    if incoming.is_landing {
        return format!("Copy   the snapshot {name} is whole, and is being put in place");
    }
    format!("Copy   {bytes} of the snapshot {name} have come; `receive --abort` frees them")
}

fn job_line(job: &JobStatus) -> String {
    let waiting = job.waiting.as_ref().map(|reason| format!("; waiting: {reason}"));
    format!(
        "Job    {}, {} of {} done{}",
        job.kind.name(),
        size(job.done_bytes),
        size(job.total_bytes),
        waiting.unwrap_or_default()
    )
}

fn disk_table(view: &View) -> String {
    let heading = ["DISK", "ID", "STATE", "USED", "SIZE", "ERRORS (read/write/checksum)"];
    let mut rows = vec![heading.map(String::from).to_vec()];
    rows.extend(view.report.status.disks.iter().map(|disk| {
        vec![
            disk.path.clone(),
            disk.id.clone(),
            disk.state.name().into(),
            view.known(disk.used_bytes).map_or("?".into(), size),
            size(disk.total_bytes),
            errors_and_notes(disk),
        ]
    }));
    table(&rows, Align::Left).trim_end().into()
}

fn errors_and_notes(disk: &DiskStatus) -> String {
    let errors = format!("{}/{}/{}", disk.read_errors, disk.write_errors, disk.checksum_errors);
    let behind = (disk.behind_bytes > 0).then(|| format!("{} behind", size(disk.behind_bytes)));
    let role = disk.is_metadata_disk.then(|| "metadata disk".to_owned());
    let cells: Vec<String> =
        [Some(errors), role, behind, disk.reason.clone()].into_iter().flatten().collect();
    cells.join("  ")
}
