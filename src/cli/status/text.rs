//! `status` for people.

use std::time::Duration;

use super::times::ago;
use super::{View, advice, hardware, refusal, room, spares};
use crate::cli::shared::health::{describe_damage, has_damage, warning};
use crate::cli::shared::output::{Align, count, table};
use crate::fs::transfer::Incoming;
use crate::pool::{DiskStatus, LOSSY_PASSPHRASE, LastScrub};
use crate::repair::JobStatus;
use crate::text::size;
use crate::volume::Compressed;

pub fn render(view: &View) -> String {
    let tables = [Some(disk_table(view)), hardware::section(&view.report.status)];
    let mut sections =
        Vec::from_iter([Some(summary(view)), extras(view)].into_iter().chain(tables).flatten());
    let warnings = view.report.status.disks.iter().filter_map(warning);
    sections.extend(warnings.map(|warning| format!("Warning: {warning}.")));
    if view.daemon.is_some() && view.report.status.has_lossy_passphrase {
        sections.push(format!("Warning: {LOSSY_PASSPHRASE}."));
    }
    sections.extend(spares::sections(&view.report.status));
    sections.extend(super::replicas::section(&view.report.replicas));
    if view.has_metadata && has_damage(&view.report.status) {
        sections.push(describe_damage(&view.report));
    }
    // What to do about absent disks is said in more detail below.
    match refusal::find(view) {
        Some(refusal) if refusal.cause != "unavailable" => {
            let advice = refusal.advice;
            sections.push(format!("Writes are refused. {}\n  {}", advice.reason, advice.command));
        }
        None if view.is_nearly_full() == Some(true) => {
            sections
                .push(format!("The pool is nearly full. {}, or grow it.", room::deletion(view)));
        }
        _ => {}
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
    lines.extend(view.known(scrub_line(status.last_scrub)));
    lines.extend(view.report.jobs.iter().map(job_line));
    lines.join("\n")
}

fn scrub_line(last: Option<LastScrub>) -> String {
    let Some(scrub) = last else { return "Scrub  no whole one is on record".into() };
    let when = ago(Duration::from_secs(scrub.time_seconds));
    format!("Scrub  {}; last checked whole {when}", scrub.result.name())
}

/// The lines that only some pools have.
fn extras(view: &View) -> Option<String> {
    let (status, retained) = (&view.report.status, view.report.retained);
    let snapshots = retained.snapshots.filter(|&number| number > 0).map(|number| {
        let newest = view.report.retained.times.newest_taken;
        let newest = newest.map(|taken| format!("; the newest was taken {}", ago(taken)));
        let held = retained.held_bytes.map_or("?".into(), size);
        format!(
            "{}, with {held} of old data{}",
            count(number, "snapshot"),
            newest.unwrap_or_default()
        )
    });
    let clones = retained.shared_bytes.filter(|&bytes| bytes > 0).zip(retained.saved_bytes);
    let clones = clones
        .map(|(shared, saved)| format!("{} shared, which saves {}", size(shared), size(saved)));
    let metadata = view.known(format!(
        "{}; copies on metadata disks: {} of {}",
        size(status.metadata_bytes),
        status.fast_copies(),
        status.metadata_copies
    ));
    let lines = [
        ("Snapshots", snapshots),
        ("Clones", clones),
        (
            "Compression",
            status.compressed.filter(|it| *it != Compressed::default()).map(compression),
        ),
        ("Metadata", metadata.filter(|_| status.disks.iter().any(|disk| disk.is_metadata_disk))),
        ("Features", Some(status.features.join(", ")).filter(|names| !names.is_empty())),
        ("Receiving", view.report.incoming.as_ref().map(incoming)),
    ];
    let lines = lines.into_iter().filter_map(|(label, text)| Some(format!("{label:<13}{}", text?)));
    Some(Vec::from_iter(lines).join("\n")).filter(|lines| !lines.is_empty())
}

fn compression(compressed: Compressed) -> String {
    let (data, stored) = (size(compressed.data_bytes), size(compressed.stored_bytes));
    let figures = compressed.ratio().map(|it| format!("; {data} are stored in {stored}, {it:.2}×"));
    format!("new data: {}{}", compressed.setting, figures.unwrap_or_default())
}

fn incoming(incoming: &Incoming) -> String {
    let (name, bytes) = (&incoming.name, size(incoming.data_bytes));
    if incoming.is_landing {
        return format!("the snapshot {name} is whole, and is being put in place");
    }
    format!("{bytes} of the snapshot {name} have come; `receive --abort` frees them")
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
