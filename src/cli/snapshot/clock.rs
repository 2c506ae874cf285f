//! How the clock compares with a pool's history, and what to say where they disagree.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::retention::{Dated, goes_far_back};
use super::utc;
use crate::cli::shared::output::{self, count};
use crate::control::SnapshotInfo;
use crate::volume::Jump;

const DAY: Duration = Duration::from_secs(86_400);
/// Two machines' clocks may differ by this much before it is worth a word.
const SKEW: Duration = Duration::from_secs(600);
/// A jump is told of for so long, and a leap forward is doubted for so long.
const NEWS_TIME: Duration = DAY;
const DOUBT_TIME: Duration = DAY.saturating_mul(90);

pub struct Calendar {
    /// From 1970, by the daemon's clock.
    pub now: Duration,
    /// In the pool's order.
    pub dated: Vec<Dated>,
    last_jump: Option<Jump>,
    /// How many snapshots claim to be from after now, and the latest time that one claims.
    future: (usize, Duration),
}

impl Calendar {
    pub fn of(all: &[SnapshotInfo]) -> Calendar {
        let clock = all.last().and_then(|newest| newest.clock);
        let own_clock = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let now = clock.map_or_else(own_clock, |clock| clock.now);
        let dated = |one: &SnapshotInfo| {
            Some(Dated { id: one.id, date: one.date_in_name()?, taken: one.taken })
        };
        let claims = all.iter().map(|one| one.taken.max(one.date_in_name().unwrap_or_default()));
        let future = claims.filter(|&time| time > now + SKEW);
        Calendar {
            now,
            dated: all.iter().filter_map(dated).collect(),
            last_jump: clock.and_then(|clock| clock.last_jump),
            future: (future.clone().count(), future.max().unwrap_or_default()),
        }
    }

    /// The middle of a leap forward that may yet turn out to be a fault. Snapshots that another
    /// machine has dated since lie before it too.
    pub fn mid_leap(&self) -> Option<Duration> {
        self.jump_within(DOUBT_TIME)
            .filter(|jump| jump.from < jump.to)
            .map(|jump| (jump.from + jump.to) / 2)
    }

    pub fn warn(&self) {
        self.warnings().iter().for_each(output::warn);
    }

    pub fn warnings(&self) -> Vec<String> {
        let jump = self.jump_within(NEWS_TIME).map(|Jump { from, to }| {
            format!(
                "the clock has jumped from {} to {}; check it with `timedatectl`. Locks last as \
                 long as was asked, and prune keeps the snapshots that are in doubt",
                utc(from),
                utc(to)
            )
        });
        let (snapshots, latest) = self.future;
        let future = (snapshots > 0).then(|| {
            format!(
                "the clock says {}, but the pool has {} from the future, up to {}. Set the clock \
                 if it is wrong; if it is right, delete them by name once they are not needed",
                utc(self.now),
                count(snapshots, "snapshot"),
                utc(latest)
            )
        });
        jump.into_iter().chain(future).collect()
    }

    /// For dates that go back by themselves, as when another machine's clock wrote them. It is
    /// told while that is the latest news, or `matters` to what is kept.
    pub fn disorder(&self, matters: bool) -> Option<String> {
        let from = if matters { 0 } else { self.dated.len().saturating_sub(2) };
        goes_far_back(&self.dated[from..]).then(|| {
            "some snapshots are dated long before older ones, so a clock was wrong, or they came \
             late; prune keeps those that are in doubt"
                .to_owned()
        })
    }

    fn jump_within(&self, time: Duration) -> Option<Jump> {
        self.last_jump.filter(|jump| self.now < jump.to + time)
    }
}
