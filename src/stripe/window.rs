//! Runs of free stripes that are kept for one growing file. They are hints, and are never stored.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::write::incoming;
use super::{Band, Edit, Scope, Span};
use crate::error::Result;
use crate::meta::Key;

/// The longest of this many runs of free stripes will do, if none is long enough.
const RUNS_TRIED: usize = 64;

#[derive(Clone)]
pub struct Window {
    band: Arc<Band>,
    stripes: Range<u32>,
}

/// Stripes that an edit has taken from a window, and has yet to write.
pub struct Taken(Window);

impl Window {
    pub fn blocks(&self) -> u64 {
        self.stripes.len() as u64 * u64::from(self.band.blocks_per_stripe())
    }

    pub fn stripe_blocks(&self) -> u64 {
        self.band.blocks_per_stripe().into()
    }
}

impl Taken {
    pub fn blocks(&self) -> u64 {
        self.0.blocks()
    }
}

impl Edit<'_> {
    /// Keeps other blocks out of a window, for as long as they have anywhere else to go.
    pub fn avoid(&mut self, window: &Window) {
        let avoided = self.avoided.entry(window.band.id).or_default();
        avoided.insert(window.stripes.start.into()..window.stripes.end.into());
    }

    /// A window for about `blocks`, among the free stripes that are not avoided.
    pub fn open_window(&mut self, blocks: u64, scope: &Scope) -> Result<Option<Window>> {
        let (mut from, mut best) = (self.first_free(scope)?, None::<Window>);
        for _ in 0..RUNS_TRIED {
            let Some((band, free)) = self.next_free(scope, &mut from)? else { break };
            let wanted = blocks.div_ceil(band.blocks_per_stripe().into()) as u32;
            let window = Window { band, stripes: free.start..free.end.min(free.start + wanted) };
            best = best.filter(|best| best.blocks() >= window.blocks()).or(Some(window));
            if best.as_ref().is_some_and(|best| best.blocks() >= blocks / 2) {
                break;
            }
            from = Key { minor: from.minor + 1, ..from };
        }
        best.iter().for_each(|window| self.avoid(window));
        Ok(best)
    }

    /// Takes from a window's start as many stripes as `blocks` fill, which must be one or more.
    /// None if something else has had them.
    pub fn take_from(
        &mut self,
        window: &mut Window,
        blocks: u64,
        scope: &Scope,
    ) -> Result<Option<Taken>> {
        let (start, count) =
            (window.stripes.start, blocks.min(window.blocks()) / window.stripe_blocks());
        let taken = Window { band: window.band.clone(), stripes: start..start + count as u32 };
        window.stripes.start = taken.stripes.end;
        let is_taken =
            scope.allows(taken.band.id) && self.take_if_free(&taken.band, taken.stripes.clone())?;
        Ok(is_taken.then_some(Taken(taken)))
    }

    /// Fills stripes that were taken. Call this after `store`, which it is like.
    pub fn write_taken(
        &mut self,
        Taken(window): Taken,
        runs: &[(u64, Range<u64>)],
        blocks: &[&Bytes],
    ) -> Result<Span> {
        let start = window.band.address(window.stripes.start, 0);
        self.write_stripes(&window.band, window.stripes, &incoming(runs, blocks))?;
        Ok(Span { start, blocks: blocks.len() as u32 })
    }
}
