//! Runs sums that read each input many times, from copies in the first-level cache.
//!
//! Cells lie whole pages apart, so short pieces of them would all compete for the same few sets
//! of that cache. Here the first read of a piece also copies it, next to the others.

use std::cell::RefCell;
use std::collections::HashMap;

use super::Kernel;
use super::lanes::{Lane, load, store};
use crate::code::Cell;
use crate::code::definition::{Recipe, Variable};

/// The room for one variable: the longest piece of any kernel.
const SLOT_BYTES: usize = 512;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Slot([u8; SLOT_BYTES]);

/// Sums whose variables take turns in a few slots.
#[derive(Debug, Default)]
pub(in crate::code) struct Staged {
    steps: Vec<Step>,
    /// For all steps, end to end: the inputs read for the first time, each with its slot.
    fetches: Vec<(u32, u32)>,
    /// Likewise, the slots read.
    reads: Vec<u32>,
    slot_count: u32,
}

#[derive(Debug)]
struct Step {
    fetch_count: u32,
    read_count: u32,
    target: Target,
}

#[derive(Debug)]
enum Target {
    Slot(u32),
    /// Numbered after the inputs.
    Output(u32),
}

thread_local! {
    static SLOTS: RefCell<Vec<Slot>> = RefCell::default();
}

impl Staged {
    /// Panics unless each variable is read only once it has a value, no output is read, and every
    /// output is written.
    pub fn new(recipes: &[Recipe], inputs: &[Cell], outputs: &[Cell]) -> Staged {
        let mut last_uses = HashMap::new();
        for (index, recipe) in recipes.iter().enumerate() {
            last_uses.extend(recipe.sources.iter().map(|&source| (source, index)));
        }
        let (mut staged, mut free) = (Staged::default(), Vec::new());
        let mut slots: HashMap<Variable, u32> = HashMap::new();
        for (index, Recipe { target, sources }) in recipes.iter().enumerate() {
            let (held, new): (Vec<Variable>, Vec<Variable>) =
                sources.iter().partition(|source| slots.contains_key(source));
            staged.reads.extend(held.iter().map(|source| slots[source]));
            for source in &new {
                let input = inputs.binary_search(source).expect("it has a value");
                let slot = staged.take_slot(&mut free);
                staged.fetches.push((input as u32, slot));
                slots.insert(*source, slot);
            }
            let spent = sources.iter().filter(|source| last_uses[source] == index);
            free.extend(spent.filter_map(|source| slots.remove(source)));
            let target = match outputs.binary_search(target) {
                Ok(output) => Target::Output((inputs.len() + output) as u32),
                Err(_) => {
                    let slot = staged.take_slot(&mut free);
                    slots.insert(*target, slot);
                    Target::Slot(slot)
                }
            };
            let (fetch_count, read_count) = (new.len() as u32, held.len() as u32);
            staged.steps.push(Step { fetch_count, read_count, target });
        }
        let is_set = |&output: &Cell| recipes.iter().any(|recipe| recipe.target == output);
        assert!(outputs.iter().all(is_set), "every output is set");
        staged
    }

    fn take_slot(&mut self, free: &mut Vec<u32>) -> u32 {
        free.pop().unwrap_or_else(|| {
            self.slot_count += 1;
            self.slot_count - 1
        })
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.steps[..]) + size_of_val(&self.fetches[..]) + size_of_val(&self.reads[..])
    }

    /// # Safety
    /// `cells` must hold the inputs, valid for reading `length_bytes`, and then the outputs, valid
    /// for writing as much.
    pub(super) unsafe fn run(&self, kernel: Kernel, cells: &[*mut u8], length_bytes: usize) {
        SLOTS.with_borrow_mut(|slots| {
            if slots.len() < self.slot_count as usize {
                slots.resize(self.slot_count as usize, Slot([0; SLOT_BYTES]));
            }
            // SAFETY: there are enough slots, and the caller vouches for the cells.
            unsafe { (kernel.staged)(self, cells, slots.as_mut_ptr().cast(), length_bytes) }
        });
    }

    /// Runs all steps on one piece of each cell.
    #[inline(always)]
    unsafe fn run_piece<P: Lane>(&self, cells: &[*mut u8], slots: *mut u8, offset: usize) {
        const { assert!(size_of::<P>() <= SLOT_BYTES) };
        let place = |slot: u32| slot as usize * size_of::<P>();
        let (mut fetches, mut reads) = (&self.fetches[..], &self.reads[..]);
        // SAFETY: a piece fits its slot, and the caller keeps it within the cells.
        unsafe {
            for step in &self.steps {
                let (fetched, read);
                (fetched, fetches) = fetches.split_at(step.fetch_count as usize);
                (read, reads) = reads.split_at(step.read_count as usize);
                let mut sum: P = std::mem::zeroed();
                for &(input, slot) in fetched {
                    let cell = cells[input as usize];
                    prefetch::<P>(cell.wrapping_add(offset + size_of::<P>()));
                    let piece: P = load(cell, offset);
                    store(slots, place(slot), piece);
                    sum = sum.xor(piece);
                }
                // Two at a time, which AVX-512 adds in one instruction.
                let (pairs, odd) = read.as_chunks();
                for &[first, second] in pairs {
                    sum = sum.xor(load(slots, place(first))).xor(load(slots, place(second)));
                }
                for &slot in odd {
                    sum = sum.xor(load(slots, place(slot)));
                }
                match step.target {
                    Target::Slot(slot) => store(slots, place(slot), sum),
                    Target::Output(output) => store(cells[output as usize], offset, sum),
                }
            }
        }
    }
}

/// The loop of `Staged::run`, on pieces of eight lanes.
///
/// # Safety
/// As there. Also, the processor must have the lane's instruction set, and `slots` must have room
/// for the program's.
#[inline(always)]
pub(super) unsafe fn run<L: Lane>(
    program: &Staged,
    cells: &[*mut u8],
    slots: *mut u8,
    length_bytes: usize,
) {
    type Piece<L> = Two<Two<Two<L>>>;
    let whole_bytes = length_bytes - length_bytes % size_of::<Piece<L>>();
    // SAFETY: every piece lies within the length.
    unsafe {
        for offset in (0..whole_bytes).step_by(size_of::<Piece<L>>()) {
            program.run_piece::<Piece<L>>(cells, slots, offset);
        }
        for offset in whole_bytes..length_bytes {
            program.run_piece::<u8>(cells, slots, offset);
        }
    }
}

/// Asks for a piece ahead of its use, as there are more cells than the processor follows by itself.
#[inline(always)]
#[cfg_attr(
    not(target_arch = "x86_64"),
    allow(unused_variables, clippy::extra_unused_type_parameters)
)]
fn prefetch<P>(start: *const u8) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..size_of::<P>() / super::CACHE_LINE_BYTES {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: every x86-64 has the instruction, and it accepts any address.
        unsafe {
            _mm_prefetch::<_MM_HINT_T1>(start.wrapping_add(line * super::CACHE_LINE_BYTES).cast())
        };
    }
}

/// Two lanes as one. Unlike an array, it needs no loop for test builds to leave rolled.
#[derive(Clone, Copy)]
#[repr(C)]
struct Two<L>(L, L);

impl<L: Lane> Lane for Two<L> {
    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has the instruction set.
        unsafe { Two(self.0.xor(other.0), self.1.xor(other.1)) }
    }
}

impl Lane for u8 {
    #[inline(always)]
    unsafe fn xor(self, other: u8) -> u8 {
        self ^ other
    }
}
