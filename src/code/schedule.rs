//! A fixed list of XOR steps that computes some cells of a stripe from others.

use std::collections::{BTreeSet, HashMap};

use super::Cell;
use super::definition::{Recipe, Variable};
use super::kernel::{Kernel, Program, Staged, Tiled};
use super::sharing::share_sums;
use super::system::System;

/// Up to this many reads of each input, as for one lost disk, copying it costs more than it saves.
const UNSTAGED_READS: usize = 2;

/// What the caller has for one cell.
#[derive(Debug)]
pub(crate) enum Buffer<'a> {
    Absent,
    Input(&'a [u8]),
    Output(&'a mut [u8]),
}

#[derive(Debug)]
pub(crate) struct Schedule {
    inputs: Vec<Cell>,
    outputs: Vec<Cell>,
    xor_count: usize,
    program: Program,
}

impl Schedule {
    /// Keeps as much of `recipes` as `outputs` depend on.
    pub(super) fn new(recipes: Vec<Recipe>, outputs: &[Cell], system: &System) -> Schedule {
        let cell_count = system.shape.cell_count();
        let recipes = inline_single_uses(prune(recipes, outputs), outputs);
        let mut recipes = prune(recipes, outputs);
        let mut inputs = inputs_of(&recipes);
        let reads: usize = recipes.iter().map(|recipe| recipe.sources.len()).sum();
        let is_staged = system.is_dense && reads > UNSTAGED_READS * inputs.len();
        if is_staged {
            recipes = share_sums(&recipes, outputs, cell_count);
            inputs = inputs_of(&recipes);
        }
        assert!(inputs.iter().all(|&input| input < cell_count), "only cells can be read");
        Schedule {
            xor_count: recipes.iter().map(|recipe| recipe.sources.len().saturating_sub(1)).sum(),
            program: if is_staged {
                Program::Staged(Staged::new(&recipes, &inputs, outputs))
            } else {
                Program::Tiled(Tiled::new(&recipes, &inputs, outputs))
            },
            outputs: outputs.to_vec(),
            inputs,
        }
    }

    /// The cells read, ascending.
    pub fn inputs(&self) -> &[Cell] {
        &self.inputs
    }

    /// The cells written, ascending.
    pub fn outputs(&self) -> &[Cell] {
        &self.outputs
    }

    /// XORs of one cell with another in a run.
    pub fn xor_count(&self) -> usize {
        self.xor_count
    }

    /// Overwrites the outputs. `cells` is indexed by cell; inputs may be of either kind, and all
    /// inputs and outputs must have one length. Other cells are not looked at.
    pub fn run(&self, cells: &mut [Buffer<'_>]) {
        self.run_on(Kernel::best(), cells);
    }

    pub(super) fn run_on(&self, kernel: Kernel, cells: &mut [Buffer<'_>]) {
        self.program.run(kernel, &self.inputs, &self.outputs, cells);
    }

    pub(super) fn size_bytes(&self) -> usize {
        size_of::<Schedule>()
            + size_of_val(self.inputs())
            + size_of_val(self.outputs())
            + self.program.size_bytes()
    }
}

/// What is read and not computed, ascending.
fn inputs_of(recipes: &[Recipe]) -> Vec<Cell> {
    let targets: BTreeSet<Variable> = recipes.iter().map(|recipe| recipe.target).collect();
    let sources = recipes.iter().flat_map(|recipe| recipe.sources.iter().copied());
    let mut inputs: Vec<Cell> = sources.filter(|source| !targets.contains(source)).collect();
    inputs.sort_unstable();
    inputs.dedup();
    inputs.shrink_to_fit();
    inputs
}

/// Drops the recipes that no output depends on.
fn prune(mut recipes: Vec<Recipe>, outputs: &[Cell]) -> Vec<Recipe> {
    let mut needed: BTreeSet<Variable> = outputs.iter().copied().collect();
    recipes.reverse();
    recipes.retain(|recipe| {
        let is_needed = needed.contains(&recipe.target);
        if is_needed {
            needed.extend(&recipe.sources);
        }
        is_needed
    });
    recipes.reverse();
    recipes
}

/// Folds each intermediate that is used once, or is a mere copy, into its users. That saves a
/// store, and cells that then appear twice cancel and need not be read.
fn inline_single_uses(recipes: Vec<Recipe>, outputs: &[Cell]) -> Vec<Recipe> {
    let mut uses: HashMap<Variable, usize> =
        recipes.iter().map(|recipe| (recipe.target, 0)).collect();
    for source in recipes.iter().flat_map(|recipe| &recipe.sources) {
        uses.entry(*source).and_modify(|count| *count += 1);
    }
    let mut inlined: HashMap<Variable, Vec<Variable>> = HashMap::new();
    let mut kept = Vec::new();
    for Recipe { target, sources } in recipes {
        let mut terms = Vec::new();
        for source in sources {
            terms.extend(inlined.get(&source).map_or(&[source][..], Vec::as_slice));
        }
        terms.sort_unstable();
        let odd_runs = terms.chunk_by(|a, b| a == b).filter(|run| run.len() % 2 == 1);
        let sources: Vec<Variable> = odd_runs.map(|run| run[0]).collect();
        if outputs.binary_search(&target).is_err() && (uses[&target] == 1 || sources.len() <= 1) {
            inlined.insert(target, sources);
        } else {
            kept.push(Recipe { target, sources });
        }
    }
    kept
}
