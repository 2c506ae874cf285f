//! The pool's code, and what follows from it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Committer, Volume};
use crate::code::{Code, CodeName};
use crate::disk::label::Roster;
use crate::disk::{DiskId, Feature, Redundancy};
use crate::error::{Error, Result, refuse};
use crate::meta::{Changes, Table};
use crate::stripe::{Ledger, Placement};
use crate::{codec, disk::BandId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The code of new bands.
    pub code: String,
    pub tolerance: u8,
    pub superparity: Superparity,
    pub draining: Option<DiskId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Superparity {
    None,
    Live,
    Unsealed,
    Sealing,
    Sealed,
}

impl Superparity {
    pub fn locks_files(self) -> bool {
        matches!(self, Superparity::Sealing | Superparity::Sealed)
    }

    fn is_dormant(self) -> bool {
        matches!(self, Superparity::Unsealed | Superparity::Sealing)
    }
}

/// Bands are counted by what they survive, and only a Cauchy code survives more than three disks.
fn is_cauchy(tolerance: usize) -> bool {
    matches!(CodeName::default_for(tolerance), Ok(CodeName::Cauchy(_)))
}

impl Settings {
    pub(super) fn placement(&self) -> Result<Placement> {
        let code: CodeName = self
            .code
            .parse()
            .map_err(|_| Error::inconsistent("the settings name no known code"))?;
        Ok(Placement { code, tolerance: self.tolerance.into(), draining: self.draining })
    }

    pub fn is_grid(&self) -> bool {
        self.code.parse().is_ok_and(|code: CodeName| code.is_grid())
    }

    pub fn is_cauchy(&self) -> bool {
        is_cauchy(self.tolerance.into())
    }

    fn grid(&self, members: usize) -> Option<Arc<Code>> {
        let name = self.code.parse().ok().filter(CodeName::is_grid)?;
        Code::get(&name, members).ok()
    }

    /// What the weakest data survives.
    pub(super) fn redundancy(&self, ledger: &Ledger, roster: &Roster) -> Redundancy {
        let grid = self.grid(roster.data_members().count());
        let column = grid.as_ref().and_then(|code| code.superparity_column());
        let dormant = column.filter(|_| self.superparity.is_dormant()).map(|at| DiskId(at as u16));
        let weakest = ledger.bands_by_tolerance.keys().fold(self.tolerance, |a, &b| a.min(b));
        let tolerance = usize::from(weakest).saturating_sub(dormant.is_some().into());
        Redundancy { tolerance, grid, dormant, bandless: roster.metadata_disks() }
    }
}

impl Volume {
    pub fn settings(&self) -> Settings {
        self.settings.read().clone()
    }

    pub(super) fn refresh_redundancy(&self) {
        self.disks.set_redundancy(self.settings().redundancy(&self.ledger(), &self.disks.roster()));
    }

    /// The code of a band on `width` disks, in a pool of that many.
    pub fn code_for(&self, width: usize) -> Option<Arc<Code>> {
        self.space.placement().code_for(width, width)
    }

    /// The code that a band made now by the pool itself would have.
    pub fn next_code(&self) -> Option<Arc<Code>> {
        self.space.next_code()
    }

    /// What the pool would hold if all its bands were made anew under `settings`.
    pub fn usable_bytes_under(&self, settings: &Settings) -> Result<u64> {
        Ok(self.space.usable_bytes_under(&settings.placement()?))
    }

    /// How many disks should hold the metadata: one more than the strongest data survives.
    pub fn wanted_copies(&self) -> usize {
        let (ledger, tolerance) = (self.ledger(), self.settings.read().tolerance);
        let strongest = ledger.bands_by_tolerance.keys().fold(tolerance, |a, &b| a.max(b));
        (usize::from(strongest) + 1).max(self.disks.redundancy().fixed_copies().len())
    }

    /// Whether the settings or any band name a Cauchy code.
    pub(super) fn uses_cauchy(&self) -> bool {
        self.settings().is_cauchy() || self.space.strongest_band_tolerance().is_some_and(is_cauchy)
    }

    /// Makes a sealed pool writable. Superparity stays valid for the stripes that do not change.
    pub fn unseal(&self) -> Result<()> {
        let committer = self.lock()?;
        let settings = self.settings();
        self.require_sealable(&settings)?;
        let settings = Settings { superparity: Superparity::Unsealed, ..settings };
        let behind = self.impaired();
        if !settings.redundancy(&self.ledger(), &self.disks.roster()).survives(&behind) {
            refuse!(
                "the data now depends on the superparity; replace or bring back the lost disks, \
                 then unseal"
            );
        }
        committer.change_settings(settings, |_| Changes::new())
    }

    pub fn require_sealable(&self, settings: &Settings) -> Result<()> {
        match settings.superparity {
            Superparity::None => refuse!(
                "only a grid pool with a superparity disk is sealed, and this pool's code is {}; \
                 such a pool is created with `--code grid:RxC` and one more directory",
                settings.code
            ),
            Superparity::Live => {
                refuse!("this pool keeps its superparity current on every write, and needs no seal")
            }
            _ => Ok(()),
        }
    }

    /// Refuses what a grid's fixed roles rule out.
    pub fn require_no_grid(&self, action: &str) -> Result<()> {
        if self.settings.read().is_grid() {
            refuse!(
                "cannot {action} a grid pool: each disk has a fixed role in its row and column; \
                 use `twillfs replace` to change a disk, or copy the files to a new pool"
            );
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Commits new settings together with `records`, which is given the number of the first band
    /// that will follow them.
    pub fn change_settings(
        &self,
        settings: Settings,
        records: impl FnOnce(BandId) -> Changes,
    ) -> Result<()> {
        if settings.is_cauchy() {
            self.enable(Feature::CAUCHY_CODES)?;
        }
        let (volume, old) = (self.volume, self.volume.space.placement());
        let mut records = records(volume.space.set_placement(settings.placement()?));
        records.insert(Table::Settings.only(), Some(codec::encode(&settings)));
        let committed = self.save(records);
        match committed {
            Ok(()) => *volume.settings.write() = settings,
            Err(_) => drop(volume.space.set_placement(old)),
        }
        volume.refresh_redundancy();
        volume.space.forget_refusal();
        committed
    }
}
