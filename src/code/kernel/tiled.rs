//! Runs a list of sums over the caller's buffers, a tile at a time so that they stay in cache.

use std::cell::RefCell;
use std::collections::HashMap;

use super::lanes::MAX_SOURCES;
use super::{CACHE_LINE_BYTES, Kernel};
use crate::code::Cell;
use crate::code::definition::{Recipe, Variable};

/// One page of each buffer. Less interrupts the prefetcher; more spills wide stripes from cache.
const TILE_BYTES: usize = 4096;

/// Sums over numbered slots: first the inputs, then the outputs, then scratch space.
#[derive(Debug)]
pub(in crate::code) struct Tiled {
    steps: Vec<Step>,
    /// The sources of all steps, end to end.
    sources: Vec<u32>,
    cell_count: usize,
    scratch_count: usize,
}

#[derive(Debug)]
struct Step {
    target: u32,
    source_count: u32,
}

/// Kept by each thread, so that a run allocates nothing.
#[derive(Default)]
struct Workspace {
    scratch: Vec<u8>,
    slots: Vec<*mut u8>,
    sources: Vec<*const u8>,
}

thread_local! {
    static WORKSPACE: RefCell<Workspace> = RefCell::default();
}

impl Tiled {
    /// Panics unless each variable is read only once it has a value, no input is written, and
    /// every output is.
    pub fn new(recipes: &[Recipe], inputs: &[Cell], outputs: &[Cell]) -> Tiled {
        let mut slots: HashMap<Variable, u32> = inputs.iter().copied().zip(0..).collect();
        let mut program = Tiled {
            steps: Vec::with_capacity(recipes.len()),
            sources: Vec::with_capacity(recipes.iter().map(|recipe| recipe.sources.len()).sum()),
            cell_count: inputs.len() + outputs.len(),
            scratch_count: 0,
        };
        for recipe in recipes {
            let sources: Vec<u32> = recipe.sources.iter().map(|source| slots[source]).collect();
            let index = outputs.binary_search(&recipe.target).unwrap_or_else(|_| {
                program.scratch_count += 1;
                outputs.len() + program.scratch_count - 1
            });
            let target = (inputs.len() + index) as u32;
            assert!(slots.insert(recipe.target, target).is_none(), "a variable is set once");
            program.push_sum(target, &sources);
        }
        assert_eq!(recipes.len(), outputs.len() + program.scratch_count, "every output is set");
        program
    }

    /// Splits a long sum into even steps, each after the first adding to the target.
    fn push_sum(&mut self, target: u32, sources: &[u32]) {
        let step_count = sources.len().saturating_sub(1).div_ceil(MAX_SOURCES - 1).max(1);
        let end = |step: usize| (sources.len() * step).div_ceil(step_count);
        for step in 0..step_count {
            let start = self.sources.len();
            self.sources.extend((step > 0).then_some(target));
            self.sources.extend(&sources[end(step)..end(step + 1)]);
            let source_count = (self.sources.len() - start) as u32;
            self.steps.push(Step { target, source_count });
        }
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.steps[..]) + size_of_val(&self.sources[..])
    }

    /// # Safety
    /// `cells` must hold the inputs, valid for reading `length_bytes`, and then the outputs, valid
    /// for writing as much and overlapping nothing else.
    pub(super) unsafe fn run(&self, kernel: Kernel, cells: &[*mut u8], length_bytes: usize) {
        assert_eq!(cells.len(), self.cell_count);
        WORKSPACE.with_borrow_mut(|workspace| {
            workspace.slots.clear();
            workspace.slots.extend(cells);
            // SAFETY: as the caller promises.
            unsafe { self.run_tiles(kernel, workspace, length_bytes) }
        });
    }

    /// # Safety
    /// `workspace.slots` must hold the inputs, valid for reading `length_bytes`, and then the
    /// outputs, valid for writing as much and overlapping nothing else.
    unsafe fn run_tiles(&self, kernel: Kernel, workspace: &mut Workspace, length_bytes: usize) {
        let Workspace { scratch, slots, sources } = workspace;
        let cell_count = slots.len();
        let scratch_bytes = self.scratch_count * TILE_BYTES + CACHE_LINE_BYTES;
        if scratch.len() < scratch_bytes {
            scratch.resize(scratch_bytes, 0);
        }
        let padding = scratch.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES;
        let aligned = scratch[padding..].as_mut_ptr();
        slots.extend((0..self.scratch_count).map(|index| aligned.wrapping_add(index * TILE_BYTES)));

        for offset in (0..length_bytes).step_by(TILE_BYTES) {
            let tile_bytes = TILE_BYTES.min(length_bytes - offset);
            let mut remaining = &self.sources[..];
            for step in &self.steps {
                let own;
                (own, remaining) = remaining.split_at(step.source_count as usize);
                sources.clear();
                sources.extend(own.iter().map(|&slot| slots[slot as usize].cast_const()));
                // SAFETY: every slot has a tile left, and `new` made no input a target.
                unsafe { (kernel.sum)(slots[step.target as usize], sources, tile_bytes) };
            }
            for slot in &mut slots[..cell_count] {
                *slot = slot.wrapping_add(tile_bytes);
            }
        }
    }
}
