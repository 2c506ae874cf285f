//! Mending what reads have found, and looking again at damage that a returning disk may cure.

use super::job::{Job, JobKind, JobRequest, News, Stride, Turn};
use crate::error::Result;
use crate::meta::{Key, Table};
use crate::pool::Pool;

#[derive(Default)]
pub struct Heal {
    /// The pool's count of arrivals at the last look.
    arrivals: Option<u64>,
    next_damage: Option<Key>,
}

impl Job for Heal {
    fn resume(_: &Pool) -> Heal {
        Heal::default()
    }

    fn start(&mut self, pool: &Pool, request: &JobRequest) -> Result<()> {
        // A scrub takes nothing on trust, and a cable may have been mended.
        if request.kind() == JobKind::Scrub {
            let drives =
                pool.disks().links().into_values().flat_map(|link| [link.drive, link.donor]);
            drives.flatten().for_each(|drive| drive.bad_blocks().forget_all());
        }
        Ok(())
    }

    fn step(&mut self, pool: &Pool, turn: Turn) -> Result<Stride> {
        if let Some(blocks) = pool.volume().heal_suspects()? {
            return Ok(Stride::Told(News::Repaired { blocks }));
        }
        if self.arrivals.replace(turn.arrivals) != Some(turn.arrivals) {
            self.next_damage = Some(Table::Damage.only());
        }
        let Some(from) = self.next_damage.take() else { return Ok(Stride::Idle) };
        self.next_damage = pool.volume().suspect_damaged(from)?;
        Ok(if self.next_damage.is_some() { Stride::Worked } else { Stride::Idle })
    }

    fn hear(&mut self, news: News) {
        if news == News::Started(JobKind::Scrub) {
            self.next_damage = Some(Table::Damage.only());
        }
    }
}
