//! How the spares are doing. Touches none of them.

use serde::{Deserialize, Serialize};

use super::seats::Seat;
use crate::disk::{Hardware, Role, Spare};
use crate::pool::Pool;
use crate::text::{plain, size};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpareStatus {
    pub id: String,
    pub path: String,
    pub state: SpareState,
    pub reason: Option<String>,
    /// Follows the path in a sentence.
    pub warning: Option<String>,
    pub total_bytes: u64,
    pub is_metadata_disk: bool,
    pub duty: Option<Duty>,
    #[serde(default)]
    pub hardware: Option<Hardware>,
}

/// The absent member whose place a spare is to take, unless that returns first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Duty {
    /// The member's id.
    pub member: String,
    pub in_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SpareState {
    Ready,
    Missing,
    Faulted,
}

impl SpareState {
    pub const ALL: [SpareState; 3] = [SpareState::Ready, SpareState::Missing, SpareState::Faulted];

    pub fn name(self) -> &'static str {
        match self {
            SpareState::Ready => "ready",
            SpareState::Missing => "missing",
            SpareState::Faulted => "faulted",
        }
    }
}

impl SpareStatus {
    /// With no more than the labels tell.
    pub fn new(spare: &Spare, state: SpareState) -> SpareStatus {
        SpareStatus {
            id: spare.identity.name(),
            path: plain(spare.identity.path()),
            state,
            reason: None,
            warning: None,
            total_bytes: spare.capacity_bytes,
            is_metadata_disk: spare.role == Role::Metadata,
            duty: None,
            hardware: None,
        }
    }
}

impl Pool {
    pub(in crate::pool) fn spare_statuses(&self) -> Vec<SpareStatus> {
        let (plan, now) = (self.plan(), self.volume.host().uptime());
        let describe = |(spare, seat): (Spare, Seat)| {
            let (state, warning) = match &seat {
                Seat::Ready { drive, free_bytes } => {
                    let hazard = drive.hazard().map(|hazard| hazard.to_string());
                    (SpareState::Ready, self.size_warning(&spare, *free_bytes).or(hazard))
                }
                Seat::Missing(_) => (SpareState::Missing, None),
                Seat::Faulted { .. } => (SpareState::Faulted, None),
            };
            let duty = plan.iter().find(|(_, chosen)| chosen.as_ref() == Some(&spare));
            SpareStatus {
                reason: seat.reason().map(str::to_owned),
                warning,
                total_bytes: seat.free_bytes().unwrap_or(spare.capacity_bytes),
                duty: duty.map(|(vacancy, _)| Duty {
                    member: vacancy.member.identity.name(),
                    in_seconds: vacancy.due.saturating_sub(now).as_secs_f64().ceil() as u64,
                }),
                hardware: self.hardware(&spare.identity),
                ..SpareStatus::new(&spare, state)
            }
        };
        self.seats().into_iter().map(describe).collect()
    }

    /// Given long before the day on which it matters.
    fn size_warning(&self, spare: &Spare, free_bytes: u64) -> Option<String> {
        let members = self.disks.roster().members;
        let needs = (members.iter().filter(|member| member.role == spare.role))
            .map(|member| (self.bytes_to_replace(member), member));
        let too_large: Vec<_> = needs.filter(|(bytes, _)| *bytes > free_bytes).collect();
        let (most_bytes, largest) = too_large.iter().max_by_key(|(bytes, _)| *bytes)?;
        Some(format!(
            "is too small a spare for {} of the members: it has {} free, and {} holds {}",
            too_large.len(),
            size(free_bytes),
            plain(largest.identity.path()),
            size(*most_bytes)
        ))
    }
}
