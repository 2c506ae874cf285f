//! Schedules whose data compresses, while the setting comes and goes.

use super::world::{Check, Violation, World, require};
use crate::error::Error;
use crate::repair::{JobKind, JobRequest};
use crate::volume::Compression;

impl World {
    /// As a rule, leaves only a few bits of each byte.
    pub fn thin_noise(&mut self, bytes: &mut [u8]) {
        if self.compresses && !self.one_in(5) {
            let mask = [0x01, 0x0f, 0x3f][self.rng.usize(..3)];
            bytes.iter_mut().for_each(|byte| *byte &= mask);
        }
    }

    pub fn begin_compressing(&mut self) -> Check {
        if !self.compresses || self.one_in(5) {
            return Ok(());
        }
        self.set_compression(Compression::Zstd(1))?;
        if self.host.has_stopped() { self.crash() } else { Ok(()) }
    }

    pub fn change_compression(&mut self) -> Check {
        let level = self.rng.u8(..4);
        self.set_compression(if level == 0 { Compression::Off } else { Compression::Zstd(level) })?;
        if self.rng.bool() {
            self.restripe();
        }
        Ok(())
    }

    pub fn set_compression(&mut self, setting: Compression) -> Check {
        if !self.compresses {
            return Ok(());
        }
        self.note("set compression", setting);
        match self.rig.pool.volume().set_compression(setting) {
            Ok(()) => self.acknowledge(),
            Err(Error::ReadOnly) if self.is_sealed() => {}
            Err(error) => require!(Conduct, self.is_excused(), "cannot set {setting}: {error:?}"),
        }
        Ok(())
    }

    /// Returns whether it began.
    fn restripe(&mut self) -> bool {
        let has_begun = self.rig.repair.start(JobRequest::Restripe { code: None }).is_ok();
        if has_begun && self.rig.pool.volume().compressed().is_ok_and(|it| it.stored_bytes > 0) {
            self.note("restripe with chunks", ());
        }
        has_begun
    }

    /// In a whole pool at rest the flag is right, and given room a restripe can do away with it.
    pub fn check_chunks(&mut self) -> Check {
        if !self.compresses {
            return Ok(());
        }
        let undoes = !self.is_tight && self.rng.bool() && {
            self.set_compression(Compression::Off)?;
            self.restripe()
        };
        self.rig.settle();
        let status = self.rig.pool.status();
        let is_flagged = status.features.iter().any(|name| name == "compression");
        let is_used = status.compressed != Some(Default::default());
        require!(Conduct, is_flagged || !is_used, "compression lacks its flag: {status:?}");
        let outcome = self.rig.repair.outcome(JobKind::Restripe);
        require!(Conduct, !(undoes && is_flagged), "still compressed: {outcome:?}, {status:?}");
        Ok(())
    }
}
