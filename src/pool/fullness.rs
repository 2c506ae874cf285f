//! When a pool counts as full or nearly so, and telling people that it refuses writes.

use std::time::Duration;

use super::Pool;
use crate::error::Error;
use crate::events::EventKind;
use crate::text::size;
use crate::volume::{Lack, Usage};

/// A write is refused whole, and the kernel sends this much at once.
const LARGEST_WRITE_BYTES: u64 = 1 << 20;
const NEARLY_FULL_PERCENT: u64 = 90;
/// Lower, so that a pool which hovers at the mark is told of once.
const ROOMY_PERCENT: u64 = 85;
/// Writes count as taken again when none was refused for this long. It doubles, up to the longest,
/// each time that they are refused again within that.
const FIRST_CALM: Duration = Duration::from_secs(1);
const LONGEST_CALM: Duration = Duration::from_secs(600);

/// What was last told.
#[derive(Default)]
pub(super) struct Fullness {
    is_nearly_full: bool,
    is_refusing: bool,
    /// When writes were last seen to be refused, and the volume's count of refusals then.
    refused_at: Option<Duration>,
    refusals: u64,
    calm: Duration,
}

fn is_past(space: Usage, percent: u64) -> bool {
    space.available_bytes <= space.total_bytes / 100 * (100 - percent)
}

fn is_full(space: Usage) -> bool {
    space.available_bytes < LARGEST_WRITE_BYTES.min(space.total_bytes / 16)
}

pub fn is_nearly_full(space: Usage) -> bool {
    is_past(space, NEARLY_FULL_PERCENT)
}

impl Pool {
    /// What writes are refused for lack of. The volume forgets a refusal once room may have come,
    /// so the last crumbs of space must not count as room.
    pub(super) fn lack(&self, space: Usage) -> Option<Lack> {
        let is_full = is_full(self.volume.as_committed(space));
        self.volume.lack().map(|(lack, _)| lack).or(is_full.then_some(Lack::Blocks))
    }

    /// The room that a restripe would add, if that is worth its while. A band needs several disks
    /// with room, so this is where the space of a disk is that was added to a full pool.
    pub(super) fn restripe_gain_bytes(&self, space: Usage) -> Option<u64> {
        let settings = Some(self.volume.settings()).filter(|settings| !settings.is_grid())?;
        let usable_bytes = self.volume.usable_bytes_under(&settings).ok()?;
        // The estimate leaves out the metadata of the data that is to come.
        let gain_bytes = usable_bytes.saturating_sub(space.total_bytes) / 100 * 97;
        (gain_bytes > space.total_bytes / 32).then_some(gain_bytes)
    }

    pub(super) fn observe_fullness(&self, told: &mut Fullness) {
        // That the disks are gone is told as such, and whoever made the pool read-only knows.
        if !self.disks.is_available()
            || (self.volume.is_read_only() && self.read_only_because.is_none())
        {
            return;
        }
        let space = self.volume.as_committed(self.volume.usage_as_measured());
        let now = self.volume.host().uptime();
        let tell = |kind, message| self.events.announce(kind, None, message);
        let left =
            || format!("{} of {} is free", size(space.available_bytes), size(space.total_bytes));
        if !told.is_nearly_full && is_nearly_full(space) {
            told.is_nearly_full = true;
            tell(EventKind::NearlyFull, format!("the pool is nearly full: {}", left()));
        }

        // A writer that was refused may have deleted its file since the last look.
        let refusals = self.volume.refusals();
        let was_full = std::mem::replace(&mut told.refusals, refusals) != refusals;
        let cause = self.refusal_cause(space).or(was_full.then(|| "it ran out of room".into()));
        let calm_for = told.refused_at.map(|then| now.saturating_sub(then));
        if let Some(cause) = cause {
            told.refused_at = Some(now);
            if !std::mem::replace(&mut told.is_refusing, true) {
                let is_relapse = calm_for.is_some_and(|time| time < told.calm + LONGEST_CALM);
                told.calm = if is_relapse { (told.calm * 2).min(LONGEST_CALM) } else { FIRST_CALM };
                let message = format!("writes are refused, because {cause}; see `twillfs status`");
                tell(EventKind::WritesRefused, message);
            }
        } else if told.is_refusing && calm_for >= Some(told.calm) {
            told.is_refusing = false;
            tell(EventKind::WritesResumed, format!("the pool takes writes again: {}", left()));
        }

        if told.is_nearly_full && !told.is_refusing && !is_past(space, ROOMY_PERCENT) {
            told.is_nearly_full = false;
            tell(EventKind::RoomRegained, format!("the pool has room again: {}", left()));
        }
    }

    fn refusal_cause(&self, space: Usage) -> Option<String> {
        let stall = self.volume.stall().filter(|error| *error != Error::Unavailable);
        let lack = match self.volume.lack() {
            Some((Lack::Records, _)) => Some("the metadata has no room to grow".into()),
            _ => is_full(space).then(|| "the pool is full".into()),
        };
        (self.read_only_because.clone())
            .or(stall.map(|error| format!("the last changes cannot be saved ({error})")))
            .or(lack)
    }
}
