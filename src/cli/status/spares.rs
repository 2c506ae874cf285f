//! What `status` shows of spares.

use std::time::Duration;

use serde_json::{Value, json};

use super::advice::Advice;
use super::hardware;
use super::quoting::quote;
use crate::cli::shared::output::{Align, table};
use crate::pool::{SpareState, SpareStatus, Status};
use crate::text::size;

/// A table and the warnings that follow it, or nothing.
pub fn sections(status: &Status) -> Vec<String> {
    if status.spares.is_empty() {
        return Vec::new();
    }
    let mut rows = vec![["SPARE", "ID", "STATE", "SIZE", ""].map(String::from).to_vec()];
    rows.extend(status.spares.iter().map(|spare| {
        let role = spare.is_metadata_disk.then_some("for a metadata disk");
        let notes = Vec::from_iter(role.into_iter().chain(spare.reason.as_deref())).join("  ");
        let state = spare.state.name().into();
        vec![spare.path.clone(), spare.id.clone(), state, size(spare.total_bytes), notes]
    }));
    let warnings = status.spares.iter().filter_map(warning);
    [table(&rows, Align::Left).trim_end().into()].into_iter().chain(warnings).collect()
}

fn warning(spare: &SpareStatus) -> Option<String> {
    let warning = match spare.state {
        SpareState::Ready => spare.warning.as_deref()?,
        SpareState::Missing => "is no spare until it returns; if it is dead, `twillfs remove` it",
        SpareState::Faulted => {
            "has failed as a spare; mend it and run `twillfs online`, or `twillfs remove` it"
        }
    };
    Some(format!("Warning: {} {warning}.", spare.path))
}

pub fn json(status: &Status) -> Value {
    let describe = |spare: &SpareStatus| {
        let described = json!({
            "id": spare.id,
            "path": spare.path,
            "role": if spare.is_metadata_disk { "metadata" } else { "data" },
            "state": spare.state.name(),
            "reason": spare.reason,
            "warning": spare.warning,
            "total_bytes": spare.total_bytes,
            "replaces": spare.duty.as_ref().map(|duty| &duty.member),
            "replaces_in_seconds": spare.duty.as_ref().map(|duty| duty.in_seconds),
        });
        hardware::add_to_json(described, spare.hardware.as_ref())
    };
    status.spares.iter().map(describe).collect()
}

/// For an absent member whose place a spare is going to take. `old` names it, ready for a shell.
pub fn advice(status: &Status, member_id: &str, mountpoint: &str, old: &str) -> Option<Advice> {
    let mut duties = status.spares.iter().filter_map(|spare| Some((spare, spare.duty.as_ref()?)));
    let (spare, duty) = duties.find(|(_, duty)| duty.member == member_id)?;
    let wait = humantime::format_duration(Duration::from_secs(duty.in_seconds));
    Some(Advice {
        reason: format!(
            "Unless the disk returns, the spare {} takes its place in {wait}. If it is dead, start \
             now:",
            spare.path
        ),
        command: format!("twillfs replace {mountpoint} {old} {}", quote(&spare.path)),
    })
}
