//! Cuts the reads for one lost column by mixing kinds of equation.
//!
//! A row and a diagonal cross, so recovering some cells from rows and the others from diagonals
//! uses many cells twice and others not at all. A local search picks the equation for each cell.

use std::collections::BTreeMap;

use super::Cell;
use super::definition::{Recipe, Variable};
use super::system::System;

/// Recipes for `wanted` that read fewer cells than `peeled_from` does, if any are found.
pub(super) fn share_reads(
    system: &System,
    missing: &[Cell],
    wanted: &[Cell],
    peeled_from: &[Option<usize>],
) -> Option<Vec<Recipe>> {
    let [first, .., last] = wanted else {
        return None;
    };
    if first / system.shape.rows != last / system.shape.rows {
        return None;
    }
    let mut mix = Mix::new(system, missing, peeled_from);
    wanted.iter().for_each(|&cell| mix.acquire(cell));
    let options = mix.options(missing, wanted);
    let reads_before = mix.reads;
    while mix.improve(&options) {}
    (mix.reads < reads_before).then(|| {
        let mut recipes = Vec::new();
        wanted.iter().for_each(|&cell| mix.emit(cell, &mut recipes));
        recipes
    })
}

/// A choice of equation for each unknown, and the reads that follow from it.
struct Mix<'a> {
    system: &'a System,
    chosen: Vec<Option<usize>>,
    /// By equation, its unknown terms.
    unknowns: Vec<Vec<Variable>>,
    /// By variable, how many chosen equations need it; one more if it is wanted.
    uses: Vec<usize>,
    reads: usize,
}

impl<'a> Mix<'a> {
    fn new(system: &'a System, missing: &[Cell], peeled_from: &[Option<usize>]) -> Mix<'a> {
        let mut unknowns = vec![Vec::new(); system.equations.len()];
        let adjusters = system.shape.cell_count()..peeled_from.len();
        for unknown in missing.iter().copied().chain(adjusters) {
            for &equation in &system.appearances[unknown] {
                unknowns[equation].push(unknown);
            }
        }
        let uses = vec![0; peeled_from.len()];
        Mix { system, chosen: peeled_from.to_vec(), unknowns, uses, reads: 0 }
    }

    /// The equations open to each wanted cell and adjuster: those with no other missing cell
    /// than one that is wanted, and no adjuster that cannot be had.
    fn options(&self, missing: &[Cell], wanted: &[Cell]) -> BTreeMap<Variable, Vec<usize>> {
        let mut options: BTreeMap<Variable, Vec<usize>> = BTreeMap::new();
        for (equation, unknowns) in self.unknowns.iter().enumerate() {
            let cells = unknowns.iter().filter(|term| missing.binary_search(term).is_ok());
            let is_direct = match cells.collect::<Vec<_>>()[..] {
                [] => true,
                [cell] => wanted.binary_search(cell).is_ok(),
                _ => false,
            };
            if is_direct && unknowns.iter().all(|&term| self.chosen[term].is_some()) {
                unknowns.iter().for_each(|&term| options.entry(term).or_default().push(equation));
            }
        }
        options
    }

    /// Changes every variable's equation once, best change first, and keeps the changes up to the
    /// lowest count. Going on past a loss matters: the first diagonal pays for the adjuster.
    fn improve(&mut self, options: &BTreeMap<Variable, Vec<usize>>) -> bool {
        let mut unchanged = options.clone();
        let mut undo = Vec::new();
        let (mut fewest_reads, mut kept) = (self.reads, 0);
        while let Some((variable, equation)) = self.best_change(&unchanged) {
            unchanged.remove(&variable);
            undo.push((variable, self.choose(variable, equation)));
            if self.reads < fewest_reads {
                (fewest_reads, kept) = (self.reads, undo.len());
            }
        }
        for (variable, equation) in undo.drain(kept..).rev() {
            self.choose(variable, equation);
        }
        kept > 0
    }

    fn best_change(
        &mut self,
        options: &BTreeMap<Variable, Vec<usize>>,
    ) -> Option<(Variable, usize)> {
        let mut best: Option<(usize, Variable, usize)> = None;
        for (&variable, equations) in options {
            for &equation in equations {
                if self.uses[variable] == 0
                    || self.chosen[variable] == Some(equation)
                    || self.would_loop(variable, equation)
                {
                    continue;
                }
                let previous = self.choose(variable, equation);
                if best.is_none_or(|(reads, ..)| self.reads < reads) {
                    best = Some((self.reads, variable, equation));
                }
                self.choose(variable, previous);
            }
        }
        best.map(|(_, variable, equation)| (variable, equation))
    }

    /// Whether another unknown of the equation is itself computed from `variable`.
    fn would_loop(&self, variable: Variable, equation: usize) -> bool {
        let mut reached: Vec<Variable> =
            self.unknowns[equation].iter().copied().filter(|&term| term != variable).collect();
        let mut next = 0;
        while let Some(&current) = reached.get(next) {
            for &term in self.chosen[current].iter().flat_map(|&from| &self.unknowns[from]) {
                if term == variable {
                    return true;
                }
                if !reached.contains(&term) {
                    reached.push(term);
                }
            }
            next += 1;
        }
        false
    }

    /// Switches the equation of a variable that is in use, and returns the previous one.
    fn choose(&mut self, variable: Variable, equation: usize) -> usize {
        let previous = self.chosen[variable].replace(equation).expect("it was peeled");
        self.sources(variable, equation).for_each(|source| self.acquire(source));
        self.sources(variable, previous).for_each(|source| self.release(source));
        previous
    }

    fn sources(
        &self,
        target: Variable,
        equation: usize,
    ) -> impl Iterator<Item = Variable> + use<'a> {
        self.system.equations[equation].iter().copied().filter(move |&term| term != target)
    }

    fn acquire(&mut self, variable: Variable) {
        self.uses[variable] += 1;
        if self.uses[variable] == 1 {
            match self.chosen[variable] {
                Some(from) => self.sources(variable, from).for_each(|source| self.acquire(source)),
                None => self.reads += 1,
            }
        }
    }

    fn release(&mut self, variable: Variable) {
        self.uses[variable] -= 1;
        if self.uses[variable] == 0 {
            match self.chosen[variable] {
                Some(from) => self.sources(variable, from).for_each(|source| self.release(source)),
                None => self.reads -= 1,
            }
        }
    }

    /// Appends the recipe for `target`, once, after those of its sources.
    fn emit(&mut self, target: Variable, recipes: &mut Vec<Recipe>) {
        if let Some(equation) = self.chosen[target].take() {
            let sources: Vec<Variable> = self.sources(target, equation).collect();
            sources.iter().for_each(|&source| self.emit(source, recipes));
            recipes.push(Recipe { target, sources });
        }
    }
}
