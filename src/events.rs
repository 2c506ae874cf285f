//! News of a pool, logged and kept for whoever passes it on.

use std::path::PathBuf;

use parking_lot::Mutex;

/// Events that nobody collects are only logged.
const MOST_WAITING: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    RedundancyLost,
    RedundancyRegained,
    DamageFound,
    DiskChanged,
    SpareUsed,
    SpareUnusable,
    NearlyFull,
    RoomRegained,
    WritesRefused,
    WritesResumed,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub kind: EventKind,
    pub disk: Option<PathBuf>,
    pub message: String,
}

#[derive(Default)]
pub struct Events {
    waiting: Mutex<Vec<Event>>,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        match self {
            EventKind::RedundancyLost => "redundancy-lost",
            EventKind::RedundancyRegained => "redundancy-regained",
            EventKind::DamageFound => "damage-found",
            EventKind::DiskChanged => "disk-changed",
            EventKind::SpareUsed => "spare-used",
            EventKind::SpareUnusable => "spare-unusable",
            EventKind::NearlyFull => "nearly-full",
            EventKind::RoomRegained => "room-regained",
            EventKind::WritesRefused => "writes-refused",
            EventKind::WritesResumed => "writes-resumed",
        }
    }
}

impl Events {
    pub fn announce(&self, kind: EventKind, disk: Option<PathBuf>, message: String) {
        match kind {
            EventKind::RedundancyLost | EventKind::DamageFound => log::warn!("{message}"),
            EventKind::SpareUsed | EventKind::SpareUnusable => log::warn!("{message}"),
            EventKind::NearlyFull | EventKind::WritesRefused => log::warn!("{message}"),
            EventKind::RoomRegained | EventKind::WritesResumed => log::info!("{message}"),
            EventKind::RedundancyRegained | EventKind::DiskChanged => log::info!("{message}"),
        }
        let mut waiting = self.waiting.lock();
        if waiting.len() < MOST_WAITING {
            waiting.push(Event { kind, disk, message });
        }
    }

    pub fn take(&self) -> Vec<Event> {
        std::mem::take(&mut self.waiting.lock())
    }
}
